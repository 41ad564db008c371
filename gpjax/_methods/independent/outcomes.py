"""Lists of outcomes, and the tails of the sum of two lists: sort one, and search it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.groups import Cells
from gpjax._likelihood.tables import LOG_ZERO
from gpjax._methods.independent.statistic import Statistic, Sum
from gpjax._methods.independent.tilting import moments
from gpjax._numerics.loops import count_up_to, take
from gpjax._numerics.roots import MAX_STEPS

# One channel has each of its cells cut into this many parts. More would smooth its distribution
# further, and make it longer to sort.
PARTS = 32
# Stands for an infinite y, and keeps products finite.
_FAR = 1e200
# A threshold is a hint for the next replicate if its CLb misses the quantile by this fraction.
# Replicates mostly differ by less, so it lies on the same side for them; a nearer one may not.
_HINT_MARGIN = 0.001
# Pairs of outcomes are taken in squares of this side, which fit a core's cache.
_TILE = 128
# Tiles under this tilted probability are skipped. Millions of such outcomes add up to under 1e-12.
_WEIGHTLESS = 1e-19


class Outcomes(NamedTuple):
    """Values of y and their tilted probabilities."""

    y: Array
    weight: Array

    def plus(self, other: "Outcomes") -> "Outcomes":
        """Every outcome of the sum."""
        return Outcomes(
            (other.y[:, None] + self.y).ravel(), jnp.outer(other.weight, self.weight).ravel()
        )

    def in_runs(self, size: int) -> "Outcomes":
        """As rows of `size`. Weightless outcomes fill the last."""
        spare = (0, -len(self.y) % size)
        padded = jnp.pad(self.y, spare, mode="edge"), jnp.pad(self.weight, spare)
        return Outcomes(*(x.reshape(-1, size) for x in padded))

    def sorted(self) -> "Outcomes":
        """By y. Values within about 1e-12 of one another, relatively, may come in either order."""
        # XLA sorts plain integers several times as fast as pairs, so the index rides in the last
        # bits of an integer that rises with y.
        bits = lax.bitcast_convert_type(lax.stop_gradient(self.y), jnp.int64)
        keys = jnp.where(bits < 0, bits ^ (2**63 - 1), bits)
        last = (1 << (len(keys) - 1).bit_length()) - 1
        order = lax.sort((keys & ~last) | jnp.arange(len(keys)), is_stable=False) & last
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
    logs = jnp.where(sizes > 0, cells.along(log_weight, middles), 10 * LOG_ZERO)
    shares = sizes * jnp.exp(logs - lax.stop_gradient(jnp.max(logs, axis=1, keepdims=True)))
    weight = jnp.sum(jnp.exp(log_weight), axis=2) * shares / jnp.sum(shares, axis=1, keepdims=True)
    return Outcomes(cells.along(y, middles).ravel(), weight.ravel())


class SortedOutcomes(NamedTuple):
    """Sorted outcomes between two sentinels, and each hypothesis's partial sums up to each gap.

    The sums are as `Statistic.log_tails` takes them.
    """

    y: Array  # [outcomes + 2]
    sums: Array  # [2, outcomes + 1], relative to the outcome next to the gap on the summed side

    @classmethod
    def of(cls, outcomes: Outcomes, rate: Array) -> "SortedOutcomes":
        y, weight = outcomes.sorted()

        def summed_side(x: Array) -> Array:
            return jnp.where(rate[:, None] >= 0, x, x[..., ::-1])

        decay = jnp.exp(-jnp.abs(rate[:, None] * summed_side(jnp.diff(y))))
        sums = _decaying_sums(summed_side(weight), jnp.pad(decay, ((0, 0), (1, 0))))
        edged = jnp.pad(y, 1, constant_values=(-_FAR, _FAR))
        return cls(edged, summed_side(jnp.pad(sums, ((0, 0), (1, 0)))))


def _decaying_sums(weight: Array, decay: Array) -> Array:
    """S[i] = weight[i] + decay[i] S[i - 1] along the last axis, with decay[0] = 0, by doubling."""

    def double(
        pair: tuple[Array, Array], step: Array | np.ndarray
    ) -> tuple[tuple[Array, Array], None]:
        sums, decay = pair
        return (sums + decay * jnp.roll(sums, step, 1), decay * jnp.roll(decay, step, 1)), None

    steps = 1 << np.arange((weight.shape[1] - 1).bit_length())
    return lax.scan(double, (weight, decay), steps)[0][0]


class _PartialSums(NamedTuple):
    """Both hypotheses' sums up to a threshold, and y of the nearest outcomes on its two sides."""

    sums: Array
    below: Array
    above: Array


def _over_all(sums: Callable[[Outcomes], _PartialSums], lists: Sequence[Outcomes]) -> _PartialSums:
    """The sums over one list, or over every pair from two.

    Pairs go in tiles that stay in the cache, and weightless tiles are left out.
    """
    if len(lists) == 1 or len(lists[0].y) <= _TILE:
        return sums(functools.reduce(Outcomes.plus, lists))
    rows, columns = (part.in_runs(_TILE) for part in lists)
    nothing = _PartialSums(jnp.zeros(2), jnp.float64(-_FAR), jnp.float64(_FAR))

    @jax.checkpoint
    def tile(row: Outcomes, column: Outcomes) -> _PartialSums:
        weightless = jnp.max(row.weight) * jnp.max(column.weight) < _WEIGHTLESS
        return lax.cond(weightless, lambda: nothing, lambda: sums(row.plus(column)))

    each = lax.map(lambda row: lax.map(functools.partial(tile, row), columns), rows)
    return _PartialSums(jnp.sum(each.sums, axis=(0, 1)), jnp.max(each.below), jnp.min(each.above))


class _QuantileBracket(NamedTuple):
    """The quantile is an outcome from `low` to `high`. CLb rises from `under` to `over` there."""

    low: Array
    high: Array
    under: Array
    over: Array
    hints: Array  # [2]: the last thresholds that were clearly under and clearly over
    stalled: Array  # whether the last step failed to halve the distance to the quantile
    units: Array  # [2]: the CLb that a tilted probability of one stands for, at either end
    steps: Array


def tails_of_sum(
    statistic: Statistic,
    left: Sequence[Outcomes],
    right: SortedOutcomes,
    hints: Array,
    slack: float = 0.0,
    small_step: float = 0.0,
) -> tuple[Array, Sum]:
    """Hints for a similar sum, and the tails of the sum of `right` and the one or two lists `left`.

    A quantile is found by a bracketing search, which first tries the two thresholds `hints`. Zeros
    will do, since the anchor is near it. The search may stop once CLb is within the fraction
    `slack`, or on a step of CLb whose tilted probability is under `small_step`. What is left then
    counts as misplaced.
    """
    rate, tie = statistic.rate[:, None], statistic.tie

    def sums(left: Outcomes, threshold: Array) -> _PartialSums:
        index = count_up_to(right.y[1:-1], threshold + tie - left.y)
        below, above = left.y + take(right.y, index), left.y + take(right.y, index + 1)
        exponent = jnp.maximum(rate * (jnp.where(rate >= 0, below, above) - threshold), -700.0)
        terms = jax.vmap(take, (0, None))(right.sums, index) * jnp.exp(exponent)
        return _PartialSums(jnp.sum(left.weight * terms, axis=1), jnp.max(below), jnp.min(above))

    def up_to(threshold: Array) -> _PartialSums:
        return _over_all(lambda left: sums(left, threshold), left)

    goal = jnp.exp(statistic.log_quantile)
    rarer = jnp.minimum(goal, 1 - goal)
    variances = moments(statistic.y, jnp.exp(statistic.log_weight))[1]
    stride = lax.stop_gradient(jnp.sqrt(jnp.sum(variances)) / 4 + tie)

    def narrow(state: _QuantileBracket) -> _QuantileBracket:
        # After the hints comes interpolation, or bisection while that fails to halve the miss.
        share = (goal + slack * rarer / 2 - state.under) / (state.over - state.under)
        share = jnp.clip(share, 0.02, 0.98)
        share = jnp.where(state.stalled, 0.5, share)
        hint = hints[jnp.minimum(state.steps, 1)]
        hinted = (state.steps < 2) & (hint >= state.low - 2 * tie) & (hint < state.high)
        trial = state.low + share * (state.high - state.low)
        # Far from the tilt's centre the sums are noise, so a bracket is opened by steps.
        reach = stride * 2.0**state.steps
        trial = jnp.where(state.under == 0, jnp.maximum(trial, state.high - reach), trial)
        trial = jnp.where(state.over == 1, jnp.minimum(trial, state.low + reach), trial)
        # A cut takes in its ties, and must still end inside the bracket.
        trial = jnp.where(hinted, hint, trial - tie)
        found = lax.stop_gradient(up_to(trial))
        logs, gain = lax.stop_gradient(statistic.log_tails(found.sums, trial))
        clb, enough = jnp.exp(logs[0]), logs[0] >= statistic.log_quantile
        side = jnp.arange(2) == enough
        clear = side & (jnp.abs(clb - goal) > _HINT_MARGIN * rarer)
        state = state._replace(
            hints=jnp.where(clear, trial, state.hints),
            stalled=2 * jnp.abs(clb - goal) > jnp.minimum(goal - state.under, state.over - goal),
            units=jnp.where(side, gain[0] * clb, state.units),
            steps=state.steps + 1,
        )
        lower = state._replace(high=found.below, over=clb)
        upper = state._replace(low=found.above, under=clb)
        return jax.tree.map(lambda a, b: jnp.where(enough, a, b), lower, upper)

    def excess(state: _QuantileBracket) -> Array:
        """The CLb past the goal that may be due to outcomes past the quantile."""
        wide = statistic.expected & (state.high - state.low > 2 * tie)
        return jnp.where(wide, state.over - goal, 0.0)

    def go_on(state: _QuantileBracket) -> Array:
        on_step = state.stalled & (state.over - state.under < small_step * jnp.min(state.units))
        return (excess(state) > slack * rarer) & ~on_step & (state.steps < MAX_STEPS)

    low = right.y[1] + sum(jnp.min(part.y) for part in left)
    high = right.y[-2] + sum(jnp.max(part.y) for part in left)
    ends, zero = lax.stop_gradient((low, high)), jnp.zeros(())
    first = _QuantileBracket(
        *ends, zero, zero + 1, hints, jnp.bool(False), jnp.zeros(2), jnp.int64(0)
    )
    last = lax.while_loop(go_on, narrow, first)
    threshold = jnp.where(statistic.expected, last.high, 0.0)
    found = up_to(threshold)
    logs, gain = statistic.log_tails(found.sums, threshold)
    gap = jnp.where(found.above - tie < tie - found.below, found.above, found.below)
    misplaced = jnp.maximum(excess(last), 0.0) / lax.stop_gradient(gain[0] * goal + 1e-300)
    total = Sum(logs, gain, misplaced, gap=jnp.where(statistic.expected, jnp.inf, gap))
    return lax.stop_gradient(last.hints), total
