"""Convolve the channels on a lattice in log Q, by FFT."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._methods.independent.statistic import Statistic, Tails
from gpjax._numerics.loops import first_true, largest, running_sum


@dataclass(frozen=True)
class Lattice:
    size: int

    def tails(self, statistic: Statistic, data: Any) -> Tails:
        y, weight, rate = statistic.y, jnp.exp(statistic.log_weight), statistic.rate
        low, high, mean = lax.stop_gradient(_extent(y, weight))
        # A spacing that divides the commonest step keeps equal channels on the lattice points,
        # so that their ties survive. Few divisors are used, to keep CLs smooth in s.
        step, steps = _steps(y, weight)
        parts = lax.stop_gradient(step) * (self.size - 64) / (high - low)
        parts = 2 ** (jnp.floor(4 * jnp.log2(parts)) / 4)
        parts = jnp.where(parts >= 1, jnp.floor(parts), parts)
        spacing = step / parts
        origin = jnp.round(self.size / 2 - lax.stop_gradient((low + high) / (2 * spacing)))
        position = y / spacing
        mass = _convolve(position, weight, origin, self.size)
        k = jnp.arange(self.size) - origin

        stray = jnp.sum(weight * jnp.minimum(jnp.abs(position - jnp.round(position)), 1e-3))
        aligned = (stray * spacing < statistic.tie) & (stray < 1e-6) & (parts >= 1)
        # The observed outcome is never split. It ties, so it is taken out and counted whole.
        own = jnp.prod(jnp.sum(jnp.where(jnp.abs(y) <= statistic.tie, weight, 0.0), axis=1))
        own = jnp.where(statistic.observed, own, 0.0)
        rest = mass - own * (k == 0)

        cut, beyond = lax.cond(
            statistic.observed, lambda: jnp.zeros(2), lambda: _quantile(statistic, rest, k, spacing)
        )
        cut = jnp.where(aligned, jnp.ceil(lax.stop_gradient(cut) - 0.5), cut)
        below = jnp.clip(cut - k + jnp.where(aligned, 1.0, 0.5), 0.0, 1.0)
        decay = rate[:, None] * spacing
        share = jnp.where(decay >= 0, below, 1 - below)
        sums = jnp.sum(share * rest * jnp.exp(jnp.minimum(decay * (k - cut), 30.0)), axis=1)
        # The trapezoid rule overshoots on a decaying exponential by a known factor.
        half = jnp.abs(decay[:, 0]) / 2 + 1e-9
        sums *= jnp.where(aligned, 1.0, jnp.tanh(half) / half)
        logs, gain = statistic.log_tails(sums + own * (rate >= 0), cut * spacing)

        def doubt_at(cut: Array) -> Array:
            return _doubt(position, weight, rest, origin + cut, parts, steps / spacing)

        doubt = jnp.max(jax.vmap(doubt_at)(jnp.stack([cut, beyond])))
        doubt = jnp.maximum(doubt, ~statistic.observed * _overshoot(weight, mass, k - cut))
        wrapped = jnp.abs(jnp.sum(mass * k) - mean / spacing) / self.size
        local = jnp.where(aligned, 0.0, doubt) * gain
        bulk = gain * (2 * wrapped + 1e-13 + jnp.where(aligned, 0.0, sums * (half**2 + 1e-6)))
        error = jnp.abs(local[1] - local[0]) + jnp.sum(bulk)
        return Tails.of(logs, error=error, tail_error=jnp.max(local + bulk), noise=1e-6 * error)


def _extent(y: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Bounds that hold all but about 1e-7 of the sum, and its mean."""
    means = jnp.sum(weight * y, axis=1, keepdims=True)
    mean, variance = jnp.sum(means), jnp.sum(weight * (y - means) ** 2)
    skew = 4.5 * jnp.sum(weight * (y - means) ** 3) / variance
    jumps = jnp.where(weight > 1e-8, y - means, 0.0)
    reach = 5.5 * jnp.sqrt(variance)
    low = jnp.minimum(jnp.min(jumps), jnp.minimum(skew, 0.3 * reach) - reach)
    high = jnp.maximum(jnp.max(jumps), jnp.maximum(skew, -0.3 * reach) + reach)
    return jnp.minimum(mean + low, 0.0), jnp.maximum(mean + high, 0.0), mean


def _steps(y: Array, weight: Array) -> tuple[Array, Array]:
    """The change in y for one more event: in a typical channel, and in each."""
    n = jnp.arange(float(y.shape[1]))
    n = n - jnp.sum(weight * n, axis=1, keepdims=True)
    spread = jnp.sum(weight * n**2, axis=1) + 1e-100
    steps = jnp.abs(jnp.sum(weight * n * y, axis=1)) / spread
    variance = spread * steps**2
    typical = jnp.sum(variance * steps) / jnp.sum(variance)
    matters = variance > 1e-6 * jnp.max(variance)
    return steps[largest(jnp.where(matters, -jnp.abs(steps - typical), -jnp.inf))], steps


def _convolve(position: Array, weight: Array, origin: Array, size: int) -> Array:
    """The distribution of the sum on a circular lattice, with zero at index `origin`."""
    channels, width = position.shape
    blocks = -(-channels // max(1, min(2**15 // size, 2**18 // width)))
    rows = -(-channels // blocks)
    spare = ((0, blocks * rows - channels), (0, 0))
    position = jnp.pad(position.at[0].add(origin), spare)
    weight = jnp.pad(weight, spare, constant_values=1 / width)

    def spectrum(position: Array, weight: Array) -> Array:
        # Catmull-Rom weights keep each channel's mean and variance, so that thousands of
        # channels do not blur the sum, and they are smooth in the position.
        left = jnp.floor(position)
        f, g = position - left, 1 - (position - left)
        shares = [
            -f * g * g / 2,
            g + f * g * (1 - 1.5 * f),
            f + f * g * (1 - 1.5 * g),
            -f * f * g / 2,
        ]
        index = (left.astype(int)[..., None] + jnp.arange(-1, 3)) & (size - 1)
        index += size * jnp.arange(rows)[:, None, None]
        grid = jnp.zeros(rows * size).at[index].add(weight[..., None] * jnp.stack(shares, -1))
        return jax.tree.reduce(jnp.multiply, list(jnp.fft.rfft(grid.reshape(rows, size))))

    if blocks == 1:
        return jnp.fft.irfft(spectrum(position, weight))
    times = jax.checkpoint(lambda product, block: (product * spectrum(*block), None))
    tables = position.reshape(blocks, rows, width), weight.reshape(blocks, rows, width)
    return jnp.fft.irfft(lax.scan(times, jnp.ones(size // 2 + 1, complex), tables)[0])


def _quantile(statistic: Statistic, mass: Array, k: Array, spacing: Array) -> Array:
    """Where the background's distribution reaches the quantile, and one a little higher.

    Both are in lattice units. If the true sum stops just short of the first, its quantile is the
    next outcome, however far off and heavy that is. The second finds it, for the error.
    """
    rate = statistic.rate[0]
    p = mass * jnp.exp(jnp.minimum(statistic.log_scale[0] + rate * spacing * k, 600.0))
    # Rounding noise grows along the tilt, so the sum runs from the quiet end.
    p = jnp.where(rate >= 0, p, p[::-1])
    below, above = jnp.exp(statistic.log_quantile), -jnp.expm1(statistic.log_quantile)
    more = jnp.arange(2.0) * jnp.minimum(5e-4 * below, above / 2)
    goal = jnp.where(rate >= 0, below + more, above - more)
    total = running_sum(p)
    i = jnp.stack([first_true(total >= level) for level in goal])
    reached = i + 0.5 - (total[i] - goal) / p[i]
    return k[0] + jnp.where(rate >= 0, reached, len(k) - 1 - reached)


def _overshoot(weight: Array, mass: Array, offset: Array) -> Array:
    """The most that the outcome at a quantile can weigh: it counts whole, and the lattice cuts it.

    `_doubt` misses it where a weak channel puts one outcome at every lattice point.
    """
    weight, mass = lax.stop_gradient((weight, mass))
    heaviest = jnp.prod(jnp.max(weight, axis=1))
    return jnp.minimum(heaviest, jnp.max(jnp.where(jnp.abs(offset) < 2, mass, 0.0)))


def _doubt(
    position: Array, weight: Array, mass: Array, cut: Array, period: Array, steps: Array
) -> Array:
    """How much probability the lattice may have put on the wrong side of index `cut`.

    Structure finer than the lattice is judged by the structure just above it: the fourth
    difference of the cumulative sum near the cut. Two things can look smooth and hide more: a
    clump of near ties, far denser than a bell curve, and the comb that equal channels make, with
    teeth `period` apart. Nothing can exceed the probability that lies near the cut.
    """
    position, weight, mass, cut = lax.stop_gradient((position, weight, mass, cut))
    off = position - jnp.round(position)
    blur = jnp.ceil((jnp.sum(weight * off**2) + 1e-9) ** 0.25)
    edges = jnp.round(cut) + blur * jnp.arange(-7.0, 8.0)
    near = jnp.round(cut) + jnp.arange(-56.0, 57.0)
    inside = (near > edges[:-1, None]) & (near <= edges[1:, None])
    bins = jnp.sum(inside * mass[near.astype(int) & (len(mass) - 1)], axis=1)
    rough = 1.5 * jnp.max(jnp.abs(jnp.diff(bins, 3)))
    means = jnp.sum(weight * position, axis=1, keepdims=True)
    variances = jnp.sum(weight * (position - means) ** 2, axis=1)
    clump = jnp.maximum(jnp.max(bins) - 0.8 * blur / jnp.sqrt(jnp.sum(variances)), 0.0)
    # A clump is smooth after all if many unlike channels spread it over the lattice.
    spreading = (variances > 1) & (jnp.abs(steps / period - 1) > 0.02)
    clump *= jnp.prod(jnp.where(spreading, jnp.max(weight, axis=1), 1.0)) > 1e-10

    phase = 2 * jnp.pi * position / period
    power = (
        jnp.sum(weight * jnp.cos(phase), axis=1) ** 2
        + jnp.sum(weight * jnp.sin(phase), axis=1) ** 2
    )
    tooth = jnp.max(bins) / blur * period
    comb = jnp.where(period < 4 * blur, jnp.sqrt(jnp.prod(power)) * tooth, 0.0)
    return jnp.minimum(rough + 2 * clump + comb, jnp.sum(jnp.abs(bins[4:10])))
