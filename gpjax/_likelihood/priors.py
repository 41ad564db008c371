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
from gpjax._numerics.quadrature import DEPTH, LOG_ROOT_TWO_PI, integrate

# Floats hold every whole number up to nine times this.
LARGEST_COUNT = 1e15


def _stirling(inverse: Array) -> Array:
    """log Γ(x) less Stirling's formula, given 1/x so that x may be infinite.

    Γ(x + 1) = x Γ(x) lifts a small x by eight, to where the series is good to 1e-12.
    """
    small = inverse > 1 / 8
    x = 1 / jnp.where(small, inverse, 1.0)
    pair = x * (x + 7)
    log_p_table = (x + 7.5) * jnp.log(x + 8) - (x - 0.5) * jnp.log(x) - 8
    log_p_table -= jnp.log(pair * (pair + 6) * (pair + 10) * (pair + 12))
    inverse = jnp.where(small, 1 / (x + 8), inverse)
    y = inverse**2
    series = inverse * (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188))))
    return series + jnp.where(small, log_p_table, 0.0)


def poisson(n: Array, rate: Array | float) -> Array:
    """A rate without uncertainty."""
    m = jnp.where(n > 0, n, 1.0)
    excess = (rate - m) / m
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(excess * near), jnp.log((rate + TINY) / m))
    factorial = _stirling(1 / m) + jnp.log(m) / 2 + LOG_ROOT_TWO_PI
    return jnp.where(n > 0, m * (log_ratio - excess) - factorial, -rate)


def _ratio(a: Array, b: Array) -> Array:
    """a / b for a, b ≥ 0, held at 1e30 so that b = 0 has finite derivatives."""
    fine = b > 1e-30 * a + TINY
    return jnp.where(fine, a / jnp.where(fine, b, 1.0), 1e30)


def _gaussian(
    n: Array, b: Array, sigma: Array, known: Array | float, factor: Callable[[Array], Array | float]
) -> Array:
    """log ∫ Poisson(n; λ) φ(z) factor(λ) dz over λ = known + b + sigma z > known."""
    mean, cut = known + b, _ratio(b, sigma)
    m, width, floor, edge = lax.stop_gradient((mean, sigma, known, -cut))

    # The integrand is highest at the rate `top`, where z = `peak`. Whichever of the Gaussian and
    # the Poisson is narrower fixes its own variable without rounding, and the other follows.
    alpha, pull = m - width**2, 4 * n * width**2
    root = jnp.sqrt(alpha**2 + pull)
    top = jnp.where(alpha > 0, alpha + root, pull / (root - alpha + TINY)) / 2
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
        more = (mean - m) + (sigma - width) * (peak + t) + width * t
        power = n * logarithm.log1p(jnp.where(more > -top, more / top, 0.0))
        return jnp.exp(power - more - t * (peak + t / 2)) * factor(top + more)

    area = integrate(integrand, jnp.where(left > start, left, start), reach)
    return jnp.log(area) + poisson(n, top) - peak**2 / 2 - LOG_ROOT_TWO_PI


def _log_kept(cut: Array) -> Array:
    """log Φ(cut) for cut ≥ 0: the part of a Gaussian that its truncation keeps."""
    return jnp.log((1 + lax.erf(cut / math.sqrt(2))) / 2)


def truncated_normal(n: Array, b: Array, sigma: Array, known: Array | float = 0.0) -> Array:
    """A Gaussian rate, cut at zero and renormalised."""
    return _gaussian(n, b, sigma, known, lambda _: 1.0) - _log_kept(_ratio(b, sigma))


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
        # Between whole counts, odd and even average out.
        parity = (sigma > 0) & (n % 1 == 0)
        return jnp.where(parity, jnp.where(n % 2 == 1, -mirror, 2 + mirror), 1.0)

    return _gaussian(n, known + b, sigma, 0.0, fold)


def gamma(n: Array, b: Array, sigma: Array) -> Array:
    """A gamma rate: the negative binomial, as the Poisson at the rate that suits n best."""
    v = (sigma / (b + TINY)) ** 2
    ratio, pull = (1 + n * v) / (1 + b * v), (n - b) / (1 + b * v)
    # The prior's cost (x - log(1 + x)) / v, where 1 + x is that rate over b.
    x = v * pull
    small = jnp.abs(x) < 1e-3
    near = jnp.where(small, x, 0.0)
    series = near * pull * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    log_ratio = jnp.where(x > -0.5, jnp.log1p(jnp.maximum(x, -0.6)), jnp.log(ratio))
    cost = jnp.where(small, series, (x - log_ratio) / jnp.where(small, 1.0, v))
    spread = _stirling(v / (1 + n * v)) - _stirling(v) - jnp.log1p(n * v) / 2
    return poisson(n, b * ratio) - cost + spread


def lognormal(n: Array, b: Array, sigma: Array) -> Array:
    """A rate b κ^z with z ~ N(0, 1) and κ = 1 + σ/b."""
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
        for _ in range(3):
            growth = jnp.expm1(width * t)
            t -= (top * (growth - width * t) + t**2 / 2 - DEPTH) / (top * width * growth + t)
        return t

    def integrand(t: Array) -> Array:
        log_ratio = (log_b - log_median) + (tau - width) * (peak + t) + width * t
        return jnp.exp(n * log_ratio - top * jnp.expm1(log_ratio) - t * (peak + t / 2))

    parabola = jnp.sqrt(2 * DEPTH / (1 + y))
    # Wide priors fall off a cliff on the right, so each side of the peak gets its own nodes.
    cliff = jnp.log(2 + 2 * DEPTH / top + jnp.sqrt(2 * DEPTH / top)) / width
    ends = reach(jnp.stack([-parabola, jnp.minimum(parabola, cliff)]))
    area = jnp.sum(jnp.abs(integrate(integrand, jnp.zeros_like(ends), ends)), axis=0)
    return jnp.log(area) + poisson(n, top) - peak**2 / 2 - LOG_ROOT_TWO_PI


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
