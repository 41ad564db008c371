"""Exponential tilting: weigh each outcome by Q^θ, with θ chosen to centre them on the threshold.

Arrays are [channels, width], and the channels are independent before and after.

A prior that reaches down to zero background makes log Q fall steeply at counts too low for the
signal alone. This is the low-count tail. A tilt towards low Q would inflate it into a second peak,
so its outcomes, which are below the threshold for certain, are set aside and added apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.tables import LOG_ZERO
from gpjax._numerics.roots import MAX_STEPS, Bracket

# The sum seldom passes its mean by `_REACH` deviations, or by an entry rarer than `_RARE`.
# That share of the outcomes just under `certain_tail_bound` is misplaced; a stricter bound would
# leave more of the low-count tail in.
_REACH, _RARE = 4.5, 1e-5


class Tail(NamedTuple):
    """Which tail is wanted. `sign` is 1 for the lower tail of Q, and -1 for the upper."""

    anchor: Array  # [channels]: the observed counts, unless `expected`
    expected: Array
    sigma: Array  # if `expected`, the threshold is the background's quantile Φ(sigma)
    sign: Array | np.float64


def tilt(y: Array, log_p: Array, theta: Array) -> tuple[Array, Array]:
    """log weights ∝ P exp(θy), normalised in each channel, and the log of the normalisation."""
    raw = log_p + theta * y
    top = lax.stop_gradient(jnp.max(raw, axis=1, keepdims=True))
    log_norm = top + jnp.log(jnp.sum(jnp.exp(raw - top), axis=1, keepdims=True))
    return raw - log_norm, jnp.sum(log_norm)


def moments(y: Array, weight: Array) -> tuple[Array, Array]:
    """Each channel's mean and variance."""
    means = jnp.sum(weight * y, axis=1)
    return means, jnp.sum(weight * (y - means[:, None]) ** 2, axis=1)


def untilted_moments(y: Array, log_p: Array) -> tuple[Array, Array]:
    """Each channel's mean and variance, from a log P that need not add up to one."""
    return moments(y, jax.nn.softmax(log_p, axis=1))


class _TiltSearch(NamedTuple):
    theta: Array
    slope: Array
    bracket: Bracket
    steps: Array


def solve_tilt(
    x: Array, log_p: Array, target: Array, expected: Array, sigma: Array
) -> tuple[Array, Array]:
    """The θ that puts the mean of x ≥ 0 at `target`, or if `expected`, `sigma` deviations up.

    Also returns whether Newton's method found it. Any θ gives the same tails; a poor one only makes
    them less accurate.
    """
    tolerance = 0.1  # standard deviations

    def step(state: _TiltSearch) -> _TiltSearch:
        log_weight, log_norm = tilt(x, log_p, theta := state.theta)
        mean, variance = map(jnp.sum, moments(x, jnp.exp(log_weight)))
        deviation = jnp.sqrt(variance)
        # For Poisson counts log(mean) is linear in θ.
        ratio = jnp.log(mean / target)
        # In units of the deviation when close, so that the tolerance means the same for any model.
        unit = jnp.where(jnp.abs(ratio) < 0.1, mean / deviation, 1e3)
        z = jnp.sign(theta) * jnp.sqrt(jnp.maximum(2 * (theta * mean - log_norm), 0.0))
        z_slope = jnp.where(jnp.abs(z) > tolerance, theta * variance / z, deviation)
        value = jnp.where(expected, z - sigma, unit * ratio)
        slope = jnp.where(expected, z_slope, unit * variance / mean)
        theta, bracket = state.bracket.advance(theta, value, slope)
        return _TiltSearch(theta, slope, bracket, state.steps + 1)

    def go_on(state: _TiltSearch) -> Array:
        return ~(state.bracket.residual < tolerance) & (state.steps < MAX_STEPS / 2)

    # No entry changes x by more than the steepest step, which makes it the natural unit of 1/θ.
    steps = jnp.where(log_p[:, 1:] > LOG_ZERO / 2, jnp.abs(jnp.diff(x, axis=1)), 0.0)
    steepest = jnp.max(steps) + 1e-300
    zero = jnp.zeros(())
    last = lax.while_loop(
        go_on, step, _TiltSearch(zero, zero, Bracket.open(2 / steepest), jnp.int64(0))
    )
    # Derivatives treat θ as a constant, and the lattice depends on it slightly. Rounding it, by
    # a fraction of a deviation, makes it one.
    grid = 2 ** jnp.floor(-2 - jnp.log2(jnp.fmax(last.slope, steepest)))
    theta = jnp.where(grid > 0, jnp.round(last.theta / grid) * grid, last.theta)
    return theta, last.bracket.residual < tolerance


def certain_tail_bound(
    log_q: Array, log_p: Array, level: Array, tail: Tail, log_quantile: Array
) -> Array:
    """For each channel, the log Q under which an outcome is below the threshold for certain.

    `log_p` is [2, channels, width], without and with signal. `level` is the observed log Q.
    """
    # With signal there is no low-count tail. The background's mean lies about a variance lower.
    means, variances = untilted_moments(log_q, log_p[1])
    deviation, rise = jnp.sqrt(jnp.sum(variances)), log_q - means[:, None]
    jump = jnp.max(jnp.where(jax.nn.softmax(log_p[1], axis=1) > _RARE, rise, 0.0))
    highest = jnp.sum(means) + jnp.maximum(_REACH * deviation, jump + deviation)

    # A quantile is no deeper than the first of these depths that too few entries pass.
    depths = deviation * (jnp.abs(tail.sigma) + 2) * 2.0 ** np.arange(16)
    deeper = (rise + variances[:, None])[..., None] < -depths
    chances = jnp.sum(jnp.exp(log_p[0])[..., None] * deeper, axis=1)
    enough = jnp.prod(1 - chances, axis=0) > -jnp.expm1(log_quantile)
    quantile = jnp.sum(means - variances) - 1.5 * jnp.min(jnp.where(enough, depths, jnp.inf))
    # Above the signal's mean the rare outcomes are the ones that count, and none may be misplaced.
    return means + jnp.where(tail.expected, quantile, jnp.minimum(level, jnp.sum(means))) - highest


def sigma_among_the_rest(sigma: Array, log_quantile: Array, p_certain_tail: Array) -> Array:
    """Roughly, a quantile's deviations among the outcomes that are not set aside."""
    below, above, rest = jnp.exp(log_quantile), -jnp.expm1(log_quantile), 1 - p_certain_tail
    lower = jnp.stack([below, jnp.maximum((below - p_certain_tail) / rest, 1e-3 * below)])
    upper = jnp.stack([above, jnp.minimum(above / rest, 1.0)])
    # Pólya's approximation of the normal quantile, before and after.
    squares = -np.pi / 2 * jnp.log(jnp.clip(4 * lower * upper, 1e-300, 1.0))
    before, after = jnp.sign(lower - upper) * jnp.sqrt(squares)
    return sigma + jnp.nan_to_num(after - before)
