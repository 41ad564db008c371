"""Randomised quasi-Monte Carlo over the tilted tables, with the strongest channel summed exactly.

Every sample is a real outcome, so ties and near ties keep their order at any scale. The error is
the scatter between independent replicates.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.groups import Drawer
from gpjax._methods.independent.outcomes import Outcomes, Searchable, meet, of_channel
from gpjax._methods.independent.statistic import Statistic, Sum, moments
from gpjax._numerics import quasi
from gpjax._numerics.loops import count_up_to, running_sum, take
from gpjax._numerics.random import random_bits, uniform

_REPLICATES = 8
# Student's t for eight replicates: the truth lies within this many errors 199 times in 200.
_STUDENT = 4.0
# Quasi-random points help in only so many dimensions. Weaker channels get random ones.
_QUASI_RANDOM = 16
# Far under the scatter, so a quantile is not worth placing more closely.
_SLACK = 2e-4


@dataclass(frozen=True)
class Sampling:
    """`points` outcomes in each replicate."""

    points: int
    depth = 15.0
    precision = 0.1

    def __call__(self, statistic: Statistic) -> Sum:
        order = jnp.argsort(-moments(statistic.y, jnp.exp(statistic.log_weight))[1])
        right = Searchable.of(of_channel(statistic, order[0]), statistic.rate)
        left = self._draw(statistic, order[1:])
        sums = lax.map(lambda left: meet(statistic, left, right, _SLACK), left)

        logs = jax.nn.logsumexp(sums.logs, axis=0) - np.log(_REPLICATES)
        ratios = jnp.exp(lax.stop_gradient(sums.logs - logs))
        scatter = jnp.std(jnp.stack([*ratios.T, ratios[:, 1] - ratios[:, 0]]), axis=1, ddof=1)
        errors = _STUDENT * scatter / np.sqrt(_REPLICATES)
        # Replicates cannot show an outcome that none of them drew.
        unseen = 2 / (_REPLICATES * self.points)
        gain = jnp.mean(sums.gain * ratios, axis=0)
        gap = jnp.asarray(sums.gap)[0]
        return Sum(logs, gain, unseen, errors[2], jnp.max(errors[:2]), gap)

    def _draw(self, statistic: Statistic, channels: Array) -> Outcomes:
        """Outcomes [replicates, points] of the sum of `channels`. The seed is fixed."""
        shape, seed = (min(len(channels), _QUASI_RANDOM), _REPLICATES), jnp.uint64(0)
        shifts = random_bits(seed, jnp.arange(np.prod(shape)).reshape(shape))
        lattice = quasi.points(jnp.arange(self.points), shifts)
        toys = jnp.arange(_REPLICATES * self.points).reshape(_REPLICATES, -1)

        def add(total: tuple[Array, Array], rank: Array) -> Any:
            u = lattice[jnp.minimum(rank, len(lattice) - 1)]
            if len(channels) > len(lattice):
                u = jnp.where(rank < len(lattice), u, uniform(seed, rank, jnp.int64(0), toys))
            y, log_weight = _draw_channel(statistic, channels[rank], u)
            return (total[0] + y, total[1] + log_weight), None

        zero = jnp.zeros(toys.shape)
        y, log_weight = lax.scan(add, (zero, zero), jnp.arange(len(channels)))[0]
        # The weights are equal, but carry the derivatives of the outcomes' probabilities.
        return Outcomes(y, (1 + log_weight - lax.stop_gradient(log_weight)) / self.points)


def _draw_channel(statistic: Statistic, channel: Array, u: Array) -> tuple[Array, Array]:
    """y and the log of the tilted probability, for uniforms `u`."""
    y, log_weight = statistic.y[channel], statistic.log_weight[channel]
    if statistic.cells is None:
        cumulative = running_sum(jnp.exp(lax.stop_gradient(log_weight)))
        index = jnp.minimum(count_up_to(cumulative, u * cumulative[-1]), len(y) - 1)
        return take(y, index), take(log_weight, index)
    cells = jax.tree.map(lambda x: x[channel], statistic.cells)
    index, cell, offset = Drawer.of(cells, log_weight).draw(u)
    log_cell = jax.nn.logsumexp(log_weight.reshape(-1, 2), axis=1)
    return cell.along(take(y.reshape(-1, 2), index), offset), take(log_cell, index)
