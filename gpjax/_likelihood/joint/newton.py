"""One Newton step on the conditions for a minimum, in the parameters and a multiplier per channel.

A channel with yield ν and count n acts on the parameters with the multiplier λ = 1 - n/ν. Here
the ratio n/ν is an unknown of its own, tied down by ratio × ν = n, as in a primal-dual method.
That equation is far more nearly linear than the logarithm, and at n = 0 it also finds a minimum
that sits on the kink at ν = 0. With J = ∂ν/∂x and the diagonal matrices D of curvatures and
V = ν / ratio, a step solves

    D Δx + Jᵀ Δλ = -gradient,     J Δx - V Δλ = -(ν - n / ratio).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.jacobian import Floors
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import (
    EMPTY,
    FAINT,
    LEAST_RATE,
    Expansion,
    of_shared,
    pull_back,
    push_forward,
)
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.definite import gram, solve
from gpjax._numerics.folds import stored, total

T = TypeVar("T")

# A parameter without a constraint gets this fraction of the data's curvature, so that D has an
# inverse. More would shorten the steps, and less would lose digits. The minimum does not move.
_DAMPING = 1e-6
# A step leaves a ratio at least this fraction of its distance from the end of its range. Less
# reaches the end sooner, and takes longer to come back from it.
_RATIO_KEPT = 1e-3
# The same for a yield that must stay positive.
_YIELD_KEPT = 0.1
# A fit's last step is not evaluated. It is left out if it is this many times the tolerance for a
# parameter taken alone: it then runs along a valley, which may curve away from it.
_LAST_STEP = 1e3
# A formula's argument steps onto its lower bound only from this fraction of the way to its start.
_NEAR_BOUND = 1e-3
# Clipping a step must not move the yields by more than this many times what was meant.
_RUINED = 4.0
# Passes over the floors. One is exact for floors that share no parameter.
_SWEEPS = 4


class Problem(NamedTuple):
    """Fits to make. x = (s, θ) lies between `lower` and `upper` [1 + N, B].

    A fit ends once its step's `distance` is under `tolerance` [B].
    """

    data: DataSets
    lower: Array
    upper: Array
    tolerance: Array


class Iterate(NamedTuple):
    """x [1 + N, B], the ratios [C, B], and which parameters the last step `stopped` at a bound."""

    x: Array
    ratio: Array
    stopped: Array


class Minimum(NamedTuple):
    """The best x = (s, θ) [1 + N, B], the least `nll` [B], and whether it was found.

    `ratio` [C, B] is count / yield there; 1 - ratio is the slope of `nll` in the yield.
    `ambiguous` [G, B] marks the shared parameters whose other sign may hold a lower minimum.
    """

    x: Array
    ratio: Array
    nll: Array
    converged: Array
    ambiguous: Array

    @classmethod
    def none(cls, joint: Joint, start: Iterate) -> "Minimum":
        """Fits that have yet to be made."""
        no = jnp.zeros((1 + joint.shared, start.x.shape[1]), bool)
        return cls(start.x, start.ratio, jnp.full(no.shape[1], jnp.inf), no[0], no[1:])


class Step(NamedTuple):
    """`change` [1 + N, B] in x, the next `ratio` [C, B], and the `gain` [B] in nll to expect.

    `distance` [B] is the square of the step's length in standard deviations, and `final` says that
    no further one is needed. `log_det` is that of D + Jᵀ V⁻¹ J over the parameters that may move.
    A step that a bound has cut short leaves the parameters that were `stopped` so.
    """

    change: Array
    ratio: Array
    gain: Array
    distance: Array
    final: Array
    stopped: Array
    log_det: Array


def step(problem: Problem, point: Iterate, at: Expansion) -> Step:
    """Parameters stay at a bound if they are pushed against it, or have only just reached it."""
    (counts, _), lower, upper, tolerance = problem
    x, stopped, ratio, gradient = point.x, point.stopped, at.ratio, at.gradient
    held = (lower == upper) | ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    empty, totals = counts <= EMPTY, at.jacobian.totals
    rates = jnp.where(empty, totals + EMPTY, totals + LEAST_RATE)
    # Under zero an empty channel's nll is flat, and 1 - ratio takes the ratio's part.
    weight = jnp.where(empty & (rates < 0), 1 - ratio, ratio) + LEAST_RATE
    variance = (abs(rates) + jnp.where(empty, EMPTY, 0.0)) / weight
    excess = rates - jnp.where(empty, 0.0, counts / weight)

    at, information = damped(at, variance, held | stopped)
    if (floors := at.jacobian.floors) is None:
        change, multiplier, log_det = solve_step(at, variance, held | stopped, gradient, excess)
        extra_gain = jnp.zeros_like(log_det)
    else:
        solved = _solve_with_floors(at, floors, variance, held | stopped, excess)
        change, multiplier, log_det, gradient, extra_gain = solved
    descent, next_ratio = -total(gradient * change), ratio - multiplier
    rise = stored(variance * multiplier - excess)
    # An empty channel that wants its ratio outside [0, 1] is leaving the kink, however slowly.
    leaving = jnp.where(empty, next_ratio - jnp.clip(next_ratio, 0.0, 1.0), 0.0)
    # What rounding has cost the solution counts too, so that a ruined step never looks short.
    missed = push_forward(at.jacobian, change) - rise
    squares = (rise**2 + missed**2) / variance + leaving**2
    distance = abs(descent + total(excess * multiplier + squares))
    unsettled = total(jnp.where(stopped & ~held, abs(at.gradient), 0.0)) > 0
    # A channel with events keeps some of its yield.
    fall = jnp.maximum(-rise, _fall_by_one_factor(problem, x, change, at))
    drop = jnp.max(jnp.where(empty | (totals <= 0), 0.0, fall / rates), axis=0)
    highest = jnp.where(empty, 1 - _RATIO_KEPT * (1 - ratio), jnp.inf)
    length = _length(problem, x, change, at, variance, total(squares) + jnp.minimum(distance, 1.0))
    change *= stored(jnp.minimum(length, (1 - _YIELD_KEPT) / jnp.maximum(drop, LEAST_RATE)))[None]
    next_ratio = ratio - multiplier * length[None]
    final = (distance < tolerance) & ~unsettled
    taken = ~final | ((length == 1) & (total(information * change**2) < _LAST_STEP * tolerance))
    gain = (descent - total(excess * rise / variance)) / 2 + extra_gain
    return Step(
        change=jnp.where(taken[None], change, 0.0),
        ratio=jnp.clip(next_ratio, _RATIO_KEPT * ratio, highest),
        gain=jnp.where(taken, gain, 0.0),
        distance=distance,
        final=final,
        stopped=stopped & (length < 1)[None],
        log_det=log_det,
    )


def _fall_by_one_factor(problem: Problem, x: Array, change: Array, at: Expansion) -> Array:
    """[C, B]: the most that one free parameter takes from a yield with events.

    Another may give it back to first order, but cannot once the first has scaled it to zero.
    """
    slopes = at.jacobian.shared[1:]
    free = ~at.constrained[1 : 1 + len(slopes)]
    whole, clipped = (
        -slopes * jnp.where(free, y[1 : 1 + len(slopes)], 0.0)[:, None]
        for y in (change, jnp.maximum(change, problem.lower - x))
    )
    fall = jnp.where(clipped > (1 - _YIELD_KEPT) * at.jacobian.totals[None], whole, 0.0)
    return jnp.where(problem.data.counts > FAINT, jnp.max(fall, axis=0, initial=0.0), 0.0)


def _length(
    problem: Problem, x: Array, change: Array, at: Expansion, variance: Array, meant: Array
) -> Array:
    """[B]: how much to take of a step that is `meant` to move the yields by so much χ².

    Usually all, with each parameter clipped at its bounds. But if one that is clipped was to cancel
    another's effect, the whole step ends at the first bound.
    """
    lost = jnp.clip(x + change, problem.lower, problem.upper) - (x + change)
    ruined = total(push_forward(at.jacobian, lost) ** 2 / variance) > _RUINED * meant
    room = jnp.min(jnp.where(lost != 0, 1 + lost / change, 1.0), axis=0)
    return stored(jnp.where(ruined, jnp.minimum(room + 1e-9, 1.0), 1.0))


def moved(
    joint: Joint, problem: Problem, x: Array, change: Array, ratio: Array, stopped: Array
) -> Iterate:
    """x + change, within the bounds."""
    target, lower, upper = x + change, problem.lower, problem.upper
    if problem.data.auxiliary is not None and joint.parameters.gammas is not None:
        # A sideband that saw events rules out a rate of zero.
        seen = joint.parameters.poisson[:, None] & (problem.data.auxiliary > EMPTY)
        seen = jnp.pad(seen, ((1, 0), (0, 0)))
        target = jnp.where(seen, jnp.maximum(target, _YIELD_KEPT * x), target)
    if joint.hinges.any():
        # A minimum on the bound would keep a step that has only overshot.
        hinged = np.pad(joint.hinges, (1, joint.size - joint.shared))[:, None]
        far = hinged & (x - lower > _NEAR_BOUND * abs(joint.start[:, None] - lower))
        target = jnp.where(far, jnp.maximum(target, lower + _YIELD_KEPT * (x - lower)), target)
    stopped |= (target < lower) | (target > upper)
    return Iterate(jnp.clip(target, lower, upper), ratio, stopped)


def choose(condition: AnyArray, first: T, second: T) -> T:
    """For each fit of the batch, one of two pytrees."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(condition, x.shape), x, y), first, second
    )


def damped(at: Expansion, variance: Array, pinned: Array) -> tuple[Expansion, Array]:
    """With a curvature above zero, and what the data say of each parameter taken alone.

    The constrained parameters blur the data. The others must not count there: their own curvature
    may be nearly zero, which would leave nothing to damp the steps with.
    """
    squares = at.jacobian._replace(shared=at.jacobian.shared**2, local=at.jacobian.local**2)
    inverse = jnp.where(at.constrained & ~pinned & (at.curvature > 0), 1 / at.curvature, 0.0)
    information = pull_back(squares, 1 / (variance + push_forward(squares, inverse)))
    least = _DAMPING * information + LEAST_RATE**2
    return at._replace(curvature=jnp.maximum(at.curvature, least)), information


def solve_step(
    at: Expansion, variance: Array, pinned: Array, gradient: Array, excess: Array
) -> tuple[Array, Array, Array]:
    """Δx, Δλ and the log determinant, by a dense system in the smaller of the two spaces.

    `at` must be `damped`.
    """
    shared, local, curvature = at.jacobian.shared, at.jacobian.local, at.curvature
    dense, channels, batch = shared.shape

    def of_locals(slope: Array, x: Array) -> Array:
        return total(slope * x[dense:].reshape(local.shape))

    inverse = jnp.where(pinned, 0.0, 1 / curvature)
    unopposed = -inverse * gradient  # the step if the multipliers stayed as they are

    # A channel's own parameters are eliminated at once: they only add to its variance.
    widened = variance + of_locals(local**2, inverse)
    excess = excess + of_locals(local, unopposed)
    logs = jnp.where(pinned, 0.0, jnp.log(curvature))
    if channels < dense and at.coupling is None:
        matrix = gram(shared, inverse[:dense], 0) + diagonal(widened)
        multiplier, pivots = solve(matrix, excess + of_shared(shared, unopposed))
        change = unopposed - inverse * pull_back(at.jacobian, multiplier)
    else:
        matrix = gram(shared, 1 / widened, 1) + diagonal(curvature[:dense])
        if at.coupling is not None:
            matrix += at.coupling
        held = pinned[:dense]
        matrix = jnp.where(held[:, None] | held[None], jnp.eye(dense)[..., None], matrix)
        reduced = gradient[:dense] + pull_back(at.jacobian, excess / widened)[:dense]
        shift, pivots = solve(matrix, jnp.where(held, 0.0, -reduced))
        multiplier = (excess + of_shared(shared, shift)) / widened
        own = unopposed[dense:] - inverse[dense:] * (local * multiplier[None]).reshape(-1, batch)
        change = jnp.concatenate([shift, own])
        logs = jnp.concatenate([logs[dense:], jnp.log(widened)])
    logs = jnp.concatenate([logs, jnp.log(pivots), -jnp.log(variance)])
    return change, multiplier, total(logs)


def _solve_with_floors(
    at: Expansion, floors: Floors, variance: Array, pinned: Array, excess: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """`solve_step`, then the gradient that the step answers to, and its gain from the kinks.

    A bin adds weight × max(height, 0) to the nll, and a minimum often sits on that kink, where
    plain steps would jump from side to side for ever. So the slope in each height is an unknown
    between 0 and the weight. It takes the value that ends the step on the floor, if one does.
    """
    height, slopes, weight = floors
    slopes = jnp.pad(slopes, ((0, 0), (0, len(at.gradient) - slopes.shape[1]), (0, 0)))
    gradients = jnp.concatenate([at.gradient[None], slopes])
    excesses = jnp.pad(excess[None], ((0, len(slopes)), (0, 0), (0, 0)))
    # All the right-hand sides share one factorisation.
    solver = jax.vmap(solve_step, (None, None, None, 0, 0))
    changes, multipliers, log_det = solver(at, variance, pinned, gradients, excesses)
    rises = lax.dot_general(changes, slopes, (((1,), (1,)), ((2,), (2,)))).transpose(1, 2, 0)
    lowest = jnp.where(height < 0, 0.0, -weight)

    # Coordinate ascent on the dual problem, in how far each slope is from its present side's.
    def improve(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (shifts, heights), k = state, turn % len(slopes)
        stiffness = jnp.maximum(-rises[1 + k, k], LEAST_RATE**2)
        shift = jnp.clip(shifts[k] + heights[k] / stiffness, lowest[k], lowest[k] + weight[k])
        return shifts.at[k].set(shift), heights + (shift - shifts[k]) * rises[1 + k]

    start = jnp.zeros_like(height), height + rises[0]
    shifts, _ = lax.fori_loop(0, _SWEEPS * len(slopes), improve, start)
    change, multiplier, gradient = (
        y[0] + jnp.sum(shifts[:, None] * y[1:], axis=0) for y in (changes, multipliers, gradients)
    )
    return change, multiplier, log_det[0], gradient, -jnp.sum(shifts * height, axis=0)


def diagonal(x: Array) -> Array:
    """[K, B] as diagonal matrices [K, K, B]."""
    return jnp.where(jnp.eye(len(x), dtype=bool)[..., None], x[None], 0.0)
