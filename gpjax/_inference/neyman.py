"""Neyman's construction: the outer ends of the strengths that a two-sided test accepts.

Each end is bracketed in its distance from the best fit, and found by secant steps on the normal
deviate of p, with bisection where those stall. The outer end of a bracket moves in only over a
stretch that the test rejects throughout, so the search stops at the outermost accepted island.

Three brackets close together, for p and for p moved either way by its error. Their spread is the
error of the end, and it takes in any island that the error leaves in doubt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._methods.calculator import Estimate
from gpjax._methods.two_sided.acceptance import Acceptance, TwoSidedTest
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import first_true, while_loop
from gpjax._numerics.poisson import normal
from gpjax._numerics.status import Status

# A jump takes about 25 steps, and so does each island that just fails to be accepted.
_MOST_STEPS = 1000
# A test that fails still counts as a rejection this many deviations past the level.
_CLEAR = 0.2
_SHIFTS = np.array([1.0, 0.0, -1.0])


class Search(NamedTuple):
    """Pairs are distances from the best fit, [below, above].

    `guess` is tried first, and nothing beyond it if it is rejected.
    """

    best: Array
    guess: Array
    farthest: Array
    level: Array  # s is accepted if p is above it
    precision: Array  # of an end, relative to its distance
    errors: Array  # by how many of its errors p is moved


class Ends(NamedTuple):
    distance: Array  # [2]
    error: Array
    cut_short: Array  # the `farthest` strength was accepted, and is not zero
    status: Array


class _Brackets(NamedTuple):
    """Three on one side, in distances. An excess is the deviate of p less that of the level."""

    inner: Array
    outer: Array  # infinite until some strength is rejected
    settled: Array  # whether p is at the level there
    stride: Array  # the longest step inwards that is worth a try
    last: Array
    last_excess: Array
    residual: Array  # the smallest |excess| so far
    secant: Array  # its root, or NaN if the last step failed to halve the residual


class _State(NamedTuple):
    side: Array  # 0 below the best fit, 1 above it, and 2 at the end
    brackets: _Brackets
    distance: Array  # [2]: of the strength to test next, and of its bracket's outer end
    s: Array
    beyond: Array
    steps: Array
    ends: Ends
    going: Array


def deviate(p: ArrayLike) -> Array:
    """The z for which a Gaussian's two tails hold p."""
    return -normal(jnp.clip(p, 0.0, 1.0) / 2)


def outer_ends(test: TwoSidedTest, search: Search) -> Ends:
    def step(state: _State) -> _State:
        return _advance(state, test.acceptance(state.s, state.beyond), search)

    return while_loop(lambda state: state.going, step, _begin(search)).ends


@jit()
def plan(estimate: Estimate, level: ArrayLike, precision: ArrayLike, farthest: ArrayLike) -> Search:
    """A search from where a Gaussian would end, out to `farthest` times that distance."""
    guess = jnp.full(2, deviate(level) * estimate.resolution)
    bound = jnp.stack([estimate.value, farthest * guess[1]])
    return Search(estimate.value, guess, bound, *map(jnp.float64, (level, precision, 1.0)))


@jit()
def _begin(search: Search) -> _State:
    ends = Ends(jnp.zeros(2), jnp.zeros(()), jnp.bool(False), jnp.int64(Status.OK))
    return _start_side(jnp.int64(search.best == 0), ends, search)


def _start_side(side: Array, ends: Ends, search: Search) -> _State:
    zero, far, at_best = jnp.zeros(3), jnp.full(3, jnp.inf, float), -deviate(search.level)
    brackets = _Brackets(zero, far, zero > 0, far, zero, zero + at_best, far, zero)
    guess = jnp.minimum(search.guess, search.farthest)[jnp.minimum(side, 1)]
    return _state(side, brackets, jnp.stack([guess, guess]), jnp.int64(0), ends, search)


def _state(
    side: Array, brackets: _Brackets, distance: Array, steps: Array, ends: Ends, search: Search
) -> _State:
    s, beyond = jnp.maximum(search.best + (2 * side - 1) * distance, 0.0)
    going = (side < 2) & (ends.status == Status.OK) & jnp.isfinite(s)
    return _State(side, brackets, distance, s, beyond, steps, ends, going)


@jit()
def _advance(state: _State, found: Acceptance, search: Search) -> _State:
    shift, level = _SHIFTS * search.errors * found.error, deviate(search.level)
    excess, least = (deviate(p + shift) - level for p in (found.p, found.highest))
    brackets = _narrowed(state.brackets, state.distance[0], excess, least, search.precision)
    inner, outer, settled, stride, *_, secant = brackets

    farthest = search.farthest[state.side]
    tolerance = search.precision * jnp.maximum(outer, search.precision * search.guess[state.side])
    narrow = jnp.minimum(outer - inner, stride) < tolerance
    at_bound = inner >= farthest
    closed = at_bound | settled | ((outer < jnp.inf) & narrow)

    within = jnp.where((secant > inner) & (secant < outer), secant, (inner + outer) / 2)
    within = jnp.maximum(within, outer - stride)
    further = jnp.where(secant > inner, jnp.minimum(1.05 * secant, 4 * inner), 2 * inner)
    trial = jnp.where(outer < jnp.inf, within, jnp.minimum(further, farthest))
    distance = jnp.stack([trial, jnp.where(outer < jnp.inf, outer, trial)])[:, first_true(~closed)]

    lost = jnp.isnan(found.p + found.highest + found.error) | (state.steps >= _MOST_STEPS)
    status = jnp.where(lost, Status.NOT_CONVERGED, Status.OK)
    failed = (found.status != Status.OK) & (lost | ~(least[0] > _CLEAR))
    ends = state.ends._replace(status=jnp.where(failed, found.status, status))

    end = jnp.where(at_bound, farthest, outer)
    spread = jnp.max(jnp.abs(end - end[1])) / search.errors
    error = jnp.hypot(spread, search.precision * end[1] * ~at_bound[2])
    finished = Ends(
        ends.distance.at[state.side].set(end[1]),
        jnp.maximum(ends.error, error),
        ends.cut_short | (at_bound[0] & ((state.side == 1) | (farthest < search.best))),
        ends.status,
    )
    onwards = _state(state.side, brackets, distance, state.steps + 1, ends, search)
    next_side = _start_side(state.side + 1, finished, search)
    return jax.tree.map(lambda a, b: jnp.where(jnp.all(closed), a, b), next_side, onwards)


def _narrowed(
    old: _Brackets, trial: Array, excess: Array, least: Array, precision: Array
) -> _Brackets:
    """Take in a test: the `excess` at the distance `trial`, and the `least` from there outwards."""
    inside = (trial > old.inner) & (trial < old.outer)
    accepted, rejected = excess <= -precision, least > -precision
    step, residual = old.outer - trial, jnp.abs(excess)
    stride = jnp.where(rejected, jnp.maximum(old.stride, 2 * step), step / 2)
    secant = trial - excess * (trial - old.last) / (excess - old.last_excess)
    new = _Brackets(
        inner=jnp.where(accepted, trial, old.inner),
        outer=jnp.where(rejected, trial, old.outer),
        settled=rejected & (residual < precision),
        stride=jnp.where(accepted, old.stride, stride),
        last=trial,
        last_excess=excess,
        residual=jnp.minimum(residual, old.residual),
        secant=jnp.where(residual < old.residual / 2, secant, jnp.nan),
    )
    return jax.tree.map(lambda a, b: jnp.where(inside, a, b), new, old)
