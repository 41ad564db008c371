"""Sum over every outcome of up to three channels."""

from dataclasses import dataclass

import jax.numpy as jnp

from gpjax._methods.independent.outcomes import Outcomes, Searchable, meet, of_channel
from gpjax._methods.independent.statistic import Statistic, Sum


@dataclass(frozen=True)
class Enumeration:
    sink = False
    precision = 0.0

    def __call__(self, statistic: Statistic) -> Sum:
        left = Outcomes(jnp.zeros(1), jnp.ones(1))
        for channel in range(1, len(statistic.y)):
            left = left.plus(of_channel(statistic, channel))
        right = Searchable.of(of_channel(statistic, 0), statistic.rate)
        return meet(statistic, left, right, jnp.zeros(2))[1]
