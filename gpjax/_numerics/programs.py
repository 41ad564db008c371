"""Compilation: quick at first, and thorough once a program has run long enough to repay it."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# XLA's older CPU emitters compile in half the time. JAX 0.10 is the last to have them.
_THOROUGH = {"xla_cpu_use_fusion_emitters": False}
_QUICK = {"xla_backend_optimization_level": 0}
# In seconds. A first call that found its code in a cache says nothing of the cost of compiling.
_SLOW_RUN, _LEAST_CREDIT = 0.005, 0.5
_BRIEF, _HOT = 0.05, 3.0

# Given a description of a traced program and a way to export it, gives the `jax.export.Exported`,
# or None. The command keeps them between runs; the library sets none.
Store = Callable[[str, Callable[[], Any]], Any]
store: ContextVar[Store | None] = ContextVar("store", default=None)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Float64 and NumPy's promotion, whatever the caller has chosen."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def tracing(*trees: Any) -> bool:
    """Whether values are out of Python's reach: under `jit`, or inputs of a transform."""
    leaves = [*jax.tree.leaves(trees), jax.lax.stop_gradient(0.0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def _options(quick: bool) -> dict[str, Any]:
    """The options that this XLA knows. They concern the CPU alone."""
    known: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        for name, value in (_THOROUGH | _QUICK if quick else _THOROUGH).items():
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: None, compiler_options={name: value})()
                known[name] = value
    return known


class _Tiers:
    """One function for one shape of arguments.

    Thorough compilation takes about twice as long as quick, and gives code several times as
    fast. So it comes once the quick code has run for as long as its own first call took, or at
    once if its runs are so slow that they soon would.
    """

    def __init__(self, function: Callable[..., Any], quick: bool) -> None:
        self.function, self.quick = function, quick
        self.compiled: Any = jax.jit(function, compiler_options=_options(quick))
        self.runs, self.credit, self.fastest = 0, 0.0, math.inf

    def __call__(self, *leaves: Any) -> Any:
        if self.quick and self.runs > 2 and (self.credit < 0 or self.fastest > _SLOW_RUN):
            self.compiled = jax.jit(self.function, compiler_options=_options(False))
            self.quick = False
        if not self.quick:
            return self.compiled(*leaves)
        start = time.perf_counter()
        out = jax.block_until_ready(self.compiled(*leaves))
        took = time.perf_counter() - start
        self.credit += -took if self.runs else max(took, _LEAST_CREDIT)
        self.runs, self.fastest = self.runs + 1, min(self.fastest, took)
        return out


# The programs in memory, with the latest used last. Each takes some hundreds of memory maps, and
# Linux allows a process 65,530.
_COMPILED: dict[Any, _Tiers] = {}
_MOST_COMPILED = 160


def _flat(function: Callable[..., Any], shapes: Any, leaves: list[Any]) -> Callable[..., Any]:
    """The function of its arguments' leaves alone, from the store if there is one."""
    tree, _, settings = shapes

    def flat(*leaves: Any) -> Any:
        arguments, keywords = jax.tree.unflatten(tree, leaves)
        return function(*arguments, **keywords, **dict(settings))

    keep, description = store.get(), f"{function.__module__}.{function.__qualname__}{shapes}"
    kept = keep and keep(description, lambda: jax.export.export(jax.jit(flat))(*leaves))

    def named(*leaves: Any) -> Any:
        return kept.call(*leaves) if kept else flat(*leaves)

    named.__name__ = function.__name__
    return named


def _signature(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


def fused_when_hot(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """For `function(settings, arrays)`, which joins programs and has hashable `settings`.

    Python's steps between short programs take longer than they do. So once brief calls of one
    shape have run for about as long as it takes, the whole is compiled as one.
    """
    whole = program("settings", quick=False)(lambda arrays, settings: function(settings, arrays))
    spent: dict[Any, float] = {}

    @functools.wraps(function)
    def run(settings: Any, arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        if tracing(leaves):
            return function(settings, arrays)
        key, start = (settings, tree, _signature(leaves)), time.perf_counter()
        if spent.get(key, 0.0) > _HOT:
            return whole(arrays, settings=settings)
        out = function(settings, arrays)
        took = time.perf_counter() - start
        spent[key] = spent.get(key, 0.0) + took * (took < _BRIEF)
        return out

    return run


def program(*static: str, quick: bool | int = True) -> Callable[[F], F]:
    """`jax.jit`, for a function or a pytree's method. `static` names keyword-only arguments.

    A function that runs for longer than it compiles should not be `quick`. If that depends on
    the size of its arguments, `quick` is the array size from which it should not.
    """

    def decorate(function: F) -> F:
        plain = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            settings = {name: keywords.pop(name) for name in static if name in keywords}
            leaves, tree = jax.tree.flatten((arguments, keywords))
            if tracing(leaves):
                return plain(*arguments, **keywords, **settings)
            shapes = tree, _signature(leaves), tuple(settings.items())
            if (tiers := _COMPILED.pop((function, shapes), None)) is None:
                small = quick is True or max(map(np.size, leaves), default=0) < quick
                tiers = _Tiers(_flat(function, shapes, leaves), small)
            _COMPILED[function, shapes] = tiers
            if len(_COMPILED) > _MOST_COMPILED:
                _COMPILED.pop(next(iter(_COMPILED))).compiled.clear_cache()
            return tiers(*leaves)

        return cast(F, run)

    return decorate
