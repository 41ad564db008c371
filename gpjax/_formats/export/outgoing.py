"""A model channel by channel and process by process, as both formats list it.

A writer changes it in place, step by step, until its format can hold all of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpjax._formats.export.changes import Differences
from gpjax._formats.workspace.modifiers import components
from gpjax._model.arithmetic import Arithmetic
from gpjax._model.constraints import Constraint
from gpjax._model.correlation import nearest_valid
from gpjax._model.description import (
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Morphing,
    NormSys,
)
from gpjax._model.layout import RegionChannels

# A fit hardly ever takes a constrained parameter further than this many σ.
REACH = 4.0
_JITTER = 1e-8
_ITSELF = Arithmetic(("@0",))


class Sides(NamedTuple):
    """A factor at θ = ±1. HistFactory joins the two by a `polynomial`, and Combine otherwise."""

    up: float
    down: float
    polynomial: bool = False


class Shifts(NamedTuple):
    """The fields of a `Morphing`."""

    up: np.ndarray
    down: np.ndarray
    width: float = 1.0
    logarithmic: bool = False


class BinTerm(NamedTuple):
    """A `ChannelEffect` in one bin. `family` is a place in `Outgoing.families`."""

    kind: str
    parameter: str
    bin: int
    value: float
    family: int


@dataclass(eq=False)
class Contribution:
    """One process in one channel of the file. `factors` has the bins where each applies."""

    process: str
    yields: np.ndarray
    is_signal: bool = False
    floor: float | None = None
    total: float = 0.0
    scales: dict[str, Sides] = field(default_factory=dict)
    shifts: dict[str, Shifts] = field(default_factory=dict)
    factors: list[tuple[str, np.ndarray]] = field(default_factory=list)
    terms: list[BinTerm] = field(default_factory=list)

    def scale(self, name: str, sides: Sides) -> None:
        up, down, polynomial = self.scales.get(name, Sides(1.0, 1.0))
        if (sides.up, sides.down) != (1, 1):
            self.scales[name] = Sides(up * sides.up, down * sides.down, polynomial or sides[2])

    def shift(self, name: str, shifts: Shifts) -> None:
        if old := self.shifts.get(name):
            shifts = shifts._replace(up=old.up + shifts.up, down=old.down + shifts.down)
        if shifts.up.any() or shifts.down.any():
            self.shifts[name] = shifts

    def multiply(self, factor: float | np.ndarray) -> None:
        """The yields, and with them all that is measured in events."""
        each = np.broadcast_to(factor, self.yields.shape)
        self.yields = self.yields * each
        if self.total and self.floor is not None:
            total = float(self.yields.sum())
            self.floor, self.total = self.floor * total / self.total, total
        for name, old in self.shifts.items():
            if not old.logarithmic:
                self.shifts[name] = old._replace(up=old.up * each, down=old.down * each)
        powers = {"shift": 1, "pooled": 2}
        self.terms = [
            term._replace(value=term.value * each[term.bin] ** powers.get(term.kind, 0))
            for term in self.terms
        ]

    def crosses_zero(self, name: str) -> bool:
        """Whether a parameter can take a bin under the floor that Combine gives each process."""
        up, down, _, logarithmic = self.shifts[name]
        least = self.yields + REACH * np.minimum(np.minimum(up, down), 0.0)
        return not logarithmic and bool(((least < 0) & ((up != 0) | (down != 0))).any())

    def settle(self, differences: Differences) -> None:
        """Makes a template plain yields and linear shifts, which are the same at θ = 0 and ±1."""
        if self.floor is None:
            return

        def restored(raw: np.ndarray) -> np.ndarray:
            floored = np.maximum(raw, self.floor or 0.0)
            return floored * (self.total / floored.sum() if self.total else 1.0)

        nominal = restored(self.yields)
        for name, (up, down, width, logarithmic) in self.shifts.items():
            if logarithmic or width != 1 or self.crosses_zero(name) or (self.yields < 0).any():
                differences.add("these morph a template otherwise, except at 0 and ±1σ", name)
            sides = (
                self.yields * np.exp(x) if logarithmic else self.yields + x for x in (up, down)
            )
            high, low = (restored(side) - nominal for side in sides)
            self.shifts[name] = Shifts(high, low)
        self.yields, self.floor, self.total = nominal, None, 0.0

    def within(self, bins: np.ndarray) -> "Contribution":
        place = {old: new for new, old in enumerate(bins.tolist())}
        part = replace(
            self,
            yields=self.yields[bins],
            scales=dict(self.scales),
            shifts={},
            factors=[(name, where[bins]) for name, where in self.factors if where[bins].any()],
            terms=[x._replace(bin=place[x.bin]) for x in self.terms if x.bin in place],
        )
        for name, old in self.shifts.items():
            part.shift(name, old._replace(up=old.up[bins], down=old.down[bins]))
        return part


@dataclass(eq=False)
class FileChannel:
    """A workspace's channel, or a card's bin. `bins` has the model's name for each of its own."""

    name: str
    bins: list[str]
    observed: np.ndarray
    contributions: list[Contribution]
    edges: tuple[float, ...] | None = None
    label: str = ""

    def within(self, name: str, bins: np.ndarray, differences: Differences) -> "FileChannel":
        """Some bins of a template no longer have a total to keep."""
        if len(bins) == len(self.bins):
            return replace(self, name=name)
        for own in (own for own in self.contributions if own.total):
            own.settle(differences)
        adjacent = self.edges is not None and bins[-1] - bins[0] == len(bins) - 1
        return FileChannel(
            name,
            [self.bins[i] for i in bins],
            self.observed[bins],
            [own.within(bins) for own in self.contributions],
            self.edges[bins[0] : bins[-1] + 2] if self.edges and adjacent else None,
            self.label,
        )


class Outgoing:
    """`constraints` has every parameter, with Python's numbers, and `labels` each one's type.

    The signals are what the signal strength scales. In a parametrised model that is its first
    parameter of interest, `poi`, which may act in further ways too.
    """

    def __init__(self, description: Description, observed: np.ndarray | None) -> None:
        self.differences, self.blind = Differences(), observed is None
        self.description, self.families = description, list(description.per_channel)
        self.labels = {name: label for name, (label, _) in description.parameters.items()}
        self.constraints = {x: scalars(p.constraint) for x, p in description.parameters.items()}
        self.formulas = dict(description.formulas)
        for name, formula in self.formulas.items():
            if not isinstance(formula.function, Arithmetic):
                raise ValueError(
                    f"{name!r} is a Python function, which no file can hold; give the factor as"
                    " text, which a datacard can hold"
                )
        self._grid = grid = RegionChannels(description)
        kept = np.ones(len(grid.region_of), bool) if description.kept is None else description.kept
        counts = np.zeros(len(kept))
        counts[kept] = 0.0 if observed is None else observed
        self._found: dict[tuple[str, int], Contribution] = {}
        self.channels = [
            FileChannel(name or "", list(bins), counts[grid.channels(i)], [], edges, label)
            for i, (name, bins, edges, label) in enumerate(description.regions)
        ]
        self._add_processes()
        for effect in description.effects:
            self._add_effect(effect)
        for i, family in enumerate(self.families):
            self._add_family(i, family)
        self._resolve_plain_formulas()
        self._keep(kept)
        self._split_factors_per_bin()
        self._find_signals()

    @property
    def contributions(self) -> list[Contribution]:
        return [own for channel in self.channels for own in channel.contributions]

    def split(self, wanted: Callable[[FileChannel], bool]) -> bool:
        """Gives each bin of these a channel of its own, where any effect can act on it alone."""
        old, self.channels = self.channels, []
        for channel in old:
            if len(channel.bins) > 1 and wanted(channel):
                self.channels += self._bins_of(channel, np.arange(len(channel.bins)))
            else:
                self.channels.append(channel)
        return len(self.channels) > len(old)

    def _bins_of(self, channel: FileChannel, bins: np.ndarray) -> list[FileChannel]:
        return [channel.within(channel.bins[i], np.array([i]), self.differences) for i in bins]

    def _pieces(self, process: Any, regions: Any) -> Iterator[tuple[Contribution, int, slice]]:
        """Each region of an entry, with its place among the values per region and per channel."""
        start = 0
        for i, region in enumerate(np.atleast_1d(regions).tolist()):
            own = self._found[process if isinstance(process, str) else process[i], region]
            yield own, i, slice(start, start := start + len(own.yields))

    def _spread(self, values: Any, regions: Any) -> np.ndarray:
        return np.broadcast_to(values, self._grid.sizes[regions].sum())

    def _add_processes(self) -> None:
        for name, regions, yields, is_signal, floor, total in self.description.processes:
            each = np.atleast_1d(regions).tolist()
            floors, totals = (
                np.broadcast_to(np.array(x), len(each)).tolist() for x in (floor, total)
            )
            parts = np.split(self._spread(yields, regions), np.cumsum(self._grid.sizes[each])[:-1])
            for i, region in enumerate(each):
                found = Contribution(name, 1.0 * parts[i], bool(is_signal), floors[i], totals[i])
                self._found[name, region] = found
                self.channels[region].contributions.append(found)

    def _add_effect(self, effect: LogNormal | NormSys | Morphing | Factor) -> None:
        name, pieces = effect.parameter, self._pieces(effect.process, effect.regions)
        if isinstance(effect, Factor):
            where = self._spread(effect.where, effect.regions).astype(bool)
            for own, _, bins in pieces:
                own.factors += [(name, where[bins])] if where[bins].any() else []
        elif isinstance(effect, Morphing):
            up, down = (self._spread(x, effect.regions) for x in (effect.up, effect.down))
            for own, _, bins in pieces:
                own.shift(
                    name, Shifts(up[bins], down[bins], float(effect.width), effect.logarithmic)
                )
        else:
            sides: Any = effect[3:5]
            if isinstance(effect, LogNormal):
                sides = np.exp(sides[0]), np.exp(-sides[0] if sides[1] is None else sides[1])
            high, low = (np.broadcast_to(x, np.size(effect.regions)).tolist() for x in sides)
            for own, i, _ in pieces:
                own.scale(name, Sides(high[i], low[i], isinstance(effect, NormSys)))

    def _add_family(self, place: int, family: ChannelParameters) -> None:
        each = components(family.constraint, len(family.names))
        self.constraints |= dict(zip(family.names, each, strict=True))
        self.labels |= dict.fromkeys(family.names, family.label)
        weights = [[(name, 1.0)] for name in family.names]
        if family.correlation is not None:
            self._decorrelate(family, weights)
        member = dict(zip(family.channels.tolist(), weights, strict=True))
        for kind, process, channels, values in family.effects:
            for channel, value in zip(
                channels, np.broadcast_to(values, len(channels)), strict=True
            ):
                region = self._grid.region_of[channel]
                own, i = self._found[process, region], int(channel - self._grid.first[region])
                own.terms += [BinTerm(kind, x, i, value * y, place) for x, y in member[channel]]

    def _decorrelate(
        self, family: ChannelParameters, weights: list[list[tuple[str, float]]]
    ) -> None:
        """Each θ becomes a sum over independent parameters, by Cholesky's factor."""
        own = [i for i, name in enumerate(family.names) if not self.constraints[name].fixed]
        names = [family.names[i] for i in own]
        matrix = np.asarray(nearest_valid(np.asarray(family.correlation)))[np.ix_(own, own)]
        root = np.linalg.cholesky((matrix + _JITTER * np.eye(len(own))) / (1 + _JITTER))
        for i, row in zip(own, root.tolist(), strict=True):
            weights[i] = [(name, x) for name, x in zip(names, row, strict=True) if x]
        self.constraints |= dict.fromkeys(names, Constraint())
        self.differences.add(
            "these correlated parameters become independent combinations, and no longer stop"
            " where a background reaches zero",
            *names,
        )

    def _keep(self, kept: np.ndarray) -> None:
        """Channels that are no histogram's bins each stand alone."""
        old, self.channels = self.channels, []
        for i, (channel, region) in enumerate(zip(old, self.description.regions, strict=True)):
            bins = np.flatnonzero(kept[self._grid.channels(i)])
            if region.name is None:
                self.channels += self._bins_of(channel, bins)
            elif len(bins):
                self.channels.append(channel.within(channel.name, bins, self.differences))

    def _resolve_plain_formulas(self) -> None:
        """A number goes into the yields, and a formula that only repeats a name gives way to it."""
        numbers = {}
        for name, (function, arguments, constants, channels) in list(self.formulas.items()):
            if not arguments:
                numbers[name] = np.ones(len(self._grid.region_of))
                numbers[name][... if channels is None else channels] = function(*constants)
                del self.formulas[name]
        for (_, region), own in self._found.items():
            factors, own.factors = own.factors, []
            for name, where in factors:
                while name in self.formulas and self.formulas[name].function == _ITSELF:
                    name = self.formulas[name].arguments[0]
                if name not in numbers:
                    own.factors.append((name, where))
                    continue
                values = np.where(where, numbers[name][self._grid.channels(region)], 1.0)
                if values.min() <= 0 or values.min() < values.max():
                    own.settle(self.differences)
                own.multiply(values)

    def _split_factors_per_bin(self) -> None:
        """A `Scale` that differs among a histogram's bins is a plain factor in each of them."""

        def per_bin(own: Contribution) -> list[str]:
            return [
                x for x, shifts in own.shifts.items() if shifts.logarithmic and own.floor is None
            ]

        self.split(lambda channel: any(map(per_bin, channel.contributions)))
        for own in self.contributions:
            for name in per_bin(own):
                own.scale(name, Sides(*np.exp(own.shifts.pop(name)[:2]).ravel().tolist()))

    def _find_signals(self) -> None:
        pois = self.description.pois or ()
        self.poi = pois[0] if pois else None
        self.strength = scalars(self.description.strength)
        if self.poi is None:
            return
        self.strength = self.constraints[self.poi]
        self.split(
            lambda channel: any(
                name == self.poi and not where.all()
                for own in channel.contributions
                for name, where in own.factors
            )
        )
        for own in self.contributions:
            places = [i for i, (name, _) in enumerate(own.factors) if name == self.poi]
            own.is_signal = bool(places)
            if places:
                del own.factors[places[0]]
        reason = f"the file's one parameter of interest is {self.poi!r}, so these are free factors"
        self.differences.add(reason, *pois[1:])


def scalars(constraint: Constraint) -> Any:
    return components(constraint, 1)[0]
