"""Tail probabilities, and their errors, from weighted outcomes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpjax._methods.calculator import Tails, Thresholds
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import running_sum, take
from gpjax._numerics.quadrature import log_phi
from gpjax._numerics.status import Status

REPLICATES = 8
# A replicate's deviation from the mean, times this, is two standard errors of the mean in rms.
SCATTER = 2 / (REPLICATES - 1) ** 0.5
# An error in log Q is judged on this share of the draws to either side of a threshold.
_NEARBY = 0.08
# Noise parts true ties by less than this many of its errors: six standard deviations.
_NOISY_TIE = 3.0
# Twice a quantile's error must cover the step to any outcome that a replicate lands on. The rms
# alone is a third of the step, if only one replicate takes it.
_STEP_SHARE = 0.55
# A side of the threshold with fewer draws has not been explored.
_FEWEST_DRAWS = 16
# Replicates do not show the errors of the priors' quantiles, nor tails that no point reaches.
_LEAST_ERROR = 3e-4
# A limit search need not resolve CLs to better than this share of its error.
_WORTH_RESOLVING = 0.15
# Where the error is that of sampling, outcomes are light, and CLs is smooth over this many errors.
_STRAIGHT = 15.0


class Audit(NamedTuple):
    """The error in y at a threshold: what the outcomes there have in common, and the rest."""

    shift: Array
    noise: Array


class WeightedOutcomes(NamedTuple):
    """A weighted sample of outcomes, under the background and with signal."""

    y: Array  # [outcomes]: log Q less the observed one, or the reverse for a p-value
    log_weight: Array  # [2, outcomes]: estimates of probability
    factors: Array  # [2, REPLICATES, outcomes]: on the weights, by `scattered`
    draws: Array  # [outcomes]: how often each was drawn
    tie: Array  # values of y that are this close tie
    failed: Array  # [outcomes]: whether y is in doubt for want of a fit
    doubts: Array | Audit  # errors that y may well have [REPLICATES, outcomes], or their sizes


def scattered(ratio: Array) -> Array:
    """From a replicate's ratio to the mean, a factor that the mean might be off by."""
    return 1 + SCATTER * (ratio - 1)


def nearby(y: Array, errors: Array, share: Array, tie: Array) -> tuple[Array, Array]:
    """Each row of `errors` in y at y = 0, and their scatter, among outcomes of these shares.

    An error that follows y changes no order, so a straight line is fitted and taken out.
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


def _parted_by_noise(outcomes: WeightedOutcomes, cut: Array, reach: Array) -> Array:
    """Whether the outcomes within `reach` of the one at `cut` differ by no more than their errors.

    A weak channel parts them by little too, but far more surely.
    """
    gaps, doubts = outcomes.y - outcomes.y[cut], jnp.asarray(outcomes.doubts)
    share = outcomes.draws * (jnp.abs(gaps) < reach)
    noise = _rms((doubts - doubts[:, cut, None]).T)
    gaps, noise = (jnp.sum(jnp.where(share > 0, share * x**2, 0.0)) for x in (gaps, noise))
    return gaps <= _NOISY_TIE**2 * noise + outcomes.tie**2 * jnp.sum(share)


@jit(quick=False)
def tails(outcomes: WeightedOutcomes, thresholds: Thresholds, side: Array) -> Tails:
    """Sum the weights up to each threshold, again for each replicate, and compare."""
    size = len(outcomes.y)
    y, order = lax.sort((outcomes.y, jnp.arange(size, dtype=jnp.int32)), num_keys=1)
    peak = jnp.max(outcomes.log_weight, axis=1)[:, None, None]
    factors = jnp.pad(outcomes.factors, ((0, 0), (1, 0), (0, 0)), constant_values=1.0)
    weights = factors * jnp.exp(outcomes.log_weight[:, None, :] - peak)
    weights, draws = jnp.take(weights, order, axis=2, mode="clip"), take(outcomes.draws, order)
    below, drawn = running_sum(weights), running_sum(draws)
    above = below[..., -1:] - below
    # The outcomes gather at the threshold, so only the smaller side is sure to be complete. Far
    # in a tail both are small, and the rest lies on the side where the weights outgrow the draws.
    leaning = dot(weights[:, :1], (drawn - draws / 2) / drawn[-1] - 0.5)[..., None]
    far_out = below[:, :1, -1:] * jnp.exp(peak) < 0.5
    flipped = jnp.where(far_out, leaning < 0, (3 * above < below)[:, :1])
    tail = jnp.where(flipped, 1 - above * jnp.exp(peak), below)
    log_unit = jnp.where(flipped, 0.0, peak)
    clb = tail[0] * jnp.where(flipped[0], 1.0, jnp.exp(peak[0]))
    log_lost = jnp.log(dot(weights[:, 0], outcomes.failed.astype(float))) + peak[:, 0, 0]

    def last(ascending: Array, most: Array) -> Array:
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
        audit, tie = outcomes.doubts, outcomes.tie
        if not isinstance(audit, Audit):
            close = (outcomes.y >= y[ends[0]]) & (outcomes.y <= y[ends[1]])
            shifts, noise = nearby(outcomes.y - cuts[0], audit, outcomes.draws * close, tie)
            audit, wide = Audit(_rms(shifts), noise), tie + _NOISY_TIE * noise
            # A crowd just above the threshold is a tie that noise has parted.
            at, near, far = drawn[last(y, cuts[0] + jnp.stack([tie, wide, 4 * wide]))]
            parted = _parted_by_noise(outcomes, order[last(y, cuts[:1])[0]], wide)
            tie = jnp.where((near - at > far - near) & parted, wide, tie)
        index = last(y, cuts + tie)
        replicates = jnp.arange(REPLICATES + 1)
        # A replicate's quantile may be another outcome. That moves CLs, and is no fault of a tail.
        logs = log_tails(jnp.full_like(index, index[0]), replicates)
        logs = jnp.concatenate([logs, jnp.diff(log_tails(index, replicates), axis=0)])

        rise = jnp.diff(log_tails(ends), axis=1)[:, 0]
        slopes = jnp.append(rise, rise[1] - rise[0]) / jnp.maximum(y[ends[1]] - y[ends[0]], tie)
        shift = jnp.where(thresholds.expected, 0.0, audit.shift)
        moves = logs[:, 1:] - logs[:, :1]
        step = _STEP_SHARE * jnp.max(jnp.abs(moves[2])) * thresholds.expected
        errors = jnp.hypot(_rms(moves).at[2].max(step), slopes * shift)
        # Outcomes in the wrong order weaken the test, but only at second order.
        errors += (slopes * audit.noise) ** 2 + jnp.maximum(outcomes.tie, _LEAST_ERROR)
        # An outcome whose fit failed may belong to either side.
        lost = jnp.exp(log_lost - logs[:2, 0])
        errors += jnp.append(lost, jnp.sum(lost))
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
            secant_tolerance=_STRAIGHT * jnp.minimum(errors[2], 0.02),
            status=jnp.where(errors[2] < jnp.inf, Status.OK, Status.INACCURATE),
            noise=_WORTH_RESOLVING * jnp.minimum(errors[2], 0.1),
        )

    return lax.map(one, thresholds.sigmas)
