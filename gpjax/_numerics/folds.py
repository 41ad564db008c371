"""Sums and products over a short axis of a long batch, which is the last axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gpjax._numerics.arrays import dot, namespace

# XLA does not vectorise such a reduction on a CPU, but it does the same terms written out. That
# repays the longer compilation for at most this many terms, in a batch of at least this many.
_MOST_TERMS, _LEAST_BATCH = 32, 32


def written_out(x: Any, axis: int) -> bool:
    short = 0 < x.shape[axis] <= _MOST_TERMS
    return isinstance(x, jax.Array) and short and x.shape[-1] >= _LEAST_BATCH


def _fold(combine: Callable[[Any, Any], Any], x: Any, axis: int) -> Any:
    terms = (lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis]))
    return stored(jnp.squeeze(functools.reduce(combine, terms), axis))


def _derived_from(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast` with the derivatives of `plain`: in reverse, each term written out would be padded."""
    function = jax.custom_jvp(fast)
    function.defjvp(lambda x, dx: (function(*x), jax.jvp(plain, x, dx)[1]))
    return function


def total(x: Any, axis: int = 0) -> Any:
    if not written_out(x, axis):
        return namespace(x).sum(x, axis=axis)
    return _derived_from(lambda x: jnp.sum(x, axis), lambda x: _fold(lax.add, x, axis))(x)


def product(x: Any, axis: int = 0) -> Any:
    return _fold(lax.mul, x, axis) if written_out(x, axis) else namespace(x).prod(x, axis=axis)


def weigh(table: Any, weights: Any) -> Any:
    """Σₜ table[t, ...] · weights[t, ...], with the table's other axes first."""

    def plain(table: Any, weights: Any) -> Any:
        return dot(namespace(table).moveaxis(table, 0, -1), weights)

    def fast(table: Any, weights: Any) -> Any:
        table = table[(..., *[None] * (weights.ndim - 1))]
        return total(table * jnp.expand_dims(weights, range(1, table.ndim - weights.ndim + 1)))

    return (_derived_from(plain, fast) if written_out(weights, 0) else plain)(table, weights)


def add_at(x: jax.Array, index: jax.Array, rows: jax.Array) -> jax.Array:
    """`x.at[index].add(rows)`."""
    if written_out(rows, 0):
        return x + weigh((index[:, None] == jnp.arange(len(x))[None, :]).astype(x.dtype), rows)
    return x.at[index].add(rows, mode="promise_in_bounds")


def stored(x: Any) -> Any:
    """x, computed once. XLA repeats cheap arithmetic for each use of it, but never a division."""
    if not isinstance(x, jax.Array) or x.shape[-1] < _LEAST_BATCH:
        return x
    return x / lax.min(lax.max(lax.stop_gradient(x), 1.0), 1.0)
