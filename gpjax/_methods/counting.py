"""Count toy experiments of any statistic, in chunks and across devices."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from gpjax._methods.calculator import FEWEST_TOYS, PValue, Tails, Thresholds
from gpjax._numerics import progress
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import maybe_true, while_loop
from gpjax._numerics.quadrature import log_phi
from gpjax._numerics.status import Status

T = TypeVar("T")

# A pass of the quantile search settles this many bits of its float. More would need fewer passes,
# and histograms too large for a core's cache.
_BITS = 14
# Quantiles this many standard deviations to either side show how firm the middle one is.
_RANK_SHIFT = 2.5
# Costly toys are kept between passes, up to this many: 16 MB.
_MOST_KEPT = 2**20
# An eager call returns to Python about this often, in seconds, for Ctrl-C and the progress bar.
_PAUSE = 0.3
# Several hosts cannot go by their clocks. They stop so many times, or after so many toys.
_STOPS, _MOST_BETWEEN_STOPS = 30, 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stream:
    """Toys number `start` up to `stop` of those that `seed` makes, and where to run them.

    `room` is a power of two that holds them all if they are few enough to keep, or else None.
    """

    seed: Array
    start: Array | np.int64
    stop: Array | np.int64
    room: int | None = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})
    progress: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, seed: Array, n: int, mesh: Mesh | None = None, progress: bool = False) -> "Stream":
        room = 1 << (n - 1).bit_length() if n <= _MOST_KEPT else None
        return cls(seed, np.int64(0), np.int64(n), room, mesh, progress)


class ToySource(Protocol):
    """A pytree that makes toys of a statistic y, which is low for background-like outcomes."""

    @property
    def chunk(self) -> int:
        """How many toys one call of `values` makes: under 2²⁰."""

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        """y - observed y, under the background and with signal, for toys from `start` on.

        A toy depends on the seed and its own number alone. One that failed is NaN.
        """


class Counts(NamedTuple):
    """Toys up to each threshold, and the toys that failed."""

    background: Array
    signal: Array
    both: Array
    failed: Array


def tails(
    source: ToySource, stream: Stream, thresholds: Thresholds, tie: ArrayLike, costly: bool
) -> Tails:
    """Count the toys with y up to each threshold; values within `tie` of it count too.

    A quantile takes several passes, between which `costly` toys are kept if there is room.
    """
    if costly and stream.room:
        kept = _total(_keep, source, np.zeros(max(stream.room, source.chunk)), stream)
        source, stream = _Kept(kept), replace(stream, mesh=None, progress=False)

    def narrow(search: _QuantileSearch) -> _QuantileSearch:
        return _narrow(search, _total(_histogram, source, search, stream), tie)

    cuts = tie * np.ones((1, 1))
    if maybe_true(thresholds.expected):
        cuts = while_loop(
            lambda search: search.open, narrow, _open(thresholds, stream.stop, tie)
        ).cuts
    return _estimate(_total(_count, source, cuts, stream), thresholds, stream.stop)


def p_value(source: ToySource, stream: Stream, tie: ArrayLike) -> PValue:
    """The background's toys with y up to `tie`. Here y must be low for signal-like outcomes."""
    observed = Thresholds(np.False_, np.zeros(1))
    return _background_tail(tails(source, stream, observed, tie, costly=False))


@jit()
def _background_tail(tails: Tails) -> PValue:
    return PValue(tails.log_clb[0], tails.tail_error[0], tails.status[0], tails.lost[0])


class _Kept(NamedTuple):
    toys: Array  # [2, room]

    @property
    def chunk(self) -> int:
        return min(self.toys.shape[1], 2**15)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        background, signal = lax.dynamic_slice_in_dim(self.toys, start, self.chunk, axis=1)
        return background, signal


class _QuantileSearch(NamedTuple):
    """Each quantile lies among the 2^bits floats from `low` on. Arrays are [thresholds, 3]."""

    rank: Array
    low: Array
    bits: Array
    cuts: Array
    open: Array


def _flip(bits: Array) -> Array:
    """Between a float's bits and an integer that sorts as the float does."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


@jit()
def _open(thresholds: Thresholds, n: Array | np.int64, tie: ArrayLike) -> _QuantileSearch:
    p = jnp.exp(log_phi(jnp.asarray(thresholds.sigmas)))[:, None]
    shift = _RANK_SHIFT * jnp.sqrt(n * p * (1 - p)) * jnp.array([[0, -1, 1]])
    rank = jnp.clip(jnp.ceil(n * p + shift), 1, n)
    low, cuts = jnp.full(rank.shape, -(2**63)), jnp.full(rank.shape, tie, float)
    return _QuantileSearch(rank, low, jnp.int64(64), cuts, thresholds.expected)


@jit()
def _narrow(search: _QuantileSearch, histograms: Array, tie: ArrayLike) -> _QuantileSearch:
    """Keep the bin that holds each rank. Stop once its toys tie, or are too few to matter."""
    bits = search.bits - _BITS
    short = jnp.cumsum(histograms, axis=-1) < search.rank[..., None]
    index = jnp.clip(jnp.sum(short, axis=-1), 1, 2**_BITS)
    in_bin = jnp.take_along_axis(histograms, index[..., None], axis=-1)[..., 0]
    low = search.low + ((index - 1) << bits)
    bottom, top = (lax.bitcast_convert_type(_flip(x), float) for x in (low, low + (1 << bits) - 1))
    scatter = (search.rank[:, 2:] - search.rank[:, 1:2]) / (2 * _RANK_SHIFT)
    unsettled = jnp.any((top - bottom > tie) & (in_bin > 1 + scatter / 20))
    return _QuantileSearch(
        search.rank, low, bits, jnp.fmax(top, bottom) + tie, unsettled & (bits > _BITS)
    )


def _keep(y: tuple[Array, Array], start: Array, valid: Array, room: Array) -> Array:
    toys = jnp.where(valid[None, :], jnp.stack(y), 0.0)
    return jnp.zeros((2, len(room))).at[:, start + jnp.arange(len(valid))].add(toys, mode="drop")


def _histogram(
    y: tuple[Array, Array], start: Array, valid: Array, search: _QuantileSearch
) -> Array:
    """Background toys in each range's bins, with one more bin at either end."""
    bits = search.bits - _BITS
    place = _flip(lax.bitcast_convert_type(y[0], jnp.int64)) >> bits
    weight = (valid & ~jnp.isnan(y[0])).astype(int)

    def one(low: Array) -> Array:
        index = jnp.clip(place - (low >> bits) + 1, 0, 2**_BITS + 1)
        return jnp.zeros(2**_BITS + 2, int).at[index].add(weight)

    return jax.vmap(jax.vmap(one))(search.low)


def _count(y: tuple[Array, Array], start: Array, valid: Array, cuts: Array) -> Counts:
    first, second = ((x[None, None, :] <= cuts[..., None]) & valid[None, None, :] for x in y)
    # One sum of packed fields is a single pass over the toys.
    packed = first + (second.astype(int) << 20) + ((first & second).astype(int) << 40)
    background, signal, both = (
        (jnp.sum(packed, axis=-1) >> shift) & (2**20 - 1) for shift in (0, 20, 40)
    )
    return Counts(background, signal, both, jnp.sum((jnp.isnan(y[0]) | jnp.isnan(y[1])) & valid))


def _total(tally: Callable[..., T], source: ToySource, given: object, stream: Stream) -> T:
    """Sum `tally(y, start, valid, marks)` over the stream's chunks, showing the progress."""
    if tracing(source, given, stream):
        return _sum_chunks(source, given, stream, tally=tally)
    n, turn = int(stream.stop), source.chunk * (stream.mesh.size if stream.mesh else 1)
    # The cheaper a source's toys, the longer its chunks.
    start, turns, totals = int(stream.start), max(source.chunk // 256, 1), list[T]()
    with progress.stage("toys", n, shown=stream.progress and jax.process_index() == 0) as stage:
        while start < n:
            if jax.process_count() > 1:
                turns = min(n // _STOPS, _MOST_BETWEEN_STOPS) // turn + 1
            stop, began = min(start + turns * turn, n), time.monotonic()
            part = replace(stream, start=np.int64(start), stop=np.int64(stop))
            more = jax.device_get(_sum_chunks(source, given, part, tally=tally))
            totals = [jax.tree.map(lambda *x: sum(x), *totals, more)]
            stage.update(start := stop)
            turns = math.ceil(turns * _PAUSE / max(time.monotonic() - began, _PAUSE / 30))
    return totals[0]


@jit("tally", quick=False)
def _sum_chunks(source: ToySource, given: object, stream: Stream, *, tally: Callable[..., T]) -> T:
    """The mesh's devices take the chunks in turn."""
    mesh = stream.mesh

    def share(source: ToySource, given: object, stream: Stream) -> T:
        device, devices = (lax.axis_index(mesh.axis_names), mesh.size) if mesh else (0, 1)
        chunks = (stream.stop - stream.start + source.chunk - 1) // source.chunk

        def add(turn: Array, total: T) -> T:
            start = stream.start + (turn * devices + device) * source.chunk
            valid = jnp.arange(source.chunk) < stream.stop - start
            more = tally(source.values(stream.seed, start), start, valid, given)
            return jax.tree.map(jnp.add, total, more)

        one = jnp.zeros(1)
        shapes = jax.eval_shape(tally, (one, one), stream.start, one > 0, given)
        zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        total = lax.fori_loop(0, (chunks - device + devices - 1) // devices, add, zero)
        return lax.psum(total, mesh.axis_names) if mesh else total

    if mesh:
        whole = PartitionSpec()
        share = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return share(source, given, stream)


@jit()
def _estimate(counts: Counts, thresholds: Thresholds, n: Array | np.int64) -> Tails:
    counts = counts._replace(
        background=counts.background * jnp.ones_like(thresholds.sigmas)[:, None]
    )
    background, signal = jnp.maximum(counts.background, 1), jnp.maximum(counts.signal, 1)
    log_cls = jnp.log(signal / background)
    background, signal = background[:, 0], signal[:, 0]
    # The hypotheses share their random numbers, so the two counts are correlated.
    variance = 1 / signal + 1 / background - 2 * counts.both[:, 0] / (signal * background)
    variance += jnp.max((log_cls - log_cls[:, :1]) ** 2, axis=1) / _RANK_SHIFT**2
    error = jnp.sqrt(jnp.maximum(variance, 0.0))
    p = jnp.exp(log_phi(-jnp.abs(thresholds.sigmas)))
    rarest = jnp.where(thresholds.expected, n * p, counts.background[:, 0])
    return Tails.of(
        jnp.log(counts.background[:, 0] / n),
        jnp.log(counts.signal[:, 0] / n),
        # A toy that failed may belong to either tail.
        error=error + counts.failed / signal,
        tail_error=jnp.sqrt(jnp.maximum(1 / background - 1 / n, 0.0)) + counts.failed / background,
        lost=counts.failed / signal,
        noise=0.05 * error,
        cls_per_toy=1 / background,
        status=jnp.where(rarest < FEWEST_TOYS, Status.TOO_FEW_TOYS, Status.OK),
    )
