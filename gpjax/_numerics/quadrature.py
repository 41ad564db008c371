"""Gauss-Legendre quadrature, and the normal distribution's tails by it.

JAX's own tails rest on `erfc`, which does not lower in float64 under a caller's 32-bit `jit`.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Integrals stop where the integrand has fallen to exp(-DEPTH) of its peak.
DEPTH = 30.0

# With this many, the priors' integrals are as good as their rounding, about 1e-11.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(36)


def integrate(f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """∫ f from `low` to `high`, elementwise. `f` gets its nodes along a new first axis."""
    shape = (-1,) + (1,) * low.ndim
    half = (high - low) / 2
    return half * jnp.sum(_WEIGHTS.reshape(shape) * f(low + half * (1 + _NODES.reshape(shape))), 0)


def log_phi(z: Array) -> Array:
    """log Φ(z), accurate however far out z is."""
    far = jnp.where(z < 0, -z, z)
    reach = lax.stop_gradient(2 * DEPTH / (jnp.sqrt(far**2 + 2 * DEPTH) + far))
    area = integrate(lambda t: jnp.exp(-t * (far + t / 2)), jnp.zeros_like(far), reach)
    log_tail = jnp.log(area) - far**2 / 2 - LOG_ROOT_TWO_PI
    return jnp.where(z < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def deviate(log_p: Array) -> Array:
    """The z whose upper tail is p, by Newton's method on the smaller of the two tails."""
    upper = log_p < -math.log(2)
    log_tail = jnp.where(upper, log_p, jnp.log(-jnp.expm1(jnp.minimum(log_p, -1e-300))))

    def step(_: int, z: Array) -> Array:
        value = log_phi(-z)
        return z + (value - log_tail) * jnp.exp(value + z**2 / 2 + LOG_ROOT_TWO_PI)

    z = lax.fori_loop(0, 7, step, jnp.sqrt(-2 * log_tail))
    return jnp.where(log_p == 0, -jnp.inf, jnp.where(upper, z, -z))
