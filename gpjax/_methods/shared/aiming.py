"""Where to aim toys: for each hypothesis, the likeliest outcome whose Q is a threshold's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import LEAST_RATE
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import ranking
from gpjax._methods.shared.draws import parts
from gpjax._methods.shared.ranking import Guide, Ranks
from gpjax._numerics.loops import loop
from gpjax._numerics.programs import program

# A poor aim costs only accuracy, which the error shows.
_STEPS = 8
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


def aimed(joint: Joint, observed: Array, thresholds: Thresholds, s: Array) -> tuple[Aim, Guide]:
    """The aims, and a guide to the fits of toys about them."""
    aim, z = _begin(joint, thresholds)
    guide = ranking.guide(joint, s, z)

    def improve(state: tuple[Aim, Array]) -> tuple[Aim, Array]:
        ranks = ranking.rank(joint, guide, _to_rank(state[0], observed))
        return _improve(joint, state[0], ranks, thresholds, s)

    aim, z = loop(lambda state: state[0].steps < _STEPS, improve, (aim, z))
    return aim, ranking.guide(joint, s, z)


@program()
def _begin(joint: Joint, thresholds: Thresholds) -> tuple[Aim, Array]:
    shape, channels = (2, len(thresholds.sigmas)), len(joint.signal)
    counts = jnp.broadcast_to(jnp.maximum(joint.background, 0.0), (*shape, channels))
    z, direction = (jnp.zeros((*shape, joint.size + more)) for more in (0, channels))
    return Aim(counts, jnp.zeros(shape), z, counts, direction, jnp.int64(0)), z[:, 0]


@program()
def _to_rank(aim: Aim, observed: Array) -> Array:
    return jnp.concatenate([*aim.counts, observed[None, :]])


def _tilted(rates: Array, gradient: Array, counts: Array) -> Array:
    """rates × exp(τ gradient), for the τ that gives it the projection of `counts` on `gradient`."""
    gradient = gradient / (jnp.max(jnp.abs(gradient), axis=-1, keepdims=True) + 1e-300)

    def at(x: Array) -> Array:
        return rates * jnp.exp(jnp.minimum(jnp.sinh(x) * gradient, 200.0))

    def halve(step: Array, x: Array) -> Array:
        surplus = jnp.sum(gradient * (at(x) - counts), axis=-1, keepdims=True)
        return x - jnp.sign(surplus) * 4 * 0.5**step

    return at(lax.fori_loop(0, 40, halve, jnp.zeros_like(rates[..., :1])))


def _own(x: Array) -> Array:
    """From [fitted hypothesis, aimed hypothesis, ...], those where the two are one."""
    return jnp.stack([x[0, 0], x[1, 1]])


@program()
def _improve(
    joint: Joint, aim: Aim, ranks: Ranks, thresholds: Thresholds, s: Array
) -> tuple[Aim, Array]:
    """Tilt each hypothesis' rates by Q, and then add or take away signal to meet the threshold."""
    here, z = ranks.log_q[:-1].reshape(aim.target.shape), ranks.z[:, :-1].reshape(2, *aim.z.shape)
    strengths = jnp.stack([0 * s, s])[:, None, None, None]
    fitted, pull_back = jax.vjp(lambda z: parts(joint, z).at(strengths) + LEAST_RATE, z)
    gradient = jnp.log(fitted[1] / fitted[0])
    rates, slopes = _own(fitted), _own(pull_back(jnp.stack([gradient, gradient]))[0])
    direction = jnp.concatenate([jnp.sqrt(rates) * gradient, slopes], axis=-1)

    target = jnp.where(aim.steps == 1, here, aim.target)
    target = jnp.where(thresholds.expected, target, ranks.log_q[-1])
    counts = _tilted(rates, gradient, aim.counts)
    movable = (counts > 1e-3) | (target > here)[..., None]
    signal = jnp.where(movable, joint.signal[None, None], 0.0)
    slope = jnp.sum(gradient * signal, axis=-1)
    more = jnp.where(slope > 0, (target - here) / slope, 0.0)
    counts = jnp.maximum(counts + more[..., None] * signal, counts / _LARGEST_FACTOR)

    # The first step sets an expected threshold: so many deviations up the background's gradient.
    reach = thresholds.sigmas[:, None] / (jnp.linalg.norm(direction[0], axis=1)[:, None] + 1e-300)
    tilt = jnp.minimum(jnp.exp(reach * gradient[0]), _LARGEST_FACTOR)
    quantiles = parts(joint, reach * slopes[0]).at(0.0) * tilt
    counts = jnp.where(thresholds.expected & (aim.steps == 0), quantiles[None], counts)
    return Aim(counts, target, _own(z), rates, direction, aim.steps + 1), jnp.mean(_own(z), axis=1)
