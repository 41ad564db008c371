"""The large-sample distributions of the profile statistic (Cowan et al., arXiv:1007.1727)."""

import jax.numpy as jnp
from jax import Array

from gpjax._methods.calculator import PValue, Tails, Thresholds
from gpjax._numerics.compilation import jit
from gpjax._numerics.quadrature import log_phi

# What the fits' tolerance leaves in log CLs.
_NOISE = 1e-8
# CLs is smooth, so a search may end with a secant over this much of its logarithm.
_SECANT_TOLERANCE = 1e-2


def _root(q: Array) -> Array:
    """The square root, with no slope at zero in place of an infinite one."""
    return jnp.where(q > 0, jnp.sqrt(jnp.where(q > 0, q, 1.0)), 0.0)


@jit()
def tails(
    q: Array, asimov_q: Array, thresholds: Thresholds, status: Array, noise: Array | float = _NOISE
) -> Tails:
    """Both tails of q̃, from how many deviations the best fit lies above zero."""
    separation = _root(asimov_q)
    # Past its Asimov value q̃ has the best fit stuck at zero, and is linear in the deficit.
    deficit = (asimov_q - q) / (2 * jnp.where(separation > 0, separation, jnp.inf))
    observed = jnp.where(q <= asimov_q, separation - _root(q), deficit)
    sigmas = jnp.where(thresholds.expected, thresholds.sigmas, observed)
    sigmas = jnp.where(jnp.isnan(asimov_q), jnp.nan, sigmas)
    log_clb, log_clsb = log_phi(jnp.stack([sigmas, sigmas - separation]))
    return Tails.of(
        log_clb, log_clsb, noise=noise, secant_tolerance=_SECANT_TOLERANCE, status=status
    )


@jit()
def p_value(q0: Array, status: Array) -> PValue:
    infinite = q0 == jnp.inf
    log_p = log_phi(-_root(jnp.where(infinite, 0.0, q0)))
    return PValue(jnp.where(infinite, -jnp.inf, log_p), jnp.zeros(()), status)
