"""The errors and the yields at a fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._diagnostics.covariance import Covariance, covariance, flat
from gpjax._diagnostics.fits import Refit
from gpjax._likelihood.channels import TINY
from gpjax._likelihood.joint.jacobian import jacobian
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, on_kink
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import jit


class Errors(NamedTuple):
    """`sigma`, `at_bound` and `flat` follow x. `minimum` says if the Hessian has an inverse."""

    covariance: Covariance
    sigma: Array
    at_bound: Array
    flat: Array
    minimum: Array
    total_sigma: Array


class Summary(NamedTuple):
    """Of s and the named parameters, in their order."""

    value: Array
    sigma: Array
    correlation: Array
    yields: Array  # [processes, C]
    signal: Array  # [C], per unit of s


@jit(serial=True)
def errors(joint: Joint, observed: Array, fit: Refit, floats: Array) -> Errors:
    """At a fit in which s `floats`, or was held."""
    p, theta = joint.parameters, fit.x[1:]
    slopes = jacobian(joint, fit.x[:, None], jnp.zeros((len(observed), 1)))
    slopes = jax.tree.map(lambda y: y[..., 0], slopes)
    pressed = ~p.fixed & ((theta <= p.lower) | (theta >= p.upper))
    # At its bound s still moves, as the others move the bound. Their errors allow for that.
    moves = jnp.concatenate([floats[None], ~p.fixed & ~pressed])
    at_bound = jnp.concatenate([fit.s_at_bound[None], pressed])

    found = covariance(joint, fit, slopes, moves)
    variance = found.diagonal()
    measured = (observed > EMPTY) | fit.emptied | on_kink(fit.counts, fit.ratio)
    undetermined = flat(joint, fit, slopes, moves, measured)
    return Errors(
        covariance=found,
        sigma=jnp.where(at_bound, 0.0, jnp.sqrt(variance)),
        at_bound=at_bound,
        flat=undetermined,
        minimum=jnp.all(variance < jnp.inf) & ~jnp.any(undetermined),
        total_sigma=jnp.where(fit.emptied, 0.0, jnp.sqrt(found.of_yields(slopes))),
    )


@jit()
def summary(
    joint: Joint, x: Array, found: Errors, places: AnyArray, processes: AnyArray
) -> Summary:
    """Of the entries `places` of x, and of the `processes` [K, P, C], which mark their cells."""
    sigma = found.sigma[places]
    inverse = jnp.where(sigma > 0, 1 / sigma, 0.0)
    correlation = found.covariance.between(places, places) * inverse[:, None] * inverse[None]
    correlation = jnp.where(jnp.eye(len(places), dtype=bool), 1.0, jnp.clip(correlation, -1, 1))
    cells = _cells(joint, x)
    return Summary(
        value=x[places],
        sigma=sigma,
        correlation=correlation,
        yields=jnp.sum(jnp.where(processes, cells[None], 0.0), axis=1),
        signal=joint.parts(x[1:]).signal,
    )


def _cells(joint: Joint, x: Array) -> Array:
    """Each process's yields [P, C]. A pooled error's shift is shared as their variances are."""
    shared, local = (y[..., None] for y in joint.split(x[1:]))
    cells = joint.yields.cells(shared, local)
    strength = jnp.where(joint.yields.is_signal > 0, x[0], 1.0)
    yields = strength * cells.yields[..., 0]
    if cells.variances is None:
        return yields
    variances = strength**2 * cells.variances[..., 0]
    return yields + variances * (local[0, :, 0] / jnp.sqrt(jnp.sum(variances, axis=0) + TINY))[None]
