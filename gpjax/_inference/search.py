"""The limit search that all methods share: secant steps in log s, kept inside a bracket.

It follows g(x) = log(-log CLs) against x = log s, which is nearly straight. Where a calculator
gives several thresholds at once, it takes them in turn, and each learns from the others' steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._methods.calculator import FEWEST_TOYS, Calculator, Estimate, Tails, Thresholds
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import first_true, while_loop
from gpjax._numerics.roots import MAX_STEPS, Bracket
from gpjax._numerics.status import Status

# Past this, exp(x) and exp(g) leave the range of a float.
_HUGE = 600.0
# A secant over Δx misses by at most this much of g·Δx. For a Gaussian it is a third as much.
_BEND = 0.15
# The longest first step in x: from a Gaussian's limit, and from a better guess.
_STRIDE, _SHORT_STRIDE = 1.0, 0.05
# Just under the ceiling, the slope of g is about this.
_STEEP = 3.0
# At the ceiling CLs is about zero, so the search starts from this fraction of it.
_UNDER_CEILING = 0.93


class Crossing(NamedTuple):
    s: Array
    error: Array
    tail_error: Array  # as in `Tails`, at the last s
    at_jump: Array  # CLs jumps over the level here, and does not pass through it
    status: Array


class _Point(NamedTuple):
    x: Array
    g: Array


class _Span(NamedTuple):
    low: Array
    high: Array


class _Track(NamedTuple):
    """One threshold's search."""

    x: Array  # where it would look next
    bracket: Bracket
    slope: Array  # as the Gaussian estimate has it
    last: _Point  # the last finite one
    far: _Point  # the nearest one well clear of the level, else the furthest: for the error's slope
    sure: _Span  # the nearest x on either side where the error leaves no doubt of the side
    lucky: Tails  # the first, whose s was `last` if the search has stepped `aside` from there
    aside: Array
    steps: Array
    done: Array
    crossing: Crossing


class _State(NamedTuple):
    s: Array
    tracks: _Track
    searching: Array


def _state(tracks: _Track) -> _State:
    return _State(jnp.exp(tracks.x[first_true(~tracks.done)]), tracks, ~jnp.all(tracks.done))


@jit()
def _begin(estimate: Estimate, thresholds: Thresholds, cl: Array, guess: Array) -> _State:
    """Start from a positive `guess`, or else from a Gaussian's limit if under the ceiling."""
    # For 95% this is 1.96 deviations, and 1.03 to 3.7 across the band, where it is 1.05 to 3.7.
    z = 0.8 * jnp.sqrt(-2 * jnp.log1p(-cl)) * jnp.exp(0.32 * thresholds.sigmas)
    s = estimate.value + z * estimate.resolution
    # Its slope is 1.17, 1.53 and 2.5 at -2σ, the median and +2σ. Few events make it gentler.
    steepness = 1.4 * jnp.exp(0.17 * jnp.clip(thresholds.sigmas, -1.0, 3.0))
    slope = steepness * s / (z * estimate.resolution)
    zero, no = jnp.zeros_like(s), jnp.zeros(s.shape, bool)
    unknown = _Point(zero + jnp.nan, zero + jnp.nan)
    capped = _UNDER_CEILING * estimate.ceiling
    guess = jnp.where(~(guess > 0) & (capped < s), capped, guess)
    bracket = jax.vmap(Bracket.open)(zero + jnp.where(guess > 0, _SHORT_STRIDE, _STRIDE))
    crossing = Crossing(zero, zero, zero, no, zero.astype(int))
    x = jnp.log(jnp.where(guess > 0, guess, s))
    # Without data, every threshold is a different one. With them, the first stands for all.
    spare = ~thresholds.expected & (jnp.arange(len(s)) > 0)
    sure, steps = _Span(zero - jnp.inf, zero + jnp.inf), zero.astype(int)
    held = Tails.of(zero, zero, status=steps)
    return _state(
        _Track(x, bracket, slope, unknown, unknown, sure, held, no, steps, spare, crossing)
    )


def _height(tails: Tails, log_level: Array) -> Array:
    return jnp.log(jnp.minimum(tails.log_clsb - tails.log_clb, -1e-300) / log_level)


def _step_back(
    track: _Track, x: Array, own: Array, tails: Tails, log_level: Array
) -> tuple[_Track, Array, Tails]:
    """A step aside serves for the slope alone. The search goes on from where it was."""
    aside = _Point(x, _height(tails, log_level))
    further = (jnp.abs(aside.g) > jnp.abs(track.last.g)) & (jnp.abs(aside.g) < _HUGE)
    back = track._replace(last=aside, far=aside), track.last.x, track.lucky
    return _either(own & track.aside & further, back, (track, x, tails))


def _surer(sure: _Span, here: _Point, tails: Tails, log_level: Array) -> _Span:
    """Where CLs falls off a cliff, even a large error on it leaves the limit well placed."""
    ratio = jnp.exp(tails.log_clsb - tails.log_clb - log_level)
    certain = (jnp.abs(ratio - 1) > 2 * ratio * tails.error + tails.cls_per_toy) & (
        tails.status == 0
    )
    return _Span(
        jnp.where(certain & (here.g < 0), here.x, sure.low),
        jnp.where(certain & (here.g > 0), here.x, sure.high),
    )


def _status(tails: Tails, converged: Array, log_level: Array) -> Array:
    few = FEWEST_TOYS * tails.cls_per_toy > jnp.exp(log_level)
    status = jnp.where(few, Status.TOO_FEW_TOYS, Status.OK)
    status = jnp.where(converged, status, Status.NOT_CONVERGED)
    return jnp.where(tails.status == Status.OK, status, tails.status)


def _follow(
    track: _Track, x: Array, own: Array, tails: Tails, log_level: Array, jump_error: Array
) -> _Track:
    """Take in the tails at x. Unless this track asked for them, they count only if they help."""
    track, x, tails = _step_back(track, x, own, tails, log_level)
    g = _height(tails, log_level)
    error, noise = tails.error / -log_level, jnp.maximum(tails.noise / -log_level, 1e-11)
    here, finite = _Point(x, g), jnp.abs(g) < _HUGE

    def secant(other: _Point) -> Array:
        slope = (g - other.g) / (x - other.x)
        return jnp.where(finite & (slope > 0) & (slope < jnp.inf), slope, track.slope)

    slope = secant(track.last)
    clear = jnp.clip(4 * error, 0.02, 0.5)
    # A lucky first guess says nothing of the slope, so the search steps aside to measure it.
    # A small error can do with a Gaussian's slope, if the guess was a Gaussian's.
    matters = ((error > 1e-3) | (track.bracket.stride < _STRIDE)) & (tails.error < 1)
    lucky = (track.steps == 0) & (jnp.abs(g) < clear) & matters
    # Short strides are for cliffs. A measured slope like a Gaussian's shows that here is none.
    gentle = (slope != track.slope) & (slope > track.slope / 2) & (slope < 3 * track.slope)
    # A CLs far under the level calls for a long stride too.
    stride = jnp.maximum(track.bracket.stride, jnp.clip(g / _STEEP, gentle * _STRIDE, _STRIDE))
    target, bracket = track.bracket._replace(stride=stride).advance(x, g, slope)
    target = jnp.where(lucky, x - jnp.where(g < 0, -2.0, 2.0) * clear / slope, target)
    bracket = bracket._replace(residual=jnp.where(lucky, jnp.inf, bracket.residual))

    # Across a jump the secant is as steep as the bracket is narrow, and would hide the error.
    broad_slope = secant(track.far)
    broad_slope = jnp.where(broad_slope < 2 * track.slope, broad_slope, track.slope)
    width = bracket.high - bracket.low
    secant_holds = jnp.abs(g) < jnp.minimum(
        tails.secant_tolerance / -log_level, noise / (_BEND * jnp.abs(x - track.last.x))
    )
    smooth = ((jnp.abs(g) < noise) | secant_holds) & ~lucky
    # A derivative at a jump needs the outcome that causes it, which only a tight bracket shows.
    jump = (jnp.abs(tails.gap) < jnp.inf) & (jnp.abs(g) > 100 * noise)
    # Otherwise a jump is not worth placing much more closely than the tolerance on ties does.
    enough = jnp.maximum(
        noise / jnp.maximum(broad_slope, track.slope), jump_error / track.slope / 2
    )
    closed = width < jnp.where(jump, 2e-14 * (1 + jnp.abs(x)), jnp.maximum(enough, 1e-9))
    root = jnp.clip(x - g / slope, bracket.low, bracket.high)
    relative = (error + noise) / broad_slope + jnp.where(smooth, 0.0, width + jump_error)
    sure = _surer(track.sure, here, tails, log_level)
    span = jnp.maximum(jnp.abs(root - sure.low), jnp.abs(sure.high - root)) + jump_error
    root, relative = jnp.exp(root), jnp.minimum(relative, span)

    status = _status(tails, smooth | closed, log_level)
    # Tails that fail far from the limit still point the right way, unless they give no number.
    hopeless = jnp.isnan(g) | ((tails.status != Status.OK) & (jnp.abs(g) < 0.1))
    nearer = finite & (jnp.abs(g) >= clear) & ~(jnp.abs(g) > jnp.abs(track.far.g))
    nearer |= finite & ~(jnp.abs(track.far.g) >= clear) & ~(jnp.abs(g) < jnp.abs(track.far.g))
    moved = _Track(
        x=target,
        bracket=bracket,
        slope=track.slope,
        last=_either(finite, here, track.last),
        far=_either(nearer, here, track.far),
        sure=sure,
        lucky=tails,
        aside=lucky,
        steps=track.steps + 1,
        done=smooth | closed | hopeless | (track.steps >= MAX_STEPS) | ~(jnp.abs(target) < _HUGE),
        crossing=Crossing(root, root * relative, tails.tail_error, jump, status),
    )
    inside = (x > track.bracket.low) & (x < track.bracket.high)
    helps = inside & finite & (jnp.abs(g) < track.bracket.residual / 2) & (tails.status == 0)
    return _either(own | (helps & ~track.done), moved, track)


def _either(first: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), a, b)


@jit()
def _advance(state: _State, tails: Tails, cl: Array, jump_error: Any) -> _State:
    turn = first_true(~state.tracks.done)
    own = jnp.arange(len(state.tracks.x)) == turn
    follow = jax.vmap(_follow, (0, None, 0, 0, None, None))
    x = state.tracks.x[turn]
    return _state(follow(state.tracks, x, own, tails, jnp.log1p(-cl), jump_error))


def search(
    calculator: Calculator,
    observed: Array,
    thresholds: Thresholds,
    cl: Array,
    estimate: Estimate,
    guess: Array,
) -> Crossing:
    """For each threshold, an s at which CLs falls to 1 - cl."""
    jump_error = calculator.jump_error

    def step(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        state, prepared = carry
        tails, prepared = calculator.tails(prepared, state.s)
        return _advance(state, tails, cl, jump_error), prepared

    start = _begin(estimate, thresholds, cl, guess), calculator.prepare(observed, thresholds)
    state, _ = while_loop(lambda carry: carry[0].searching, step, start)
    return state.tracks.crossing
