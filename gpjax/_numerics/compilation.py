"""`jax.jit` with compiler options that shorten the first call on a CPU.

Small work is compiled with XLA's optimiser off, and large work with it on. Only the function and
the shapes of its arguments decide which, so the same call always runs the same code. Under the
caller's own `jit` no option applies, and everything is optimised.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
Options = dict[str, bool | int | str]

# XLA's older CPU emitters compile in half the time; JAX 0.10 is the last to have them.
# Unless asked, XLA uses half the width of a processor's 512-bit vectors.
_ALWAYS: Options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# A third of the time to compile, for code that runs about twice as long.
_QUICK: Options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# XLA shares out loops over a few thousand numbers, which take less time than waking a thread.
_SERIAL: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# From an argument of this many numbers on, a few limits repay the optimiser's seconds.
_LARGE = 2**16
# Each compiled program takes some hundreds of memory maps, and Linux allows a process 65,530.
_MOST_PROGRAMS = 160


class Signature(NamedTuple):
    """All that decides which program a call runs."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]
    tree: Any  # the arguments' structure
    leaves: tuple[tuple[tuple[int, ...], object], ...]  # the shape and type of each


# Given a signature, its function of the leaves and an example of those, a store returns a function
# that computes the same. The command's keeps traces between runs; the library sets none.
Store = Callable[[Signature, Callable[..., Any], list[Any]], Callable[..., Any]]
store: ContextVar[Store | None] = ContextVar("store", default=None)

_programs: dict[Signature, Any] = {}  # the latest used comes last
_lock = threading.RLock()


def tracing(*trees: object) -> bool:
    """Whether values are out of Python's reach: under `jit`, or inputs of a transform."""
    leaves = [*jax.tree.leaves(trees), jax.lax.stop_gradient(0.0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def jit(*static: str, quick: bool | int = _LARGE, serial: bool = False) -> Callable[[F], F]:
    """`jax.jit`, for a function or a pytree's method. `static` names keyword-only arguments.

    `quick` is the size of the largest argument from which the optimiser is on. True keeps it off
    at any size, and False keeps it on, for a function that runs for longer than it compiles.
    `serial` keeps a chain of small steps on one thread.
    """

    def decorate(function: F) -> F:
        plain = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            settings = {name: keywords.pop(name) for name in static if name in keywords}
            leaves, tree = jax.tree.flatten((arguments, keywords))
            if tracing(leaves):
                return plain(*arguments, **keywords, **settings)
            types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
            signature = Signature(function, tuple(settings.items()), tree, types)
            with _lock:
                program = _programs.pop(signature, None) or _build(signature, leaves, quick, serial)
                _programs[signature] = program
                if len(_programs) > _MOST_PROGRAMS:
                    _programs.pop(next(iter(_programs))).clear_cache()
            return program(*leaves)

        return cast(F, run)

    return decorate


def _build(signature: Signature, leaves: list[Any], quick: bool | int, serial: bool) -> Any:
    """A `jax.jit` for one signature alone, so that its code can be freed alone."""

    def flat(*leaves: Any) -> Any:
        arguments, keywords = jax.tree.unflatten(signature.tree, leaves)
        return signature.function(*arguments, **keywords, **dict(signature.static))

    flat.__name__ = signature.function.__name__
    small = quick is True or max(map(np.size, leaves), default=0) < quick
    options = _options(small, serial)
    if keep := store.get():
        # Exported programs tie their results to a device. `jit` would compile anew for each mix
        # of such arguments and loose ones.
        device = jax.sharding.make_single_device_sharding(jax.devices()[0])
        return jax.jit(keep(signature, flat, leaves), compiler_options=options, in_shardings=device)
    return jax.jit(flat, compiler_options=options)


def _options(quick: bool, serial: bool) -> Options:
    if jax.default_backend() != "cpu":
        return {}
    known = _known(*(_ALWAYS | _QUICK | _SERIAL).items())
    wanted = _ALWAYS | (_QUICK if quick else {}) | (_SERIAL if serial else {})
    return {name: value for name, value in wanted.items() if name in known}


@functools.cache
def _known(*options: tuple[str, bool | int | str]) -> set[str]:
    """The names of those options that this version of XLA takes."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {option[0] for option in options if len(options) > 1 and _known(option)}
    return set(dict(options))
