"""Counter-based random numbers: any toy can be drawn alone, on any device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._numerics.compilation import jit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def random_bits(seed: Array, counter: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, OOPSLA 2014): 64 random bits for each counter.

    Unlike JAX's generators it fuses with its consumer, so the bits never pass through memory.
    """
    z = seed + (counter.astype(jnp.uint64) + 1) * _GOLDEN
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def centred(seed: Array, variable: Array, start: Array, toys: Array) -> Array:
    """Uniform u for toys `start + toys`, in units of 2⁻⁶⁴, and as u - 1 above one half.

    Both ends of the range are then near zero, where floats are finest. Each of 2²⁰ variables
    has 2⁴⁴ numbers of its own.
    """
    seed = seed + ((variable << 44) + start).astype(jnp.uint64) * _GOLDEN
    return lax.bitcast_convert_type(random_bits(seed, toys), jnp.int64).astype(float)


def uniform(seed: Array, variable: Array, start: Array, toys: Array) -> Array:
    """The same numbers, strictly between 0 and 1. The arguments broadcast."""
    u = centred(seed, variable, start, toys)
    return jnp.clip(u / 2.0**64 + (u < 0), 2.0**-65, 1 - 2.0**-53)


@jit()
def seed_from(key: ArrayLike) -> Array:
    """64 bits from a JAX key, or from the key that an integer seed makes."""
    key = jnp.asarray(key)
    is_seed = key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)
    if is_seed:
        words = key.astype(int) >> jnp.array([32, 0])
        key = jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")
    high, low = jax.random.bits(key, (2,), jnp.uint32).astype(jnp.uint64)
    return high << 32 | low
