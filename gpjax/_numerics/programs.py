"""Compilation: quick at first, and thorough once a program has run long enough to repay it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def program(*static: str, quick: bool = True) -> Callable[[F], F]:
    """`jax.jit`, for a function or a pytree's method. `static` names keyword-only arguments."""
    return lambda function: cast(F, jax.jit(function, static_argnames=static))
