"""A model as a Combine datacard, with its histograms."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from gpjax._formats.datacard.histograms import DATA
from gpjax._formats.datacard.nuisances import SIGNAL_STRENGTH
from gpjax._formats.export import card_steps
from gpjax._formats.export.changes import NameGiver
from gpjax._formats.export.outgoing import REACH, Contribution, Outgoing, Sides, scalars
from gpjax._formats.export.templates import PATTERNS, CardBin, Saved
from gpjax._model import arithmetic
from gpjax._model.constraints import (
    FREE,
    GAMMA,
    GAUSSIAN,
    POISSON,
    UNIFORM,
    Constraint,
    gamma_factor,
)
from gpjax._model.description import Expression, Region, SharedParameter
from gpjax._model.joining import CARD_LABELS

_LONGEST_NAME = 200
# A count may be rounded by this fraction, which changes its error by half as much.
_ROUNDED = 0.01


def cleaned(name: str, prefix: str = "x") -> str:
    """What Combine and RooFit take for a name."""
    name = re.sub(r"[^A-Za-z0-9_.+-]+", "_", name.removesuffix("]"))[:_LONGEST_NAME]
    return name if re.match("[A-Za-z_]", name) else f"{prefix}{name}"


def datacard_of(model: Outgoing, root_name: str) -> tuple[bytes, dict[str, Saved]]:
    """The card, and the histograms that it seeks in the file `root_name`."""
    folded = card_steps.prepare(model)
    card = _CardText(model, folded)
    nuisances = [
        line for name in card.names if name in model.constraints for line in card.lines(name)
    ]
    formulas = list(card.formula_lines())
    histograms, statistics = card.histograms()
    header = card.header(root_name if histograms else None)
    table = _aligned([*card.column_lines(), *(x for x in nuisances if isinstance(x, list))])
    # The lines stay in the order of the model's parameters.
    rows = iter(table[4:])
    body = [next(rows) if isinstance(line, list) else line for line in nuisances]
    rest = [*formulas, *statistics, *card.closing()]
    return "\n".join([*header, *table[:4], "-" * 20, *body, *rest, ""]).encode(), histograms


class _CardText:
    """The card's lines. A parameter's lines may rescale its columns, so they are made first.

    `scaled` and `factors` have the columns on which a name is a systematic, and a factor. The
    `templated` names need histograms even where they only scale a column.
    """

    def __init__(self, model: Outgoing, folded: Collection[str]) -> None:
        self.model, self.differences = model, model.differences
        shifted = {name for own in model.contributions for name in own.shifts}
        self.templated = {
            name
            for name, constraint in model.constraints.items()
            if constraint.kind in (UNIFORM, FREE) and name in shifted
        }
        plain = {name for name, label in model.labels.items() if label in ("shape", "shapeU")}
        counted = {x for own in model.contributions if own.floor is None for x in own.scales}
        self.templated |= plain - counted
        self.bins = [CardBin(model, channel, self.templated) for channel in model.channels]
        self.bin_names = NameGiver(lambda x: cleaned(x, "bin")).each(
            {x: x.channel.name for x in self.bins}
        )
        self.columns = {own: x for x in self.bins for own in x.channel.contributions}
        roles = {(own.process, own.is_signal): own.process for own in self.columns}
        self.roles = NameGiver(cleaned, [DATA]).each(
            dict(sorted(roles.items(), key=lambda x: not x[0][1]))
        )
        self.processes = {own: self.roles[own.process, own.is_signal] for own in self.columns}
        for (old, _), new in self.roles.items():
            self.differences.rename(old, new)

        self.scaled: dict[str, list[Contribution]] = defaultdict(list)
        self.factors: dict[str, list[Contribution]] = defaultdict(list)
        for own in (own for card_bin in self.bins for own in card_bin.live):
            for name in own.scales | own.shifts:
                self.scaled[name].append(own)
            for name, _ in own.factors:
                self.factors[name].append(own)
        self._name_parameters(folded)
        # The sideband's count for each column that has a gmN.
        self.sidebands: dict[Contribution, int] = {}
        self.frozen: list[str] = []

    def _name_parameters(self, folded: Collection[str]) -> None:
        model, used = self.model, {*self.scaled, *self.factors}
        for name, formula in reversed(model.formulas.items()):
            used.update(formula.arguments if name in used else ())
        unlisted = {model.poi, *(term.parameter for own in self.columns for term in own.terms)}
        for name in [x for x in model.constraints if x not in used and x not in unlisted]:
            # A line with the entry 1/1 does nothing, but keeps its parameter and its constraint.
            if model.constraints[name][:4] in ((GAUSSIAN, 0, 1, 0), (UNIFORM, 0, 1, 0)):
                self.scaled[name] = self.bins[0].live[:1]
                self.scaled[name][0].scales[name] = Sides(1.0, 1.0)
                used.add(name)
            elif name not in folded:
                self.differences.add("these move no yield in the card, and are left out", name)
        self.spare = {
            name: scalars(constraint)
            for name, (label, constraint) in model.description.spare.items()
            if label in CARD_LABELS and name not in model.constraints
        }
        wanted = [x for x in (*model.constraints, *model.formulas) if x in used and x != model.poi]
        self.giver = NameGiver(lambda name: cleaned(name, "theta"), [SIGNAL_STRENGTH])
        self.names = self.giver.each({name: name for name in (*wanted, *self.spare)})
        if model.poi is not None:
            self.names[model.poi] = SIGNAL_STRENGTH
        for old, new in self.names.items():
            if old in model.labels:
                self.differences.rename(old, new)
        lower = -math.inf if model.poi is None else 0.0
        if model.strength != Constraint(FREE, nominal=1.0, lower=lower):
            reason = "a card cannot hold the range, the start or the frozen value of this"
            self.differences.add(reason, model.poi or "s")

    def header(self, root_name: str | None) -> list[str]:
        counts = len(self.bins), len(self.roles) - 1
        lines = [f"imax {counts[0]}", f"jmax {counts[1]}", "kmax *", "-" * 20]
        for card_bin, name in self.bin_names.items():
            channel = card_bin.channel
            for pair in zip(
                channel.bins, Region.histogram(name, len(channel.bins)).channels, strict=True
            ):
                self.differences.rename(*pair)
            if root_name is not None:
                source = f"{root_name} {PATTERNS}" if card_bin.histograms else "FAKE"
                lines.append(f"shapes * {name} {source}")
        rows = [["bin", *self.bin_names.values()]]
        if not self.model.blind:
            rows.append(["observation", *(_number(x.channel.observed.sum()) for x in self.bins)])
        return [*lines, *_aligned(rows), "-" * 20]

    def column_lines(self) -> list[list[str]]:
        ids = {
            name: 1 - i for i, name in enumerate((x for (_, s), x in self.roles.items() if s), 1)
        }
        ids |= {
            name: i for i, name in enumerate((x for (_, s), x in self.roles.items() if not s), 1)
        }
        rates = (max(own.yields.sum(), 0) * self.sidebands.get(own, 1) for own in self.columns)
        return [
            ["bin", *map(self.bin_names.__getitem__, self.columns.values())],
            ["process", *self.processes.values()],
            ["process", *(str(ids[name]) for name in self.processes.values())],
            ["rate", *map(_number, rates)],
        ]

    def lines(self, name: str) -> Iterator[list[str] | str]:
        """A parameter's lines. Those with an entry for each column are lists, to be aligned."""
        constraint, users = self.model.constraints[name], self.factors.get(name, [])
        once = bool(users) and max(Counter(users).values()) == 1 and not constraint.fixed
        if constraint.kind == POISSON and once and not self._is_sideband(name, users):
            constraint = self._as_gamma(name, users)
        if name == self.model.poi:
            yield from self._rate_lines(SIGNAL_STRENGTH, users, "1")
        elif name in self.scaled or constraint.kind == UNIFORM and not constraint.fixed:
            yield from self._systematic_lines(name)
            if users:
                alias = self.giver.one(f"{name}_factor")
                yield from self._rate_lines(alias, users, f"(@0) {self.names[name]}")
        elif constraint.kind == GAMMA and once:
            error = math.sqrt(constraint.width)
            self._compare_bounds(name, max(0.01, 1 - 5 * error), 1 + 5 * error, error)
            yield self._row(name, "gmM", dict.fromkeys(users, _number(error)))
        elif constraint.kind == POISSON and once:
            yield self._sideband_line(name, users)
        else:
            yield from self._factor_lines(name, users)

    def _row(self, name: str, kind: str, entries: dict[Contribution, str]) -> list[str]:
        suffix = "[nofloat]" if self.model.constraints[name].nofloat else ""
        return [f"{self.names[name]}{suffix} {kind}", *(entries.get(x, "-") for x in self.columns)]

    def _rate_lines(self, name: str, users: list[Contribution], value: str) -> Iterator[str]:
        for own in users:
            where = f"{self.bin_names[self.columns[own]]} {self.processes[own]}"
            yield f"{name} rateParam {where} {value}"

    def _systematic_lines(self, name: str) -> Iterator[list[str]]:
        constraint, users = self.model.constraints[name], self.scaled.get(name, [])
        flat = constraint.kind in (UNIFORM, FREE)
        entries: dict[str, dict[Contribution, str]] = defaultdict(dict)
        for own in (own for own in users if name in own.shifts):
            kind = "shapeN" if own.shifts[name].logarithmic else "shapeU" if flat else "shape"
            entries[kind][own] = _number(self.columns[own].entries[own][name])
        kappas = {own: _kappa(own.scales[name]) for own in users if name not in own.shifts}
        if not entries:
            entries["lnU" if flat else "lnN"] = kappas
        elif kappas or "shape" in entries and constraint.upper > REACH:
            first = next(iter(entries))
            entries = {f"{first}?": entries.pop(first) | kappas, **entries}
        reach = 1.0 if flat else REACH if next(iter(entries)) == "shape" else 7.0

        if constraint.fixed:
            self.frozen.append(name)
        else:
            self._compare_bounds(name, -reach, reach, 1.0)
            standard = (
                constraint[:4] == (UNIFORM if flat else GAUSSIAN, 0, 1, 0) and not constraint.skew
            )
            if not standard:
                self.differences.add("a card centres these at 0, with its own constraint", name)
            if any(own.scales[name].polynomial for own in users if name in own.scales):
                self.differences.add(
                    "a card interpolates these otherwise, except at 0 and ±1σ", name
                )
        return (self._row(name, kind, own) for kind, own in entries.items())

    def _compare_bounds(self, name: str, lower: float, upper: float, sigma: float) -> None:
        """Bounds matter if one of the two is within a fit's reach."""
        own = self.model.constraints[name]
        for ours, theirs in ((own.lower, lower), (own.upper, upper)):
            near = min(abs(x - own.nominal) for x in (ours, theirs)) < REACH * sigma
            if near and not math.isclose(ours, theirs):
                self.differences.add("a card gives these other bounds", name)

    def _is_sideband(self, name: str, users: list[Contribution]) -> bool:
        """A gmN has a whole count, and a column takes only one."""
        count = self.model.constraints[name].auxiliary
        whole = abs(count - round(count)) <= _ROUNDED * count
        return whole and self.sidebands.keys().isdisjoint(users)

    def _as_gamma(self, name: str, users: list[Contribution]) -> Any:
        """The same distribution, for a factor whose mean is 1."""
        old = self.model.constraints[name]
        mean = (old.auxiliary + 1) * old.width
        for own in users:
            own.multiply(mean)
        new = gamma_factor(old.auxiliary + 1)._replace(
            lower=old.lower / mean, upper=old.upper / mean
        )
        self.model.constraints[name] = new
        self.differences.add(
            "these become a gmM each, which is 1 at its mean and not its peak", name
        )
        return new

    def _sideband_line(self, name: str, users: list[Contribution]) -> list[str]:
        old = self.model.constraints[name]
        count = round(old.auxiliary)
        if (count, 1) != (old.auxiliary, old.width):
            self.differences.add("these become a gmN each, which counts whole events", name)
            for own in users:
                own.multiply(old.width * (old.auxiliary / count if count else 1.0))
        else:
            self._compare_bounds(name, 0.0, math.inf, math.sqrt(count + 1))
        self.model.constraints[name] = old._replace(nominal=count, lift=1.0)
        self.sidebands |= dict.fromkeys(users, count)
        return self._row(name, f"gmN {count}", {own: _number(own.yields.sum()) for own in users})

    def _factor_lines(self, name: str, users: list[Contribution]) -> Iterator[str]:
        own, new = self.model.constraints[name], self.names[name]
        if own.kind in (POISSON, GAMMA) and not own.fixed:
            self.differences.add("these gamma-distributed factors become Gaussian", name)
            sigma = own.width * math.sqrt(own.auxiliary + 1)
            own = own._replace(kind=GAUSSIAN, auxiliary=own.nominal, width=sigma, lift=0.0)
        if own.kind == GAUSSIAN and not own.fixed:
            if own.nominal != own.auxiliary:
                self.differences.add("a card starts these at their constraints' centres", name)
            own = own._replace(nominal=own.auxiliary)
        self.model.constraints[name] = own
        value = own.nominal + own.lift
        if users:
            yield from self._rate_lines(
                new, users, f"{_number(value)} {_range(own, value)}".strip()
            )
        if own.kind == GAUSSIAN and not own.fixed or not users:
            yield _declaration(new, own)
        if own.fixed and users:
            self.frozen.append(name)

    def formula_lines(self) -> Iterator[str]:
        formulas = self.model.formulas
        for name in (name for name in formulas if name in self.factors):
            # A formula needs a column to stand on, so one without is written into the others.
            inner = {x: f for x, f in formulas.items() if x not in self.factors}
            text, arguments = arithmetic.written(formulas[name], inner)
            listed = ",".join(self.names[argument] for argument in arguments)
            yield from self._rate_lines(self.names[name], self.factors[name], f"({text}) {listed}")

    def histograms(self) -> tuple[dict[str, Saved], list[str]]:
        """The histograms, and the `autoMCStats` lines."""
        model = self.model
        given = {name: SharedParameter("", x) for name, x in model.constraints.items()}
        formulas: dict[str, Expression] = {
            x: f for x, f in model.formulas.items() if x in self.names
        }
        values = arithmetic.start_values(given, formulas, lambda _, reason: ValueError(reason))
        starts = {
            own: math.prod(values[name] for name, _ in own.factors)
            for card_bin in self.bins
            for own in card_bin.live
        }
        units = {own: 1 / max(count, 1) for own, count in self.sidebands.items()}
        found, lines = dict[str, Saved](), list[str]()
        for card_bin, name in self.bin_names.items():
            own, settings = card_bin.saved(name, self.processes, self.names, units, starts)
            found |= own
            lines += [f"{name} autoMCStats {settings}"] * (settings is not None)
        return found, lines

    def closing(self) -> Iterator[str]:
        yield from (_declaration(self.names[name], own) for name, own in self.spare.items())
        groups = {x: own for x, own in self.model.description.groups.items() if x != "autoMCStats"}
        for group, new in NameGiver(cleaned).each({name: name for name in groups}).items():
            self.differences.rename(group, new)
            listed = [
                x for x in dict.fromkeys(groups[group]) if x in self.names and x != self.model.poi
            ]
            members = [self.names[x] for x in listed if x in self.model.constraints]
            yield " ".join([new, "group", "=", *members])
        for name in self.frozen:
            yield f"nuisance edit freeze {re.escape(self.names[name])}"


def _declaration(name: str, own: Any) -> str:
    """The line of a parameter that stands on no column."""
    value = own.nominal + own.lift
    if own.fixed or own.kind == FREE:
        ends = "[const]" if own.fixed else _range(own, value)
        return f"{name} extArg {_number(value)} {ends}".strip()
    sigma = f"-{_number(own.width + own.skew)}/+" * bool(own.skew) + _number(own.width)
    ends = _range(own, own.auxiliary) or "[-inf,inf]"
    return f"{name}{'[nofloat]' * own.nofloat} param {_number(own.auxiliary)} {sigma} {ends}"


def _range(own: Any, value: float) -> str:
    if (own.lower, own.upper) == (-math.inf, math.inf):
        return ""
    return f"[{_number(min(own.lower, value))},{_number(max(own.upper, value))}]"


def _kappa(sides: Sides) -> str:
    symmetric = math.isclose(sides.up * sides.down, 1, rel_tol=1e-14) and _number(sides.up) != "1"
    return _number(sides.up) if symmetric else f"{_number(sides.down)}/{_number(sides.up)}"


def _number(value: float | np.floating) -> str:
    """To 15 digits, which hides the rounding of a number that went through a logarithm."""
    return f"{value:.15g}"


def _aligned(rows: Sequence[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
