"""The s ≥ 0 that maximises a likelihood, and the interval about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.interval import FitInterval, interval
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import Estimate
from gpjax._methods.shared.likelihood import log_likelihood
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.roots import MAX_STEPS, Bracket, implicit, with_slope
from gpjax._numerics.status import Status

# Newton's steps take their slopes from three values this far apart, in units of the resolution,
# since derivatives of the likelihood would take seconds to compile.
_APART = 0.01
# The search ends with a step that is shorter than this. It is then right to about its square.
_LAST_STEP = 0.01


class _Search(NamedTuple):
    counts: Array  # [3, channels]
    points: Array  # [3]
    best: Array
    resolution: Array
    bracket: Bracket
    done: Array
    steps: Array
    going: Array


def _about(s: Array, resolution: Array) -> Array:
    gap = _APART * resolution
    return jnp.maximum(s, 1.001 * gap) + gap * jnp.array([-1.0, 0.0, 1.0])


@jit()
def _begin(joint: Joint, counts: Array) -> _Search:
    """Start from least squares, as if the channels were independent."""
    weight = joint.signal / (joint.variance(0.0) + counts + 1)
    s = jnp.sum(weight * (counts - joint.background)) / jnp.sum(weight * joint.signal)
    s = jnp.maximum(s, 0.0)
    unit = joint.resolution(s)
    counts, bracket = jnp.stack([counts] * 3), Bracket.open(4 * unit)
    no = jnp.bool(False)
    return _Search(counts, _about(s, unit), s, unit, bracket, no, jnp.int64(0), ~no)


@jit()
def _advance(joint: Joint, search: _Search, values: Array) -> _Search:
    (low, s, _), (left, middle, right) = search.points, -values
    slope, curvature = (
        (right - left) / (2 * (s - low)),
        (right - 2 * middle + left) / (s - low) ** 2,
    )
    # Positive correlations can spoil the resolution by no more than the root of the channels.
    coarsest = 2 * np.sqrt(len(joint.signal)) * joint.resolution(s)
    sharpness = jnp.sqrt(jnp.maximum(curvature, 0.0)) + jnp.maximum(slope, 0.0) / 2
    resolution = 1 / jnp.fmax(sharpness, 1 / coarsest)

    target, bracket = search.bracket.advance(s, slope, curvature)
    target = jnp.maximum(target, 0.0)
    points = _about(target, resolution)
    settled = jnp.abs(points[1] - s) < _LAST_STEP * resolution
    done = settled & (resolution > search.resolution / 3) | jnp.isnan(slope)
    best = jnp.where(jnp.isnan(slope), jnp.nan, target)
    steps = search.steps + 1
    going = ~done & (steps < MAX_STEPS)
    return _Search(search.counts, points, best, resolution, bracket, done, steps, going)


@jit()
def _end(search: _Search) -> Estimate:
    found = search.done & ~jnp.isnan(search.best)
    status = jnp.where(found, Status.OK, Status.NOT_CONVERGED).astype(jnp.int64)
    return Estimate(search.best, search.resolution, status)


def estimate(
    likelihood: Callable[[Joint, Array, Array], Array], joint: Joint, observed: Array
) -> Estimate:
    """The best fit by a function like `log_likelihood`. It has no derivatives."""
    joint, observed = lax.stop_gradient((joint, observed))

    def step(search: _Search) -> _Search:
        return _advance(joint, search, likelihood(joint, search.counts, search.points))

    first = _begin(joint, observed)
    return _end(while_loop(lambda search: search.going, step, first))


def _nll(s: Array, given: tuple[Joint, Array]) -> Array:
    joint, observed = given
    return -2 * log_likelihood(joint, observed[None, :], s[None])[0]


@jit()
def fit(joint: Joint, observed: Array) -> FitInterval:
    """The maximum of the marginal likelihood, and where -2 log L is one above its least."""
    found = estimate(log_likelihood, joint, observed)

    def stationary(s: Array, given: Any) -> Array:
        return jnp.where(s > 0, with_slope(lambda s: _nll(s, given))(s)[1], s)

    best = implicit(stationary, found.value, (joint, observed))
    ends = interval(_nll, (joint, observed), best, found.resolution)
    return ends._replace(status=jnp.where(found.status == Status.OK, ends.status, found.status))
