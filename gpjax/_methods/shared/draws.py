"""Draws of z and of counts, which the methods here share."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import TINY
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Parts
from gpjax._methods.calculator import Thresholds
from gpjax._numerics.arrays import AnyArray, dot
from gpjax._numerics.loops import running_sum
from gpjax._numerics.poisson import normal, poisson
from gpjax._numerics.quasi import points
from gpjax._numerics.random import random_bits

# A chunk of toys holds about this many normals and yields, and so stays in a core's cache.
_CHUNK_ENTRIES = 2**17
# More than the other channels' counts can change log Q. Much more would round their part away.
_ZERO_BACKGROUND_WEIGHT = 1e4


class TailRequest(NamedTuple):
    """Which tails are wanted."""

    observed: Array  # [channels]: the background's, if the thresholds are expected ones
    thresholds: Thresholds
    side: AnyArray  # 1 for the lower tail of Q, and -1 for the upper, which is a p-value's


def chunk_size(joint: Joint) -> int:
    """How many toys to work on at once: a power of two."""
    entries = _CHUNK_ENTRIES if jax.default_backend() == "cpu" else 2**7 * _CHUNK_ENTRIES
    most = entries // (joint.size + joint.yields.base.size)
    return 1 << min(max(most, 128).bit_length() - 1, 19)


def yields_at(joint: Joint, z: Array) -> Parts:
    """The yields [..., channels] at z [..., joint.size]. Any further entries of z are ignored."""
    return joint.parts(joint.parameters.from_normals(z[..., : joint.size]))


def zero_background_weight(joint: Joint) -> Array:
    """What an event adds to log Q, beyond the ratio of rates, in each channel that has only signal.

    As b → 0⁺, outcomes are ordered first by their number of such events.
    """
    empty = jnp.abs(joint.background) + joint.spread[1] < 1e10 * TINY
    return jnp.where(empty & (joint.signal > 0), _ZERO_BACKGROUND_WEIGHT, 0.0)


def normals(seed: AnyArray | int, count: int, index: Array, replicates: int) -> Array:
    """Quasi-random normals [count, replicates, len(index)]: a lattice, shifted by `seed`."""
    counters = jnp.arange(count * replicates).reshape(count, replicates)
    u = points(index, random_bits(jnp.uint64(seed) << 32, counters))
    # The tent transform makes the integrand periodic, and pairs each point with its mirror image.
    return normal(1 - jnp.abs(2 * u - 1))


def aligned(x: Array, direction: Array) -> Array:
    """Reflect normals [dimensions, ...] so that the first runs along `direction`.

    A lattice is most even in its first dimension. This is Householder's reflection.
    """
    unit = direction / jnp.sqrt(jnp.sum(direction**2) + 1e-300)
    mirror = unit.at[0].add(jnp.where(unit[0] < 0, -1.0, 1.0))
    along = 2 * dot(mirror, x) / jnp.sum(mirror**2)
    return x - jnp.expand_dims(mirror, range(1, x.ndim)) * along[None]


def tilted(rates: Array, gradient: Array, projection: Array) -> Array:
    """The tilted rates × exp(τ gradient) whose product with `gradient` is `projection`."""
    unit = gradient / (jnp.max(jnp.abs(gradient), axis=-1, keepdims=True) + 1e-300)

    def at(x: Array) -> Array:
        return rates * jnp.exp(jnp.minimum(jnp.sinh(x)[..., None] * unit, 200.0))

    def halve(step: Array, x: Array) -> Array:
        """Bisection in asinh τ."""
        return x - jnp.sign(jnp.sum(gradient * at(x), axis=-1) - projection) * 8 * 0.5**step

    return at(lax.fori_loop(0, 44, halve, jnp.zeros_like(projection)))


def counts_at(rates: Array, z: Array) -> Array:
    """Poisson counts, from standard normals."""
    return poisson(rates, (1 + lax.erf(z / math.sqrt(2))) / 2, z)


def distinct(counts: Array) -> tuple[Array, Array, Array]:
    """The different rows of `counts` moved to the top, their number, and each row's place there."""
    size, channels = counts.shape
    # Rows are sorted by a hash of their counts.
    salts = random_bits(jnp.uint64(0), jnp.arange(channels))
    keys = jnp.sum(random_bits(salts[None, :], counts), axis=1)
    keys, order = lax.sort((keys, jnp.arange(size, dtype=jnp.int32)), num_keys=1)
    rank = running_sum(jnp.append(0.0, keys[1:] != keys[:-1])).astype(jnp.int32)
    place = jnp.zeros(size, jnp.int32).at[order].set(rank)
    return counts.at[place].set(counts), rank[-1] + 1, place
