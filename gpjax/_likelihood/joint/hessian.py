"""The full Hessian of -log L at a fit, and its inverse.

A per-channel parameter meets only the shared parameters and the others of its own channel. Those
small blocks are eliminated first, so the work grows linearly with the number of channels.
E = 1 + G counts s and the shared parameters, and L the layers of per-channel ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.jacobian import Jacobian
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import constraints, nll
from gpjax._numerics.arrays import AnyArray, dot, repeated
from gpjax._numerics.definite import eliminate, inverse_root

# Second derivatives are taken in so many directions at once. More take longer to compile, and
# waste more on a small model.
_DIRECTIONS = 8
# With the diagonal scaled to one, an eigenvalue under this is zero. Rounding leaves about 1e-15,
# and a 100% uncertainty on a bin of 1e9 events makes a true one of 1e-9.
_SINGULAR = 1e-12
# A curvature under this comes from a stand-in for zero.
_NONE = 1e-55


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

    def idle(self) -> Array:
        """The entries of x that the nll has no curvature in."""
        return abs(self.diagonal()) < _NONE

    def inverse(self, moves: Array) -> "Covariance":
        """Of the entries that `moves` marks. It holds NaN unless those are at a minimum."""
        shared, cross, local = self.among(moves).plus_diagonal(jnp.where(moves, 0.0, 1.0))
        layers, channels, dense = cross.shape
        if layers:
            units = jnp.repeat(jnp.eye(layers), channels, axis=1)
            local, pivots = eliminate(jnp.tile(local, layers), units)
            local = jnp.where(jnp.all(pivots > 0), local, jnp.nan).reshape(layers, layers, channels)
        response = jnp.sum(local[..., None] * cross[None], axis=1).reshape(-1, dense)
        root = inverse_root(shared - dot(cross.reshape(-1, dense).T, response))
        root = jnp.concatenate([root, -dot(response, root)])
        own = moves[dense:].reshape(layers, channels)
        return Covariance(jnp.where(moves[:, None], root, 0.0), jnp.where(own[None], local, 0.0))

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: len(self.shared)], x[len(self.shared) :].reshape(self.cross.shape[:2])


class Covariance(NamedTuple):
    """`root` [1 + N, E] times its transpose, plus `local` [L, L, C] within each channel."""

    root: Array
    local: Array

    def diagonal(self) -> Array:
        own = jnp.pad(_diagonals(self.local), (self.root.shape[1], 0))
        return jnp.sum(self.root**2, axis=1) + own

    def times(self, vector: Array) -> Array:
        dense = self.root.shape[1]
        own = jnp.sum(self.local * vector[dense:].reshape(1, *self.local.shape[1:]), axis=1)
        return dot(self.root, dot(vector, self.root)) + jnp.pad(own.ravel(), (dense, 0))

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


def hessian(joint: Joint, data: DataSets, x: Array, ratio: Array) -> Hessian:
    """Of the nll of one data set, at a fit that has ended on x [1 + N] with this `ratio` [C].

    One direction serves a whole layer, since its parameters never meet.
    """
    dense, layers, channels = 1 + joint.shared, joint.layers, len(ratio)
    # The directions lie along the batch axis, which the yields' code vectorises.
    data, copies, ratio = repeated((data, x, ratio), _DIRECTIONS)
    _, product = jax.linearize(jax.grad(lambda y: jnp.sum(nll(joint, data, y, ratio))), copies)
    direction = jnp.concatenate(
        [jnp.arange(dense), dense + jnp.arange(layers * channels) // channels]
    )
    blocks = jnp.arange(-(-(dense + layers) // _DIRECTIONS) * _DIRECTIONS).reshape(-1, _DIRECTIONS)
    rows = lax.map(lambda k: product((direction[:, None] == k[None]).astype(float)).T, blocks)
    rows = rows.reshape(blocks.size, len(x))
    return Hessian(
        rows[:dense, :dense],
        rows[:dense, dense:].T.reshape(layers, channels, dense),
        rows[dense : dense + layers, dense:].reshape(layers, layers, channels),
    )


def flat(joint: Joint, x: Array, slopes: Jacobian, weights: Array, moves: Array) -> Array:
    """[1 + N]: the entries of x in a direction that changes no constraint and no weighted yield.

    The yields' own curvature is left out, as what remains of the fit's error in it would pass for
    information. With a ridge on the scaled matrix, its inverse times the ridge is close to the
    projector on its null space.
    """
    p, weighted = joint.parameters, slopes.local * weights[None]
    matrix = Hessian(
        dot(slopes.shared * weights[None], slopes.shared.T),
        weighted[..., None] * slopes.shared.T[None],
        weighted[:, None] * slopes.local[None],
    )
    constrained = constraints(p, x[1:, None], p.auxiliary[:, None])[2][:, 0]
    # At the vertex of a parabola no yield moves, and only the full Hessian can judge.
    matrix = matrix.plus_diagonal(jnp.pad(constrained, (1, 0)) + joint.marking(*joint.curved)[:, 0])
    ridge = _SINGULAR * jnp.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0)
    share = ridge * matrix.plus_diagonal(ridge).inverse(moves).diagonal()
    # The shares of a flat direction sum to one; those of any other are about the ridge.
    return (jnp.sum(share) > 0.5) & (share > 1e-4)


def _diagonals(blocks: Array) -> Array:
    """Those of [L, L, C], in the order of x."""
    return jnp.diagonal(blocks).T.ravel()
