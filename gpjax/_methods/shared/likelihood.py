"""log P(n | s) by Laplace's approximation, corrected by importance sampling, and its fit of s."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.fit import BestFit, Derivatives, minimise, with_interval
from gpjax._likelihood.interval import FitInterval
from gpjax._likelihood.joint import posterior as fitter
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, LEAST_RATE, deviance
from gpjax._methods.shared import laplace
from gpjax._methods.shared.draws import normals, yields_at
from gpjax._numerics.arrays import dot, to_numpy_if_concrete
from gpjax._numerics.batching import map_points, pointwise
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond
from gpjax._numerics.poisson import log_pmf

# Past this many parameters the full Hessian costs too much. Laplace's approximation then stands
# alone, with the fitter's Hessian.
_MOST_PARAMETERS = 512
# The time goes as the number of draws. With a few nuisances these give log P to 0.001.
DRAWS = 2560
# One in this many is as wide as the prior, and not as the posterior. More would waste draws, and
# fewer would loosen the bound that they put on every weight.
_DEFENSIVE = 5
# The posterior can be a thin, curved ridge that draws miss, and Laplace's value is then better.
# Sampling takes over as the effective sample size, as a share of the draws, rises through the first
# range, or as the prior's volume over the posterior's falls through the second.
_EFFECTIVE_SHARES, _VOLUME_RATIOS = (0.3, 0.5), (200.0, 50.0)
# The full Hessian is used only if no eigenvalue is under this; the prior's are 1. A flatter one
# would spread the draws too thinly.
_LEAST_EIGENVALUE = 0.2
# The determinant is sensitive to the mode, and a looser fit would make differences in s noisy.
# These are what BFGS may have left to gain, and the square of the Newton fitter's last step.
_BFGS_TOLERANCE, _NEWTON_TOLERANCE = 1e-16, 1e-12
# BFGS takes a tenth of the Newton fitter's time to compile, and for one fit its steps are cheap.
# Past this many it has met a kink or a curved ridge, and the fitter takes over.
_MOST_BFGS_STEPS = 100
# The fit of s takes finite differences over this fraction of the resolution, since derivatives
# would take seconds to compile. A wider spacing biases them, and a narrower one adds noise.
_SPACING = 0.01
# That fit's last step is under half this, in resolutions. Its error is about the square.
_FIT_TOLERANCE = 0.02


class _Posterior(NamedTuple):
    """What the posterior of z depends on: the model, one outcome [channels] and one s."""

    joint: Joint
    counts: Array
    s: Array


def _rates(z: Array, posterior: _Posterior) -> Array:
    return yields_at(posterior.joint, z).at(posterior.s)


def _nll(z: Array, posterior: _Posterior) -> tuple[Array, Array]:
    """-log[exp(-z²/2) Poisson(n | rates) / Poisson(n | n)] at z [..., size], and the rates."""
    rates = _rates(z, posterior)
    counts = jnp.broadcast_to(posterior.counts, rates.shape)
    return jnp.sum(deviance(rates, counts), axis=-1) + jnp.sum(z**2, axis=-1) / 2, rates


def _hessian_root(z: Array, posterior: _Posterior) -> tuple[Array, Array]:
    """The Cholesky factor of the nll's Hessian, or else of its Gauss-Newton part, and the rates."""

    def derivatives(z: Array) -> tuple[tuple[Array, Array], Array]:
        gradient, rates = jax.grad(_nll, has_aux=True)(z, posterior)
        return (gradient, rates), rates

    (hessian, jacobian), rates = jax.jacfwd(derivatives, has_aux=True)(z)
    weights, unit = posterior.counts / (rates + LEAST_RATE) ** 2, jnp.eye(len(z))
    shifted = lax.linalg.cholesky(lax.stop_gradient(hessian) - _LEAST_EIGENVALUE * unit)
    gauss_newton = unit + dot(jacobian.T, weights[:, None] * jacobian)
    return lax.linalg.cholesky(jnp.where(jnp.any(jnp.isnan(shifted)), gauss_newton, hessian)), rates


def _solve(root: Array, x: Array, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(root, x, left_side=True, lower=True, transpose_a=transposed)


@jax.custom_jvp
def _as_mode(z: Array, posterior: _Posterior) -> Array:
    """The fitted z, with the derivatives that the implicit function theorem gives a mode."""
    return z


@_as_mode.defjvp
def _as_mode_jvp(
    primals: tuple[Array, _Posterior], tangents: tuple[Array, _Posterior]
) -> tuple[Array, Array]:
    z, posterior = _as_mode(*primals), primals[1]
    gradient = jax.grad(_nll, has_aux=True)
    _, change = jax.jvp(lambda posterior: gradient(z, posterior)[0], (posterior,), (tangents[1],))
    root = _hessian_root(z, posterior)[0]
    return z, -_solve(root, _solve(root, change[:, None], False), True)[:, 0]


def _smoothstep(log_x: Array, ends: tuple[float, float]) -> Array:
    """From 0 where x is `ends[0]` to 1 where it is `ends[1]`."""
    t = jnp.clip((log_x - math.log(ends[0])) / math.log(ends[1] / ends[0]), 0.0, 1.0)
    return t**2 * (3 - 2 * t)


class _Fitted(NamedTuple):
    z: Array
    failed: Array
    log_det: Array  # of the Newton fitter's Hessian, and only past `_MOST_PARAMETERS`


class _Gaussian(NamedTuple):
    """Laplace's approximation to the posterior."""

    z: Array
    root: Array | None  # the Cholesky factor of the Hessian, unless there is to be no sampling
    log_volume_ratio: Array  # the prior's volume over the Gaussian's
    offset: Array  # log Poisson(n | n); or -inf if n is impossible, or NaN if the fit failed


def _sampled(joint: Joint) -> bool:
    return 0 < joint.size <= _MOST_PARAMETERS


@jit(serial=True)
def _gaussian(posterior: _Posterior, fitted: _Fitted) -> _Gaussian:
    z, root, counts = fitted.z, None, posterior.counts
    if _sampled(posterior.joint):
        z = _as_mode(z, posterior)
        root, rates = _hessian_root(z, posterior)
        log_volume_ratio = jnp.sum(jnp.log(jnp.diag(root)))
    else:
        rates, log_volume_ratio = _rates(z, posterior), fitted.log_det / 2
    offset = jnp.where(fitted.failed, jnp.nan, jnp.sum(log_pmf(counts, counts)))
    impossible = jnp.any((counts > EMPTY) & (rates < LEAST_RATE))
    return _Gaussian(z, root, log_volume_ratio, jnp.where(impossible, -jnp.inf, offset))


@jit(serial=True)
def _by_bfgs(posterior: _Posterior, start: Array, root: Array) -> _Fitted:
    (joint, counts, s), inverse = posterior, _solve(root, jnp.eye(len(root)), False)
    precondition, skip = partial(dot, dot(inverse.T, inverse)), jnp.zeros(1, bool)
    found = laplace.bfgs(
        joint, counts[:, None], s, start, precondition, _BFGS_TOLERANCE, skip, _MOST_BFGS_STEPS
    )
    return _Fitted(found.z[0], ~found.found[0], jnp.zeros(()))


@jit(serial=True)
def _by_newton(posterior: _Posterior) -> _Fitted:
    joint, counts, s = posterior
    start = jnp.append(s, jnp.zeros(joint.size))[:, None]
    best = fitter.mode(joint, counts[:, None], start, _NEWTON_TOLERANCE)
    large = joint.size > _MOST_PARAMETERS
    log_det = fitter.log_determinant(joint, counts[:, None], best)[0] if large else jnp.zeros(())
    return _Fitted(best.x[1:, 0], ~best.converged[0], log_det)


def _mode(posterior: _Posterior) -> _Fitted:
    """By BFGS from z = 0, with the Hessian there, or else by the Newton fitter."""
    posterior, size = lax.stop_gradient(posterior), posterior.joint.size
    if not _sampled(posterior.joint):
        return _by_newton(posterior)
    origin = _gaussian(posterior, _Fitted._make([np.zeros(size), np.False_, np.float64(0)]))
    found = _by_bfgs(posterior, origin.z, cast(Array, origin.root))
    return cond(found.failed, lambda _: _by_newton(posterior), found)


@jit("size", "draws")
def _normals(*, size: int, draws: int) -> Array:
    """[size, draws]: one lattice for the posterior's Gaussian, and then one for the prior's."""
    parts = draws - draws // _DEFENSIVE, draws // _DEFENSIVE
    return jnp.concatenate([normals(n, size, jnp.arange(n), 1)[:, 0] for n in parts], axis=1)


def _normals_for(joint: Joint, draws: int = DRAWS) -> Array | None:
    return _normals(size=joint.size, draws=draws) if _sampled(joint) else None


def _by_sampling(posterior: _Posterior, mode: _Gaussian, root: Array, x: Array) -> Array:
    """log[P(n | s) / Poisson(n | n)], from the `_normals` x."""
    narrow, wide = jnp.split(x, [x.shape[1] - x.shape[1] // _DEFENSIVE], axis=1)
    narrow = _solve(root, narrow, True)
    steps = jnp.concatenate([jnp.zeros((len(x), 1)), narrow, wide], axis=1)
    nll = _nll(mode.z[None, :] + steps.T, posterior)[0]
    # Each draw is weighed against the mixture of the two Gaussians.
    log_narrow = mode.log_volume_ratio - jnp.sum(dot(root.T, steps) ** 2, axis=0) / 2
    log_density = jnp.logaddexp(
        math.log(narrow.shape[1]) + log_narrow,
        math.log(wide.shape[1]) - jnp.sum(steps**2, axis=0) / 2,
    )
    log_weights = -(nll + log_density)[1:]
    sampled, gaussian = jax.nn.logsumexp(log_weights), -nll[0] - mode.log_volume_ratio
    log_share = 2 * sampled - jax.nn.logsumexp(2 * log_weights) - math.log(len(log_weights))
    blend = jnp.maximum(
        _smoothstep(log_share, _EFFECTIVE_SHARES),
        _smoothstep(mode.log_volume_ratio, _VOLUME_RATIOS),
    )
    return gaussian + blend * (sampled - gaussian)


@jit(serial=True)
def _integral(posterior: _Posterior, mode: _Gaussian, x: Array | None) -> Array:
    if mode.root is None or x is None:
        value = -_nll(mode.z, posterior)[0] - mode.log_volume_ratio
    else:
        value = _by_sampling(posterior, mode, mode.root, x)
    return jnp.where(mode.offset == -jnp.inf, -jnp.inf, value + mode.offset)


def _log_p(given: tuple[_Posterior, Array | None]) -> tuple[Array, None]:
    """log P(n | s) from a posterior and its normals, in the pair that `pointwise` wants."""
    posterior, x = given
    posterior = posterior._replace(counts=lax.stop_gradient(posterior.counts))
    return _integral(posterior, _gaussian(posterior, _mode(posterior)), x), None


def _of_row(shared: tuple[Joint, Array | None], row: tuple[Array, Array]) -> Array:
    joint, x = shared
    return pointwise(_log_p, None)((_Posterior(joint, *row), x))[0]


def log_likelihood(joint: Joint, observed: Array, s: Array, draws: int = DRAWS) -> Array:
    """log P(n | s) for counts [rows, channels] and s [rows].

    Rows are taken in turn, so any number of them share their compiled code, in flat memory.
    """
    rows = to_numpy_if_concrete((observed, s))
    return map_points(_of_row, (joint, _normals_for(joint, draws)), rows, len(s))


def neg2logq(joint: Joint, observed: Array, s: Array) -> Array:
    """-2 log Q, for the same arguments."""
    return _neg2_log_ratio(*(log_likelihood(joint, observed, x) for x in (s, 0 * s)))


@jit()
def _neg2_log_ratio(with_signal: Array, without: Array) -> Array:
    return jnp.where(with_signal == without, 0.0, 2 * (without - with_signal))


@jit()
def _least_squares(joint: Joint, counts: Array) -> tuple[Array, Array]:
    """A first guess at s and its resolution, as if the channels were independent."""
    weight = joint.signal / (joint.variance(0.0) + counts + 1)
    s = jnp.sum(weight * (counts - joint.background)) / jnp.sum(weight * joint.signal)
    return jnp.maximum(s, 0.0), joint.resolution(jnp.maximum(s, 0.0))


@jit()
def _stencil(counts: Array, s: Array, resolution: Array) -> tuple[Array, Array]:
    """Three rows of counts, and three positive values of s about this one."""
    gap = _SPACING * resolution
    return jnp.stack([counts] * 3), jnp.maximum(s, 1.001 * gap) + gap * jnp.array([-1.0, 0.0, 1.0])


@jit()
def _differences(joint: Joint, s: Array, points: Array, log_p: Array) -> Derivatives:
    """At s, from the parabola through a stencil's values."""
    (left, middle, right), gap = -2 * log_p, points[1] - points[0]
    curvature = (right - 2 * middle + left) / gap**2
    slope = (right - left) / (2 * gap) + curvature * (s - points[1])
    # After a deficit the slope at s = 0 sets the scale, and not the curvature.
    sharpness = jnp.sqrt(jnp.maximum(curvature, 0.0) / 2) + jnp.maximum(slope, 0.0) / 4
    # Positive correlations can spoil the resolution by no more than the root of the channels.
    coarsest = 2 * np.sqrt(len(joint.signal)) * joint.resolution(s)
    return Derivatives(slope, curvature, 1 / jnp.fmax(sharpness, 1 / coarsest))


def best_fit(
    likelihood: Callable[[Joint, Array, Array], Array], joint: Joint, observed: Array
) -> BestFit:
    """The maximum of a function like `log_likelihood`. It has no derivatives."""
    joint, observed = lax.stop_gradient((joint, observed))

    def derivatives(s: Array, resolution: Array) -> Derivatives:
        counts, points = _stencil(observed, s, resolution)
        return _differences(joint, s, points, likelihood(joint, counts, points))

    return minimise(derivatives, *_least_squares(joint, observed), _FIT_TOLERANCE)


def _neg2_log_p(s: Array, given: tuple[Joint, Array]) -> Array:
    return -2 * _log_p((_Posterior(*given, s), _normals_for(given[0])))[0]


@jit()
def fit(joint: Joint, observed: Array) -> FitInterval:
    """The maximum of the marginal likelihood, and where -2 log L is one above its least."""
    return with_interval(_neg2_log_p, (joint, observed), best_fit(log_likelihood, joint, observed))
