"""Newton's steps within bounds, for a batch of data sets at once.

Nearly every fit settles in a few plain steps. The rest are gathered and tried again with care.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.fit_retry import ROUNDING, retry
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.objective import expand
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond

T = TypeVar("T")

# After the first few plain steps, each must shrink by this much, and none takes more than the
# most. Patience costs steps where they circle; haste sends fits to the slower retry.
_FIRST_STEPS, _SHRINK, _MOST_STEPS = 8, 0.7, 40
# The Jacobians of one block of fits have about this many entries, and stay in a core's cache.
_BLOCK_ENTRIES = 2**17
# A CPU vectorises along the batch if it has this many fits. Fewer run faster one at a time.
_LEAST_BLOCK = 32
# It gains no more from a `vmap` over more points at once, which all wait for the slowest.
_MOST_POINTS = 248
# A block leaves its slowest one in so many fits to be retried, and does not wait for them.
_STRAGGLERS = 64
# From an array of this size on, a limit's fits run for longer than the optimiser takes on them.
_LARGE = 2048


def block_size(joint: Joint) -> int:
    """How many fits to run side by side."""
    entries = (joint.shared + joint.layers + 1) * joint.yields.base.size
    room = _BLOCK_ENTRIES if jax.default_backend() == "cpu" else _BLOCK_ENTRIES << 8
    size = 1 << min(max(room // entries, 1).bit_length() - 1, 14)
    # Rows a power of two apart would compete for the same few lines of the cache.
    return size - 8 if size > 64 else size


def points_at_once(joint: Joint) -> int | None:
    """How many points of a caller's `vmap` to fit side by side, or None for one at a time."""
    size = block_size(joint)
    if jax.default_backend() != "cpu":
        return size
    return None if size < _LEAST_BLOCK else min(size, _MOST_POINTS)


def descend(
    joint: Joint, problem: Problem, start: Iterate, wanted: Array, block: int | None
) -> Minimum:
    """The minima that `start` leads to, at most `block` at a time.

    An eager call compiles the retry only if a fit needs it.
    """
    block = _block(joint, block or len(wanted))
    fits, unsettled = _plainly(joint, problem, start, wanted, block=block)
    return cond(unsettled, partial(_retried, joint, problem, start, wanted, block=block), fits)


def _block(joint: Joint, size: int) -> int:
    block = min(block_size(joint), size)
    return 1 if block < _LEAST_BLOCK and jax.default_backend() == "cpu" else block


@jit("block", quick=_LARGE, serial=True)
def _plainly(
    joint: Joint, problem: Problem, start: Iterate, wanted: Array, *, block: int
) -> tuple[Minimum, Array]:
    """The fits by plain steps, and whether any needs a retry."""

    def fit(index: Array) -> Minimum:
        return _plain_steps(joint, *_columns((problem, start), index))

    fits = _in_blocks(fit, Minimum.none(joint, start), wanted, block)
    return fits, jnp.any(wanted & ~fits.converged)


@jit("block", quick=_LARGE, serial=True)
def _retried(
    joint: Joint, problem: Problem, start: Iterate, wanted: Array, fits: Minimum, *, block: int
) -> Minimum:
    def fit(index: Array) -> Minimum:
        posed, first, last = _columns((problem, start, fits), index)
        onward = Iterate(last.x, last.ratio, first.stopped)
        return retry(joint, posed, choose(last.nll < jnp.inf, onward, first))

    few = _block(joint, max(block // _STRAGGLERS, 1))
    return _in_blocks(fit, fits, wanted & ~fits.converged, few)


def _in_blocks(
    fit: Callable[[Array], Minimum], fits: Minimum, wanted: Array, block: int
) -> Minimum:
    """`fits`, with the `wanted` ones replaced by `fit(index)`, `block` of them at a time."""
    size, count = len(wanted), jnp.sum(wanted)
    queue = lax.sort(jnp.where(wanted, jnp.arange(size), size))

    def replace(turn: Array, fits: Minimum) -> Minimum:
        # A short block repeats its last fit.
        index = queue[jnp.minimum(turn * block + jnp.arange(block), count - 1)]
        return jax.tree.map(lambda old, new: old.at[..., index].set(new), fits, fit(index))

    return lax.fori_loop(0, (count + block - 1) // block, replace, fits)


class _PlainRun(NamedTuple):
    point: Iterate
    nll: Array
    first_nll: Array
    distance: Array
    converged: Array
    ambiguous: Array
    running: Array


def _plain_steps(joint: Joint, problem: Problem, start: Iterate) -> Minimum:
    """Whole steps, without a line search. The nll is infinite where they have led uphill."""
    # In a long batch it is quicker to retry the few fits that end on a template's floor.
    floors = len(problem.tolerance) < _LEAST_BLOCK

    def advance(state: tuple[_PlainRun, int]) -> tuple[_PlainRun, int]:
        run, steps = state
        at = expand(joint, problem.data, run.point.x, run.point.ratio, floors)
        step = newton.step(problem, run.point, at)
        first_nll = jnp.where(steps == 0, at.nll, run.first_nll)
        downhill = (at.nll <= first_nll + ROUNDING) & (step.distance < jnp.inf)
        shrinking = (steps < _FIRST_STEPS) | (step.distance < _SHRINK * run.distance)
        new = _PlainRun(
            point=newton.moved(joint, problem, run.point.x, step.change, step.ratio),
            nll=jnp.where(downhill, at.nll - step.gain, jnp.inf),
            first_nll=first_nll,
            distance=step.distance,
            converged=step.final & downhill,
            ambiguous=at.ambiguous,
            running=~step.final & shrinking,
        )
        return choose(run.running, new, run), steps + 1

    def go_on(state: tuple[_PlainRun, int]) -> Array:
        run, steps = state
        return (_STRAGGLERS * jnp.sum(run.running) > len(run.running)) & (steps < _MOST_STEPS)

    _, _, unknown, no, ambiguous = Minimum.none(joint, start)
    run = _PlainRun(start, unknown, unknown, unknown, no, ambiguous, ~no)
    run, _ = lax.while_loop(go_on, advance, (run, 0))
    return Minimum(run.point.x, run.point.ratio, run.nll, run.converged, run.ambiguous)


def _columns(tree: T, index: Array) -> T:
    return jax.tree.map(lambda y: jnp.take(y, index, axis=-1, mode="clip"), tree)
