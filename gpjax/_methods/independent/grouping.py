"""Where the cells of wide channels should lie, and what grouping their counts may cost."""

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.groups import Cells, Drawer, Focus
from gpjax._methods.independent.outcomes import PARTS
from gpjax._methods.independent.statistic import Statistic, moments
from gpjax._numerics.quadrature import LOG_ROOT_TWO_PI


def refocus(statistic: Statistic, cells: Cells, focus: Focus) -> tuple[Focus, Array]:
    """The focus that the tilted tables ask for, and whether it is far from the last one.

    For a quantile the anchor is each channel's own, which makes a lone channel's band exact.
    """
    centre, variance = moments(cells.counts, jnp.exp(statistic.log_weight))
    # A peak narrower than its cell may lie anywhere in it.
    size = jnp.sum(jnp.exp(statistic.log_weight + cells.log_weight), axis=1)
    spread = jnp.sqrt(variance + size**2)
    level = jnp.exp(statistic.log_quantile)
    _, cell, offset = jax.vmap(lambda x: x.draw(level))(Drawer.of(cells, statistic.log_p[0]))
    anchor = jnp.where(statistic.expected, cell.start + offset, focus.anchor)
    # An entry in the middle stands for about a fortieth of the spread, and never under a count.
    coarse = jnp.any(size > jnp.maximum(jnp.sqrt(variance) / 4, 2.0))
    return Focus(anchor, centre, spread), coarse


def misplaced(statistic: Statistic, cells: Cells) -> Array:
    """The tilted probability that grouping may put on the wrong side of the threshold."""
    y, log_weight = (x.reshape(len(x), -1, 2) for x in (statistic.y, statistic.log_weight))
    weight = jnp.sum(jnp.exp(log_weight), axis=2) * (cells.size > 2)
    variances = moments(statistic.y, jnp.exp(statistic.log_weight))[1]
    shares = variances / jnp.sum(variances)
    slope = (y[..., 1] - y[..., 0]) / (2 * cells.half_gap)

    def shift(change: Array) -> Array:
        return jnp.sum(weight * jnp.abs(change), axis=1)

    # Outcomes that tie count whole, and groups count half of them. A lone channel has no such ties.
    ties = jnp.sum(shares * shift(slope)) / 2 * jnp.sqrt(jnp.clip(2 - 2 * jnp.max(shares), 0, 1))
    # Within a cell, y is taken as straight, and so is the log of the probability.
    turn = jnp.pad(jnp.diff(slope) / (cells.size[:, 1:] + cells.size[:, :-1]), ((0, 0), (0, 1)))
    bend = jnp.max(shift(turn * cells.size**2 / 6 + slope * cells.size / PARTS**2))
    density = jnp.exp(-LOG_ROOT_TWO_PI) / jnp.sqrt(jnp.sum(variances))
    rise = jnp.minimum(jnp.abs(log_weight[..., 1] - log_weight[..., 0]), 3.0)
    return density * (ties + bend) + jnp.max(shift(rise**3)) / 27


def defect(statistic: Statistic) -> Array:
    """How far the tables are from adding up to one."""
    log_totals = jnp.sum(jnp.log(jnp.sum(jnp.exp(statistic.log_p), axis=2)), axis=1)
    return jnp.sum(jnp.abs(log_totals - statistic.log_total))
