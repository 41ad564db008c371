"""Batches of positive definite systems. The batch is the last axis."""

import jax.numpy as jnp
from jax import Array, lax

# Up to this size, elimination in array operations beats a call of LAPACK for each system.
_SMALL = 16


def solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """x with matrix·x = vector, for [K, K, B] and [K, B], and the pivots [K, B].

    The product of the pivots is the determinant.
    """
    if len(matrix) > _SMALL:
        # One system at a time: batched LAPACK calls can deadlock on XLA's thread pool.
        x, pivots = lax.map(lambda one: cholesky(*one), (jnp.moveaxis(matrix, -1, 0), vector.T))
        return x.T, pivots.T
    row = jnp.arange(len(matrix))

    # Gauss and Jordan's elimination, which needs no second loop. It leaves a diagonal matrix.
    def eliminate(k: Array, system: Array) -> Array:
        pivot_row = lax.dynamic_index_in_dim(system, k, 0)
        column = jnp.where(row[:, None, None] == k, 0.0, lax.dynamic_index_in_dim(system, k, 1))
        return system - column / lax.dynamic_index_in_dim(pivot_row, k, 1) * pivot_row

    system = lax.fori_loop(0, len(row), eliminate, jnp.concatenate([matrix, vector[:, None]], 1))
    pivots = system.reshape(-1, vector.shape[1])[:: len(row) + 2]
    return system[:, -1] / pivots, pivots


def cholesky(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The same for one system. x is linear in `vector`, and has derivatives in both modes."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    x = vector[:, None]
    for transposed in (False, True):
        x = lax.linalg.triangular_solve(root, x, left_side=True, lower=True, transpose_a=transposed)
    return x[:, 0], root.ravel()[:: len(root) + 1] ** 2


def gram(vectors: Array, weights: Array, axis: int) -> Array:
    """Σ weights · v vᵀ over one of the first two axes of `vectors`: [K, K, B]."""
    weighted = vectors * jnp.expand_dims(weights, 1 - axis)
    products = lax.dot_general(weighted, vectors, (((axis,), (axis,)), ((2,), (2,))))
    return jnp.moveaxis(products, 0, -1)
