"""A user's JAX function as a comparable program, with the numbers that it closes over taken out.

Those numbers become leaves of the model, so they may be traced, and two functions that differ
only in them share compiled code.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from gpjax._numerics.arrays import AnyArray, in_float64

_PRIMITIVES = {p.name: p for p in vars(core.primitives).values() if isinstance(p, core.Primitive)}


class Operation(NamedTuple):
    """An operand is a place among the program's inputs and the results so far, or (value, type)."""

    primitive: str
    options: tuple[tuple[str, Hashable], ...]
    operands: tuple[int | tuple[float, np.dtype[Any]], ...]


@dataclass(frozen=True)
class Operations:
    """A straight program, which gives the value at the place `result`."""

    steps: tuple[Operation, ...]
    result: int

    def __call__(self, *inputs: Any) -> jax.Array:
        values = list(inputs)
        for name, options, operands in self.steps:
            taken = (values[x] if isinstance(x, int) else np.array(*x) for x in operands)
            values.append(_PRIMITIVES[name].bind(*taken, **dict(options)))
        return values[self.result]


@dataclass(frozen=True, eq=False)
class Nested:
    """A program with loops, branches or derivatives of its own. It is equal only to itself."""

    jaxpr: core.Jaxpr

    def __call__(self, *inputs: Any) -> jax.Array:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])[0]


@dataclass(frozen=True)
class Hoisted:
    """A function of constants, which are all floats in a model, and then of scalars."""

    program: Operations | Nested
    types: tuple[np.dtype[Any], ...]

    def __call__(self, *inputs: Any) -> jax.Array:
        constants = (
            (x if dtype.kind == "f" else jnp.rint(x)).astype(dtype)
            for x, dtype in zip(inputs, self.types, strict=False)
        )
        return self.program(*constants, *inputs[len(self.types) :])


def hoisted(
    function: Callable[..., Any], count: int
) -> tuple[Hoisted, tuple[AnyArray, ...], tuple[int, ...]]:
    """For a function of `count` scalars: its program, its constants and the shape of its result."""
    # Without `jit`, the steps of jax.numpy's own functions stand in the one program.
    with jax.disable_jit():
        trace = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x)) * np.float64(1))
        closed = trace(*[jax.ShapeDtypeStruct((), float)] * count)
    if closed.out_avals[0].dtype.kind == "c":
        raise TypeError("the result is complex")
    jaxpr, constants = closed.jaxpr, list(closed.consts)
    program: Operations | Nested = Nested(jaxpr)
    if all(map(_is_plain, jaxpr.eqns)) and isinstance(jaxpr.outvars[0], core.Var):
        program, literals = _operations(jaxpr)
        constants += literals
    arrays = [x if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in constants]
    for x in (x for x in arrays if x.dtype.kind == "c"):
        raise TypeError(f"it holds a number of type {x.dtype}; give real and imaginary parts")
    floats = tuple(in_float64([x.astype(float) for x in arrays]))
    return Hoisted(program, tuple(x.dtype for x in arrays)), floats, closed.out_avals[0].shape


def _is_plain(equation: core.JaxprEqn) -> bool:
    primitive = equation.primitive
    nested = primitive.multiple_results or any(True for _ in core.jaxprs_in_params(equation.params))
    return _PRIMITIVES.get(primitive.name) is primitive and not nested


def _operations(jaxpr: core.Jaxpr) -> tuple[Operations, list[Any]]:
    """The program, which takes its real literals after its other constants, and those literals."""
    # A power has no derivative in its exponent below zero, so an exponent stays in the program.
    literals = {
        (i, j): x.val
        for i, equation in enumerate(jaxpr.eqns)
        for j, x in enumerate(equation.invars)
        if isinstance(x, core.Literal) and np.asarray(x.val).dtype == float and np.isfinite(x.val)
        if (equation.primitive.name, j) != ("pow", 1)
    }
    results = [equation.outvars[0] for equation in jaxpr.eqns]
    order = [*jaxpr.constvars, *literals, *jaxpr.invars, *results]
    place = {x: i for i, x in enumerate(order)}

    def operand(i: int, j: int, x: Any) -> Any:
        if isinstance(x, core.Var) or (i, j) in literals:
            return place[x if isinstance(x, core.Var) else (i, j)]
        return np.asarray(x.val).item(), x.aval.dtype

    steps = tuple(
        Operation(
            equation.primitive.name,
            tuple(equation.params.items()),
            tuple(operand(i, j, x) for j, x in enumerate(equation.invars)),
        )
        for i, equation in enumerate(jaxpr.eqns)
    )
    return Operations(steps, place[jaxpr.outvars[0]]), [np.float64(x) for x in literals.values()]
