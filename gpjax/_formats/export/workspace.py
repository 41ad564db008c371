"""A model as a pyhf workspace."""

import json
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpjax._formats.export.changes import NameGiver, needs
from gpjax._formats.export.outgoing import Contribution, FileChannel, Outgoing, Shifts, Sides
from gpjax._model import constraints
from gpjax._model.constraints import FREE, GAMMA, GAUSSIAN, POISSON, UNIFORM, Constraint
from gpjax._model.description import Region

Json = dict[str, Any]
# The samples that carry one factor for each bin of a channel, and each bin's parameter, if any.
PerBin = tuple[FileChannel, list[Contribution], list[str | None]]

_FACTOR = Constraint(FREE, nominal=1.0, lower=0.0, upper=10.0)
_UNUSED = constraints.BIN_FACTOR._replace(fixed=True)
# JSON has no infinity. An open end is put this many σ away, or at this multiple of a free factor.
_FAR_SIGMAS, _FAR_FACTOR = 20, 1e4


def workspace_of(model: Outgoing) -> bytes:
    _check(model)
    for own in model.contributions:
        own.settle(model.differences)
    model.split(_has_uneven_terms)
    while model.split(_untied(model).__contains__):
        pass
    for own in model.contributions:
        _share_terms(model, own)
    text = json.dumps(_Workspace(model).content(), indent=1, allow_nan=False)
    return f"{text}\n".encode()


def _check(model: Outgoing) -> None:
    for own in model.contributions:
        for i, (name, where) in enumerate(own.factors):
            if name in model.formulas:
                raise needs(f"a workspace cannot hold the formula {name!r}", "datacard", ".txt")
            again = any(x == name and (where & its).any() for x, its in own.factors[:i])
            if again or name == model.poi:
                reason = f"a workspace cannot hold the square of {name!r} on {own.process!r}"
                raise needs(reason, "datacard", ".txt")


def _has_uneven_terms(channel: FileChannel) -> bool:
    """A `normsys` is the same in all bins, and a `staterror` has the same samples in all."""
    bins: dict[int, dict[Contribution, set[int]]] = defaultdict(lambda: defaultdict(set))
    for own in channel.contributions:
        for term in own.terms:
            if term.kind == "log":
                return True
            if term.kind != "shift":
                bins[term.family][own].add(term.bin)
    return any(len(set(map(frozenset, family.values()))) > 1 for family in bins.values())


def _tied(own: Contribution) -> tuple[str, ...]:
    """The factors on single bins, if there is one for each bin, as a shared `shapefactor` has."""
    partial = [
        (where.nonzero()[0].tolist(), name) for name, where in own.factors if not where.all()
    ]
    if sorted(bins for bins, _ in partial) != [[i] for i in range(len(own.yields))]:
        return ()
    return tuple(name for _, name in sorted(partial))


def _untied(model: Outgoing) -> list[FileChannel]:
    """The channels with factors on some bins that no `shapefactor` can stand for."""
    uses: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    for own in model.contributions:
        tied = _tied(own)
        for name, where in own.factors:
            plain = model.constraints[name].kind == FREE and len(set(tied)) == len(tied)
            uses[name].add(tied if plain and not where.all() else ())
    return [
        channel
        for channel in model.channels
        for own in channel.contributions
        if any(not where.all() and (len(uses[x]) > 1 or () in uses[x]) for x, where in own.factors)
    ]


def _share_terms(model: Outgoing, own: Contribution) -> None:
    """A bin's own shift is a `histosys`, and the shift of its logarithm a `normsys`."""
    terms, own.terms = own.terms, []
    for term in terms:
        constraint = model.constraints.get(term.parameter)
        if term.kind not in ("shift", "log"):
            own.terms.append(term)
        elif constraint is None or constraint.fixed and constraint.nominal == 0:
            model.constraints.pop(term.parameter, None)
        elif term.kind == "log":
            own.scale(term.parameter, Sides(math.exp(term.value), math.exp(-term.value)))
        else:
            step = term.value * (np.arange(len(own.yields)) == term.bin)
            own.shift(term.parameter, Shifts(step, -step))


class _Workspace:
    """Collects the modifiers and their settings.

    `scaled` and `factors` have the samples on which a name is a systematic, and a factor. `done`
    has the parameters that have been written.
    """

    def __init__(self, model: Outgoing) -> None:
        self.model, self.differences = model, model.differences
        self.modifiers: dict[Contribution, list[Json]] = defaultdict(list)
        self.settings: list[Json] = []
        self.channel_names = NameGiver().each({x: x.name for x in model.channels})
        # pyhf splits a modifier's name at a slash.
        self.names, self.done = NameGiver(lambda name: name.replace("/", "_")), {model.poi}

        self.scaled: dict[str, list[Contribution]] = defaultdict(list)
        self.factors: dict[str, list[Contribution]] = defaultdict(list)
        for own in model.contributions:
            for name in own.scales | own.shifts:
                self.scaled[name].append(own)
            for name in (name for name, where in own.factors if where.all()):
                self.factors[name].append(own)
        shared = [x for x in model.constraints if x in self.scaled or x in self.factors]
        self.lumi = self._find_lumi(shared)
        wanted = {name: "lumi" if name == self.lumi else name for name in shared}
        self.shared = self.names.each(dict(sorted(wanted.items(), key=lambda x: x[0] != self.lumi)))

    def content(self) -> Json:
        model = self.model
        poi = self._add_poi()
        # These change the yields, which the others' data rest on.
        for name in self.shared:
            self._approximate(name)
        for name in (name for name in model.constraints if name in self.shared):
            self._add_shared(name)
        self._add_tied()
        self._add_families()
        self._add_idle()
        groups = [name for name in model.description.groups if name != "autoMCStats"]
        held = [name for name, constraint in model.constraints.items() if constraint.nofloat]
        self.differences.add("a workspace has no [nofloat], so these float in toys", *held)
        self.differences.add("a workspace has no groups, so these are left out", *groups)

        channels, observations = [], []
        for channel, name in self.channel_names.items():
            written = Region.histogram(name, len(channel.bins)).channels
            for pair in zip(channel.bins, written, strict=True):
                self.differences.rename(*pair)
            samples = [
                {"name": own.process, "data": own.yields.tolist(), "modifiers": self.modifiers[own]}
                for own in channel.contributions
            ]
            channels.append({"name": name, "samples": samples})
            observations.append({"name": name, "data": channel.observed.tolist()})
        config = {"poi": poi, "parameters": self.settings}
        return {
            "channels": channels,
            "observations": observations,
            "measurements": [{"name": "measurement", "config": config}],
            "version": "1.0.0",
        }

    def _find_lumi(self, shared: list[str]) -> str | None:
        """The one Gaussian factor that a workspace can hold as it is."""
        model = self.model
        found = [
            name
            for name in shared
            if model.constraints[name].kind == GAUSSIAN
            and name not in self.scaled
            and (model.labels[name] == "lumi" or name == "lumi")
        ]
        return "lumi" if "lumi" in found else next(iter(found), None)

    def _put(self, own: Contribution, name: str, kind: str, data: object = None) -> None:
        self.modifiers[own].append({"name": name, "type": kind, "data": data})

    def _configure(
        self, name: str, each: Sequence[Constraint], default: Constraint, **more: Any
    ) -> None:
        """The settings that differ from pyhf's `default`, for a modifier's components."""
        starts = [float(constraint.nominal) for constraint in each]
        bounds = [_finite_bounds(constraint) for constraint in each]
        found: Json = more
        if any(start != default.nominal for start in starts):
            found["inits"] = starts
        if any(ends != [default.lower, default.upper] for ends in bounds):
            found["bounds"] = bounds
        if default.kind == GAUSSIAN and any(x.auxiliary != default.auxiliary for x in each):
            found["auxdata"] = [constraint.auxiliary for constraint in each]
        if all(constraint.fixed for constraint in each):
            found["fixed"] = True
        if found:
            self.settings.append({"name": name, **found})

    def _add_poi(self) -> str:
        model, description = self.model, self.model.description
        signals = [own for own in model.contributions if own.is_signal]
        wanted = model.poi or description.strength_name
        if not signals and wanted not in description.spare:
            return ""
        name, constraint = self.names.one(wanted or "mu"), model.strength
        for own in signals:
            self._put(own, name, "normfactor")
        if model.poi is not None:
            self.differences.rename(model.poi, name)
        if constraint != Constraint(FREE, nominal=1.0):
            reason = "pyhf heeds the range or the frozen value of this, but gpjax.read does not"
            self.differences.add(reason, model.poi or "s")
            lower = 0.0 if constraint.lower == -math.inf else constraint.lower
            self._configure(
                name, [constraint._replace(lower=min(lower, constraint.nominal))], _FACTOR
            )
        elif wanted and wanted in description.spare:
            upper = float(description.spare[wanted].constraint.upper)
            self._configure(name, [_FACTOR._replace(upper=max(upper, 1.0))], _FACTOR)
        else:
            # Room for any limit: ten times the signal that would double the events.
            events = sum(x.observed.sum() for x in model.channels) + 10
            size = sum(abs(own.yields).sum() for own in signals) or math.inf
            upper = 10.0 ** math.ceil(math.log10(min(max(10 * events / size, 10), 1e50)))
            self._configure(name, [_FACTOR._replace(upper=upper)], _FACTOR)
        return name

    def _approximate(self, name: str) -> None:
        """Puts a standard normal θ, or a free factor, in place of a constraint that pyhf lacks."""
        old, users = self.model.constraints[name], self.factors.get(name, [])
        if name in self.scaled and users:
            reason = f"a workspace cannot hold {name!r} both as a factor and as a systematic"
            raise needs(reason, "datacard", ".txt")
        if name in self.scaled:
            return self._approximate_systematic(name)
        if old.fixed or old.kind == FREE or name == self.lumi or self._is_shapesys(name):
            return None
        self.scaled[name] = self.factors.pop(name)
        if old.kind == GAUSSIAN:
            reason = "these Gaussian factors become a histosys each, and count σ from their means"
            for own in users:
                up, down = own.yields * old.width, -own.yields * (old.width + old.skew)
                own.multiply(old.auxiliary)
                own.shift(name, Shifts(up, down))
            lower = (old.lower - old.auxiliary) / (old.width + old.skew)
            new = Constraint(lower=lower, upper=(old.upper - old.auxiliary) / old.width)
        else:
            reason = "these gamma-distributed factors become a normsys each, of the same width"
            count = max(old.auxiliary + (old.kind == GAMMA), 1.0)
            for own in users:
                own.multiply(count * old.width)
                own.scale(name, Sides(1 + count**-0.5, 1 / (1 + count**-0.5), True))
            new = constraints.HISTFACTORY
        self.model.constraints[name] = new
        return self.differences.add(reason, name)

    def _approximate_systematic(self, name: str) -> None:
        old, users = self.model.constraints[name], self.scaled[name]
        if old.fixed or old.kind == GAUSSIAN and (old.width, old.skew) == (1, 0):
            return
        sides = {own.scales.get(name) for own in users}
        shifted = any(name in own.shifts for own in users)
        ends = sides.pop() if len(sides) == 1 and not shifted else None
        flat = (old.kind, old.lower, old.upper) == (UNIFORM, -1, 1)
        if flat and ends and (ends.up - 1) * (ends.down - 1) < 0:
            for own in users:
                del own.scales[name]
            self.factors[name] = self.scaled.pop(name)
            self.model.constraints[name] = _FACTOR._replace(
                lower=min(ends[:2]), upper=max(ends[:2])
            )
            return self.differences.add("these flat priors become bounded free factors", name)
        self.model.constraints[name] = old._replace(kind=GAUSSIAN, width=1.0, skew=0.0)
        return self.differences.add("these take a standard normal constraint for their own", name)

    def _is_shapesys(self, name: str) -> bool:
        (first, *others), kind = self.factors[name], self.model.constraints[name].kind
        return (
            kind in (POISSON, GAMMA)
            and not others
            and len(first.yields) == 1
            and first.yields[0] > 0
        )

    def _add_shared(self, name: str) -> None:
        constraint, new = self.model.constraints[name], self.shared[name]
        if name in self.factors and not constraint.fixed and self._is_shapesys(name):
            (own,) = self.factors[name]
            channel = next(x for x in self.model.channels if own in x.contributions)
            return self._add_per_bin(new, "shapesys", [(channel, [own], [name])])
        self.done.add(name)
        self.differences.rename(name, new)
        if name == self.lumi:
            if constraint.skew:
                self.differences.add("this two-sided Gaussian takes its upper width for both", name)
            given = {"auxdata": [constraint.auxiliary], "sigmas": [constraint.width]}
            self._configure(new, [constraint], Constraint(nominal=math.nan), **given)
        else:
            self._configure(
                new, [constraint], _FACTOR if name in self.factors else constraints.HISTFACTORY
            )
        for own in self.factors.get(name, ()):
            self._put(own, new, "lumi" if name == self.lumi else "normfactor")
        for own in self.scaled.get(name, ()):
            if sides := own.scales.get(name):
                self._put(own, new, "normsys", {"hi": sides.up, "lo": sides.down})
                if not sides.polynomial and not (
                    constraint.fixed and constraint.nominal in (-1, 0, 1)
                ):
                    self.differences.add("a normsys interpolates these otherwise within ±1σ", name)
            if shifts := own.shifts.get(name):
                high, low = ((own.yields + side).tolist() for side in shifts[:2])
                self._put(own, new, "histosys", {"hi_data": high, "lo_data": low})
        return None

    def _add_tied(self) -> None:
        users: dict[tuple[str, ...], list[PerBin]] = defaultdict(list)
        for channel in self.model.channels:
            for own in channel.contributions:
                if names := _tied(own):
                    users[names].append((channel, [own], list(names)))
        for names, (first, *others) in users.items():
            stem = os.path.commonprefix(names).removesuffix("[").removesuffix("_bin_")
            name = self.names.one(stem or names[0])
            self._add_per_bin(name, "shapefactor", [first])
            for _, (own,), _ in others:
                self._put(own, name, "shapefactor")

    def _add_families(self) -> None:
        model, found = self.model, defaultdict[int, dict[FileChannel, PerBin]](dict)
        for channel, _ in sorted(self.channel_names.items(), key=lambda pair: pair[1]):
            for own in channel.contributions:
                for term in own.terms:
                    blank: PerBin = channel, [], [None] * len(channel.bins)
                    _, users, names = found[term.family].setdefault(channel, blank)
                    users += [own] * (own not in users[-1:])
                    names[term.bin] = term.parameter
        for place, by_channel in sorted(found.items()):
            family, parts = model.families[place], list(by_channel.values())
            kind = {FREE: "shapefactor", GAUSSIAN: "staterror"}.get(int(family.constraint.kind))
            if family.effects[0].kind == "pooled":
                self._unpool(parts)
            elif kind is None and any(users[1:] for _, users, _ in parts):
                kind = "staterror"
                self._make_gaussian(family.names)
            # One staterror may span channels, if they have the same samples and keep its names.
            names = [name for _, _, own in parts for name in own]
            samples = {tuple(own.process for own in users) for _, users, _ in parts}
            whole = (
                names == [f"{family.title}[{i}]" for i in range(len(names))] and len(samples) == 1
            )
            for group in [parts] if whole and kind == "staterror" else [[part] for part in parts]:
                title = (
                    family.title
                    if len(group) == len(parts)
                    else f"{family.title}_{group[0][0].name}"
                )
                if family.label == "autoMCStats":
                    title = (
                        f"staterror_{title}"
                        if kind
                        else f"shapesys_{title}_{group[0][1][0].process}"
                    )
                self._add_per_bin(self.names.one(title), kind or "shapesys", group)

    def _unpool(self, parts: list[PerBin]) -> None:
        for _, users, _ in parts:
            totals, variances = sum(own.yields for own in users), defaultdict[Any, float](float)
            for term in (term for own in users for term in own.terms if term.kind == "pooled"):
                variances[term.parameter, term.bin] += term.value
            for (name, i), variance in variances.items():
                old, new = self.model.constraints[name], constraints.bin_factor(totals[i], variance)  # type: ignore[index]
                start = 1 + old.nominal * float(new.width) * (not new.fixed)
                self.model.constraints[name] = new._replace(
                    width=float(new.width), nominal=start, fixed=bool(new.fixed or old.fixed)
                )
                self.differences.add(
                    "these become a staterror, which scales its bin's samples", name
                )

    def _make_gaussian(self, names: Sequence[str]) -> None:
        for name in names:
            old = self.model.constraints[name]
            mean, sigma = old.auxiliary * old.width, math.sqrt(old.auxiliary) * old.width
            self.model.constraints[name] = old._replace(kind=GAUSSIAN, auxiliary=mean, width=sigma)
        self.differences.add("a staterror is Gaussian, where these are Poisson", *names)

    def _add_per_bin(self, name: str, kind: str, parts: list[PerBin]) -> None:
        """A modifier with a component for each bin. An error of zero holds that component fixed."""
        each: list[Constraint] = []
        for _, users, names in parts:
            own = [_UNUSED if x is None else self.model.constraints[x] for x in names]
            for i, old in enumerate(names, len(each)):
                if old is not None:
                    self.differences.rename(old, f"{name}[{i}]")
            self.done.update(names)
            each += own
            total = np.sum([user.yields for user in users], axis=0)
            floating = np.array([not constraint.fixed for constraint in own])
            if kind != "shapefactor":
                lost = [str(names[i]) for i in np.flatnonzero(floating & (total <= 0))]
                self.differences.add("pyhf fixes these, as their yields are not positive", *lost)
            widths = np.array([constraint.width for constraint in own])
            errors = floating * np.fmax(total, 0) * (widths if kind == "staterror" else widths**0.5)
            weights = np.abs([user.yields for user in users])
            shares = np.sqrt(weights / np.where(weights.any(axis=0), weights.sum(axis=0), 1.0))
            for user, share in zip(users, shares, strict=True):
                self._put(
                    user, name, kind, None if kind == "shapefactor" else (errors * share).tolist()
                )
        if kind == "shapefactor":
            held = [x._replace(lower=x.nominal, upper=x.nominal) if x.fixed else x for x in each]
            return self._configure(name, each if all(x.fixed for x in each) else held, _FACTOR)
        more, default = {}, constraints.BIN_FACTOR
        if kind == "shapesys":
            default = default._replace(kind=POISSON)
            if any(
                not x.fixed and not math.isclose(x.auxiliary * x.width, 1, rel_tol=1e-12)
                for x in each
            ):
                more["auxdata"] = [max(constraint.auxiliary, 0.0) for constraint in each]
                more["factors"] = [1 / constraint.width for constraint in each]
        return self._configure(name, each, default, **more)

    def _add_idle(self) -> None:
        """A Gaussian parameter that moves nothing still has its constraint."""
        for name, constraint in self.model.constraints.items():
            if name in self.done:
                continue
            if constraint.kind == GAUSSIAN and (constraint.width, constraint.skew) == (1, 0):
                new = self.names.one(name)
                self.differences.rename(name, new)
                self._put(self.model.contributions[0], new, "normsys", {"hi": 1.0, "lo": 1.0})
                self._configure(new, [constraint], constraints.HISTFACTORY)
            else:
                self.differences.add("these move no yield, and are left out", name)


def _finite_bounds(constraint: Any) -> list[float]:
    start, reach = constraint.nominal, _FAR_SIGMAS * constraint.width
    if constraint.kind == FREE:
        start, reach = 0.0, _FAR_FACTOR * max(abs(start), 1.0)
    elif constraint.kind != GAUSSIAN:
        reach *= math.sqrt(abs(constraint.auxiliary) + 1)
    ends = zip((constraint.lower, constraint.upper), (-reach, reach), strict=True)
    return [float(end if math.isfinite(end) else start + far) for end, far in ends]
