"""What a fit minimises: -log L, less its least possible value, as a function of x = (s, θ).

Every array has the batch B as its last axis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.jacobian import Jacobian, jacobian
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.parameters import Parameters
from gpjax._numerics.arrays import dot
from gpjax._numerics.folds import stored, total
from gpjax._numerics.logarithm import log
from gpjax._numerics.roots import with_slope

# A count under this is none. An empty channel's cost levels off at a yield this far under zero,
# so that a parameter whose bound empties the channel still feels the slope there.
EMPTY = 1e-9
# The rate that stands in for zero under a logarithm. Its square is still a float.
LEAST_RATE = 1e-30


class Data(NamedTuple):
    """The counts [C, B], and the constraints' observed values [N, B].

    Without `auxiliary` the fit is of the posterior instead: its parameters are the standard
    normals z that the prior turns into θ.
    """

    counts: Array
    auxiliary: Any


class Expansion(NamedTuple):
    """The objective about a point, as a Newton step needs it.

    ratio       [C, B]: the estimate of count / yield that the rest is for
    cost        [B]
    gradient    [1 + N, B]: of the constraints' cost + Σ (1 - ratio) × yields
    curvature   [1 + N, B]: the diagonal of its second derivative, kept from falling under zero
    coupling    [1 + G, 1 + G, B or 1]: more of the second derivative, or None
    """

    jacobian: Jacobian
    ratio: Array
    nll: Array
    gradient: Array
    curvature: Array
    coupling: Array | None


def deviance(rates: Array, counts: Array) -> Array:
    """-log[Poisson(counts | rates) / Poisson(counts | counts)]. Negative rates count as zero.

    Where that is infinite, this is huge, and slopes towards positive rates.
    """
    some = counts > EMPTY
    ratio = (jnp.maximum(rates, 0.0) + LEAST_RATE) / jnp.where(some, counts, 1.0)
    beyond = jnp.maximum(-rates, 0.0) / LEAST_RATE
    full = counts * (ratio - 1 - log(ratio) + beyond)
    return jnp.where(some, full, jnp.maximum(rates - counts, -EMPTY))


def expand(joint: Joint, data: Data, x: Array, ratio: Array) -> Expansion:
    """At x, with an estimate [C, B] of count / yield at the minimum."""
    p, coupling = joint.parameters, None
    found = (jacobian if data.auxiliary is not None else _slopes_in_normals)(joint, x, 1 - ratio)
    # The last step may have been a wild one, after which the true ratio is the better guess.
    true = data.counts / (jnp.maximum(found.totals, 0.0) + LEAST_RATE)
    ratio = stored(jnp.clip(ratio, jnp.minimum(true, 1.0) / 2, jnp.maximum(2 * true, 2.0)))
    force = pull_back(found, 1 - ratio)
    if data.auxiliary is None:
        penalty, gradient, stiffness = total(x[1:] ** 2) / 2, x[1:], jnp.ones_like(x[1:])
    else:
        penalty, gradient, stiffness = constraints(p, x[1:], data.auxiliary, force[1:])
        if p.correlation is not None:
            width = p.width[: joint.shared]
            coupling = (p.correlation.precision - jnp.eye(len(width))) / jnp.outer(width, width)
            coupling = jnp.pad(coupling, (1, 0))[..., None]
    gradient, stiffness = (jnp.pad(y, ((1, 0), (0, 0))) for y in (gradient, stiffness))
    # The yields may bend against a constraint, but not so far as to make a step go uphill.
    hessian_diagonal = jnp.maximum(
        found.hessian_diagonal, -0.9 * stiffness if coupling is None else 0.0
    )
    nll = penalty + total(deviance(found.totals, data.counts))
    return Expansion(found, ratio, nll, gradient + force, stiffness + hessian_diagonal, coupling)


def pull_back(found: Jacobian, weights: Array) -> Array:
    """The gradient of Σ weights × yields: [1 + N, B]."""
    local = (found.local * weights[None]).reshape(-1, weights.shape[1])
    return jnp.concatenate([total(found.shared * weights[None], 1), local])


def constraints(
    p: Parameters, theta: Array, auxiliary: Array, force: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """-log P(auxiliary | θ) above its least value [B], and its slope and curvature [N, B].

    `force` is the slope of the rest of the objective.
    """
    width, offset = p.width[:, None], theta - auxiliary
    if p.width_below is not None:
        width = jnp.where(offset < 0, p.width_below[:, None], width)
    inverse = jnp.where((p.gaussian & ~p.fixed)[:, None], 1 / width, 0.0)
    pull = mixed = offset * inverse
    if p.correlation is not None:
        shared = len(p.correlation.precision)
        mixed = jnp.concatenate([dot(p.correlation.precision, pull[:shared]), pull[shared:]])
    nll, slope, curvature = pull * mixed / 2, mixed * inverse, inverse**2
    if p.gammas is not None:
        counted = (p.poisson & ~p.fixed)[:, None]
        rate, count = (jnp.where(counted, y, 0.0) for y in (theta / p.width[:, None], auxiliary))
        ratio = count / (rate + LEAST_RATE)
        # The ratio that would balance the force is known long before θ gets there. With it in
        # the curvature, one step does what Newton's own would do in a doubling of θ each.
        balance = jnp.maximum(1 + force * width, jnp.minimum(ratio, 1.0) / 2)
        nll += deviance(rate, count)
        slope += jnp.where(counted, (1 - ratio) / width, 0.0)
        curvature += jnp.where(count > 0, balance / (rate + LEAST_RATE) / width**2, 0.0)
    return total(nll), slope, jnp.broadcast_to(curvature, theta.shape)


def _slopes_in_normals(joint: Joint, x: Array, multipliers: Array) -> Jacobian:
    """The slopes in (s, z) by the chain rule."""
    p, edge = joint.parameters._replace(correlation=None), 1 + joint.shared
    root = None
    if joint.parameters.correlation is not None:
        root = jnp.pad(joint.parameters.correlation.root, (1, 0)).at[0, 0].set(1.0)
        x = jnp.concatenate([dot(root, x[:edge]), x[edge:]])
    quantiles = with_slope(
        with_slope(lambda y: jnp.concatenate([y[:1], p.from_normals(y[1:].T).T]))
    )
    (x, first), (_, second) = quantiles(x)
    found = jacobian(joint, x, multipliers)
    hessian_diagonal = found.hessian_diagonal * first**2 + pull_back(found, multipliers) * second
    shared = found.shared * first[:edge, None]
    if root is not None:
        shared = dot(root.T, shared)
        hessian_diagonal = jnp.concatenate(
            [dot(root.T**2, hessian_diagonal[:edge]), hessian_diagonal[edge:]]
        )
    local = found.local * first[edge:].reshape(found.local.shape)
    return Jacobian(found.totals, shared, local, hessian_diagonal)
