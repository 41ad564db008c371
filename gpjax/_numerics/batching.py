"""`vmap` as a loop over points, and the derivatives that must then be taken point by point."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import tracing
from gpjax._numerics.settings import own_settings

T = TypeVar("T")
P = TypeVar("P")
S = TypeVar("S")
Pair = TypeVar("Pair", bound=tuple[Any, Any])


class ActiveLeaves:
    """The leaves of a pytree that a derivative is being taken in, known from their tangents."""

    def __init__(self, tangents: object) -> None:
        steps = enumerate(jax.tree.leaves(tangents))
        self.steps = {i: step for i, step in steps if not isinstance(step, SymbolicZero)}

    def get(self, tree: object) -> dict[int, Array]:
        return {i: x for i, x in enumerate(jax.tree.leaves(tree)) if i in self.steps}

    def put(self, part: dict[int, Array], tree: T) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, [part.get(i, x) for i, x in enumerate(leaves)])

    def change(self, jacobian: dict[int, Array]) -> Array:
        parts = (jnp.tensordot(jacobian[i], step, step.ndim) for i, step in self.steps.items())
        return sum(parts, jnp.zeros(()))


def pointwise(f: Callable[[P], Pair], batch: int | None) -> Callable[[P], Pair]:
    """Make `vmap(f)` a loop over single points, or over `batch` points at a time.

    A plain `vmap` runs every branch of a `cond` and holds all points in memory at once.
    `f` returns a pair `(values, extras)`, named or not; only `values` have derivatives.
    """
    return lambda point: _transformable(jax.jit(f), batch)(point) if tracing(point) else f(point)


def _transformable(f: Callable[[P], Pair], batch: int | None) -> Callable[[P], Pair]:
    @jax.custom_batching.custom_vmap
    def mapped(point: P) -> Pair:
        return f(point)

    @mapped.def_vmap
    def over_points(size: int, batched: Any, points: P) -> tuple[Pair, Pair]:
        def whole(points: P) -> Pair:
            # An eager `vmap` hands on NumPy arrays, which a traced index cannot pick from.
            points = jax.tree.map(lambda x, b: jnp.asarray(x) if b else x, points, batched[0])

            def at(i: Array) -> Pair:
                point = jax.tree.map(lambda x, b: x[i] if b else x, points, batched[0])
                return f(point) if batch else mapped(point)

            if not batch or size <= 1:
                return lax.map(at, jnp.arange(size))
            # Blocks of one size compile once. A CPU pays for what fills up the last.
            blocks = -(-size // batch)
            block = -(-size // blocks) if jax.default_backend() == "cpu" else min(batch, size)
            index = jnp.minimum(jnp.arange(block * blocks), size - 1)
            out = lax.map(jax.vmap(at), index.reshape(blocks, -1))
            return jax.tree.map(lambda x: x.reshape(len(index), *x.shape[2:])[:size], out)

        # A vmap round a compiled call gets here after the public function has returned, and a
        # further vmap must get here too.
        with own_settings():
            out = (pointwise(whole, batch) if batch else whole)(points)
        return out, jax.tree.map(lambda _: True, out)

    @jax.custom_jvp
    def differentiable(point: P) -> Pair:
        return mapped(point)

    # custom_vmap has no reverse mode, so each point's Jacobian is worked out inside it.
    @own_settings()
    def tangent(primals: tuple[P], tangents: tuple[P]) -> tuple[Pair, Pair]:
        active = ActiveLeaves(tangents[0])

        def with_jacobian(point: P) -> tuple[Any, Pair]:
            def of_active(part: dict[int, Array]) -> tuple[Any, Pair]:
                out = f(active.put(part, point))
                return out[0], out

            jacobian, out = jax.jacrev(of_active, has_aux=True)(active.get(point))
            return (out[0], jacobian), out

        (values, jacobian), out = pointwise(with_jacobian, batch)(primals[0])
        change = jax.tree.map(lambda _, rows: active.change(rows), values, jacobian)
        changes = jax.tree.leaves((change, jax.tree.map(_zero, out[1])))
        structure = jax.tree.structure(out)
        primal = jax.tree.unflatten(structure, jax.tree.leaves((values, out[1])))
        return primal, jax.tree.unflatten(structure, changes)

    differentiable.defjvp(tangent, symbolic_zeros=True)
    return differentiable


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(f: Callable[[P], T], inputs: P, found: T) -> T:
    """`found`, which is `f(inputs)`, with the derivatives of `f`. Only those trace `f`."""
    return found


@own_settings()
def _jvp_of(f: Callable[[P], T], primals: tuple[P, T], tangents: tuple[P, T]) -> tuple[T, T]:
    active, inputs = ActiveLeaves(tangents[0]), primals[0]
    given = (active.get(inputs),), (active.steps,)
    return with_derivatives(f, *primals), jax.jvp(lambda x: f(active.put(x, inputs)), *given)[1]


with_derivatives.defjvp(_jvp_of, symbolic_zeros=True)


def map_blocks(f: Callable[[AnyArray, AnyArray], T], size: int, block: int, inputs: object) -> T:
    """Call `f(index, wanted)` on the numbers under `size`, and join the results' last axes.

    What fills up the last block is not `wanted`. `inputs` holds the arrays that `f` uses.
    """
    numbers = np.arange(-(-size // block) * block, dtype=np.int32).reshape(-1, block)
    blocks = np.minimum(numbers, size - 1), numbers < size
    if not tracing(inputs):
        return jax.tree.map(lambda *y: np.concatenate(y, -1)[..., :size], *map(f, *blocks))

    def joined(y: Array) -> Array:
        return jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], numbers.size)[..., :size]

    return jax.tree.map(joined, lax.map(lambda one: f(*one), blocks))


def map_points(f: Callable[[S, P], T], shared: S, points: P, size: int) -> T:
    """`f(shared, point)` for `size` points along the leading axis: in turn, or by `vmap` if traced.

    `f` must be hashable, and the same from call to call, for its trace to be kept.
    """
    if tracing(shared, points):
        return _mapped(f, size, shared, points)
    results = [f(shared, jax.tree.map(itemgetter(i), points)) for i in range(size)]
    return jax.tree.map(lambda *x: np.stack(x), *results)


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(f: Callable[[S, P], T], size: int, shared: S, points: P) -> T:
    return jax.vmap(f, (None, 0), axis_size=size)(shared, points)


def _zero(x: Array) -> np.ndarray:
    real = jnp.issubdtype(x.dtype, jnp.floating)
    return np.zeros(x.shape, x.dtype if real else jax.dtypes.float0)
