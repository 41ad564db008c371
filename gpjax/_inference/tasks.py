"""CLs, significance and limits at one point, from whichever engines a method supplies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._inference.search import search
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.tables import background_table, table
from gpjax._methods import Engine
from gpjax._methods.independent.counting import Counting
from gpjax._methods.independent.statistic import Statistic, Tails, statistic
from gpjax._numerics.quadrature import deviate
from gpjax._numerics.roots import implicit
from gpjax._numerics.status import Status

# The relative errors past which Exact says that it is inaccurate.
PROBABILITY_ACCURACY = 2e-3
P_VALUE_ACCURACY = 1e-2
LIMIT_ACCURACY = 1e-3
BAND_ACCURACY = 2e-3


class Point(NamedTuple):
    """One question. Observed and expected limits differ only in `sigma`, and share their code."""

    channels: Channels
    observed: Any
    s: Any = np.float64(0)  # for a limit, the best fit
    cl: Any = np.float64(0)
    sigma: Any = np.float64(np.nan)  # NaN where `observed` is in use
    data: Any = None


class Plan(NamedTuple):
    """All that decides what is compiled."""

    layout: Layout
    engines: tuple[Engine, ...]

    @property
    def toys(self) -> bool:
        return isinstance(self.engines[0], Counting)


# A task takes the number of the engine to use, and gives values, and (error, status).
Answer = tuple[Any, tuple[Any, Any]]
Task = Callable[[Plan, Point, Any], Answer]


def _tails(plan: Plan, point: Point, engine: Any, sign: float = 1.0) -> Callable[[Array], Tails]:
    """s -> both tails: the lower ones, or the upper ones if `sign` is -1."""
    channels = point.channels.pinned()
    observed = jnp.where(jnp.isnan(point.sigma), point.observed, channels.background)
    observed = lax.stop_gradient(jnp.where(channels.silent, 0.0, observed))
    first = lax.stop_gradient(plan.layout.first(channels, 0.0, observed))
    null = background_table(channels, first, plan.layout.width)
    with_signal = table(channels, first, plan.layout.width, plan.layout.width)

    def compute(given: Statistic) -> Tails:
        if len(plan.engines) == 1:
            return plan.engines[0].tails(given, point.data)
        return lax.switch(
            engine, [jax.checkpoint(e.tails) for e in plan.engines], given, point.data
        )

    def floor(given: Statistic) -> Tails:
        return Tails.of(given.log_floor if sign > 0 else jnp.zeros(2))

    def at(s: Array) -> Tails:
        log_p = jnp.stack([null, with_signal(s)])
        given = statistic(channels, s, log_p, first, observed, point.sigma, jnp.float64(sign))
        tails = compute(given) if plan.toys else lax.cond(given.on_floor, floor, compute, given)
        # Rounding, and the counts beyond the tables.
        rest = lax.stop_gradient(1e-11 + 0.1 * given.tie + 10 * jnp.minimum(given.missing, 1.0))
        lost = jnp.where(given.missing < jnp.inf, 0.0, jnp.nan)
        return tails._replace(
            log_clb=tails.log_clb + lost,
            error=tails.error + rest * (not plan.toys),
            tail_error=tails.tail_error + rest * (not plan.toys),
            status=jnp.where(given.missing < 1e-7, tails.status, Status.TABLE_TOO_SMALL),
        )

    return at


def _judge(plan: Plan, status: Array, error: Array, accuracy: Array | float) -> Array:
    return jnp.where(
        (status == Status.OK) & ~(error <= accuracy) & (not plan.toys), Status.INACCURATE, status
    )


def _resolvable(point: Point) -> Array:
    """s, or a larger one if rounding would swamp log Q. The order of outcomes is the same."""
    least = lax.stop_gradient(1e-5 * point.channels.resolution(0.0))
    return jnp.where(point.s < least, least, point.s)


def cls(plan: Plan, point: Point, engine: Any) -> Answer:
    """[CLs, CLs+b, CLb] at s."""
    s = _resolvable(point)
    tails = _tails(plan, point, engine)(s)
    value = jnp.exp(jnp.minimum(tails.log_clsb - tails.log_clb, 0.0) * (point.s / s))
    # At s = 0 every outcome ties.
    clb = jnp.where(point.s > 0, jnp.exp(tails.log_clb), 1.0)
    error = jnp.where(value > 0, value * tails.error * (point.s / s), tails.grain)
    status = _judge(
        plan, tails.status, jnp.maximum(tails.error, tails.tail_error), PROBABILITY_ACCURACY
    )
    return jnp.stack([value, value * clb, clb]), (error, jnp.where(point.s > 0, status, Status.OK))


def significance(plan: Plan, point: Point, engine: Any) -> Answer:
    """[p, z], with p = P(Q ≥ observed Q | 0) and z its one-sided Gaussian equivalent."""
    tails = _tails(plan, point, engine, sign=-1.0)(_resolvable(point))
    log_p, channels = tails.log_clb, point.channels
    proof = jnp.any(channels.empty & ~channels.silent & (point.observed > 0))
    values = jnp.where(
        proof, jnp.array([0.0, jnp.inf]), jnp.stack([jnp.exp(log_p), deviate(log_p)])
    )
    status = _judge(plan, tails.status, tails.tail_error, P_VALUE_ACCURACY)
    return values, (
        jnp.where(proof, 0.0, values[0] * tails.tail_error),
        jnp.where(proof, Status.OK, status),
    )


def limit(plan: Plan, point: Point, engine: Any) -> Answer:
    """[the s at which CLs = 1 - cl]."""
    fixed = lax.stop_gradient(point)
    found = search(_tails(plan, fixed, engine), fixed.channels, fixed.s, fixed.sigma, fixed.cl)

    def residual(s: Array, given: Any) -> Array:
        point, engine, at_jump = given
        tails = _tails(plan, point, engine)(s)
        # At a jump the limit follows the outcome whose Q crosses the observed one there.
        level = tails.log_clsb - tails.log_clb - jnp.log1p(-point.cl)
        # Rounding in huge counts can pass for a jump; the nearest outcome is then a true tie.
        return jnp.where(at_jump & (jnp.abs(tails.gap) > 1e-11), tails.gap, level)

    s = implicit(residual, found.s, (point, jnp.asarray(engine), found.at_jump))
    accuracy = jnp.where(jnp.isnan(point.sigma), LIMIT_ACCURACY, BAND_ACCURACY)
    return s[None], (found.error, _judge(plan, found.status, found.error / found.s, accuracy))


# How many values each task gives.
WIDTHS: dict[Task, int] = {cls: 3, significance: 2, limit: 1}
