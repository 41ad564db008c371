"""The Poisson probability, and normal and Poisson draws from given uniforms, by inversion.

A draw rises with its uniform and its rate, so toys change smoothly with s and may be quasi-random.
No draw branches, loops or calls the C library, so a compiler can vectorise it.
"""

import functools
import math
from collections.abc import Iterable
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._numerics.logarithm import log
from gpjax._numerics.quadrature import LOG_ROOT_TWO_PI

# The rate that stands in for zero under a logarithm.
_TINY = 1e-60
# Below this rate the probabilities are summed. Less than 1e-12 lies past the last term.
_SMALL_RATE = 20.0
_TERMS = 60
# The Cornish-Fisher series of the x at which the incomplete gamma function Q(x, rate) is Φ(z):
# x = rate + z √rate + Σₖ (row k) / √rate^k. Row k holds the powers of z that have k's parity.
_SERIES = (
    (1 / 3, 1 / 6),
    (-1 / 36, -1 / 72),
    (-8 / 405, 7 / 810, 1 / 270),
    (1.7258230e-2, -3.5236626e-3, -1.3310185e-3),
    (-6.270821e-4, -1.2710660e-2, 1.6534392e-3, 5.584950e-4),
    (1.870271e-3, 9.008552e-3, -8.460046e-4, -2.580513e-4),
    (1.570028e-3, -2.850974e-3, -6.325038e-3, 4.587715e-4, 1.273761e-4),
    (-4.270619e-3, 3.312034e-3, 4.434182e-3, -2.592789e-4, -6.598051e-5),
    (1.81827e-4, 7.119571e-3, -3.338811e-3, -3.110594e-3, 1.510991e-4, 3.545877e-5),
)
# Uniforms are kept this far from 0 and 1, which is 8.2 standard deviations.
_EDGE = 2.0**-53
# The normal quantile is a polynomial in 1 / √(_OFFSET - log 4u(1 - u)), of this degree.
_OFFSET, _DEGREE = 6.0, 25


def _polynomial(coefficients: Iterable[Array | float], x: Array) -> Array:
    """Horner's rule; the constant term comes first."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return jnp.asarray(total)


def stirling(inverse: Array) -> Array:
    """log Γ(x) less Stirling's formula, given 1/x so that x may be infinite.

    Γ(x + 1) = x Γ(x) lifts a small x by eight, to where the series is good to 1e-12.
    """
    small = inverse > 1 / 8
    x = 1 / jnp.where(small, inverse, 1.0)
    pair = x * (x + 7)
    lift = (x + 7.5) * jnp.log(x + 8) - (x - 0.5) * jnp.log(x) - 8
    lift -= jnp.log(pair * (pair + 6) * (pair + 10) * (pair + 12))
    inverse = jnp.where(small, 1 / (x + 8), inverse)
    y = inverse**2
    series = inverse * (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188))))
    return series + jnp.where(small, lift, 0.0)


def half_deviance(n: Array, rate: ArrayLike) -> Array:
    """log Poisson(n | n) - log Poisson(n | rate), for n ≥ 0, whole or not, and rate ≥ 0.

    Its large terms cancel before they are rounded. At rate 0 it is n times about 140, not infinite.
    """
    some = n > 0
    # The maximum has the compiler round the ratio once, for both of its uses.
    ratio = lax.max((rate + _TINY) / jnp.where(some, n, 1.0), 1e-300)
    return jnp.where(some, n * (ratio - 1 - log(ratio)), rate)


def log_pmf(n: Array, rate: ArrayLike) -> Array:
    """log Poisson(n | rate), for the same arguments."""
    m = jnp.where(n > 0, n, 1.0)
    log_peak = jnp.where(n > 0, -stirling(1 / m) - jnp.log(m) / 2 - LOG_ROOT_TWO_PI, 0.0)
    return log_peak - half_deviance(n, rate)


@functools.cache
def _quantile_fit() -> tuple[float, float, list[float]]:
    """The map of 1/root onto [-1, 1], and there the polynomial for z / ((2u - 1) root)."""

    def ratio(inverse_root: np.ndarray) -> np.ndarray:
        product = np.exp(_OFFSET - inverse_root**-2)
        span = np.sqrt(1 - product)
        z = [-NormalDist().inv_cdf(u) for u in product / (2 + 2 * span)]
        return z * inverse_root / span

    ends = [(_OFFSET - math.log(4 * _EDGE)) ** -0.5, _OFFSET**-0.5]
    fit = np.polynomial.Chebyshev.interpolate(ratio, _DEGREE, ends)
    shift, scale = fit.mapparms()
    return float(shift), float(scale), np.polynomial.chebyshev.cheb2poly(fit.coef).tolist()


@jax.custom_jvp
def normal(u: Array) -> Array:
    """The standard normal quantile at float64 u in [0, 1], to 1e-10."""
    shift, scale, coefficients = _quantile_fit()
    root = jnp.sqrt(_OFFSET - log(4 * jnp.maximum(u * (1 - u), _EDGE)))
    return (2 * u - 1) * root * _polynomial(coefficients, shift + scale / root)


@normal.defjvp
def _normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal(*primals)
    return z, tangents[0] * (math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))


def poisson(rate: Array, u: Array, z: Array | None = None) -> Array:
    """The Poisson quantile at u, as float64, for any rate ≥ 0. `z` is `normal(u)`, if at hand.

    The distribution function of the draws is right to 1e-8, and so falls with the rate to 1e-8.
    """
    z = normal(u) if z is None else z
    small = jnp.minimum(rate, _SMALL_RATE)
    # What is left of u·exp(rate) after each term is taken off. Rounding must leave none at u = 1.
    left = u * (1 - 1e-14) * jnp.exp(small)
    term, count = jnp.ones_like(small), jnp.zeros_like(left)
    for k in range(1, _TERMS + 1):
        left = left - term
        count = jnp.where(left > 0, float(k), count)
        term = term * (small * (1 / k))

    root = jnp.sqrt(jnp.maximum(rate, _SMALL_RATE))
    rows = [_polynomial(row, z * z) * (z if k % 2 else 1.0) for k, row in enumerate(_SERIES)]
    x = rate + root * z + _polynomial(rows, 1 / root)
    return jnp.where(rate < _SMALL_RATE, count, jnp.floor(jnp.maximum(x, 0.0)))
