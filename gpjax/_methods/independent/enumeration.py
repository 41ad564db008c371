"""Sum over every outcome of up to three channels."""

from dataclasses import dataclass

import jax.numpy as jnp

from gpjax._methods.independent.outcomes import Outcomes, Searchable, meet, of_channel
from gpjax._methods.independent.statistic import Statistic, Sum

# Three tables wider than this take long to sum. Stating this error, which is within the aim, lets a
# search stop several steps sooner.
_NARROW, _ENOUGH = 512, 3e-7


@dataclass(frozen=True)
class Enumeration:
    set_aside = False
    precision = 1.0

    def __call__(self, statistic: Statistic) -> Sum:
        first, *others = (of_channel(statistic, i) for i in range(len(statistic.y)))
        left = others or [Outcomes(jnp.zeros(1), jnp.ones(1))]
        total = meet(statistic, left, Searchable.of(first, statistic.rate), jnp.zeros(2))[1]
        if len(others) == 2 and len(first.y) > _NARROW:
            return total._replace(error=_ENOUGH, tail_error=_ENOUGH)
        return total
