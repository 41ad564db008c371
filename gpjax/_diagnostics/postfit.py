"""The errors and the yields at a fit, and before one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._diagnostics.fits import Refit, held_pois
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.fit_derivatives import best_point
from gpjax._likelihood.joint.hessian import Covariance, flat, hessian
from gpjax._likelihood.joint.jacobian import Jacobian, jacobian
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, on_kink
from gpjax._numerics.arrays import AnyArray, columns, repeated
from gpjax._numerics.compilation import jit

# The yields' slopes in a parameter add up to less than this only through a stand-in for zero.
_NO_SLOPE = 1e-25
# The yields' slopes are taken in so many directions at once.
_DIRECTIONS = 8


class Errors(NamedTuple):
    """`sigma`, `at_bound`, `idle` and `flat` follow x. `minimum` says if the Hessian inverts."""

    covariance: Covariance
    sigma: Array
    at_bound: Array
    idle: Array
    flat: Array
    minimum: Array
    total_sigma: Array


class Summary(NamedTuple):
    """Of the named parameters, in their order, and of every channel, masked or not."""

    value: Array
    sigma: Array
    correlation: Array
    yields: Array  # [processes, C]
    yield_sigma: Array
    signal: Array  # [C], per unit of a linear s
    total: Array
    total_sigma: Array


def slopes_at(joint: Joint, x: Array) -> Jacobian:
    """At one x [1 + N]."""
    return columns(jacobian(joint, x[:, None], jnp.zeros((len(joint.signal), 1))), 0)


def idle_in(joint: Joint, slopes: Jacobian) -> Array:
    """[1 + N]: what has no constraint and moves no yield. A parabola's vertex is not that."""
    moved = jnp.concatenate([jnp.sum(abs(slopes.shared), axis=1), abs(slopes.local).ravel()])
    return joint.unconstrained & (moved < _NO_SLOPE) & ~joint.marking(*joint.curved)[:, 0]


def _root(variance: Array) -> Array:
    """With no slope at zero."""
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


@jit(serial=True)
def errors(joint: Joint, data: DataSets, fit: Refit, s: Array) -> Errors:
    """At a fit with the parameters of interest held at s, unless that is NaN."""
    matrix = hessian(joint, fit.inputs(joint, data, joint.bounds).data, fit.x, fit.ratio)
    slopes = predicted = slopes_at(joint.unmasked(), fit.x)
    if (counted := joint.yields.counted) is not None:
        slopes = slopes._replace(shared=slopes.shared * counted, local=slopes.local * counted)
    floats, (lower, upper) = ~(joint.fixed | held_pois(joint, s)[:, 0]), joint.ranges
    vertex = joint.marking(*joint.curved)[:, 0]
    idle = floats & (idle_in(joint, slopes) | (vertex & matrix.idle()))
    pressed = floats & ~idle & ((fit.x <= lower) | (fit.x >= upper))
    # Where it has emptied a channel s still moves, as the others move that bound.
    moves, at_bound = floats & ~idle & ~pressed, pressed.at[joint.pois[0]].max(fit.s_at_bound)

    found = matrix.inverse(moves)
    variance = found.diagonal()
    measured = (data.counts > EMPTY) | fit.emptied | on_kink(fit.counts, fit.ratio)
    weights = jnp.where(measured, 1 / jnp.maximum(fit.counts, 1.0), 0.0)
    undetermined = flat(*lax.stop_gradient((joint, fit.x, slopes, weights)), moves)
    return Errors(
        covariance=found,
        sigma=jnp.where(at_bound, 0.0, _root(variance)),
        at_bound=at_bound,
        idle=idle,
        flat=undetermined,
        minimum=jnp.all(variance < jnp.inf) & ~jnp.any(undetermined),
        total_sigma=jnp.where(fit.emptied, 0.0, _root(found.of_yields(predicted))),
    )


@jit()
def summary(
    joint: Joint, x: Array, found: Errors, places: AnyArray, processes: AnyArray
) -> Summary:
    """Of the entries `places` of x, and of the `processes` [K, P, C], which mark their cells."""
    joint, sigma = joint.unmasked(), found.sigma[places]
    inverse = jnp.where(sigma > 0, 1 / jnp.where(sigma > 0, sigma, 1.0), 0.0)
    correlation = found.covariance.between(places, places) * inverse[:, None] * inverse[None]
    correlation = jnp.where(jnp.eye(len(places), dtype=bool), 1.0, jnp.clip(correlation, -1, 1))
    parts = joint.parts(x[1:])

    def by_process(x: Array) -> Array:
        return jnp.sum(jnp.where(processes, joint.process_yields(x)[None], 0.0), axis=1)

    yields, change = jax.linearize(by_process, x)
    return Summary(
        value=x[places],
        sigma=sigma,
        correlation=correlation,
        yields=yields,
        yield_sigma=_root(_propagated(change, found.covariance)),
        signal=parts.signal,
        total=parts.total(x[0]),
        total_sigma=found.total_sigma,
    )


def _propagated(change: Callable[[Array], Array], covariance: Covariance) -> Array:
    """The variance [K, C] of yields that move by `change(step)` with a step [1 + N] in x."""
    (size, dense), (layers, _, channels) = covariance.root.shape, covariance.local.shape
    # One step serves a whole layer, since each of its parameters moves one channel alone.
    layer = jnp.pad(jnp.repeat(jnp.eye(layers), channels, axis=1), ((0, 0), (dense, 0)))
    own = jax.vmap(change)(layer)
    variance = jnp.sum(own[:, None] * covariance.local[:, :, None] * own[None], axis=(0, 1))

    def add(variance: Array, steps: Array) -> tuple[Array, None]:
        return variance + jnp.sum(jax.vmap(change)(steps) ** 2, axis=0), None

    steps = jnp.pad(covariance.root.T, ((0, -dense % _DIRECTIONS), (0, 0)))
    return lax.scan(add, jnp.maximum(variance, 0.0), steps.reshape(-1, _DIRECTIONS, size))[0]


@jit()
def before_fit(
    joint: Joint, s: Array, widths: AnyArray, places: AnyArray, processes: AnyArray
) -> Summary:
    """The `summary` at the nominal values and this s, where x has the errors `widths` [1 + N]."""
    x, dense = jnp.where(held_pois(joint, s)[:, 0], s, joint.nominal), 1 + joint.shared
    root, sigma = jnp.eye(len(x), dense), jnp.asarray(widths)
    if (correlation := joint.parameters.correlation) is not None:
        root = root.at[1:dense, 1:].set(correlation.root)
    own = sigma[dense:].reshape(joint.layers, 1, len(joint.signal))
    covariance = Covariance(sigma[:, None] * root, jnp.eye(joint.layers)[..., None] * own**2)
    total_sigma = _root(covariance.of_yields(slopes_at(joint.unmasked(), x)))
    none = jnp.zeros(len(x), bool)
    found = Errors(covariance, sigma, none, none, none, jnp.array(True), total_sigma)
    return summary(joint, x, found, places, processes)


def moving_summary(given: tuple[Joint, DataSets, Array, Refit, AnyArray, AnyArray]) -> Summary:
    """The `summary` of a finished fit, as a function of the model, the data and the held s."""
    joint, data, s, fit, places, processes = given
    one, batch = repeated((data, fit), 1)
    inputs = batch.inputs(joint, one, joint.bounds.holding(held_pois(joint, s), s))
    x = best_point(inputs, batch.minimum())[:, 0]
    return summary(joint, x, errors(joint, data, fit._replace(x=x), s), places, processes)
