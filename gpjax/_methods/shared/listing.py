"""One list of outcomes for every s and both hypotheses, with probabilities from a prior sample.

Outcomes are drawn from a proposal distribution that covers the thresholds. One that is sure to be
drawn counts with its own probability, so a model with few outcomes is summed in full. A rarer one
counts by importance sampling.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Parts
from gpjax._methods.shared import prior_sample
from gpjax._methods.shared.draws import (
    TailRequest,
    aligned,
    counts_at,
    distinct,
    normals,
    tilted,
    yields_at,
    zero_background_weight,
)
from gpjax._methods.shared.prior_sample import LinearRates, Marginal, PrincipalAxes, PriorSample
from gpjax._methods.shared.tail_sums import REPLICATES, WeightedOutcomes, scattered
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.definite import cholesky_solve
from gpjax._numerics.loops import cond

# More draws would lower the error of models with many outcomes, and the time goes as their number.
_DRAWS = 1024 * REPLICATES
# An outcome that is expected this often is missed once in 20,000 times. A larger number would
# leave more outcomes to the noise of sampling.
_SURE = 10.0
# With more noise than this in a typical P(n), the replicates no longer show the error, and the list
# is given up. Doubling the sample cuts the noise by about `_DOUBLING_GAIN`, and is tried once.
_MOST_NOISE, _DOUBLING_GAIN = 0.09, 1.6
# The proposal is the widest distribution, and is weighed only once, so it gets this many at least.
_PROPOSAL_ROUNDS = 4
# The proposal has a Gaussian range of signal strengths. In resolutions, it lies `_BELOW` the
# thresholds, where both tails have their weight, and has at least this `_WIDTH`. A wider one
# would cover more values of s, with fewer draws for each.
_BELOW, _WIDTH = 0.3, 0.6
# The draws are trusted out to this many of their standard deviations. Few lie further out.
_REACH = 3.0


class LeastSquares(NamedTuple):
    """The signal strength, perhaps negative, that some counts look like."""

    s: Array
    resolution: Array
    gradient: Array  # [channels]: roughly that of log Q in the counts


def least_squares(steps: Parts, observed: Array, expected: ArrayLike) -> LeastSquares:
    """A fit with the counts' covariance, from `unit_steps`. For expected thresholds s is zero."""
    signal = steps.signal[0]
    # One event can be resolved even where none is expected.
    one_event = jnp.abs(signal) / jnp.sum(jnp.abs(signal)) + 1e-9

    def step(_: int, fit: LeastSquares) -> LeastSquares:
        linear = LinearRates.of(steps, jnp.maximum(fit.s, 0.0))
        variance = linear.rates + jnp.maximum(fit.resolution * jnp.abs(signal), one_event)
        gradient = linear.solve(variance, signal)
        information = dot(gradient, signal)
        # A negative s no longer moves a rate that it has taken to zero.
        rates = steps.at(fit.s)[0]
        moving = dot(gradient, jnp.where(rates > 1e-9, signal, 0.0))
        slope = jnp.where((fit.s < 0) & (moving > 0), moving, information)
        s = jnp.where(expected, 0.0, fit.s + dot(gradient, observed - rates) / slope)
        return LeastSquares(s, information**-0.5, gradient)

    zero = jnp.zeros(())
    return lax.fori_loop(0, 6, step, LeastSquares(zero, zero, signal))


class Drawn(NamedTuple):
    """The distinct outcomes among the draws."""

    frame: PrincipalAxes
    proposal: PriorSample  # the distribution that they were drawn from
    rounds: Array  # of the prior samples for the two hypotheses
    counts: Array  # [outcomes, channels]
    in_use: Array  # how many rows of `counts` hold an outcome
    draws: Array  # [REPLICATES, outcomes]: how often each was drawn
    observed: Array  # the row of the observed outcome
    highest: Array  # [channels]: an outcome at about the highest threshold


@jit(quick=True)
def _draw(joint: Joint, request: TailRequest) -> Drawn:
    observed, thresholds, side = request
    steps, channels = prior_sample.unit_steps(joint), len(observed)
    fit = least_squares(steps, observed, thresholds.expected)
    sigmas = jnp.where(thresholds.expected, thresholds.sigmas, 0.0)
    middle, reach = (jnp.max(sigmas) + jnp.min(sigmas)) / 2, (jnp.max(sigmas) - jnp.min(sigmas)) / 2
    s = fit.s + (middle - side * _BELOW) * fit.resolution
    width = jnp.hypot(_WIDTH, _WIDTH * reach) * fit.resolution
    linear = LinearRates.of(steps, s)
    frame = PrincipalAxes.of(steps, linear.rates, jnp.maximum(s, 0.0) + 2 * fit.resolution)

    # A draw's normals set its signal strength, its Poisson fluctuations and its z.
    effects = [
        width * steps.signal[:1],
        jnp.diag(jnp.sqrt(linear.rates)),
        dot(frame.axes, linear.odd),
    ]
    direction = dot(jnp.concatenate(effects), fit.gradient)
    x = normals(2, len(direction), jnp.arange(_DRAWS // REPLICATES), REPLICATES)
    x = aligned(x, direction).reshape(len(x), _DRAWS).T
    # A deficit or a tiny background would leave a channel empty in every draw. One event in all
    # keeps such outcomes in the list, and costs the others a factor of e at most.
    floor = 1 / jnp.maximum(jnp.sum(joint.signal != 0), 2.0)
    proposal = PriorSample(s, jnp.int64(_PROPOSAL_ROUNDS), jnp.bool(False), width, floor)
    rates = proposal.rates(joint, dot(x[:, 1 + channels :], frame.axes), x[:, :1])
    counts = counts_at(rates, x[:, 1 : 1 + channels])
    # The last draw gives way to the observed outcome, whose Q is the threshold.
    counts = counts.at[-1].set(jnp.where(thresholds.expected, counts[-1], observed))
    counts, in_use, place = distinct(counts)
    replicate = jnp.arange(_DRAWS) // (_DRAWS // REPLICATES)
    draws = jnp.zeros((REPLICATES, _DRAWS)).at[replicate, place].add(1.0)
    rounds = prior_sample.affordable_rounds(in_use)
    proposal = proposal._replace(rounds=jnp.maximum(rounds, proposal.rounds))
    highest = steps.at(jnp.max(sigmas) * fit.resolution)[0]
    highest = jnp.where(thresholds.expected, highest, observed)
    return Drawn(frame, proposal, rounds, counts, in_use, draws, place[-1], highest)


class Listing(NamedTuple):
    """The outcomes, and their probabilities under the proposal and the background."""

    request: TailRequest
    drawn: Drawn
    proposal: Marginal
    background: Marginal


def _marginal(joint: Joint, drawn: Drawn, sample: PriorSample) -> Marginal:
    return prior_sample.marginal(joint, drawn.frame, sample, drawn.counts, drawn.in_use)


def prepare(joint: Joint, request: TailRequest) -> Listing:
    def weigh_again(state: tuple[Drawn, Marginal]) -> tuple[Drawn, Marginal]:
        return state[0], _marginal(joint, state[0], state[0].proposal)

    drawn = _draw(joint, request)
    proposal = _marginal(joint, drawn, drawn.proposal)
    drawn, doubled = _doubled_if_noisy(drawn, proposal)
    drawn, proposal = cond(doubled, weigh_again, (drawn, proposal))
    background = _marginal(joint, drawn, PriorSample(np.float64(0), drawn.rounds, np.True_))
    return Listing(request, drawn, proposal, background)


@jit(quick=True)
def _doubled_if_noisy(drawn: Drawn, proposal: Marginal) -> tuple[Drawn, Array]:
    """Double the prior samples if they are too noisy and that may be enough, and say whether."""
    noise = _noise(drawn, proposal)
    double = (noise > _MOST_NOISE) & (noise < _MOST_NOISE * _DOUBLING_GAIN)
    denser = drawn.proposal._replace(rounds=drawn.proposal.rounds * (1 + double))
    return drawn._replace(proposal=denser, rounds=drawn.rounds * (1 + double)), double


def _noise(drawn: Drawn, marginal: Marginal) -> Array:
    """The error in a typical outcome's probability, as two standard deviations."""
    squares = jnp.mean((scattered(marginal.ratios) - 1) ** 2, axis=0)
    return jnp.sqrt(jnp.sum(drawn.draws * squares[None, :]) / _DRAWS)


def outcomes(joint: Joint, listing: Listing, s: Array) -> WeightedOutcomes:
    """The list, weighed for the tails at s."""
    signal = _marginal(joint, listing.drawn, PriorSample(s, listing.drawn.rounds, np.True_))
    return _weigh(joint, listing, signal, s)


def _covered(joint: Joint, drawn: Drawn, s: Array) -> Array:
    """Whether the draws reach the likeliest outcome with signal on the threshold.

    A channel with next to no background can hold Q down while the others fill with signal.
    """
    strengths, frame = jnp.stack([0 * s, s]), drawn.frame
    rates = yields_at(joint, lax.map(frame.mode, strengths)).at(strengths[:, None])
    gradient = jnp.log(rates[1] / rates[0]) + zero_background_weight(joint)
    likeliest = tilted(rates[1], gradient, dot(gradient, drawn.highest))
    share = jnp.sum(drawn.draws, axis=0) / _DRAWS
    offsets = drawn.counts - frame.centre[None, :]
    covariance = dot(offsets.T, share[:, None] * offsets) + jnp.eye(len(frame.centre)) / 4
    offset = likeliest - frame.centre
    return dot(offset, cholesky_solve(covariance, offset)[0]) < _REACH**2


@jit(quick=True)
def _weigh(joint: Joint, listing: Listing, signal: Marginal, s: Array) -> WeightedOutcomes:
    request, drawn, proposal, background = listing
    draws = jnp.sum(drawn.draws, axis=0)
    in_use, log_scale = draws > 0, -jnp.sum(lax.lgamma(drawn.counts + 1), axis=1)
    sure = proposal.log_p + log_scale > math.log(_SURE / _DRAWS)
    # What turns a `Marginal.log_p` into an outcome's weight, and each replicate's factor on that.
    log_share = jnp.where(sure, log_scale, jnp.log(draws / _DRAWS) - proposal.log_p)
    by_draws = scattered(REPLICATES * drawn.draws / jnp.maximum(draws, 1)[None, :])
    by_draws = jnp.where(sure[None, :], 1.0, by_draws / scattered(proposal.ratios))

    log_p = jnp.stack([background.log_p, signal.log_p])
    usable = _covered(joint, drawn, s) & (_noise(drawn, proposal) <= _MOST_NOISE)
    log_share = jnp.where(usable, log_share, jnp.nan)
    factors = scattered(jnp.stack([background.ratios, signal.ratios]))
    y = request.side * (log_p[1] - log_p[0] + dot(drawn.counts, zero_background_weight(joint)))
    y_error = factors[1] - factors[0]
    return WeightedOutcomes(
        y=jnp.where(in_use, y - y[drawn.observed], jnp.inf),
        log_weight=jnp.where(in_use[None, :], log_p + log_share[None, :], -jnp.inf),
        factors=factors * by_draws[None],
        y_error=y_error - y_error[:, drawn.observed, None],
        draws=draws,
        tie=jnp.float64(prior_sample.TIE),
        failed=jnp.zeros_like(in_use),
    )
