"""Batches of positive definite systems. The batch is the last axis."""

import jax.numpy as jnp
from jax import Array, lax

from gpjax._numerics.folds import stored, total, unrolled

# Up to this size, elimination in array operations beats a call of LAPACK for each system.
_SMALL = 16


def solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """x with matrix·x = vector, for [K, K, B] and [K, B], and the pivots [K, B].

    The product of the pivots is the determinant.
    """
    if len(matrix) > _SMALL:
        # One system at a time: batched LAPACK calls can deadlock on XLA's thread pool.
        x, pivots = lax.map(
            lambda one: cholesky_solve(*one), (jnp.moveaxis(matrix, -1, 0), vector.T)
        )
        return x.T, pivots.T
    row = jnp.arange(len(matrix))[:, None, None]

    # Gauss and Jordan's elimination, which needs no second loop. It leaves a diagonal matrix.
    def eliminate(k: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, vector = system
        pivot_row, column = (lax.dynamic_index_in_dim(matrix, k, axis) for axis in (0, 1))
        times = jnp.where(row == k, 0.0, column) / lax.dynamic_index_in_dim(pivot_row, k, 1)
        entry = lax.dynamic_index_in_dim(vector, k)
        return matrix - times * pivot_row, vector - times[:, 0] * entry

    matrix, vector = lax.fori_loop(0, len(row), eliminate, (matrix, vector))
    pivots = matrix.reshape(-1, vector.shape[1])[:: len(row) + 1]
    return vector / pivots, pivots


def cholesky_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The same for one system. x is linear in `vector`, and has derivatives in both modes."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    x = vector[:, None]
    for transposed in (False, True):
        x = lax.linalg.triangular_solve(root, x, left_side=True, lower=True, transpose_a=transposed)
    return x[:, 0], root.ravel()[:: len(root) + 1] ** 2


def gram(vectors: Array, weights: Array, axis: int) -> Array:
    """Σ weights · v vᵀ over one of the first two axes of `vectors`: [K, K, B]."""
    weighted = vectors * jnp.expand_dims(weights, 1 - axis)
    if unrolled(vectors, axis) and vectors.shape[1 - axis] <= _SMALL:
        left, right = (jnp.moveaxis(x, axis, 0) for x in (stored(weighted), vectors))
        return total(left[:, :, None] * right[:, None])
    products = lax.dot_general(weighted, vectors, (((axis,), (axis,)), ((2,), (2,))))
    return jnp.moveaxis(products, 0, -1)
