"""Compilation: quick at first, and thorough once a program has run long enough to repay it.

XLA compiles on one core and without Python's lock, so it does that on threads, while Python traces
or runs something else. A thread only fills JAX's own cache: no result passes through it.
"""

import contextlib
import functools
import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent import futures
from contextvars import ContextVar
from typing import Any

import jax

from gpjax._numerics.settings import own_settings

# XLA's older CPU emitters compile in half the time. JAX 0.10 is the last to have them.
# Unless asked, XLA uses half the width of a processor's 512-bit vectors.
_THOROUGH = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# XLA shares out loops over a few thousand numbers, which take less time than waking a thread.
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# A task has about four programs that take long to compile.
_THREADS = futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "gpjax-compile")

# Given a description of a traced program and a way to export it, gives the `jax.export.Exported`,
# or None. The command keeps them between runs; the library sets none.
Store = Callable[[str, Callable[[], Any]], Any]
store: ContextVar[Store | None] = ContextVar("store", default=None)


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those that this XLA takes."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return dict(option for option in options if len(options) > 1 and _known(option))
    return dict(options)


def _options(quick: bool, serial: bool) -> dict[str, Any]:
    """They concern the CPU alone."""
    if jax.default_backend() != "cpu":
        return {}
    known = _known(*(_THOROUGH | _QUICK | _SERIAL).items())
    wanted = _THOROUGH | (_QUICK if quick else {}) | (_SERIAL if serial else {})
    return {name: value for name, value in known.items() if name in wanted}


def abstract(leaves: Sequence[Any]) -> list[Any]:
    """The shapes and types of arrays, or of tracers."""
    types = map(jax.typeof, leaves)
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]


class Code:
    """A function under `jit` with one tier's options, which may be compiled ahead of its call."""

    def __init__(self, function: Callable[..., Any], quick: bool, serial: bool = False) -> None:
        settings: dict[str, Any] = {"compiler_options": _options(quick, serial)}
        if store.get():
            # Exported programs tie their results to a device. `jit` would compile anew for each
            # mix of such arguments and loose ones.
            settings["in_shardings"] = jax.sharding.SingleDeviceSharding(jax.devices()[0])
        self.jitted: Any = jax.jit(function, **settings)
        self.job: futures.Future[Any] | None = None

    def begin(self, leaves: Sequence[Any]) -> None:
        lowered = self.jitted.lower(*abstract(leaves))
        # Threads take no work once Python has begun to exit.
        with contextlib.suppress(RuntimeError):
            self.job = _THREADS.submit(own_settings()(lowered.compile))

    @property
    def ready(self) -> bool:
        return self.job is not None and self.job.done()

    def __call__(self, *leaves: Any) -> Any:
        # If no thread has got to it, or one has failed, the call itself compiles.
        if self.job and not self.job.done() and not self.job.cancel():
            futures.wait([self.job])
        return self.jitted(*leaves)


class Tiers:
    """A function for one shape of arguments, as `first` until its thorough code is ready.

    That takes about twice as long to compile as quick code, and runs several times as fast. It is
    begun once calls that are each under `brief` seconds have taken `patience` seconds in all.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        first: Any,
        patience: float,
        brief: float = math.inf,
        serial: bool = False,
    ) -> None:
        self.function, self.first, self.patience, self.brief = function, first, patience, brief
        self.serial = serial
        self.thorough: Code | None = None
        # A run counts as the least of the last few, since compiling or other work may hold it up.
        self.recent = deque([0.0], maxlen=4)

    def __call__(self, *leaves: Any) -> Any:
        if self.thorough:
            return (self.thorough if self.thorough.ready else self.first)(*leaves)
        if self.patience == math.inf:
            return self.first(*leaves)
        start = time.perf_counter()
        out = jax.block_until_ready(self.first(*leaves))
        self.recent.append(time.perf_counter() - start)
        took = min(self.recent)
        self.patience -= took if took < self.brief else 0.0
        if self.patience < 0:
            self.thorough = Code(self.function, quick=False, serial=self.serial)
            self.thorough.begin(leaves)
        return out

    def release(self) -> None:
        for code in (self.first, self.thorough):
            if isinstance(code, Code):
                code.jitted.clear_cache()
