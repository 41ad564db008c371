"""The limit search that all methods share: Dekker's method, from a Gaussian's limit.

It seeks the root of g(x) = log(log CLs / log(1 - cl)) in x = log s, where g is nearly straight.
Each step is along the secant through the best point and the one before, or is a bisection if the
last step gained too little. Where a calculator gives several thresholds at once, they take turns,
and each uses the others' points.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._methods.calculator import FEWEST_TOYS, Calculator, Estimate, Tails, Thresholds
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import first_true, while_loop
from gpjax._numerics.roots import MAX_STEPS, Bracket
from gpjax._numerics.status import Status

T = TypeVar("T")

# Past this, exp(x) and exp(g) leave the range of a float.
_HUGE = 600.0
# A secant over Δx misses by at most this much of g·Δx. For a Gaussian it is a third as much.
_CURVATURE = 0.15
# The longest first step in x: from a Gaussian's limit, and from a better guess. A short one keeps
# a cliff in a narrow bracket, and costs steps if the guess was poor.
_STRIDE, _SHORT_STRIDE = 1.0, 0.05
# At the ceiling CLs is about zero, so the search starts from this fraction of it.
_UNDER_CEILING = 0.93
# Just under the ceiling, the slope of g is about this.
_STEEP = 3.0


class Crossing(NamedTuple):
    """Where CLs falls to 1 - cl. Each field has an entry for each threshold."""

    s: Array
    error: Array
    tail_error: Array  # as in `Tails`, at the best s
    at_jump: Array  # CLs jumps over the level here, and does not pass through it
    status: Array


class _Point(NamedTuple):
    x: Array
    g: Array


class _Root(NamedTuple):
    """One threshold's search for its root."""

    x: Array  # where it would look next
    bracket: Bracket
    gaussian_slope: Array
    best_x: Array  # an end of the bracket
    best: Tails
    reference: _Point  # the error's slope is that of the secant from here to the best point
    certain: tuple[Array, Array]  # the bracket of those points whose side no error could change
    steps: Array
    done: Array
    crossing: Crossing


class _SearchState(NamedTuple):
    s: Array
    roots: _Root
    searching: Array


def search(
    calculator: Calculator,
    prepared: Any,
    thresholds: Thresholds,
    cl: Array,
    estimate: Estimate,
    guess: AnyArray,
) -> Crossing:
    """For each threshold, an s at which CLs falls to 1 - cl. A `guess` of zero is none.

    `prepared` is the calculator's, for these thresholds.
    """
    jump_error = calculator.jump_error

    def step(carry: tuple[_SearchState, Any]) -> tuple[_SearchState, Any]:
        state, prepared = carry
        tails, prepared = calculator.tails(prepared, state.s)
        return _advance(state, tails, cl, jump_error), prepared

    start = _begin(estimate, thresholds, cl, guess), prepared
    state, _ = while_loop(lambda carry: carry[0].searching, step, start)
    return state.roots.crossing


@jit()
def _begin(estimate: Estimate, thresholds: Thresholds, cl: Array, guess: AnyArray) -> _SearchState:
    """Start from a positive `guess`, or else from a Gaussian's limit if under the ceiling."""
    # For 95% this is 1.96 deviations, and 1.03 to 3.7 across the band, where it is 1.05 to 3.7.
    z = 0.8 * jnp.sqrt(-2 * jnp.log1p(-cl)) * jnp.exp(0.32 * thresholds.sigmas)
    s = estimate.value + z * estimate.resolution
    # Its slope is 1.17, 1.53 and 2.5 at -2σ, the median and +2σ. Few events make it gentler.
    steepness = 1.4 * jnp.exp(0.17 * jnp.clip(thresholds.sigmas, -1.0, 3.0))
    capped = _UNDER_CEILING * estimate.ceiling
    guess = jnp.where(~(guess > 0) & (capped < s), capped, guess)
    zero, none = jnp.zeros_like(s), jnp.zeros(s.shape, int)
    unknown = zero + jnp.nan
    roots = _Root(
        x=jnp.log(jnp.where(guess > 0, guess, s)),
        bracket=jax.vmap(Bracket.open)(zero + jnp.where(guess > 0, _SHORT_STRIDE, _STRIDE)),
        gaussian_slope=steepness * s / (z * estimate.resolution),
        best_x=unknown,
        best=Tails.of(unknown, unknown),
        reference=_Point(unknown, unknown),
        certain=(zero - jnp.inf, zero + jnp.inf),
        steps=none,
        # Without data, every threshold is a different one. With them, the first stands for all.
        done=~thresholds.expected & (jnp.arange(len(s)) > 0),
        crossing=Crossing(zero, zero, zero, none > 0, none),
    )
    return _next_turn(roots)


def _next_turn(roots: _Root) -> _SearchState:
    return _SearchState(jnp.exp(roots.x[first_true(~roots.done)]), roots, ~jnp.all(roots.done))


@jit()
def _advance(state: _SearchState, tails: Tails, cl: Array, jump_error: Array) -> _SearchState:
    """Take in the tails at `state.s`. A threshold that did not ask for them uses them if it can."""
    roots, log_level = state.roots, jnp.log1p(-cl)
    turn = first_true(~roots.done)

    def update(root: _Root, tails: Tails, asked: Array) -> _Root:
        here = _point(roots.x[turn], tails, log_level)
        inside = (here.x > root.bracket.low) & (here.x < root.bracket.high)
        nearer = jnp.abs(here.g) < jnp.minimum(root.bracket.residual / 2, _HUGE)
        useful = inside & nearer & (tails.status == Status.OK) & ~root.done
        return _select(asked | useful, _step(root, here, tails, log_level, jump_error), root)

    return _next_turn(jax.vmap(update)(roots, tails, jnp.arange(len(roots.x)) == turn))


def _step(root: _Root, here: _Point, tails: Tails, log_level: Array, jump_error: Array) -> _Root:
    """One step of Dekker's method, and the crossing as it then stands."""
    # Tails that fail far from the limit still point the right way, unless they give no number.
    failed = jnp.isnan(here.g) | ((tails.status != Status.OK) & (jnp.abs(here.g) < 0.1))
    before = _point(root.best_x, root.best, log_level)
    overshot = (before.g * here.g < 0) & (jnp.abs(before.g) < jnp.abs(here.g)) & ~failed
    best, other, at_best = _select(overshot, (before, here, root.best), (here, before, tails))
    slope = _slope(best, other, root.gaussian_slope)
    error, noise = at_best.error / -log_level, jnp.maximum(at_best.noise / -log_level, 1e-11)

    # The error needs a slope, from a point this far from the level. A first guess that is nearer
    # is followed by one that is not. A small error can do with the slope of a Gaussian guess.
    apart = jnp.clip(4 * error, 0.02, 0.5)
    slope_matters = ((error > 1e-3) | (root.bracket.stride < _STRIDE)) & (at_best.error < 1)
    needs_slope = (root.steps == 0) & (jnp.abs(here.g) < apart) & slope_matters
    target, bracket = _lengthened(root, here, slope).advance(here.x, here.g, slope)
    target = jnp.where(needs_slope, here.x - jnp.copysign(2 * apart / slope, here.g), target)
    bracket = bracket._replace(residual=jnp.where(needs_slope, jnp.inf, bracket.residual))

    # Across a jump a secant is as steep as the bracket is narrow, and would hide the error.
    reference = _reference(root.reference, other, apart)
    error_slope = _slope(best, reference, root.gaussian_slope)
    error_slope = jnp.where(error_slope < 2 * root.gaussian_slope, error_slope, root.gaussian_slope)

    # The search ends where CLs passes through the level, or where the bracket closes on a jump.
    secant_holds = jnp.abs(best.g) < jnp.minimum(
        at_best.secant_tolerance / -log_level, noise / (_CURVATURE * jnp.abs(best.x - other.x))
    )
    smooth = ((jnp.abs(best.g) < noise) | secant_holds) & ~needs_slope
    # A derivative at a jump needs the outcome that causes it, which only a tight bracket shows.
    at_jump = (jnp.abs(at_best.gap) < jnp.inf) & (jnp.abs(best.g) > 100 * noise)
    # Otherwise a jump is not worth placing much more closely than the tolerance on ties does.
    tolerance = jnp.maximum(
        noise / jnp.maximum(error_slope, root.gaussian_slope), jump_error / root.gaussian_slope / 2
    )
    width = bracket.high - bracket.low
    closed = width < jnp.where(at_jump, 2e-14 * (1 + jnp.abs(here.x)), jnp.maximum(tolerance, 1e-9))
    lost = failed | (root.steps >= MAX_STEPS) | ~(jnp.abs(target) < _HUGE)

    x = jnp.clip(best.x - best.g / slope, bracket.low, bracket.high)
    relative = (error + noise) / error_slope + jnp.where(smooth, 0.0, width + jump_error)
    # Where CLs falls off a cliff, even a large error on it leaves the limit well placed.
    low, high = certain = _certain(root.certain, here, tails, log_level)
    relative = jnp.minimum(relative, jnp.maximum(jnp.abs(x - low), jnp.abs(high - x)) + jump_error)
    status = _status(at_best, smooth | closed, log_level)
    return _Root(
        x=target,
        bracket=bracket,
        gaussian_slope=root.gaussian_slope,
        best_x=best.x,
        best=at_best,
        reference=reference,
        certain=certain,
        steps=root.steps + 1,
        done=smooth | closed | lost,
        crossing=Crossing(jnp.exp(x), jnp.exp(x) * relative, at_best.tail_error, at_jump, status),
    )


def _point(x: Array, tails: Tails, log_level: Array) -> _Point:
    return _Point(x, jnp.log(jnp.minimum(tails.log_clsb - tails.log_clb, -1e-300) / log_level))


def _slope(a: _Point, b: _Point, otherwise: Array) -> Array:
    """The secant's, if it rises and neither point has a CLs of 0 or 1."""
    slope = (a.g - b.g) / (a.x - b.x)
    usable = (jnp.abs(a.g - b.g) < _HUGE) & (slope > 0) & (slope < jnp.inf)
    return jnp.where(usable, slope, otherwise)


def _lengthened(root: _Root, here: _Point, slope: Array) -> Bracket:
    """Give up short strides once the slope shows no cliff, or CLs is far under the level."""
    ratio = slope / root.gaussian_slope
    gentle = (ratio != 1) & (ratio > 0.5) & (ratio < 3)
    least = jnp.clip(here.g / _STEEP, gentle * _STRIDE, _STRIDE)
    return root.bracket._replace(stride=jnp.maximum(root.bracket.stride, least))


def _reference(old: _Point, new: _Point, apart: Array) -> _Point:
    """The nearest point that is `apart` from the level, or failing that the furthest."""
    was, size = jnp.abs(old.g), jnp.abs(new.g)
    better = jnp.where(was >= apart, (size >= apart) & (size <= was), ~(size < was))
    return _select(better & (size < _HUGE), new, old)


def _certain(
    bracket: tuple[Array, Array], here: _Point, tails: Tails, log_level: Array
) -> tuple[Array, Array]:
    """Narrow the bracket, if CLs here is more than twice its error from the level."""
    ratio = jnp.exp(tails.log_clsb - tails.log_clb - log_level)
    clear = jnp.abs(ratio - 1) > 2 * ratio * tails.error + tails.cls_per_toy
    clear &= tails.status == Status.OK
    low, high = bracket
    return jnp.where(clear & (here.g < 0), here.x, low), jnp.where(
        clear & (here.g > 0), here.x, high
    )


def _status(tails: Tails, converged: Array, log_level: Array) -> Array:
    few = FEWEST_TOYS * tails.cls_per_toy > jnp.exp(log_level)
    status = jnp.where(few, Status.TOO_FEW_TOYS, Status.OK)
    status = jnp.where(converged, status, Status.NOT_CONVERGED)
    return jnp.where(tails.status == Status.OK, status, tails.status)


def _select(first: Array, a: T, b: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), a, b)
