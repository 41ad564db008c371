"""Count toy experiments, in chunks and across devices."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from gpjax._likelihood.tables import NEVER
from gpjax._methods.independent.draws import Guide, invert, uniform
from gpjax._methods.independent.statistic import FEWEST_TOYS, Statistic, Tails
from gpjax._numerics.loops import loop, running_sum, tracing
from gpjax._numerics.status import Status

_CHUNK = 32768
_BINS = 4096
# Quantiles this many standard deviations to either side show how firm the middle one is.
_SIDESTEP = 2.5


class Stream(NamedTuple):
    """Toys number `start` up to `stop` of those that `seed` makes."""

    seed: Array
    start: Any
    stop: Any


@dataclass(frozen=True)
class Counting:
    mesh: Mesh | None
    progress: bool
    expected: bool

    def tails(self, statistic: Statistic, stream: Stream) -> Tails:
        tables = _tables(statistic)
        thresholds = self._thresholds(statistic, tables, stream)
        counts = self._sum(_count, tables, thresholds + statistic.tie, stream)
        return _estimate(statistic, counts, stream.stop)

    def _thresholds(self, statistic: Statistic, tables: Any, stream: Stream) -> Array:
        """The observed y, or three quantiles of it, found by ever finer histograms."""
        if not self.expected:
            return jnp.zeros(1)
        n, p = stream.stop, jnp.exp(statistic.log_quantile)
        scatter = jnp.sqrt(n * p * (1 - p))
        rank = jnp.clip(jnp.ceil(n * p + _SIDESTEP * scatter * jnp.array([0, -1, 1])), 1, n)

        def narrow(state: Any) -> Any:
            ranges, _, passes = state
            return *_narrow(self._sum(_histogram, tables, ranges, stream), ranges, rank), passes + 1

        def go_on(state: Any) -> Array:
            (low, high), crowd, passes = state
            return jnp.any((high - low > statistic.tie) & (crowd > 1 + scatter / 20)) & (passes < 8)

        y = jnp.where(statistic.log_p[0] > -60, statistic.y, 0.0)
        ends = jnp.stack([jnp.sum(jnp.min(y, axis=1)), jnp.sum(jnp.max(y, axis=1))])
        ranges = jnp.tile((ends + statistic.tie * jnp.array([-1, 1]))[:, None], 3)
        return loop(go_on, narrow, (ranges, jnp.full(3, n), 0))[0][1]

    def _sum(self, tally: Callable[..., Array], tables: Any, marks: Array, stream: Stream) -> Array:
        if not self.progress or tracing(tables, marks, stream):
            return _run(tally, self.mesh, tables, marks, stream)
        n, devices = int(stream.stop), self.mesh.size if self.mesh else 1
        block = devices * _CHUNK * max(1, 2048 // tables[0].shape[0])
        total: Any = 0
        for start in range(0, n, block):
            stop = min(start + block, n)
            part = Stream(stream.seed, jnp.int64(start), jnp.int64(stop))
            total = jax.block_until_ready(total + _run(tally, self.mesh, tables, marks, part))
            _show(f"toys [{'#' * (30 * stop // n):<30}] {100 * stop // n:3d}% of {n:,}")
        _show("")
        return total


def _show(line: str) -> None:
    if jax.process_index() == 0:
        print(f"\r{line:<70}\r", end="", file=sys.stderr, flush=True)


@jax.jit
def _tables(statistic: Statistic) -> tuple[Array, Array]:
    """Cumulative probabilities [channels, 2, width], and y with an entry for counts beyond."""
    beyond = statistic.sign * jnp.inf
    y = jnp.where(statistic.log_p[0] > NEVER, statistic.y, beyond)
    cumulative = running_sum(jnp.exp(statistic.log_p)).swapaxes(0, 1)
    return cumulative, jnp.pad(y, ((0, 0), (0, 1)), constant_values=beyond)


def _count(y: Array, real: Array, thresholds: Array) -> Array:
    """Toys up to each threshold: [thresholds, (background, signal+background, both)]."""
    first, second = ((values <= thresholds[:, None]) & real for values in (y.real, y.imag))
    # One sum of packed fields is a single pass over the toys.
    packed = jnp.sum(
        first + (second.astype(int) << 20) + ((first & second).astype(int) << 40), axis=1
    )
    return (packed[:, None] >> jnp.array([0, 20, 40])) & (2**20 - 1)


def _histogram(y: Array, real: Array, ranges: Array) -> Array:
    """Background toys in each range's bins, with one more bin at either end."""

    def one(low: Array, high: Array) -> Array:
        index = jnp.clip(jnp.ceil((y.real - low) * (_BINS / (high - low))), 0, _BINS + 1)
        return jnp.zeros(_BINS + 2, int).at[index.astype(int)].add(real.astype(int))

    return jax.vmap(one)(*ranges)


@jax.jit
def _narrow(histograms: Array, ranges: Array, rank: Array) -> tuple[Array, Array]:
    """The bin that holds each rank, and the number of toys in it."""
    index = jnp.clip(jnp.sum(jnp.cumsum(histograms, axis=1) < rank[:, None], axis=1), 1, _BINS)
    low, high = ranges
    edges = low + (high - low) * jnp.stack([index - 1, index]) / _BINS
    return edges, histograms[jnp.arange(3), index]


@partial(jax.jit, static_argnames=("tally", "mesh"))
def _run(tally: Any, mesh: Mesh | None, tables: Any, marks: Array, stream: Stream) -> Array:
    """Sum `tally` over the stream's chunks, which the mesh's devices take in turn."""
    if mesh is None:
        return _share(tally, 0, 1, tables, marks, stream)

    def share(*arguments: Any) -> Array:
        return lax.psum(
            _share(tally, lax.axis_index(mesh.axis_names), mesh.size, *arguments), mesh.axis_names
        )

    everywhere = PartitionSpec()
    spread = jax.shard_map(
        share, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    return spread(tables, marks, stream)


def _share(
    tally: Any, device: Any, devices: int, tables: Any, marks: Array, stream: Stream
) -> Array:
    cumulative, values = tables
    channels, _, width = cumulative.shape
    chunks = (stream.stop - stream.start + _CHUNK - 1) // _CHUNK

    def total(draw: Callable[[Any, int, Array], Array], rows: Any) -> Array:
        def chunk(turn: Array, counts: Array) -> Array:
            start, toys = stream.start + (turn * devices + device) * _CHUNK, jnp.arange(_CHUNK)

            # One complex number holds both hypotheses, so that one pass draws for the two.
            def add(y: Array, row: Any) -> tuple[Array, None]:
                u = uniform(stream.seed, row[0], start, toys)
                return y + lax.complex(draw(row[1], 0, u), draw(row[1], 1, u)), None

            y, _ = lax.scan(add, jnp.zeros(_CHUNK, complex), (jnp.arange(channels), rows))
            return counts + tally(y, toys < stream.stop - start, marks)

        zero = jnp.zeros_like(tally(jnp.zeros(1, complex), jnp.zeros(1, bool), marks))
        return lax.fori_loop(0, (chunks - device + devices - 1) // devices, chunk, zero)

    def bisect() -> Array:
        return total(lambda row, h, u: row[1][invert(row[0][h], u)], tables)

    if width > 2048 or channels * width > 2**19:
        return bisect()
    both, misplaced = jax.vmap(jax.vmap(Guide.build), (1, None))(cumulative, values)
    guides = [Guide(both.offset[h], both.value[h]) for h in range(2)]
    sound = jnp.max(misplaced) < 1e-11
    return lax.cond(sound, lambda: total(lambda row, h, u: row[h].draw(u), guides), bisect)


@jax.jit
def _estimate(statistic: Statistic, counts: Array, n: Array) -> Tails:
    null, signal, both = jnp.maximum(counts[:, 0], 1), counts[:, 1], counts[0, 2]
    # The hypotheses share their random numbers, so the two counts are correlated.
    seen = jnp.maximum(signal[0], 1)
    variance = 1 / seen + 1 / null[0] - 2 * both / (seen * null[0])
    log_cls = jnp.log(jnp.maximum(signal, 1) / null)
    variance += jnp.max((log_cls - log_cls[0]) ** 2) / _SIDESTEP**2
    error = jnp.sqrt(jnp.maximum(variance, 0.0))
    p = jnp.exp(statistic.log_quantile)
    rarest = jnp.where(statistic.observed, counts[0, 0], n * jnp.minimum(p, 1 - p))
    return Tails.of(
        jnp.log(counts[0, :2] / n),
        jnp.where(rarest < FEWEST_TOYS, Status.TOO_FEW_TOYS, Status.OK),
        error=error,
        tail_error=jnp.sqrt(jnp.maximum(1 / null[0] - 1 / n, 0.0)),
        noise=0.05 * error,
        grain=1 / null[0],
    )
