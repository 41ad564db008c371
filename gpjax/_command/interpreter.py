"""Run a traced JAX program with NumPy, in place of compiling it.

XLA takes seconds to compile a limit that then runs for milliseconds. That suits a library, but
the command sets one limit and exits. So it walks the same jaxpr, operation by operation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from gpjax._command.operations import operation

Program = Callable[..., list[Any]]

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_IDENTITIES = ("stop_gradient", "device_put")


def run(function: Any, settings: dict[str, Any], *arguments: Any) -> Any:
    """`function(*arguments, **settings)` for a jitted function whose settings are static."""
    traced = function.trace(*arguments, **settings)
    with np.errstate(all="ignore"):
        outputs = _program(traced.jaxpr)(*map(np.asarray, jax.tree.leaves(arguments)))
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)


@functools.cache
def _program(jaxpr: Any) -> Program:
    """Flatten a jaxpr into steps that read and write numbered slots."""
    inputs = list(range(len(_open(jaxpr).invars)))
    constants: dict[int, Any] = {}
    steps: list[tuple[Callable[..., Any], list[int], Any]] = []
    size = len(inputs)

    def new(*values: Any) -> int:
        nonlocal size
        constants.update((size, value) for value in values)
        size += 1
        return size - 1

    def inline(jaxpr: Any, arguments: list[int]) -> list[int]:
        body = _open(jaxpr)
        slots = dict(zip(body.invars, arguments, strict=True))
        slots.update(
            zip(
                body.constvars,
                (new(np.asarray(x)) for x in getattr(jaxpr, "consts", ())),
                strict=True,
            )
        )

        def slot(v: Any) -> int:
            return new(np.asarray(v.val, v.aval.dtype)[()]) if isinstance(v, Literal) else slots[v]

        for equation in body.eqns:
            name, read = equation.primitive.name, [slot(v) for v in equation.invars]
            if name in _CALLS:
                written = inline(equation.params[_CALLS[name]], read)
            elif name in _IDENTITIES:
                written = read
            else:
                f, several = _step(equation), equation.primitive.multiple_results
                if not several and all(i in constants for i in read):
                    written = [new(f(*(constants[i] for i in read)))]
                else:
                    written = [new() for _ in equation.outvars]
                    steps.append((f, read, written if several else written[0]))
            slots.update(zip(equation.outvars, written, strict=True))
        return [slot(v) for v in body.outvars]

    outputs = inline(jaxpr, inputs)
    start = [constants.get(i) for i in range(len(inputs), size)]

    def program(*arguments: Any) -> list[Any]:
        values = [*arguments, *start]
        get = values.__getitem__
        for f, read, written in steps:
            if isinstance(written, int):
                values[written] = f(*map(get, read))
            else:
                for i, value in zip(written, f(*map(get, read)), strict=True):
                    values[i] = value
        return [values[i] for i in outputs]

    return program


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _step(equation: Any) -> Callable[..., Any]:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return lambda index, *rest: _program(params["branches"][index])(*rest)
    if name == "while":
        return functools.partial(_while, **params)
    if name == "scan":
        return functools.partial(_scan, equation)
    return operation(equation)


def _while(
    *arguments: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> Any:
    go_on, body, end = _program(cond_jaxpr), _program(body_jaxpr), cond_nconsts + body_nconsts
    state = list(arguments[end:])
    while np.any(active := go_on(*arguments[:cond_nconsts], *state)[0]):
        # Under vmap, each point stops on its own.
        new = body(*arguments[cond_nconsts:end], *state)
        state = (
            new
            if np.ndim(active) == 0
            else [np.where(active.T, a.T, b.T).T for a, b in zip(new, state, strict=True)]
        )
    return state


def _scan(equation: Any, *arguments: Any) -> list[Any]:
    """What is scanned over, or stacked, has one more axis outside the body than inside."""
    jaxpr, length = equation.params["jaxpr"], equation.params["length"]
    body, inner = _program(jaxpr), _open(jaxpr)

    def unchanged(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    whole, carried = (
        unchanged(equation.invars, inner.invars),
        unchanged(equation.outvars, inner.outvars),
    )
    fixed, state, rows = arguments[: whole - carried], list(arguments[whole - carried : whole]), []
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    for i in range(length)[order]:
        out = body(*fixed, *state, *(x[i] for x in arguments[whole:]))
        state = out[:carried]
        rows.append(out[carried:])
    return [*state, *(np.array(column[order]) for column in zip(*rows, strict=True))]
