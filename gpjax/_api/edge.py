"""The public edge: JAX's settings on the way in, and failures on the way out."""

import functools
from collections.abc import Callable
from typing import NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._model import checks
from gpjax._notices import warn
from gpjax._numerics.arrays import namespace, to_numpy_if_concrete
from gpjax._numerics.settings import own_settings
from gpjax._numerics.sharding import on_each_shard
from gpjax._numerics.status import Status, failure

P = ParamSpec("P")
T = TypeVar("T")

_NEEDS_X64 = (
    "gpjax differentiates in float64 only. Add this line at the top of your program:"
    ' jax.config.update("jax_enable_x64", True)'
)


def without_gradient(tree: T, message: str) -> T:
    """`tree`, set to raise `message` if a derivative passes through it."""

    def guarded(x: object) -> object:
        if not (checks.traced(x) and jnp.issubdtype(x.dtype, jnp.floating)):
            return x
        guard = jax.custom_jvp(lambda x: x)

        @guard.defjvp
        def refuse(primals: object, tangents: object) -> NoReturn:
            raise ValueError(message)

        return guard(x)

    return jax.tree.map(guarded, tree)


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Run under the library's own settings, whatever the caller's, and return JAX arrays."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not jax.config.read("jax_enable_x64") and any(
            map(checks.traced, jax.tree.leaves((args, kwargs)))
        ):
            args, kwargs = without_gradient((args, kwargs), _NEEDS_X64)
        with own_settings():
            return jax.device_put(on_each_shard(function, args, kwargs))

    return wrapper


def marked(status: ArrayLike, wrong: ArrayLike, code: Status) -> Array:
    """`status`, with `code` wherever something is `wrong`."""
    return namespace(status, wrong).where(wrong, code.value, status).astype(np.int32)


def reported(status: ArrayLike, values: T) -> T:
    """`values` with NaN wherever the status is not OK. It warns of those, if it can see them."""
    seen = checks.known(status)
    for code in [] if seen is None else map(Status, np.unique(seen[seen > 0]).astype(int)):
        warn(failure(code))
    return nan_where(status != Status.OK.value, values)


def nan_where(failed: ArrayLike, values: T) -> T:
    """`values` with NaN where they `failed`, by a product, so that derivatives are NaN too."""
    factor = namespace(failed).where(failed, np.nan, 1.0)
    return jax.tree.map(lambda x: x * factor, to_numpy_if_concrete(values))
