"""Where to aim toys: for each hypothesis, the likeliest outcome whose Q is a threshold's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import LEAST_RATE
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import ranking
from gpjax._methods.shared.draws import tilted, yields_at, zero_background_weight
from gpjax._methods.shared.ranking import Preconditioner, Ranks
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop

# Aiming ends within this many deviations of the threshold. A poor aim costs only accuracy.
_NEAR, _FEWEST_STEPS, _MOST_STEPS = 0.1, 6, 24
# No step changes a count by more than this factor.
_LARGEST_FACTOR = 20.0


class Aim(NamedTuple):
    """Every array is [2, thresholds, ...], for the background and for signal."""

    counts: Array
    target: Array  # log Q at the threshold
    z: Array  # fitted to `counts`
    rates: Array  # at z
    direction: Array  # the gradient of log Q in a toy's normals: the counts', and then z
    steps: Array
    going: Array


def aimed(
    joint: Joint, observed: Array, thresholds: Thresholds, s: Array
) -> tuple[Aim, Preconditioner]:
    """The aims, and a guide to the fits of toys about them."""
    aim = _begin(joint, thresholds)
    guide = ranking.guide(joint, s, aim.z)

    def improve(aim: Aim) -> Aim:
        ranks = ranking.rank(joint, guide, _to_rank(aim, observed))
        return _improve(joint, aim, ranks, thresholds, s)

    aim = while_loop(lambda aim: aim.going, improve, aim)
    return aim, ranking.guide(joint, s, aim.z)


@jit()
def _begin(joint: Joint, thresholds: Thresholds) -> Aim:
    shape, channels = (2, len(thresholds.sigmas)), len(joint.signal)
    counts = jnp.broadcast_to(jnp.maximum(joint.background, 0.0), (*shape, channels))
    z, direction = (jnp.zeros((*shape, joint.size + more)) for more in (0, channels))
    return Aim(counts, jnp.zeros(shape), z, counts, direction, jnp.int64(0), jnp.bool(True))


@jit()
def _to_rank(aim: Aim, observed: Array) -> Array:
    return jnp.concatenate([*aim.counts, observed[None, :]])


def _own(x: Array) -> Array:
    """From [fitted hypothesis, aimed hypothesis, ...], those where the two are one."""
    return jnp.stack([x[0, 0], x[1, 1]])


@jit()
def _improve(joint: Joint, aim: Aim, ranks: Ranks, thresholds: Thresholds, s: Array) -> Aim:
    """Tilt each hypothesis' rates by Q, and then add or take away signal to meet the threshold."""
    here, z = ranks.log_q[:-1].reshape(aim.target.shape), ranks.z[:, :-1].reshape(2, *aim.z.shape)
    strengths = jnp.stack([0 * s, s])[:, None, None, None]
    fitted, pull_back = jax.vjp(lambda z: yields_at(joint, z).at(strengths) + LEAST_RATE, z)
    gradient = jnp.log(fitted[1] / fitted[0]) + zero_background_weight(joint)[None, None]
    rates, slopes = _own(fitted), _own(pull_back(jnp.stack([gradient, gradient]))[0])
    direction = jnp.concatenate([jnp.sqrt(rates) * gradient, slopes], axis=-1)

    target = jnp.where(aim.steps == 1, here, aim.target)
    target = jnp.where(thresholds.expected, target, ranks.log_q[-1])
    projection = jnp.sum(gradient * aim.counts, axis=-1)
    counts = tilted(rates, gradient, projection)
    slope = jnp.sum(gradient * joint.signal[None, None], axis=-1)
    change = jnp.where(slope > 0, target - here, 0.0)
    added = jnp.where(slope > 0, change / slope, 0.0)[..., None] * joint.signal[None, None]
    # What a channel cannot give up, the others do.
    counts = jnp.maximum(counts + added, counts / _LARGEST_FACTOR)
    counts = tilted(counts, gradient, projection + change)
    near = jnp.all(jnp.abs(change) < _NEAR * (jnp.linalg.norm(direction, axis=-1) + 1e-3))

    # The first step sets an expected threshold: so many deviations up the background's gradient.
    reach = thresholds.sigmas[:, None] / (jnp.linalg.norm(direction[0], axis=1)[:, None] + 1e-300)
    tilt = jnp.minimum(jnp.exp(reach * gradient[0]), _LARGEST_FACTOR)
    quantiles = yields_at(joint, reach * slopes[0]).at(0.0) * tilt
    counts = jnp.where(thresholds.expected & (aim.steps == 0), quantiles[None], counts)
    steps = aim.steps + 1
    going = (steps < _FEWEST_STEPS) | (~near & (steps < _MOST_STEPS))
    return Aim(counts, target, _own(z), rates, direction, steps, going)
