"""Sum over outcomes by meeting in the middle: list two halves, sort one, and search it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._loops import running_sum
from gpjax._methods.draws import random_bits
from gpjax._roots import MAX_STEPS
from gpjax._statistic import Statistic, Tails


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
    """Every outcome of the `channels` channels that have signal; at most three."""

    channels: int

    def tails(self, statistic: Statistic, data: Any) -> Tails:
        tables = _strongest_first(statistic)
        left = tables.pick(1) if self.channels > 1 else Outcomes(jnp.zeros(1), jnp.ones(1))
        if self.channels == 3:
            left = left.plus(tables.pick(2))
        sums, threshold, gap = _meet(statistic, left.pick(None), tables.pick(0).sorted().pick(None))
        return Tails.of(statistic.log_tails(sums[0], threshold)[0], gap=gap)


@dataclass(frozen=True)
class Thinned:
    """Each half keeps `size` outcomes, and each channel `entries`, in `copies` separate runs.

    Heavy outcomes are kept as they are, and light ones are sampled without bias. All that
    remain are real outcomes, so ties and near ties keep their order at any scale.
    """

    size: int
    entries: int
    copies: int

    def tails(self, statistic: Statistic, data: Any) -> Tails:
        tables = _strongest_first(statistic)
        pairs = (len(tables.y) + 1) // 2
        spare = ((0, len(tables.y) % 2), (0, 0))
        weight = jnp.pad(tables.weight, spare).at[len(tables.y) :, 0].set(1.0)
        halves = jax.tree.map(
            lambda x: x.reshape(pairs, 2, -1).swapaxes(0, 1),
            Outcomes(jnp.pad(tables.y, spare), weight),
        )
        # The offsets are fixed, so that the answer is a function of the model alone.
        counter = jnp.arange(pairs * self.copies * 4).reshape(pairs, self.copies, 2, 2)
        offsets = jnp.moveaxis(random_bits(jnp.uint64(0), counter) / 2.0**64, 0, 2)
        half = jax.vmap(lambda channels, offsets: self._half(channels, offsets, statistic.tie))
        both, variance, grain = jax.vmap(half, (None, 0))(halves, offsets)
        sums, threshold, gap = _meet(
            statistic, both.pick((..., 0, slice(None))), both.pick((..., 1, slice(None)))
        )
        logs, gain = statistic.log_tails(jnp.mean(sums, axis=0), threshold)

        doubt = jnp.full(2, 5 * jnp.sqrt(jnp.sum(variance)) / self.copies)
        if self.copies > 1:
            # The bound above ignores how each half smooths the other; the scatter does not.
            unseen = 2 * jnp.max(grain * jnp.max(both.weight, axis=2)[:, ::-1]) / self.copies
            scatter = jnp.std(lax.stop_gradient(sums), axis=0, ddof=1) / self.copies**0.5
            doubt = jnp.minimum(doubt, 7 * scatter + unseen)
        errors = doubt * gain
        error = jnp.sum(errors)
        return Tails.of(logs, error=error, tail_error=jnp.max(errors), noise=0.01 * error, gap=gap)

    def _half(
        self, channels: Outcomes, offsets: Array, tie: Array
    ) -> tuple[Outcomes, Array, Array]:
        """Add up channels. Also returns a bound on the variance of any tail, and the grain."""

        @jax.checkpoint
        def add(total: Outcomes, item: Any) -> Any:
            channel, offset = item
            channel, first = _thin(channel, self.entries, offset[0])
            total, second = _thin(total.plus(channel), self.size, offset[1])
            # Sampling along a sorted copy moves its cumulative sum by one grain at most.
            copies = jnp.sum(jnp.minimum(channel.weight / (second + 1e-300), 1.0))
            variance = (first**2 + copies * second**2) / 4
            return _merge_ties(total.sorted(), tie), (variance, jnp.maximum(first, second))

        nothing = Outcomes(jnp.zeros(self.size), jnp.zeros(self.size).at[0].set(1.0))
        total, (variance, grain) = lax.scan(add, nothing, (channels, offsets))
        return total, lax.stop_gradient(jnp.sum(variance)), jnp.max(grain)


def _strongest_first(statistic: Statistic) -> Outcomes:
    """The channels in order of variance, so that the order they were given in is forgotten."""
    y, weight = statistic.y, jnp.exp(statistic.log_weight)
    variance = jnp.sum(weight * (y - jnp.sum(weight * y, axis=1, keepdims=True)) ** 2, axis=1)
    return Outcomes(y, weight).pick(jnp.argsort(-variance))


def _thin(outcomes: Outcomes, size: int, offset: Array) -> tuple[Outcomes, Array]:
    """Keep `size` outcomes: all that outweigh the grain, and a systematic sample of the rest.

    This is the resampling of Fearnhead and Clifford, J. R. Statist. Soc. B 65 (2003) 887.
    """
    weight = lax.stop_gradient(outcomes.weight)

    def refine(_: int, grain: Array) -> Array:
        light = weight < grain
        room = size - jnp.sum(~light)
        return jnp.maximum(
            jnp.sum(weight * light) / jnp.maximum(room, 1), grain * (room < 1) + 1e-14
        )

    grain = lax.fori_loop(0, 6, refine, jnp.sum(weight) / size)
    grain = jnp.where(jnp.sum(weight > 1e-14) < size, 1e-14, grain)
    chance = jnp.minimum(weight / grain, 1.0)
    index = jnp.searchsorted(running_sum(chance), jnp.arange(size) + offset)
    real = index < len(weight)
    kept = outcomes.pick(jnp.minimum(index, len(weight) - 1))
    scale = jnp.where(real, 1 / jnp.maximum(chance[index], 1e-300), 0.0)
    return Outcomes(jnp.where(real, kept.y, kept.y[0]), kept.weight * scale), grain


def _merge_ties(outcomes: Outcomes, tie: Array) -> Outcomes:
    """Move the weight of each run of equal, sorted values to the last of them."""
    last = jnp.append(jnp.diff(outcomes.y) > 1e-3 * tie, True)
    run = (running_sum(last.astype(float)) - last).astype(int)
    weight = jnp.zeros_like(outcomes.weight).at[run].add(outcomes.weight)
    return Outcomes(outcomes.y, jnp.where(last, weight[run], 0.0))


def _meet(statistic: Statistic, left: Outcomes, right: Outcomes) -> tuple[Array, Array, Array]:
    """The sums that `Statistic.log_tails` takes [copies, 2], the threshold, and the gap.

    Both halves have shape [copies, outcomes], and `right` is sorted.
    """
    rate, tie = statistic.rate[:, None, None], statistic.tie
    terms = jnp.log(right.weight + 1e-300) + rate * right.y
    terms = lax.cumlogsumexp(jnp.where(rate >= 0, terms, terms[..., ::-1]), axis=2)
    terms = jnp.pad(terms, ((0, 0), (0, 0), (1, 0)), constant_values=-jnp.inf)
    partial_sums = jnp.where(rate >= 0, terms, terms[..., ::-1])
    edged = jnp.pad(right.y, ((0, 0), (1, 1)), constant_values=((0, 0), (-jnp.inf, jnp.inf)))

    def sums_at(threshold: Array) -> tuple[Array, Array, Array]:
        """Also returns the nearest outcomes that count and that do not."""
        search = jax.vmap(lambda a, v: jnp.searchsorted(a, v, side="right"))
        index = search(right.y, threshold + tie - left.y)
        inner = jnp.take_along_axis(partial_sums, index[None], axis=2)
        sums = jnp.sum(left.weight * jnp.exp(inner + rate * (left.y - threshold)), axis=2).T
        below = jnp.max(left.y + jnp.take_along_axis(edged, index, axis=1))
        above = jnp.min(left.y + jnp.take_along_axis(edged, index + 1, axis=1))
        return sums, below, above

    def narrow(state: Any) -> Any:
        low, high, count = state
        middle = (low + high) / 2
        sums, below, above = sums_at(middle)
        log_clb = statistic.log_tails(jnp.mean(sums, axis=0), middle)[0][0]
        enough = log_clb >= jnp.log(statistic.quantile)
        return lax.stop_gradient(
            (jnp.where(enough, low, above), jnp.where(enough, below, high), count + 1)
        )

    def go_on(state: Any) -> Array:
        return ~statistic.observed & (state[1] - state[0] > 2 * tie) & (state[2] < MAX_STEPS)

    ends = jnp.min(left.y) + jnp.min(right.y), jnp.max(left.y) + jnp.max(right.y)
    _, high, _ = lax.while_loop(go_on, narrow, lax.stop_gradient((*ends, 0)))
    threshold = jnp.where(statistic.observed, 0.0, high)
    sums, below, above = sums_at(threshold)
    return sums, threshold, jnp.where(above - tie < tie - below, above, below)
