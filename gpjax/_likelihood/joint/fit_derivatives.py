"""How a finished fit moves with the model, the data and the bounds on s.

Both functions hand back what the fit found, and cost nothing until a derivative is asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint.fit import bounds
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Minimum
from gpjax._likelihood.joint.objective import EMPTY, Data, constraints, deviance, on_kink
from gpjax._numerics.definite import cholesky_solve
from gpjax._numerics.settings import own_settings

# Keeps the curvature invertible where a free factor has nothing to act on.
_RIDGE = 1e-13


class FitInputs(NamedTuple):
    """What a fit depends on. s lies between `low` and `high` [B]."""

    joint: Joint
    data: Data
    low: Array
    high: Array


_Arguments = tuple[FitInputs, Minimum]


@jax.custom_jvp
def least_nll(inputs: FitInputs, fit: Minimum) -> Array:
    return fit.nll


@least_nll.defjvp
def _nll_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """At a minimum, the parameters' own motion leaves the nll alone."""
    inputs, fit = primals
    with own_settings():
        x = best_point(inputs, fit)
        _, change = jax.jvp(lambda given: _nll(given, fit, x), (inputs,), tangents[:1])
    return least_nll(inputs, fit), change


@jax.custom_jvp
def best_point(inputs: FitInputs, fit: Minimum) -> Array:
    return fit.x


@best_point.defjvp
def _point_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """The gradient stays zero: the implicit function theorem."""
    inputs, fit = primals
    x = best_point(inputs, fit)

    def gradient(given: FitInputs, y: Array) -> Array:
        return jax.grad(lambda y: jnp.sum(_nll(given, fit, y)))(y)

    def column(direction: Array) -> Array:
        every = jnp.broadcast_to(direction[:, None], x.shape)
        return jax.jvp(lambda y: gradient(inputs, y), (x,), (every,))[1]

    with own_settings():
        identity = jnp.eye(len(x))
        hessians = jnp.moveaxis(lax.map(column, identity, batch_size=64), -1, 0)
        diagonal = jnp.sum(hessians * identity[None], axis=2, keepdims=True)
        hessians += identity[None] * jnp.where(diagonal > 0, _RIDGE * diagonal, 1.0)
        _, gradient_change = jax.jvp(lambda given: gradient(given, x), (inputs,), tangents[:1])
        shift = lax.map(lambda one: cholesky_solve(*one)[0], (hessians, -gradient_change.T)).T
        _, change = jax.jvp(_tied_to_bounds, (inputs, x), (tangents[0], shift))
    return x, change


def _tied_to_bounds(inputs: FitInputs, x: Array) -> Array:
    """x, with the parameters that are at a bound tied to it."""
    lower, upper = bounds(inputs.joint, inputs.low, inputs.high)
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def _nll(inputs: FitInputs, fit: Minimum, x: Array) -> Array:
    """A function with the nll's derivatives at the fit, also where that lies on a kink."""
    joint, (counts, auxiliary), x = inputs.joint, inputs.data, _tied_to_bounds(inputs, x)
    assert auxiliary is not None
    totals = joint.parts(x[1:].T).total(x[0][:, None]).T
    held = jnp.where(on_kink(counts, fit.ratio), 1 / EMPTY, 0.0)
    kink = (1 - fit.ratio) * totals + held * (totals - lax.stop_gradient(totals)) ** 2 / 2
    terms = jnp.where(counts > EMPTY, deviance(totals, counts), kink)
    return jnp.sum(terms, axis=0) + constraints(joint.parameters, x[1:], auxiliary)[0]
