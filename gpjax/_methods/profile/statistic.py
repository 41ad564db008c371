"""q̃ₛ and q₀ on the observed and the Asimov data (Cowan et al., arXiv:1007.1727).

Every fit here is one of a pair, so that they all share one compiled program.
"""

from typing import Any, ClassVar, NamedTuple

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
from gpjax._methods.calculator import Calculator, Thresholds
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.status import Status

# The fitted θ is then good to 1e-7 of a deviation, and so is the Asimov data set.
_TOLERANCE = 1e-14
# At a tested s only the nll matters, which is far better than the θ. Small s needs it finer.
_NLL_TOLERANCE = 1e-9
# At this fraction of the resolution on s, the Asimov q is 1e-10: well above that tolerance.
_FAINTEST = 1e-5
# Only events where the yield is negative cost this much.
_IMPOSSIBLE = 1e15
# How far above its least value s may go in each fit of a pair.
FIXED: Any = np.zeros(2)
FIRST_FREE: Any = np.array([np.inf, 0.0])
BOTH: Any = np.ones(2, bool)


class Baseline(NamedTuple):
    """What the fits that are not tied to a tested s have found. The last axes are pairs.

    data     the observed data, and the Asimov data of the background fitted to them
    x        (s, θ) at the best fit to each: the first has s ≥ 0, and the second is the background
    cost     the least cost of each
    q0       the statistic for discovery
    """

    data: Data
    x: Array
    nll: Array
    q0: Array
    blind: Array
    status: Array


class Tested(NamedTuple):
    """At one s: q̃ₛ of the observed and of the Asimov data, and the (s, θ) fitted to the first."""

    q: Array
    asimov_q: Array
    x: Array
    status: Array


def fit_pair(
    joint: Joint, data: Data, start: Array, s: ArrayLike, reach: Array, wanted: Array = BOTH
) -> Minimum:
    """Two fits, with the strength from s to s + `reach`. Their nll has derivatives."""
    lower, upper, tolerance = _limits(joint, s, reach)
    fit = global_minimum(joint, data, lower, upper, start, tolerance, wanted=wanted)
    return _differentiable(joint, data, lower, upper, wanted, fit)


@jit()
def _limits(joint: Joint, s: ArrayLike, reach: Array) -> tuple[Array, Array, Array]:
    """The bounds of the fits, and their tolerance."""
    low = jnp.full(2, s, float)
    tolerance = _NLL_TOLERANCE * jnp.minimum(low / joint.resolution(0.0), 1.0) ** 2
    return *bounds(joint, low, low + reach), jnp.maximum(tolerance, _TOLERANCE)


@jit()
def _differentiable(
    joint: Joint, data: Data, lower: Array, upper: Array, wanted: Array, fit: Minimum
) -> Minimum:
    converged = (fit.converged & (fit.nll < _IMPOSSIBLE)) | ~wanted
    fit = fit._replace(nll=jnp.where(wanted, fit.nll, 0.0), converged=converged)
    return fit._replace(nll=least_nll(FitInputs(joint, data, lower[0], upper[0]), fit))


def on_device(joint: Joint) -> Joint:
    """Otherwise each step of an eager call would copy the model's arrays."""
    return joint if tracing(joint) else jax.device_put(joint)


def baseline(joint: Joint, observed: Array) -> Baseline:
    """Where `observed` is NaN, the nominal background stands in for it."""
    data, start = _opening(joint, observed)
    return _baseline(joint, observed, data, fit_pair(joint, data, start, np.float64(0), FIRST_FREE))


def tested(joint: Joint, base: Baseline, s: Array, wanted: Array = BOTH) -> Tested:
    """`wanted` says whether each of the two data sets is fitted."""
    return _tested(base, s, fit_pair(joint, base.data, base.x, s, FIXED, wanted))


class ProfileCalculator(Calculator):
    """What the asymptotic formulae and the toys have in common."""

    joint: Joint
    together: ClassVar[int] = 5

    def min_resolvable_s(self, observed: Array) -> Array:
        return _FAINTEST * self.joint.resolution(0.0)

    def prepare(self, observed: Array, thresholds: Thresholds) -> tuple[Baseline, Thresholds]:
        return baseline(self.joint, observed), thresholds


def _status(converged: Array) -> Array:
    return jnp.where(jnp.all(converged), Status.OK, Status.NOT_CONVERGED)


def _asimov(joint: Joint, theta: Array) -> Data:
    total = joint.parts(theta).total(0.0)
    return Data(jnp.where(total > 0, total, 0.0), joint.parameters.asimov(theta))


@jit()
def _opening(joint: Joint, observed: Array) -> tuple[Data, Array]:
    p, blind = joint.parameters, jnp.isnan(observed[0])
    data = choose(blind, _asimov(joint, p.nominal), Data(observed, p.auxiliary))
    data = Data._make(jnp.stack([y, y], -1) for y in data)
    return data, nominal(joint, data, jnp.full(2, 2 * joint.resolution(0.0)))


@jit()
def _baseline(joint: Joint, observed: Array, data: Data, fit: Minimum) -> Baseline:
    x = best_point(FitInputs(joint, data, jnp.zeros(2), FIRST_FREE), fit)
    blind = jnp.isnan(observed[0])
    # With several minima, the fit at s = 0 may be the better of the two.
    none = (fit.nll[1] < fit.nll[0]) | (x[0, 0] <= 0) | blind
    best, nll = choose(none, (x[:, 1], fit.nll[1]), (x[:, 0], fit.nll[0]))
    asimov = _asimov(joint, x[1:, 1])
    # An event where only the signal can make one is proof of it.
    unexplained = (data.counts[:, 0] > 0) & (asimov.counts < LEAST_RATE)
    proof = jnp.any(unexplained & (joint.rates(best[0], best[1:]) > LEAST_RATE))
    return Baseline(
        data=Data._make(jnp.stack([y[:, 0], z], -1) for y, z in zip(data, asimov, strict=True)),
        x=jnp.stack([best, x[:, 1]], -1),
        nll=jnp.stack([nll, 0.0]),
        q0=jnp.where(proof, jnp.inf, 2 * (fit.nll[1] - nll)),
        blind=blind,
        status=_status(fit.converged),
    )


@jit()
def _tested(base: Baseline, s: Array, fit: Minimum) -> Tested:
    q = jnp.where((base.x[0] < s) & (fit.nll > base.nll), 2 * (fit.nll - base.nll), 0.0)
    return Tested(q[0], q[1], fit.x[:, 0], jnp.maximum(base.status, _status(fit.converged)))
