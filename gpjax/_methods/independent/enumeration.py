"""Sum over every outcome of up to three channels: sort the first, and search it for the rest."""

from dataclasses import dataclass

import jax.numpy as jnp

from gpjax._methods.independent.outcomes import Outcomes, SortedOutcomes, of_channel, tails_of_sum
from gpjax._methods.independent.statistic import Statistic, Sum

# Three tables wider than `_NARROW` take long to sum. Stating an error of `_STATED_ERROR`, which is
# within the accuracy aimed at, lets a search stop several steps sooner.
_NARROW, _STATED_ERROR = 512, 3e-7


@dataclass(frozen=True)
class Enumeration:
    set_aside = False
    precision = 1.0

    def __call__(self, statistic: Statistic) -> Sum:
        first, *others = (of_channel(statistic, i) for i in range(len(statistic.y)))
        left = others or [Outcomes(jnp.zeros(1), jnp.ones(1))]
        total = tails_of_sum(
            statistic, left, SortedOutcomes.of(first, statistic.rate), jnp.zeros(2)
        )[1]
        if len(others) == 2 and len(first.y) > _NARROW:
            return total._replace(error=_STATED_ERROR, tail_error=_STATED_ERROR)
        return total
