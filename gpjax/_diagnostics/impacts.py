"""How much each parameter matters: to the fitted s, and to the expected limit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._diagnostics.fits import BLOCK, FIRST, Refit, map_blocks, only, refit, repeated
from gpjax._diagnostics.postfit import Errors
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import Data
from gpjax._numerics.arrays import AnyArray, namespace, to_numpy_if_concrete
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.poisson import normal

# An impact is then good to 1e-3 of the error on s, and usually to 1e-5. Less would add a step.
_TOLERANCE = 1e-6
# Newton's search for a limit ends with a step this short in log s, which leaves about its square.
_LAST_STEP = 1e-4
# No step in log s is longer than this, and no search takes more than so many.
_LONGEST_STEP, _MOST_STEPS = 2.0, 40


def on_s(joint: Joint, observed: Array, best: Refit, errors: Errors, places: np.ndarray) -> Array:
    """[2, K]: the change in s with each of `places` in x held at ± its error; NaN if that fails."""
    if not len(places):
        return jnp.zeros((2, 0))
    data, ratio = repeated((Data(observed, joint.parameters.auxiliary), best.ratio))
    joint, data, ratio, x, errors = jax.device_put((joint, data, ratio, best.x, errors))
    every, signs = np.tile(places, 2), np.repeat([1.0, -1.0], len(places))

    def block(index: AnyArray, wanted: AnyArray) -> Array:
        chosen = (namespace(index).take(y, index) for y in (every, signs))
        held, start, moved = _shifted(joint, x, errors, wanted, *chosen)
        found = refit(joint, data, held, start, _TOLERANCE, moved, ratio=ratio, local=True)
        found, moved, s = to_numpy_if_concrete((found, moved, best.x[0]))
        xp = namespace(found)
        change = xp.where(found.converged & found.feasible, found.x[0] - s, np.nan)
        return xp.where(moved, change, 0.0)

    return map_blocks(block, len(every), (joint, data, x)).reshape(2, -1)


@jit()
def _shifted(
    joint: Joint, x: Array, errors: Errors, wanted: AnyArray, places: Array, signs: Array
) -> tuple[Array, Array, Array]:
    """Which entry each fit holds, where it starts, and whether it is needed."""
    p, sigma, every = joint.parameters, errors.sigma[places], jnp.arange(len(x))
    value = jnp.clip(x[places] + signs * sigma, p.lower[places - 1], p.upper[places - 1])
    # A rate whose sideband saw events cannot reach zero, but the change in s has a limit there.
    value = jnp.where(p.poisson[places - 1], jnp.maximum(value, 1e-9 * x[places]), value)
    # The covariance says how the others follow, which leaves a step or two to the fit.
    step = jnp.where(sigma > 0, (value - x[places]) / sigma**2, 0.0)
    start = x[:, None] + errors.covariance.between(every, places) * step[None]
    held = every[:, None] == places[None]
    return held, jnp.where(held, value[None], start), (sigma > 0) & wanted


class _LimitSearch(NamedTuple):
    """Newton's searches for limits [B]: the next fits' start x, and which are still `wanted`."""

    x: Array
    wanted: AnyArray
    found: AnyArray
    steps: AnyArray


def on_limit(
    joint: Joint, observed: Array | None, frozen: np.ndarray, nominal: Array, cl: Array
) -> Array:
    """[K]: the median limit with each of the sets `frozen` [1 + N, K] held at `nominal` [1 + N].

    It is given as a ratio to the limit with none held, and is NaN where a fit has failed.
    """
    start, guess, z = to_numpy_if_concrete(_first_starts(joint, cl, blind=observed is None))
    data = None if observed is None else repeated(Data(observed, joint.parameters.auxiliary))
    joint, is_s = jax.device_put(joint), repeated(np.arange(len(frozen)) == 0)

    def limits(
        held: AnyArray, wanted: AnyArray, background: Array, at_limit: Array
    ) -> tuple[Array, Array]:
        """x [1 + N, B] in the fit of the background, and at the limit, where s is NaN if none."""
        xp = namespace(held, background, nominal)
        first, second = (
            xp.where(held, nominal[:, None], x[:, None]) for x in (background, at_limit)
        )
        if data is not None:
            # What is frozen is so in the fit that makes the Asimov data too.
            fit = to_numpy_if_concrete(refit(joint, data, held | is_s, first, 1e-12, wanted))
            first, wanted = fit.x, fit.converged & fit.feasible
        asimov = _asimov(joint, first)

        def advance(search: _LimitSearch) -> _LimitSearch:
            found = refit(joint, asimov, held | is_s, search.x, 1e-10, search.wanted)
            return _newton_step(search, found, z)

        search = _LimitSearch(second, wanted, np.zeros(BLOCK, bool), np.array(0))
        search = while_loop(lambda x: to_numpy_if_concrete(x.wanted).any(), advance, search)
        x, found = to_numpy_if_concrete((search.x, search.found))
        return first, namespace(x, found).where(is_s & ~found[None], np.nan, x)

    background, at_limit = only(limits(np.zeros_like(is_s), FIRST, start, guess))

    def block(index: AnyArray, wanted: AnyArray) -> Array:
        held = namespace(index).take(frozen, index, axis=1)
        return limits(held, wanted & (at_limit[0] > 0), background, at_limit)[1][0]

    return map_blocks(block, frozen.shape[1], (joint, data, z, nominal)) / at_limit[0]


@jit("blind")
def _first_starts(joint: Joint, cl: Array, *, blind: bool) -> tuple[Array, Array, Array]:
    """x at s = 0 and near the limit, and the √q of the Asimov data at the limit."""
    p, z = joint.parameters, -normal((1 - cl) / 2)
    near = z * joint.resolution(2 * joint.resolution(0.0))
    return jnp.pad(p.nominal if blind else p.start, (1, 0)), jnp.append(near, p.start), z


@jit()
def _asimov(joint: Joint, x: Array) -> Data:
    """The data that the background expects at x [1 + N, B]."""
    theta = x[1:].T
    counts = jnp.maximum(joint.parts(theta).total(0.0), 0.0)
    return Data(counts.T, joint.parameters.asimov(theta).T)


@jit()
def _newton_step(search: _LimitSearch, fit: Refit, z: Array) -> _LimitSearch:
    """Towards q = z², in log q against log s, which is nearly a straight line."""
    nll = jnp.maximum(fit.nll, 1e-12)
    slope = jnp.maximum(fit.x[0] * fit.slope / nll, 1e-3)
    step = jnp.clip(jnp.log(z**2 / (2 * nll)) / slope, -_LONGEST_STEP, _LONGEST_STEP)
    step = jnp.where(nll < jnp.inf, step, -_LONGEST_STEP)
    last = abs(step) < _LAST_STEP
    return _LimitSearch(
        x=jnp.where(search.wanted[None], fit.x.at[0].multiply(jnp.exp(step)), search.x),
        wanted=search.wanted & ~last & (search.steps < _MOST_STEPS),
        found=search.found | (search.wanted & last & fit.converged),
        steps=search.steps + 1,
    )
