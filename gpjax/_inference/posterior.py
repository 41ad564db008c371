"""A quantile of the posterior of s under a flat prior, by adaptive Clenshaw-Curtis quadrature.

Panels are laid outwards from the best fit, first above it and then below. They widen while a
polynomial follows the likelihood, so that they cover both a sharp edge and a long tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from gpjax._methods.calculator import Estimate
from gpjax._methods.marginal import Marginal
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import while_loop
from gpjax._numerics.roots import MAX_STEPS, implicit, newton, with_slope
from gpjax._numerics.status import Status

# The nodes include a panel's ends, so that no edge can hide between two panels.
_NODES = chebyshev.chebpts2(16)
# From the values at the nodes to the Chebyshev series of their polynomial, and of its integral.
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_INTEGRAL = chebyshev.chebint(_SERIES, lbnd=-1)
_WEIGHTS = _INTEGRAL.sum(axis=0)
# A Gaussian takes about five panels, and a tail that falls as 1 / s² about thirty.
_MOST_PANELS = 96
# A side ends once what is left of it is about this fraction of the posterior's smaller part.
_NEGLIGIBLE = 1e-8
# If s L(s) still does not fall at this multiple of the best fit plus its error, it never will.
_FAR = 1e3


class Quantile(NamedTuple):
    value: Array
    best_fit: Array


class QuantileQuality(NamedTuple):
    error: Array
    improper: Array
    status: Array


class _Panels(NamedTuple):
    """The accepted panels, in the order in which they were laid. Spare ones have no width."""

    low: Array
    width: Array
    values: Array  # [panels, nodes]: L / exp(log_unit)
    log_unit: Array


class _Sweep(NamedTuple):
    panels: _Panels
    laid: Array
    total: Array
    error: Array  # of the total
    edge: Array  # the next panel runs from here to `edge + step`
    step: Array
    s: Array  # its nodes
    tries: Array
    improper: Array
    status: Array
    going: Array


def quantile(given: tuple[Marginal, Array]) -> tuple[Quantile, QuantileQuality]:
    """The s below which lies the fraction `cl` of the posterior, given (likelihood, cl)."""
    estimate = given[0].estimate()
    likelihood, cl, fixed = lax.stop_gradient((*given, estimate))

    def lay(sweep: _Sweep) -> _Sweep:
        log_values = likelihood.log_likelihood(sweep.s)
        return _add_panel(sweep, log_values, fixed, cl, likelihood.smooth_to, likelihood.failure)

    sweep = while_loop(lambda sweep: sweep.going, lay, _first_panel(fixed))
    s, quality = _invert(sweep, cl)
    if tracing(given):
        s = implicit(_excess, s, (*given, sweep.panels))
    return Quantile(s, estimate.value), quality


def _nodes(low: Array, width: Array) -> Array:
    return low + width * (1 + _NODES) / 2


@jit()
def _first_panel(estimate: Estimate) -> _Sweep:
    zero, none, step = jnp.zeros(()), jnp.zeros(_MOST_PANELS), 2 * estimate.resolution
    return _Sweep(
        panels=_Panels(none, none, jnp.zeros((_MOST_PANELS, len(_NODES))), zero),
        laid=jnp.int64(0),
        total=zero,
        error=zero,
        edge=estimate.value,
        step=step,
        s=_nodes(estimate.value, step),
        tries=jnp.int64(0),
        improper=jnp.bool(False),
        status=jnp.int64(estimate.status),
        going=jnp.bool(estimate.status == Status.OK),
    )


@jit()
def _add_panel(
    sweep: _Sweep, log_values: Array, estimate: Estimate, cl: Array, tolerance: float, failure: int
) -> _Sweep:
    """Keep the panel if its polynomial is good enough, and choose the next."""
    best, upwards, width = estimate.value, sweep.step > 0, jnp.abs(sweep.step)
    log_unit = jnp.where(sweep.tries == 0, log_values[0], sweep.panels.log_unit)
    values = jnp.exp(log_values - log_unit)
    area = width / 2 * dot(_WEIGHTS, values)
    error = width / 2 * jnp.sum(jnp.abs(dot(_SERIES[-2:], values)))
    smaller_part = jnp.minimum(cl, 1 - cl) * sweep.total
    good = error <= tolerance * (area + smaller_part)

    edge = jnp.where(good, sweep.edge + sweep.step, sweep.edge)
    left_over = jnp.where(upwards, values[-1] * (edge - best), values[0] * best)
    ended = good & ((left_over < _NEGLIGIBLE * smaller_part) | (edge <= 0))
    level = values[-1] * sweep.s[-1] > 0.99 * values[0] * sweep.s[0]
    improper = good & ~ended & level & (sweep.edge > _FAR * (best + estimate.resolution))
    done = ended & (~upwards | (best == 0))

    step = jnp.where(ended, -2 * estimate.resolution, sweep.step * jnp.where(good, 2.0, 0.3))
    edge = jnp.where(ended, best, edge)
    step = jnp.maximum(step, -edge)
    laid = sweep.laid + good
    stuck = ~done & ((laid == _MOST_PANELS) | (sweep.tries >= MAX_STEPS))
    status = jnp.where(jnp.isnan(area), failure, jnp.where(stuck, Status.NOT_CONVERGED, Status.OK))
    panel = sweep.s[0], width, values
    kept = (x.at[sweep.laid].set(y) for x, y in zip(sweep.panels[:3], panel, strict=True))
    return _Sweep(
        panels=_Panels._make([*kept, log_unit]),
        laid=laid,
        total=sweep.total + jnp.where(good, area, 0.0),
        error=sweep.error + jnp.where(good, error, 0.0),
        edge=edge,
        step=step,
        s=_nodes(jnp.minimum(edge, edge + step), jnp.abs(step)),
        tries=sweep.tries + 1,
        improper=improper,
        status=status.astype(jnp.int64),
        going=~done & ~improper & (status == Status.OK),
    )


@jit()
def _invert(sweep: _Sweep, cl: Array) -> tuple[Array, QuantileQuality]:
    """Solve for the quantile on the panels' polynomials."""
    low, width, values, _ = sweep.panels
    series = dot(values, _INTEGRAL.T) * width[:, None] / (2 * sweep.total)

    def excess(s: Array) -> Array:
        x = jnp.clip(2 * (s - low) / jnp.where(width > 0, width, 1.0) - 1, -1.0, 1.0)

        def clenshaw(pair: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
            return (term + 2 * x * pair[0] - pair[1], pair[0]), None

        (first, second), _ = lax.scan(clenshaw, (0 * x, 0 * x), series.T, reverse=True)
        return (jnp.sum(first - x * second) - cl) / jnp.minimum(cl, 1 - cl)

    s, found = newton(with_slope(excess), low[0] + width[0] / 2, width[0], 1e-7)
    density = with_slope(excess)(s)[1] * jnp.minimum(cl, 1 - cl)
    status = jnp.where((sweep.status == Status.OK) & ~found, Status.NOT_CONVERGED, sweep.status)
    return s, QuantileQuality(sweep.error / sweep.total / density, sweep.improper, status)


def _excess(s: Array, given: tuple[Marginal, Array, _Panels]) -> Array:
    """(1 - cl) ∫ L below s, less cl ∫ L above it: zero at the quantile. It serves derivatives."""
    likelihood, cl, panels = given
    starts = jnp.where(panels.width > 0, panels.low, jnp.max(panels.low + panels.width))
    edges = jnp.sort(jnp.concatenate([starts, jnp.stack([s, jnp.max(panels.low + panels.width)])]))

    def area(low: Array, high: Array) -> Array:
        values = jnp.exp(likelihood.log_likelihood(_nodes(low, high - low)) - panels.log_unit)
        return (high - low) / 2 * dot(_WEIGHTS, values)

    @jax.checkpoint
    def unless_spare(ends: tuple[Array, Array]) -> Array:
        return lax.cond(ends[1] > ends[0], area, lambda low, high: 0 * low, *ends)

    areas = lax.map(unless_spare, (edges[:-1], edges[1:]))
    return jnp.sum(jnp.where(edges[1:] <= s, 1 - cl, -cl) * areas)
