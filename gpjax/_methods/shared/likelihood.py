"""log P(n | s) for a few outcomes: Laplace's approximation, corrected by importance sampling."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, LEAST_RATE, deviance
from gpjax._methods.shared import laplace
from gpjax._methods.shared.draws import normals, yields_at
from gpjax._methods.shared.laplace import Peaks
from gpjax._numerics.arrays import dot
from gpjax._numerics.batching import map_points, pointwise
from gpjax._numerics.compilation import jit

# Draws from the Gaussian at the posterior's peak, and from one as wide as the prior, which keeps
# every weight bounded.
_NARROW, _WIDE = 2048, 512
# The posterior can be a thin, curved ridge that draws miss, and Laplace's value is then better.
# Sampling takes over as the effective share of the draws rises between these, or as the prior's
# volume falls between these multiples of the posterior's.
_SHARES, _VOLUMES = (0.3, 0.5), (200.0, 50.0)
# The curvature of the cost is taken whole only if it is this large in every direction.
_FLATTEST = 0.2
# On a fit's last step, squared. Differences of the result in s must be smooth.
_TOLERANCE = np.float64(1e-12)


class _Given(NamedTuple):
    joint: Joint
    counts: Array
    s: Array


def _rates(z: Array, given: _Given) -> Array:
    return yields_at(given.joint, z).at(given.s)


def _nll(z: Array, given: _Given) -> Array:
    """At z [..., size]; -log of the prior and of the counts' probability, above their peaks."""
    rates = _rates(z, given)
    counts = jnp.broadcast_to(given.counts, rates.shape)
    return jnp.sum(deviance(rates, counts), axis=-1) + jnp.sum(z**2, axis=-1) / 2


def _root(z: Array, given: _Given) -> Array:
    """The Cholesky factor of the cost's curvature, or failing that of its Gauss-Newton part."""

    def with_rates(z: Array) -> tuple[Array, Array]:
        return jax.grad(_nll)(z, given), _rates(z, given)

    whole, slopes = jax.jacfwd(with_rates)(z)
    weights = given.counts / (_rates(z, given) + LEAST_RATE) ** 2
    unit = jnp.eye(len(z))
    sound = ~jnp.any(jnp.isnan(lax.linalg.cholesky(lax.stop_gradient(whole) - _FLATTEST * unit)))
    return lax.linalg.cholesky(
        jnp.where(sound, whole, unit + dot(slopes.T, weights[:, None] * slopes))
    )


def _divide(root: Array, x: Array, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(root, x, left_side=True, lower=True, transpose_a=transposed)


@jax.custom_jvp
def _following(z: Array, given: _Given) -> Array:
    """The fitted z, with the derivatives of a minimum."""
    return z


@_following.defjvp
def _following_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z, given = _following(*primals), primals[1]
    _, force = jax.jvp(lambda given: jax.grad(_nll)(z, given), (given,), (tangents[1],))
    root = _root(z, given)
    return z, -_divide(root, _divide(root, force[:, None], False), True)[:, 0]


def _ramp(x: Array, ends: tuple[float, float]) -> Array:
    t = jnp.clip((x - math.log(ends[0])) / math.log(ends[1] / ends[0]), 0.0, 1.0)
    return t**2 * (3 - 2 * t)


def _sampled(z: Array, given: _Given, narrow: Array, wide: Array) -> Array:
    """log[P(n | s) / Poisson(n | n)], from normals [size, draws] for the two Gaussians."""
    z = _following(z, given)
    root = _root(z, given)
    log_volume = jnp.sum(jnp.log(jnp.diag(root)))
    steps = jnp.concatenate([jnp.zeros((len(z), 1)), _divide(root, narrow, True), wide], axis=1)
    costs = _nll(z[None, :] + steps.T, given)
    log_density = jnp.logaddexp(
        math.log(_NARROW) + log_volume - jnp.sum(dot(root.T, steps) ** 2, axis=0) / 2,
        math.log(_WIDE) - jnp.sum(steps**2, axis=0) / 2,
    )
    log_weights = -(costs + log_density)[1:]
    sampled, gaussian = jax.nn.logsumexp(log_weights), -costs[0] - log_volume
    log_share = 2 * sampled - jax.nn.logsumexp(2 * log_weights) - math.log(len(log_weights))
    trust = jnp.maximum(_ramp(log_share, _SHARES), _ramp(log_volume, _VOLUMES))
    return gaussian + trust * (sampled - gaussian)


@jit()
def _finish(joint: Joint, counts: Array, s: Array, found: Peaks) -> Array:
    small = 0 < joint.size <= laplace.MOST_PARAMETERS
    if small:
        narrow, wide = (normals(n, joint.size, jnp.arange(n), 1)[:, 0] for n in (_NARROW, _WIDE))

    def one(row: tuple[Array, Array, Peaks]) -> Array:
        counts, s, peak = row
        given = _Given(joint, counts, s)
        if small:
            value = _sampled(peak.z, given, narrow, wide)
        else:
            value = -_nll(peak.z, given) - peak.log_det / 2
        saturated = jnp.sum(counts * jnp.log(counts + LEAST_RATE) - counts - lax.lgamma(counts + 1))
        impossible = jnp.any((counts > EMPTY) & (_rates(peak.z, given) < LEAST_RATE))
        return jnp.where(impossible, -jnp.inf, jnp.where(peak.found, value, jnp.nan) + saturated)

    return lax.map(jax.checkpoint(one), (lax.stop_gradient(counts), s, found))


@jit()
def _from_nominal(joint: Joint, counts: Array, s: Array) -> Peaks:
    return Peaks.starting(counts, s, jnp.zeros((len(s), joint.size)))


def log_likelihood(joint: Joint, observed: Array, s: Array) -> Array:
    """log P(n | s) for counts [rows, channels] and s [rows]."""
    peaks = laplace.climbed(joint, _from_nominal(joint, observed, s), _TOLERANCE)
    return _finish(joint, observed, s, peaks)


def row_by_row(joint: Joint, observed: Array, s: Array) -> Array:
    """`log_likelihood` in flat memory and with one program, however a caller batches it."""
    return map_points(_of_row, joint, (observed[:, None], s[:, None]), len(s))[:, 0]


def _of_row(joint: Joint, row: tuple[Array, Array]) -> Array:
    return pointwise(_with_no_extras, None)((joint, *row))[0]


def _with_no_extras(given: tuple[Joint, Array, Array]) -> tuple[Array, None]:
    return log_likelihood(*given), None


def neg2logq(joint: Joint, observed: Array, s: Array) -> Array:
    return _twice_the_fall(*(row_by_row(joint, observed, x) for x in (0 * s, s)))


@jit()
def _twice_the_fall(without: Array, with_signal: Array) -> Array:
    return jnp.where(with_signal == without, 0.0, 2 * (without - with_signal))
