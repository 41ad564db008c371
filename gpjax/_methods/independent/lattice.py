"""FFT convolution: each channel's tilted distribution of y is spread onto a lattice of equal steps.

The lattice is circular. `k` counts its points from y = 0, which lies at the index `origin`.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._methods.independent import grouping
from gpjax._methods.independent.outcomes import Outcomes, of_channel
from gpjax._methods.independent.statistic import Statistic, Sum
from gpjax._methods.independent.tilting import moments
from gpjax._numerics.loops import first_true, largest, running_sum

# The lattice spans this many standard deviations to either side, and more for a skewed sum. A
# wider one is coarser, and a narrower one lets more probability wrap round.
_REACH = 5.5
# The density near the threshold is the mean over this many points to either side. Fewer would
# take a heavy outcome for the density, and more would miss its slope.
_NEIGHBOURS = 24
# A quantile's error also covers a CLb this fraction higher, which is about the lattice's own error.
_LOOK_AHEAD = 5e-4
# Catmull and Rom's shares of the four nearest points, by the power of the position between them.
_SHARES = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


@dataclass(frozen=True)
class Lattice:
    """A summation on `size` points, a power of two, which span `stretch` times the usual range."""

    size: int = 4096
    stretch: float = 1.0
    set_aside = True
    precision = 1e-5

    def __call__(self, statistic: Statistic) -> Sum:
        y, weight, rate = statistic.y, jnp.exp(statistic.log_weight), statistic.rate
        size, (low, high) = self.size, lax.stop_gradient(_extent(y, weight))
        low, high = self.stretch * low, self.stretch * high
        # A spacing that divides the commonest step keeps equal channels on the lattice points,
        # so that their ties survive. Few divisors are used, to keep CLs smooth in s.
        step = _typical_step(statistic, weight)
        parts = lax.stop_gradient(step) * (size - 64) / (high - low)
        parts = 2 ** (jnp.floor(4 * jnp.log2(parts)) / 4)
        parts = jnp.where(parts >= 1, jnp.floor(parts), parts)
        spacing = step / parts
        origin = jnp.round(size / 2 - lax.stop_gradient((low + high) / (2 * spacing)))
        mass, mean = _distribution(statistic, weight, spacing, origin, size)
        k = jnp.arange(size) - origin

        # If every entry lies on a point, the convolution is exact, and ties count whole.
        offset = lax.stop_gradient(jnp.abs(y / spacing - jnp.round(y / spacing)))
        mean_offset = jnp.sum(weight * jnp.minimum(offset, 1e-3))
        aligned = (mean_offset * spacing < statistic.tie) & (mean_offset < 1e-6) & (parts >= 1)
        # The observed outcome is never split. It ties, so it is taken out and counted whole.
        observed = jnp.prod(jnp.sum(jnp.where(jnp.abs(y) <= statistic.tie, weight, 0.0), axis=1))
        observed = jnp.where(statistic.expected, 0.0, observed)
        rest = mass - observed * (k == 0)

        cuts, dip = lax.cond(
            statistic.expected,
            lambda: _quantile(statistic, rest, k, spacing),
            lambda: (jnp.zeros(2), jnp.zeros(())),
        )
        cut = jnp.where(aligned, jnp.ceil(lax.stop_gradient(cuts[0]) - 0.5), cuts[0])
        below = jnp.clip(cut - k + jnp.where(aligned, 1.0, 0.5), 0.0, 1.0)
        decay = rate[:, None] * spacing
        share = jnp.where(decay >= 0, below, 1 - below)
        sums = jnp.sum(share * rest * jnp.exp(jnp.minimum(decay * (k - cut), 30.0)), axis=1)
        # The trapezoid rule overshoots on a decaying exponential by a known factor.
        half = jnp.abs(decay[:, 0]) / 2 + 1e-9
        sums *= jnp.where(aligned, 1.0, jnp.tanh(half) / half)
        logs, gain = statistic.log_tails(sums + observed * (rate >= 0), cut * spacing)

        smearing = lax.stop_gradient(jnp.sum(weight * offset**2)) ** 0.25
        unplaced, level = _unplaced(*lax.stop_gradient((rest, origin + cuts, smearing)))
        # What wraps round the lattice shows as a shift of the mean.
        wrapped = jnp.abs(jnp.sum(mass * k) + origin - mean) / size
        smooth_error = gain * (2 * wrapped + 1e-13 + jnp.where(aligned, 0.0, sums * half**2))
        unplaced = jnp.where(aligned, 0.0, unplaced)
        if statistic.cells is not None:
            # At a quantile, outcomes that change sides make way for others of nearly the same Q.
            # That costs only the difference, unless one of them is too heavy to be split.
            whole = jnp.minimum(unplaced, grouping.largest_atom(statistic, statistic.cells) + dip)
            whole = jnp.where(statistic.expected, whole, unplaced)
            smooth_error += (unplaced - whole) * gain * np.arange(2) * spacing * smearing**2 / 2
            unplaced = whole
        return Sum(
            logs,
            gain,
            unplaced,
            jnp.sum(smooth_error),
            jnp.max(smooth_error),
            density=level / spacing,
        )


def _extent(y: Array, weight: Array) -> tuple[Array, Array]:
    """Bounds that hold all but about 1e-7 of the sum."""
    means, variances = moments(y, weight)
    mean, variance, change = jnp.sum(means), jnp.sum(variances), y - means[:, None]
    # The first term of Cornish and Fisher's series.
    skew = (_REACH**2 - 1) / 6 * jnp.sum(weight * change**3) / variance
    jumps = jnp.where(weight > 1e-8, change, 0.0)
    reach = _REACH * jnp.sqrt(variance)
    low = jnp.minimum(jnp.min(jumps), jnp.minimum(skew, 0.3 * reach) - reach)
    high = jnp.maximum(jnp.max(jumps), jnp.maximum(skew, -0.3 * reach) + reach)
    return jnp.minimum(mean + low, 0.0), jnp.maximum(mean + high, 0.0)


def _typical_step(statistic: Statistic, weight: Array) -> Array:
    """The change in y for one more event, in the channel that is most like the others."""
    y = statistic.y
    n = jnp.arange(float(y.shape[1])) if statistic.cells is None else statistic.cells.counts
    n = n - jnp.sum(weight * n, axis=1, keepdims=True)
    spread = jnp.sum(weight * n**2, axis=1) + 1e-100
    steps = jnp.abs(jnp.sum(weight * n * y, axis=1)) / spread
    variance = spread * steps**2
    typical = jnp.sum(variance * steps) / jnp.sum(variance)
    matters = variance > 1e-6 * jnp.max(variance)
    return steps[largest(jnp.where(matters, -jnp.abs(steps - typical), -jnp.inf))]


def _distribution(
    statistic: Statistic, weight: Array, spacing: Array, origin: Array, size: int
) -> tuple[Array, Array]:
    """The tilted distribution of the sum on a circular lattice, with zero at index `origin`.

    Also returns the mean index that it would have if nothing wrapped round.
    """

    def convolved(*parts: Outcomes) -> tuple[Array, Array]:
        product = jax.tree.reduce(jnp.multiply, [_transform(part, size) for part in parts])
        means = [jnp.sum(part.y * part.weight) for part in parts]
        return jnp.fft.irfft(product), jax.tree.reduce(jnp.add, means)

    y = statistic.y
    if statistic.cells is None:
        return convolved(Outcomes((y / spacing).at[0].add(origin), weight))
    # Cutting up the channel with the coarsest cells smooths over the cells of all the others.
    gaps = (y[:, 1::2] - y[:, ::2]) ** 2 * (statistic.cells.size > 2)
    coarsest = largest(jnp.sum(gaps * weight[:, ::2], axis=1))
    fine = of_channel(statistic, coarsest)
    others = Outcomes((y / spacing).at[coarsest].set(0.0), weight)
    fine = Outcomes(fine.y[None] / spacing + origin, fine.weight[None])
    return convolved(others, fine)


def _transform(tables: Outcomes, size: int) -> Array:
    """The product of the rows' Fourier transforms. Here y is in units of the spacing."""
    channels, width = tables.y.shape
    blocks = -(-channels // 8)
    rows = -(-channels // blocks)

    def transform(block: Outcomes) -> Array:
        # Catmull-Rom weights keep each channel's mean and variance, so that thousands of
        # channels do not blur the sum, and they are smooth in the position.
        left = jnp.floor(block.y)
        f = (block.y - left)[..., None]
        shares = _SHARES[0] + f * (_SHARES[1] + f * (_SHARES[2] + f * _SHARES[3]))
        index = (left.astype(int)[..., None] + np.arange(-1, 3)) & (size - 1)
        index += size * np.arange(rows)[:, None, None]
        grid = (
            jnp.zeros(rows * size)
            .at[index]
            .add(
                block.weight[..., None] * shares,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        )
        return jax.tree.reduce(jnp.multiply, list(jnp.fft.rfft(grid.reshape(rows, size))))

    if blocks == 1:
        return transform(tables)
    spare = ((0, blocks * rows - channels), (0, 0))
    padded = jnp.pad(tables.y, spare), jnp.pad(tables.weight, spare, constant_values=1 / width)
    times = jax.checkpoint(lambda product, block: (product * transform(block), None))
    stacked = Outcomes(*(x.reshape(blocks, rows, width) for x in padded))
    return lax.scan(times, jnp.ones(size // 2 + 1, complex), stacked)[0]


def _quantile(statistic: Statistic, mass: Array, k: Array, spacing: Array) -> tuple[Array, Array]:
    """The cuts at the background's quantile and slightly above it, and a misplaced probability.

    The cuts are in lattice units. If the true sum stops just short of the first, its quantile is
    the next outcome, however far off and heavy that is. The second finds it, for the error.

    The negative lobes of the interpolation may take the running sum back under the quantile. The
    tilted probability of that dip counts as misplaced: in full if the dip lasts, and otherwise
    times the change in log Q across it.
    """
    rate = statistic.rate[0]
    unit = jnp.exp(jnp.minimum(statistic.log_scale[0] + rate * spacing * k, 600.0))
    # Rounding noise grows along the tilt, so the sum starts where that factor is least.
    unit, p = (jnp.where(rate >= 0, x, x[::-1]) for x in (unit, mass * unit))
    below, above = jnp.exp(statistic.log_quantile), -jnp.expm1(statistic.log_quantile)
    more = jnp.arange(2.0) * jnp.minimum(_LOOK_AHEAD * below, above / 2)
    goal = jnp.where(rate >= 0, below - statistic.p_certain_tail[0] + more, above - more)
    total = running_sum(p)
    i = first_true(total >= goal[:, None])
    reached = i + 0.5 - (total[i] - goal) / p[i]
    dips = jnp.maximum(goal[0] - total[i[0] + np.arange(_NEIGHBOURS)], 0.0) / unit[i[0]]
    dip = dips[-1] + spacing * jnp.sum(dips)
    return k[0] + jnp.where(rate >= 0, reached, len(k) - 1 - reached), dip


def _unplaced(mass: Array, cuts: Array, smearing: Array) -> tuple[Array, Array]:
    """The probability that cannot be assigned to a side of the indices `cuts`, and that per point.

    The order within a point is unknown, so half of a point counts. So does all that stands out from
    the neighbouring points, within the `smearing`: the points over which an outcome is spread.
    """
    offsets = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    near = jnp.abs(mass[(jnp.round(cuts).astype(int)[:, None] + offsets) & (len(mass) - 1)])
    mean = jnp.mean(near, axis=1)
    peaks = jnp.sum(jnp.abs(near - mean[:, None]) * (np.abs(offsets) < 1 + smearing), axis=1)
    return jnp.max(mean / 2 + peaks), jnp.max(mean)
