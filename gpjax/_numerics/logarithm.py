"""Vectorised logarithms with derivatives, for the inner loops of integrals."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x, for float64 x > 0. XLA's own is not vectorised on a CPU."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # The series of 2 artanh t, by Horner's rule.
    t = (mantissa - 1) / (mantissa + 1)
    square, series = t * t, jnp.float64(2 / 19)
    for k in range(17, 0, -2):
        series = series * square + 2 / k
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + t * series


log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), for x > -1. The second term restores what rounding takes from 1 + x."""
    # A maximum keeps the compiler from cancelling the two ones.
    rounded = lax.max(1 + x, 1e-300)
    return log(rounded) + (x - (rounded - 1)) / rounded


log1p.defjvps(lambda change, _, x: change / (1 + x))
