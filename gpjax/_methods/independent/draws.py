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

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.tables import table
from gpjax._numerics.loops import count_up_to, in_blocks, running_sum, take
from gpjax._numerics.status import Status

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def random_bits(seed: Array, counter: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, OOPSLA 2014): 64 random bits for each counter.

    Unlike JAX's generators it fuses with the look-up, so the bits never pass through memory.
    """
    z = seed + (counter.astype(jnp.uint64) + 1) * _GOLDEN
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def uniform(seed: Array, channel: Array, start: Array, toys: Array) -> Array:
    """The u of toys `start + toys` in units of 2⁻⁶⁴: as u below one half, and as u - 1 above it.

    Both ends of the range are then near zero, where floats are finest.
    """
    seed = seed + ((channel << 44) + start).astype(jnp.uint64) * _GOLDEN
    return lax.bitcast_convert_type(random_bits(seed, toys), jnp.int64).astype(float)


def invert(cumulative: Array, u: Array | np.ndarray) -> Array:
    """The entry that each `uniform` draws, by bisection; len(cumulative) if it is past them all."""
    return count_up_to(cumulative, jnp.asarray(u / 2.0**64 + (u < 0)))


class Guide(NamedTuple):
    """`invert` and a look-up in two reads, for cells of u that hold at most one step of the sum.

    A cell is the sign, exponent and first digits of the float u, so cells narrow as the tails
    thin out. Adding the cell's offset to u's bits leaves the entry's place in the leading ones:
    the lower bits carry into it exactly when u is past the step.
    """

    offset: Array  # [2 signs × 64 octaves × 2^digits]
    value: Array  # the entries, and then their mirror image for u < 0

    @classmethod
    def build(cls, cumulative: Array, values: Array) -> tuple["Guide", Array]:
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


@partial(jax.jit, static_argnames=("layout", "n"))
def sample(
    channels: Channels, s: Array, seed: Array, layout: Layout, n: int
) -> tuple[Array, Array]:
    """Counts of shape [n, channels], and a status."""
    first = layout.first(channels, s, channels.background + s * channels.signal)
    cumulative = running_sum(jnp.exp(table(channels, first, layout.width, layout.width)(s)))

    def draw(toys: Array) -> Array:
        u = uniform(seed, jnp.arange(len(first)), jnp.int64(0), toys[:, None])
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
