"""The distribution of log Q, as the summations get it: a sum of independent table entries.

Every entry is measured from an anchor, the observed count where there is one, so that the
observed outcome sits at exactly zero. The probabilities are tilted by Q^θ, with θ chosen to
centre them on the threshold. One well-scaled distribution then serves both hypotheses, however
far out in their tails the threshold lies.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.groups import Cells
from gpjax._likelihood.priors import LARGEST_COUNT
from gpjax._likelihood.tables import LOG_ZERO, Tables
from gpjax._methods.independent import flat
from gpjax._methods.independent.tilting import (
    Tail,
    certain_tail_bound,
    moments,
    sigma_among_the_rest,
    solve_tilt,
    tilt,
)
from gpjax._numerics.loops import first_true, largest, maybe_true, running_sum
from gpjax._numerics.poisson import log_pmf
from gpjax._numerics.quadrature import log_phi

# log Q is clipped this far below both zero and the threshold, which moves CLs by under 1e-16.
# Deeper entries would only stretch a lattice.
_DEPTH = 40.0


class Statistic(NamedTuple):
    """y = Σᵢ y[i, nᵢ], whose lower tail is wanted. Pairs are [background, signal+background].

    Under each hypothesis, P(y) = tilted P(y) × exp(log_scale + rate × y).
    """

    y: Array  # [channels, width]: sign × (log Q - log Q at the anchor)
    log_weight: Array  # [channels, width]: tilted, and normalised in each channel
    log_p: Array  # [2, channels, width]: untilted
    cells: Cells | None
    rate: Array  # [2]
    log_scale: Array  # [2]
    log_total: Array  # [2]: the probability of all outcomes with a finite Q
    p_certain_tail: Array  # [2]: that of the low-count tail, which the tilted tables leave out
    sign: Array | np.float64  # 1 for the lower tail of Q, and -1 for the upper
    expected: Array  # whether the threshold is the background's quantile Φ(sigma), or else y = 0
    sigma: Array
    log_quantile: Array  # log Φ(sigma)
    tie: Array  # values of y this close are equal
    tie_break_shift: Array  # how far y may have been moved to order a flat Q by its count
    log_floor: Array  # [2]: the probability of the smallest Q
    on_floor: Array  # whether the threshold is the smallest Q
    missing: Array  # the tilted probability at the tables' ends, or inf if they are unusable

    def log_tails(self, sums: Array, threshold: Array) -> tuple[Array, Array]:
        """log P(y ≤ threshold) under both hypotheses, and its gain: |d log P / d sums|.

        `sums` is Σ tilted P(y) exp(rate (y - threshold)) on the side where the exponential
        decays: up to the threshold if rate ≥ 0, and above it otherwise.
        """
        log_unit = self.log_scale + self.rate * threshold
        part = log_unit + jnp.log(jnp.maximum(sums, 1e-300))
        low_side = (self.rate >= 0) == (self.sign > 0)
        log_certain = jnp.log(jnp.maximum(self.p_certain_tail, 1e-300))
        part = jnp.where(
            low_side & (self.p_certain_tail > 0), jnp.logaddexp(part, log_certain), part
        )
        other = jnp.where(self.rate < 0, jnp.minimum(part - self.log_total, -1e-15), -1.0)
        logs = jnp.where(self.rate < 0, self.log_total + jnp.log1p(-jnp.exp(other)), part)
        return jnp.minimum(logs, 0.0), jnp.exp(jnp.minimum(log_unit - logs, 700.0))


class Sum(NamedTuple):
    """What a summation finds. `logs` and `gain` are as `Statistic.log_tails` gives them."""

    logs: Array
    gain: Array
    misplaced: Array | float = 0.0  # tilted probability that may be across the threshold
    error: Array | float = 0.0  # any other relative error, on CLs
    tail_error: Array | float = 0.0  # and on the worse tail
    gap: Array | float = jnp.inf  # y of the outcome nearest to a tie, if known
    density: Array | float = jnp.inf  # the tilted density of y at the threshold, if known


def _at(values: Array, index: Array) -> Array:
    """Each channel's entry at its index, as a column."""
    chosen = jnp.arange(values.shape[1]) == index[:, None]
    return jnp.sum(jnp.where(chosen, values, 0.0), axis=1, keepdims=True)


def _without_background(
    channels: Channels, s: Array, tables: Tables, index: Array
) -> tuple[Array, Array]:
    """Take the limit b → 0⁺ in channels without background. Returns log P and `log_total`.

    An event there outweighs everything else in Q. If none was seen, outcomes that have one lie
    above the threshold and are dropped. Otherwise b is set small enough to act as the limit,
    and no smaller, since it stretches the range of log Q.
    """
    n, signal_only = tables.counts, channels.signal_only
    seen = jnp.any(signal_only & (_at(n, index)[:, 0] > 0))
    signal = lax.stop_gradient(s * (channels.signal + channels.signal_sigma))
    rare = n * jnp.log(jnp.max(signal * signal_only) + 1e-300) + log_pmf(n, 1.0) + 1
    if tables.cells is not None:
        rare += tables.cells.log_weight
    rare = jnp.where(tables.signal > LOG_ZERO, rare, LOG_ZERO)
    x = lax.stop_gradient(tables.signal - jnp.where(signal_only[:, None], rare, tables.null))
    means, variances = moments(x - _at(x, index), jnp.exp(lax.stop_gradient(tables.signal)))
    spread = jnp.abs(jnp.sum(means)) + 10 * jnp.sqrt(jnp.sum(variances))
    # The signal's counts may lie beyond the tables, and then this bounds what they add to log Q.
    rate = lax.stop_gradient(channels.background + channels.background_sigma)
    spread += jnp.sum(jnp.where(channels.no_background, 0.0, signal * jnp.log1p(signal / rate)))
    null = jnp.where(signal_only[:, None], rare - n * (40 + spread), tables.null)
    log_total = jnp.sum(jnp.where(signal_only & ~seen, tables.signal[:, 0], 0.0))
    log_p = jnp.where(
        signal_only[:, None] & (n > 0) & ~seen, LOG_ZERO, jnp.stack([null, tables.signal])
    )
    return log_p, jnp.array([0, log_total])


def statistic(
    channels: Channels, s: Array, tables: Tables, tail: Tail, set_aside: bool, zero_background: bool
) -> Statistic:
    """The tilted distribution of log Q, without its low-count tail if `set_aside`.

    `zero_background` says that a channel with signal may have no background.
    """
    counts, width = tables.counts, tables.counts.shape[1]

    def entry(count: Array) -> Array:
        return jnp.minimum(jnp.sum(counts < count[:, None] - 0.25, axis=1), width - 1)

    typical = jnp.where(tail.expected, lax.stop_gradient(channels.background) // 1, tail.anchor)
    index = entry(typical)
    usable = tail.expected | jnp.all(_at(counts, index)[:, 0] == typical)
    usable &= ~jnp.any(jnp.isnan(tables.null + tables.signal))
    usable &= jnp.all(s * channels.signal < LARGEST_COUNT / 10)
    log_p, log_total = jnp.stack([tables.null, tables.signal]), jnp.zeros(2)
    if zero_background:
        log_p, log_total = _without_background(channels, s, tables, index)
    log_p = jnp.where(
        jnp.isnan(log_p) | (channels.no_signal[:, None] & (counts > 0)), LOG_ZERO, log_p
    )

    # Q is smallest at n = 0, which also stands in for the dropped entries.
    log_q = log_p[1] - log_p[0]
    log_q = jnp.where(log_p[0] > LOG_ZERO, log_q, log_q[:, :1])
    flat_tolerance = flat.tie_tolerance(channels, s, tables)
    log_q, tolerance = flat.split_ties(channels, s, counts, log_q, flat_tolerance, tail.expected)

    # The tolerance on ties grows with the terms that were rounded on the way to log Q.
    fixed, null = lax.stop_gradient((log_q, log_p[0]))
    least, level = jnp.min(fixed, axis=1, keepdims=True), jnp.sum(_at(fixed, index))
    height = level - jnp.sum(least)
    size = jnp.where(tail.expected, 0.0, jnp.abs(level)) - jnp.sum(_at(null, index))
    tie = 1e-10 + 1e-12 * len(counts) + 1e-14 * size + tolerance
    ordered, tie_break_shift = flat.follows_count(channels), 3 * tie + tables.spline_error

    # No tilt reaches the smallest Q, so a threshold there has its tails in closed form.
    lowest = fixed - least <= tie
    log_floor = tilt(fixed, jnp.where(lowest, log_p[0], LOG_ZERO), jnp.zeros(()))[1]
    log_quantile = log_phi(tail.sigma)
    on_floor = jnp.where(tail.expected, log_floor >= log_quantile, height <= tie)
    on_floor &= jnp.all((counts[:, 0] == 0) | jnp.all(lowest, axis=1))

    # Clip log Q far below the threshold, and set the low-count tail aside.
    clip = jnp.minimum(level, 0.0) - _DEPTH - jnp.abs(tail.sigma) * jnp.sqrt(2 * jnp.abs(level))
    clipped, kept, p_certain_tail = jnp.where(log_q < clip, clip, log_q), log_p[0], jnp.zeros(2)
    if set_aside:
        given = lax.stop_gradient((clipped, log_p, level, tail, log_quantile))
        low = clipped < certain_tail_bound(*given)[:, None]
        if tables.cells is not None:
            # A cell goes whole or not at all, unless its two entries are single counts.
            whole = (low[:, ::2] & low[:, 1::2]) | (tables.cells.size == 2)
            low &= jnp.repeat(whole, 2, axis=1)
        lost = jnp.minimum(jnp.sum(jnp.where(low, jnp.exp(log_p), 0.0), axis=2), 1 - 1e-15)
        p_certain_tail = jnp.exp(log_total) * -jnp.expm1(jnp.sum(jnp.log1p(-lost), axis=1))
        kept = jnp.where(low, LOG_ZERO, kept)

    # Find the tilt, from log Q above its least value.
    fixed, null, sigma = lax.stop_gradient((clipped, kept, tail.sigma))
    least = jnp.min(jnp.where(null > LOG_ZERO, fixed, jnp.inf), axis=1, keepdims=True)
    x = jnp.maximum(fixed - least, 0.0)
    if set_aside:
        sigma = sigma_among_the_rest(*lax.stop_gradient((sigma, log_quantile, p_certain_tail[0])))
    sigma *= ~on_floor
    null = tilt(x, null, jnp.zeros(()))[0]
    theta, found = solve_tilt(x, null, level - jnp.sum(least) + tie, tail.expected, sigma)
    # No tilt reaches a quantile that lies among the lowest entries.
    untilted = on_floor | (~found & tail.expected & (sigma < 0))
    # On a flat top of Q, a steeper one would part values that are equal but for rounding.
    steepest = lax.stop_gradient(
        0.25 / jnp.where(ordered, tie_break_shift, jnp.maximum(tie, flat_tolerance))
    )
    theta = jnp.where(untilted, 0.0, jnp.fmin(theta, steepest))
    # Only single counts can end short of the threshold.
    found |= tables.cells is not None

    # For a quantile, the anchor is an outcome near it: as a rule, the likeliest tilted one.
    near = largest(null + theta * x)
    if len(counts) == 1 and tables.cells is not None:
        near = entry(tail.anchor)
    elif maybe_true(ordered):
        quantile = first_true(running_sum(jnp.exp(log_p[0])) >= jnp.exp(log_quantile))
        near = jnp.where(ordered, quantile, near)
    anchor = jnp.where(tail.expected, _at(clipped, near), _at(log_q, index))
    y = clipped - anchor
    if maybe_true(ordered):
        rising = flat.by_count(channels, y, jnp.where(tail.expected, near, index), tie_break_shift)
        y = jnp.where(ordered, rising, y)
    log_weight, log_norm = tilt(y, kept, theta)

    # Much tilted probability at a table's ends shows that it is too narrow.
    missing = jnp.zeros(())
    if tables.cells is None:
        # Clipped entries could outweigh the end of a table that the signal has left far behind.
        true = lax.stop_gradient(jnp.where(theta > 0, log_q, clipped) - anchor)
        # No tilt can single out the upper tail of a flat Q.
        within = jnp.where(ordered & (tail.sign < 0) & (y < 0), LOG_ZERO, lax.stop_gradient(kept))
        edge, weight = max(1, width // 16), jnp.exp(tilt(true, within, theta)[0])
        missing = jnp.sum(weight[:, -edge:]) + jnp.sum(weight[:, :edge] * (counts[:, :1] > 0))
    return Statistic(
        y=tail.sign * y,
        log_weight=log_weight,
        log_p=log_p,
        cells=tables.cells,
        rate=tail.sign * (jnp.arange(2.0) - theta),
        log_scale=log_norm + jnp.arange(2.0) * jnp.sum(anchor),
        log_total=log_total,
        p_certain_tail=p_certain_tail,
        sign=tail.sign,
        expected=tail.expected,
        sigma=tail.sigma,
        log_quantile=log_quantile,
        tie=tie,
        tie_break_shift=ordered * tie_break_shift,
        log_floor=log_floor + jnp.arange(2.0) * jnp.sum(log_q[:, 0]),
        on_floor=on_floor,
        missing=jnp.where(usable & (found | untilted), missing, jnp.inf),
    )
