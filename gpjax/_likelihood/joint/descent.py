"""Newton's steps within bounds, for a batch of data sets at once.

Nearly every fit settles in a few plain steps. The rest are gathered and tried again with care.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.fit_retry import retry
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.objective import expand
from gpjax._numerics.arrays import to_numpy_if_concrete
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond

T = TypeVar("T")

# After the first few plain steps, each must shrink by this much, and none takes more than the
# most. Patience costs steps where they circle; haste sends fits to the slower retry.
_FIRST_STEPS, _SHRINK, _MOST_STEPS = 8, 0.7, 40
# With a billion events, rounding leaves this much noise in the nll.
_NOISE = 1e-6
# The Jacobians of one block of fits have about this many entries, and stay in a core's cache.
_BLOCK_ENTRIES = 2**17
# A CPU vectorises along the batch if it has this many fits. Fewer run faster one at a time.
_LEAST_BLOCK = 32
# It gains no more from a `vmap` over more points at once, which all wait for the slowest.
_MOST_POINTS = 248
# Their fits go in blocks that are just long enough to vectorise.
_SPARSE_BLOCK = 32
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


def block_of_points(points: int) -> int:
    """How many fits of a `vmap` to run side by side. A restart may want only a few of them."""
    return min(points, _SPARSE_BLOCK) if jax.default_backend() == "cpu" else points


def descend(
    joint: Joint,
    problem: Problem,
    start: Iterate,
    wanted: Array,
    block: int | None,
    retries: Array | np.bool = np.True_,
) -> Minimum:
    """The minima that `start` leads to, at most `block` at a time.

    An eager call compiles the retry only if a fit needs it.
    """
    block = _block(joint, block or len(wanted))
    fits, unsettled = _plainly(joint, problem, start, wanted, block=block)
    unsettled, retries = to_numpy_if_concrete((unsettled, retries))
    return cond(
        unsettled & retries, partial(_retried, joint, problem, start, wanted, block=block), fits
    )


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
        return retry(joint, posed, first._replace(x=last.x, ratio=last.ratio))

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
    """The `point` to try next, and the `best` so far: the end of the fit, if that has converged."""

    point: Iterate
    best: Minimum
    distance: Array
    running: Array


def _plain_steps(joint: Joint, problem: Problem, start: Iterate) -> Minimum:
    """Whole steps, without a line search. They must not end above a point that they have passed."""
    # In a long batch it is quicker to retry the few fits that end on a template's floor.
    floors = len(problem.tolerance) < _LEAST_BLOCK

    def advance(state: tuple[_PlainRun, int]) -> tuple[_PlainRun, int]:
        run, steps = state
        at = expand(joint, problem.data, run.point.x, run.point.ratio, floors)
        step = newton.step(problem, run.point, at)
        point = newton.moved(joint, problem, run.point.x, step.change, step.ratio, step.stopped)
        done = step.final & (at.nll < run.best.nll + problem.tolerance + _NOISE)
        x, nll = choose(done, (point.x, at.nll - step.gain), (run.point.x, at.nll))
        better = done | ((at.nll < run.best.nll) & (step.distance < jnp.inf))
        shrinking = (steps < _FIRST_STEPS) | (step.distance < _SHRINK * run.distance)
        best = choose(
            better & run.running, Minimum(x, step.ratio, nll, done, at.ambiguous), run.best
        )
        return _PlainRun(
            point, best, step.distance, run.running & ~step.final & shrinking
        ), steps + 1

    def go_on(state: tuple[_PlainRun, int]) -> Array:
        run, steps = state
        return (_STRAGGLERS * jnp.sum(run.running) > len(run.running)) & (steps < _MOST_STEPS)

    none = Minimum.none(joint, start)
    return lax.while_loop(go_on, advance, (_PlainRun(start, none, none.nll, ~none.converged), 0))[
        0
    ].best


def _columns(tree: T, index: Array) -> T:
    return jax.tree.map(lambda y: jnp.take(y, index, axis=-1, mode="clip"), tree)
