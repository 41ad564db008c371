"""The best fit of s by the profile likelihood, and its interval."""

import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.interval import FitInterval, interval
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.profile.statistic import FIXED, Baseline, baseline, fit_pair
from gpjax._numerics.compilation import jit


def fit(joint: Joint, observed: Array) -> FitInterval:
    return _interval(joint, baseline(joint, observed))


def _nll(s: Array, given: tuple[Joint, Baseline]) -> Array:
    joint, base = given
    found = fit_pair(joint, base.data, base.x, s, FIXED)
    return jnp.where(found.converged[0], 2 * found.nll[0], jnp.nan)


@jit()
def _interval(joint: Joint, base: Baseline) -> FitInterval:
    best = base.x[0, 0]
    found = interval(_nll, (joint, base), best, joint.resolution(best))
    return found._replace(neg2logq=0.0 - base.q0, status=jnp.maximum(found.status, base.status))
