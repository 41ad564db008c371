"""The large-sample distributions of the profile statistic (Cowan et al., arXiv:1007.1727)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.method import Method
from gpjax._methods.profile.statistic import (
    Baseline,
    ProfileCalculator,
    Tested,
    baseline,
    on_device,
    tested,
)
from gpjax._model.model import Model
from gpjax._numerics.arrays import AnyArray, namespace
from gpjax._numerics.compilation import jit
from gpjax._numerics.quadrature import log_phi

# What the fits' tolerance leaves in log CLs.
_NOISE = 1e-8
# CLs is smooth, so a search may end with a secant over this much of its logarithm.
_SECANT_TOLERANCE = 1e-2


@jax.tree_util.register_static
@dataclass(frozen=True)
class Asymptotic(Method):
    """The profile statistic q̃ by the Asimov formulae, as pyhf and Combine's AsymptoticLimits.

    It is smooth and has gradients, and counts may be fractional. `error` is None: the formulae
    are off at a few events, where `Toys(n, key, statistic="profile")` is the safer choice.
    It takes no arguments.

    >>> model = gpjax.Model(1, 100, 15)
    >>> print(f"{gpjax.upper_limit(model, 100, method=gpjax.Asymptotic()).value:.1f}")
    35.8
    """

    statistic = "profile"

    def _calculators(self, model: Model, observed: AnyArray | None) -> tuple[Calculator]:
        return (Asimov(on_device(model._joint())),)


class _AsimovFits(NamedTuple):
    base: Baseline
    thresholds: Thresholds
    start: Array  # the fits at the last s


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Asimov(ProfileCalculator):
    joint: Joint

    def prepare(self, observed: Array, thresholds: Thresholds) -> _AsimovFits:
        base = baseline(self.joint, observed)
        return _AsimovFits(base, thresholds, base.x)

    def start(self, observed: Array, thresholds: Thresholds) -> tuple[Estimate, _AsimovFits]:
        prepared = self.prepare(observed, thresholds)
        return _estimate(self.joint, prepared.base, thresholds), prepared

    def tails(self, prepared: _AsimovFits, s: Array) -> tuple[Tails, _AsimovFits]:
        base, thresholds, start = prepared
        # An expected limit rests on the Asimov data alone.
        wanted = namespace(thresholds).stack([~thresholds.expected, np.True_])
        at = tested(self.joint, base, s, start, wanted)
        return _tails(at, thresholds), prepared._replace(start=at.next_start)

    def p_value(self, observed: Array, s: Array) -> PValue:
        return _p_value(baseline(self.joint, observed))


def _root(q: Array) -> Array:
    """The square root, with no slope at zero in place of an infinite one."""
    return jnp.where(q > 0, jnp.sqrt(jnp.where(q > 0, q, 1.0)), 0.0)


@jit(quick=True)
def _estimate(joint: Joint, base: Baseline, thresholds: Thresholds) -> Estimate:
    value = jnp.where(thresholds.expected, 0.0, base.x[0, 0])
    return Estimate(value, joint.resolution(value + 2 * joint.resolution(value)), base.status)


@jit()
def _tails(at: Tested, thresholds: Thresholds) -> Tails:
    """Both tails of q̃, from how many deviations the best fit lies above zero."""
    separation = _root(at.asimov_q)
    # Past its Asimov value q̃ has the best fit stuck at zero, and is linear in the deficit.
    deficit = (at.asimov_q - at.q) / (2 * jnp.where(separation > 0, separation, jnp.inf))
    observed = jnp.where(at.q <= at.asimov_q, separation - _root(at.q), deficit)
    sigmas = jnp.where(thresholds.expected, thresholds.sigmas, observed)
    sigmas = jnp.where(jnp.isnan(at.asimov_q), jnp.nan, sigmas)
    log_clb, log_clsb = log_phi(jnp.stack([sigmas, sigmas - separation]))
    return Tails.of(
        log_clb, log_clsb, noise=_NOISE, secant_tolerance=_SECANT_TOLERANCE, status=at.status
    )


@jit()
def _p_value(base: Baseline) -> PValue:
    infinite = base.q0 == jnp.inf
    log_p = log_phi(-_root(jnp.where(infinite, 0.0, base.q0)))
    return PValue(jnp.where(infinite, -jnp.inf, log_p), jnp.zeros(()), base.status)
