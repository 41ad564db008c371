"""The best fit: one loop over an optax transformation, in units of the resolution on s."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.rows import neg2logq
from gpjax._likelihood.tables import table
from gpjax._numerics.batching import pointwise
from gpjax._numerics.loops import largest
from gpjax._numerics.roots import MAX_STEPS, Bracket, implicit, newton, with_slope
from gpjax._numerics.status import Status

_TOLERANCE = 1e-6
_MAX_OPTAX_STEPS = 20_000


class _Newton(NamedTuple):
    """Safeguarded Newton steps with the interface of optax, which is slow to import."""

    def init(self, x: Array) -> Bracket:
        return Bracket.open(4.0)

    def update(
        self, slope: Array, state: Bracket, x: Array, *, curvature: Array, **_: Any
    ) -> tuple[Array, Bracket]:
        target, state = state.advance(x, slope, curvature)
        return jnp.maximum(target, 0.0) - x, state


def _cost(channels: Channels, observed: Array, width: int) -> Callable[[Array], Array]:
    """-2 log L(s). It is -2 log Q plus a constant, and finite even without background."""
    at = table(channels, jnp.where(channels.silent & channels.empty, 0.0, observed), 1, width)
    return lambda s: -2 * jnp.sum(at(s))


def _start(
    channels: Channels, observed: Array, cost: Callable[[Array], Array], look: bool
) -> Array:
    """A least-squares estimate of s or, if `look`, the best point of a grid about it."""
    strength = channels.signal + channels.signal_sigma
    shape = strength / jnp.max(strength)
    weight = shape / (observed + channels.background_sigma**2 + 1)
    s = jnp.sum(weight * (observed - channels.background)) / jnp.sum(weight * strength)
    # An event where there is no background rules out s = 0.
    proof = jnp.sum(jnp.where(channels.empty & ~channels.silent, observed, 0.0))
    s = jnp.maximum(s, proof / jnp.sum(strength))
    if not look:
        return s
    most = jnp.max(jnp.where(shape > 1e-3, observed / strength, 0.0)) + channels.resolution(0.0)
    grid = jnp.concatenate([jnp.stack([0 * s, s]), most * 0.7 ** jnp.arange(24.0)])
    return grid[largest(-jnp.nan_to_num(lax.map(cost, grid), nan=jnp.inf))]


def _minimise(
    channels: Channels, observed: Array, width: int, optimizer: Any
) -> tuple[Array, Array]:
    cost = _cost(channels, observed, width)
    # Only the truncated Gaussian is sure to leave a single minimum.
    several = channels.convolved or channels.prior == "normal"
    start = _start(channels, observed, cost, look=several or optimizer is not None)
    unit = channels.resolution(start)
    steps = MAX_STEPS if optimizer is None else _MAX_OPTAX_STEPS
    if optimizer is None:
        optimizer = _Newton()
    else:
        import optax  # Slow to import, and only needed here.

        optimizer = optax.with_extra_args_support(optimizer)

    def objective(x: Array) -> Array:
        # A line search may try x < 0.
        return cost(unit * jnp.where(x < 0, -x, x))

    def step(carry: Any) -> Any:
        x, state, _, count = carry
        (value, slope), (_, curvature) = with_slope(with_slope(objective))(x)
        extras = {"value": value, "grad": slope, "value_fn": objective}
        if isinstance(optimizer, _Newton):
            extras["curvature"] = curvature
        change, state = optimizer.update(slope, state, x, **extras)
        at_bound = (x == 0) & (slope >= 0)
        done = at_bound | (jnp.abs(slope) < _TOLERANCE)
        polished = jnp.where(at_bound | (curvature < 1e-3), x, x - slope / curvature)
        moved = jnp.where(x + change < 0, x / 10, x + change)
        x = jnp.where(done, jnp.maximum(polished, 0.0), moved)
        return jnp.where(jnp.isnan(value), jnp.nan, x), state, done, count + 1

    def go_on(carry: Any) -> Array:
        return ~carry[2] & (carry[3] < steps) & jnp.isfinite(carry[0])

    x = start / unit
    x, _, done, _ = lax.while_loop(go_on, step, (x, optimizer.init(x), False, 0))
    cut_short = jnp.isnan(x) & channels.convolved
    failure = jnp.where(cut_short, Status.TABLE_TOO_SMALL, Status.NOT_CONVERGED)
    return unit * x, jnp.where(done, Status.OK, failure)


@partial(jax.jit, static_argnames=("width", "optimizer"))
def best_fit(
    channels: Channels, observed: Array, width: int, optimizer: Any = None
) -> tuple[Array, Array]:
    """The s ≥ 0 that minimises -2 log Q, and a status."""

    def minimise(given: Any) -> tuple[Array, Array]:
        return _minimise(given[0], given[1], width, optimizer)

    # An optimizer's own code cannot be batched safely under a caller's 32-bit vmap.
    solver = minimise if optimizer is None else pointwise(minimise, None)
    s, status = solver(lax.stop_gradient((channels, observed)))

    def stationary(s: Array, given: Any) -> Array:
        return jnp.where(s > 0, with_slope(_cost(given[0], given[1], width))(s)[1], s)

    return implicit(stationary, s, (channels, lax.stop_gradient(observed))), status


@partial(jax.jit, static_argnames=("width", "optimizer"))
def fit(channels: Channels, observed: Array, width: int, optimizer: Any) -> tuple[Array, Array]:
    """[best fit, lower end, upper end, -2 log Q at the best fit], and a status."""
    best, status = best_fit(channels, observed, width, optimizer)
    given = channels, lax.stop_gradient(observed), best

    def rise(s: Array, given: Any) -> Array:
        cost = _cost(given[0], given[1], width)
        return cost(s) - cost(given[2]) - 1

    fixed = lax.stop_gradient(given)
    unit = fixed[0].resolution(fixed[2])
    cut = ~(rise(jnp.zeros(()), fixed) > 0)

    def end(side: Array) -> tuple[Array, Array]:
        # Searching in log s keeps the lower end above zero.
        skip = (side < 0) & cut
        centre = fixed[2] + (side > 0) * unit

        def f(t: Array) -> Array:
            s = centre * jnp.exp(t)
            s = jnp.where(side * (s - fixed[2]) < 0, fixed[2], s)
            return jnp.where(skip, 0.0, side * rise(s, fixed))

        stride = unit / (fixed[2] + unit)
        t, found = newton(with_slope(f), jnp.minimum(side, 0) * stride, stride, _TOLERANCE)
        s = jnp.where(skip, 0.0, centre * jnp.exp(t))
        return implicit(lambda s, given: jnp.where(s > 0, rise(s, given), s), s, given), found

    ends, found = lax.map(end, jnp.array([-1.0, 1.0]))
    lost = Status.TABLE_TOO_SMALL if channels.convolved else Status.NOT_CONVERGED
    status = jnp.where((status == Status.OK) & ~jnp.all(found), lost, status)
    return jnp.concatenate(
        [best[None], ends, neg2logq(channels, given[1][None], best, width)]
    ), status
