"""log P(n) for a Poisson count whose rate is uncertain: one function for each prior.

Each takes counts n ≥ 0 and the rate's centre and width, broadcasts them, and stays smooth
as the width goes to zero. The Gaussian ones also take a known rate that adds to the count.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.channels import TINY
from gpjax._numerics.loops import take
from gpjax._numerics.quadrature import DEPTH, LOG_ROOT_TWO_PI, integrate

# log(n!) - n log n + n, for n from 1 to 16.
_SMALL_FACTORIALS = np.array([math.lgamma(n + 1) - n * math.log(n) + n for n in range(1, 17)])


def _stirling_series(inverse: Array) -> Array:
    """log Γ(x) less Stirling's formula, for x ≥ 16, given 1/x so that x may be infinite."""
    y = inverse**2
    return inverse * (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188))))


def _stirling(inverse: Array) -> Array:
    """The same for any x > 0, by Γ(x + 1) = x Γ(x). `lgamma`'s derivatives are slow to compile."""
    small = inverse > 1 / 16
    x = 1 / jnp.where(small, inverse, 1.0)
    climb = (x + 15.5) * jnp.log(x + 16) - (x - 0.5) * jnp.log(x) - 16
    climb -= jnp.sum(jnp.log(x[..., None] + np.arange(16.0)), axis=-1)
    return _stirling_series(jnp.where(small, 1 / (x + 16), inverse)) + jnp.where(small, climb, 0.0)


def poisson(n: Array, rate: Array | float) -> Array:
    """Plain Poisson, arranged so that its large terms cancel before they are rounded."""
    m = jnp.maximum(n, 1.0)
    large = _stirling_series(1 / m) + 0.5 * jnp.log(m) + LOG_ROOT_TWO_PI
    small = take(jnp.asarray(_SMALL_FACTORIALS), jnp.minimum(m, 16).astype(int) - 1)
    power = m * jnp.log((rate + TINY) / m) - (rate - m)
    return jnp.where(n > 0, power - jnp.where(m > 16, large, small), -rate)


def _ratio(a: Array, b: Array) -> Array:
    """a / b for a, b ≥ 0, held at 1e30 so that b = 0 has finite derivatives."""
    fine = b > 1e-30 * a + TINY
    return jnp.where(fine, a / jnp.where(fine, b, 1.0), 1e30)


def _gaussian(
    n: Array, mean: Array, sigma: Array, cut: Array, factor: Callable[[Array], Array | float]
) -> Array:
    """log ∫ Poisson(n; λ) φ(z) factor(λ) dz over z > -cut, with λ = mean + sigma z."""

    def rate(z: Array) -> Array:
        value = mean + sigma * z
        return jnp.where(value < 0, 0.0, value) + TINY

    m, width, edge = lax.stop_gradient((mean, sigma, -cut))
    alpha, pull = m - width**2, 4 * n * width**2
    root = jnp.sqrt(alpha**2 + pull)
    top = jnp.where(alpha > 0, alpha + root, pull / (root - alpha + TINY)) / 2
    peak = jnp.maximum(width * (n / (top + TINY) - 1), edge)
    top = lax.stop_gradient(rate(peak))

    # The integrand is log-concave, and curves most on its left. A parabola therefore bounds
    # its reach to the left, and one Newton step from that parabola bounds it to the right.
    curvature = 1 + n * (width / top) ** 2
    slope = width * (n / top - 1) - peak
    reach = 2 * DEPTH / (jnp.sqrt(slope**2 + 2 * DEPTH * curvature) - slope)
    fall = n * jnp.log1p(width * reach / top) - reach * (width + peak + reach / 2)
    reach -= (fall + DEPTH) / (width * (n / (top + width * reach) - 1) - peak - reach)
    left = peak - jnp.sqrt(2 * DEPTH / curvature)

    def integrand(z: Array) -> Array:
        at = rate(z)
        exponent = n * jnp.log(at / top) - (at - top) - (z - peak) * (z + peak) / 2
        return jnp.exp(exponent) * factor(at)

    area = integrate(integrand, jnp.where(left > edge, left, -cut), peak + reach)
    return jnp.log(area) + poisson(n, top) - peak**2 / 2 - LOG_ROOT_TWO_PI


def _log_kept(cut: Array) -> Array:
    """log Φ(cut) for cut ≥ 0: the part of a Gaussian that its truncation keeps."""
    return jnp.log((1 + lax.erf(cut / math.sqrt(2))) / 2)


def truncated_normal(n: Array, b: Array, sigma: Array, known: Array | float = 0.0) -> Array:
    """A Gaussian rate, cut at zero and renormalised."""
    cut = _ratio(b, sigma)
    return _gaussian(n, known + b, sigma, cut, lambda _: 1.0) - _log_kept(cut)


def truncation_term(n: Array, b: Array, sigma: Array, known: Array, log_unit: Array) -> Array:
    """σ² f(0) Poisson(n; known) / exp(log_unit): what truncation adds to the recursion."""
    cut = _ratio(b, sigma)
    exponent = poisson(n, known) - cut**2 / 2 - LOG_ROOT_TWO_PI - _log_kept(cut)
    return sigma * jnp.exp(exponent - log_unit)


def positive_alpha(mean: Array, sigma: Array) -> Array:
    """The paper's α = s + b - σ², lifted to just above zero if it is not there already."""
    alpha = mean - sigma**2
    return alpha + lax.stop_gradient(jnp.maximum(-alpha, 0.0)) + TINY


def normal(n: Array, b: Array, sigma: Array, known: Array | float = 0.0) -> Array:
    """A Gaussian rate over the whole real line, with the negative half folded over."""
    steepness = 2 * _ratio(positive_alpha(known + b, sigma), sigma**2)

    def fold(rate: Array) -> Array:
        mirror = jnp.expm1(-jnp.minimum(steepness * rate, 100.0))
        return jnp.where(sigma > 0, jnp.where(n % 2 == 1, -mirror, 2 + mirror), 1.0)

    return _gaussian(n, known + b, sigma, _ratio(known + b, sigma), fold)


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x for x ≥ 0."""
    safe = jnp.where(x > 1e-4, x, 1.0)
    return jnp.where(x > 1e-4, jnp.log1p(safe) / safe, 1 - x * (1 / 2 - x * (1 / 3 - x / 4)))


def gamma(n: Array, b: Array, sigma: Array) -> Array:
    """A gamma rate: the negative binomial, written as a correction to Poisson."""
    v = (sigma / (b + TINY)) ** 2
    rising = n * (_log1p_over(n * v) - 1) + (n - 0.5) * jnp.log1p(n * v)
    rising += _stirling(v / (1 + n * v)) - _stirling(v)
    return poisson(n, b) + rising - n * jnp.log1p(b * v) - b * (_log1p_over(b * v) - 1)


def lognormal(n: Array, b: Array, sigma: Array) -> Array:
    """A rate b κ^z with z ~ N(0, 1) and κ = 1 + σ/b."""
    tau = jnp.log1p(sigma / (b + TINY))
    median, width = lax.stop_gradient((b + TINY, tau + 1e-30))

    # At the peak y = τ² × rate solves y + log y = level. Newton's method finds log y.
    level = jnp.log(width**2 * median) + width**2 * n
    log_y = jnp.where(level > 1, jnp.log(jnp.maximum(level, 1.0)), level)
    for _ in range(5):
        log_y -= (jnp.exp(log_y) + log_y - level) / (jnp.exp(log_y) + 1)
    y = jnp.exp(log_y)
    top, peak = y / width**2, width * n - y / width

    def reach(t: Array) -> Array:
        for _ in range(3):
            growth = jnp.expm1(width * t)
            t -= (top * (growth - width * t) + t**2 / 2 - DEPTH) / (top * width * growth + t)
        return peak + t

    def integrand(z: Array) -> Array:
        rate = (b + TINY) * jnp.exp(tau * z)
        return jnp.exp(n * jnp.log(rate / top) - (rate - top) - (z - peak) * (z + peak) / 2)

    parabola = jnp.sqrt(2 * DEPTH / (1 + y))
    # Wide priors fall off a cliff on the right, so each side of the peak gets its own nodes.
    cliff = jnp.log(2 + 2 * DEPTH / top + jnp.sqrt(2 * DEPTH / top)) / width
    area = integrate(integrand, reach(-parabola), peak)
    area += integrate(integrand, peak, reach(jnp.minimum(parabola, cliff)))
    return jnp.log(area) + poisson(n, top) - peak**2 / 2 - LOG_ROOT_TWO_PI


PRIORS: dict[str, Callable[..., Array]] = {
    "truncated_normal": truncated_normal,
    "normal": normal,
    "gamma": gamma,
    "lognormal": lognormal,
}
