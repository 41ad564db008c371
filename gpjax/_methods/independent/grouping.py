"""Where the cells of wide channels should lie, and estimates of the error from grouping counts.

An array [channels, 2 × cells] has two entries for each cell, as the tables do.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.groups import Cells, CellSampler, Focus
from gpjax._methods.calculator import Tails
from gpjax._methods.independent.outcomes import PARTS
from gpjax._methods.independent.statistic import Statistic, Sum
from gpjax._methods.independent.tilting import moments, untilted_moments
from gpjax._numerics.loops import largest
from gpjax._numerics.quadrature import LOG_ROOT_TWO_PI

# The errors of Gauss's rule cancel over a whole distribution, but not over a tail. This is five
# times the largest that direct integration shows.
_PARTIAL_SUM = 2e-6
# A cap on how far a small tail magnifies an error within cells. Without it the error is overstated
# for a tail that few tilted outcomes reach.
_MOST_GAIN = 20.0
# Cells move in steps with s, so further search gains nothing once a limit is located to this
# fraction of its error, or, with several channels, once log CLs is within `_NEGLIGIBLE`.
_PRECISION, _NEGLIGIBLE = 0.2, 5e-4


def refocus(statistic: Statistic, cells: Cells, focus: Focus) -> tuple[Focus, Array]:
    """The focus that the tilted tables ask for, and whether it is far from the last one.

    For a quantile the anchor is each channel's own, which makes a lone channel's band exact.
    """
    centre, variance = moments(cells.counts, jnp.exp(statistic.log_weight))
    # A peak may lie anywhere in its cell, or beyond the last cell if it has moved far.
    size = jnp.sum(jnp.exp(statistic.log_weight + cells.log_weight), axis=1)
    move = (centre - focus.centre) / 4
    spread = jnp.sqrt(variance + size**2 + move**2)
    level = jnp.exp(statistic.log_quantile)
    _, cell, offset = jax.vmap(lambda x: x.draw(level))(CellSampler.of(cells, statistic.log_p[0]))
    anchor = jnp.where(statistic.expected, cell.start + offset, focus.anchor)
    # An entry in the middle stands for about a fortieth of the spread, and never under a count.
    coarse = size > jnp.maximum(jnp.sqrt(variance) / 4, 2.0)
    return Focus(anchor, centre, spread), jnp.any(coarse | (jnp.abs(move) > focus.spread))


def smoothed(tails: Tails, alone: bool) -> Tails:
    """Tell the search that cells have smoothed CLs, so that it may stop sooner."""
    noise = _PRECISION * jnp.minimum(tails.error, 0.1)
    if alone:
        # No single count of a wide channel is heavy enough to make a jump.
        return tails._replace(noise=noise, gap=jnp.full_like(tails.gap, jnp.inf))
    noise = jnp.maximum(noise, _NEGLIGIBLE)
    straight = jnp.maximum(jnp.minimum(3 * tails.error, 0.02), 2 * noise)
    return tails._replace(noise=noise, secant_tolerance=straight)


def _pairs(x: Array) -> Array:
    """[channels, cells, 2]."""
    return x.reshape(len(x), -1, 2)


def _step(x: Array) -> Array:
    """The change from each cell's first entry to its second."""
    return _pairs(x)[..., 1] - _pairs(x)[..., 0]


def _mean(x: Array, log_p: Array, cells: Cells) -> Array:
    """Each channel's mean of |x| over its cells, counting only those that group counts."""
    return jnp.sum(jnp.sum(jnp.exp(_pairs(log_p)), axis=2) * (cells.size > 2) * jnp.abs(x), 1)


def _over_tail(statistic: Statistic, total: Sum) -> Array:
    """The log of each entry's P over the tail's, under the hypothesis that makes it larger."""
    return jnp.max(statistic.log_p - total.logs[:, None, None], axis=0)


def largest_atom(statistic: Statistic, cells: Cells) -> Array:
    """At most, the tilted probability of one outcome and of those that tie with it by symmetry.

    Whatever the other channels' counts, an outcome fixes those of the two widest.
    """
    y, log_weight = lax.stop_gradient((statistic.y, statistic.log_weight))
    weight, top = jnp.exp(log_weight), jnp.max(jnp.where(log_weight > -30, y, -jnp.inf), axis=1)
    # The counts on a flat Q tie, and act as one.
    level = jnp.sum(weight * (y >= top[:, None] - statistic.tie), axis=1)
    peaks = jnp.maximum(jnp.exp(jnp.max(log_weight - cells.log_weight, axis=1)), level)
    widest = largest(-peaks)
    second = jnp.min(peaks.at[widest].set(1.0))
    # In a very weak channel, neighbouring counts tie too.
    deviation = jnp.sqrt(moments(y, weight)[1][widest])
    return 2 * peaks[widest] * second + statistic.tie / deviation


def misplaced(statistic: Statistic, cells: Cells, total: Sum) -> Array:
    """The tilted probability that grouping may put on the wrong side of the threshold."""
    y, tilted = statistic.y, statistic.log_weight
    # The entries that matter are the tilted ones, unless the tilt has inflated the low-count tail.
    near = jnp.where(statistic.sign * statistic.rate[1] < 0, tilted, statistic.log_p[1])
    rise, slope = jnp.abs(_step(y)), cells.slope(_pairs(y))
    if len(y) == 1:
        # The anchor has an entry to itself, so only a second crossing of y = 0 is in a cell.
        crossed = (jnp.abs(jnp.mean(_pairs(y), axis=2)) < rise) & (rise > statistic.tie)
        return _mean(crossed, tilted, cells)[0] / PARTS
    variances = moments(y, jnp.exp(tilted))[1]
    shares = variances / jnp.sum(variances)
    # Outcomes that tie count whole, and groups count half of them. One strong channel has few ties.
    ties = jnp.sum(shares * _mean(slope, near, cells)) / 2
    ties *= jnp.clip(2 - 2 * jnp.max(shares), 0, 1) ** 0.5
    # Within a cell y is taken as linear. It is curved there only if its slope changes at both ends.
    slope_change = jnp.abs(jnp.diff(slope)) / (cells.size[:, 1:] + cells.size[:, :-1])
    slope_change = jnp.pad(jnp.minimum(slope_change[:, 1:], slope_change[:, :-1]), ((0, 0), (1, 1)))
    curvature = jnp.minimum(slope_change * cells.size**2 / 6, rise) + rise / PARTS**2
    curvature = jnp.max(_mean(curvature, near, cells))
    density = jnp.exp(-LOG_ROOT_TWO_PI) / jnp.sqrt(jnp.sum(variances))
    # A low-count tail makes two peaks, and the density between them is far under a Gaussian's.
    return jnp.minimum(density, 2 * total.density) * (ties + curvature)


def interpolation_error(statistic: Statistic, cells: Cells, total: Sum) -> Array:
    """The relative error from taking log P as linear within a cell.

    Part way through a cell, that moves its sum by about the cube of the change in log P.
    """
    if len(statistic.y) == 1:
        return jnp.zeros(())
    tilted, null = statistic.log_weight, statistic.log_p[0]
    change = jnp.minimum(jnp.minimum(jnp.abs(_step(tilted)), jnp.abs(_step(null))), 3.0)
    gain = jnp.minimum(jnp.abs(total.gain[1] - total.gain[0]), _MOST_GAIN)
    # The tilt may favour entries far past the threshold, but none adds more than its own P.
    share = jnp.minimum(tilted + jnp.log(gain), _over_tail(statistic, total))
    return jnp.max(_mean(change**3, share, cells)) / 27


def steep_cell_error(statistic: Statistic, cells: Cells, total: Sum) -> Array:
    """The relative error from cells of the low-count tail, where one cell may span the threshold.

    The other channels smooth such a cell's step in y by the sum's standard deviation, and no more.
    """
    y = statistic.y
    if len(y) == 1:
        return jnp.zeros(())
    means, variances = untilted_moments(y, statistic.log_p[1])
    z = (y - means[:, None] + jnp.sum(means)) / jnp.sqrt(jnp.sum(variances))
    middle, step = jnp.mean(_pairs(z), axis=2), jnp.abs(_step(z))
    # A logistic curve stands in for the normal distribution. Cells are √3 steps long.
    half, far = step * 3**0.5 / 2, jnp.abs(middle)
    across = jax.nn.sigmoid(1.7 * (half - far)) - jax.nn.sigmoid(1.7 * (-half - far))
    # At worst half of an entry's counts are on the wrong side. Smoothing cuts that as the cube.
    uncertain = across * jnp.minimum(step, 1.0) ** 3 / 4
    relative = jnp.minimum(_over_tail(statistic, total), 0.0)
    return jnp.sqrt(jnp.sum(_mean(uncertain, relative, cells) ** 2))


def normalisation_error(statistic: Statistic) -> Array:
    """How far the tables are from adding up to one, and what a part of their sum may add."""
    log_totals = jnp.sum(jnp.log(jnp.sum(jnp.exp(statistic.log_p), axis=2)), axis=1)
    return jnp.sum(jnp.abs(log_totals - statistic.log_total)) + _PARTIAL_SUM
