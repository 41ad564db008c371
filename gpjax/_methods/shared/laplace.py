"""Modes of the posterior of z. The ratio of their heights at s and at 0 approximates Q.

That is Laplace's approximation without its determinant. Toys are so alike that one Hessian can
precondition all their fits, so a quasi-Newton step costs a gradient and two matrix products. The
few fits that such steps do not settle go to the Newton fitter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood.joint.descent import block_size
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import LEAST_RATE
from gpjax._likelihood.joint.posterior import mode
from gpjax._methods.shared.draws import chunk_size, yields_at, zero_background_weight
from gpjax._numerics.arrays import AnyArray, dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond, in_blocks
from gpjax._numerics.poisson import half_deviance

# Values of log Q this close tie, or this share of its standard deviation if that is under one.
# A fit ends when it has less than that left to gain, so a smaller tolerance costs steps.
_TIE = 2e-3
# A fit that needs more quasi-Newton steps holds up its block, and is left to the Newton fitter.
_MOST_STEPS = 24
# A change in the nll under this may be rounding, and is computed from the gradients instead.
_ROUNDING = 1e-9
# That fitter takes this many at once. Larger blocks vectorise better, but are seldom full.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 16, 256


class Preconditioner(NamedTuple):
    """At 0 and at s: a typical mode, and the inverse Hessian there, which is 1 - factorᵀ factor."""

    s: Array  # [2]
    z: Array  # [2, joint.size]
    factor: Array  # [2, channels, joint.size]
    tie: Array  # the tolerance on log Q


@jit()
def preconditioner(joint: Joint, s: Array, z: AnyArray) -> Preconditioner:
    """The Gauss-Newton Hessian, inverted by Woodbury's identity, at the mean z [2, any, size]."""
    centres = jnp.mean(z, axis=1)
    strengths, channels = jnp.stack([0 * s, s]), len(joint.signal)

    def one(at: tuple[Array, Array]) -> tuple[Array, Array]:
        rates, vjp = jax.vjp(lambda z: yields_at(joint, z).at(at[0]), at[1])
        rows = jax.vmap(lambda row: vjp(row)[0])
        jacobian = in_blocks(rows, jnp.eye(channels), block=chunk_size(joint))
        # A channel that expects no events will still have one in some toys.
        root = lax.linalg.cholesky(jnp.diag(rates + 0.1) + dot(jacobian, jacobian.T))
        columns = jnp.concatenate([s * joint.signal[:, None], jacobian], axis=1)
        solved = lax.linalg.triangular_solve(root, columns, left_side=True, lower=True)
        return solved[:, 1:], jnp.linalg.norm(solved[:, 0])

    factor, log_q_deviation = lax.map(one, (strengths, centres))
    return Preconditioner(strengths, centres, factor, _TIE * jnp.minimum(log_q_deviation[0], 1.0))


class Modes(NamedTuple):
    """The posterior's modes for some outcomes, at 0 and at s."""

    z: Array  # [rows, 2, joint.size]
    height: Array  # [rows, 2]: log of exp(-z²/2) Poisson(n | rates) / Poisson(n | n)
    found: Array  # [rows, 2]

    @property
    def failed(self) -> Array:
        return ~jnp.all(self.found, axis=1)

    def log_q(self, joint: Joint, counts: Array) -> Array:
        return self.height[:, 1] - self.height[:, 0] + dot(counts, zero_background_weight(joint))


def modes(joint: Joint, near: Preconditioner, counts: Array, in_use: ArrayLike) -> Modes:
    """For the first `in_use` rows of counts [rows, channels]. Equal counts get equal heights.

    The other rows cost nothing, so calls for fewer outcomes can share the compiled code.
    """
    found, unsettled = _by_quasi_newton(joint, near, counts, in_use)
    return cond(unsettled, lambda found: _by_newton(joint, near, counts, found), found)


class _Bfgs(NamedTuple):
    """The best point so far, and the next step from it. Arrays are [size or 1, rows]."""

    z: Array
    nll: Array
    gradient: Array
    scaled: Array  # the gradient times the preconditioner
    step: Array
    found: Array
    steps: Array


def bfgs(
    joint: Joint,
    n: Array,
    s: Array,
    start: Array,
    precondition: Callable[[Array], Array],
    tolerance: Array | float,
    skip: Array,
    most_steps: int = _MOST_STEPS,
) -> Modes:
    """The modes at one s for counts n [channels, rows], by BFGS that remembers one step.

    `precondition` multiplies columns by a guess at the inverse Hessian. A fit ends when it has less
    than `tolerance` left to gain. The rows marked in `skip` are not fitted.
    """

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=0, keepdims=True)

    def advance(old: _Bfgs) -> _Bfgs:
        z = old.z + old.step
        rates, vjp = jax.vjp(lambda z: yields_at(joint, z.T).at(s).T + LEAST_RATE, z)
        nll = jnp.sum(half_deviance(n, rates), axis=0, keepdims=True) + inner(z, z) / 2
        gradient = z + vjp(1 - n / rates)[0]
        scaled = precondition(gradient)

        change, scaled_change = gradient - old.gradient, scaled - old.scaled
        curvature = inner(old.step, change)
        inverse = jnp.where(curvature > 0, 1 / curvature, 0.0)
        along = inverse * inner(old.step, gradient)
        across = along * (1 + inverse * inner(change, scaled_change))
        across -= inverse * inner(scaled_change, gradient)
        step = along * scaled_change - across * old.step - scaled
        left_to_gain = -inner(step, gradient) / 2
        new = _Bfgs(z, nll, gradient, scaled, step, abs(left_to_gain) < tolerance, old.steps)

        slope, rise = inner(old.step, old.gradient), nll - old.nll
        rise = jnp.where(abs(rise) < _ROUNDING, slope + curvature / 2, rise)
        # After a step uphill, go to the minimum of the parabola through its ends.
        shorter = jnp.fmax(slope / (2 * (slope - rise)), 0.1) * old.step
        old = old._replace(step=jnp.where(old.found, old.step, shorter))
        better = (rise <= 0) & ~old.found
        kept = (jnp.where(better, x, y) for x, y in zip(new[:-1], old[:-1], strict=True))
        return _Bfgs._make([*kept, old.steps + 1])

    zero, unknown = jnp.zeros((len(start), len(skip))), jnp.full((1, len(skip)), jnp.inf)
    first = _Bfgs(zero + start[:, None], unknown, zero, zero, zero, skip[None, :], jnp.int64(0))
    last = lax.while_loop(lambda x: ~jnp.all(x.found) & (x.steps < most_steps), advance, first)
    nll = last.nll + jnp.where(last.found, inner(last.step, last.gradient) / 2, 0.0)
    return Modes(last.z.T, -nll[0], last.found[0])


@jit(quick=False, serial=True)
def _by_quasi_newton(
    joint: Joint, near: Preconditioner, counts: Array, in_use: ArrayLike
) -> tuple[Modes, Array]:
    """The modes, and whether any is still to be found."""

    def block(counts: Array, skip: Array) -> Modes:
        def at(hypothesis: tuple[Array, Array, Array]) -> Modes:
            s, start, factor = hypothesis
            return bfgs(
                joint,
                counts.T,
                s,
                start,
                lambda x: x - dot(factor.T, dot(factor, x)),
                near.tie,
                skip,
            )

        return jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(at, (near.s, near.z, near.factor)))

    skip = jnp.arange(len(counts)) >= in_use
    # A block waits for its slowest fit. Rows a power of two apart would compete for cache lines.
    found = in_blocks(block, counts, skip, block=min(chunk_size(joint) // 4, 256) - 8)
    return found, jnp.any(found.failed)


@jit()
def _by_newton(joint: Joint, near: Preconditioner, counts: Array, found: Modes) -> Modes:
    """Fit again, a block at a time, wherever no mode was found."""
    most = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    block, unsettled = min(block_size(joint), most), ~found.found.ravel()
    queue = lax.sort(jnp.where(unsettled, jnp.arange(unsettled.size), unsettled.size))
    waiting = jnp.sum(unsettled)

    def refit(number: Array, so_far: Modes) -> Modes:
        # The last block is filled with repeats of its last fit.
        index = queue[jnp.minimum(number * block + jnp.arange(block), waiting - 1)]
        row, hypothesis = index // 2, index % 2
        start = jnp.concatenate([near.s[None, hypothesis], found.z[row, hypothesis].T])
        best = mode(joint, counts[row].T, start, near.tie)
        new = Modes(best.x[1:].T, -best.nll, best.converged)
        return jax.tree.map(lambda whole, x: whole.at[row, hypothesis].set(x), so_far, new)

    return lax.fori_loop(0, (waiting + block - 1) // block, refit, found)
