"""Random counts from tables, by inverting their cumulative sums.

A draw is a function of the seed, the toy's number and the channel alone. So it is the same at
every s, under both hypotheses, and however toys are shared among chunks and devices.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._counts.channels import Channels
from gpjax._counts.layout import Layout
from gpjax._counts.tables import table
from gpjax._loops import count_up_to, in_blocks, running_sum, take
from gpjax._status import Status

_OCTAVES = 42


def random_bits(seed: Array, counter: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, OOPSLA 2014): 64 random bits for each counter.

    Unlike JAX's generators it fuses with the look-up, so the bits never pass through memory.
    """
    z = seed + (counter.astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def uniform(seed: Array, counter: Array) -> Array:
    """A uniform u in units of 2⁻⁶⁴, as u below one half and as u - 1 above it.

    Both ends of the range are then near zero, where floats are finest.
    """
    return lax.bitcast_convert_type(random_bits(seed, counter), jnp.int64).astype(float)


def invert(cumulative: Array, u: Array) -> Array:
    """The entry that each `uniform` draws, by bisection; len(cumulative) if it is past them all."""
    return count_up_to(cumulative, u / 2.0**64 + (u < 0))


class Guide(NamedTuple):
    """`invert` and a look-up in two reads: u's leading bits pick a cell that one split divides.

    The cells are those of a float with few digits, so they narrow as the tails thin out.
    """

    split: Array  # [cells]
    value: Array  # [2 × cells]: below and above each split

    @classmethod
    def build(cls, cumulative: Array, values: Array) -> tuple["Guide", Array]:
        """Also returns the probability that cells with several splits would misplace."""
        steps = 1 << max(2, (len(cumulative) - 1).bit_length() - 3)
        octave, step = jnp.divmod(jnp.arange(_OCTAVES * steps + 1), steps)
        edges = (jnp.uint64(1) << (63 - _OCTAVES + octave).astype(jnp.uint64)) * (1 + step / steps)
        lower, upper = invert(cumulative, edges), invert(cumulative, -edges)
        first, last = jnp.append(lower[:-1], upper[1:]), jnp.append(lower[1:], upper[:-1])
        padded = jnp.append(cumulative, 1.0)
        split = (padded[first] - (jnp.arange(len(first)) >= len(first) // 2)) * 2.0**64
        misplaced = jnp.sum(padded[jnp.maximum(last - 1, first)] - padded[first])
        return cls(split, jnp.stack([values[first], values[last]], axis=1).ravel()), misplaced

    def draw(self, u: Array) -> Array:
        half = len(self.split) // 2
        digits = (half // _OCTAVES).bit_length() - 1
        bits = lax.bitcast_convert_type(jnp.abs(u), jnp.int64) >> (52 - digits)
        cell = jnp.clip(bits - ((1023 + 63 - _OCTAVES) << digits), 0, half - 1) + half * (u < 0)
        return take(self.value, 2 * cell + (u >= take(self.split, cell)))


@partial(jax.jit, static_argnames=("layout", "n"))
def sample(
    channels: Channels, s: Array, seed: Array, layout: Layout, n: int
) -> tuple[Array, Array]:
    """Counts of shape [n, channels], and a status."""
    first = layout.first(channels, s, channels.background + s * channels.signal)
    cumulative = running_sum(jnp.exp(table(channels, first, layout.width, layout.width)(s)))

    def draw(toys: Array) -> Array:
        u = uniform(seed, toys[:, None] * len(first) + jnp.arange(len(first)))
        return (first + jax.vmap(invert, (0, 1), 1)(cumulative, u)).astype(jnp.int32)

    counts = in_blocks(draw, jnp.arange(n), block=max(1, 2**18 // len(first)))
    return counts, jnp.where(
        jnp.all(cumulative[:, -1] > 1 - 1e-8), Status.OK, Status.TABLE_TOO_SMALL
    )


@jax.jit
def seed_from(key: Array) -> Array:
    """64 bits from a JAX key, or from the key that an integer seed makes."""
    is_seed = key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)
    if is_seed:
        words = key.astype(int) >> jnp.array([32, 0])
        key = jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")
    high, low = jax.random.bits(key, (2,), jnp.uint32).astype(jnp.uint64)
    return high << 32 | low
