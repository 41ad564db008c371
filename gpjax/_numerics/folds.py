"""Sums and products over a short axis of a large array, whose last axis is a batch.

XLA does not vectorise such a reduction on a CPU, but it does vectorise the same terms unrolled.
That halves the time of a batch of fits with some eighty bins, and changes little for a few bins.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._numerics.arrays import dot, namespace

# Unrolling takes longer to compile. That pays for at most this many terms,
_MOST_TERMS = 32
# in a batch of at least this many, or else in an array of at least this size.
_LEAST_BATCH, _LEAST_SIZE = 32, 2**12
# Outside such a batch, an array is worth a pass of its own from this size on.
_LEAST_STORED = 2**9


def unrolled(x: Any, axis: int) -> bool:
    """Whether a reduction of x over the axis is worth unrolling."""
    short = 0 < x.shape[axis] <= _MOST_TERMS
    large = x.shape[-1] >= _LEAST_BATCH or x.size >= _LEAST_SIZE
    return isinstance(x, jax.Array) and short and large


def _fold(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    terms = (lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis]))
    return stored(jnp.squeeze(functools.reduce(combine, terms), axis))


def total(x: Any, axis: int = 0) -> Any:
    """The sum over an axis, of a NumPy or a JAX array."""
    if not unrolled(x, axis):
        return namespace(x).sum(x, axis=axis)
    # Reverse mode would pad each unrolled term, so the derivative is that of a plain sum.
    fast = jax.custom_jvp(lambda x: _fold(lax.add, x, axis))
    fast.defjvp(lambda x, dx: (fast(*x), jnp.sum(dx[0], axis)))
    return fast(x)


def product(x: Any, axis: int = 0) -> Any:
    return _fold(lax.mul, x, axis) if unrolled(x, axis) else namespace(x).prod(x, axis=axis)


def weigh(table: Any, weights: Any) -> Any:
    """Σₜ table[t, ...] · weights[t, b], as [..., B]."""
    flat = table.reshape(len(table), -1)
    # XLA would copy a transposed table on every call, which is as slow as one product with it.
    summed = dot(weights.T, flat).T if weights.shape[1] == 1 else dot(flat.T, weights)
    return summed.reshape(*table.shape[1:], weights.shape[1])


def stored(x: Any) -> Any:
    """x, computed once. XLA repeats cheap arithmetic for each use of it, but never a division."""
    if not isinstance(x, jax.Array) or (x.shape[-1] < _LEAST_BATCH and x.size < _LEAST_STORED):
        return x
    return x / lax.min(lax.max(lax.stop_gradient(x), 1.0), 1.0)
