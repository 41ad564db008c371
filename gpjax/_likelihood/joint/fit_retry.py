"""A safeguarded quasi-Newton method, for the fits that plain Newton steps do not settle.

Those steps leave out the yields' mixed second derivatives. Here BFGS updates learn them from the
gradients, and a step that does not lower the nll is taken back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.objective import Expansion, expand

# A rise in nll under this may be rounding.
ROUNDING = 1e-10
# This bounds the time of a fit that will not converge.
_MOST_STEPS = 500
# A step along a curved valley first climbs its side, so this many in a row may go uphill.
_UPHILL = 4
# On a kink the steps shrink slowly. A fit ends there once so many have gained under so much.
_PATIENCE, _PROGRESS = 30, 1e-7
# It has then converged if a step since has been as short as this.
_NEAR = 1e-4
# The share of the curvature that is computed anew at each step. The rest is learned, which is
# slower to follow a change, but takes in what Newton's steps leave out.
_KNOWN = 0.1
# BFGS learns nothing from a curvature of zero, so a free parameter gets this share of the data's.
_SEED = 1e-6


class _Curvature(NamedTuple):
    """The learned curvature [1 + G, 1 + G, B], and the last point with its gradient [1 + G, B]."""

    matrix: Array
    x: Array
    gradient: Array


class _Descent(NamedTuple):
    """The `point` to try next, and the `best` so far with the `change` that it asked for."""

    point: Iterate
    best: Minimum
    change: Array
    length: Array  # of the way along `change`
    uphill: Array  # steps since the best
    bfgs: _Curvature
    fresh: Array  # whether to forget that curvature
    ended_nll: Array  # the nll at the last final step
    last_nll: Array  # the nll at the last progress,
    idle: Array  # the steps since,
    nearest: Array  # and the shortest of them


def retry(joint: Joint, problem: Problem, start: Iterate) -> Minimum:
    dense, zero = 1 + joint.shared, jnp.zeros_like(problem.tolerance)

    def running(search: _Descent) -> Array:
        return ~search.best.converged & (search.idle < _PATIENCE)

    def advance(state: tuple[_Descent, int]) -> tuple[_Descent, int]:
        search, steps = state
        new = _advance(joint, problem, search)
        return choose(running(search), new, search), steps + 1

    def go_on(state: tuple[_Descent, int]) -> Array:
        return jnp.any(running(state[0])) & (state[1] < _MOST_STEPS)

    unknown = zero + jnp.inf
    bfgs = _Curvature(jnp.zeros((dense, dense, len(zero))), start.x[:dense], start.x[:dense])
    best = Minimum.none(joint, start)
    search = _Descent(
        start, best, 0 * start.x, zero + 1, zero, bfgs, zero == 0, unknown, unknown, zero, unknown
    )
    search, _ = lax.while_loop(go_on, advance, (search, 0))
    near = search.nearest < jnp.maximum(_NEAR, problem.tolerance)
    stalled = (search.idle >= _PATIENCE) & (near | (search.best.nll > search.ended_nll - _PROGRESS))
    return search.best._replace(converged=search.best.converged | stalled)


def _advance(joint: Joint, problem: Problem, search: _Descent) -> _Descent:
    point, dense = search.point, 1 + joint.shared
    at = expand(joint, problem.data, point.x, point.ratio, floors=True)
    known = newton.diagonal(at.curvature[:dense])
    if at.coupling is not None:
        known += at.coupling
    learned = _learn(
        search.bfgs, point.x[:dense], at.gradient[:dense], _KNOWN * known, search.uphill
    )
    seed = (1 - _KNOWN) * known + newton.diagonal(_SEED * _unconstrained_information(problem, at))
    learned = jnp.where(search.fresh, seed, learned)
    rest = _KNOWN * known + learned - newton.diagonal(_KNOWN * at.curvature[:dense])
    curvature = at.curvature.at[:dense].multiply(_KNOWN)
    step = newton.step(problem, point, at._replace(curvature=curvature, coupling=rest))

    sound = step.distance < jnp.inf
    better = sound & (at.nll <= search.best.nll + ROUNDING)
    # What has been learned may be too stiff, and hide a slope. So it is forgotten after a final
    # step, and the fit ends at the next one that has gained nothing since.
    ended = better & step.final
    done = ended & (search.fresh | (at.nll > search.ended_nll - problem.tolerance))
    here = Minimum(point.x, step.ratio, at.nll, done, at.ambiguous)
    best, change = choose(better, (here, step.change), (search.best, search.change))

    # A step is taken back to a third of its length, or to the first bound in its way.
    onward = better | (sound & (search.uphill < _UPHILL) & (search.length == 1))
    room = jnp.where(change < 0, problem.lower - best.x, problem.upper - best.x) / change
    room = jnp.min(jnp.where(change != 0, room, jnp.inf), axis=0) * (1 + 1e-9) + ROUNDING
    length = jnp.where(onward, 1.0, jnp.minimum(search.length / 3, room))
    ahead = point.x, step.change, step.ratio, step.stopped
    back = best.x, length[None] * change, best.ratio, jnp.zeros_like(step.stopped)
    target = newton.moved(joint, problem, *choose(onward, ahead, back))
    best = choose(done, here._replace(x=target.x, ratio=target.ratio, nll=at.nll - step.gain), best)

    # The two gradients of a pair must have the same multipliers.
    shift = jnp.sum(at.jacobian.shared * (at.ratio - target.ratio)[None], axis=1)
    bfgs = _Curvature(learned, point.x[:dense], at.gradient[:dense] + shift)
    progress = best.nll < search.last_nll - jnp.maximum(_PROGRESS, problem.tolerance / 3)
    return _Descent(
        point=target,
        best=best,
        change=change,
        length=length,
        uphill=jnp.where(better, 0, search.uphill + 1),
        bfgs=bfgs,
        fresh=ended | (search.idle == _PATIENCE // 2),
        ended_nll=jnp.where(ended, at.nll, search.ended_nll),
        last_nll=jnp.where(progress, best.nll, search.last_nll),
        idle=jnp.where(progress, 0, search.idle + 1),
        nearest=jnp.fmin(jnp.where(progress, jnp.inf, search.nearest), step.distance),
    )


def _unconstrained_information(problem: Problem, at: Expansion) -> Array:
    """What the data say of each shared parameter that has no constraint: [1 + G, B]."""
    slopes = at.jacobian.shared
    variance = jnp.maximum(problem.data.counts, abs(at.jacobian.totals)) + 1
    return jnp.where(at.constrained[: len(slopes)], 0.0, jnp.sum(slopes**2 / variance[None], 1))


def _learn(bfgs: _Curvature, x: Array, gradient: Array, known: Array, uphill: Array) -> Array:
    """The BFGS update, damped as Powell did to keep the matrix positive definite.

    After a step that went `uphill` the matrix is too soft, and may only stiffen.
    """
    step = x - bfgs.x
    expected = jnp.sum(bfgs.matrix * step[None], axis=1)
    seen = gradient - bfgs.gradient - jnp.sum(known * step[None], axis=1)
    old, new = jnp.sum(step * expected, axis=0), jnp.sum(step * seen, axis=0)
    trust = jnp.where(new < 0.2 * old, 0.8 * old / (old - new), 1.0)
    seen = expected + trust[None] * (seen - expected)
    gained = seen[:, None] * (seen / jnp.sum(step * seen, axis=0)[None])[None]
    matrix = bfgs.matrix + gained - expected[:, None] * (expected / old[None])[None]
    useful = jnp.all(jnp.isfinite(matrix), axis=(0, 1)) & ((uphill == 0) | (new > old))
    return choose(useful, matrix, bfgs.matrix)
