"""Enumerate more channels than fit in memory, by thinning out the light outcomes on the way."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._methods.independent.draws import random_bits
from gpjax._methods.independent.enumeration import Outcomes, meet, strongest_first
from gpjax._methods.independent.statistic import Statistic, Tails
from gpjax._numerics.loops import count_up_to, running_sum

# Outcomes kept of each channel and of each half.
_ENTRIES, _SIZE = 40, 2048
# Runs are repeated with other samples until their mean is this good, or there are this many.
_GOAL, _MOST_RUNS = 1e-3, 32


@dataclass(frozen=True)
class Thinning:
    """Heavy outcomes are kept as they are, and light ones are sampled without bias.

    All that remain are real outcomes, so ties and near ties keep their order at any scale.
    """

    def tails(self, statistic: Statistic, data: Any) -> Tails:
        tables = strongest_first(statistic)
        channels, width = tables.y.shape
        spare = np.zeros((channels % 2, width))
        tables = Outcomes(
            jnp.vstack([tables.y, spare]), jnp.vstack([tables.weight, np.eye(*spare.shape)])
        )
        halves = jax.tree.map(lambda x: x.reshape(-1, 2, width).swapaxes(0, 1), tables)

        def run(number: Array) -> tuple[Array, Array, Array]:
            """Both log tails, [a bound on their errors, the error of one outcome], and the gap."""
            # The offsets are fixed, so that the answer is a function of the model alone.
            counter = jnp.arange(2 * len(tables.y)).reshape(-1, 2, 2).swapaxes(0, 1)
            offsets = random_bits(jnp.uint64(0), counter * _MOST_RUNS + number) / 2.0**64
            both, variance, grain = lax.map(
                lambda x: _add_up(x[0], x[1], statistic.tie), (halves, offsets)
            )
            logs, gain, gap = meet(statistic, both.pick(0), both.pick(1))
            unseen = 2 * jnp.max(grain * jnp.max(both.weight, axis=1)[::-1])
            return logs, jnp.outer(jnp.stack([5 * jnp.sqrt(jnp.sum(variance)), unseen]), gain), gap

        def again(state: Any, number: Array) -> Any:
            def add() -> Any:
                logs, bounds, gap = run(number)
                runs = state[0].at[number].set(logs)
                return runs, number + 1, _errors(runs, number + 1, bounds), gap

            return lax.cond(jnp.sum(state[2]) > _GOAL, add, lambda: state), None

        start = jnp.zeros((_MOST_RUNS, 2)), jnp.int64(0), jnp.ones(2), jnp.zeros(())
        runs, count, errors, gap = lax.scan(again, start, jnp.arange(_MOST_RUNS))[0]
        error = jnp.sum(errors)
        logs = jnp.sum(runs, axis=0) / count
        return Tails.of(logs, error=error, tail_error=jnp.max(errors), noise=0.01 * error, gap=gap)


def _errors(runs: Array, count: Array, bounds: Array) -> Array:
    """The relative errors of the mean of the first `count` runs.

    The bound ignores how each half smooths the other. The scatter does not, given enough runs.
    """
    runs, (bound, unseen) = lax.stop_gradient((runs, bounds))
    made = jnp.arange(_MOST_RUNS)[:, None] < count
    variance = jnp.sum(made * (runs - jnp.sum(runs, axis=0) / count) ** 2, axis=0) / jnp.maximum(
        count - 1, 1
    )
    # Student's t for about one chance in 5,000, and the bias of a mean of logarithms.
    scatter = (3.7 + 20 / jnp.maximum(count - 2, 1)) * jnp.sqrt(variance / count) + variance / 2
    return jnp.minimum(
        bound / jnp.sqrt(count), jnp.where(count >= 6, scatter + unseen / count, jnp.inf)
    )


def _add_up(channels: Outcomes, offsets: Array, tie: Array) -> tuple[Outcomes, Array, Array]:
    """The sorted outcomes of a sum, a bound on the variance of its tails, and its grain."""

    @jax.checkpoint
    def add(total: Outcomes, item: Any) -> Any:
        channel, offset = item
        channel, first = _thin(channel, _ENTRIES, offset[0])
        total, second = _thin(total.plus(channel), _SIZE, offset[1])
        # Sampling along a sorted copy moves its cumulative sum by one grain at most.
        copies = jnp.sum(jnp.minimum(channel.weight / second, 1.0))
        variance = (first**2 + copies * second**2) / 4
        return _merge_ties(total.sorted(), tie), (variance, jnp.maximum(first, second))

    nothing = Outcomes(jnp.zeros(_SIZE), jnp.asarray(np.eye(1, _SIZE)[0]))
    total, (variance, grain) = lax.scan(add, nothing, (channels, offsets))
    return total, jnp.sum(variance), jnp.max(grain)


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
    grain = jnp.where(jnp.sum(jnp.minimum(weight / 1e-14, 1.0)) < size, 1e-14, grain)
    chance = jnp.minimum(weight / grain, 1.0)
    index = count_up_to(running_sum(chance), jnp.arange(size) + offset)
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
