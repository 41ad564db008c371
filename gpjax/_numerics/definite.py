"""Batches of positive definite systems. The batch is the last axis."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._numerics.arrays import dot
from gpjax._numerics.folds import stored, total, unrolled
from gpjax._numerics.settings import own_settings

T = TypeVar("T")

# Up to this size, elimination in array operations beats a call of LAPACK for each system.
_SMALL = 16


def solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """x with matrix·x = vector, for [K, K, B] and [K, B], and the pivots [K, B].

    The product of the pivots is the determinant.
    """
    if len(matrix) <= _SMALL:
        return eliminate(matrix, vector)
    x, pivots = jax.vmap(_singly(cholesky_solve))(jnp.moveaxis(matrix, -1, 0), vector.T)
    return x.T, pivots.T


def eliminate(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """`solve` in plain array operations, which have derivatives."""
    row = jnp.arange(len(matrix))[:, None, None]

    # Gauss and Jordan's elimination, which needs no second loop. It leaves a diagonal matrix.
    def clear(k: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, vector = system
        pivot_row, column = (lax.dynamic_index_in_dim(matrix, k, axis) for axis in (0, 1))
        times = jnp.where(row == k, 0.0, column) / lax.dynamic_index_in_dim(pivot_row, k, 1)
        entry = lax.dynamic_index_in_dim(vector, k)
        return matrix - times * pivot_row, vector - times[:, 0] * entry

    matrix, vector = lax.fori_loop(0, len(row), clear, (matrix, vector))
    pivots = matrix.reshape(-1, vector.shape[1])[:: len(row) + 1]
    return vector / pivots, pivots


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """R with R Rᵀ = matrix⁻¹, for one matrix. It is NaN unless that is positive definite."""
    return _singly(_inverse_root)(matrix)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    return root, dot(root, dot(root.T, dot(tangents[0], root))) / -2


def _inverse_root(matrix: Array) -> Array:
    lower, identity = lax.linalg.cholesky(matrix), jnp.eye(len(matrix))
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).T


def _singly(f: Callable[..., T]) -> Callable[..., T]:
    """f(matrix, ...), whose `vmap` over matrices is a loop on a CPU.

    A batched call of LAPACK can deadlock on XLA's thread pool.
    """
    if jax.default_backend() != "cpu":
        return f
    mapped = jax.custom_batching.custom_vmap(f)

    @mapped.def_vmap
    @own_settings()
    def over_points(size: int, batched: list[bool], *given: Array) -> tuple[T, T]:
        def at(point: list[Array | None]) -> T:
            return mapped(*(y if x is None else x for x, y in zip(point, given, strict=True)))

        if batched[0]:
            out = lax.map(at, [y if b else None for y, b in zip(given, batched, strict=True)])
        else:
            out = _singly(jax.vmap(f, [0 if b else None for b in batched]))(*given)
        return out, jax.tree.map(lambda _: True, out)

    return mapped


def cholesky_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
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
