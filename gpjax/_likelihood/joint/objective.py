"""What a fit minimises: -log L, less its least possible value, as a function of x = (s, θ).

Every array has the batch B as its last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.jacobian import Jacobian, jacobian
from gpjax._likelihood.joint.joint import Joint, Place
from gpjax._likelihood.joint.parameters import Parameters
from gpjax._numerics.arrays import dot, repeated
from gpjax._numerics.folds import stored, total, weigh
from gpjax._numerics.loops import first_true
from gpjax._numerics.poisson import half_deviance
from gpjax._numerics.roots import with_slope

# A count under this is none. An empty channel's nll levels off at a yield this far under zero,
# so that a parameter whose bound empties the channel still feels the slope there.
EMPTY = 1e-9
# A count under this is a stand-in for none, and its logarithm is too sharp to differentiate.
FAINT = 1e-6
# Its ratio is the force that holds its yield above zero, and is known before the yield gets there.
_MOST_FAINT_RATIO = 100.0
# The rate that stands in for zero under a logarithm. Its square is still a float.
LEAST_RATE = 1e-30
# With the multipliers held, the nll is a sum of one function for each θ if the effects add up. If
# each θ is at the lowest point of its own, then by duality the minimum is the global one. A θ has a
# lower mirror image if its even curvature outweighs its constraint's. Effects also multiply, so
# this fraction of that counts; less makes more restarts.
_AMBIGUOUS = 0.6
# How far inside (0, 1) an empty channel's ratio must lie to count as on its kink.
_INSIDE = 1e-6


def on_kink(counts: Array, ratio: Array) -> Array:
    """The empty channels whose yield a fit holds at zero. `ratio` is its count / yield."""
    return (counts <= EMPTY) & (ratio * (1 - ratio) > _INSIDE)


class Expansion(NamedTuple):
    """The objective about a point, as a Newton step needs it.

    ratio       [C, B]: the estimate of count / yield that the rest is for
    nll         [B]
    gradient    [1 + N, B]: of the constraints' nll + Σ (1 - ratio) × yields
    curvature   [1 + N, B]: the diagonal of its second derivative, kept from falling under zero
    constrained [1 + N, B]: whether a constraint has a share in that
    coupling    [1 + G, 1 + G, B or 1]: more of the second derivative, or None
    ambiguous   [G, B]: as in `Minimum`
    """

    jacobian: Jacobian
    ratio: Array
    nll: Array
    gradient: Array
    curvature: Array
    constrained: Array
    coupling: Array | None
    ambiguous: Array


def deviance(rates: Array, counts: Array) -> Array:
    """-log[Poisson(counts | rates) / Poisson(counts | counts)]. Negative rates count as zero.

    Where that is infinite, this is huge, and slopes towards positive rates.
    """
    some = counts > EMPTY
    beyond = counts * jnp.maximum(-rates, 0.0) / LEAST_RATE
    full = half_deviance(counts, jnp.maximum(rates, 0.0) + LEAST_RATE) + beyond
    return jnp.where(some, full, jnp.maximum(rates - counts, -EMPTY))


def nll(joint: Joint, data: DataSets, x: Array, ratio: Array | None = None) -> Array:
    """-log L [B] at x [1 + N, B], above that of the saturated model.

    Given the `ratio` of a fit that has ended at x, it is good only for its derivatives. Those then
    hold on a kink too.
    """
    assert data.auxiliary is not None
    totals = joint.totals(x)
    if ratio is None:
        terms = deviance(totals, data.counts)
    else:
        terms = _deviance_at_fit(totals, data.counts, ratio)
    return total(terms) + constraints(joint.parameters, x[1:], data.auxiliary)[0]


def step_scale(joint: Joint, data: DataSets, x: Array, place: Place, limit: Array | float) -> Array:
    """Roughly how far one entry of x [1 + N] must move towards `limit` for 2 nll to rise by 1."""
    steps, offset = np.append(0.0, 4.0 ** np.arange(-20, 21)), limit - x[place]
    moved = jnp.sign(offset) * jnp.minimum(steps, abs(offset))
    values = nll(joint, repeated(data, len(steps)), x[:, None] + joint.marking(place) * moved[None])
    rise = 2 * (values - values[0])
    first = first_true(~(rise < 1) | (steps >= abs(offset)))
    return abs(moved[first]) / jnp.sqrt(jnp.fmax(jnp.fmin(rise[first], 16.0), 1.0))


def _deviance_at_fit(totals: Array, counts: Array, ratio: Array) -> Array:
    """Its slope in a yield is 1 - `ratio`, which the fit knows better than count / yield."""
    fitted, n = lax.stop_gradient((totals, counts))
    moved, true = totals - fitted, (n + LEAST_RATE) / (jnp.maximum(fitted, 0.0) + LEAST_RATE)
    usual = deviance(totals, jnp.where(n > FAINT, counts, 1.0)) + (true - ratio) * moved
    # A yield that the fit holds at zero stays there.
    stiffness = jnp.where(n > EMPTY, ratio**2, on_kink(n, ratio)) / jnp.maximum(n, EMPTY)
    # To a fit a tiny Asimov count is none. Its slopes are not small, and must cancel.
    ratio = jnp.where((n > 0) & (n <= EMPTY) & (fitted >= 0), jnp.minimum(true, 1.0), ratio)
    by_count = jnp.log((n + LEAST_RATE) / (jnp.maximum(totals, 0.0) + LEAST_RATE))
    faint = (1 - ratio) * totals + stiffness * moved**2 / 2 + (counts - n) * by_count
    return jnp.where(n > FAINT, usual, faint)


def expand(joint: Joint, data: DataSets, x: Array, ratio: Array, floors: bool = False) -> Expansion:
    """At x, with an estimate [C, B] of count / yield at the minimum.

    `floors` asks for the kinks where templates meet their floors.
    """
    p, coupling = joint.parameters, None
    if data.auxiliary is None:
        found = _jacobian_in_normals(joint, x, 1 - ratio)
    else:
        found = jacobian(joint, x, 1 - ratio, floors)
    # The last step may have been a wild one, after which the true ratio is the better guess.
    true = data.counts / (jnp.maximum(found.totals, 0.0) + LEAST_RATE)
    most = jnp.maximum(2 * true, jnp.where(data.counts < FAINT, _MOST_FAINT_RATIO, 2.0))
    ratio = stored(jnp.clip(ratio, jnp.minimum(true, 1.0) / 2, most))
    data_slope = pull_back(found, 1 - ratio)
    if data.auxiliary is None:
        penalty, gradient, constraint_curvature = total(x[1:] ** 2) / 2, x[1:], jnp.ones_like(x[1:])
    else:
        penalty, gradient, constraint_curvature = constraints(
            p, x[1:], data.auxiliary, data_slope[1:]
        )
        if p.correlation is not None:
            width = p.width[: joint.shared]
            coupling = (p.correlation.precision - jnp.eye(len(width))) / jnp.outer(width, width)
            coupling = jnp.pad(coupling, (1, 0))[..., None]
    ambiguous = found.even_curvature < -_AMBIGUOUS * constraint_curvature[: joint.shared]
    if joint.hinges.any():
        ambiguous |= _may_rest_on_bound(joint, data, x, found)
    gradient, constraint_curvature = (
        jnp.pad(y, ((1, 0), (0, 0))) for y in (gradient, constraint_curvature)
    )
    # The yields may curve against a constraint, but not so far as to make a step go uphill.
    hessian_diagonal = jnp.maximum(
        found.hessian_diagonal, -0.9 * constraint_curvature if coupling is None else 0.0
    )
    return Expansion(
        found,
        ratio,
        penalty + total(deviance(found.totals, data.counts)),
        gradient + data_slope,
        constraint_curvature + hessian_diagonal,
        constraint_curvature > 0,
        coupling,
        ambiguous,
    )


def _may_rest_on_bound(joint: Joint, data: DataSets, x: Array, found: Jacobian) -> Array:
    """[G, B]: the formulas' arguments that are at their lower bound, or move an empty channel."""
    lower, theta = joint.parameters.lower[: joint.shared, None], x[1 : 1 + joint.shared]
    emptying = jnp.any((found.shared[1:] > LEAST_RATE) & (data.counts < FAINT)[None], axis=1)
    return joint.hinges[:, None] & (lower > -jnp.inf) & (emptying | (theta <= lower))


def pull_back(found: Jacobian, weights: Array) -> Array:
    """The gradient of Σ weights × yields: [1 + N, B]."""
    local = (found.local * weights[None]).reshape(-1, weights.shape[1])
    if weights.shape[1] == 1:
        return jnp.concatenate([dot(found.shared[..., 0], weights), local])
    return jnp.concatenate([total(found.shared * weights[None], 1), local])


def of_shared(slopes: Array, change: Array) -> Array:
    """How the yields move with the first entries of `change`, given their `slopes` [K, C, B]."""
    if slopes.shape[-1] == 1:
        return weigh(slopes[..., 0], change[: len(slopes)])
    return total(slopes * change[: len(slopes), None])


def push_forward(found: Jacobian, change: Array) -> Array:
    """How the yields move with x: [C, B]."""
    own = change[len(found.shared) :].reshape(found.local.shape)
    return of_shared(found.shared, change) + total(found.local * own)


def constraints(
    p: Parameters, theta: Array, auxiliary: Array, data_slope: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """-log P(auxiliary | θ) above its least value [B], and its slope and curvature [N, B].

    `data_slope` is the slope of the rest of the objective.
    """
    width, offset = p.width[:, None], theta - auxiliary
    if p.width_below is not None:
        width = jnp.where(offset < 0, p.width_below[:, None], width)
    inverse = jnp.where((p.gaussian & ~p.fixed)[:, None], 1 / width, 0.0)
    deviation = mixed = offset * inverse
    if p.correlation is not None:
        shared = len(p.correlation.precision)
        mixed = jnp.concatenate(
            [dot(p.correlation.precision, deviation[:shared]), deviation[shared:]]
        )
    nll, slope, curvature = deviation * mixed / 2, mixed * inverse, inverse**2
    if p.gammas is not None:
        counted = (p.poisson & ~p.fixed)[:, None]
        rate, count = (jnp.where(counted, y, 0.0) for y in (theta / p.width[:, None], auxiliary))
        ratio = count / (rate + LEAST_RATE)
        # The ratio that would balance the force is known long before θ gets there. With it in
        # the curvature, one step does what Newton's own would do in a doubling of θ each.
        balance = jnp.maximum(1 + data_slope * width, jnp.minimum(ratio, 1.0) / 2)
        nll += deviance(rate, count)
        slope += jnp.where(counted, (1 - ratio) / width, 0.0)
        curvature += jnp.where(count > 0, balance / (rate + LEAST_RATE) / width**2, 0.0)
    return total(nll), slope, jnp.broadcast_to(curvature, theta.shape)


def _jacobian_in_normals(joint: Joint, x: Array, multipliers: Array) -> Jacobian:
    """The derivatives in (s, z), by the chain rule."""
    p, dense = joint.parameters._replace(correlation=None), 1 + joint.shared
    root = None
    if joint.parameters.correlation is not None:
        root = jnp.pad(joint.parameters.correlation.root, (1, 0)).at[0, 0].set(1.0)
        x = jnp.concatenate([dot(root, x[:dense]), x[dense:]])
    quantiles = with_slope(
        with_slope(lambda y: jnp.concatenate([y[:1], p.from_normals(y[1:].T).T]))
    )
    (x, first), (_, second) = quantiles(x)
    found = jacobian(joint, x, multipliers)
    hessian_diagonal = found.hessian_diagonal * first**2 + pull_back(found, multipliers) * second
    shared = found.shared * first[:dense, None]
    if root is not None:
        shared = dot(root.T, shared)
        hessian_diagonal = jnp.concatenate(
            [dot(root.T**2, hessian_diagonal[:dense]), hessian_diagonal[dense:]]
        )
    local = found.local * first[dense:].reshape(found.local.shape)
    return Jacobian(found.totals, shared, local, hessian_diagonal, found.even_curvature)
