"""Lists of outcomes, and the tails of the sum of two lists: sort one, and search it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.groups import Cells
from gpjax._likelihood.tables import NEVER
from gpjax._methods.independent.statistic import Statistic, Sum
from gpjax._numerics.loops import count_up_to, take
from gpjax._numerics.roots import MAX_STEPS

# The channel that meets the threshold has each of its cells cut into this many parts.
PARTS = 32
_FAR = 1e200


class Outcomes(NamedTuple):
    """Values of y and their tilted probabilities."""

    y: Array
    weight: Array

    def plus(self, other: "Outcomes") -> "Outcomes":
        """Every outcome of the sum."""
        return Outcomes(
            (other.y[:, None] + self.y).ravel(), jnp.outer(other.weight, self.weight).ravel()
        )

    def sorted(self) -> "Outcomes":
        order = jnp.argsort(self.y)
        return Outcomes(take(self.y, order), take(self.weight, order))


def of_channel(statistic: Statistic, channel: Array | int) -> Outcomes:
    """One channel's outcomes. Cells are cut up, so that its distribution has only fine steps."""
    y, log_weight = statistic.y[channel], statistic.log_weight[channel]
    if statistic.cells is None:
        return Outcomes(y, jnp.exp(log_weight))
    cells = Cells(*(x[channel][:, None] for x in statistic.cells))
    y, log_weight = y.reshape(-1, 1, 2), log_weight.reshape(-1, 1, 2)
    bounds = jnp.floor(cells.size * np.linspace(0, 1, PARTS + 1))
    sizes, middles = jnp.diff(bounds), jnp.maximum(bounds[:, 1:] + bounds[:, :-1] - 1, 0) / 2
    logs = jnp.where(sizes > 0, cells.along(log_weight, middles), 10 * NEVER)
    shares = sizes * jnp.exp(logs - lax.stop_gradient(jnp.max(logs, axis=1, keepdims=True)))
    weight = jnp.sum(jnp.exp(log_weight), axis=2) * shares / jnp.sum(shares, axis=1, keepdims=True)
    return Outcomes(cells.along(y, middles).ravel(), weight.ravel())


class Searchable(NamedTuple):
    """Sorted outcomes between two far-off ends, and each hypothesis's sums up to each gap."""

    y: Array  # [outcomes + 2]
    sums: Array  # [2, outcomes + 1], relative to the outcome next to the gap on the summed side

    @classmethod
    def of(cls, outcomes: Outcomes, rate: Array) -> "Searchable":
        y, weight = outcomes.sorted()

        def summed_side(x: Array) -> Array:
            return jnp.where(rate[:, None] >= 0, x, x[..., ::-1])

        decay = jnp.exp(-jnp.abs(rate[:, None] * summed_side(jnp.diff(y))))
        sums = _decaying_sums(summed_side(weight), jnp.pad(decay, ((0, 0), (1, 0))))
        edged = jnp.pad(y, 1, constant_values=(-_FAR, _FAR))
        return cls(edged, summed_side(jnp.pad(sums, ((0, 0), (1, 0)))))


def _decaying_sums(weight: Array, decay: Array) -> Array:
    """S[i] = weight[i] + decay[i] S[i - 1] along the last axis, with decay[0] = 0, by doubling."""

    def double(pair: tuple[Array, Array], step: Any) -> Any:
        sums, decay = pair
        return (sums + decay * jnp.roll(sums, step, 1), decay * jnp.roll(decay, step, 1)), None

    steps = 1 << np.arange((weight.shape[1] - 1).bit_length())
    return lax.scan(double, (weight, decay), steps)[0][0]


class _Cut(NamedTuple):
    """The tails at a threshold, and the nearest outcomes that count and that do not."""

    logs: Array
    gain: Array
    below: Array
    above: Array


class _Bracket(NamedTuple):
    """The quantile is an outcome from `low` to `high`. CLb rises from `under` to `over` there."""

    low: Array
    high: Array
    under: Array
    over: Array
    steps: Array


def meet(statistic: Statistic, left: Outcomes, right: Searchable, slack: float = 0.0) -> Sum:
    """The tails of the sum of two lists. A quantile's CLb may be off by the fraction `slack`."""
    rate, tie = statistic.rate[:, None], statistic.tie

    def cut(threshold: Array) -> _Cut:
        index = count_up_to(right.y[1:-1], threshold + tie - left.y)
        below, above = left.y + take(right.y, index), left.y + take(right.y, index + 1)
        exponent = jnp.maximum(rate * (jnp.where(rate >= 0, below, above) - threshold), -700.0)
        terms = jax.vmap(take, (0, None))(right.sums, index) * jnp.exp(exponent)
        logs, gain = statistic.log_tails(jnp.sum(left.weight * terms, axis=1), threshold)
        return _Cut(logs, gain, jnp.max(below), jnp.min(above))

    goal = jnp.exp(statistic.log_quantile)

    def narrow(state: _Bracket) -> _Bracket:
        # The anchor is near the quantile. From there interpolation and bisection take turns.
        share = jnp.clip((goal - state.under) / (state.over - state.under), 0.02, 0.98)
        share = jnp.where(state.steps % 3 == 0, 0.5, share)
        trial = state.low + share * (state.high - state.low)
        found = lax.stop_gradient(cut(jnp.where(state.steps == 0, 0.0, trial)))
        clb, steps = jnp.exp(found.logs[0]), state.steps + 1
        lower = _Bracket(state.low, found.below, state.under, clb, steps)
        upper = _Bracket(found.above, state.high, clb, state.over, steps)
        enough = found.logs[0] >= statistic.log_quantile
        return jax.tree.map(lambda a, b: jnp.where(enough, a, b), lower, upper)

    def go_on(state: _Bracket) -> Array:
        wide = state.high - state.low > 2 * tie
        heavy = state.over - state.under > slack * jnp.minimum(goal, 1 - goal)
        return statistic.expected & wide & heavy & (state.steps < MAX_STEPS)

    ends = lax.stop_gradient((jnp.min(left.y) + right.y[1], jnp.max(left.y) + right.y[-2]))
    last = lax.while_loop(go_on, narrow, _Bracket(*ends, jnp.zeros(()), jnp.ones(()), jnp.int64(0)))
    found = cut(jnp.where(statistic.expected, last.high, 0.0))
    gap = jnp.where(found.above - tie < tie - found.below, found.above, found.below)
    return Sum(found.logs, found.gain, gap=jnp.where(statistic.expected, jnp.inf, gap))
