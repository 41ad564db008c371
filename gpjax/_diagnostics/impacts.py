"""How much each parameter matters: to the fitted s, and to the expected limit."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._diagnostics.fits import Refit, block_for, refit
from gpjax._diagnostics.interval import fits_at_ends
from gpjax._diagnostics.postfit import Errors
from gpjax._inference.search import search
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.fit import fit
from gpjax._likelihood.joint.joint import Bounds, Joint
from gpjax._likelihood.joint.newton import Minimum, choose
from gpjax._methods.calculator import Calculator, Estimate, Tails, Thresholds
from gpjax._methods.profile import formulae
from gpjax._methods.profile.calculator import Asimov
from gpjax._methods.profile.statistic import EDGES, Baseline, Profile, held_at, succeeded
from gpjax._numerics.arrays import AnyArray, columns, namespace, repeated, to_numpy_if_concrete
from gpjax._numerics.batching import map_blocks
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond
from gpjax._numerics.status import Status

# An impact is then good to 1e-3 of the error on s, and usually to 1e-5. Less would add a step.
_TOLERANCE = 1e-6


def on_fit(
    joint: Joint,
    data: DataSets,
    best: Refit,
    errors: Errors,
    tested: int,
    places: np.ndarray,
    steps: AnyArray,
) -> Array:
    """[2, K]: the change in x[tested] with each of `places` held ± its entry of `steps` away.

    A failure is NaN.
    """
    if not len(places):
        return jnp.zeros((2, 0))
    every, signs = np.tile(places, 2), np.repeat([1.0, -1.0], len(places))
    block = block_for(joint, len(every), (data, best))
    given = joint, data, repeated(best.ratio, block), best.x, errors, steps
    joint, data, ratio, x, errors, steps = jax.device_put(given)

    def some(index: AnyArray, wanted: AnyArray) -> Array:
        chosen = (namespace(index).take(y, index) for y in (every, signs))
        held, start, moved = _shifted(joint, x, errors, steps, wanted, *chosen)
        found = refit(joint, data, held, start, _TOLERANCE, moved, ratio=ratio, local=True)
        found, moved, s = to_numpy_if_concrete((found, moved, best.x[tested]))
        xp = namespace(found)
        change = xp.where(found.converged & found.feasible, found.x[tested] - s, np.nan)
        return xp.where(moved, change, 0.0)

    return map_blocks(some, len(every), block, (joint, data, x)).reshape(2, -1)


@jit()
def _shifted(
    joint: Joint,
    x: Array,
    errors: Errors,
    steps: AnyArray,
    wanted: AnyArray,
    places: Array,
    signs: Array,
) -> tuple[Array, Array, Array]:
    """Which entry each fit holds, where it starts, and whether it is needed."""
    p, sigma, every = joint.parameters, errors.sigma[places], jnp.arange(len(x))
    value = jnp.clip(x[places] + signs * steps[places], p.lower[places - 1], p.upper[places - 1])
    # A rate whose sideband saw events cannot reach zero, but the change in s has a limit there.
    value = jnp.where(p.poisson[places - 1], jnp.maximum(value, 1e-9 * x[places]), value)
    # The covariance says how the others follow, which leaves a step or two to the fit.
    step = jnp.where(sigma > 0, (value - x[places]) / sigma**2, 0.0)
    start = x[:, None] + errors.covariance.between(every, places) * step[None]
    held = every[:, None] == places[None]
    return held, jnp.where(held, value[None], start), jnp.logical_and(steps[places] > 0, wanted)


def at_interval_ends(
    joint: Joint, data: DataSets, best: Refit, errors: Errors, tested: int, places: np.ndarray
) -> Array:
    """As `on_fit`, with each of `places` at the upper and the lower end of its own interval."""
    if not len(places):
        return jnp.zeros((2, 0))
    moves = ~joint.fixed & ~errors.idle & errors.minimum

    def one(index: AnyArray, _: AnyArray) -> AnyArray:
        xp = namespace(index, moves)
        place = xp.take(places, index)[0]

        def changes(_: AnyArray) -> AnyArray:
            return fits_at_ends(joint, data, best, place)[tested, ::-1] - best.x[tested]

        return cond(xp.take(moves, place), changes, xp.zeros(2))[:, None]

    return jnp.asarray(map_blocks(one, len(places), 1, (joint, data, best)))


def on_limit(profile: Profile, observed: Array, frozen: np.ndarray, cl: Array) -> Array:
    """[K]: the median limit with each of the sets `frozen` [1 + N, K] held, over that with none.

    They are held at the fit behind the band, so all share its Asimov data. A failure is NaN.
    """
    own, median = Asimov(profile), Thresholds(np.True_, np.zeros(EDGES))
    estimate, prepared = own.start(observed, median)
    guess, bracket, *_ = own.survey(prepared, cl) or (np.zeros(1), None)
    found = search(own, prepared, median, cl, estimate, guess, bracket)
    assert found.fitted is not None
    limit = namespace(found).where(found.status[0] == Status.OK.value, found.s[0], np.nan)
    block = block_for(profile.joint, frozen.shape[1], found)
    medians, start = Thresholds(np.True_, np.zeros(block)), repeated(found.fitted[:, -1], block)
    estimate = Estimate(0 * limit, limit / 2, estimate.status)

    def some(index: AnyArray, wanted: AnyArray) -> Array:
        held = _HeldAsimov(profile, prepared.base, namespace(index).take(frozen, index, axis=1))
        found = search(held, start, medians, cl, estimate, np.zeros(1))
        return namespace(found).where(found.status == Status.OK.value, found.s, np.nan)

    return map_blocks(some, frozen.shape[1], block, found) / limit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _HeldAsimov(Calculator):
    """The median's tails for each column of `held` [1 + N, B]. It prepares the fits' starts."""

    profile: Profile
    base: Baseline
    held: AnyArray
    side_by_side: ClassVar[bool] = True

    def tails(self, prepared: Array, s: Array) -> tuple[Tails, Array]:
        data, bounds, tolerance = self._posed(s)
        found = fit(self.profile.joint, data, bounds, prepared, tolerance, wanted=s == s)
        return _median_tails(prepared, found)

    @jit(quick=True)
    def _posed(self, s: Array) -> tuple[DataSets, Bounds, Array]:
        bounds, tolerance = held_at(self.profile, jnp.nan_to_num(s))
        held = self.held & ~self.profile.joint.marking(self.profile.place)
        data = repeated(columns(self.base.data, 1), len(s))
        return data, bounds.holding(held, self.base.x[:, 1:]), tolerance


@jit(quick=True)
def _median_tails(start: Array, found: Minimum) -> tuple[Tails, Array]:
    q, median = 2 * jnp.maximum(found.nll, 0.0), Thresholds(True, jnp.zeros_like(found.nll))
    status = jnp.where(succeeded(found), Status.OK, Status.NOT_CONVERGED)
    return formulae.tails(q, q, median, status), choose(found.converged, found.x, start)
