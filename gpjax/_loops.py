"""Control flow that the layers share: capped loops, bounded memory, one point at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def running_sum(x: Array) -> Array:
    """The cumulative sum of a vector, by triangular products: XLA's own is slow on a CPU."""
    size, side = len(x), 64
    if size <= 2 * side:
        return jnp.tri(size) @ x
    rows = jnp.pad(x, (0, -size % side)).reshape(-1, side) @ jnp.tri(side).T
    before = jnp.pad(running_sum(rows[:, -1])[:-1], (1, 0))
    return (rows + before[:, None]).ravel()[:size]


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
    @differentiable.defjvp
    def tangent(primals: Any, tangents: Any) -> Any:
        leaves, tree = jax.tree.flatten(primals[0])
        real = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.floating)]

        def with_jacobian(point: Any) -> Any:
            given = jax.tree.leaves(point)

            def of_reals(reals: dict[int, Array]) -> Any:
                out = f(tree.unflatten([reals.get(i, x) for i, x in enumerate(given)]))
                return out[0], out

            jacobian, out = jax.jacrev(of_reals, has_aux=True)({i: given[i] for i in real})
            return (out[0], jacobian), out[1]

        (values, jacobian), extras = pointwise(with_jacobian, batch)(primals[0])
        steps = jax.tree.leaves(tangents[0])
        change = jax.tree.map(
            lambda _, rows: sum(jnp.tensordot(rows[i], steps[i], steps[i].ndim) for i in real),
            values,
            jacobian,
        )
        return (values, extras), (change, _zeros(extras))

    return differentiable


def _zeros(tree: Any) -> Any:
    def zero(x: Array) -> Any:
        real = jnp.issubdtype(x.dtype, jnp.floating)
        return np.zeros(x.shape, x.dtype if real else jax.dtypes.float0)

    return jax.tree.map(zero, tree)
