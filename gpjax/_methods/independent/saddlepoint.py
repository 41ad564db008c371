"""Tails by the saddlepoint approximation, in Barndorff-Nielsen's form Φ(w + log(u/w) / w)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.tables import LOG_ZERO
from gpjax._methods.independent.statistic import Statistic, Sum
from gpjax._methods.independent.tilting import tilt, untilted_moments
from gpjax._numerics.quadrature import deviate, log_phi
from gpjax._numerics.roots import implicit, newton, with_slope

# A count is set aside if it lowers y to `_SURELY_BELOW` deviations under the threshold. Nearer, it
# would misplace outcomes; further, it would leave a second peak. The switch is smooth, over
# 1 / `_SHARPNESS` deviations, for the sake of derivatives.
_SURELY_BELOW, _SHARPNESS = 2.5, 8.0
# A quantile is refused if less than this share of its tail is left once those are set aside, as
# the approximation is then poor.
_LEAST_LEFT = 0.1
# A channel's deficit is deep if its background gives so low a count with under this probability.
_DEEP = 2e-3
# κ₄ - κ₃² is zero for a Gaussian and for a Poisson count, and -2 for two narrow peaks.
_ONE_PEAK = 1.5


@dataclass(frozen=True)
class Approximation:
    """A summation that has no error estimate, but gives an infinite one where it does not apply."""

    set_aside = False
    precision = 0.0

    def __call__(self, statistic: Statistic) -> Sum:
        statistic, p_certain_tail = _without_low_count_tail(statistic)
        fixed = lax.stop_gradient(statistic)
        stride = 1 / _cumulants(fixed.y, fixed.log_weight)[1]
        theta, found = newton(
            with_slope(lambda t: _residual(t, fixed)), jnp.zeros(()), stride, 1e-7
        )
        z, _ = _deviates(implicit(_residual, theta, statistic), statistic)
        # A tail that is too small for a float is so steep that what was set aside adds nothing.
        counts = p_certain_tail > 1e-290
        log_certain = jnp.where(counts, jnp.log(jnp.where(counts, p_certain_tail, 1.0)), LOG_ZERO)
        log_clb, log_clsb = jnp.logaddexp(statistic.log_total + log_phi(z), log_certain)

        # No outcome has a Q below the smallest, so neither has CLs. A quantile just above the
        # probability of that outcome is still mostly made of it, and blends into it smoothly.
        lowest = statistic.log_floor[1] - statistic.log_floor[0]
        rise = _logit(statistic.log_quantile) - _logit(statistic.log_floor[0])
        rise = jnp.where(statistic.expected, jnp.clip(rise, 0.0, 1.0), 1.0)
        log_cls = lowest + rise**2 * (3 - 2 * rise) * (
            jnp.clip(log_clsb - log_clb, lowest, 0) - lowest
        )
        below = jnp.exp(statistic.log_quantile)
        mostly_set_aside = statistic.expected & ~(
            below - p_certain_tail[0] > _LEAST_LEFT * below * (1 - p_certain_tail[0])
        )
        applies = found & ~mostly_set_aside & ~_between_two_peaks(theta, fixed)
        error = jnp.where(applies, 0.0, jnp.inf)
        return Sum(jnp.stack([log_clb, log_clb + log_cls]), jnp.zeros(2), error=error)


def _without_low_count_tail(statistic: Statistic) -> tuple[Statistic, Array]:
    """Set aside the counts that put an outcome below the threshold whatever the others are.

    The approximation needs a single peak, and a tilt makes a second of the low-count tail.
    Returns the statistic of the other outcomes, and the probabilities [2] of those set aside.
    """
    y = statistic.y
    # With signal there is no low-count tail. The background's mean lies one variance lower.
    means, variances = untilted_moments(y, statistic.log_p[1])
    means, deviation = means - variances, jnp.sqrt(jnp.sum(variances))
    deviations = jnp.where(statistic.expected, statistic.sigma, -jnp.sum(means) / deviation)
    height = (y - means[:, None]) / deviation + jax.nn.softplus(-2 * deviations) / 2 + _SURELY_BELOW
    # The switch ends at the threshold. After a deep deficit, the least share of the counts above
    # it would outweigh the whole tail.
    below = (statistic.sign > 0) & (height < _SURELY_BELOW)
    log_kept = jnp.where(below, -jax.nn.softplus(-_SHARPNESS * height), 0.0)
    lost = jnp.sum(jnp.exp(statistic.log_p) * -jnp.expm1(log_kept), axis=2)
    log_rest = jnp.sum(jnp.log1p(-jnp.minimum(lost, 1 - 1e-12)), axis=1)
    p_certain_tail = jnp.exp(statistic.log_total) * -jnp.expm1(log_rest)
    log_weight, log_norm = tilt(y, statistic.log_weight + log_kept, jnp.zeros(()))
    left = jnp.maximum(1 - p_certain_tail[0] * jnp.exp(-statistic.log_quantile), 1e-3)
    log_quantile = jnp.minimum(statistic.log_quantile + jnp.log(left) - log_rest[0], -1e-300)
    rest = statistic._replace(
        log_weight=log_weight,
        log_scale=statistic.log_scale + log_norm,
        log_total=statistic.log_total + log_rest,
        sigma=-deviate(log_quantile),
    )
    return rest, p_certain_tail


def _between_two_peaks(theta: Array, statistic: Statistic) -> Array:
    """Whether a channel's deficit is so deep that its low-count tail could not be set aside.

    The tilt then mixes that tail with the bulk, and says nothing of the outcomes in between.
    """
    y, log_weight = statistic.y, tilt(statistic.y, statistic.log_weight, theta)[0]
    _, _, k3, k4, _ = jax.vmap(_cumulants)(y[:, None], log_weight[:, None])
    one_peak = jnp.abs(k4 - k3**2) < _ONE_PEAK
    p = jnp.exp(statistic.log_p[0])
    deep = jnp.sum(jnp.where(y <= statistic.tie, p, 0.0), axis=1) < _DEEP
    return ~statistic.expected & (statistic.sign > 0) & jnp.any(deep & ~one_peak)


def _logit(log_p: Array) -> Array:
    return log_p - jnp.log(-jnp.expm1(jnp.minimum(log_p, -1e-300)))


def _cumulants(y: Array, log_weight: Array) -> tuple[Array, ...]:
    """The sum's mean, its standard deviation, and its standardised cumulants 3 to 5."""
    weight = jnp.exp(log_weight)
    means = jnp.sum(weight * y, axis=1, keepdims=True)
    deviation = jnp.sqrt(jnp.sum(weight * (y - means) ** 2))
    m2, m3, m4, m5 = (
        jnp.sum(weight * ((y - means) / deviation) ** k, axis=1) for k in (2, 3, 4, 5)
    )
    return (
        jnp.sum(means),
        deviation,
        jnp.sum(m3),
        jnp.sum(m4 - 3 * m2**2),
        jnp.sum(m5 - 10 * m2 * m3),
    )


def _deviates(theta: Array, statistic: Statistic) -> tuple[Array, Array]:
    """Tilt further by θ. Returns each hypothesis's z at the new mean, and mean / deviation."""
    log_weight, log_norm = tilt(statistic.y, statistic.log_weight, theta)
    mean, deviation, k3, k4, k5 = _cumulants(statistic.y, log_weight)
    rate = statistic.rate - theta
    u = -rate * deviation

    # w²/2 is a small difference near the centre, where even the tables' lost tails would show.
    # There it is summed from the tables alone, and at the very centre it is a series in u.
    summed = jax.vmap(lambda r: tilt(statistic.y, log_weight, r)[1])(rate) - rate * mean
    known = statistic.log_total - statistic.log_scale - log_norm - rate * mean
    half_w2 = jnp.where(jnp.abs(summed - known) < 1e-6, summed, known)
    centre = jnp.abs(u) * (1 + jnp.abs(k3)) < 0.01
    near, far = jnp.where(centre, u, 0.0), jnp.where(centre, 1.0, u)
    g = -k3 / 3 + near * (k4 / 12 - near * k5 / 60)
    x = near * g
    ratio = jnp.sqrt(jnp.where(centre, 1 + x, 2 * jnp.maximum(half_w2, 1e-300) / far**2))
    series = -g * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))) / 2
    shift = jnp.where(centre, series, -jnp.log(ratio) / far) / ratio
    # The correction diverges as the count expected goes to zero; it is eased off at ±1.
    return u * ratio + shift / (1 + shift**4) ** 0.25, mean / deviation


def _residual(theta: Array, statistic: Statistic) -> Array:
    z, deviations = _deviates(theta, statistic)
    return jnp.where(statistic.expected, z[0] - statistic.sigma, deviations)
