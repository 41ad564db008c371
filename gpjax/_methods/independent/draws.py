"""Random counts from tables, by inverting their cumulative sums.

A draw is a function of the seed, the toy's number and the channel alone. So it is the same at
every s, under both hypotheses, and however toys are shared among chunks and devices.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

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

_CHUNK = 32768
# Guides are built for tables of up to this many entries: 16 times as many cells.
_MOST_GUIDED = 2**19
# The guides of this many channels stay in a core's cache together.
_MOST_IN_ONE_PASS = 8


def invert(cumulative: Array, u: Array | np.ndarray) -> Array:
    """The entry that each `centred` u draws, by bisection; len(cumulative) if past them all."""
    return count_up_to(cumulative, jnp.asarray(u / 2.0**64 + (u < 0)))


class GuideTable(NamedTuple):
    """`invert` and a look-up in two reads, for cells of u that hold at most one step of the sum.

    A cell is the sign, exponent and first digits of the float u, so cells narrow as the tails
    thin out. Adding the cell's offset to u's bits leaves the entry's place in the leading ones:
    the lower bits carry into it exactly when u is past the step.
    """

    offset: Array  # [2 signs × 64 octaves × 2^digits]
    value: Array  # the entries, and then their mirror image for u < 0

    @classmethod
    def build(cls, cumulative: Array, values: Array) -> tuple["GuideTable", Array]:
        """Also returns the probability of the cells that hold several steps, and so go wrong."""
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

    cumulative: Array
    y: Array  # with one more entry, for the counts beyond
    guide: GuideTable | None
    guide_is_sound: Array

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
            return centred(seed, channel, start, _toys())

        slowly = partial(_add_up, bisected, (self.cumulative, self.y), random)
        if self.guide is None:
            return _apart(slowly())
        quickly = partial(_add_up, guided, self.guide, random, cheap=True)
        return _apart(lax.cond(self.guide_is_sound, quickly, slowly))


class CellToys(NamedTuple):
    """The same from cells of counts. `y` is [channels, cells, 2]."""

    samplers: tuple[CellSampler, CellSampler]
    y: Array

    @property
    def chunk(self) -> int:
        return _CHUNK

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        def draw(row: CellToys, hypothesis: int, u: Array) -> Array:
            index, cell, offset = row.samplers[hypothesis].draw(u)
            return cell.along(take(row.y, index), offset)

        return _apart(_add_up(draw, self, lambda i: uniform(seed, i, start, _toys())))


def _toys() -> Array:
    return jnp.arange(_CHUNK)


def _add_up(
    draw: Callable[[Any, int, Array], Array],
    rows: Any,
    random: Callable[[Array], Array],
    cheap: bool = False,
) -> Array:
    """Sum `draw(row, hypothesis, random(channel))` over the channels, in one pass if `cheap`."""

    # One complex number holds both hypotheses, so that one pass draws for the two.
    def add(y: Array, item: tuple[Array, Any]) -> tuple[Array, None]:
        channel, row = item
        u = random(channel)
        return y + lax.complex(draw(row, 0, u), draw(row, 1, u)), None

    channels = jnp.arange(len(jax.tree.leaves(rows)[0]))
    unroll = cheap and len(channels) <= _MOST_IN_ONE_PASS
    return lax.scan(add, jnp.zeros(_CHUNK, complex), (channels, rows), unroll=unroll)[0]


def _apart(y: Array) -> tuple[Array, Array]:
    return y.real, y.imag


def source(statistic: Statistic, tables: Tables) -> CountToys | CellToys:
    beyond = statistic.sign * -LOG_ZERO
    y = jnp.where(statistic.log_p[0] > LOG_ZERO, statistic.y, beyond)
    if statistic.cells is not None:
        # A drawer has no counts beyond, so it needs those that the statistic drops.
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
