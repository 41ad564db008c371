"""One Newton step on the conditions for a minimum, in the parameters and a multiplier per channel.

A channel with yield ν and count n pulls on the parameters with the multiplier λ = 1 - n/ν. Here
the ratio n/ν is an unknown of its own, tied down by ratio × ν = n. That equation is far straighter
than the logarithm, and at n = 0 it also finds a minimum that sits on the kink at ν = 0. With
J = ∂ν/∂x and the diagonal matrices D of curvatures and V = ν / ratio, a step solves

    D Δx + Jᵀ Δλ = -gradient,     J Δx - V Δλ = -(ν - n / ratio).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, LEAST_RATE, Data, Expansion, pull_back
from gpjax._numerics.definite import gram, solve
from gpjax._numerics.folds import stored, total

T = TypeVar("T")

# A parameter without a constraint gets this fraction of the data's curvature, so that D has an
# inverse. It shortens a step by about as much, and does not move the minimum.
_SOFT = 1e-6
# A step takes a ratio at most this much closer to the end of its range.
_CLOSER = 1e-3
# The most that a step takes from a yield that must stay positive.
_DEEPEST = 0.9


class Problem(NamedTuple):
    """Fits to make. x = (s, θ) lies between `lower` and `upper` [1 + N, B].

    A fit ends once its step's `distance` is under `tolerance` [B].
    """

    data: Data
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

    `ratio` [C, B] is count / yield there; 1 - ratio is the cost's slope in the yield.
    """

    x: Array
    ratio: Array
    nll: Array
    converged: Array


class Step(NamedTuple):
    """`change` [1 + N, B] in x, the next `ratio` [C, B], and the `gain` [B] in cost to expect.

    `distance` [B] is the square of the step's length in standard deviations, and `final` says that
    no further one is needed. `log_det` is that of D + Jᵀ V⁻¹ J over the parameters that may move.
    """

    change: Array
    ratio: Array
    gain: Array
    distance: Array
    final: Array
    log_det: Array


def step(problem: Problem, point: Iterate, at: Expansion) -> Step:
    """Parameters stay at a bound if they are pushed against it, or have only just reached it."""
    (counts, _), lower, upper, tolerance = problem
    x, stopped, ratio = point.x, point.stopped, at.ratio
    held = (lower == upper) | ((x <= lower) & (at.gradient > 0))
    held |= (x >= upper) & (at.gradient < 0)
    empty, totals = counts <= EMPTY, at.jacobian.totals
    rates = jnp.where(empty, totals + EMPTY, totals + LEAST_RATE)
    # Under zero an empty channel's cost is flat, and 1 - ratio takes the ratio's part.
    weight = jnp.where(empty & (rates < 0), 1 - ratio, ratio) + LEAST_RATE
    variance = (abs(rates) + jnp.where(empty, EMPTY, 0.0)) / weight
    excess = rates - jnp.where(empty, 0.0, counts / weight)

    change, pull, log_det = _solve(at, variance, excess, held | stopped)
    descent, aim = -total(at.gradient * change), ratio - pull
    rise = stored(variance * pull - excess)
    # An empty channel that wants its ratio outside [0, 1] is leaving the kink, however slowly.
    leaving = jnp.where(empty, aim - jnp.clip(aim, 0.0, 1.0), 0.0)
    distance = abs(descent + total(excess * pull + rise**2 / variance + leaving**2))
    unsettled = total(jnp.where(stopped & ~held, abs(at.gradient), 0.0)) > 0
    # A channel with events keeps some of its yield.
    drop = jnp.max(jnp.where(empty | (totals <= 0), 0.0, -rise / rates), axis=0)
    highest = jnp.where(empty, 1 - _CLOSER * (1 - ratio), jnp.inf)
    return Step(
        change=change * stored(_DEEPEST / jnp.maximum(drop, _DEEPEST))[None],
        ratio=jnp.clip(aim, _CLOSER * ratio, highest),
        gain=(descent - total(excess * rise / variance)) / 2,
        distance=distance,
        final=(distance < tolerance) & ~unsettled,
        log_det=log_det,
    )


def moved(joint: Joint, problem: Problem, x: Array, change: Array, ratio: Array) -> Iterate:
    """x + change, within the bounds."""
    target, lower, upper = x + change, problem.lower, problem.upper
    if problem.data.auxiliary is not None and joint.parameters.gammas is not None:
        # A sideband that saw events rules out a rate of zero.
        seen = joint.parameters.poisson[:, None] & (problem.data.auxiliary > EMPTY)
        target = jnp.where(
            jnp.pad(seen, ((1, 0), (0, 0))), jnp.maximum(target, (1 - _DEEPEST) * x), target
        )
    stopped = (target < lower) | (target > upper)
    return Iterate(jnp.clip(target, lower, upper), ratio, stopped)


def choose(condition: Array, first: T, second: T) -> T:
    """For each fit of the batch, one of two pytrees."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(condition, x.shape), x, y), first, second
    )


def _solve(at: Expansion, variance: Array, excess: Array, pinned: Array) -> tuple[Array, ...]:
    """Δx, Δλ and the log determinant, by a dense system in the smaller of the two spaces."""
    shared, local = at.jacobian.shared, at.jacobian.local
    edge, channels, batch = shared.shape
    squares = at.jacobian._replace(shared=shared**2, local=local**2)

    def of_locals(slope: Array, x: Array) -> Array:
        return total(slope * x[edge:].reshape(local.shape))

    def of_shared(slope: Array, x: Array) -> Array:
        return total(slope * x[:edge, None])

    loose = at.curvature <= 0
    spread = jnp.where(pinned | loose, 0.0, 1 / at.curvature)
    scatter = variance + of_locals(squares.local, spread) + of_shared(squares.shared, spread)
    curvature = jnp.maximum(at.curvature, _SOFT * pull_back(squares, 1 / scatter) + LEAST_RATE**2)
    spread = jnp.where(pinned, 0.0, 1 / curvature)
    fall = -spread * at.gradient

    # A channel's own parameters are eliminated at once: they only widen it.
    widened = variance + of_locals(squares.local, spread)
    excess = excess + of_locals(local, fall)
    logs = jnp.where(pinned, 0.0, jnp.log(curvature))
    if channels < edge and at.coupling is None:
        matrix = gram(shared, spread[:edge], 0) + diagonal(widened)
        pull, pivots = solve(matrix, excess + of_shared(shared, fall))
        change = fall - spread * pull_back(at.jacobian, pull)
    else:
        matrix = gram(shared, 1 / widened, 1) + diagonal(curvature[:edge])
        if at.coupling is not None:
            matrix += at.coupling
        held = pinned[:edge]
        matrix = jnp.where(held[:, None] | held[None], jnp.eye(edge)[..., None], matrix)
        gradient = at.gradient[:edge] + total(shared * (excess / widened)[None], 1)
        shift, pivots = solve(matrix, jnp.where(held, 0.0, -gradient))
        pull = (excess + of_shared(shared, shift)) / widened
        own = fall[edge:] - spread[edge:] * (local * pull[None]).reshape(-1, batch)
        change = jnp.concatenate([shift, own])
        logs = jnp.concatenate([logs[edge:], jnp.log(widened)])
    logs = jnp.concatenate([logs, jnp.log(pivots), -jnp.log(variance)])
    return change, pull, total(logs)


def diagonal(x: Array) -> Array:
    return jnp.where(jnp.eye(len(x), dtype=bool)[..., None], x[None], 0.0)
