"""log Q of many outcomes, as the ratio of the posterior's peaks at s and at 0.

Toys are so alike that one curvature serves them all. A quasi-Newton step then costs only a
gradient and two matrix products. The few that such steps do not settle go to the fitter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, LEAST_RATE
from gpjax._methods.shared import laplace
from gpjax._methods.shared.draws import chunk_size, yields_at, zero_background_weight
from gpjax._methods.shared.laplace import Peaks
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import in_blocks
from gpjax._numerics.poisson import log

# Values of log Q this close tie, or this share of its standard deviation if that is under one.
# A fit ends when it has less than that left to gain.
_TIE = 2e-3
_MOST_STEPS = 24


class Preconditioner(NamedTuple):
    """At 0 and at s: a start, and there the inverse curvature, which is 1 - factorᵀ factor."""

    s: Array  # [2]
    z: Array  # [2, joint.size]
    factor: Array  # [2, channels, joint.size]
    tie: Array


@jit()
def guide(joint: Joint, s: Array, z: Any) -> Preconditioner:
    """From some typical z [2, any, joint.size] under each hypothesis."""
    z = jnp.mean(z, axis=1)
    strengths, channels = jnp.stack([0 * s, s]), len(joint.signal)

    def one(at: tuple[Array, Array]) -> tuple[Array, Array]:
        rates, pull_back = jax.vjp(lambda z: yields_at(joint, z).at(at[0]), at[1])
        rows = jax.vmap(lambda row: pull_back(row)[0])
        slopes = in_blocks(rows, jnp.eye(channels), block=chunk_size(joint))
        # A channel that expects no events will not have none in every toy.
        root = lax.linalg.cholesky(jnp.diag(rates + 0.1) + dot(slopes, slopes.T))
        columns = jnp.concatenate([s * joint.signal[:, None], slopes], axis=1)
        solved = lax.linalg.triangular_solve(root, columns, left_side=True, lower=True)
        return solved[:, 1:], jnp.linalg.norm(solved[:, 0])

    factor, separation = lax.map(one, (strengths, z))
    return Preconditioner(strengths, z, factor, _TIE * jnp.minimum(separation[0], 1.0))


class _Descent(NamedTuple):
    """The best point so far [size, rows], and the next step from it."""

    z: Array
    nll: Array
    gradient: Array
    scaled: Array  # the gradient times the guide's inverse curvature
    step: Array
    found: Array
    steps: Array


def _descend(
    joint: Joint, counts: Array, s: Array, start: Array, factor: Array, tie: Array
) -> Peaks:
    """BFGS that remembers one step, for counts [rows, channels]."""
    n = counts.T
    some = n > EMPTY

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=0, keepdims=True)

    def advance(old: _Descent) -> _Descent:
        z = old.z + old.step
        rates, pull_back = jax.vjp(lambda z: yields_at(joint, z.T).at(s).T + LEAST_RATE, z)
        ratio = jnp.where(some, n / rates, 1.0)
        nll = jnp.sum(n * log(ratio) + (rates - n), axis=0, keepdims=True) + inner(z, z) / 2
        gradient = z + pull_back(1 - n / rates)[0]
        scaled = gradient - dot(factor.T, dot(factor, gradient))

        change, scaled_change = gradient - old.gradient, scaled - old.scaled
        bend = inner(old.step, change)
        inverse = jnp.where(bend > 0, 1 / bend, 0.0)
        along = inverse * inner(old.step, gradient)
        across = along * (1 + inverse * inner(change, scaled_change))
        across -= inverse * inner(scaled_change, gradient)
        step = along * scaled_change - across * old.step - scaled
        left = -inner(step, gradient) / 2
        new = _Descent(z, nll, gradient, scaled, step, abs(left) < tie, old.steps)

        # After a step uphill, go to the least of the parabola through its ends.
        slope = inner(old.step, old.gradient)
        shorter = jnp.fmax(slope / (2 * (slope - (nll - old.nll))), 0.1) * old.step
        old = old._replace(step=jnp.where(old.found, old.step, shorter))
        better = (nll <= old.nll) & ~old.found
        kept = (jnp.where(better, x, y) for x, y in zip(new[:-1], old[:-1], strict=True))
        return _Descent._make([*kept, old.steps + 1])

    z, nll = jnp.repeat(start[:, None], len(counts), axis=1), jnp.full((1, len(counts)), jnp.inf)
    first = _Descent(z, nll, 0 * z, 0 * z, 0 * z, nll < 0, jnp.int64(0))
    last = lax.while_loop(lambda x: ~jnp.all(x.found) & (x.steps < _MOST_STEPS), advance, first)
    peaks = Peaks.starting(counts, jnp.full(len(counts), s), last.z.T)
    nll = last.nll + jnp.where(last.found, inner(last.step, last.gradient) / 2, 0.0)
    return peaks._replace(height=-nll[0], found=last.found[0])


@jit(quick=False)
def _descents(joint: Joint, guide: Preconditioner, counts: Array) -> Peaks:
    def one(at: tuple[Array, Array, Array]) -> Peaks:
        block = min(chunk_size(joint) // 4, 256)
        return in_blocks(lambda n: _descend(joint, n, *at, guide.tie), counts, block=block)

    return jax.tree.map(jnp.concatenate, lax.map(one, (guide.s, guide.z, guide.factor)))


class Ranks(NamedTuple):
    log_q: Array  # [rows]
    failed: Array  # [rows]
    z: Array  # [2, rows, joint.size]: the peaks at 0 and at s


@jit()
def _ranks(joint: Joint, counts: Array, peaks: Peaks) -> Ranks:
    height, found, z = (jnp.stack(jnp.split(x, 2)) for x in (peaks.height, peaks.found, peaks.z))
    return Ranks(
        height[1] - height[0] + dot(counts, zero_background_weight(joint)),
        ~(found[0] & found[1]),
        z,
    )


def rank(joint: Joint, guide: Preconditioner, counts: Array) -> Ranks:
    """For counts [rows, channels]. Equal counts get equal values."""
    return _ranks(joint, counts, laplace.climbed(joint, _descents(joint, guide, counts), guide.tie))
