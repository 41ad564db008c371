"""Tests of independent channels: by a list of outcomes that serves every s, or by toys."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.tables import LOG_ZERO
from gpjax._methods.counting import Stream
from gpjax._methods.two_sided.acceptance import Acceptance, counted
from gpjax._methods.two_sided.ranking import GRID, Entries, Grid, Peak, Ranked, Ranking, draw
from gpjax._numerics import quasi
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond, running_sum
from gpjax._numerics.random import random_bits, uniform

# A list has GRID blocks of this many outcomes: 131,072 in all. Time and memory grow with it.
_BLOCK = 2048
# Past this many channels the blocks are smaller, down to an eighth, to bound the memory.
_MANY_CHANNELS = 64
# More channels than this never have few enough outcomes to enumerate.
_MOST_ENUMERATED = 8
# An enumeration leaves out this fraction of 1 - cl at either end of each channel.
_LEFT_OUT = 1e-6
# By Student's t, the truth lies within this many errors of eight replicates 199 times in 200.
_REPLICATES, _STUDENT = 8, 4.0


class _Block(NamedTuple):
    entries: Entries
    peak: Peak
    log_weight: Array  # an outcome stands for its probability times this weight


class OutcomeList(NamedTuple):
    """Every outcome that matters, or else a weighted sample. Only `used` blocks are filled."""

    ranking: Ranking
    blocks: _Block
    used: Array
    sampled: Array

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        ranked = self.ranking.at(jnp.stack([s, beyond]))

        def add(i: Array, total: Array) -> Array:
            return total + self._sums(jax.tree.map(lambda x: x[i], self.blocks), ranked)

        sums = lax.fori_loop(0, self.used, add, jnp.zeros((6, _REPLICATES)))
        low, doubtful, *either, listed, listed_beyond = jnp.sum(sums, axis=1)
        # Outcomes that are not in the list are far out, and count as ranking low.
        rest = jnp.where(self.sampled, ranked.outside, 1 - jnp.stack([listed, listed_beyond]))
        p = low + rest[0]
        error, status = self.ranking.error_and_status(ranked, p)
        scatter = _STUDENT * jnp.std(sums[0], ddof=1) * np.sqrt(_REPLICATES)
        error += doubtful + jnp.where(self.sampled, scatter, jnp.abs(rest[0] - ranked.outside[0]))
        return Acceptance.of(p, jnp.max(jnp.stack(either) + rest), error, status)

    def _sums(self, block: _Block, ranked: Ranked) -> Array:
        """Each replicate's probabilities of six sets of outcomes, at s or at `beyond`."""
        log_p = block.entries.summed(ranked.log_p).T
        above = jnp.minimum(log_p - block.peak.height, 0.0) - ranked.observed[:, None]
        p, low, margin = jnp.exp(log_p + block.log_weight), above <= ranked.tie, jnp.abs(above[0])
        doubt = block.peak.error + self.ranking.observed_peak.error
        doubtful = (margin > ranked.tie) & (margin < doubt)
        # Between the two strengths, only outcomes that rank low at one of them can do so. Their
        # probability is highest at an end.
        either = low[0] | low[1]
        terms = jnp.stack([p[0] * low[0], p[0] * doubtful, *(p * either), *p])
        return jnp.sum(terms.reshape(len(terms), _REPLICATES, -1), axis=2)


def outcome_list(ranking: Ranking, grid: Grid, cl: Array) -> OutcomeList:
    """Enumerate the outcomes if the list has room for them, and otherwise sample them."""
    channels = len(grid.log_p)
    if grid.cells is not None or channels > _MOST_ENUMERATED:
        return _sampled(ranking, grid)
    if channels == 1:
        return _whole_table(ranking, grid)
    found = _enumerated(ranking, grid, cl)
    return cond(found.used == 0, lambda _: _sampled(ranking, grid), found)


def _fitted(grid: Grid, index: Array, real: Array) -> _Block:
    entries = Entries(index.astype(jnp.int32))
    return _Block(entries, grid.peak(entries.summed(grid.log_p)), jnp.where(real, 0.0, LOG_ZERO))


@jit(quick=True)
def _whole_table(ranking: Ranking, grid: Grid) -> OutcomeList:
    width = grid.log_p.shape[1]
    index = jnp.arange(width + -width % _REPLICATES)
    block = _fitted(grid, jnp.minimum(index, width - 1)[None], index < width)
    return OutcomeList(
        ranking, jax.tree.map(lambda x: x[None], block), jnp.int64(1), jnp.bool(False)
    )


@jit()
def _enumerated(ranking: Ranking, grid: Grid, cl: Array) -> OutcomeList:
    """Every combination of the channels' likely counts, or no block if they are too many."""
    least, most = (running_sum(jnp.exp(grid.log_p[..., k])) for k in grid.searched)
    left_out = _LEFT_OUT * (1 - cl)
    first = jnp.sum(least < left_out, axis=1)
    last = jnp.sum(most < most[:, -1:] - left_out, axis=1)
    sizes = jnp.maximum(last - first + 1, 1)
    count = jnp.prod(sizes.astype(float))
    used = jnp.where(count > GRID * _BLOCK, 0, jnp.ceil(count / _BLOCK)).astype(int)

    def block(i: Array) -> _Block:
        def digit(rest: Array, size: Array) -> tuple[Array, Array]:
            return lax.div(rest, size), lax.rem(rest, size)

        rest, digits = lax.scan(digit, i * _BLOCK + jnp.arange(_BLOCK), sizes)
        return _fitted(grid, jnp.minimum(first[:, None] + digits, least.shape[1] - 1), rest == 0)

    def fill(i: Array, blocks: _Block) -> _Block:
        return jax.tree.map(lambda whole, x: whole.at[i].set(x), blocks, block(i))

    empty = jax.tree.map(
        lambda x: jnp.zeros((GRID, *x.shape), x.dtype), jax.eval_shape(block, used)
    )
    return OutcomeList(ranking, lax.fori_loop(0, used, fill, empty), used, jnp.bool(False))


@jit()
def _sampled(ranking: Ranking, grid: Grid) -> OutcomeList:
    """Quasi-random outcomes from an even mixture of the strengths to be tested.

    The seed is fixed, so that the answer is a function of the model and the counts alone.
    """
    channels = len(grid.log_p)
    size = _BLOCK >> min((channels // _MANY_CHANNELS).bit_length(), 3)
    first, last = grid.searched
    sources = first + jnp.arange(GRID) * (last - first + 1) // GRID
    draws = size * jnp.sum(sources[:, None] == jnp.arange(GRID), axis=0)
    log_norm = jnp.sum(jax.nn.logsumexp(grid.log_p, axis=1), axis=0)
    log_scale = jnp.where(draws > 0, jnp.log(draws) - log_norm, -jnp.inf)
    counters = jnp.arange((channels + 1) * _REPLICATES).reshape(channels + 1, _REPLICATES)
    shifts = random_bits(jnp.uint64(0), counters)
    # The lattice's first coordinate chooses the strength. Block k has the points for which it lies
    # in the kth of GRID equal parts: those whose numbers end in the bits of k, reversed.
    endings = np.array([int(f"{k:0{GRID.bit_length() - 1}b}"[::-1], 2) for k in range(GRID)])

    def block(given: tuple[Array, Array]) -> _Block:
        source, ending = given
        u = quasi.points(ending + GRID * jnp.arange(size // _REPLICATES), shifts)[1:]
        entries = draw(grid.log_p[..., source], grid.cells, u.reshape(channels, size))
        curves = entries.summed(grid.log_p)
        return _Block(entries, grid.peak(curves), -jax.nn.logsumexp(curves + log_scale, axis=1))

    return OutcomeList(ranking, lax.map(block, (sources, endings)), jnp.int64(GRID), jnp.bool(True))


class _RankToys(NamedTuple):
    """A `counting.ToySource` of log R at the first of two strengths, drawn at each of them."""

    grid: Grid
    ranked: Ranked

    @property
    def chunk(self) -> int:
        return _BLOCK

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        grid, ranked = self
        u = uniform(seed, jnp.arange(len(grid.log_p))[:, None], start, jnp.arange(_BLOCK)[None, :])

        def above_observed(truth: Array) -> Array:
            toys = draw(truth, grid.cells, u)
            log_rank = toys.summed(ranked.log_p)[:, 0] - grid.peak(toys.summed(grid.log_p)).height
            return jnp.minimum(log_rank, 0.0) - ranked.observed[0]

        here, beyond = lax.map(above_observed, jnp.moveaxis(ranked.log_p, -1, 0))
        return here, beyond


class MarginalToys(NamedTuple):
    ranking: Ranking
    grid: Grid
    stream: Stream

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        ranked = _ranked(self.ranking, s, beyond)
        found = counted(_RankToys(self.grid, ranked), self.stream, ranked.tie)
        return _with_outside(self.ranking, ranked, found)


@jit()
def _ranked(ranking: Ranking, s: Array, beyond: Array) -> Ranked:
    return ranking.at(jnp.stack([s, beyond]))


@jit()
def _with_outside(ranking: Ranking, ranked: Ranked, found: Acceptance) -> Acceptance:
    """Toys are drawn within the tables. What lies outside counts as ranking low."""
    p, highest = 1 - (1 - jnp.stack(found[:2])) * (1 - ranked.outside)
    error, status = ranking.error_and_status(ranked, p)
    return Acceptance.of(p, highest, found.error + error, status)
