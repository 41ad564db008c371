"""log P(n) for a Poisson count whose rate is uncertain: one function for each prior.

Each takes counts n ≥ 0 and the rate's centre and width, broadcasts them, and stays smooth
as the width goes to zero. The Gaussian ones also take a known rate that adds to the count.
Between whole counts they are smooth in n, and their large terms cancel before they are rounded.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import TINY
from gpjax._numerics import logarithm
from gpjax._numerics.poisson import log_pmf, stirling
from gpjax._numerics.quadrature import DEPTH, LOG_ROOT_TWO_PI, integrate

# Floats hold every whole number up to nine times this.
LARGEST_COUNT = 1e15


def _ratio(a: Array, b: Array) -> Array:
    """a / b for a, b ≥ 0, held at 1e30 so that b = 0 has finite derivatives."""
    fine = b > 1e-30 * a + TINY
    return jnp.where(fine, a / jnp.where(fine, b, 1.0), 1e30)


def _gaussian(
    n: Array, b: Array, sigma: Array, known: Array | float, factor: Callable[[Array], Array | float]
) -> Array:
    """log ∫ Poisson(n; λ) φ(z) factor(λ) dz over λ = known + b + sigma z > known.

    The quadrature runs over t = z - `peak`, between ends at which the integrand has fallen by
    exp(-DEPTH) or the rate has reached `known`. Its nodes carry no derivatives.
    """
    mean, cut = known + b, _ratio(b, sigma)
    m, width, floor, edge = lax.stop_gradient((mean, sigma, known, -cut))

    # The integrand is highest at the rate `top`, where z = `peak`. Whichever of the Gaussian and
    # the Poisson is narrower fixes its own variable without rounding, and the other follows.
    alpha, cross = m - width**2, 4 * n * width**2
    root = jnp.sqrt(alpha**2 + cross)
    top = jnp.where(alpha > 0, alpha + root, cross / (root - alpha + TINY)) / 2
    broad, unit = width**2 > top, width + TINY
    peak = jnp.maximum(width * (n / (top + TINY) - 1), edge)
    top = jnp.maximum(jnp.where(broad, top, m + width * peak), floor)
    peak = jnp.where(broad, (top - m) / unit, peak)
    start = jnp.where(broad, (floor - top) / unit, edge - peak) - (cut + edge)
    top += TINY

    # The integrand is log-concave, and curves most on its left. A parabola therefore bounds
    # its reach to the left, and one Newton step from that parabola bounds it to the right.
    curvature = 1 + n * (width / top) ** 2
    slope = width * (n / top - 1) - peak
    reach = 2 * DEPTH / (jnp.sqrt(slope**2 + 2 * DEPTH * curvature) - slope)
    fall = n * jnp.log1p(width * reach / top) - reach * (width + peak + reach / 2)
    reach -= (fall + DEPTH) / (width * (n / (top + width * reach) - 1) - peak - reach)
    left = -jnp.sqrt(2 * DEPTH / curvature)

    def integrand(t: Array) -> Array:
        offset = (mean - m) + (sigma - width) * (peak + t) + width * t
        power = n * logarithm.log1p(jnp.where(offset > -top, offset / top, 0.0))
        return jnp.exp(power - offset - t * (peak + t / 2)) * factor(top + offset)

    area = integrate(integrand, jnp.where(left > start, left, start), reach)
    return jnp.log(area) + log_pmf(n, top) - peak**2 / 2 - LOG_ROOT_TWO_PI


def _log_kept(cut: Array) -> Array:
    """log Φ(cut) for cut ≥ 0: the part of a Gaussian that its truncation keeps."""
    return jnp.log((1 + lax.erf(cut / math.sqrt(2))) / 2)


def truncated_normal(n: Array, b: Array, sigma: Array, known: Array | float = 0.0) -> Array:
    """A Gaussian rate, cut at zero and renormalised."""
    return _gaussian(n, b, sigma, known, lambda _: 1.0) - _log_kept(_ratio(b, sigma))


def truncation_term(n: Array, b: Array, sigma: Array, known: Array, log_unit: Array) -> Array:
    """σ² f(0) Poisson(n; known) / exp(log_unit): what truncation adds to the recursion."""
    cut = _ratio(b, sigma)
    exponent = log_pmf(n, known) - cut**2 / 2 - LOG_ROOT_TWO_PI - _log_kept(cut)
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
        # Between whole counts, odd and even average out.
        parity = (sigma > 0) & (n % 1 == 0)
        return jnp.where(parity, jnp.where(n % 2 == 1, -mirror, 2 + mirror), 1.0)

    return _gaussian(n, known + b, sigma, 0.0, fold)


def gamma(n: Array, b: Array, sigma: Array) -> Array:
    """A gamma rate: the negative binomial, as the Poisson at the rate that suits n best."""
    v = (sigma / (b + TINY)) ** 2
    ratio, residual = (1 + n * v) / (1 + b * v), (n - b) / (1 + b * v)
    # -log of the prior's density over its peak is (x - log(1 + x)) / v, at the rate b (1 + x).
    x = v * residual
    small = jnp.abs(x) < 1e-3
    near = jnp.where(small, x, 0.0)
    series = near * residual * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    log_ratio = jnp.where(x > -0.5, jnp.log1p(jnp.maximum(x, -0.6)), jnp.log(ratio))
    penalty = jnp.where(small, series, (x - log_ratio) / jnp.where(small, 1.0, v))
    spread = stirling(v / (1 + n * v)) - stirling(v) - jnp.log1p(n * v) / 2
    return log_pmf(n, b * ratio) - penalty + spread


def lognormal(n: Array, b: Array, sigma: Array) -> Array:
    """A rate b κ^z with z ~ N(0, 1) and κ = 1 + σ/b, by quadrature about the integrand's peak."""
    tau, log_b = jnp.log1p(sigma / (b + TINY)), jnp.log(b + TINY)
    log_median, width = lax.stop_gradient((log_b, tau + 1e-30))

    # At the peak y = τ² × rate solves y + log y = level. Newton's method finds log y.
    level = 2 * jnp.log(width) + log_median + width**2 * n
    log_y = jnp.where(level > 1, jnp.log(jnp.maximum(level, 1.0)), level)
    for _ in range(5):
        log_y -= (jnp.exp(log_y) + log_y - level) / (jnp.exp(log_y) + 1)
    y = jnp.exp(log_y)
    top = y / width**2
    peak = jnp.where(y > 1, (jnp.log(top) - log_median) / width, width * (n - top))
    top = jnp.where(y > 1, top, lax.stop_gradient(b + TINY) * jnp.exp(width * peak))

    def reach(t: Array) -> Array:
        """Newton's steps to where the integrand has fallen by exp(-DEPTH)."""
        for _ in range(3):
            growth = jnp.expm1(width * t)
            t -= (top * (growth - width * t) + t**2 / 2 - DEPTH) / (top * width * growth + t)
        return t

    def integrand(t: Array) -> Array:
        log_ratio = (log_b - log_median) + (tau - width) * (peak + t) + width * t
        return jnp.exp(n * log_ratio - top * jnp.expm1(log_ratio) - t * (peak + t / 2))

    parabola = jnp.sqrt(2 * DEPTH / (1 + y))
    # Under a wide prior the right side is far steeper, so each side gets its own nodes.
    right = jnp.log(2 + 2 * DEPTH / top + jnp.sqrt(2 * DEPTH / top)) / width
    ends = reach(jnp.stack([-parabola, jnp.minimum(parabola, right)]))
    area = jnp.sum(jnp.abs(integrate(integrand, jnp.zeros_like(ends), ends)), axis=0)
    return jnp.log(area) + log_pmf(n, top) - peak**2 / 2 - LOG_ROOT_TWO_PI


def rough_count(prior: str, b: Array, sigma: Array, z: Array) -> Array:
    """The count z standard deviations into the distribution, or somewhat further out."""
    spread = sigma / (b + TINY)
    rate = jnp.maximum(b + z * sigma, 0.0)
    if prior == "gamma":
        # Wilson and Hilferty's cube, or the exponential tail where that is longer.
        cube = b * jnp.maximum(1 + z * jnp.minimum(spread, 1.0) / 3, 0.0) ** 3
        rate = jnp.maximum(cube, z * jnp.abs(z) * sigma * spread / 2)
    elif prior == "lognormal":
        rate = b * jnp.exp(z * jnp.log1p(spread))
    return jnp.clip(rate + z * jnp.sqrt(rate) + z * jnp.abs(z) / 3, 0.0, LARGEST_COUNT)


PRIORS: dict[str, Callable[..., Array]] = {
    "truncated_normal": truncated_normal,
    "normal": normal,
    "gamma": gamma,
    "lognormal": lognormal,
}
