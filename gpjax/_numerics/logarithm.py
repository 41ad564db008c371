"""Vectorised logarithms with derivatives, for the inner loops of integrals."""

import jax
from jax import Array

from gpjax._numerics import poisson


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x, for x > 0."""
    return poisson.log(x)


log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), for x > -1. The second term restores what rounding takes from 1 + x."""
    # A maximum keeps the compiler from cancelling the two ones.
    rounded = jax.lax.max(1 + x, 1e-300)
    return poisson.log(rounded) + (x - (rounded - 1)) / rounded


log1p.defjvps(lambda change, _, x: change / (1 + x))
