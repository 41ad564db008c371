"""The maximum-likelihood fit of s ≥ 0: Newton's method in a bracket, for any likelihood of s.

Throughout, `nll` is -2 log L, up to a constant.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.interval import FitInterval, interval
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.rows import log_probability
from gpjax._numerics.batching import pointwise
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import largest, while_loop
from gpjax._numerics.roots import MAX_STEPS, Bracket, implicit, with_slope
from gpjax._numerics.status import Status

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

T = TypeVar("T")

# On the slope times the resolution. Much less would be lost in the rounding of large counts.
_TOLERANCE = 1e-6
# Enough for gradient descent at a small learning rate. A fit that fails takes this long.
_MAX_OPTAX_STEPS = 20_000


class Derivatives(NamedTuple):
    """Of the nll in s. If `curvature` is None, the secant of the last two slopes stands for it."""

    slope: Array
    curvature: Array | None
    resolution: Array  # roughly the standard error of s


class BestFit(NamedTuple):
    value: Array
    resolution: Array
    status: Array


class _NewtonState(NamedTuple):
    fit: BestFit  # its value is the next s to try, until the status is OK
    last_s: Array
    last_slope: Array
    bracket: Bracket
    steps: Array
    running: Array


def minimise(
    derivatives: Callable[[Array, Array], Derivatives],
    start: Array,
    resolution: Array,
    tolerance: float,
) -> BestFit:
    """The s ≥ 0 at which the nll is least, given `derivatives(s, resolution)`.

    Once the slope times the resolution is under `tolerance`, one last Newton step is taken.
    The value is NaN if a slope is.
    """

    def step(state: _NewtonState) -> _NewtonState:
        return _newton_step(state, derivatives(state.fit.value, state.fit.resolution), tolerance)

    return while_loop(lambda state: state.running, step, _first_state(start, resolution)).fit


@jit()
def _first_state(s: Array, resolution: Array) -> _NewtonState:
    fit = BestFit(s, resolution, jnp.int64(Status.NOT_CONVERGED))
    return _NewtonState(fit, s, s, Bracket.open(4 * resolution), jnp.int64(0), jnp.bool(True))


@jit()
def _newton_step(state: _NewtonState, here: Derivatives, tolerance: float) -> _NewtonState:
    s, (slope, curvature, resolution) = state.fit.value, here
    if curvature is None:
        # A Gaussian's curvature serves until there are two points.
        secant = (slope - state.last_slope) / (s - state.last_s)
        curvature = jnp.where(state.steps > 0, secant, 2 / resolution**2)
    target, bracket = state.bracket.advance(s, slope, curvature)
    done = (jnp.abs(slope) * resolution < tolerance) | ((s == 0) & (slope >= 0))
    # Rounding in a billion events can hide a slope of zero, but not its change of sign.
    done |= bracket.high - bracket.low < tolerance * resolution / 2 + 1e-9 * s
    # Finite differences that were taken on too coarse a scale are taken again.
    done &= resolution > state.fit.resolution / 3
    last_step = jnp.where(curvature * resolution**2 > 1e-3, slope / curvature, 0.0)
    target = jnp.where(done, jnp.clip(s - last_step, bracket.low, bracket.high), target)
    target = jnp.where(jnp.isnan(slope), jnp.nan, jnp.maximum(target, 0.0))
    status = jnp.where(done & jnp.isfinite(target), Status.OK, state.fit.status)
    running = ~done & jnp.isfinite(target) & (state.steps + 1 < MAX_STEPS)
    fit = BestFit(target, resolution, status)
    return _NewtonState(fit, s, slope, bracket, state.steps + 1, running)


def _with_derivatives(nll: Callable[[Array, T], Array], given: T, best: Array) -> Array:
    """`best`, with the derivatives in `given` that the minimum of `nll(s, given)` has."""

    def stationary(s: Array, given: T) -> Array:
        return jnp.where(s > 0, with_slope(lambda s: nll(s, given))(s)[1], s)

    return implicit(stationary, best, given)


def with_interval(nll: Callable[[Array, T], Array], given: T, found: BestFit) -> FitInterval:
    """A best fit of `nll(s, given)` and its interval, with derivatives in `given`."""
    ends = interval(nll, given, _with_derivatives(nll, given, found.value), found.resolution)
    return ends._replace(status=jnp.where(found.status == Status.OK, ends.status, found.status))


def _nll_of(channels: Channels, observed: Array, layout: Layout) -> Callable[[Array], Array]:
    """The nll of independent channels. Unlike -2 log Q, it is finite even without background."""
    at = log_probability(
        channels, observed * ~(channels.no_signal & channels.no_background), layout
    )
    return lambda s: -2 * jnp.sum(at(s))


def _nll(s: Array, given: tuple[Channels, Array], layout: Layout) -> Array:
    return _nll_of(*given, layout)(s)


def _first_guess(
    channels: Channels, observed: Array, nll: Callable[[Array], Array], scan: bool
) -> Array:
    """A least-squares estimate of s or, if `scan`, the best point of a grid about it."""
    strength = channels.signal + channels.signal_sigma
    shape = strength / jnp.max(strength)
    weight = shape / (observed + channels.background_sigma**2 + 1)
    s = jnp.sum(weight * (observed - channels.background)) / jnp.sum(weight * strength)
    # An event where there is no background rules out s = 0.
    s = jnp.maximum(s, jnp.sum(observed * channels.signal_only) / jnp.sum(strength))
    if not scan:
        return s
    most = jnp.max(jnp.where(shape > 1e-3, observed / strength, 0.0)) + channels.resolution(0.0)
    grid = jnp.concatenate([jnp.stack([0 * s, s]), most * 0.7 ** jnp.arange(24.0)])
    return grid[largest(-jnp.nan_to_num(lax.map(nll, grid), nan=jnp.inf))]


class _OptaxState(NamedTuple):
    x: Array  # s over its resolution
    last_x: Array
    last_slope: Array
    optimizer: "OptState"
    done: Array
    steps: Array


def _minimise_by_optax(
    nll: Callable[[Array], Array], start: Array, unit: Array, chosen: "GradientTransformation"
) -> BestFit:
    """As `minimise`, with the steps of the user's optimizer. It sees s in this `unit`."""
    import optax  # Slow to import, and only needed here.

    optimizer = optax.with_extra_args_support(chosen)

    def objective(x: Array) -> Array:
        # A line search may try x < 0.
        return nll(unit * jnp.where(x < 0, -x, x))

    def step(state: _OptaxState) -> _OptaxState:
        x, (value, slope) = state.x, with_slope(objective)(state.x)
        change, inner = optimizer.update(
            slope, state.optimizer, x, value=value, grad=slope, value_fn=objective
        )
        flat = jnp.abs(slope) < _TOLERANCE
        done = flat | ((x == 0) & (slope >= 0))
        curvature = jnp.where(state.steps > 0, (slope - state.last_slope) / (x - state.last_x), 2.0)
        polished = jnp.where(flat & (curvature > 1e-3), x - slope / curvature, x)
        moved = jnp.where(x + change < 0, x / 10, x + change)
        moved = jnp.where(done, jnp.maximum(polished, 0.0), moved)
        moved = jnp.where(jnp.isnan(value), jnp.nan, moved)
        return _OptaxState(moved, x, slope, inner, done, state.steps + 1)

    def go_on(state: _OptaxState) -> Array:
        return ~state.done & (state.steps < _MAX_OPTAX_STEPS) & jnp.isfinite(state.x)

    x = start / unit
    first = _OptaxState(x, x, x, optimizer.init(x), jnp.bool(False), jnp.int64(0))
    last = lax.while_loop(go_on, step, first)
    return BestFit(unit * last.x, unit, jnp.where(last.done, Status.OK, Status.NOT_CONVERGED))


def _fit_channels(
    channels: Channels, observed: Array, layout: Layout, optimizer: "GradientTransformation | None"
) -> BestFit:
    """The best fit of independent channels, without derivatives."""

    def solve(given: tuple[Channels, Array]) -> tuple[Array, Array]:
        channels, observed = given
        nll = _nll_of(channels, observed, layout)

        def derivatives(s: Array, resolution: Array) -> Derivatives:
            value, slope = with_slope(nll)(s)
            return Derivatives(jnp.where(jnp.isnan(value), jnp.nan, slope), None, resolution)

        # Only the truncated Gaussian is sure to leave a single minimum.
        several = channels.convolved or channels.prior == "normal"
        start = _first_guess(channels, observed, nll, scan=several or optimizer is not None)
        if optimizer is None:
            found = minimise(derivatives, start, channels.resolution(start), _TOLERANCE)
        else:
            found = _minimise_by_optax(nll, start, channels.resolution(start), optimizer)
        # A convolution gives NaN if it has too few terms.
        cut_short = jnp.isnan(found.value) & channels.convolved
        return found.value, jnp.where(cut_short, Status.TABLE_TOO_SMALL, found.status)

    # An optimizer's own code cannot be batched safely under a caller's 32-bit vmap.
    solver = solve if optimizer is None else pointwise(solve, None)
    s, status = solver(lax.stop_gradient((channels, observed)))
    return BestFit(s, channels.resolution(s), status)


def best_fit(channels: Channels, observed: Array, layout: Layout) -> tuple[Array, Array]:
    """The s ≥ 0 that minimises -2 log Q for independent channels, and a status."""
    s, _, status = _fit_channels(channels, observed, layout, None)
    given = channels, lax.stop_gradient(observed)
    return _with_derivatives(partial(_nll, layout=layout), given, s), status


@jit("layout", "optimizer")
def fit(
    channels: Channels,
    observed: Array,
    *,
    layout: Layout,
    optimizer: "GradientTransformation | None",
) -> FitInterval:
    """The best fit of independent channels, and its interval."""
    best = _fit_channels(channels, observed, layout, optimizer)
    given = channels, lax.stop_gradient(observed)
    found = with_interval(partial(_nll, layout=layout), given, best)
    zero_background_event = jnp.any(channels.signal_only & (observed > 0))
    return found._replace(neg2logq=jnp.where(zero_background_event, -jnp.inf, found.neg2logq))
