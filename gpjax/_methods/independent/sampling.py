"""Randomised quasi-Monte Carlo over the tilted tables, with the strongest channel summed exactly.

Every sample is a real outcome, so ties and near ties keep their order at any scale. The likeliest
outcomes are listed in place of being sampled. The error is the scatter between replicates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.groups import CellSampler
from gpjax._likelihood.tables import LOG_ZERO
from gpjax._methods.independent.outcomes import Outcomes, SortedOutcomes, of_channel, tails_of_sum
from gpjax._methods.independent.statistic import Statistic, Sum
from gpjax._methods.independent.tilting import moments
from gpjax._numerics import quasi
from gpjax._numerics.loops import count_up_to, running_sum, take
from gpjax._numerics.random import random_bits, uniform

# More replicates would measure the error better, with fewer points in each to reduce it.
_REPLICATES = 8
# Student's t for eight replicates: the truth lies within this many errors 199 times in 200.
_STUDENT = 4.0
# Quasi-random points help in only so many dimensions. Weaker channels get random ones.
_QUASI_RANDOM = 16
# A quantile's CLb is located to this fraction. It is far under the scatter, so less gains nothing.
_SLACK = 2e-4
# Outcomes likelier than one in `_LISTED` are listed, from `_LISTED_COUNTS` counts of each channel.
# More would take longer, and leave less to the sampling.
_LISTED, _LISTED_COUNTS = 2048, 32
# Defensive draws reach down to this tail probability of a channel. Further, they would thin out.
_RAREST = 1e-7


@dataclass(frozen=True)
class Sampling:
    """A summation by importance sampling, with `points` outcomes in each replicate.

    One tilt cannot reach both the low-count tail and the threshold. So where counts are grouped,
    each channel may be drawn from a defensive mixture: in an outcome, `defensive_draws` channels on
    average come from anywhere in their tails, and the others from their tilted tables.
    """

    points: int
    defensive_draws: float = 0.0
    set_aside = True
    precision = 0.1

    def __call__(self, statistic: Statistic) -> Sum:
        order = jnp.argsort(-moments(statistic.y, jnp.exp(statistic.log_weight))[1])
        right = SortedOutcomes.of(of_channel(statistic, order[0]), statistic.rate)
        left, log_weight = self._draw(statistic, order[1:])
        # Replicates cannot show an outcome that none of them drew.
        typical = jnp.mean(jnp.minimum(lax.stop_gradient(left.weight), 1 / self.points))
        unseen = 2 * typical / _REPLICATES
        if statistic.cells is None:
            listed, cut = _likeliest(statistic, order[1:])
            left = Outcomes(left.y, left.weight * (log_weight <= cut))
            listed = jax.tree.map(lambda x: jnp.tile(x, (_REPLICATES, 1)), listed)
            left = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), left, listed)

        def replicate(hints: Array, left: Outcomes) -> tuple[Array, Sum]:
            # Each sample makes a step in CLb, which it is no use to locate.
            return tails_of_sum(
                statistic, [left], right, hints, _SLACK, small_step=1.5 / self.points
            )

        _, sums = lax.scan(replicate, jnp.zeros(2), left)

        logs = jax.nn.logsumexp(sums.logs, axis=0) - np.log(_REPLICATES)
        ratios = jnp.exp(lax.stop_gradient(sums.logs - logs))
        scatter = jnp.std(jnp.stack([*ratios.T, ratios[:, 1] - ratios[:, 0]]), axis=1, ddof=1)
        errors = _STUDENT * scatter / np.sqrt(_REPLICATES)
        gain = jnp.mean(sums.gain * ratios, axis=0)
        gap = jnp.asarray(sums.gap)[0]
        misplaced = unseen + jnp.mean(sums.misplaced)
        return Sum(logs, gain, misplaced, errors[2], jnp.max(errors[:2]), gap)

    def _draw(self, statistic: Statistic, channels: Array) -> tuple[Outcomes, Array]:
        """Outcomes [replicates, points] of the sum of `channels`, and `_sampler`'s logs, summed.

        The seed is fixed, so that the answer is a function of the model alone.
        """
        shape, seed = (min(len(channels), _QUASI_RANDOM), _REPLICATES), jnp.uint64(0)
        shifts = random_bits(seed, jnp.arange(np.prod(shape)).reshape(shape))
        lattice = quasi.points(jnp.arange(self.points), shifts)
        toys = jnp.arange(_REPLICATES * self.points).reshape(_REPLICATES, -1)
        draw = _sampler(statistic, self.defensive_draws / len(channels))

        def add(total: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], None]:
            u = lattice[jnp.minimum(rank, len(lattice) - 1)]
            if len(channels) > len(lattice):
                u = jnp.where(rank < len(lattice), u, uniform(seed, rank, jnp.int64(0), toys))
            y, log_weight = draw(channels[rank], u)
            return (total[0] + y, total[1] + log_weight), None

        zero = jnp.zeros(toys.shape)
        y, log_weight = lax.scan(add, (zero, zero), jnp.arange(len(channels)))[0]
        # Even equal weights carry the derivatives of the outcomes' probabilities.
        equal = 1 + log_weight - lax.stop_gradient(log_weight)
        weight = jnp.exp(log_weight) if self.defensive_draws else equal
        return Outcomes(y, weight / self.points), log_weight


def _sampler(
    statistic: Statistic, defensive_fraction: float
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A function (channel, uniforms) -> (y, the log of its tilted probability).

    With a `defensive_fraction` the log is instead that of the importance weight. The tables are
    made here, since inside the loop XLA would work an entry out for every draw.
    """
    y, log_weight = statistic.y, statistic.log_weight
    if statistic.cells is None:
        cumulative = running_sum(jnp.exp(lax.stop_gradient(log_weight)))

        def count(i: Array, u: Array) -> tuple[Array, Array]:
            index = jnp.minimum(count_up_to(cumulative[i], u * cumulative[i, -1]), y.shape[1] - 1)
            return take(y[i], index), take(log_weight[i], index)

        return count
    samplers, pairs = CellSampler.of(statistic.cells, log_weight), (len(y), -1, 2)
    log_cell = jax.nn.logsumexp(log_weight.reshape(pairs), axis=2)
    if defensive_fraction:
        tails = _tail_shares(statistic, log_cell > LOG_ZERO / 2)
        drawn = lax.stop_gradient(
            (1 - defensive_fraction) * jnp.exp(log_cell) + defensive_fraction * tails
        )
        samplers = samplers._replace(cumulative=running_sum(drawn))
        log_cell -= jnp.log(drawn + 1e-300)
    first = statistic.cells.along(y.reshape(pairs), jnp.zeros(()))
    slope = statistic.cells.slope(y.reshape(pairs))

    def in_cell(i: Array, u: Array) -> tuple[Array, Array]:
        index, _, offset = jax.tree.map(lambda x: x[i], samplers).draw(u)
        return take(first[i], index) + offset * take(slope[i], index), take(log_cell[i], index)

    return in_cell


def _tail_shares(statistic: Statistic, kept: Array) -> Array:
    """The defensive distribution over the `kept` cells: equal for each decade of the tail."""
    p = jnp.sum(jnp.exp(statistic.log_p[0]).reshape(*kept.shape, 2), axis=2)
    total = running_sum(p)
    beyond = jnp.where(statistic.sign > 0, total - p, total[:, -1:] - total)
    decades = kept * jnp.log1p(p / (beyond + _RAREST))
    return decades / jnp.sum(decades, axis=1, keepdims=True)


def _likeliest(statistic: Statistic, channels: Array) -> tuple[Outcomes, Array]:
    """All outcomes of `channels` above some log probability, and that log probability."""
    y, log_weight = statistic.y[channels], statistic.log_weight[channels]
    order = jnp.argsort(-log_weight, axis=1)[:, : _LISTED_COUNTS + 1]
    y, log_weight = (jnp.take_along_axis(x, order, axis=1) for x in (y, log_weight))
    fixed = lax.stop_gradient(log_weight)
    top = jnp.sum(fixed[:, 0])
    # The cut is just above any outcome with a count that is left out, and clear of rounding.
    cut = jnp.maximum(-np.log(_LISTED), top + jnp.max(fixed[:, -1] - fixed[:, 0]) + 1e-6)

    def add(
        total: tuple[Array, Array], channel: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        """A partial outcome's `log_p` is that of its likeliest completion."""
        (y, log_p), (more, loss) = total, channel
        y, log_p = (y[:, None] + more).ravel(), (log_p[:, None] + loss).ravel()
        passed = running_sum((log_p > cut).astype(float))
        index = count_up_to(passed, jnp.arange(_LISTED) + 0.5)
        found = jnp.minimum(index, len(y) - 1)
        return (take(y, found), jnp.where(index == found, take(log_p, found), LOG_ZERO)), None

    nothing = jnp.zeros(_LISTED), jnp.where(np.arange(_LISTED) == 0, top, LOG_ZERO)
    y, log_p = lax.scan(add, nothing, (y[:, :-1], (log_weight - fixed[:, :1])[:, :-1]))[0]
    return Outcomes(y, jnp.exp(log_p)), cut
