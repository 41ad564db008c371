"""CLs, significance and limits at one point, from any calculator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._inference.search import Crossing, search
from gpjax._methods.calculator import Calculator, Estimate, PValue, Survey, Tails, Thresholds
from gpjax._numerics.arrays import (
    AnyArray,
    constant,
    namespace,
    stop_gradient,
    to_numpy_if_concrete,
)
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.quadrature import deviate, log_phi
from gpjax._numerics.roots import implicit
from gpjax._numerics.status import Status


class Request(NamedTuple):
    """What a task is asked. `sigmas` [Calculator.together] is None for the observed outcome."""

    observed: Any
    s: Any = None
    cl: Any = None
    sigmas: Any = None


class Quality(NamedTuple):
    error: Array
    relative: Array  # the relative error by which the accuracy is judged
    tail_error: Array  # that of the tails behind the answer
    lost: Array  # the share of the error that comes from failed toys
    status: Array
    grounds: "Grounds | None" = None


class Grounds(NamedTuple):
    """For warnings, and for all thresholds at once: `Calculator.fitted`, and `Survey.several`."""

    fitted: Array
    several: Array | np.bool = np.False_


class Result(NamedTuple):
    """Every array has an entry for each threshold. Only `values` have derivatives."""

    values: Any
    quality: Quality


class Probabilities(NamedTuple):
    cls: Array
    clsb: Array
    clb: Array


class Discovery(NamedTuple):
    p: Array
    z: Array


class LimitValues(NamedTuple):
    limit: Array
    best_fit: Array  # NaN if the fit failed
    resolution: Array


def _thresholds(calculator: Calculator, request: Request) -> Thresholds:
    if request.sigmas is None:
        return Thresholds(np.False_, np.zeros(calculator.together))
    return Thresholds(np.True_, request.sigmas)


@jit()
def _resolvable(calculator: Calculator, observed: Array, s: Array) -> Array:
    least = lax.stop_gradient(calculator.min_resolvable_s(observed))
    return jnp.where(s < least, least, s)


def cls(calculator: Calculator, request: Request, before: Result | None) -> Result:
    s = _resolvable(calculator, request.observed, request.s)
    prepared = calculator.prepare(request.observed, _thresholds(calculator, request))
    tails, prepared = calculator.tails(prepared, s)
    return _with_grounds(_probabilities(tails, request.s, s), calculator.fitted(prepared))


def _with_grounds(result: Result, fitted: Array | None, survey: Survey | None = None) -> Result:
    if fitted is None:
        return result
    grounds = Grounds(fitted) if survey is None else Grounds(fitted, survey.several)
    return result._replace(quality=result.quality._replace(grounds=grounds))


@jit()
def _probabilities(tails: Tails, asked: Array, s: Array) -> Result:
    # At s = 0 every outcome ties.
    tails = jax.tree.map(lambda x: jnp.where(asked > 0, x, 0), tails)
    value = jnp.exp(jnp.minimum(tails.log_clsb - tails.log_clb, 0.0) * (asked / s))
    clb = jnp.exp(tails.log_clb)
    error = jnp.where(value > 0, value * tails.error * (asked / s), tails.cls_per_toy)
    relative = jnp.where(value > 0, jnp.maximum(tails.error, tails.tail_error), 0.0)
    quality = Quality(error, relative, tails.tail_error, tails.lost / tails.error, tails.status)
    return Result(Probabilities(value, value * clb, clb), quality)


def significance(calculator: Calculator, request: Request, before: Result | None) -> Result:
    s = _resolvable(calculator, request.observed, request.s)
    found = calculator.p_value(request.observed, s)
    return _with_grounds(discovery(found), found.fitted)


@jit()
def discovery(found: PValue) -> Result:
    p, possible = jnp.exp(found.log_p), found.log_p > -jnp.inf
    z = jnp.where(possible, deviate(jnp.where(possible, found.log_p, -1.0)), jnp.inf)
    # A p of one half has a z of zero, and not of what rounding leaves.
    z = jnp.where(found.log_p == log_phi(jnp.zeros(())), 0.0, z)
    quality = Quality(
        p * found.error, found.error, found.error, found.lost / found.error, found.status
    )
    return jax.tree.map(jnp.atleast_1d, Result(Discovery(p, z), quality))


def limit(calculator: Calculator, request: Request, before: Result | None) -> Result:
    """The s at which CLs = 1 - cl. The search starts from any answer found `before`."""
    thresholds = _thresholds(calculator, request)
    guess: AnyArray
    if before is None:
        estimate, prepared = calculator.start(request.observed, thresholds)
        guess = np.zeros(1)
    else:
        guess, best_fit, resolution = before.values
        estimate = Estimate(best_fit[0], resolution[0], np.int64(Status.OK))
        prepared = stop_gradient(calculator).prepare(*stop_gradient((request.observed, thresholds)))
    fixed, prepared, cl = stop_gradient((calculator, prepared, request.cl))
    guess, bracket, *_ = (survey := fixed.survey(prepared, cl)) or (guess, None)
    found = search(fixed, prepared, *stop_gradient((thresholds, cl, estimate, guess)), bracket)
    wanted = 1 if request.sigmas is None else calculator.together

    def differentiable(i: Array) -> Array:
        return implicit(_residual, found.s[i], (calculator, request, i, found.at_jump[i]))

    s = lax.map(differentiable, jnp.arange(wanted)) if tracing(found) else found.s
    result = _limit_result(*to_numpy_if_concrete((found, s, estimate, thresholds.expected)))
    return _with_grounds(result, found.fitted, survey)


@np.errstate(all="ignore")
def _limit_result(found: Crossing, s: AnyArray, estimate: Estimate, expected: AnyArray) -> Result:
    xp = namespace(found, s, estimate, expected)
    found = found._replace(s=xp.broadcast_to(s, found.s.shape))
    s, error, tail_error, _, lost, status = (xp.where(expected, x, x[0]) for x in found[:-1])
    fitted = estimate.status == Status.OK.value
    best_fit = xp.full_like(s, xp.where(fitted, estimate.value, np.nan))
    bound = LimitValues(s, best_fit, xp.full_like(s, constant(estimate.resolution)))
    status = xp.where(fitted, status, estimate.status)
    return Result(bound, Quality(error, error / s, tail_error, lost, status))


def _residual(s: Array, given: tuple[Calculator, Request, Array, Array]) -> Array:
    """Zero at the limit for one of the thresholds."""
    calculator, request, threshold, at_jump = given
    prepared = calculator.prepare(request.observed, _thresholds(calculator, request))
    tails = jax.tree.map(lambda x: x[threshold], calculator.tails(prepared, s)[0])
    level = tails.log_clsb - tails.log_clb - jnp.log1p(-request.cl)
    # At a jump the limit follows the outcome whose Q crosses the observed one there. Rounding in
    # huge counts can pass for a jump; the nearest outcome is then a true tie.
    return jnp.where(at_jump & (jnp.abs(tails.gap) > 1e-11), tails.gap, level)
