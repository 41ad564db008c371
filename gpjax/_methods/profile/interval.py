"""The best fit of s by the profile likelihood, and its interval."""

import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.interval import Interval, interval
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.profile.statistic import FIXED, Baseline, baseline, fit_pair
from gpjax._numerics.programs import program


def fit(joint: Joint, observed: Array) -> Interval:
    return _interval(joint, baseline(joint, observed))


def _cost(s: Array, given: tuple[Joint, Baseline]) -> Array:
    joint, base = given
    found = fit_pair(joint, base.data, base.x, s, FIXED)
    return jnp.where(found.converged[0], 2 * found.cost[0], jnp.nan)


@program()
def _interval(joint: Joint, base: Baseline) -> Interval:
    best = base.x[0, 0]
    found = interval(_cost, (joint, base), best, joint.resolution(best))
    return found._replace(neg2logq=0.0 - base.q0, status=jnp.maximum(found.status, base.status))
