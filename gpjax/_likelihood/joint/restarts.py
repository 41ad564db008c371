"""Where to start a fit again, to find the lowest of several minima.

If both variations of a nuisance move a yield the same way, the nll can have a minimum on each side
of θ = 0. A fit marks the parameters for which it cannot rule that out as `ambiguous`. Most fits
have none, and end there. The others are restarted from each of these points in turn, and from the
first again whenever a lower minimum turns up:

1. one ambiguous parameter at its other sign, for each of them;
2. all of them at their other signs;
3. those near zero further out on their own side;
4. every nuisance at its other sign.

A formula's argument whose own region is empty can have one minimum on its lower bound and another
inside. For it, those are the two sides, and further out is well up its range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.spread import across
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import running_sum

# A restart lies this far from zero: clear of the ridge there, and not beyond the next one.
_NEAREST, _FURTHEST = 0.7, 1.5
# A restart stops at this tolerance, and is finished only if it has gained more. Less takes longer,
# and tells apart minima whose nll are closer.
_ROUGH = 1e-4
# This bounds the time of a fit with dozens of ambiguous parameters, at the risk of its minimum.
_MOST_ROUNDS = 100


class Restarts(NamedTuple):
    """The `best` minima so far, and the next `start` of those fits that are `wanted` again."""

    best: Minimum
    start: Iterate
    wanted: Array
    tolerance: Array
    tried: Array  # restarts from the best, or -1 while that has yet to be finished
    searching: ArrayLike  # whether to restart at all
    rounds: Array
    unfinished: Array


@jit(quick=True)
def begin(
    joint: Joint, problem: Problem, start: Iterate, wanted: Array, searching: ArrayLike
) -> Restarts:
    best, tried = Minimum.none(joint, start), jnp.full(len(wanted), -1)
    return Restarts(
        best, start, wanted, problem.tolerance, tried, searching, jnp.int64(0), jnp.any(wanted)
    )


@jit()
def advance(joint: Joint, state: Restarts, problem: Problem, new: Minimum) -> Restarts:
    """Take in the fits from `state.start`, and choose the next starts."""
    old, shared = state.best, slice(1, 1 + len(new.ambiguous))
    finished = state.tried < 0
    margin = jnp.maximum(problem.tolerance, _ROUGH) * jnp.where(old.converged, -1, 1)
    improved = ~finished & new.converged & (new.nll < old.nll + margin)
    best = choose(improved | (finished & (new.converged | ~old.converged)), new, old)
    tried = jnp.where(improved, -1, state.tried + 1)

    theta, lower, upper = best.x[shared], problem.lower[shared], problem.upper[shared]
    ambiguous = best.ambiguous & (lower < upper)
    rank, count = running_sum(ambiguous.T.astype(float)).T, jnp.sum(ambiguous, axis=0)
    outward = jnp.where(theta > 0, 1.0, -1.0) * jnp.clip(abs(theta), _NEAREST, _FURTHEST)
    hinged = joint.hinges[:, None] & (lower > -jnp.inf) & (lower != -upper)
    inside, far = (across(lower, upper, joint.start[shared, None], x) for x in (0.03, 0.4))
    other = jnp.where(hinged, jnp.where(theta > lower, lower, inside), -outward)
    starts = (
        jnp.where(ambiguous & (rank == 1 + tried), other, theta),
        jnp.where(ambiguous & (count > 1), other, theta),
        jnp.where(
            ambiguous & hinged,
            far,
            jnp.where(ambiguous & (abs(theta) < _NEAREST / 2), outward, theta),
        ),
        jnp.where(ambiguous & ~hinged, other, jnp.where(lower == -upper, -theta, theta)),
    )
    start = starts[0]
    for i, later in enumerate(starts[1:]):
        start = jnp.where(tried == count + i, later, start)
    pending = (count > 0) & state.searching & (tried < count + len(starts) - 1)
    x = best.x.at[shared].set(jnp.where(improved, theta, jnp.clip(start, lower, upper)))
    return Restarts(
        best=best,
        start=Iterate(x, best.ratio, state.start.stopped),
        wanted=improved | (pending & jnp.any(x != best.x, axis=0)),
        tolerance=jnp.maximum(problem.tolerance, jnp.where(improved, 0.0, _ROUGH)),
        tried=tried,
        searching=state.searching,
        rounds=state.rounds + 1,
        unfinished=jnp.any(pending | improved) & (state.rounds < _MOST_ROUNDS),
    )
