"""A description as a pytree: its numbers in a few arrays, and its structure as static data.

The arrays are dense where a file may leave an entry out, so models with the same names have the
same structure whichever of their effects are zero. With P, R and C as in `Yields`, they are

    base, pooled                      [P, C]
    floor, total                      [P, R]
    BLOCK odd, BLOCK even             [terms, P, R or C], and `BLOCK width` [terms] for shapes
    polynomials up, polynomials down  [terms, P, R]
    local_shifts, _logs, _factors     [layers, P, C]
    applies                           [factors, P, C]: 0 where a factor is switched off
    each field of `Constraint`        [X], in the order of x = (s, θ), and then the spare parameters
    correlation                       of the shared parameters
    masked                            [C]
    constants, edges                  those of all formulas, and of all regions, in turn
    members                           [groups, X]: only where stacked models differ in their groups

An array that no entry needs is left out. C includes the channels that are not `kept`. Flags are 0
or 1, and infinity is 1e30, so that every leaf is a finite float, and models can be subtracted.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpjax._model import checks
from gpjax._model.constraints import PADDING, Constraint, PriorNeeds, Room, Values
from gpjax._model.description import (
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Morphing,
    NormSys,
    Region,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.layout import BLOCKS, CORRELATED, Index, Places, block_of, is_number
from gpjax._model.tree import read_only
from gpjax._numerics.arrays import AnyArray, namespace

# 2 GB. A block is dense in nuisances, processes and channels: this is 60 processes at the limits.
MOST_ENTRIES = 250_000_000
LOCAL_BLOCKS = {"shift": "local_shifts", "log": "local_logs", "factor": "local_factors"}
FIELDS = Constraint._fields[1:]
STACKED = "this is a stack of models; edit each before stacking, or use jax.vmap"
_EFFECTS: dict[str, Any] = dict(zip(BLOCKS, (LogNormal, NormSys, Morphing, Morphing), strict=True))
_FLAGS = ("fixed", "nofloat", "masked", "applies")
_BOUNDS, _INFINITY = ("lower", "upper", "floor"), 1e30

# Given an array's name, an index into it and a number of the description, it gives another number.
Visit = Callable[[str, Index, Any], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Content:
    """`places.description` has a zero for every number, and no effects but the `Factor`s."""

    arrays: dict[str, AnyArray]
    places: Places = field(metadata={"static": True})
    needs: PriorNeeds = field(metadata={"static": True})

    @classmethod
    def of(cls, description: Description, room: Room) -> "Content":
        """In NumPy where the values are known. Traced ones need JAX's 64-bit mode to be on."""
        places = Places(description, room)
        entries: dict[str, list[tuple[Index, Values]]] = defaultdict(list)

        def put(name: str, index: Index, value: Values) -> float:
            entries[name].append((index, value))
            return 0.0

        for i, effect in enumerate(description.effects):
            _put_effect(places, i, effect, put)
        if description.masked is not None:
            put("masked", (np.arange(len(places.region_of)),), description.masked)
        places.description, places.term_of = replace(_walk(places, put), masked=None), {}
        with np.errstate(all="ignore"):
            arrays = {
                name: _stored(name, scatter(shape, entries[name], fill))
                for name, shape, fill, padded in _shapes(places)
                if (room.size(name, bool(entries[name])) if padded else entries[name])
            }
            return cls(arrays, places, PriorNeeds.of(of_theta(arrays, places), room))

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading axes of stacked models."""
        return np.shape(self.arrays["base"])[:-2]

    def constraint(self) -> Any:
        """A `Constraint` whose fields are [X]."""
        return _constraint(self.arrays, self.places, slice(None))

    def updated(self, **arrays: AnyArray) -> "Content":
        return replace(self, arrays=self.arrays | {k: _stored(k, x) for k, x in arrays.items()})

    def spoiled(self, name: str, bad: AnyArray | bool) -> "Content":
        """With NaN in one array if traced values that went into it are `bad`, for `BAD_INPUT`."""
        if not checks.traced(bad):
            return self
        return self.updated(**{name: jnp.where(bad, np.nan, self.arrays[name])})

    def groups(self) -> dict[str, tuple[str, ...]]:
        """Of one model from a stack, its own. Those that are traced are not known, and left out."""
        outline, members = self.places.outline, self.arrays.get("members")
        if members is None or self.batch:
            return dict(outline.groups)
        known = checks.known(members)
        x = dict(zip(outline.parameters, np.array(outline.theta) + 1, strict=True))
        return {
            group: tuple(name for name in names if known is None or known[i, x[name]] > 0.5)
            for i, (group, names) in enumerate(outline.groups)
            if known is not None or group not in self.places.description.groups
        }

    def regions(self) -> list[Region]:
        """Their edges are None if they are traced."""
        return _regions(self.places, lambda name, index, _: self.arrays[name][index])

    def description(self) -> Description:
        """One that is equivalent to the original. Its effects are merged, and none is zero."""
        if self.batch:
            raise ValueError(STACKED)
        arrays = {name: meant(name, x) for name, x in self.arrays.items()}
        found = _walk(self.places, lambda name, index, _: arrays[name][index])
        groups, own = found.groups, self.groups()
        if "members" in arrays:
            groups = {name: own[name] for name in groups if name in own}
        return replace(
            found,
            effects=[*_effects(self.places, arrays), *filter(_applies, found.effects)],
            per_channel=list(map(_without_idle_factors, found.per_channel)),
            groups=groups,
            masked=arrays.get("masked"),
        )


def _stored(name: str, x: Any) -> AnyArray:
    return read_only(namespace(x).clip(x, -_INFINITY, _INFINITY) if name in _BOUNDS else x)


def meant(name: str, x: Any) -> Any:
    """One of the arrays, with its flags and infinities as such. Rounding does not change them."""
    if name in _BOUNDS:
        xp = namespace(x)
        return xp.where(x > _INFINITY / 2, np.inf, xp.where(x < -_INFINITY / 2, -np.inf, x))
    return x > 0.5 if name in _FLAGS else x


def _constraint(arrays: Mapping[str, AnyArray], places: Places, part: slice) -> Any:
    return Constraint(places.kinds[part], *(meant(x, arrays[x][..., part]) for x in FIELDS))


def of_theta(arrays: Mapping[str, AnyArray], places: Places) -> Constraint:
    """The constraints of θ alone, with fields [N]."""
    return _constraint(arrays, places, slice(1, 1 + places.size))


def _shapes(places: Places) -> Iterator[tuple[str, tuple[int, ...], Any, bool]]:
    """Each array's name, shape and `fill`, and whether all models in a room have it if one does."""
    cells, regions = ((places.rows, len(x)) for x in (places.region_of, places.sizes))
    yield from (("base", cells, None, True), ("pooled", cells, None, True))
    yield from (("floor", regions, -np.inf, True), ("total", regions, None, True))
    for block in BLOCKS:
        shape = len(places.term_theta[block]), *(cells if "shapes" in block else regions)
        for side in _sides(block):
            yield f"{block} {side}", shape, 1.0 if block == "polynomials" else None, True
        yield f"{block} width", shape[:1], 1.0, True
    yield from ((name, (places.layers, *cells), None, True) for name in LOCAL_BLOCKS.values())
    yield from ((name, places.kinds.shape, 1.0 * getattr(PADDING, name), False) for name in FIELDS)
    yield "applies", places.factors.shape, 1.0, False
    yield "masked", cells[1:], None, False
    if places.first_theta:
        yield "correlation", (places.shared,) * 2, np.eye(places.shared), False
    for name in ("constants", "edges"):
        yield name, (sum(index.size for index in getattr(places, name)),), None, False


def _walk(places: Places, visit: Visit) -> Description:
    """`places.description` with each number replaced by `visit`, and only its `Factor` effects."""
    given = places.description

    def constraint(old: Constraint, x: int | np.ndarray) -> Constraint:
        return Constraint(old.kind, *(visit(name, (x,), getattr(old, name)) for name in FIELDS))

    def parameters(named: Mapping[str, SharedParameter], x: Mapping[str, int]) -> Any:
        return {k: p._replace(constraint=constraint(p.constraint, x[k])) for k, p in named.items()}

    processes = []
    for p in given.processes:
        cells = places.bins(p.name, p.regions)
        p = p._replace(yields=visit("base", cells, p.yields))
        if p.floor is not None:
            at = places.row(p.name, p.regions), p.regions
            p = p._replace(floor=visit("floor", at, p.floor), total=visit("total", at, p.total))
        processes.append(p)

    factors, entries = [], iter(places.factor_cells)
    for factor in (effect for effect in given.effects if isinstance(effect, Factor)):
        index = () if factor.parameter in places.apart else next(entries)
        where = visit("applies", index, factor.where) if is_number(factor.where) else factor.where
        factors.append(factor._replace(where=where))

    families = []
    for i, (family, x) in enumerate(zip(given.per_channel, places.family_x, strict=True)):
        member, effects = np.zeros(len(places.region_of), int), []
        member[family.channels] = np.arange(len(family.channels))
        for effect in family.effects:
            cells, own = places.cells(effect.process, effect.channels), member[effect.channels]
            if effect.kind == "pooled":
                name, index = "pooled", cells
            elif i in places.layer:
                name, index = LOCAL_BLOCKS[effect.kind], (places.layer[i][own], *cells)
            else:
                block = CORRELATED[effect.kind]
                name, index = f"{block} odd", (places.first_term[i, block] + own, *cells)
            effects.append(effect._replace(values=visit(name, index, effect.values)))
        family = family._replace(constraint=constraint(family.constraint, x), effects=(*effects,))
        if family.correlation is not None:
            matrix = visit("correlation", (x[:, None] - 1, x[None, :] - 1), family.correlation)
            family = family._replace(correlation=matrix)
        families.append(family)

    slots = iter(places.constants)
    return replace(
        given,
        regions=_regions(places, visit),
        processes=processes,
        parameters=parameters(given.parameters, places.x),
        effects=factors,
        per_channel=families,
        formulas={
            name: f._replace(
                constants=tuple(visit("constants", (next(slots),), x) for x in f.constants)
            )
            for name, f in given.formulas.items()
        },
        strength=constraint(given.strength, 0),
        spare=parameters(given.spare, dict(zip(given.spare, itertools.count(1 + places.size)))),
    )


def _regions(places: Places, visit: Visit) -> list[Region]:
    regions = list(places.description.regions)
    for i, slot in enumerate(places.edges):
        if slot.size:
            edges = visit("edges", (slot,), regions[i].edges)
            known = isinstance(edges, np.ndarray)
            regions[i] = regions[i]._replace(edges=tuple(edges.tolist()) if known else None)
    return regions


def _put_effect(places: Places, i: int, effect: SharedEffect, put: Visit) -> None:
    """All but a `Factor` on the shared parameters, which is part of the structure."""
    if effect.parameter in places.apart:
        layer, channel = places.apart[effect.parameter]
        index: Index = layer, places.row(effect.process, effect.regions), channel
        if isinstance(effect, LogNormal):
            put("local_logs", index, effect.log_up)
        else:
            put("local_factors", index, 1.0)
    elif not isinstance(effect, Factor):
        block, term, (up, down) = block_of(effect), places.term_of[i], effect[3:5]
        if isinstance(effect, Morphing):
            index = term, *places.bins(effect.process, effect.regions)
            put(f"{block} width", (term,), effect.width)
        else:
            index = term, places.row(effect.process, effect.regions), effect.regions
        if isinstance(effect, NormSys):
            put(f"{block} up", index, up)
            put(f"{block} down", index, down)
        elif down is None:
            put(f"{block} odd", index, up)
        else:
            put(f"{block} odd", index, (up - down) / 2)  # type: ignore[operator]
            put(f"{block} even", index, (up + down) / 2)  # type: ignore[operator]


def _effects(places: Places, arrays: Mapping[str, AnyArray]) -> Iterator[SharedEffect]:
    """What `_put_effect` has put in the arrays: one effect for each term, where it may move."""
    process, regions = np.nonzero(places.process_rows >= 0)
    names, rows = (
        np.array(list(places.processes), object)[process],
        places.process_rows[process, regions],
    )
    for name, (layer, channel) in places.apart.items() if "local_logs" in arrays else ():
        own = regions == places.region_of[channel]
        logs = arrays["local_logs"][layer, rows[own], channel]
        if checks.traced(logs) or logs.any():
            yield LogNormal(name, names[own].tolist(), regions[own], logs)

    for block in (block for block in BLOCKS if places.terms[block]):
        per_bin, idle = "shapes" in block, float(block == "polynomials")
        sizes = places.sizes[regions] if per_bin else np.ones(len(regions), int)
        cells = np.s_[:, np.repeat(rows, sizes), places.channels(regions) if per_bin else regions]
        sides: list[Any] = [
            arrays[key][cells] for x in _sides(block) if (key := f"{block} {x}") in arrays
        ]
        if block != "polynomials" and (per_bin or sides[1:]):
            odd, even = [*sides, 0.0][:2]
            sides = [even + odd, even - odd]
        for term, (name, *values) in enumerate(zip(places.terms[block], *sides, strict=False)):
            used = np.ones(len(regions), bool)
            if known := namespace(values) is np:
                moved = np.not_equal(values, idle).any(axis=0)
                used = np.logical_or.reduceat(moved, np.cumsum(sizes) - sizes)
                values = [x[np.repeat(used, sizes)] for x in values]
            if block == "scales" and known and np.array_equal(values[0], -values[-1]):
                values = values[:1]
            if per_bin:
                values += [arrays[f"{block} width"][term], block == "log_shapes"]
            if used.any():
                yield _EFFECTS[block](name, names[used].tolist(), regions[used], *values)


def _sides(block: str) -> tuple[str, str]:
    return ("up", "down") if block == "polynomials" else ("odd", "even")


def _applies(factor: Any) -> bool:
    return checks.traced(factor.where) or bool(np.any(factor.where))


def _without_idle_factors(family: ChannelParameters) -> ChannelParameters:
    """A model from a stack has a factor of zero weight wherever only the others have one."""
    effects = [
        e._replace(channels=e.channels[e.values > 0], values=1.0)
        if e.kind == "factor" and not checks.traced(e.values)
        else e
        for e in family.effects
    ]
    return family._replace(effects=tuple(e for e in effects if len(e.channels)))


def scatter(
    shape: tuple[int, ...], entries: Sequence[tuple[Index, Any]], fill: Values | None = None
) -> Any:
    """An array of `fill` that holds the entries. Without a fill, they add up from zero."""
    if math.prod(shape) > MOST_ENTRIES:
        raise ValueError(
            f"the model needs a table of {' × '.join(f'{size:,}' for size in shape)} effects, by"
            f" nuisance, process and channel; the limit is {MOST_ENTRIES:,}, so merge processes"
        )
    out = np.full(shape, 0.0 if fill is None else fill)
    places, values = [], []
    for index, value in entries:
        if not isinstance(value, jax.Array):
            out[index] = out[index] + value if fill is None else value
        else:
            place = np.ravel_multi_index(np.broadcast_arrays(*index), shape)
            places.append(np.ravel(place))
            values.append(jnp.broadcast_to(value, np.shape(place)).ravel().astype(float))
    if not places:
        return out
    # One scatter for all the traced entries keeps the program small.
    flat, update = np.concatenate(places), jnp.concatenate(values)
    if fill is not None:
        flat, first = np.unique(flat, return_index=True)
        out.flat[flat], update = 0.0, update[first]
    return jnp.asarray(out.ravel()).at[flat.astype(np.int32)].add(update).reshape(shape)
