"""q̃ₛ and q₀ on the observed and the Asimov data (Cowan et al., arXiv:1007.1727).

Every fit here is one of a pair, so that they all share one compiled program.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.fit import bounds, global_minimum, nominal
from gpjax._likelihood.joint.fit_derivatives import FitInputs, best_point, least_nll
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Minimum, choose
from gpjax._likelihood.joint.objective import LEAST_RATE, Data
from gpjax._methods.calculator import Calculator
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.status import Status

# The fitted θ is then good to 1e-7 of a deviation, and so is the Asimov data set.
_TOLERANCE = 1e-14
# At a tested s only the nll matters, so fewer steps will do. For a small s it is scaled down.
_NLL_TOLERANCE = 1e-8
# At this fraction of the resolution on s, the Asimov q is 1e-10: well above those tolerances.
_MIN_RESOLVABLE = 1e-5
# Only events where the yield is negative have an nll this large.
_IMPOSSIBLE = 1e15
# A search that has passed this many signal events in a channel will find no limit.
_RUNAWAY = 1e12
# How far above its least value s may go in each fit of a pair.
FIXED, _FIRST_FREE = np.zeros(2), np.array([np.inf, 0.0])
_BOTH = np.ones(2, bool)


class Baseline(NamedTuple):
    """What the fits that are not tied to a tested s have found. The last axes are pairs.

    data     the observed data, and the Asimov data of the background fitted to them
    x        (s, θ) at the best fit to each: the first has s ≥ 0, and the second is the background
    nll      the least nll of each
    q0       the statistic for discovery
    """

    data: Data
    x: Array
    nll: Array
    q0: Array
    blind: Array
    status: Array


class Tested(NamedTuple):
    """What the fits at one s have found.

    q, asimov_q   q̃ₛ of the observed and of the Asimov data
    t             the two-sided t̃ₛ of the observed data
    x             the (s, θ) fitted to the observed data
    next_start    [1 + N, 2]: where fits at a nearby s should start
    """

    q: Array
    asimov_q: Array
    t: Array
    x: Array
    next_start: Array
    status: Array


class ProfileCalculator(Calculator):
    """What the asymptotic formulae and the toys have in common."""

    joint: Joint
    together: ClassVar[int] = 5

    def min_resolvable_s(self, observed: Array) -> Array:
        return _MIN_RESOLVABLE * self.joint.resolution(0.0)


def on_device(joint: Joint) -> Joint:
    """Otherwise each step of an eager call would copy the model's arrays."""
    return joint if tracing(joint) else jax.device_put(joint)


def baseline(joint: Joint, observed: Array) -> Baseline:
    """Where `observed` is NaN, the nominal background stands in for it."""
    data, start = _first_fits(joint, observed)
    fit = fit_pair(joint, data, start, np.float64(0), _FIRST_FREE)
    return _baseline(joint, observed, data, fit)


def tested(
    joint: Joint, base: Baseline, s: Array, start: Array | None = None, wanted: AnyArray = _BOTH
) -> Tested:
    """`wanted` says of each of the two data sets whether it is fitted."""
    fit = fit_pair(joint, base.data, base.x if start is None else start, s, FIXED, wanted)
    return _tested(joint.signal, base, s, fit)


def fit_pair(
    joint: Joint, data: Data, start: Array, s: ArrayLike, reach: AnyArray, wanted: AnyArray = _BOTH
) -> Minimum:
    """Two fits, with the strength from s to s + `reach`. Their nll has derivatives."""
    lower, upper, tolerance = _bounds_and_tolerance(joint, s, reach)
    fit = global_minimum(joint, data, lower, upper, start, tolerance, wanted=wanted)
    return _differentiable(joint, data, lower, upper, wanted, fit)


@jit(quick=True)
def _bounds_and_tolerance(
    joint: Joint, s: ArrayLike, reach: AnyArray
) -> tuple[Array, Array, Array]:
    low = jnp.full(2, s, float)
    tolerance = _NLL_TOLERANCE * jnp.minimum(low / joint.resolution(0.0), 1.0) ** 2
    return *bounds(joint, low, low + reach), jnp.fmax(tolerance, _TOLERANCE)


@jit(quick=True)
def _differentiable(
    joint: Joint, data: Data, lower: Array, upper: Array, wanted: AnyArray, fit: Minimum
) -> Minimum:
    converged = (fit.converged & (fit.nll < _IMPOSSIBLE)) | ~wanted
    fit = fit._replace(nll=jnp.where(wanted, fit.nll, 0.0), converged=converged)
    return fit._replace(nll=least_nll(FitInputs(joint, data, lower[0], upper[0]), fit))


def _status(converged: Array) -> Array:
    return jnp.where(jnp.all(converged), Status.OK, Status.NOT_CONVERGED)


def _asimov(joint: Joint, theta: Array) -> Data:
    total = joint.parts(theta).total(0.0)
    return Data(jnp.where(total > 0, total, 0.0), joint.parameters.asimov(theta))


@jit(quick=True)
def _first_fits(joint: Joint, observed: Array) -> tuple[Data, Array]:
    """The data twice, and a start for its two fits."""
    p, blind = joint.parameters, jnp.isnan(observed[0])
    counts = jnp.where(blind, jnp.maximum(joint.background, 0.0), observed)
    auxiliary = jnp.where(blind, p.asimov(p.nominal), p.auxiliary)
    data = Data._make(jnp.stack([y, y], -1) for y in (counts, auxiliary))
    return data, nominal(joint, data, jnp.full(2, 2 * joint.resolution(0.0)))


@jit(quick=True)
def _baseline(joint: Joint, observed: Array, data: Data, fit: Minimum) -> Baseline:
    x = best_point(FitInputs(joint, data, jnp.zeros(2), jnp.asarray(_FIRST_FREE)), fit)
    blind = jnp.isnan(observed[0])
    # With several minima, the fit at s = 0 may be the better of the two.
    at_zero = (fit.nll[1] < fit.nll[0]) | (x[0, 0] <= 0) | blind
    best, nll = choose(at_zero, (x[:, 1], fit.nll[1]), (x[:, 0], fit.nll[0]))
    asimov = _asimov(joint, x[1:, 1])
    # An event where only the signal can make one rules out the background alone.
    unexplained = (data.counts[:, 0] > 0) & (asimov.counts < LEAST_RATE)
    ruled_out = jnp.any(unexplained & (fit.ratio[:, 0] * LEAST_RATE < 1e-6) & ~at_zero)
    return Baseline(
        data=jax.tree.map(lambda y, z: jnp.stack([y[:, 0], z], -1), data, asimov),
        x=jnp.stack([best, x[:, 1]], -1),
        nll=jnp.stack([nll, 0.0]),
        q0=jnp.where(ruled_out, jnp.inf, 2 * (fit.nll[1] - nll)),
        blind=blind,
        status=_status(fit.converged),
    )


@jit(quick=True)
def _tested(signal: Array, base: Baseline, s: Array, fit: Minimum) -> Tested:
    t = jnp.where(fit.nll > base.nll, 2 * (fit.nll - base.nll), 0.0)
    runaway = s * jnp.max(abs(signal)) > _RUNAWAY
    q = jnp.where(runaway, jnp.nan, jnp.where(base.x[0] < s, t, 0.0))
    status = jnp.maximum(base.status, _status(fit.converged & ~runaway))
    return Tested(q[0], q[1], t[0], fit.x[:, 0], choose(fit.converged, fit.x, base.x), status)
