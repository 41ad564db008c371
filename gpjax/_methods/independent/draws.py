"""Random counts from tables, by inverting their cumulative sums.

A draw is a function of the seed, the toy's number and the channel alone. So it is the same at
every s, under both hypotheses, and however toys are shared among chunks and devices.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.groups import Cells, CellSampler
from gpjax._likelihood.tables import LOG_ZERO, Tables
from gpjax._methods.independent.statistic import Statistic
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import count_up_to, in_blocks, running_sum, take
from gpjax._numerics.random import centred, uniform

T = TypeVar("T")

# Toys are made this many at a time. More would outgrow a core's cache, and fewer add overhead.
_CHUNK = 32768
# A guide table takes 16 times the memory of its table. Past this many entries, toys use bisection.
_MOST_GUIDED = 2**19
# One unrolled pass is fastest for as many channels as have their guide tables in the cache at once.
_MOST_UNROLLED = 8


def invert(cumulative: Array, u: Array | np.ndarray) -> Array:
    """The entry that each `centred` u draws, by bisection; len(cumulative) if past them all."""
    return count_up_to(cumulative, jnp.asarray(u / 2.0**64 + (u < 0)))


class GuideTable(NamedTuple):
    """Indexed search: `invert` and the look-up of a value, in two reads.

    The range of u is cut into cells that each hold at most one step of the cumulative sum. A cell
    is the sign, exponent and first digits of the float u, so cells narrow as the tails thin out.
    Adding the cell's `offset` to u's bits leaves the index into `value` in the leading bits: the
    lower ones carry into it exactly when u is past the step.
    """

    offset: Array  # [2 signs × 64 octaves × 2^digits]
    value: Array  # the entries, and then their mirror image for u < 0

    @classmethod
    def build(cls, cumulative: Array, values: Array) -> tuple["GuideTable", Array]:
        """The table, and the probability of a wrong draw: from cells that hold several steps."""
        digits = max(2, (len(cumulative) - 1).bit_length() - 3)
        size, span = 2 << len(cumulative).bit_length(), 1 << (52 - digits)
        cell = np.arange(128 << digits)
        negative, octave = cell >> (digits + 6), ((cell >> digits) + 1) % 64
        start = ((2048 * negative + 1023 + octave) << 52) + cell % (1 << digits) * span
        near, far = invert(cumulative, np.stack([start, start + span - 1]).view(float))

        step = jnp.append(cumulative, 1.0)[jnp.maximum(near - negative, 0)] - negative
        carry = start + span - lax.bitcast_convert_type(step * 2.0**64, jnp.int64)
        carry = jnp.where(far == near, 0, jnp.clip(carry, 0, span - 1))
        offset = jnp.where(negative, size - 1 - near, near) * span - start + carry
        wrong = (octave < 63) & (far != near) & (values[far] != values[near + 1 - 2 * negative])
        padded = jnp.pad(values, (0, size // 2 - len(values)))
        guide = cls(offset, jnp.append(padded, padded[::-1]))
        return guide, jnp.sum(wrong * 2.0 ** (octave - digits - 64))

    def draw(self, u: Array) -> Array:
        half = len(self.offset) // 2
        shift = 52 - (half // 64 - 1).bit_length()
        bits = lax.bitcast_convert_type(u, jnp.int64)
        cell = ((bits >> shift) & (half - 1)) | ((bits >> 63) & half)
        # The masks also show the compiler that no index is out of bounds.
        return take(self.value, ((bits + take(self.offset, cell)) >> shift) & (len(self.value) - 1))


class CountToys(NamedTuple):
    """Toys of the statistic from tables of single counts. Axes are [channels, hypothesis, ...]."""

    cumulative: Array  # [channels, 2, width]
    y: Array  # [channels, width + 1]: the last entry is for the counts past the table
    guide: GuideTable | None
    guide_is_exact: Array

    @property
    def chunk(self) -> int:
        return _CHUNK

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        def bisected(row: tuple[Array, Array], hypothesis: int, u: Array) -> Array:
            cumulative, y = row
            return y[invert(cumulative[hypothesis], u)]

        def guided(guide: GuideTable, hypothesis: int, u: Array) -> Array:
            return GuideTable(guide.offset[hypothesis], guide.value[hypothesis]).draw(u)

        def random(channel: Array) -> Array:
            return centred(seed, channel, start, _toy_numbers())

        slowly = partial(_add_up, bisected, (self.cumulative, self.y), random)
        if self.guide is None:
            return _by_hypothesis(slowly())
        quickly = partial(_add_up, guided, self.guide, random, len(self.y) <= _MOST_UNROLLED)
        return _by_hypothesis(lax.cond(self.guide_is_exact, quickly, slowly))


class CellToys(NamedTuple):
    """Toys of the statistic from tables of cells. `y` is [channels, cells, 2]."""

    samplers: tuple[CellSampler, CellSampler]
    y: Array

    @property
    def chunk(self) -> int:
        return _CHUNK

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        def draw(row: CellToys, hypothesis: int, u: Array) -> Array:
            index, cell, offset = row.samplers[hypothesis].draw(u)
            return cell.along(take(row.y, index), offset)

        return _by_hypothesis(
            _add_up(draw, self, lambda i: uniform(seed, i, start, _toy_numbers()))
        )


def _toy_numbers() -> Array:
    return jnp.arange(_CHUNK)


def _add_up(
    draw: Callable[[T, int, Array], Array],
    rows: T,
    random: Callable[[Array], Array],
    unroll: bool = False,
) -> Array:
    """Sum `draw(row, hypothesis, random(channel))` over the channels, the rows of a pytree."""

    # One complex number holds both hypotheses, so that one pass draws for the two.
    def add(y: Array, item: tuple[Array, T]) -> tuple[Array, None]:
        channel, row = item
        u = random(channel)
        return y + lax.complex(draw(row, 0, u), draw(row, 1, u)), None

    channels = jnp.arange(len(jax.tree.leaves(rows)[0]))

    return lax.scan(add, jnp.zeros(_CHUNK, complex), (channels, rows), unroll=unroll)[0]


def _by_hypothesis(y: Array) -> tuple[Array, Array]:
    """The toys without and with signal, from `_add_up`."""
    return y.real, y.imag


def source(statistic: Statistic, tables: Tables) -> CountToys | CellToys:
    """A `counting.ToySource` of toys of the statistic."""
    beyond = statistic.sign * -LOG_ZERO
    y = jnp.where(statistic.log_p[0] > LOG_ZERO, statistic.y, beyond)
    if statistic.cells is not None:
        # A sampler normalises its table, so it needs the entries that the statistic drops too.
        null, signal = (
            CellSampler.of(statistic.cells, p) for p in (statistic.log_p[0], tables.signal)
        )
        return CellToys((null, signal), y.reshape(len(y), -1, 2))
    cumulative = running_sum(jnp.exp(statistic.log_p)).swapaxes(0, 1)
    y = jnp.pad(y, ((0, 0), (0, 1)), constant_values=beyond)
    if statistic.y.size > _MOST_GUIDED:
        return CountToys(cumulative, y, None, jnp.bool(False))
    guide, misplaced = jax.vmap(jax.vmap(GuideTable.build, (0, None)))(cumulative, y)
    return CountToys(cumulative, y, guide, jnp.max(misplaced) < 1e-11)


@jit("n", quick=False)
def sample(tables: Tables, seed: Array, *, n: int) -> Array:
    """Counts [n, channels] with signal, as floats, from tables of cells."""
    samplers = CellSampler.of(cast(Cells, tables.cells), tables.signal)

    def one(sampler: CellSampler, channel: Array, toys: Array) -> Array:
        _, cell, offset = sampler.draw(uniform(seed, channel, jnp.int64(0), toys))
        return cell.start + offset

    def draw(toys: Array) -> Array:
        return jax.vmap(one, (0, 0, None), 1)(samplers, jnp.arange(len(tables.counts)), toys)

    return in_blocks(draw, jnp.arange(n), block=max(1, 2**18 // len(tables.counts)))
