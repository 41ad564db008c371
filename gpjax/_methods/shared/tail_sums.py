"""Tail probabilities, and their errors, from weighted outcomes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpjax._methods.calculator import Tails, Thresholds
from gpjax._numerics.arrays import AnyArray, dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import running_sum, take
from gpjax._numerics.quadrature import log_phi
from gpjax._numerics.status import Status

# More replicates would measure the error better, with fewer points in each to reduce it.
REPLICATES = 8
# A replicate's deviation from the mean, times this, is two standard errors of the mean in rms.
_SCATTER = 2 / (REPLICATES - 1) ** 0.5
# An error in log Q is judged on this share of the draws to either side of a threshold. A smaller
# share is noisier, and a larger one less local.
_NEARBY = 0.08
# Noise separates true ties by less than this many of its errors: six standard deviations. A wider
# tolerance would merge more outcomes that do differ.
_NOISY_TIE = 3.0
# Twice a quantile's error must cover the step to any outcome that a replicate lands on. The rms
# alone is a third of the step, if only one replicate takes it.
_STEP_SHARE = 0.55
# With fewer draws on a side of the threshold, the replicates cannot show the error.
_FEWEST_DRAWS = 16
# Replicates do not show the errors of the priors' quantiles, nor tails that no point reaches.
_LEAST_ERROR = 3e-4
# A limit search resolves CLs to this share of its error. Less would cost steps and gain little.
_WORTH_RESOLVING = 0.15
# Where the error is that of sampling, no outcome is heavy, so a search may interpolate CLs over
# this many errors. That saves it a step.
_SECANT_ERRORS = 15.0


class StatisticError(NamedTuple):
    """The error in y at a threshold: a shift that the outcomes there share, and their own noise."""

    shift: Array
    noise: Array


class WeightedOutcomes(NamedTuple):
    """A weighted sample of outcomes, under the background and with signal."""

    y: Array  # [outcomes]: log Q less the observed one, or the reverse for a p-value
    log_weight: Array  # [2, outcomes]: estimates of probability
    factors: Array  # [2, REPLICATES, outcomes]: each replicate's factor on them, by `scattered`
    draws: Array  # [outcomes]: how often each was drawn
    tie: Array  # values of y that are this close tie
    failed: Array  # [outcomes]: whether the fit for y failed
    y_error: Array | StatisticError  # each replicate's [REPLICATES, outcomes], or its sizes


def scattered(ratio: AnyArray) -> Array:
    """From a replicate's ratio to the mean, a factor that the mean might be off by."""
    return 1 + _SCATTER * (jnp.asarray(ratio) - 1)


def error_at_threshold(y: Array, errors: Array, share: Array, tie: Array) -> tuple[Array, Array]:
    """The value at y = 0 of each row of `errors` [rows, outcomes], and their scatter about it.

    Outcomes count by their `share`. An error that is proportional to y changes no order, so a
    straight line is fitted and taken out.
    """
    share /= jnp.maximum(jnp.sum(share), 1.0)
    y = jnp.where(share > 0, y, 0.0)
    centre, means = dot(y, share), dot(errors, share)
    y -= centre
    trend = dot(errors, share * y) / (dot(y**2, share) + tie**2)
    rest = errors - means[:, None] - trend[:, None] * y[None, :]
    return means - trend * centre, jnp.sqrt(jnp.mean(dot(rest**2, share)))


def _rms(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(x**2, axis=-1))


def _separated_by_noise(outcomes: WeightedOutcomes, cut: Array, reach: Array) -> Array:
    """Whether the outcomes within `reach` of the one at `cut` differ by no more than their errors.

    A weak channel also separates outcomes by little, but by far more than their errors.
    """
    gaps, y_error = outcomes.y - outcomes.y[cut], jnp.asarray(outcomes.y_error)
    share = outcomes.draws * (jnp.abs(gaps) < reach)
    noise = _rms((y_error - y_error[:, cut, None]).T)
    gaps, noise = (jnp.sum(jnp.where(share > 0, share * x**2, 0.0)) for x in (gaps, noise))
    return gaps <= _NOISY_TIE**2 * noise + outcomes.tie**2 * jnp.sum(share)


# The optimiser repays itself for a full list of outcomes, where this is much of the work at each s.
@jit(quick=2**17)
def tails(outcomes: WeightedOutcomes, thresholds: Thresholds, side: AnyArray) -> Tails:
    """Sum the weights up to each threshold, again for each replicate, and compare.

    Cumulative sums are [2, 1 + REPLICATES, outcomes]: the hypothesis, the mean and then each
    replicate, and the outcomes in the order of y.
    """
    size = len(outcomes.y)
    y, order = lax.sort((outcomes.y, jnp.arange(size, dtype=jnp.int32)), num_keys=1)
    peak = jnp.max(outcomes.log_weight, axis=1)[:, None, None]
    factors = jnp.pad(outcomes.factors, ((0, 0), (1, 0), (0, 0)), constant_values=1.0)
    weights = factors * jnp.exp(outcomes.log_weight[:, None, :] - peak)
    weights, draws = jnp.take(weights, order, axis=2, mode="clip"), take(outcomes.draws, order)
    below, drawn = running_sum(weights), running_sum(draws)
    above = below[..., -1:] - below
    # The draws gather at the threshold, so only the smaller side is sure to be complete, and the
    # other is taken as its complement. Far in a tail both are small. The missing probability then
    # lies on the side where the weights outgrow the draws.
    imbalance = dot(weights[:, :1], (drawn - draws / 2) / drawn[-1] - 0.5)[..., None]
    far_out = below[:, :1, -1:] * jnp.exp(peak) < 0.5
    complement = jnp.where(far_out, imbalance < 0, (3 * above < below)[:, :1])
    tail = jnp.where(complement, 1 - above * jnp.exp(peak), below)
    log_unit = jnp.where(complement, 0.0, peak)
    clb = tail[0] * jnp.where(complement[0], 1.0, jnp.exp(peak[0]))
    log_failed = jnp.log(dot(weights[:, 0], outcomes.failed.astype(float))) + peak[:, 0, 0]

    def last(ascending: Array, most: Array) -> Array:
        """The index of the last entry up to each of `most`."""
        found = jnp.sum(ascending[None, :] <= most[:, None], axis=1, dtype=jnp.int32)
        return jnp.maximum(found - 1, 0)

    def log_tails(index: Array, replicate: Array | int = 0) -> Array:
        return jnp.log(tail[:, replicate, index]) + log_unit[:, 0, index]

    def one(sigma: Array) -> Tails:
        short = jnp.sum(clb < jnp.exp(log_phi(sigma)), axis=1, dtype=jnp.int32)
        cuts = jnp.where(thresholds.expected, y[jnp.minimum(short, size - 1)], 0.0)
        here = drawn[last(y, cuts[:1])]
        reach = jnp.minimum(_NEARBY * drawn[-1], here / 2)
        ends = last(drawn, here + reach * jnp.array([-1, 1]))
        y_error, tie = outcomes.y_error, outcomes.tie
        if not isinstance(y_error, StatisticError):
            close = (outcomes.y >= y[ends[0]]) & (outcomes.y <= y[ends[1]])
            shifts, noise = error_at_threshold(
                outcomes.y - cuts[0], y_error, outcomes.draws * close, tie
            )
            y_error, wide = StatisticError(_rms(shifts), noise), tie + _NOISY_TIE * noise
            # A cluster just above the threshold is a tie that noise has separated.
            at, near, far = drawn[last(y, cuts[0] + jnp.stack([tie, wide, 4 * wide]))]
            separated = _separated_by_noise(outcomes, order[last(y, cuts[:1])[0]], wide)
            tie = jnp.where((near - at > far - near) & separated, wide, tie)
        index = last(y, cuts + tie)
        replicates = jnp.arange(REPLICATES + 1)
        # The rows are log CLb, log CLs+b and log CLs. A replicate's quantile may be another
        # outcome, which is an error in CLs but not in the tails.
        logs = log_tails(jnp.full_like(index, index[0]), replicates)
        logs = jnp.concatenate([logs, jnp.diff(log_tails(index, replicates), axis=0)])

        rise = jnp.diff(log_tails(ends), axis=1)[:, 0]
        slopes = jnp.append(rise, rise[1] - rise[0]) / jnp.maximum(y[ends[1]] - y[ends[0]], tie)
        shift = jnp.where(thresholds.expected, 0.0, y_error.shift)
        moves = logs[:, 1:] - logs[:, :1]
        step = _STEP_SHARE * jnp.max(jnp.abs(moves[2])) * thresholds.expected
        errors = jnp.hypot(_rms(moves).at[2].max(step), slopes * shift)
        # Outcomes in the wrong order weaken the test, but only at second order.
        errors += (slopes * y_error.noise) ** 2 + jnp.maximum(outcomes.tie, _LEAST_ERROR)
        # An outcome whose fit failed may belong to either side.
        failed = jnp.exp(log_failed - logs[:2, 0])
        errors += jnp.append(failed, jnp.sum(failed))
        # If one point dominates both tails, the replicates agree on a ratio that is wrong.
        errors = errors.at[2].add(errors[0] * errors[1])
        upper = dot(outcomes.draws, (outcomes.y >= cuts[0] - tie).astype(float))
        seen = jnp.minimum(drawn[index[0]], upper) >= _FEWEST_DRAWS
        # A p-value, whose `side` is -1, needs the background's tail alone.
        errors = jnp.where(side > 0, errors, errors[0])
        errors = jnp.where(seen & ~jnp.isnan(errors), errors, jnp.inf)
        return Tails.of(
            jnp.minimum(logs[0, 0], 0.0),
            jnp.minimum(logs[1, 0], 0.0),
            error=errors[2],
            tail_error=jnp.max(errors[:2]),
            secant_tolerance=_SECANT_ERRORS * jnp.minimum(errors[2], 0.02),
            status=jnp.where(errors[2] < jnp.inf, Status.OK, Status.INACCURATE),
            noise=_WORTH_RESOLVING * jnp.minimum(errors[2], 0.1),
        )

    return lax.map(one, thresholds.sigmas)
