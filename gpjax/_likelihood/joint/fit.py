"""Newton's steps within bounds, for a batch of data sets at once.

Nearly every fit settles in a few plain steps. The rest are gathered and tried again with care.
Nothing here has derivatives: `fit_derivatives` adds them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood.joint import newton, restarts
from gpjax._likelihood.joint.fit_retry import ROUNDING, retry
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.objective import EMPTY, Data, expand
from gpjax._likelihood.joint.restarts import Restarts
from gpjax._numerics.arrays import stop_gradient
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond, while_loop

T = TypeVar("T")

# After the first few plain steps, each must shrink by this much, and none takes more than the
# most. Patience costs steps where they circle; haste sends fits to the slower retry.
_FIRST_STEPS, _SHRINK, _MOST_STEPS = 8, 0.7, 40
# The Jacobians of one block of fits have about this many entries, and stay in a core's cache.
_BLOCK_ENTRIES = 2**17
# A CPU vectorises along the batch if it has this many fits. Fewer run faster one at a time.
_LEAST_BLOCK = 32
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


def nominal(joint: Joint, data: Data, s: Array) -> Array:
    """A start for fits at s [B]."""
    theta = joint.parameters.start[:, None] * (data.auxiliary is not None)
    return jnp.concatenate([s[None], jnp.broadcast_to(theta, (joint.size, len(s)))])


def bounds(joint: Joint, low: Array, high: Array, posterior: bool = False) -> tuple[Array, Array]:
    """Those of x [1 + N, B], given those of s [B]. A fixed parameter's two bounds meet."""
    p = joint.parameters
    if posterior:
        ends = [jnp.full(joint.size, end) for end in (-jnp.inf, jnp.inf)]
    else:
        ends = [jnp.where(p.fixed, p.start, end) for end in (p.lower, p.upper)]
    lower, upper = (
        jnp.concatenate([s[None], jnp.broadcast_to(theta[:, None], (joint.size, len(s)))])
        for s, theta in zip((low, high), ends, strict=True)
    )
    return lower, upper


def minimise(
    joint: Joint,
    data: Data,
    low: Array,
    high: Array,
    x: Array,
    ratio: Array | None = None,
    tolerance: ArrayLike = 1e-10,
) -> Minimum:
    """`local_minimum`, with s between `low` and `high` [B] and θ within its own bounds."""
    ends = bounds(joint, low, high, posterior=data.auxiliary is None)
    return local_minimum(joint, data, *ends, x, ratio, tolerance)


def local_minimum(
    joint: Joint,
    data: Data,
    lower: Array,
    upper: Array,
    x: Array,
    ratio: Array | None = None,
    tolerance: ArrayLike = 1e-10,
    wanted: ArrayLike = True,
) -> Minimum:
    """The minimum of the nll that the start x [1 + N, B] leads to, within bounds of that shape.

    `ratio` may come from a fit to the same counts. A fit ends once its step, in standard
    deviations and squared, is under `tolerance`; the nll is then better than that. A fit that is
    not `wanted` [B] is not made, and its nll is infinite.
    """
    given = stop_gradient((joint, data, lower, upper, tolerance, x, ratio, wanted))
    return _descend(given[0], *_posed(*given))


def global_minimum(
    joint: Joint,
    data: Data,
    lower: Array,
    upper: Array,
    start: Array,
    tolerance: ArrayLike = 1e-10,
    ratio: Array | None = None,
    wanted: ArrayLike = True,
) -> Minimum:
    """`local_minimum`, but the lowest where there are several. `restarts` says how."""
    given = stop_gradient((joint, data, lower, upper, tolerance, start, ratio, wanted))
    joint, (problem, first, wanted) = given[0], _posed(*given)
    if not joint.yields.has_even_part:
        return _descend(joint, problem, first, wanted)

    def restart(state: Restarts) -> Restarts:
        posed = problem._replace(tolerance=state.tolerance)
        return restarts.advance(state, problem, _descend(joint, posed, state.start, state.wanted))

    state = restarts.begin(joint, problem, first, wanted)
    return while_loop(lambda state: state.unfinished, restart, state).best


def log_determinant(joint: Joint, data: Data, fit: Minimum) -> Array:
    """Of the nll's second derivative in the nuisances [B], as the fit's steps approximate it."""
    at = expand(joint, data, fit.x, fit.ratio)
    ends = bounds(joint, fit.x[0], fit.x[0], posterior=data.auxiliary is None)
    # An empty channel has no curvature, even where the fit has ended on its kink.
    ratio = jnp.where(data.counts > 0, fit.ratio, jnp.where(at.jacobian.totals < -EMPTY, 1.0, 0.0))
    point = Iterate(fit.x, ratio, fit.x != fit.x)
    return newton.step(Problem(data, *ends, fit.nll), point, at._replace(ratio=ratio)).log_det


@jit(quick=True)
def _posed(
    joint: Joint,
    data: Data,
    lower: Array,
    upper: Array,
    tolerance: ArrayLike,
    x: Array,
    ratio: Array | None,
    wanted: ArrayLike,
) -> tuple[Problem, Iterate, Array]:
    size = x.shape[1]
    # A ratio at zero would never leave it.
    ratio = jnp.ones_like(data.counts) if ratio is None else jnp.maximum(ratio, 1e-9)
    problem = Problem(data, lower, upper, jnp.full(size, tolerance, float))
    return problem, Iterate(jnp.clip(x, lower, upper), ratio, x != x), jnp.full(size, wanted, bool)


def _descend(joint: Joint, problem: Problem, start: Iterate, wanted: Array) -> Minimum:
    """An eager call compiles the retry only if a fit needs it."""
    fits, unsettled = _plainly(joint, problem, start, wanted)
    return cond(unsettled, lambda fits: _retried(joint, problem, start, wanted, fits), fits)


def _block(joint: Joint, size: int) -> int:
    block = min(block_size(joint), size)
    return 1 if block < _LEAST_BLOCK and jax.default_backend() == "cpu" else block


@jit(quick=_LARGE, serial=True)
def _plainly(
    joint: Joint, problem: Problem, start: Iterate, wanted: Array
) -> tuple[Minimum, Array]:
    """The fits by plain steps, and whether any needs a retry."""

    def fit(index: Array) -> Minimum:
        return _plain_steps(joint, *_columns((problem, start), index))

    fits = _in_blocks(fit, Minimum.none(joint, start), wanted, _block(joint, len(wanted)))
    return fits, jnp.any(wanted & ~fits.converged)


@jit(quick=_LARGE, serial=True)
def _retried(
    joint: Joint, problem: Problem, start: Iterate, wanted: Array, fits: Minimum
) -> Minimum:
    def fit(index: Array) -> Minimum:
        posed, first, last = _columns((problem, start, fits), index)
        onward = Iterate(last.x, last.ratio, first.stopped)
        return retry(joint, posed, choose(last.nll < jnp.inf, onward, first))

    few = _block(joint, max(_block(joint, len(wanted)) // _STRAGGLERS, 1))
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
