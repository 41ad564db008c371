"""The one fitter: Newton's steps within bounds, for a batch of data sets at once.

Nearly every fit settles in a few plain steps. The rest are gathered and tried again with care.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import newton
from gpjax._likelihood.joint.fit_retry import ROUNDING, retry
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.objective import EMPTY, Data, expand

# After the first few plain steps, each must shrink by this much. None takes more than the most.
_FIRST_STEPS, _SHRINK, _MOST_STEPS = 6, 0.7, 40
# The slopes of one block of fits have about this many entries, and stay in a core's cache.
_BLOCK_ENTRIES = 2**17
# A block leaves its slowest one in so many fits to be retried.
_STRAGGLERS = 64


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


def minimise(
    joint: Joint,
    data: Data,
    low: Array,
    high: Array,
    x: Array,
    ratio: Array | None = None,
    tolerance: Array | float = 1e-10,
) -> Minimum:
    """Minimise the cost from the start x [1 + N, B], with s between `low` and `high` [B].

    `ratio` may come from a fit to the same counts. A fit ends once its step, in standard
    deviations and squared, is under `tolerance`; the cost is then better than that.
    Nothing here has derivatives: `fit_derivatives` adds them.
    """
    ends = bounds(joint, low, high, posterior=data.auxiliary is None)
    return local_minimum(joint, data, *ends, x, ratio, tolerance)


def global_minimum(
    joint: Joint,
    data: Data,
    lower: Array,
    upper: Array,
    start: Array,
    tolerance: Array | float = 1e-10,
) -> Minimum:
    """The lowest minimum within the bounds [1 + N, B], where there may be several."""
    return local_minimum(joint, data, lower, upper, start, None, tolerance)


def local_minimum(
    joint: Joint,
    data: Data,
    lower: Array,
    upper: Array,
    x: Array,
    ratio: Array | None = None,
    tolerance: Array | float = 1e-10,
) -> Minimum:
    """`minimise`, with bounds [1 + N, B] on every entry of x."""
    joint, data, lower, upper, x, ratio, tolerance = lax.stop_gradient(
        (joint, data, lower, upper, x, ratio, tolerance)
    )
    size = x.shape[1]
    block = min(block_size(joint), size)
    # A ratio at zero would never leave it.
    ratio = jnp.ones_like(data.counts) if ratio is None else jnp.maximum(ratio, 1e-9)
    given = data, lower, upper, jnp.broadcast_to(tolerance, size), x, ratio

    def posed(index: Array) -> tuple[Problem, Iterate]:
        data, lower, upper, tolerance, x, ratio = (
            _columns(given, index) if len(index) < size else given
        )
        problem = Problem(data, lower, upper, tolerance)
        return problem, Iterate(jnp.clip(x, problem.lower, problem.upper), ratio, x != x)

    blocks = jnp.arange(-(-size // block) * block).reshape(-1, block)
    fits = lax.map(lambda index: _plain(joint, *posed(index)), blocks)
    fits = jax.tree.map(
        lambda y: jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], -1)[..., :size], fits
    )
    few = max(block // _STRAGGLERS, 1)

    def again(state: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        fits, waiting = state
        index = lax.sort(jnp.where(waiting, jnp.arange(size), size))[:few]
        # A short block repeats its first fit.
        index = jnp.where(index < size, index, index[0])
        problem, first = posed(index)
        last = _columns(fits, index)
        start = choose(last.nll < jnp.inf, Iterate(last.x, last.ratio, first.stopped), first)
        new = retry(joint, problem, start)
        fits = jax.tree.map(lambda old, y: old.at[..., index].set(y), fits, new)
        return fits, waiting.at[index].set(False)

    return lax.while_loop(lambda state: jnp.any(state[1]), again, (fits, ~fits.converged))[0]


def log_determinant(joint: Joint, data: Data, fit: Minimum) -> Array:
    """Of the cost's second derivative in the nuisances [B], as the fit's steps approximate it."""
    at = expand(joint, data, fit.x, fit.ratio)
    problem = pose(joint, data, fit.x[0], fit.x[0], fit.nll)
    # An empty channel has no curvature, even where the fit has ended on its kink.
    ratio = jnp.where(data.counts > 0, fit.ratio, jnp.where(at.jacobian.totals < -EMPTY, 1.0, 0.0))
    point = Iterate(fit.x, ratio, fit.x != fit.x)
    return newton.step(problem, point, at._replace(ratio=ratio)).log_det


class _Run(NamedTuple):
    point: Iterate
    nll: Array
    first_nll: Array
    distance: Array
    converged: Array
    running: Array


def _plain(joint: Joint, problem: Problem, start: Iterate) -> Minimum:
    """Whole steps, taken on trust. The cost is infinite where they have led uphill."""

    def advance(state: tuple[_Run, int]) -> tuple[_Run, int]:
        run, steps = state
        at = expand(joint, problem.data, run.point.x, run.point.ratio)
        step = newton.step(problem, run.point, at)
        first_nll = jnp.where(steps == 0, at.nll, run.first_nll)
        downhill = (at.nll <= first_nll + ROUNDING) & (step.distance < jnp.inf)
        shrinking = (steps < _FIRST_STEPS) | (step.distance < _SHRINK * run.distance)
        new = _Run(
            point=newton.moved(joint, problem, run.point.x, step.change, step.ratio),
            nll=jnp.where(downhill, at.nll - step.gain, jnp.inf),
            first_nll=first_nll,
            distance=step.distance,
            converged=step.final & downhill,
            running=~step.final & shrinking,
        )
        return choose(run.running, new, run), steps + 1

    def go_on(state: tuple[_Run, int]) -> Array:
        run, steps = state
        return (_STRAGGLERS * jnp.sum(run.running) > len(run.running)) & (steps < _MOST_STEPS)

    zero = jnp.zeros_like(problem.tolerance)
    run, _ = lax.while_loop(go_on, advance, (_Run(start, zero, zero, zero, zero > 0, zero == 0), 0))
    return Minimum(run.point.x, run.point.ratio, run.nll, run.converged)


def _columns(tree: newton.T, index: Array) -> newton.T:
    return jax.tree.map(lambda y: jnp.take(y, index, axis=-1, mode="clip"), tree)


def pose(joint: Joint, data: Data, low: Array, high: Array, tolerance: Array) -> Problem:
    return Problem(data, *bounds(joint, low, high, posterior=data.auxiliary is None), tolerance)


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
