"""Loops, searches and sums that the layers share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._numerics.arrays import AnyArray, namespace
from gpjax._numerics.compilation import tracing

T = TypeVar("T")


def maybe_true(condition: ArrayLike) -> bool:
    """False only for a condition that is known to be."""
    return isinstance(condition, jax.core.Tracer) or bool(condition)


def while_loop(go_on: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """A while loop. Python runs it outside `jit`, so that its steps are compiled apart.

    Calls then share those programs, and a progress bar or Ctrl-C can come between them.
    """
    if tracing(state):
        return lax.while_loop(go_on, step, state)
    while go_on(state):
        state = step(state)
    return state


def cond(wanted: ArrayLike, revise: Callable[[T], T], state: T) -> T:
    """`revise(state)` if that is `wanted`. Outside `jit` it is not even compiled otherwise."""
    if tracing(wanted):
        return lax.cond(wanted, revise, lambda state: state, state)
    return revise(state) if wanted else state


def in_blocks(f: Callable[..., T], *rows: Array, block: int) -> T:
    """Apply `f` to `block` rows at a time. `f` must treat its leading axis row by row."""
    size = len(rows[0])
    if size <= block:
        return f(*rows)
    blocks = -(-size // block)
    index = jnp.minimum(jnp.arange(blocks * block), size - 1).reshape(blocks, block)
    out = lax.map(jax.checkpoint(lambda i: f(*(row[i] for row in rows))), index)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], out)


def in_rows(f: Callable[[Array, Array], Array], x: Array, wanted: Array, rest: float) -> Array:
    """`f(i, x[i, j : j + 128])` for the runs that hold a `wanted` entry; the others are `rest`."""
    runs = x.shape[1] // 128

    @jax.checkpoint
    def one(run: tuple[Array, Array, Array]) -> Array:
        i, x, wanted = run
        return lax.cond(jnp.any(wanted), f, lambda i, x: jnp.full_like(x, rest), i, x)

    row = jnp.arange(len(x) * runs) // runs
    values = lax.map(one, (row, x.reshape(-1, 128), wanted.reshape(-1, 128)))
    return jnp.where(wanted, values.reshape(x.shape), rest)


def first_true(mask: AnyArray) -> Array:
    """The index of the first true entry on the last axis, or else of the last entry.

    It stands in for `argmax`, which cannot lower float64 under a caller's 32-bit `jit`.
    """
    xp, size = namespace(mask), mask.shape[-1]
    return xp.min(xp.where(mask, xp.arange(size), size - 1), axis=-1)


def largest(x: Array) -> Array:
    return first_true(x == jnp.max(x, axis=-1, keepdims=True))


def take(values: Array, index: Array) -> Array:
    """`values[index]` for an index known to be in bounds, without the checks."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_up_to(ascending: Array, x: Array) -> Array:
    """How many entries are at most x: `searchsorted`, which warns under a 32-bit `jit`."""
    ascending, x = lax.stop_gradient((ascending, x))
    bits = len(ascending).bit_length()
    padded = jnp.pad(ascending, (1, 2**bits - 1 - len(ascending)), constant_values=jnp.inf)

    def halve(count: Array, step: AnyArray) -> tuple[Array, None]:
        return jnp.where(take(padded, count + step) <= x, count + step, count), None

    return lax.scan(halve, jnp.zeros(x.shape, int), 1 << np.arange(bits)[::-1])[0]


def running_sum(x: Array) -> Array:
    """The cumulative sum along the last axis, by triangular products: XLA's is slow on a CPU."""
    *outer, size = x.shape
    if size <= 128:
        # The @ operator would name its dtype, which a caller's 32-bit vmap then truncates.
        return lax.dot_general(x, np.tri(size), (((len(outer),), (1,)), ((), ())))
    edges = [(0, 0)] * len(outer)
    rows = running_sum(jnp.pad(x, [*edges, (0, -size % 64)]).reshape(*outer, -1, 64))
    before = jnp.pad(running_sum(rows[..., -1])[..., :-1], [*edges, (1, 0)])
    return (rows + before[..., None]).reshape(*outer, -1)[..., :size]
