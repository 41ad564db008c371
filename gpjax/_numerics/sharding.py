"""Calls from inside a `shard_map`.

There JAX tracks which values vary between shards, and refuses a loop that starts from a constant
and ends with such a value. Code without collectives does the same on every shard, so it is traced
as if for one, and its results are marked as varying afterwards.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._numerics.settings import own_settings


def _varying(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


def on_each_shard(
    function: Callable[..., Any], args: tuple[object, ...], kwargs: dict[str, object]
) -> Any:
    """`function(*args, **kwargs)`, wherever it is called from."""
    leaves, tree = jax.tree.flatten((args, kwargs))
    traced = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    axes = frozenset().union(*map(_varying, traced.values()))
    if not axes:
        return function(*args, **kwargs)

    def marked(x: Array) -> Array:
        return jax.lax.pcast(x, tuple(axes - _varying(x)), to="varying")

    def as_one_shard(f: Callable[..., Any], *given: object) -> Any:
        plain = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), given)
        jaxpr, shapes = jax.make_jaxpr(lambda *x: jax.jit(f)(*x), return_shape=True)(*plain)
        out = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(marked, out))

    def flat(given: dict[int, Array]) -> Any:
        args, kwargs = jax.tree.unflatten(tree, [given.get(i, x) for i, x in enumerate(leaves)])
        return function(*args, **kwargs)

    def pull_back(given: dict[int, Array], cotangents: list[Array]) -> dict[int, Any]:
        active = {i: x for i, x in given.items() if _is_real(x)}
        return jax.vjp(lambda x: _reals(flat(given | x)), active)[1](cotangents)[0]

    @own_settings()
    def backward(given: dict[int, Array], cotangents: object) -> tuple[dict[int, Any]]:
        return (dict.fromkeys(given) | as_one_shard(pull_back, given, _reals(cotangents)),)

    # The reverse pass must be traced as for one shard too.
    call = jax.custom_vjp(lambda given: as_one_shard(flat, given))
    call.defvjp(own_settings()(lambda given: (as_one_shard(flat, given), given)), backward)
    return call(jax.tree.map(marked, traced))


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _reals(tree: object) -> list[Array]:
    return list(filter(_is_real, jax.tree.leaves(tree)))
