"""From a `Description` to the arrays of a `Joint`, and the `Outline` that names their entries."""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gpjax._likelihood.joint.formulas import FormulaCall
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Blend, Polynomials, Templates, Yields
from gpjax._model import checks, constraints
from gpjax._model.constraints import PADDING, Constraint, Room, bucket
from gpjax._model.description import (
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Morphing,
    NormSys,
    Regions,
    SharedEffect,
    Values,
    check_size,
)
from gpjax._model.names import Outline
from gpjax._numerics.arrays import AnyArray, constant, namespace

# 2 GB. A block is dense in nuisances, processes and channels: this is 60 processes at the limits.
_MOST_ENTRIES = 250_000_000
# Random directions in θ that gauge the yields' spread to about a fifth, at an evaluation each.
_PROBES = 16
# With fewer one-channel nuisances than this, a dense fit is as quick as one that sets them apart.
_MANY = 64
# HistFactory's coefficients of θ¹, θ³, θ⁵ and of θ², θ⁴, θ⁶, from the odd and the even parts of
# the value, slope and curvature at θ = ±1.
_ODD = np.array([[15, -7, 1], [-10, 10, -2], [3, -3, 1]]) / 8
_EVEN = np.array([[24, -9, 1], [-24, 14, -2], [8, -5, 1]]) / 8
_LOCAL_BLOCKS = {"shift": "local_shifts", "log": "local_logs", "factor": "local_factors"}

Index = tuple[int | np.ndarray, ...]


def lay_out(description: Description, room: Room | None = None) -> tuple[Joint, Outline]:
    """In NumPy where the values are known. Traced ones need JAX's 64-bit mode to be on."""
    places = Places(description, Room() if room is None else room)
    with np.errstate(all="ignore"):
        parameters = constraints.parameters(_constraints(places), places.room, _correlation(places))
        blank = np.zeros(len(places.kept))
        joint = Joint(_Blocks(places).yields(), parameters, blank, blank, blank, places.layers)  # type: ignore[arg-type]
    return with_totals(joint), places.outline()


def outline_of(description: Description) -> Outline:
    """The outline that `lay_out` gives, without the work on the values."""
    return Places(description, Room()).outline()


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


class Places(RegionChannels):
    """Where each process and each parameter goes. No value of the description plays a part.

    A process takes the next row in each of its regions, so there are as many `rows` as the fullest
    region has processes. A parameter has a place `theta` among the `shared` ones, or else takes the
    next of its channel's `layers`. `first_theta` and `layer` say so for each of `per_channel`.
    """

    def __init__(self, description: Description, room: Room) -> None:
        super().__init__(description)
        self.description, self.room = description, room
        everything = np.arange(len(self.region_of))
        self.kept = everything if description.kept is None else everything[description.kept]
        self._place_processes()
        self._place_parameters()

    def _place_processes(self) -> None:
        names = dict.fromkeys(process.name for process in self.description.processes)
        self.processes = {name: place for place, name in enumerate(names)}
        self._rows = np.full((len(names), len(self.sizes)), -1, np.int32)
        used = np.zeros(len(self.sizes), int)
        for process in self.description.processes:
            self._rows[self.processes[process.name], process.regions] = used[process.regions]
            used[process.regions] += 1
        self.rows = self.room.size("rows", bucket(int(used.max()), 2))

    def _place_parameters(self) -> None:
        description, used = self.description, np.zeros(len(self.region_of), int)
        apart = self._one_channel_parameters()
        shared = [name for name in description.parameters if name not in apart]
        self.theta, count = {name: place for place, name in enumerate(shared)}, len(shared)
        self.first_theta: dict[int, int] = {}
        self.layer: dict[int, np.ndarray] = {}
        # `Yields` takes the first layer for the pooled variances' deviate.
        for i, family in sorted(enumerate(description.per_channel), key=lambda x: not _pools(x[1])):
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
        self.shared = self.room.size("shared", count if self.first_theta else bucket(count))
        self.layers = self.room.size("layers", used.max())
        self.theta |= {name: self.shared + j for j, name in enumerate(description.formulas)}

    def _one_channel_parameters(self) -> dict[str, int]:
        """Shared parameters that can be fitted as a channel's own, if there are many of them."""
        description = self.description
        if len(description.parameters) < _MANY:
            return {}
        effects: dict[str, list[SharedEffect]] = defaultdict(list)
        for effect in description.effects:
            effects[effect.parameter].append(effect)
        for formula in description.formulas.values():
            for name in formula.arguments:
                effects.pop(name, None)
        # Pooled variances follow the shared factors only.
        plain = self.sizes == 1
        for family in filter(_pools, description.per_channel):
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
            return self._rows[self.processes[process], regions]
        return self._rows[[self.processes[name] for name in process], regions]

    def cells(self, process: str, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.row(process, self.region_of[channels]), channels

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

        parameters, kinds, theta, floating = self._listed_parameters()
        free = [kind == constraints.FREE for kind in kinds]
        groups = {
            "constrained": tuple(name for name, f in zip(parameters, free, strict=True) if not f),
            "free": tuple(name for name, f in zip(parameters, free, strict=True) if f),
            "per_channel": parameters[len(description.parameters) :],
        }
        known = set(parameters)
        own = {
            group: tuple(name for name in dict.fromkeys(members) if name in known)
            for group, members in description.groups.items()
        }
        labels = [(name, parameter.label) for name, parameter in description.parameters.items()]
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
            kinds=kinds,
            theta=theta,
            groups=tuple((own | groups | own).items()),
            labels=tuple(dict.fromkeys(labels)),
            floating=floating,
        )

    def _listed_parameters(self) -> tuple[tuple[str, ...], tuple[int, ...], tuple[int, ...], bool]:
        """Their names, kinds and places in θ, and whether any is free and may not be frozen."""

        def local(layer: Regions, channel: Regions) -> np.ndarray:
            return self.shared + layer * len(self.kept) + np.searchsorted(self.kept, channel)

        names = list(self.description.parameters)
        given = [parameter.constraint for parameter in self.description.parameters.values()]
        kinds = [constraint.kind for constraint in given]
        theta = [local(*self.apart[x]) if x in self.apart else self.theta[x] for x in names]
        for i, family in enumerate(self.description.per_channel):
            names += family.names
            given.append(family.constraint)
            kinds += [family.constraint.kind] * len(family.names)
            if i in self.layer:
                theta += local(self.layer[i], family.channels).tolist()
            else:
                theta += range(self.first_theta[i], self.first_theta[i] + len(family.names))
        floating = any(
            constraint.kind == constraints.FREE
            and (checks.traced(constraint.fixed) or not np.all(constraint.fixed))
            for constraint in given
        )
        return tuple(names), tuple(map(int, kinds)), tuple(map(int, theta)), floating


def _pools(family: ChannelParameters) -> bool:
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


def _constraints(places: Places) -> Constraint:
    """With fields [N], in the order of θ."""
    description = places.description
    shared: list[tuple[Index, Constraint]] = []
    local: list[tuple[Index, Constraint]] = []
    for name, (_, constraint) in description.parameters.items():
        if name in places.apart:
            local.append((places.apart[name], constraint))
        else:
            shared.append(((places.theta[name],), constraint))
    for i, family in enumerate(description.per_channel):
        if i in places.layer:
            local.append(((places.layer[i], family.channels), family.constraint))
        else:
            theta = places.first_theta[i] + np.arange(len(family.channels))
            shared.append(((theta,), family.constraint))
    fields, layers = [], (places.layers, len(places.region_of))
    for field, default in enumerate(PADDING):
        dense = _scatter((places.shared,), [(i, given[field]) for i, given in shared], default)
        own = _scatter(layers, [(i, given[field]) for i, given in local], default)
        own = own if description.kept is None else own[:, places.kept]
        fields.append(namespace(dense, own).concatenate([dense, own.ravel()]))
    return Constraint(*fields)


def _correlation(places: Places) -> AnyArray | None:
    """Between all of the shared parameters, if any are correlated."""
    if not places.first_theta:
        return None
    identity, entries = np.eye(places.shared), []
    for i, first in places.first_theta.items():
        family = places.description.per_channel[i]
        theta = first + np.arange(len(family.channels))
        identity[theta, theta] = 0.0
        entries.append(((theta[:, None], theta[None, :]), family.correlation))
    return identity + _scatter(identity.shape, entries, None)  # type: ignore[arg-type]


class _Blocks:
    """Sorts a description's values into the blocks of `Yields`."""

    def __init__(self, places: Places) -> None:
        self.places, self.room, description = places, places.room, places.description
        self.cells = places.rows, len(places.region_of)
        self.regions = places.rows, len(places.sizes)
        self.live = np.unique(places.region_of[places.kept])
        self._entries: dict[str, list[tuple[Index, Values]]] = defaultdict(list)
        self._terms: dict[str, dict[tuple[int, float], int]] = defaultdict(dict)
        self._factors = np.zeros(self.cells, int)

        for process in description.processes:
            cells = places.cells(process.name, places.channels(process.regions))
            self._put("base", cells, process.yields)
            self._put("is_signal", cells, process.is_signal)
            if process.floor is not None:
                self._put("floor", cells, process.floor)
                row = places.row(process.name, process.regions)
                self._put("total", (row, process.regions), process.total)
        for effect in description.effects:
            (self._add_apart if effect.parameter in places.apart else self._add_shared)(effect)
        for i, family in enumerate(description.per_channel):
            self._add_per_channel(i, family)

    def _put(self, name: str, index: Index, value: Values) -> None:
        self._entries[name].append((index, value))

    def _term(self, block: str, theta: int, steepness: float = 1.0) -> int:
        terms = self._terms[block]
        return terms.setdefault((theta, steepness), len(terms))

    def _put_sides(self, block: str, index: Index, up: Values, down: Values | None) -> None:
        self._put(f"{block} odd", index, up if down is None else (up - down) / 2)
        if down is not None:
            self._put(f"{block} even", index, (up + down) / 2)

    def _add_shared(self, effect: SharedEffect) -> None:
        places, theta = self.places, self.places.theta[effect.parameter]
        if isinstance(effect, LogNormal | NormSys):
            where = places.row(effect.process, effect.regions), effect.regions
        else:
            where = places.cells(effect.process, places.channels(effect.regions))
        match effect:
            case LogNormal():
                index = self._term("scales", theta, 2.0), *where
                self._put_sides("scales", index, effect.log_up, effect.log_down)
            case NormSys():
                index = self._term("polynomials", theta), *where
                self._put("polynomial up", index, effect.up)
                self._put("polynomial down", index, effect.down)
            case Morphing():
                block = "log_shapes" if effect.logarithmic else "shapes"
                index = self._term(block, theta, 1 / effect.width), *where
                self._put_sides(block, index, effect.up, effect.down)
            case Factor() if checks.traced(effect.where):
                self._put_factor(where, jnp.where(effect.where, theta, -1))
            case Factor():
                applies = np.broadcast_to(effect.where, np.shape(where[1]))
                self._put_factor(tuple(np.asarray(x)[applies] for x in where), theta)

    def _put_factor(self, cells: Index, theta: Values) -> None:
        self._put("factors", (self._factors[cells], *cells), theta)
        self._factors[cells] += 1

    def _add_apart(self, effect: SharedEffect) -> None:
        layer, channel = self.places.apart[effect.parameter]
        index = layer, self.places.row(effect.process, effect.regions), channel
        if isinstance(effect, LogNormal):
            self._put("local_logs", index, effect.log_up)
        else:
            self._put("local_factors", index, 1.0)

    def _add_per_channel(self, i: int, family: ChannelParameters) -> None:
        places, member = self.places, np.zeros(self.cells[1], int)
        member[family.channels] = np.arange(len(family.channels))
        for kind, process, channels, values in family.effects:
            cells = places.cells(process, channels)
            if kind == "pooled":
                self._put("pooled", cells, values)
            elif i in places.layer:
                layers = places.layer[i][member[channels]]
                self._put(_LOCAL_BLOCKS[kind], (layers, *cells), values)
            else:
                block = "log_shapes" if kind == "log" else "shapes"
                thetas = (places.first_theta[i] + member[channels]).tolist()
                terms = np.array([self._term(block, theta) for theta in thetas])
                self._put_sides(block, (terms, *cells), values, None)

    def _array(
        self, name: str, shape: tuple[int, ...], keep: np.ndarray, fill: float | None = None
    ) -> AnyArray | None:
        """With only `keep` of the last axis. None if no model in the room has such entries."""
        if not self.room.size(name, bool(self._entries.get(name))):
            return None
        full = _scatter(shape, self._entries[name], fill)
        return full if len(keep) == shape[-1] else full[..., keep]

    def _blend(self, name: str, shape: tuple[int, ...], keep: np.ndarray) -> Blend | None:
        terms = list(self._terms[name])
        size = len(terms) if self.places.first_theta and name != "scales" else bucket(len(terms))
        terms += [(0, 1.0)] * (self.room.size(name, size) - len(terms))
        if not terms:
            return None
        odd, even = (
            self._array(f"{name} {x}", (len(terms), *shape), keep) for x in ("odd", "even")
        )
        theta, steepness = (np.array(x) for x in zip(*terms, strict=True))
        return Blend(theta, steepness, odd, even)  # type: ignore[arg-type]

    def _morphing(self, channels: np.ndarray) -> dict[str, object]:
        """The blocks that `Yields.morph` needs, for these channels."""
        blocks: dict[str, object] = {
            name: self._array(name, self.cells, channels) for name in ("base", "is_signal")
        }
        for name in ("shapes", "log_shapes"):
            blocks[name] = self._blend(name, self.cells, channels)
        if (floor := self._array("floor", self.cells, channels, -np.inf)) is not None:
            blocks["templates"] = Templates(floor, self._array("total", self.regions, self.live))  # type: ignore[arg-type]
        if not np.array_equal(self.places.region_of[channels], self.live):
            blocks["regions"] = 1.0 * (self.live[:, None] == self.places.region_of[channels])
        return blocks

    def _dropped(self) -> Yields | None:
        """The channels that are not kept, but count in the total of a template that is."""
        region_of, kept = self.places.region_of, self.places.kept
        restored = [p.regions for p in self.places.description.processes if p.total]
        partial = np.intersect1d(self.live, np.hstack([[], *restored]))
        channels = np.setdiff1d(np.flatnonzero(np.isin(region_of, partial)), kept)
        if not len(channels):
            return None
        dropped = Yields(**self._morphing(channels))  # type: ignore[arg-type]
        assert dropped.templates is not None
        floor, total = dropped.templates
        return dropped._replace(templates=Templates(floor, 0 * total))

    def yields(self) -> Yields:
        places, kept = self.places, self.places.kept
        blocks = self._morphing(kept)
        blocks["dropped"] = self._dropped()
        blocks["scales"] = self._blend("scales", self.regions, self.live)
        blocks["pooled"] = self._array("pooled", self.cells, kept)
        for name in _LOCAL_BLOCKS.values():
            blocks[name] = self._array(name, (places.layers, *self.cells), kept)
        blocks["formulas"] = formulas = tuple(
            FormulaCall(function, tuple(places.theta[name] for name in arguments))
            for function, arguments, *_ in places.description.formulas.values()
        )
        count = self.room.size("factors of a cell", self._factors[:, kept].max())
        if count:
            shape = max(count, self._factors.max()), *self.cells
            index = self._array("factors", shape, kept, -1)[:count]  # type: ignore[index]
            none = places.shared + len(formulas)
            blocks["factors"] = namespace(index).where(index < 0, none, index)
        thetas = [theta for theta, _ in self._terms["polynomials"]]
        if count := self.room.size("polynomials", bucket(len(thetas), 2)):
            up, down = (
                self._array(f"polynomial {side}", (count, *self.regions), self.live, 1.0)
                for side in ("up", "down")
            )
            index = np.array(thetas + [0] * (count - len(thetas)))
            blocks["polynomials"] = _polynomials(index, np.asarray(up), np.asarray(down))
        return Yields(**blocks)  # type: ignore[arg-type]


def _filled(shape: tuple[int, ...], fill: Values) -> np.ndarray:
    if math.prod(shape) > _MOST_ENTRIES:
        raise ValueError(
            f"the model needs a table of {' × '.join(f'{size:,}' for size in shape)} effects, by"
            f" nuisance, process and channel; the limit is {_MOST_ENTRIES:,}, so merge processes"
        )
    return np.full(shape, fill)


def _scatter(
    shape: tuple[int, ...], entries: Sequence[tuple[Index, Values]], fill: Values | None
) -> AnyArray:
    """An array of `fill`'s type that holds the entries. Without a fill, they add up from zero."""
    out = _filled(shape, 0.0 if fill is None else fill)
    places, values = [], []
    for index, value in entries:
        if not isinstance(value, jax.Array):
            out[index] = out[index] + value if fill is None else value
        else:
            place = np.ravel_multi_index(np.broadcast_arrays(*index), shape)
            places.append(np.ravel(place))
            values.append(jnp.broadcast_to(value, np.shape(place)).ravel().astype(out.dtype))
    if not places:
        return out
    # One scatter for all the traced entries keeps the program small.
    at, update = jnp.asarray(out.ravel()).at[np.concatenate(places)], jnp.concatenate(values)
    return (at.add(update) if fill is None else at.set(update, unique_indices=True)).reshape(shape)


def _polynomials(theta: np.ndarray, up: np.ndarray, down: np.ndarray) -> Polynomials:
    coefficients = _filled((6, *up.shape), 0.0)
    used = (up != 1) | (down != 1)
    high, low = (
        np.stack([x - 1, x * np.log(x), x * np.log(x) ** 2]) for x in (up[used], down[used])
    )
    odd, even = np.tensordot(_ODD, (high - low) / 2, 1), np.tensordot(_EVEN, (high + low) / 2, 1)
    coefficients[0::2, used], coefficients[1::2, used] = odd, even
    return Polynomials(theta, np.log(up), np.log(down), coefficients)  # type: ignore[arg-type]


def with_totals(joint: Joint) -> Joint:
    """With the nominal totals and their spread worked out from its yields and parameters."""
    p, xp = joint.parameters, namespace(joint)
    step = xp.where(p.poisson, p.width * xp.sqrt(abs(p.auxiliary) + 1), p.width)
    step = xp.where(p.fixed | p.free, 0.0, step)
    # A huge model has memory for fewer probes, and many channels over which their noise evens out.
    count = min(_PROBES, _MOST_ENTRIES // max(x.size for x in jax.tree.leaves(joint)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, joint.size))
    probes = xp.clip(p.start[None, :] + signs * step[None, :], p.lower[None, :], p.upper[None, :])
    # Formulas are JAX functions. Known values must stay known, even inside a caller's `jit`.
    eager = jax.ensure_compile_time_eval() if xp is np else contextlib.nullcontext()
    with eager, np.errstate(all="ignore"):
        nominal, moved = joint.parts(p.nominal), joint.parts(probes)
        xp = namespace(nominal)
        shifts = xp.stack([moved.signal, moved.background], 1) - xp.stack(nominal[:2])[None]
        if joint.yields.formulas:
            # A probe may stand on a bound where a formula has a pole, which no fit will reach.
            shifts = xp.where(xp.isfinite(shifts), shifts, 0.0)
        spread = xp.sqrt(xp.mean(constant(shifts) ** 2, axis=0))
    return replace(joint, signal=nominal.signal, background=nominal.background, spread=spread)


def spoiled(joint: Joint, bad: AnyArray | bool) -> Joint:
    """With a NaN background if traced values that went into it are `bad`, for `BAD_INPUT`."""
    if not checks.traced(bad):
        return joint
    return replace(joint, background=namespace(bad).where(bad, np.nan, joint.background))
