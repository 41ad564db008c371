"""Quasi-random points in any dimension: a Korobov lattice sequence, shifted at random.

Point i is the fractional part of φ(i)·(1, a, a², ...) + shift, where φ mirrors i's binary digits.
The first 2ᵐ points are a lattice for every m. Each shift is an unbiased replicate, so the scatter
between replicates measures the error.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# From a search, digit by digit, for the least worst-case error of periodic integrands in 2 to 14
# dimensions, over lattices of 2⁷ to 2¹⁸ points.
_GENERATOR = 232681
_BITS = 32


def _mirrored(index: Array) -> Array:
    """The lowest 32 binary digits in reverse order, as the highest of 64."""
    digits = np.arange(_BITS, dtype=np.uint64)[:, None]
    bits = (index.astype(jnp.uint64)[None, :] >> digits) & 1
    return jnp.sum(bits << (63 - digits), axis=0)


def points(index: Array, shift: Array) -> Array:
    """Uniforms [dimensions, ..., points] in (0, 1), for point numbers `index` [points].

    `shift` [dimensions, ...] holds random uint64; any further axes are replicates.
    """
    powers = np.array([pow(_GENERATOR, d, 2**_BITS) for d in range(len(shift))], np.uint64)
    steps = powers[:, None] * _mirrored(index)[None, :]
    bits = jnp.expand_dims(steps, range(1, shift.ndim)) + shift[..., None]
    # These bits make a float in [1, 2).
    one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(1023 << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)
