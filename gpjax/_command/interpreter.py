"""Run a traced JAX function with NumPy, in place of compiling it.

XLA takes seconds to compile a limit that then runs for milliseconds. That suits a library, but
the command sets one limit and exits. So it walks the same jaxpr, operation by operation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from gpjax._command import cache
from gpjax._command.operations import Equation, operation
from gpjax._command.program import Program, translate
from gpjax._loops import tracing

_LOADED: dict[str, Any] = {}


def run(function: Any, settings: dict[str, Any], *arguments: Any) -> Any:
    """`function(*arguments, **settings)` for a jitted function whose settings are static."""
    if tracing(arguments):
        return function(*arguments, **settings)
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [np.asarray(x) for x in leaves]
    named = {name: getattr(value, "__name__", value) for name, value in settings.items()}
    key = repr(
        (function.__name__, named, tree, [(x.shape, x.dtype) for x in leaves], jax.__version__)
    )

    def trace() -> tuple[Program, Any]:
        traced = function.trace(*arguments, **settings)
        return translate(traced.jaxpr), jax.tree.structure(traced.out_info)

    with np.errstate(all="ignore"):
        if key not in _LOADED:
            try:
                program, outputs = cache.kept(key, trace)
            except NotImplementedError:
                return function(*arguments, **settings)
            _LOADED[key] = _load(program), outputs
        execute, outputs = _LOADED[key]
        return jax.tree.unflatten(outputs, execute(*leaves))


def _load(program: Program) -> Callable[..., list[Any]]:
    steps = [
        (_step(e), read, written if e.several else written[0]) for e, read, written in program.steps
    ]

    def execute(*arguments: Any) -> list[Any]:
        values = [*arguments, *program.slots]
        get = values.__getitem__
        for f, read, written in steps:
            if isinstance(written, int):
                values[written] = f(*map(get, read))
            else:
                for i, value in zip(written, f(*map(get, read)), strict=True):
                    values[i] = value
        return [values[i] for i in program.outputs]

    return execute


def _step(equation: Equation) -> Callable[..., Any]:
    p: Any = {
        name: _load(x) if isinstance(x, Program) else x for name, x in equation.params.items()
    }
    if equation.name == "cond":
        branches = [_load(branch) for branch in p["branches"]]
        return lambda index, *rest: branches[index](*rest)
    if equation.name in ("while", "scan"):
        return partial(_while if equation.name == "while" else _scan, **p)
    return operation(equation)


def _while(*given: Any, test: Any, body: Any, for_test: int, for_body: int) -> Any:
    state = given[for_test + for_body :]
    while test(*given[:for_test], *state)[0]:
        state = body(*given[for_test : for_test + for_body], *state)
    return state


def _scan(*given: Any, body: Any, order: range, whole: int, carried: int) -> list[Any]:
    fixed, state, rows = given[: whole - carried], given[whole - carried : whole], []
    for i in order:
        out = body(*fixed, *state, *[x[i] for x in given[whole:]])
        state = out[:carried]
        rows.append(out[carried:])
    return [*state, *(np.array(column[:: order.step]) for column in zip(*rows, strict=True))]
