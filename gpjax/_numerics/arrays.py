"""Arithmetic that runs in NumPy on known values, where it costs no compilation, and else in JAX."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

T = TypeVar("T")
AnyArray = np.ndarray | jax.Array


def namespace(*trees: object) -> Any:
    """`jax.numpy` if any leaf is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def to_numpy_if_concrete(tree: T) -> T:
    """The tree with NumPy arrays for JAX's, where they are known."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def dot(x: AnyArray, y: AnyArray) -> Any:
    """Contract the last axis of x with the first of y. `@` fails under a caller's 32-bit `vmap`."""
    if namespace(x, y) is np:
        return np.tensordot(x, y, 1)
    return lax.dot_general(x, y, (((x.ndim - 1,), (0,)), ((), ())))


def erf(x: AnyArray) -> AnyArray:
    return np.vectorize(math.erf, otypes=[float])(x) if namespace(x) is np else lax.erf(x)


def constant(x: T) -> T:
    """x without its derivative."""
    return x if namespace(x) is np else lax.stop_gradient(x)


def stop_gradient(tree: T) -> T:
    """The tree without derivatives. Unlike JAX's, this leaves concrete leaves as they are."""
    return jax.tree.map(lambda x: constant(x) if isinstance(x, jax.core.Tracer) else x, tree)


def renewed(tree: T) -> T:
    """The tree with new views of its NumPy arrays.

    A trace remembers an array by its identity, and fails if it meets one in both precisions.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


def in_float64(tree: T) -> T:
    """The tree with its real leaves in float64. As arguments of a 32-bit `jit` they are not."""

    def widen(leaf: ArrayLike) -> AnyArray:
        x = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
        return x.astype(float) if x.dtype.kind not in "biu" and x.dtype != float else x

    return jax.tree.map(widen, renewed(tree))


def repeated(tree: T, size: int) -> T:
    """A batch of copies, along a new last axis."""
    return jax.tree.map(lambda y: namespace(y).repeat(y[..., None], size, axis=-1), tree)


def columns(tree: T, index: int | slice) -> T:
    """Part of a batch that lies along the last axis."""
    return jax.tree.map(lambda y: y[..., index], tree)
