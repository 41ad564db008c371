"""Sum over outcomes by meeting in the middle: list two halves, sort one, and search it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.tables import NEVER
from gpjax._methods.independent.statistic import Statistic, Tails
from gpjax._numerics.loops import count_up_to
from gpjax._numerics.roots import MAX_STEPS


class Outcomes(NamedTuple):
    """Values of y and their tilted probabilities, along the last axis."""

    y: Array
    weight: Array

    def plus(self, other: "Outcomes") -> "Outcomes":
        """Every outcome of the sum: a shifted copy of `self` for each outcome of `other`."""
        return Outcomes(
            (other.y[:, None] + self.y).ravel(), jnp.outer(other.weight, self.weight).ravel()
        )

    def pick(self, index: Any) -> "Outcomes":
        return Outcomes(self.y[index], self.weight[index])

    def sorted(self) -> "Outcomes":
        return self.pick(jnp.argsort(self.y))


@dataclass(frozen=True)
class Enumeration:
    """Every outcome of up to three `channels` with signal, each with its likeliest `counts`."""

    channels: int
    counts: int

    def tails(self, statistic: Statistic, data: Any) -> Tails:
        tables, lost = strongest_first(statistic).pick(slice(self.channels)), jnp.zeros(())
        if tables.y.shape[1] > self.counts:
            order = jnp.argsort(-tables.weight, axis=1)
            lost = jnp.sum(jnp.take_along_axis(tables.weight, order[:, self.counts :], axis=1))
            tables = tables.pick((jnp.arange(self.channels)[:, None], order[:, : self.counts]))
        left = tables.pick(1) if self.channels > 1 else Outcomes(jnp.zeros(1), jnp.ones(1))
        if self.channels == 3:
            left = left.plus(tables.pick(2))
        logs, gain, gap = meet(statistic, left, tables.pick(0).sorted())
        error = lost * jnp.sum(gain)
        return Tails.of(logs, error=error, tail_error=error, gap=gap)


def strongest_first(statistic: Statistic) -> Outcomes:
    """The channels in order of variance, so that the order they were given in is forgotten."""
    y, weight = statistic.y, jnp.exp(statistic.log_weight)
    variance = jnp.sum(weight * (y - jnp.sum(weight * y, axis=1, keepdims=True)) ** 2, axis=1)
    return Outcomes(y, weight).pick(jnp.argsort(-variance))


def meet(statistic: Statistic, left: Outcomes, right: Outcomes) -> tuple[Array, Array, Array]:
    """`Statistic.log_tails` for the sum of two halves, and the gap. `right` must be sorted."""
    rate, tie = statistic.rate[:, None], statistic.tie
    terms = jnp.log(right.weight + 1e-300) + rate * right.y
    terms = _running_logsumexp(jnp.where(rate >= 0, terms, terms[:, ::-1]))
    terms = jnp.pad(terms, ((0, 0), (1, 0)), constant_values=NEVER)
    partial_sums = jnp.where(rate >= 0, terms, terms[:, ::-1])
    edged = jnp.pad(right.y, 1, constant_values=(-jnp.inf, jnp.inf))

    def tails_at(threshold: Array) -> tuple[Array, Array, Array, Array]:
        """Also returns the nearest outcomes that count and that do not."""
        index = count_up_to(right.y, threshold + tie - left.y)
        inner = partial_sums[:, index] + rate * (left.y - threshold)
        logs, gain = statistic.log_tails(jnp.sum(left.weight * jnp.exp(inner), axis=1), threshold)
        return logs, gain, jnp.max(left.y + edged[index]), jnp.min(left.y + edged[index + 1])

    def narrow(state: Any) -> Any:
        low, high, count = state
        logs, _, below, above = lax.stop_gradient(tails_at((low + high) / 2))
        enough = logs[0] >= statistic.log_quantile
        return jnp.where(enough, low, above), jnp.where(enough, below, high), count + 1

    def go_on(state: Any) -> Array:
        return ~statistic.observed & (state[1] - state[0] > 2 * tie) & (state[2] < MAX_STEPS)

    ends = jnp.min(left.y) + right.y[0], jnp.max(left.y) + right.y[-1]
    _, high, _ = lax.while_loop(go_on, narrow, (*lax.stop_gradient(ends), 0))
    logs, gain, below, above = tails_at(jnp.where(statistic.observed, 0.0, high))
    gap = jnp.where(above - tie < tie - below, above, below)
    return logs, gain, jnp.where(statistic.observed, gap, jnp.nan)


def _running_logsumexp(x: Array) -> Array:
    """`cumlogsumexp` along the last axis, as one short loop: XLA's own is slow to compile."""
    index = jnp.arange(x.shape[1])

    def double(x: Array, step: Array) -> tuple[Array, None]:
        return jnp.logaddexp(x, jnp.where(index >= step, jnp.roll(x, step, axis=1), NEVER)), None

    return lax.scan(double, x, 1 << jnp.arange((len(index) - 1).bit_length()))[0]
