"""Where to centre importance sampling: the likeliest outcome whose Q is at a threshold.

There is one such design point for each hypothesis and threshold. Its counts need not be whole.
A poor one costs accuracy, which the error then shows, and biases nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import LEAST_RATE
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import laplace
from gpjax._methods.shared.draws import tilted, yields_at, zero_background_weight
from gpjax._methods.shared.laplace import Modes, Preconditioner
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop

# The search ends within this many standard deviations of the threshold; closer gains nothing.
_TOLERANCE = 0.1
# The first steps reach the threshold before they reach its likeliest point, so a few are always
# taken. Each costs about as much as fifty toys.
_FEWEST_STEPS, _MOST_STEPS = 6, 24
# No step changes a count by more than this factor. Longer steps overshoot where counts are few.
_LARGEST_FACTOR = 20.0


class DesignPoints(NamedTuple):
    """Every array is [2, thresholds, ...], for the background and for signal."""

    counts: Array
    z: Array  # the posterior's mode, given `counts`
    rates: Array  # at z
    direction: Array  # the gradient of log Q in a toy's normals: those of the counts, and then z


class _DesignSearch(NamedTuple):
    points: DesignPoints
    target: Array  # [2, thresholds]: log Q at the threshold
    outcomes: Array  # [rows, channels]: the points' counts, and then the observed ones, repeated
    steps: Array
    running: Array


def find(
    joint: Joint, observed: Array, thresholds: Thresholds, s: Array, rows: int
) -> tuple[DesignPoints, Preconditioner]:
    """The design points, and a preconditioner for the fits of toys about them.

    Outcomes are fitted in arrays of `rows` rows, to share the toys' compiled code.
    """
    search = _first_guess(joint, observed, thresholds, rows=rows)
    near = laplace.preconditioner(joint, s, search.points.z)

    def step(search: _DesignSearch) -> _DesignSearch:
        modes = laplace.modes(joint, near, search.outcomes, search.target.size + 1)
        return _improve(joint, search, modes, thresholds, s)

    points = while_loop(lambda search: search.running, step, search).points
    return points, laplace.preconditioner(joint, s, points.z)


@jit("rows", quick=True)
def _first_guess(
    joint: Joint, observed: Array, thresholds: Thresholds, *, rows: int
) -> _DesignSearch:
    shape, channels = (2, len(thresholds.sigmas)), len(joint.signal)
    counts = jnp.broadcast_to(jnp.maximum(joint.background, 0.0), (*shape, channels))
    z, direction = (jnp.zeros((*shape, joint.size + more)) for more in (0, channels))
    outcomes = _with_first(counts, jnp.broadcast_to(observed, (rows, channels)))
    points = DesignPoints(counts, z, counts, direction)
    return _DesignSearch(points, jnp.zeros(shape), outcomes, jnp.int64(0), jnp.bool(True))


def _with_first(counts: Array, outcomes: Array) -> Array:
    return jnp.concatenate([*counts, outcomes[2 * counts.shape[1] :]])


def _diagonal(x: Array) -> Array:
    """From [hypothesis of the fit, hypothesis of the point, ...], those where the two are one."""
    return jnp.stack([x[0, 0], x[1, 1]])


@jit(quick=True)
def _improve(
    joint: Joint, search: _DesignSearch, modes: Modes, thresholds: Thresholds, s: Array
) -> _DesignSearch:
    """Tilt each hypothesis's rates by Q, and then add or take away signal to meet the threshold."""
    old, number = search.points, search.target.size
    log_q = modes.log_q(joint, search.outcomes)
    here = log_q[:number].reshape(search.target.shape)
    z = modes.z[:number].swapaxes(0, 1).reshape(2, *old.z.shape)
    strengths = jnp.stack([0 * s, s])[:, None, None, None]
    fitted, vjp = jax.vjp(lambda z: yields_at(joint, z).at(strengths) + LEAST_RATE, z)
    # The gradient of log Q in the counts, and through the rates in z.
    gradient = jnp.log(fitted[1] / fitted[0]) + zero_background_weight(joint)[None, None]
    rates, z_gradient = _diagonal(fitted), _diagonal(vjp(jnp.stack([gradient, gradient]))[0])
    direction = jnp.concatenate([jnp.sqrt(rates) * gradient, z_gradient], axis=-1)

    target = jnp.where(search.steps == 1, here, search.target)
    target = jnp.where(thresholds.expected, target, log_q[number])
    projection = jnp.sum(gradient * old.counts, axis=-1)
    counts = tilted(rates, gradient, projection)
    slope = jnp.sum(gradient * joint.signal[None, None], axis=-1)
    change = jnp.where(slope > 0, target - here, 0.0)
    added = jnp.where(slope > 0, change / slope, 0.0)[..., None] * joint.signal[None, None]
    # What one channel cannot give up, the second tilt takes from the others.
    counts = jnp.maximum(counts + added, counts / _LARGEST_FACTOR)
    counts = tilted(counts, gradient, projection + change)
    close = jnp.all(jnp.abs(change) < _TOLERANCE * (jnp.linalg.norm(direction, axis=-1) + 1e-3))

    # The first step sets an expected threshold: so many deviations up the background's gradient.
    reach = thresholds.sigmas[:, None] / (jnp.linalg.norm(direction[0], axis=1)[:, None] + 1e-300)
    tilt = jnp.minimum(jnp.exp(reach * gradient[0]), _LARGEST_FACTOR)
    quantiles = yields_at(joint, reach * z_gradient[0]).at(0.0) * tilt
    counts = jnp.where(thresholds.expected & (search.steps == 0), quantiles[None], counts)
    steps = search.steps + 1
    running = (steps < _FEWEST_STEPS) | (~close & (steps < _MOST_STEPS))
    points = DesignPoints(counts, _diagonal(z), rates, direction)
    return _DesignSearch(points, target, _with_first(counts, search.outcomes), steps, running)
