"""The one fit: the least nll of a batch of data sets, each within bounds of its own.

An entry of x is held if its two bounds meet. A caller's `vmap` adds its points to the batch.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint import restarts, scoring, spread
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.descent import block_of_points, descend
from gpjax._likelihood.joint.fit_derivatives import FitInputs, least_nll
from gpjax._likelihood.joint.joint import Bounds, Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._likelihood.joint.restarts import Restarts
from gpjax._likelihood.joint.scoring import Expectation
from gpjax._likelihood.joint.spread import Spread
from gpjax._numerics.arrays import stop_gradient
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import while_loop
from gpjax._numerics.settings import own_settings

# What all the fits of a batch share, and what each has of its own along the last axis.
_Common = tuple[Joint, Expectation | None]
_Own = tuple[Problem, Iterate, Array, Array | None]
# Which other minima a fit looks for: none; those of `restarts` and formulas; or all of `spread`.
Search = Literal["local", "usual", "thorough"]


def fit(
    joint: Joint,
    data: DataSets,
    bounds: Bounds,
    start: ArrayLike,
    tolerance: ArrayLike = 1e-10,
    *,
    ratio: Array | None = None,
    wanted: ArrayLike = True,
    search: Search = "thorough",
    strained: ArrayLike | None = None,
    expected: Expectation | None = None,
) -> Minimum:
    """The lowest minimum of the nll that a `search` from `start` [1 + N, B] finds.

    A fit ends once its step, in standard deviations and squared, is under `tolerance`; the nll is
    then better than that. A fit that is not `wanted` [B] is not made, and its nll is infinite.
    `ratio` may come from a fit to the same counts, and toys may have an `expected` Hessian.
    A thorough search judges which fits are `strained` [B], unless it is told.
    The nll has derivatives, and `fit_derivatives.best_point` gives those of x.
    """
    own = _posed(*stop_gradient((data, bounds, tolerance, start, ratio, wanted, strained)))
    common = stop_gradient((joint, expected))
    if not tracing(joint, data, bounds, own):
        return _minimum(common, own, search, None)
    found = _mappable(search, None)(common, own)
    if data.auxiliary is None:
        return found
    return found._replace(nll=least_nll(FitInputs(joint, data, bounds), found))


@jit(quick=True)
def _posed(
    data: DataSets,
    bounds: Bounds,
    tolerance: ArrayLike,
    x: ArrayLike,
    ratio: Array | None,
    wanted: ArrayLike,
    strained: ArrayLike | None,
) -> _Own:
    x, size = jnp.clip(x, *bounds), data.counts.shape[1]
    # A ratio at zero would never leave it.
    ratio = jnp.ones_like(data.counts) if ratio is None else jnp.maximum(ratio, 1e-9)
    problem = Problem(data, *bounds, jnp.full(size, tolerance, float))
    start = Iterate(x, ratio, x != x)
    strained = None if strained is None else jnp.full(size, strained, bool)
    return problem, start, jnp.full(size, wanted, bool), strained


@functools.cache
def _mappable(search: Search, block: int | None) -> Callable[[_Common, _Own], Minimum]:
    """`_minimum`, whose batch a `vmap` lengthens. Only a `vmap` over models adds an axis."""
    plain = jax.jit(functools.partial(_minimum, search=search, block=block))
    mapped = jax.custom_batching.custom_vmap(plain)

    @mapped.def_vmap
    @own_settings()
    def over_points(size: int, batched: Any, common: _Common, own: _Own) -> tuple[Minimum, Minimum]:
        def joined(y: Array, has_axis: bool) -> Array:
            y = y if has_axis else jnp.broadcast_to(y, (size, *y.shape))
            return jnp.moveaxis(y, 0, -1).reshape(*y.shape[1:-1], y.shape[-1] * size)

        def parted(y: Array) -> Array:
            return jnp.moveaxis(y.reshape(*y.shape[:-1], y.shape[-1] // size, size), -1, 0)

        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            found = jax.vmap(plain, axes)(common, own)
        else:
            longer = _mappable(search, block_of_points((block or 1) * size))
            found = jax.tree.map(parted, longer(common, jax.tree.map(joined, own, batched[1])))
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def _minimum(common: _Common, own: _Own, search: Search, block: int | None) -> Minimum:
    (joint, expected), (problem, start, wanted, strained) = common, own
    if search == "local":
        return descend(joint, problem, start, wanted, block)

    def lowest(start: Iterate, wanted: Array) -> Minimum:
        if search == "usual" and not joint.curved:
            return _over_signs(joint, problem, start, wanted, block)

        def again(state: Spread) -> Spread:
            given = state.problem, state.start, state.wanted, block, state.full
            found = _over_signs(joint, *given)
            return spread.advance(
                joint, state, problem, found, strained, thorough=search == "thorough"
            )

        state = spread.begin(joint, problem, start, wanted)
        return while_loop(lambda state: state.unfinished, again, state).best

    if expected is None:
        return lowest(start, wanted)
    # Cheaper steps come first. What they leave unsettled or in doubt goes on to Newton's.
    scored = scoring.minimise(joint, problem, start.x, expected)
    left = ~scored.converged | jnp.any(scored.ambiguous, axis=0)
    start = choose(scored.converged, start._replace(x=scored.x, ratio=scored.ratio), start)
    return choose(left, lowest(start, wanted & left), scored)


def _over_signs(
    joint: Joint,
    problem: Problem,
    start: Iterate,
    wanted: Array,
    block: int | None,
    full: Array | np.bool = np.True_,
) -> Minimum:
    """From `start`, and from the other side of each nuisance that may have a minimum there.

    A fit that is not `full` is only a trial: it gets no such restart, and no retry.
    """
    if not (joint.yields.has_even_part or joint.hinges.any()):
        return descend(joint, problem, start, wanted, block, full)

    def again(state: Restarts) -> Restarts:
        posed = problem._replace(tolerance=state.tolerance)
        found = descend(joint, posed, state.start, state.wanted, block, full)
        return restarts.advance(joint, state, problem, found)

    state = restarts.begin(joint, problem, start, wanted, full)
    return while_loop(lambda state: state.unfinished, again, state).best
