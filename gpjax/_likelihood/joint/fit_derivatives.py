"""How a finished fit moves with the model, the data and the bounds.

Both functions hand back what the fit found, and cost nothing until a derivative is asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.hessian import Covariance, hessian
from gpjax._likelihood.joint.joint import Bounds, Joint
from gpjax._likelihood.joint.newton import Minimum
from gpjax._likelihood.joint.objective import nll
from gpjax._numerics.settings import own_settings

# Keeps the curvature invertible where two free factors do the same thing.
_RIDGE = 1e-13


class FitInputs(NamedTuple):
    """What a batch of fits depends on."""

    joint: Joint
    data: DataSets
    bounds: Bounds


_Arguments = tuple[FitInputs, Minimum]


@jax.custom_jvp
def least_nll(inputs: FitInputs, fit: Minimum) -> Array:
    return fit.nll


@least_nll.defjvp
def _nll_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """At a minimum, the parameters' own motion leaves the nll alone."""
    inputs, fit = primals

    def at_fit(given: FitInputs) -> Array:
        return nll(given.joint, given.data, _tied(given.bounds, x), fit.ratio)

    with own_settings():
        x = best_point(inputs, fit)
        _, change = jax.jvp(at_fit, (inputs,), tangents[:1])
    return least_nll(inputs, fit), change


@jax.custom_jvp
def best_point(inputs: FitInputs, fit: Minimum) -> Array:
    return fit.x


@best_point.defjvp
def _point_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """The gradient stays zero: the implicit function theorem."""
    inputs, fit = primals
    x, (lower, upper) = best_point(inputs, fit), inputs.bounds

    def gradient(given: FitInputs) -> Array:
        summed = jax.grad(lambda y: jnp.sum(nll(given.joint, given.data, y, fit.ratio)))
        return summed(_tied(given.bounds, x))

    def covariance(data: DataSets, x: Array, ratio: Array, inside: Array) -> Covariance:
        matrix = hessian(inputs.joint, data, x, ratio)
        return matrix.plus_diagonal(_RIDGE * matrix.diagonal()).inverse(inside & ~matrix.idle())

    with own_settings():
        inside = (x > lower) & (x < upper) & (fit.nll < jnp.inf)[None]
        inverses = jax.vmap(covariance, -1)(inputs.data, x, fit.ratio, inside)
        _, push = jax.jvp(gradient, (inputs,), tangents[:1])
        shift = -jax.vmap(Covariance.times, (0, 1), 1)(inverses, push)
        _, change = jax.jvp(_tied, (inputs.bounds, x), (tangents[0].bounds, shift))
    return x, change


def _tied(bounds: Bounds, x: Array) -> Array:
    """x, with the entries that are at a bound tied to it."""
    return jnp.where(x <= bounds.lower, bounds.lower, jnp.where(x >= bounds.upper, bounds.upper, x))
