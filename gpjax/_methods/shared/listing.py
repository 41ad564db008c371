"""One list of outcomes for every s and both hypotheses, weighed by a cloud.

Outcomes are drawn near the thresholds. One that is sure to be drawn counts with its probability,
so a model with few outcomes is summed in full. A rarer one counts by importance sampling.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Parts
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import prior_sample
from gpjax._methods.shared.draws import (
    aligned,
    counts_at,
    distinct,
    normals,
    tilted,
    yields_at,
    zero_background_weight,
)
from gpjax._methods.shared.prior_sample import Frame, Linear, Mean, PriorSample
from gpjax._methods.shared.tail_sums import REPLICATES, WeightedOutcomes, scattered
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop

_DRAWS = 1024 * REPLICATES
# An outcome that is expected this often is missed once in 20,000 times.
_SURE = 10.0
# Products of an outcome and a point of the cloud that one s may cost at first: about 10 ms.
_BUDGET, _MOST_ROUNDS = 2**23, 16
# The clouds are doubled, so often at most, until the noise in the source's P(n) is under this.
_QUIET, _DOUBLINGS = 0.09, 1
# The source is the widest distribution, and is weighed only once, so it gets at least this many.
_SOURCE_ROUNDS = 4
# Outcomes come from a Gaussian range of signal strengths. In units of the resolution, it lies
# this far below the thresholds, where both tails have their weight, and is at least this wide.
_BELOW, _WIDTH = 0.3, 0.6
# The draws cover this many of their standard deviations.
_REACH = 3.0


class Locus(NamedTuple):
    """The signal strength, perhaps negative, that the observed counts look like."""

    s: Array
    resolution: Array
    gradient: Array  # roughly that of log Q in the counts


def locate(joint: Joint, probes: Parts, observed: Array, expected: Array | bool) -> Locus:
    """Least squares, with the counts' covariance. For expected thresholds s is zero."""
    signal = probes.signal[0]
    # One event can be resolved even where none is expected.
    one_event = jnp.abs(signal) / jnp.sum(jnp.abs(signal)) + 1e-9

    def step(_: int, locus: Locus) -> Locus:
        linear = Linear.of(probes, jnp.maximum(locus.s, 0.0))
        counting = linear.rates + jnp.maximum(locus.resolution * jnp.abs(signal), one_event)
        gradient = prior_sample.solve(linear.covariance(counting), signal)
        information = dot(gradient, signal)
        rates = probes.at(locus.s)[0]
        moving = dot(gradient, jnp.where(rates > 1e-9, signal, 0.0))
        change = dot(gradient, observed - rates) / jnp.where(
            (locus.s < 0) & (moving > 0), moving, information
        )
        return Locus(jnp.where(expected, 0.0, locus.s + change), information**-0.5, gradient)

    zero = jnp.zeros(())
    return lax.fori_loop(0, 6, step, Locus(zero, zero, signal))


class Drawn(NamedTuple):
    frame: Frame
    source: PriorSample  # the distribution that they were drawn from
    rounds: Array  # of the clouds for the two hypotheses
    counts: Array  # [outcomes, channels]
    live: Array  # how many rows are in use
    draws: Array  # [REPLICATES, outcomes]
    observed: Array  # its row
    farthest: Array  # [channels]: an outcome like that at the highest threshold


@jit()
def _draw(joint: Joint, observed: Array, thresholds: Thresholds, side: Array) -> Drawn:
    probes, channels = prior_sample.probe(joint), len(observed)
    locus = locate(joint, probes, observed, thresholds.expected)
    sigmas = jnp.where(thresholds.expected, thresholds.sigmas, 0.0)
    middle, reach = (jnp.max(sigmas) + jnp.min(sigmas)) / 2, (jnp.max(sigmas) - jnp.min(sigmas)) / 2
    s = locus.s + (middle - side * _BELOW) * locus.resolution
    width = jnp.hypot(_WIDTH, _WIDTH * reach) * locus.resolution
    linear = Linear.of(probes, s)
    frame = Frame.of(probes, linear.rates, jnp.maximum(s, 0.0) + 2 * locus.resolution)

    effects = [
        width * probes.signal[:1],
        jnp.diag(jnp.sqrt(linear.rates)),
        dot(frame.axes, linear.slopes),
    ]
    direction = dot(jnp.concatenate(effects), locus.gradient)
    x = normals(2, len(direction), jnp.arange(_DRAWS // REPLICATES), REPLICATES)
    x = aligned(x, direction).reshape(len(x), _DRAWS).T
    # A deficit or a faint background would leave a channel empty in every draw. One event in all
    # keeps such outcomes in the list, and costs the others a factor of e at most.
    heard = joint.signal != 0
    source = PriorSample(s, width, jnp.zeros(()), None, heard / jnp.maximum(jnp.sum(heard), 2.0))
    rates = source.rates(yields_at(joint, dot(x[:, 1 + channels :], frame.axes)), x[:, :1])
    counts = counts_at(rates, x[:, 1 : 1 + channels])
    # The last draw gives way to the observed outcome, whose Q is the threshold.
    counts = counts.at[-1].set(jnp.where(thresholds.expected, counts[-1], observed))
    counts, live, place = distinct(counts)
    replicate = jnp.arange(_DRAWS) // (_DRAWS // REPLICATES)
    draws = jnp.zeros((REPLICATES, _DRAWS)).at[replicate, place].add(1.0)
    rounds = affordable(live)
    source = source._replace(rounds=jnp.maximum(rounds, _SOURCE_ROUNDS))
    highest = probes.at(jnp.max(sigmas) * locus.resolution)[0]
    farthest = jnp.where(thresholds.expected, highest, observed)
    return Drawn(frame, source, rounds, counts, live, draws, place[-1], farthest)


def affordable(outcomes: Array) -> Array:
    """The rounds of a cloud for so many outcomes: a power of two, as a lattice needs."""
    rounds = 2 ** jnp.arange(_MOST_ROUNDS.bit_length())
    return jnp.max(
        jnp.where(rounds * REPLICATES * prior_sample.ROUND * outcomes <= _BUDGET, rounds, 1)
    )


class Listing(NamedTuple):
    drawn: Drawn
    source: Mean
    background: Mean
    side: Array  # 1 for the lower tail of Q, and -1 for the upper


def _mean(joint: Joint, drawn: Drawn, s: Any) -> Mean:
    at = PriorSample(s, np.float64(0), np.float64(1), drawn.rounds, np.zeros(len(joint.signal)))
    return prior_sample.mean(joint, drawn.frame, at, drawn.counts, drawn.live)


def prepare(joint: Joint, observed: Array, thresholds: Thresholds, side: Array) -> Listing:
    def attempt(state: tuple[Drawn, Mean, Array, Array]) -> tuple[Drawn, Mean, Array, Array]:
        drawn, _, left, _ = state
        source = prior_sample.mean(joint, drawn.frame, drawn.source, drawn.counts, drawn.live)
        return _judged(drawn, source, left)

    drawn = _draw(joint, observed, thresholds, side)
    unknown = Mean._make([np.zeros(_DRAWS), np.zeros((REPLICATES, _DRAWS))])
    first: Any = drawn, unknown, np.int64(_DOUBLINGS), np.True_
    drawn, source, *_ = while_loop(lambda state: state[3], attempt, first)
    return Listing(drawn, source, _mean(joint, drawn, np.float64(0)), side)


@jit()
def _judged(drawn: Drawn, source: Mean, left: Array) -> tuple[Drawn, Mean, Array, Array]:
    """Double the cloud if it is noisy, and the doublings that are `left` could mend that."""
    noise = _noise(drawn, source)
    again = (noise > _QUIET) & (noise < _QUIET * 1.6**left)
    denser = drawn.source._replace(rounds=drawn.source.rounds * (1 + again))
    return drawn._replace(source=denser, rounds=drawn.rounds * (1 + again)), source, left - 1, again


def _noise(drawn: Drawn, mean: Mean) -> Array:
    """The error in a typical outcome's probability, as two standard deviations."""
    squares = jnp.mean((scattered(mean.ratios) - 1) ** 2, axis=0)
    return jnp.sqrt(jnp.sum(drawn.draws * squares[None, :]) / _DRAWS)


def outcomes(joint: Joint, listing: Listing, s: Array) -> WeightedOutcomes:
    return _weigh(joint, listing, _mean(joint, listing.drawn, s), s)


def _covered(joint: Joint, drawn: Drawn, s: Array) -> Array:
    """Whether the draws reach the likeliest outcome with signal on the threshold.

    A channel with next to no background can hold Q down while the others fill with signal.
    """
    strengths, frame = jnp.stack([0 * s, s]), drawn.frame
    rates = yields_at(joint, lax.map(frame.pull, strengths)).at(strengths[:, None])
    gradient = jnp.log(rates[1] / rates[0]) + zero_background_weight(joint)
    likeliest = tilted(rates[1], gradient, dot(gradient, drawn.farthest))
    share = jnp.sum(drawn.draws, axis=0) / _DRAWS
    offsets = drawn.counts - frame.centre[None, :]
    spread = dot(offsets.T, share[:, None] * offsets) + jnp.eye(len(frame.centre)) / 4
    offset = likeliest - frame.centre
    return dot(offset, prior_sample.solve(spread, offset)) < _REACH**2


@jit()
def _weigh(joint: Joint, listing: Listing, signal: Mean, s: Array) -> WeightedOutcomes:
    drawn, source, background, side = listing
    draws = jnp.sum(drawn.draws, axis=0)
    live, log_scale = draws > 0, -jnp.sum(lax.lgamma(drawn.counts + 1), axis=1)
    sure = source.log_p + log_scale > math.log(_SURE / _DRAWS)
    log_share = jnp.where(sure, log_scale, jnp.log(draws / _DRAWS) - source.log_p)
    luck = scattered(REPLICATES * drawn.draws / jnp.maximum(draws, 1)[None, :])
    luck = jnp.where(sure[None, :], 1.0, luck / scattered(source.ratios))

    log_p = jnp.stack([background.log_p, signal.log_p])
    sound = _covered(joint, drawn, s) & (_noise(drawn, source) <= _QUIET)
    log_share = jnp.where(sound, log_share, jnp.nan)
    factors = scattered(jnp.stack([background.ratios, signal.ratios]))
    y = side * (log_p[1] - log_p[0] + dot(drawn.counts, zero_background_weight(joint)))
    doubts = factors[1] - factors[0]
    return WeightedOutcomes(
        y=jnp.where(live, y - y[drawn.observed], jnp.inf),
        log_weight=jnp.where(live[None, :], log_p + log_share[None, :], -jnp.inf),
        factors=factors * luck[None],
        doubts=doubts - doubts[:, drawn.observed, None],
        draws=draws,
        tie=jnp.float64(prior_sample.TIE),
        failed=jnp.zeros_like(live),
    )
