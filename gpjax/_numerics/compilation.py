"""Programs, which are compiled apart, and the sequences of them that Python runs."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import numpy as np

from gpjax._numerics.tiers import Code, Tiers, abstract, store

F = TypeVar("F", bound=Callable[..., Any])

# The seconds of running that repay a program's thorough compilation, and a whole sequence's.
_PATIENCE, _SEQUENCE_PATIENCE = 1.0, 3.0
# Past this many seconds a call, Python's steps between the programs no longer matter.
_BRIEF = 0.05

# Whether a sequence is being traced only to learn which programs it will call.
foreseeing: ContextVar[bool] = ContextVar("foreseeing", default=False)


def tracing(*trees: Any) -> bool:
    """Whether values are out of Python's reach: under `jit`, or inputs of a transform."""
    leaves = [*jax.tree.leaves(trees), jax.lax.stop_gradient(0.0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def transformed(*trees: Any) -> bool:
    """Whether that is the caller's doing, and not a sequence's look ahead."""
    return tracing(*trees) and not foreseeing.get()


@contextlib.contextmanager
def _foresight(on: bool) -> Iterator[None]:
    token = foreseeing.set(on)
    try:
        yield
    finally:
        foreseeing.reset(token)


# The programs in memory, with the latest used last. Each takes some hundreds of memory maps, and
# Linux allows a process 65,530.
_COMPILED: dict[Any, Tiers] = {}
_MOST_COMPILED = 160
_LOCK = threading.RLock()


def _remembered(key: Any, make: Callable[[], Tiers]) -> Tiers:
    with _LOCK:
        _COMPILED[key] = tiers = _COMPILED.pop(key, None) or make()
        if len(_COMPILED) > _MOST_COMPILED:
            _COMPILED.pop(next(iter(_COMPILED))).release()
        return tiers


def _signature(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


def _flat(function: Callable[..., Any], shapes: Any, leaves: list[Any]) -> Callable[..., Any]:
    """The function of its arguments' leaves alone, from the store if there is one."""
    tree, _, settings = shapes

    @_foresight(False)
    def flat(*leaves: Any) -> Any:
        arguments, keywords = jax.tree.unflatten(tree, leaves)
        return function(*arguments, **keywords, **dict(settings))

    keep, description = store.get(), f"{function.__module__}.{function.__qualname__}{shapes}"
    kept = keep and keep(description, lambda: jax.export.export(jax.jit(flat))(*abstract(leaves)))

    def named(*leaves: Any) -> Any:
        return kept.call(*leaves) if kept else flat(*leaves)

    named.__name__ = function.__name__
    return named


def jit(*static: str, quick: bool | int = True, serial: bool = False) -> Callable[[F], F]:
    """`jax.jit`, for a function or a pytree's method. `static` names keyword-only arguments.

    A function that runs for longer than it compiles should not be `quick`. If that depends on
    the size of its arguments, `quick` is the array size from which it should not. One that is
    a chain of small steps at any size should be `serial`.
    """

    def decorate(function: F) -> F:
        plain = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            settings = {name: keywords.pop(name) for name in static if name in keywords}
            leaves, tree = jax.tree.flatten((arguments, keywords))
            if transformed(leaves):
                return plain(*arguments, **keywords, **settings)
            shapes = tree, _signature(leaves), tuple(settings.items())

            def make() -> Tiers:
                small = quick is True or max(map(np.size, leaves), default=0) < quick
                flat = _flat(function, shapes, leaves)
                patience = _PATIENCE if small else math.inf
                tiers = Tiers(flat, Code(flat, small, serial), patience, serial=serial)
                if foreseeing.get():
                    tiers.first.begin(leaves)
                return tiers

            tiers = _remembered((function, shapes), make)
            return (jax.jit(tiers.function) if foreseeing.get() else tiers)(*leaves)

        return cast(F, run)

    return decorate


def sequence(function: Callable[..., Any], setting: Any, arrays: Any, fusible: bool) -> Any:
    """`function(setting, *arrays)`, which calls programs in turn. `setting` must be hashable.

    Before its first call it is traced, so that those programs compile side by side. If it is
    `fusible`, many brief calls get it compiled as one, which spares Python's steps between them.
    """
    leaves, tree = jax.tree.flatten(arrays)

    def flat(*leaves: Any) -> Any:
        return function(setting, *jax.tree.unflatten(tree, leaves))

    def make() -> Tiers:
        with _foresight(True):
            jax.eval_shape(lambda: flat(*leaves))
        return Tiers(flat, flat, _SEQUENCE_PATIENCE if fusible else math.inf, _BRIEF)

    if tracing(leaves):
        return flat(*leaves)
    return _remembered((function, setting, tree, _signature(leaves)), make)(*leaves)
