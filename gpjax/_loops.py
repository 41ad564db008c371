"""Control flow that the layers share: capped loops, bounded memory, one point at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def tracing(*trees: Any) -> bool:
    """Whether values are out of Python's reach: under `jit`, or inputs of a transform."""
    leaves = [*jax.tree.leaves(trees), jax.device_put(False)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def loop(go_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """A while loop, run by Python outside `jit` so that a progress bar can follow it."""
    if tracing(state):
        return lax.while_loop(go_on, step, state)
    while go_on(state):
        state = step(state)
    return state


def in_blocks(f: Callable[..., T], *rows: Array, block: int) -> T:
    """Apply `f` to `block` rows at a time. `f` must treat its leading axis row by row."""
    size = len(rows[0])
    if size <= block:
        return f(*rows)
    blocks = -(-size // block)
    index = jnp.minimum(jnp.arange(blocks * block), size - 1).reshape(blocks, block)
    out = lax.map(jax.checkpoint(lambda i: f(*(row[i] for row in rows))), index)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], out)


def first_true(mask: Array) -> Array:
    """The index of the first true entry on the last axis, or else of the last entry.

    It stands in for `argmax`, which cannot lower float64 under a caller's 32-bit `jit`.
    """
    size = mask.shape[-1]
    return jnp.min(jnp.where(mask, jnp.arange(size), size - 1), axis=-1)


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

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(take(padded, count + step) <= x, count + step, count), None

    return lax.scan(halve, jnp.zeros(x.shape, int), 1 << np.arange(bits)[::-1])[0]


def running_sum(x: Array) -> Array:
    """The cumulative sum along the last axis, by triangular products: XLA's is slow on a CPU."""
    *outer, size = x.shape
    if size <= 128:
        return x @ np.tri(size).T
    edges = [(0, 0)] * len(outer)
    rows = jnp.pad(x, [*edges, (0, -size % 64)]).reshape(*outer, -1, 64) @ np.tri(64).T
    before = jnp.pad(running_sum(rows[..., -1])[..., :-1], [*edges, (1, 0)])
    return (rows + before[..., None]).reshape(*outer, -1)[..., :size]


def pointwise(f: Callable[[Any], tuple[Any, Any]], batch: int | None) -> Callable[[Any], Any]:
    """Make `vmap(f)` a loop over single points, or over `batch` points at a time.

    A plain `vmap` runs every branch of a `cond` and holds all points in memory at once.
    `f` returns `(values, extras)`; only `values` have derivatives.
    """

    @jax.custom_batching.custom_vmap
    def mapped(point: Any) -> Any:
        return f(point)

    @mapped.def_vmap
    def each(size: int, batched: Any, points: Any) -> tuple[Any, Any]:
        def one(i: Array) -> Any:
            return mapped(jax.tree.map(lambda x, b: x[i] if b else x, points, batched[0]))

        def many(i: Array) -> Any:
            return f(jax.tree.map(lambda x, b: x[i] if b else x, points, batched[0]))

        # A vmap round a compiled call gets here after the public function has returned.
        with jax.enable_x64(True):
            out = lax.map(many if batch else one, jnp.arange(size), batch_size=batch)
        return out, jax.tree.map(lambda _: True, out)

    @jax.custom_jvp
    def differentiable(point: Any) -> Any:
        return mapped(point)

    # custom_vmap has no reverse mode, so each point's Jacobian is worked out inside it.
    def tangent(primals: Any, tangents: Any) -> Any:
        tree = jax.tree.structure(primals[0])
        steps = dict(enumerate(tree.flatten_up_to(tangents[0])))
        steps = {i: step for i, step in steps.items() if not isinstance(step, SymbolicZero)}

        def with_jacobian(point: Any) -> Any:
            given = jax.tree.leaves(point)

            def of_moving(moving: dict[int, Array]) -> Any:
                out = f(tree.unflatten([moving.get(i, x) for i, x in enumerate(given)]))
                return out[0], out

            jacobian, out = jax.jacrev(of_moving, has_aux=True)({i: given[i] for i in steps})
            return (out[0], jacobian), out[1]

        (values, jacobian), extras = pointwise(with_jacobian, batch)(primals[0])
        change = jax.tree.map(
            lambda _, rows: sum(jnp.tensordot(rows[i], dx, dx.ndim) for i, dx in steps.items()),
            values,
            jacobian,
        )
        return (values, extras), (change, jax.tree.map(_zero, extras))

    differentiable.defjvp(tangent, symbolic_zeros=True)
    return differentiable


def _zero(x: Array) -> np.ndarray:
    real = jnp.issubdtype(x.dtype, jnp.floating)
    return np.zeros(x.shape, x.dtype if real else jax.dtypes.float0)
