"""What the search for an interval asks of a test, and how toys of any statistic answer it."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._methods import counting
from gpjax._methods.calculator import Tails, Thresholds
from gpjax._numerics.compilation import jit
from gpjax._numerics.status import Status


class Acceptance(NamedTuple):
    """`p` is the probability at s of the outcomes that rank no higher than the data.

    With whole counts p jumps, and may rise again further from the best fit. `highest` bounds it
    all the way from s to a second strength, so that a search cannot step over an accepted island.
    """

    p: Array
    highest: Array
    error: Array  # of p
    status: Array

    @classmethod
    def of(
        cls, p: ArrayLike, highest: ArrayLike, error: ArrayLike = 0.0, status: ArrayLike = Status.OK
    ) -> "Acceptance":
        return cls._make(
            [*map(jnp.float64, (p, jnp.maximum(p, highest), error)), jnp.int64(status)]
        )


class TwoSidedTest(Protocol):
    """A pytree that tests strengths against the observed counts."""

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        """At s, and from there to `beyond`, which is no nearer to the best fit."""


def counted(source: counting.ToySource, stream: counting.Stream, tie: ArrayLike) -> Acceptance:
    """From toys of the rank at s less that of the data, drawn at s and at `beyond`.

    Further from the best fit the data rank lower, so the outcomes that count at s include nearly
    all that count further out. Their probability is highest at one end of the stretch.
    """
    observed = Thresholds(np.False_, np.zeros(1))
    return _fractions(counting.tails(source, stream, observed, tie, costly=False), stream.stop)


@jit()
def _fractions(tails: Tails, toys: ArrayLike) -> Acceptance:
    p = jnp.exp(tails.log_clb[0])
    return Acceptance.of(
        p, jnp.exp(tails.log_clsb[0]), tails.tail_error[0] * jnp.maximum(p, 1 / toys)
    )
