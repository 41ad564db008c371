"""The limit search that all methods share: Dekker's method, from a Gaussian's limit.

It seeks the root of g(x) = log(log CLs / log(1 - cl)) in x = log s, where g is nearly straight.
Each step is along the secant through the best point and the one before, or is a bisection if the
last step gained too little. Where a calculator gives several thresholds at once, they take turns,
and each uses the others' points, unless it can test them all side by side. All arrays here have an
entry for each threshold. Outside `jit` they are NumPy's, so the steps need no compilation.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from gpjax._methods.calculator import FEWEST_TOYS, Calculator, Estimate, Tails, Thresholds
from gpjax._numerics.arrays import AnyArray, namespace, to_numpy_if_concrete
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
# CLs has levelled off if so long a step in x changes g so little, once g is over the third.
_LONG_STEP, _LEVEL, _FALLEN = 6.0, 1e-2, -5.0


class Crossing(NamedTuple):
    """Where CLs falls to 1 - cl."""

    s: Array
    error: Array
    tail_error: Array  # as in `Tails`, at the best s
    at_jump: Array  # CLs jumps over the level here, and does not pass through it
    lost: Array  # the share of the error that comes from failed toys
    status: Array
    fitted: Array | None = None  # as `Calculator.fitted` gives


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
    s: Array  # one for all the thresholds, or one for each
    roots: _Root
    searching: Array


def search(
    calculator: Calculator,
    prepared: Any,
    thresholds: Thresholds,
    cl: Array,
    estimate: Estimate,
    guess: AnyArray,
    bracket: tuple[Array, Array] | None = None,
) -> Crossing:
    """For each threshold, an s at which CLs falls to 1 - cl. A `guess` of zero is none.

    `prepared` is the calculator's, for these thresholds. A `bracket` holds each crossing.
    """
    jump_error, abreast = calculator.jump_error, calculator.side_by_side

    def step(carry: tuple[_SearchState, Any]) -> tuple[_SearchState, Any]:
        state, prepared = carry
        tails, prepared = calculator.tails(prepared, state.s)
        roots = _advance(*to_numpy_if_concrete((state, tails, cl, jump_error)))
        return _next_turn(roots, abreast), prepared

    roots = _begin(*to_numpy_if_concrete((estimate, thresholds, cl, guess, bracket)), abreast)
    start = _next_turn(roots, abreast), prepared
    state, prepared = while_loop(lambda carry: carry[0].searching, step, start)
    return state.roots.crossing._replace(fitted=calculator.fitted(prepared))


@np.errstate(all="ignore")
def _begin(
    estimate: Estimate,
    thresholds: Thresholds,
    cl: Array,
    guess: AnyArray,
    bracket: tuple[Array, Array] | None,
    abreast: bool,
) -> _Root:
    """Start from a positive `guess`, or else from a Gaussian's limit if under the ceiling."""
    xp = namespace(estimate, thresholds, cl, guess)
    # For 95% this is 1.96 deviations, and 1.03 to 3.7 across the band, where it is 1.05 to 3.7.
    z = 0.8 * xp.sqrt(-2 * xp.log1p(-cl)) * xp.exp(0.32 * thresholds.sigmas)
    s = estimate.value + z * estimate.resolution
    # Its slope is 1.17, 1.53 and 2.5 at -2σ, the median and +2σ. Few events make it gentler.
    steepness = 1.4 * xp.exp(0.17 * xp.clip(thresholds.sigmas, -1.0, 3.0))
    capped = _UNDER_CEILING * estimate.ceiling
    guess = xp.where(~(guess > 0) & (capped < s), capped, guess)
    zero, none = xp.zeros_like(s), xp.zeros(s.shape, int)
    unknown, endless = zero + np.nan, zero + np.inf
    low, high = (-endless, endless) if bracket is None else map(xp.log, bracket)
    return _Root(
        # Side by side, all start from one point: a single fit then sets the scale for them all.
        x=xp.where(guess > 0, xp.log(guess), zero + xp.log(s).mean() if abreast else xp.log(s)),
        bracket=Bracket(low, high, zero + xp.where(guess > 0, _SHORT_STRIDE, _STRIDE), endless),
        gaussian_slope=steepness * s / (z * estimate.resolution),
        best_x=unknown,
        best=Tails._make(none if name == "status" else unknown for name in Tails._fields),
        reference=_Point(unknown, unknown),
        certain=(-endless, endless),
        steps=none,
        # Without data, every threshold is a different one. With them, the first stands for all.
        done=~thresholds.expected & (xp.arange(len(s)) > 0),
        crossing=Crossing(zero, zero, zero, none > 0, zero, none),
    )


@np.errstate(all="ignore")
def _next_turn(roots: _Root, abreast: bool) -> _SearchState:
    xp = namespace(roots)
    x = xp.where(roots.done, np.nan, roots.x) if abreast else roots.x[first_true(~roots.done)]
    return _SearchState(xp.exp(x), roots, ~roots.done.all())


@np.errstate(all="ignore")
def _advance(state: _SearchState, tails: Tails, cl: Array, jump_error: Array) -> _Root:
    """Take in the tails at `state.s`. A threshold that did not ask for them uses them if it can."""
    xp = namespace(state, tails, cl)
    roots, log_level = state.roots, xp.log1p(-cl)
    if state.s.ndim:
        here = _point(roots.x, tails, log_level)
        stepped = _step(roots, here, tails, log_level, jump_error)
        return _select(roots.done, roots, _endless_if_level(roots, stepped, here, log_level))
    turn = first_true(~roots.done)
    here = _point(xp.full_like(roots.x, roots.x[turn]), tails, log_level)
    inside = (here.x > roots.bracket.low) & (here.x < roots.bracket.high)
    nearer = abs(here.g) < xp.minimum(roots.bracket.residual / 2, _HUGE)
    useful = inside & nearer & (tails.status == Status.OK.value) & ~roots.done
    stepped = _step(roots, here, tails, log_level, jump_error)
    return _select(useful | (xp.arange(len(roots.x)) == turn), stepped, roots)


def _step(root: _Root, here: _Point, tails: Tails, log_level: Array, jump_error: Array) -> _Root:
    """One step of Dekker's method, and the crossing as it then stands."""
    xp = namespace(root, here, jump_error)
    # Tails that fail far from the limit still point the right way, unless they give no number.
    failed = xp.isnan(here.g) | ((tails.status != Status.OK.value) & (abs(here.g) < 0.1))
    before = _point(root.best_x, root.best, log_level)
    overshot = (before.g * here.g < 0) & (abs(before.g) < abs(here.g)) & ~failed
    best, other, at_best = _select(overshot, (before, here, root.best), (here, before, tails))
    slope = _slope(best, other, root.gaussian_slope)
    error, noise = at_best.error / -log_level, xp.maximum(at_best.noise / -log_level, 1e-11)

    # The error needs a slope, from a point this far from the level. A first guess that is nearer
    # is followed by one that is not. A small error can do with the slope of a Gaussian guess.
    apart = xp.clip(4 * error, 0.02, 0.5)
    slope_matters = ((error > 1e-3) | (root.bracket.stride < _STRIDE)) & (at_best.error < 1)
    needs_slope = (root.steps == 0) & (abs(here.g) < apart) & slope_matters
    target, bracket = _lengthened(root, here, slope).advance(here.x, here.g, slope)
    target = xp.where(needs_slope, here.x - xp.copysign(2 * apart / slope, here.g), target)
    bracket = bracket._replace(residual=xp.where(needs_slope, np.inf, bracket.residual))

    # Across a jump a secant is as steep as the bracket is narrow, and would hide the error.
    reference = _reference(root.reference, other, apart)
    error_slope = _slope(best, reference, root.gaussian_slope)
    error_slope = xp.where(error_slope < 2 * root.gaussian_slope, error_slope, root.gaussian_slope)

    # The search ends where CLs passes through the level, or where the bracket closes on a jump.
    secant_holds = abs(best.g) < xp.minimum(
        at_best.secant_tolerance / -log_level, noise / (_CURVATURE * abs(best.x - other.x))
    )
    smooth = ((abs(best.g) < noise) | secant_holds) & ~needs_slope
    # A derivative at a jump needs the outcome that causes it, which only a tight bracket shows.
    at_jump = (abs(at_best.gap) < np.inf) & (abs(best.g) > 100 * noise)
    # Otherwise a jump is not worth placing much more closely than the tolerance on ties does.
    tolerance = xp.maximum(
        noise / xp.maximum(error_slope, root.gaussian_slope), jump_error / root.gaussian_slope / 2
    )
    width = bracket.high - bracket.low
    closed = width < xp.where(at_jump, 2e-14 * (1 + abs(here.x)), xp.maximum(tolerance, 1e-9))
    lost = failed | (root.steps >= MAX_STEPS) | ~(abs(target) < _HUGE)

    x = xp.clip(best.x - best.g / slope, bracket.low, bracket.high)
    relative = (error + noise) / error_slope + xp.where(smooth, 0.0, width + jump_error)
    # Where CLs falls off a cliff, even a large error on it leaves the limit well placed.
    low, high = certain = _certain(root.certain, here, tails, log_level)
    relative = xp.minimum(relative, xp.maximum(abs(x - low), abs(high - x)) + jump_error)
    status = _status(at_best, smooth | closed, log_level)
    share = at_best.lost / at_best.error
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
        crossing=Crossing(
            xp.exp(x), xp.exp(x) * relative, at_best.tail_error, at_jump, share, status
        ),
    )


def _endless_if_level(old: _Root, new: _Root, here: _Point, log_level: Array) -> _Root:
    """The limit is infinite if CLs has fallen, but then stays above the level however large s is.

    That happens where a Gaussian error on the signal lets it vanish at a finite cost.
    """
    before = _point(old.best_x, old.best, log_level)
    level = (here.x - before.x > _LONG_STEP) & (abs(here.g - before.g) < _LEVEL)
    endless = level & (here.g < 0) & (here.g > _FALLEN) & (new.best.status == Status.OK.value)
    zero = namespace(new).zeros_like(new.x)
    never = Crossing(zero + np.inf, zero, zero, zero > 0, zero, 0 * new.steps)
    return _select(endless, new._replace(done=zero == 0, crossing=never), new)


def _point(x: Array, tails: Tails, log_level: Array) -> _Point:
    xp = namespace(tails, log_level)
    return _Point(x, xp.log(xp.minimum(tails.log_clsb - tails.log_clb, -1e-300) / log_level))


def _slope(a: _Point, b: _Point, otherwise: Array) -> Array:
    """The secant's, if it rises and neither point has a CLs of 0 or 1."""
    slope = (a.g - b.g) / (a.x - b.x)
    usable = (abs(a.g - b.g) < _HUGE) & (slope > 0) & (slope < np.inf)
    return namespace(slope).where(usable, slope, otherwise)


def _lengthened(root: _Root, here: _Point, slope: Array) -> Bracket:
    """Give up short strides once the slope shows no cliff, or CLs is far under the level."""
    xp = namespace(root, slope)
    ratio = slope / root.gaussian_slope
    gentle = (ratio != 1) & (ratio > 0.5) & (ratio < 3)
    least = xp.clip(here.g / _STEEP, gentle * _STRIDE, _STRIDE)
    return root.bracket._replace(stride=xp.maximum(root.bracket.stride, least))


def _reference(old: _Point, new: _Point, apart: Array) -> _Point:
    """The nearest point that is `apart` from the level, or failing that the furthest."""
    was, size = abs(old.g), abs(new.g)
    better = namespace(old, new).where(was >= apart, (size >= apart) & (size <= was), ~(size < was))
    return _select(better & (size < _HUGE), new, old)


def _certain(
    bracket: tuple[Array, Array], here: _Point, tails: Tails, log_level: Array
) -> tuple[Array, Array]:
    """Narrow the bracket, if CLs here is more than twice its error from the level."""
    xp = namespace(bracket, here)
    ratio = xp.exp(tails.log_clsb - tails.log_clb - log_level)
    clear = abs(ratio - 1) > 2 * ratio * tails.error + tails.cls_per_toy
    clear &= tails.status == Status.OK.value
    low, high = bracket
    return xp.where(clear & (here.g < 0), here.x, low), xp.where(clear & (here.g > 0), here.x, high)


def _status(tails: Tails, converged: Array, log_level: Array) -> Array:
    xp = namespace(tails, converged)
    few = FEWEST_TOYS * tails.cls_per_toy > xp.exp(log_level)
    status = xp.where(few, Status.TOO_FEW_TOYS.value, Status.OK.value)
    status = xp.where(converged, status, Status.NOT_CONVERGED.value)
    return xp.where(tails.status == Status.OK.value, status, tails.status)


def _select(first: Array, a: T, b: T) -> T:
    where = namespace(first, a, b).where
    return jax.tree.map(lambda a, b: where(first, a, b), a, b)
