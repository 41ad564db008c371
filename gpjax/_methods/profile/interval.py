"""The best fit of s ≥ 0 by the profile likelihood, and its interval."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.interval import FitInterval, interval
from gpjax._methods.profile.statistic import Baseline, Profile, baseline, tested
from gpjax._numerics.compilation import jit
from gpjax._numerics.status import Status


def fit(profile: Profile, observed: Array) -> FitInterval:
    return _interval(profile, baseline(profile, observed))


def _rise(s: Array, given: tuple[Profile, Baseline]) -> Array:
    at = tested(*given, s, wanted=np.array([True, False]))
    return jnp.where(at.status[0] == Status.OK, at.t, jnp.nan)


@jit()
def _interval(profile: Profile, base: Baseline) -> FitInterval:
    found = interval(_rise, (profile, base), base.best[0], profile.resolution(base.best[0]))
    return found._replace(neg2logq=0.0 - base.q0, status=jnp.maximum(found.status, base.status))
