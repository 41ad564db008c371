"""The best fit: one loop over an optax transformation, in units of the resolution on s."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.interval import FitInterval, interval
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.rows import log_probability
from gpjax._numerics.batching import pointwise
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import largest
from gpjax._numerics.roots import MAX_STEPS, Bracket, implicit, with_slope
from gpjax._numerics.status import Status

# On the slope of -2 log L. One more step then takes the fit far closer.
_TOLERANCE = 1e-6
_MAX_OPTAX_STEPS = 20_000


class _Secant(NamedTuple):
    """Safeguarded secant steps with the interface of optax, which is slow to import."""

    def init(self, x: Array) -> Bracket:
        return Bracket.open(4.0)

    def update(
        self, slope: Array, state: Bracket, x: Array, *, curvature: Array, **_: Any
    ) -> tuple[Array, Bracket]:
        target, state = state.advance(x, slope, curvature)
        return jnp.maximum(target, 0.0) - x, state


class _State(NamedTuple):
    x: Array
    last_x: Array
    last_slope: Array
    optimizer: Any
    done: Array
    steps: Array


def _cost(given: tuple[Channels, Array], layout: Layout) -> Callable[[Array], Array]:
    """-2 log L(s). It is -2 log Q plus a constant, and finite even without background."""
    channels, observed = given
    at = log_probability(
        channels, observed * ~(channels.no_signal & channels.no_background), layout
    )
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
    zero_background_event = jnp.sum(
        jnp.where(channels.no_background & ~channels.no_signal, observed, 0.0)
    )
    s = jnp.maximum(s, zero_background_event / jnp.sum(strength))
    if not look:
        return s
    most = jnp.max(jnp.where(shape > 1e-3, observed / strength, 0.0)) + channels.resolution(0.0)
    grid = jnp.concatenate([jnp.stack([0 * s, s]), most * 0.7 ** jnp.arange(24.0)])
    return grid[largest(-jnp.nan_to_num(lax.map(cost, grid), nan=jnp.inf))]


def _minimise(
    channels: Channels, observed: Array, layout: Layout, optimizer: Any
) -> tuple[Array, Array]:
    cost = _cost((channels, observed), layout)
    # Only the truncated Gaussian is sure to leave a single minimum.
    several = channels.convolved or channels.prior == "normal"
    start = _start(channels, observed, cost, look=several or optimizer is not None)
    unit = channels.resolution(start)
    steps = MAX_STEPS if optimizer is None else _MAX_OPTAX_STEPS
    if optimizer is None:
        optimizer = _Secant()
    else:
        import optax  # Slow to import, and only needed here.

        optimizer = optax.with_extra_args_support(optimizer)

    def objective(x: Array) -> Array:
        # A line search may try x < 0.
        return cost(unit * jnp.where(x < 0, -x, x))

    def step(state: _State) -> _State:
        x, (value, slope) = state.x, with_slope(objective)(state.x)
        # In these units a Gaussian's curvature is 2, which serves until there are two points.
        curvature = jnp.where(state.steps > 0, (slope - state.last_slope) / (x - state.last_x), 2.0)
        extras = {"value": value, "grad": slope, "value_fn": objective}
        if isinstance(optimizer, _Secant):
            extras["curvature"] = curvature
        change, inner = optimizer.update(slope, state.optimizer, x, **extras)
        flat = jnp.abs(slope) < _TOLERANCE
        done = flat | ((x == 0) & (slope >= 0))
        if isinstance(optimizer, _Secant):
            # Rounding in a billion events can hide a slope of zero, but not its change of sign.
            done |= inner.high - inner.low < 1e-3 * _TOLERANCE * (1 + x)
        polished = jnp.where(flat & (curvature > 1e-3), x - slope / curvature, x)
        moved = jnp.where(x + change < 0, x / 10, x + change)
        moved = jnp.where(done, jnp.maximum(polished, 0.0), moved)
        moved = jnp.where(jnp.isnan(value), jnp.nan, moved)
        return _State(moved, x, slope, inner, done, state.steps + 1)

    def go_on(state: _State) -> Array:
        return ~state.done & (state.steps < steps) & jnp.isfinite(state.x)

    x = start / unit
    first = _State(x, x, x, optimizer.init(x), jnp.bool(False), jnp.int64(0))
    last = lax.while_loop(go_on, step, first)
    cut_short = jnp.isnan(last.x) & channels.convolved
    failure = jnp.where(cut_short, Status.TABLE_TOO_SMALL, Status.NOT_CONVERGED)
    return unit * last.x, jnp.where(last.done, Status.OK, failure)


def best_fit(
    channels: Channels, observed: Array, layout: Layout, optimizer: Any = None
) -> tuple[Array, Array]:
    """The s ≥ 0 that minimises -2 log Q, and a status."""

    def minimise(given: Any) -> tuple[Array, Array]:
        channels, observed = given
        return _minimise(channels, observed, layout, optimizer)

    # An optimizer's own code cannot be batched safely under a caller's 32-bit vmap.
    solver = minimise if optimizer is None else pointwise(minimise, None)
    s, status = solver(lax.stop_gradient((channels, observed)))

    def stationary(s: Array, given: Any) -> Array:
        return jnp.where(s > 0, with_slope(_cost(given, layout))(s)[1], s)

    return implicit(stationary, s, (channels, lax.stop_gradient(observed))), status


@jit("layout", "optimizer")
def fit(channels: Channels, observed: Array, *, layout: Layout, optimizer: Any) -> FitInterval:
    best, status = best_fit(channels, observed, layout, optimizer)
    given = channels, lax.stop_gradient(observed)
    found = interval(
        lambda s, given: _cost(given, layout)(s), given, best, channels.resolution(best)
    )
    zero_background_event = jnp.any(channels.no_background & ~channels.no_signal & (observed > 0))
    return found._replace(
        neg2logq=jnp.where(zero_background_event, -jnp.inf, found.neg2logq),
        status=jnp.where(status == Status.OK, found.status, status),
    )
