"""Collects processes, parameters and their effects, and lays them out as a `Joint`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Blend, Polynomials, Templates, Yields
from gpjax._model.constraints import PADDING, Constraint, Room, bucket, parameters
from gpjax._model.description import MAX_CHANNELS, MAX_NUISANCES, check_size  # noqa: F401
from gpjax._numerics.arrays import constant, namespace

# 2 GB. A block is dense in nuisances, processes and channels: this is 60 processes at the limits.
_MOST_ENTRIES = 250_000_000
# Random directions in θ that gauge the yields' spread to about a fifth.
_PROBES = 16
# HistFactory's coefficients of θ¹, θ³, θ⁵ and of θ², θ⁴, θ⁶, from the odd and the even parts of
# the value, slope and curvature at θ = ±1.
_ODD = np.array([[15, -7, 1], [-10, 10, -2], [3, -3, 1]]) / 8
_EVEN = np.array([[24, -9, 1], [-24, 14, -2], [8, -5, 1]]) / 8

Index = tuple[Any, ...]


class Column(NamedTuple):
    """One process in some channels: its row among their processes, and their regions."""

    row: Any
    regions: Any
    channels: Any


class Builder:
    """The protocol between a nuisance and a model: declare a parameter, then say what it does.

    `sizes` gives the number of channels in each region. Any value may be traced.
    """

    def __init__(self, sizes: Sequence[int], rows: int) -> None:
        self.sizes, self.channels, self.rows = sizes, sum(sizes), bucket(rows, 2)
        self.count = 0
        self._shared: list[tuple[Index, Constraint]] = []
        self._local: list[tuple[Index, Constraint]] = []
        self._entries: dict[str, list[tuple[Index, Any]]] = defaultdict(list)
        self._terms: dict[str, dict[tuple[int, float], int]] = defaultdict(dict)
        self._layers = np.zeros(self.channels, int)
        self._factors = np.zeros((self.rows, self.channels), int)

    def process(self, column: Column, base: Any, is_signal: Any) -> None:
        self._put("base", (column.row, column.channels), base)
        self._put("is_signal", (column.row, column.channels), is_signal)

    def parameter(self, constraint: Constraint, size: int = 1) -> int:
        """New shared parameters, by the place of the first in θ."""
        self._shared.append(((self.count + np.arange(size),), constraint))
        self.count += size
        return self.count - size

    def correlated(
        self, column: Column, effect: Any, constraint: Constraint, logarithmic: bool
    ) -> None:
        """The model's only shared parameters: one for each channel, which shifts its yield."""
        block, every = "log_shapes" if logarithmic else "shapes", column.channels
        self.parameter(constraint, self.channels)
        self._terms[block] = {(theta, 1.0): theta for theta in range(self.count)}
        self._put(f"{block} odd", (every, column.row, every), effect)

    def local(self, channels: Any, constraint: Constraint) -> np.ndarray:
        """A new parameter for each of these channels, by its layer."""
        layers = self._layers[channels].copy()
        self._layers[channels] += 1
        self._local.append(((layers, channels), constraint))
        return layers

    def scale(self, theta: int, column: Column, log_up: Any, log_down: Any = None) -> None:
        """Combine's log-normal factor, from its logarithms at θ = ±1."""
        self._blend("scales", theta, 2.0, (column.row, column.regions), log_up, log_down)

    def shape(
        self, theta: int, column: Column, up: Any, down: Any, width: float = 1.0, log: bool = False
    ) -> None:
        """Shifts of the yields, or of their logarithms, which are linear in θ beyond ±width."""
        block = "log_shapes" if log else "shapes"
        self._blend(block, theta, 1 / width, (column.row, column.channels), up, down)

    def template(self, column: Column, floor: float, total: float) -> None:
        self._put("floor", (column.row, column.channels), floor)
        self._put("total", (column.row, column.regions), total)

    def polynomial(self, theta: int, column: Column, up: float, down: float) -> None:
        """HistFactory's factor, from its values at θ = ±1."""
        terms = self._terms["polynomials"]
        place = (terms.setdefault((theta, 1.0), len(terms)), column.row, column.regions)
        self._put("polynomial up", place, up)
        self._put("polynomial down", place, down)

    def factor(self, theta: Any, column: Column) -> None:
        """θ itself as a factor. `theta` may differ between channels, and is -1 for none."""
        cells = column.row, column.channels
        self._put("factors", (self._factors[cells].copy(), *cells), theta)
        self._factors[cells] += 1

    def local_effect(self, block: str, layers: Any, column: Column, value: Any = 1.0) -> None:
        """An entry of `Yields`' "local_shifts", "local_logs" or "local_factors"."""
        self._put(block, (layers, column.row, column.channels), value)

    def pool(self, column: Column, variance: Any) -> None:
        self._put("pooled", (column.row, column.channels), variance)

    def build(self, correlation: Any = None, room: Room | None = None) -> Joint:
        """`correlation` is between all of the shared parameters, which then get no padding."""
        room = self._room = Room() if room is None else room
        self.rows = room.size("rows", self.rows)
        shared = room.size("shared", bucket(self.count) if correlation is None else self.count)
        layers = room.size("layers", self._layers.max())
        given = self._constraints(shared, layers)
        yields = self._yields(shared, layers)
        blank: Any = np.zeros(self.channels)
        joint = Joint(yields, parameters(given, room, correlation), blank, blank, blank, layers)
        return _with_totals(joint)

    def _put(self, name: str, index: Index, value: Any) -> None:
        self._entries[name].append((index, value))

    def _blend(
        self, block: str, theta: int, steepness: float, index: Index, up: Any, down: Any
    ) -> None:
        terms = self._terms[block]
        index = (terms.setdefault((theta, steepness), len(terms)), *index)
        self._put(f"{block} odd", index, up if down is None else (up - down) / 2)
        if down is not None:
            self._put(f"{block} even", index, (up + down) / 2)

    def _array(self, name: str, shape: tuple[int, ...], fill: float | None = None) -> Any:
        used = self._room.size(name, bool(self._entries.get(name)))
        return _scatter(shape, self._entries[name], fill) if used else None

    def _constraints(self, shared: int, layers: int) -> Constraint:
        fields = []
        for field, default in enumerate(PADDING):
            dense = _scatter((shared,), [(i, given[field]) for i, given in self._shared], default)
            own = [(index, given[field]) for index, given in self._local]
            local = _scatter((layers, self.channels), own, default)
            fields.append(namespace(dense, local).concatenate([dense, local.ravel()]))
        return Constraint(*fields)

    def _yields(self, shared: int, layers: int) -> Yields:
        cells, regions = (self.rows, self.channels), (self.rows, len(self.sizes))
        blocks = {name: self._array(name, cells) for name in ("base", "is_signal", "pooled")}
        for name in ("local_shifts", "local_logs", "local_factors"):
            blocks[name] = self._array(name, (layers, *cells))
        for name in ("scales", "shapes", "log_shapes"):
            terms = list(self._terms[name])
            padded = terms + [(0, 1.0)] * (self._room.size(name, bucket(len(terms))) - len(terms))
            if not padded:
                continue
            shape = (len(padded), *(regions if name == "scales" else cells))
            odd, even = (self._array(f"{name} {part}", shape) for part in ("odd", "even"))
            index, steepness = (np.array(x) for x in zip(*padded, strict=True))
            blocks[name] = Blend(index, steepness, odd, even)  # type: ignore[arg-type]
        if len(self.sizes) < self.channels:
            blocks["regions"] = np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)
        if (floor := self._array("floor", cells, -np.inf)) is not None:
            blocks["templates"] = Templates(floor, self._array("total", regions))
        if count := self._room.size("factors of a cell", self._factors.max()):
            index = self._array("factors", (count, *cells), -1)
            blocks["factors"] = namespace(index).where(index < 0, shared, index)
        thetas = [theta for theta, _ in self._terms["polynomials"]]
        if count := self._room.size("polynomials", bucket(len(thetas), 2)):
            shape = (count, *regions)
            up, down = (self._array(f"polynomial {side}", shape, 1.0) for side in ("up", "down"))
            index = np.array(thetas + [0] * (count - len(thetas)))
            blocks["polynomials"] = _polynomials(index, up, down)
        return Yields(**blocks)


def _filled(shape: tuple[int, ...], fill: Any) -> np.ndarray:
    if math.prod(shape) > _MOST_ENTRIES:
        raise ValueError(
            f"the model needs a table of {' × '.join(f'{size:,}' for size in shape)} effects, by"
            f" nuisance, process and channel; the limit is {_MOST_ENTRIES:,}, so merge processes"
        )
    return np.full(shape, fill)


def _scatter(shape: tuple[int, ...], entries: list[tuple[Index, Any]], fill: Any) -> Any:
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


def _polynomials(index: Any, up: Any, down: Any) -> Polynomials:
    coefficients: Any = _filled((6, *up.shape), 0.0)
    used = (up != 1) | (down != 1)
    high, low = (
        np.stack([x - 1, x * np.log(x), x * np.log(x) ** 2]) for x in (up[used], down[used])
    )
    odd, even = np.tensordot(_ODD, (high - low) / 2, 1), np.tensordot(_EVEN, (high + low) / 2, 1)
    coefficients[0::2, used], coefficients[1::2, used] = odd, even
    return Polynomials(index, np.log(up), np.log(down), coefficients)


def _with_totals(joint: Joint) -> Joint:
    p, xp = joint.parameters, namespace(joint)
    nominal = joint.parts(p.nominal)
    step = xp.where(p.poisson, p.width * xp.sqrt(abs(p.auxiliary) + 1), p.width)
    step = xp.where(p.fixed | p.free, 0.0, step)
    # A huge model has memory for fewer probes, and many channels over which their noise evens out.
    count = min(_PROBES, _MOST_ENTRIES // max(x.size for x in jax.tree.leaves(joint)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, joint.size))
    probes = xp.clip(p.start[None, :] + signs * step[None, :], p.lower[None, :], p.upper[None, :])
    moved = joint.parts(probes)
    shifts = xp.stack([moved.signal, moved.background], 1) - xp.stack(nominal[:2])[None]
    spread = xp.sqrt(xp.mean(constant(shifts) ** 2, axis=0))
    return replace(joint, signal=nominal.signal, background=nominal.background, spread=spread)
