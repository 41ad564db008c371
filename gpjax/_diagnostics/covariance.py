"""The full Hessian of -log L at a fit, and its inverse.

A per-channel parameter meets only the shared parameters and the others of its own channel. Those
small blocks are eliminated first, so the work grows linearly with the number of channels.
E = 1 + G counts s and the shared parameters, and L the layers of per-channel ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._diagnostics.fits import Refit, repeated
from gpjax._likelihood.joint.jacobian import Jacobian
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY, constraints, on_kink
from gpjax._numerics.arrays import AnyArray, dot
from gpjax._numerics.definite import solve

# Second derivatives are taken in so many directions at once. More take longer to compile, and
# waste more on a small model.
_DIRECTIONS = 8
# With the diagonal scaled to one, an eigenvalue under this is zero. Rounding leaves about 1e-15,
# and a 100% uncertainty on a bin of 1e9 events makes a true one of 1e-9.
_SINGULAR = 1e-12


class Hessian(NamedTuple):
    """A symmetric matrix in x, by its blocks: [E, E], [L, C, E] and [L, L, C]."""

    shared: Array
    cross: Array
    local: Array

    def diagonal(self) -> Array:
        return jnp.concatenate([jnp.diagonal(self.shared), _diagonals(self.local)])

    def plus_diagonal(self, extra: Array) -> "Hessian":
        first, rest = self._split(extra)
        local = self.local + jnp.eye(len(rest))[..., None] * rest[None]
        return Hessian(self.shared + jnp.diag(first), self.cross, local)

    def among(self, moves: Array) -> "Hessian":
        """With zeros in the rows and columns of the entries of x that do not move."""
        first, rest = self._split(moves)
        return Hessian(
            jnp.where(first[:, None] & first[None], self.shared, 0.0),
            jnp.where(rest[..., None] & first[None, None], self.cross, 0.0),
            jnp.where(rest[:, None] & rest[None], self.local, 0.0),
        )

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: len(self.shared)], x[len(self.shared) :].reshape(self.cross.shape[:2])


class Covariance(NamedTuple):
    """`root` [1 + N, E] times its transpose, plus `local` [L, L, C] within each channel."""

    root: Array
    local: Array

    def diagonal(self) -> Array:
        own = jnp.pad(_diagonals(self.local), (self.root.shape[1], 0))
        return jnp.sum(self.root**2, axis=1) + own

    def between(self, first: AnyArray, second: AnyArray) -> Array:
        """The rows `first` and the columns `second`, both given as places in x."""
        root, (layers, _, channels) = self.root, self.local.shape
        matrix = dot(root[first], root[second].T)
        if not layers:
            return matrix
        i, j = first[:, None] - root.shape[1], second[None] - root.shape[1]
        together = (i >= 0) & (j >= 0) & (i % channels == j % channels)
        own = self.local[i // channels, j // channels, i % channels]
        return matrix + jnp.where(together, own, 0.0)

    def of_yields(self, slopes: Jacobian) -> Array:
        """Each channel's variance, by linear propagation. `slopes` has no batch axis."""
        dense = self.root.shape[1]
        own_root = self.root[dense:].reshape(*slopes.local.shape, dense)
        moved = dot(slopes.shared.T, self.root[:dense])
        moved += jnp.sum(slopes.local[..., None] * own_root, axis=0)
        own = jnp.sum(slopes.local[:, None] * self.local * slopes.local[None], axis=(0, 1))
        return jnp.sum(moved**2, axis=1) + jnp.maximum(own, 0.0)


def covariance(joint: Joint, fit: Refit, slopes: Jacobian, moves: Array) -> Covariance:
    """Of the entries of x that `moves` marks. It holds NaN if the fit is no minimum.

    With the yields ν and their Jacobian J, the Hessian is Jᵀ (n / ν²) J + Σ (1 - n / ν) ν″ and the
    constraints' own.
    """
    weights = fit.ratio**2 / jnp.maximum(fit.counts, EMPTY)
    held = jnp.where(on_kink(fit.counts, fit.ratio), 1 / EMPTY, 0.0)
    weights = jnp.where(fit.counts > EMPTY, weights, held)
    hessian = jax.tree.map(jnp.add, _gram(slopes, weights), _second_order(joint, fit))
    return _inverse(hessian, moves)


def flat(joint: Joint, fit: Refit, slopes: Jacobian, moves: Array, measured: Array) -> Array:
    """[1 + N]: the entries of x in a direction that changes no constraint and no `measured` yield.

    The terms with ν″ are left out, as what remains of the fit's error in them would pass for
    curvature. With a ridge on the scaled matrix, its inverse times the ridge is close to the
    projector on its null space.
    """
    p = joint.parameters
    constrained = constraints(p, fit.x[1:, None], p.auxiliary[:, None])[2][:, 0]
    weights = jnp.where(measured, 1 / jnp.maximum(fit.counts, 1.0), 0.0)
    hessian = _gram(slopes, weights).plus_diagonal(jnp.pad(constrained, (1, 0)))
    ridge = _SINGULAR * jnp.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0)
    share = ridge * _inverse(hessian.plus_diagonal(ridge), moves).diagonal()
    # The shares of a flat direction sum to one; those of any other are about the ridge.
    return (jnp.sum(share) > 0.5) & (share > 1e-4)


def _gram(slopes: Jacobian, weights: Array) -> Hessian:
    """Jᵀ diag(weights) J."""
    shared, local = slopes.shared, slopes.local
    weighted = local * weights[None]
    return Hessian(
        dot(shared * weights[None], shared.T),
        weighted[..., None] * shared.T[None],
        weighted[:, None] * local[None],
    )


def _second_order(joint: Joint, fit: Refit) -> Hessian:
    """That of the constraints and of Σ (1 - n / ν) ν, with the brackets held constant.

    One direction serves a whole layer, since its parameters never meet.
    """
    p, dense, layers = joint.parameters, 1 + joint.shared, joint.layers
    channels = len(fit.counts)

    def lagrangian(x: Array) -> Array:
        penalty = constraints(p, x[1:], p.auxiliary[:, None])[0]
        totals = joint.parts(x[1:].T).total(x[:1].T)
        return jnp.sum(penalty) + jnp.sum((1 - fit.ratio)[None] * totals)

    # The directions lie along the batch axis, which the yields' code vectorises.
    _, product = jax.linearize(jax.grad(lagrangian), repeated(fit.x, _DIRECTIONS))
    direction = jnp.concatenate(
        [jnp.arange(dense), dense + jnp.arange(layers * channels) // channels]
    )
    blocks = jnp.arange(-(-(dense + layers) // _DIRECTIONS) * _DIRECTIONS).reshape(-1, _DIRECTIONS)
    rows = lax.map(lambda k: product((direction[:, None] == k[None]).astype(float)).T, blocks)
    rows = rows.reshape(blocks.size, len(fit.x))
    return Hessian(
        rows[:dense, :dense],
        rows[:dense, dense:].T.reshape(layers, channels, dense),
        rows[dense : dense + layers, dense:].reshape(layers, layers, channels),
    )


def _inverse(hessian: Hessian, moves: Array) -> Covariance:
    """By the Schur complement of the per-channel blocks. What does not move has no variance."""
    shared, cross, local = hessian.among(moves).plus_diagonal(jnp.where(moves, 0.0, 1.0))
    layers, channels, dense = cross.shape
    if layers:
        units = jnp.repeat(jnp.eye(layers), channels, axis=1)
        local, pivots = solve(jnp.tile(local, layers), units)
        local = jnp.where(jnp.all(pivots > 0), local, jnp.nan).reshape(layers, layers, channels)
    response = jnp.sum(local[..., None] * cross[None], axis=1).reshape(-1, dense)
    lower = lax.linalg.cholesky(shared - dot(cross.reshape(-1, dense).T, response))
    root = lax.linalg.triangular_solve(lower, jnp.eye(dense), left_side=True, lower=True).T
    root = jnp.concatenate([root, -dot(response, root)])
    own = moves[dense:].reshape(layers, channels)
    return Covariance(jnp.where(moves[:, None], root, 0.0), jnp.where(own[None], local, 0.0))


def _diagonals(blocks: Array) -> Array:
    """Those of [L, L, C], in the order of x."""
    return jnp.diagonal(blocks).T.ravel()
