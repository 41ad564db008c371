"""Where each process, parameter and effect of a `Description` goes in a model's arrays."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import jax
import numpy as np

from gpjax._model import checks, constraints
from gpjax._model.constraints import Room, bucket
from gpjax._model.description import (
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Morphing,
    NormSys,
    Regions,
    SharedEffect,
    check_size,
)
from gpjax._model.names import Outline

# With fewer one-channel nuisances than this, a dense fit is as quick as one that sets them apart.
_MANY = 64
# The blocks of `Yields` that have a term for each parameter that uses them.
BLOCKS = ("scales", "polynomials", "shapes", "log_shapes")
# Those that hold the effects of correlated per-channel parameters.
CORRELATED = {"shift": "shapes", "log": "log_shapes"}

Index = tuple[int | np.ndarray, ...]


class RegionChannels:
    """Which channels each region has."""

    def __init__(self, description: Description) -> None:
        self.sizes = np.array([len(region.channels) for region in description.regions])
        self.first = np.cumsum(self.sizes) - self.sizes
        self.region_of = np.repeat(np.arange(len(self.sizes)), self.sizes)

    def channels(self, regions: Regions) -> np.ndarray:
        """All the channels of these regions, in turn."""
        first, sizes = self.first[regions], self.sizes[regions]
        if np.ndim(regions) == 0:
            return np.arange(first, first + sizes)
        return np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


@jax.tree_util.register_static
class Places(RegionChannels):
    """No value of the description plays a part, so models that differ in values have equal places.

    A process takes the next row in each of its regions, so there are as many `rows` as the fullest
    region has processes. A parameter has a place `theta` among the `shared` ones, or else takes the
    next of its channel's `layers`. `first_theta` and `layer` say so for each of `per_channel`.
    `x` and `family_x` give the same places in x = (s, θ), after which come the spare parameters.
    """

    def __init__(self, description: Description, room: Room) -> None:
        super().__init__(description)
        self.description = description
        everything = np.arange(len(self.region_of))
        self.kept = everything if description.kept is None else everything[description.kept]
        self._place_processes(room)
        self._place_parameters(room)
        self._place_terms(room)
        self._place_factors(room)
        formulas = description.formulas.values()
        self.constants = _in_turn([np.shape(x) for f in formulas for x in f.constants])
        self.edges = _in_turn([(len(region.edges or ()),) for region in description.regions])

    @cached_property
    def _identity(self) -> Hashable:
        sizes = self.rows, self.shared, self.layers, self.depth
        placed = self.apart, self.terms, self.term_theta, self.constants, self.edges
        return hashable([vars(self.description), sizes, placed])

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Places) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash((self.rows, self.shared, self.layers, len(self.kept)))

    def _place_processes(self, room: Room) -> None:
        names = dict.fromkeys(process.name for process in self.description.processes)
        self.processes = {name: place for place, name in enumerate(names)}
        self.process_rows = np.full((len(names), len(self.sizes)), -1, np.int32)
        used = np.zeros(len(self.sizes), int)
        for process in self.description.processes:
            self.process_rows[self.processes[process.name], process.regions] = used[process.regions]
            used[process.regions] += 1
        self.rows = room.size("rows", bucket(int(used.max()), 2))

    def _place_parameters(self, room: Room) -> None:
        description, used = self.description, np.zeros(len(self.region_of), int)
        apart = self._one_channel_parameters()
        shared = [name for name in description.parameters if name not in apart]
        self.theta, count = {name: place for place, name in enumerate(shared)}, len(shared)
        self.first_theta: dict[int, int] = {}
        self.layer: dict[int, np.ndarray] = {}
        # `Yields` takes the first layer for the pooled variances' deviate.
        for i, family in sorted(enumerate(description.per_channel), key=lambda x: not pools(x[1])):
            if family.correlation is not None:
                self.first_theta[i], count = count, count + len(family.channels)
            else:
                self.layer[i] = used[family.channels]
                used[family.channels] += 1
        self.apart: dict[str, tuple[int, int]] = {}
        for name, channel in apart.items():
            self.apart[name] = used[channel], channel
            used[channel] += 1
        check_size(0, count)
        # A correlation matrix costs the square of its size, so it gets no padding.
        self.shared = room.size("shared", count if self.first_theta else bucket(count))
        self.layers = room.size("layers", used.max())
        self.size = self.shared + self.layers * len(self.kept)

        def local(layer: Regions, channel: Regions) -> np.ndarray:
            return 1 + self.shared + layer * len(self.kept) + np.searchsorted(self.kept, channel)

        self.x = {name: 1 + place for name, place in self.theta.items()}
        self.x |= {name: int(local(*place)) for name, place in self.apart.items()}
        self.family_x = [
            local(self.layer[i], family.channels)
            if i in self.layer
            else 1 + self.first_theta[i] + np.arange(len(family.channels))
            for i, family in enumerate(description.per_channel)
        ]
        # The formulas' values follow the shared parameters.
        self.no_factor = self.shared
        for name, formula in description.formulas.items():
            self.theta[name] = self.no_factor
            self.no_factor += 1 if formula.channels is None else len(formula.channels)

    def _place_terms(self, room: Room) -> None:
        """`terms` names each block's parameters. Correlated families and padding come after."""
        found: dict[str, dict[tuple[float, str], list[int]]] = {
            block: defaultdict(list) for block in BLOCKS
        }
        effects = self.description.effects
        for i, effect in enumerate(effects):
            if not isinstance(effect, Factor) and effect.parameter not in self.apart:
                width = effect.width if isinstance(effect, Morphing) else 1.0
                key = id(width) if checks.traced(width) else float(width)
                found[block_of(effect)][key, effect.parameter].append(i)
        # Whether a template's variations change its total is a matter of values, not of structure.
        if found["scales"] and any(p.floor is not None for p in self.description.processes):
            for _, name in [*found["shapes"], *found["log_shapes"]]:
                found["scales"].setdefault((1.0, name), [])
        self.terms, self.term_theta, self.first_term = {}, {}, {}
        self.term_of: dict[int, int] = {}
        for block, terms in found.items():
            keys = sorted(terms, key=lambda key: self.theta[key[1]])
            self.term_of |= {i: term for term, key in enumerate(keys) for i in terms[key]}
            self.terms[block] = [name for _, name in keys]
            thetas = [self.theta[name] for name in self.terms[block]]
            for i in self.first_theta:
                if block in (CORRELATED[e.kind] for e in self.description.per_channel[i].effects):
                    self.first_term[i, block] = len(thetas)
                    thetas += (self.family_x[i] - 1).tolist()
            size = bucket(len(thetas), 2 if block == "polynomials" else 4)
            size = len(thetas) if self.first_theta and "shapes" in block else size
            self.term_theta[block] = np.array(thetas + [0] * (room.size(block, size) - len(thetas)))

    def _place_factors(self, room: Room) -> None:
        """`factors` is that of `Yields`. `factor_cells` has each `Factor`'s entries there."""
        depth = np.zeros((self.rows, len(self.region_of)), int)
        self.factor_cells: list[Index] = []
        thetas = []
        for effect in self.description.effects:
            if isinstance(effect, Factor) and effect.parameter not in self.apart:
                channels = self.channels(effect.regions)
                theta: int | np.ndarray = self.theta[effect.parameter]
                if not is_number(effect.where):
                    channels = channels[np.broadcast_to(effect.where, channels.shape)]
                formula = self.description.formulas.get(effect.parameter)
                if formula is not None and formula.channels is not None:
                    theta += np.searchsorted(formula.channels, channels)
                cells = self.cells(effect.process, channels)
                self.factor_cells.append((depth[cells], *cells))
                thetas.append(theta)
                depth[cells] += 1
        self.depth = room.size("factors of a cell", depth[:, self.kept].max())
        self.factors = np.full((max(self.depth, depth.max()), *depth.shape), self.no_factor)
        for index, theta in zip(self.factor_cells, thetas, strict=True):
            self.factors[index] = theta

    def _one_channel_parameters(self) -> dict[str, int]:
        """Shared parameters that can be fitted as a channel's own, if there are many of them."""
        description = self.description
        if len(description.parameters) < _MANY:
            return {}
        effects: dict[str, list[SharedEffect]] = defaultdict(list)
        for effect in description.effects:
            effects[effect.parameter].append(effect)
        for names in (
            description.pois or (),
            *(f.arguments for f in description.formulas.values()),
        ):
            for name in names:
                effects.pop(name, None)
        # Pooled variances follow the shared factors only.
        plain = self.sizes == 1
        for family in filter(pools, description.per_channel):
            plain[self.region_of[family.channels]] = False
        depth, found = Counter[int](), {}
        for name in description.parameters:
            region = _only_region(effects[name])
            if region is not None and plain[region]:
                found[name] = int(self.first[region]), depth[region]
                depth[region] += 1
        # Every channel gets as many layers as the fullest, so keep to those that half of them fill.
        filled = Counter(layer for _, layer in found.values())
        apart = {
            name: channel
            for name, (channel, layer) in found.items()
            if 2 * filled[layer] >= len(self.kept)
        }
        return apart if len(apart) >= _MANY and filled[0] >= len(filled) else {}

    def row(self, process: str | Sequence[str], regions: Regions) -> np.ndarray:
        if isinstance(process, str):
            return self.process_rows[self.processes[process], regions]
        return self.process_rows[[self.processes[name] for name in process], regions]

    def cells(self, process: str, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.row(process, self.region_of[channels]), channels

    def bins(self, process: str | Sequence[str], regions: Regions) -> tuple[np.ndarray, np.ndarray]:
        """The cells in all the channels of these regions. A list has a process for each region."""
        return np.repeat(self.row(process, regions), self.sizes[regions]), self.channels(regions)

    @cached_property
    def kinds(self) -> np.ndarray:
        """The kind of constraint at each place in x, and of each spare parameter."""
        description = self.description
        spare = [parameter.constraint.kind for parameter in description.spare.values()]
        kinds = np.array([constraints.FREE] + [constraints.PADDING.kind] * self.size + spare)
        for name, parameter in description.parameters.items():
            kinds[self.x[name]] = parameter.constraint.kind
        for family, x in zip(description.per_channel, self.family_x, strict=True):
            kinds[x] = family.constraint.kind
        return kinds

    @cached_property
    def outline(self) -> Outline:
        description, kept = self.description, self.kept
        names = [name for region in description.regions for name in region.channels]
        regions, first = [], 0
        for region, size in zip(
            description.regions, np.bincount(self.region_of[kept]), strict=False
        ):
            if region.name is None:
                regions += [(names[kept[i]], i, i + 1) for i in range(first, first + size)]
            elif size:
                regions.append((region.name, first, first + int(size)))
            first += int(size)
        live = np.isin(np.arange(len(self.sizes)), self.region_of[kept])
        present = [process for process in description.processes if live[process.regions].any()]
        processes = {name: i for i, name in enumerate(dict.fromkeys(p.name for p in present))}
        cells = np.full((self.rows, len(self.sizes)), -1, np.int32)
        for name, where, *_ in present:
            cells[self.row(name, where), where] = processes[name]

        pois = description.pois or ()
        shared = {name: p for name, p in description.parameters.items() if name not in pois}
        parameters = (*shared, *(name for f in description.per_channel for name in f.names))
        x = np.concatenate([[self.x[name] for name in shared], *self.family_x]).astype(int)
        free = (self.kinds[x] == constraints.FREE).tolist()
        groups = {
            "constrained": tuple(name for name, f in zip(parameters, free, strict=True) if not f),
            "free": tuple(name for name, f in zip(parameters, free, strict=True) if f),
            "per_channel": parameters[len(shared) :],
        }
        known = set(parameters)
        own = {
            group: tuple(name for name in dict.fromkeys(members) if name in known)
            for group, members in description.groups.items()
        }
        labels = [(name, parameter.label) for name, parameter in shared.items()]
        labels += [(name, "formula") for name in description.formulas]
        labels += [(family.title, family.label) for family in description.per_channel]
        return Outline(
            channels=tuple(names[i] for i in kept),
            regions=tuple(regions),
            processes=tuple(processes),
            signals=tuple(dict.fromkeys(p.name for p in present if p.is_signal)),
            backgrounds=tuple(dict.fromkeys(p.name for p in present if not p.is_signal)),
            cells=cells[:, self.region_of[kept]].tobytes(),
            parameters=parameters,
            kinds=tuple(self.kinds[x].tolist()),
            theta=tuple((x - 1).tolist()),
            groups=tuple((own | groups | own).items()),
            labels=tuple(dict.fromkeys(labels)),
            pois=pois or ("s",),
            poi_x=tuple(self.x[name] for name in pois) or (0,),
        )


def block_of(effect: LogNormal | NormSys | Morphing) -> str:
    if isinstance(effect, Morphing):
        return "log_shapes" if effect.logarithmic else "shapes"
    return "scales" if isinstance(effect, LogNormal) else "polynomials"


def is_number(where: object) -> bool:
    """Whether a `Factor`'s `where` is among the model's numbers, and not part of its structure."""
    return checks.traced(where) or np.asarray(where).dtype != bool


def _in_turn(shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """The places of arrays of these shapes in one flat array."""
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    return [np.arange(*ends[i : i + 2]).reshape(shape) for i, shape in enumerate(shapes)]


def hashable(x: object) -> Hashable:
    """A structure of names and indices as nested tuples."""
    if isinstance(x, np.ndarray):
        return x.shape, x.astype(int).tobytes()
    if isinstance(x, Mapping):
        x = list(x.items())
    return tuple(map(hashable, x)) if isinstance(x, list | tuple) else x


def pools(family: ChannelParameters) -> bool:
    return any(effect.kind == "pooled" for effect in family.effects)


def _only_region(effects: Sequence[SharedEffect]) -> int | None:
    """The one region that they are in, if a channel's own parameter can have such effects."""
    regions: set[int] = set()
    for effect in effects:
        symmetric = isinstance(effect, LogNormal) and effect.log_down is None
        if not (symmetric or isinstance(effect, Factor) and effect.where is True):
            return None
        regions.update((int(np.min(effect.regions)), int(np.max(effect.regions))))
    factors = [effect.process for effect in effects if isinstance(effect, Factor)]
    return regions.pop() if len(regions) == 1 and len(set(factors)) == len(factors) else None
