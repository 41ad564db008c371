"""A jaxpr as plain data: a flat list of steps that read and write numbered slots."""

from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from gpjax._command.operations import Equation, Type, operation

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_IDENTITIES = ("stop_gradient", "device_put")


class Program(NamedTuple):
    """The arguments fill the first slots, and `slots` is the rest: constants, and None."""

    slots: list[Any]
    steps: list[tuple[Equation, list[int], list[int]]]
    outputs: list[int]


def translate(jaxpr: Any) -> Program:
    """Inline calls and fold constants. Raises NotImplementedError for an unknown primitive."""
    arguments = len(_open(jaxpr).invars)
    slots: list[Any] = [None] * arguments
    steps = []

    def new(value: Any = None) -> int:
        slots.append(value)
        return len(slots) - 1

    def inline(jaxpr: Any, given: list[int]) -> list[int]:
        body = _open(jaxpr)
        given = [new(np.array(x)) for x in getattr(jaxpr, "consts", ())] + given
        place = dict(zip([*body.constvars, *body.invars], given, strict=True))

        def slot(v: Any) -> int:
            dtype = v.aval.dtype
            return new(np.array(v.val, dtype)[()]) if isinstance(v, Literal) else place[v]

        for step in body.eqns:
            name, read = step.primitive.name, [slot(v) for v in step.invars]
            if name in _CALLS:
                written = inline(step.params[_CALLS[name]], read)
            elif name in _IDENTITIES:
                written = read
            else:
                equation = _equation(step)
                f = None if name in ("cond", "while", "scan") else operation(equation)
                if f and not equation.several and all(slots[i] is not None for i in read):
                    written = [new(f(*(slots[i] for i in read)))]
                else:
                    written = [new() for _ in step.outvars]
                    steps.append((equation, read, written))
            place.update(zip(step.outvars, written, strict=True))
        return [slot(v) for v in body.outvars]

    outputs = inline(jaxpr, list(range(arguments)))
    return Program(slots[arguments:], steps, outputs)


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _equation(step: Any) -> Equation:
    name, p = step.primitive.name, step.params
    if name == "cond":
        p = {"branches": [translate(branch) for branch in p["branches"]]}
    elif name == "while":
        if _open(p["cond_jaxpr"]).outvars[0].aval.ndim:
            raise NotImplementedError("a while loop under vmap")
        test, body = translate(p["cond_jaxpr"]), translate(p["body_jaxpr"])
        p = {
            "test": test,
            "body": body,
            "for_test": p["cond_nconsts"],
            "for_body": p["body_nconsts"],
        }
    elif name == "scan":
        # What is scanned over, or stacked, has one more axis outside the body than inside.
        body = _open(p["jaxpr"])
        whole, carried = (
            sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))
            for outside, inside in ((step.invars, body.invars), (step.outvars, body.outvars))
        )
        order = range(p["length"])[:: -1 if p["reverse"] else 1]
        p = {"body": translate(p["jaxpr"]), "order": order, "whole": whole, "carried": carried}
    elif name == "scatter-add":
        p = {key: p[key] for key in ("dimension_numbers", "mode")}
    first, out = (
        Type(v[0].aval.shape, v[0].aval.dtype) if v else None for v in (step.invars, step.outvars)
    )
    return Equation(name, dict(p), first, out, step.primitive.multiple_results)
