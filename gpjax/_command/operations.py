"""JAX's primitives in NumPy, for the interpreter. Those not listed are left to JAX."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import primitives

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in ["add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge", "xor"]
    },
    **{
        name: getattr(np, name)
        for name in [
            "abs",
            "sign",
            "sqrt",
            "square",
            "exp",
            "expm1",
            "log",
            "log1p",
            "log2",
            "sin",
            "cos",
            "tanh",
            "floor",
            "ceil",
        ]
    },
    "erf": np.vectorize(math.erf, otypes=[float]),
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "pow": np.power,
    "rem": np.fmod,
    "is_finite": np.isfinite,
}
_REDUCTIONS = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.logical_and,
    "reduce_or": np.logical_or,
}


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Equation(NamedTuple):
    """A primitive's name and parameters, and the `Type` of its first input and first output."""

    name: str
    params: dict[str, Any]
    first: Any
    out: Any
    several: bool


def operation(equation: Equation) -> Callable[..., Any]:
    """The function that an equation applies to its inputs."""
    name, p, first, out, _ = equation
    match name:
        case _ if name in _ELEMENTWISE:
            return _ELEMENTWISE[name]
        case _ if name in _REDUCTIONS:
            return lambda x: _REDUCTIONS[name].reduce(x, p["axes"], out.dtype)
        case "div" if out.dtype.kind == "f":
            return operator.truediv
        case "integer_pow":
            return lambda x: x * x * x if p["y"] == 3 else x ** p["y"]
        case "round" if p["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "select_n" if first.dtype == bool:
            return lambda which, no, yes: (
                np.where(which, yes, no) if which.ndim else (yes if which else no)
            )
        case "convert_element_type" if first.dtype.kind != "c":
            return lambda x: x.astype(out.dtype, copy=False)
        case "iota":
            return lambda: np.indices(out.shape, out.dtype)[p["dimension"]]
        case "broadcast_in_dim":
            sizes = dict(zip(p["broadcast_dimensions"], first.shape, strict=True))
            shape = tuple(sizes.get(axis, 1) for axis in range(len(out.shape)))
            return lambda x: (
                x.reshape(shape) if shape == out.shape else np.full(out.shape, x.reshape(shape))
            )
        case "reshape" | "squeeze" if name == "squeeze" or p["dimensions"] is None:
            return operator.methodcaller("reshape", out.shape)
        case "transpose":
            return lambda x: x.transpose(p["permutation"])
        case "rev":
            return lambda x: np.flip(x, p["dimensions"])
        case "concatenate":
            return lambda *x: np.concatenate(x, p["dimension"])
        case "stack":
            return lambda *x: np.stack(x, p["axis"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, p["axis"], 0))
        case "slice":
            strides = p["strides"] or [1] * len(out.shape)
            return operator.itemgetter(
                tuple(map(slice, p["start_indices"], p["limit_indices"], strides))
            )
        case "dynamic_slice":
            return lambda x, *starts: _window(x, starts, out.shape)
        case "pad" if all(min(low, high) >= 0 == gap for low, high, gap in p["padding_config"]):
            return lambda x, fill: np.pad(
                x, [c[:2] for c in p["padding_config"]], constant_values=fill
            )
        case "fft" if p["fft_type"] == lax.FftType.RFFT and len(p["fft_lengths"]) == 1:
            return np.fft.rfft
        case "fft" if p["fft_type"] == lax.FftType.IRFFT and len(p["fft_lengths"]) == 1:
            return lambda x: np.fft.irfft(x, *p["fft_lengths"])
        case "dot_general" if not p["dimension_numbers"][1][0]:
            return lambda a, b: np.tensordot(a, b, p["dimension_numbers"][0])
        case "sort" if p["num_keys"] == 1:
            axis = p["dimension"]
            return lambda *x: [
                np.take_along_axis(y, np.argsort(x[0], axis, "stable"), axis) for y in x
            ]
        case "gather":
            return lambda x, starts: _gather(x, starts, out.shape, p)
        case "scatter-add":
            return lambda x, starts, updates: _scatter_add(x, starts, updates, p)
    primitive = getattr(primitives, f"{name}_p", None)
    if primitive is None:
        raise NotImplementedError(name)
    compiled = jax.jit(lambda *x: primitive.bind(*x, **p))
    return lambda *x: jax.tree.map(np.asarray, compiled(*x))


def _window(x: np.ndarray, starts: Any, shape: tuple[int, ...]) -> np.ndarray:
    starts = [
        max(0, min(start, size - n)) for start, size, n in zip(starts, x.shape, shape, strict=True)
    ]
    return x[tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]


def _addresses(
    x: np.ndarray, starts: np.ndarray, shape: tuple[int, ...], numbers: Any
) -> tuple[Any, Any]:
    """Where in `x`, flattened, each element of a gather or a scatter is, and if it is in bounds.

    The two kinds of dimension numbers list the same five things in the same order.
    """
    window, collapsed, mapped, batched, batches = numbers
    grid = np.indices(shape, sparse=True)
    outer = [axis for axis in range(len(shape)) if axis not in window]
    sliced = [axis for axis in range(x.ndim) if axis not in collapsed + batched]
    offsets = {axis: grid[i] for axis, i in zip(sliced, window, strict=True)}
    offsets |= {axis: grid[outer[i]] for axis, i in zip(batched, batches, strict=True)}
    address, inside = np.zeros(shape, int), np.True_
    for axis, size in enumerate(x.shape):
        index = offsets.get(axis, np.int64(0))
        if axis in mapped:
            start = np.expand_dims(starts[..., mapped.index(axis)], window)
            clipped = np.minimum(np.maximum(start, 0), size - index.size)
            index, inside = index + clipped, inside & (start == clipped)
        address = address * size + index
    return address, inside


def _gather(x: np.ndarray, starts: np.ndarray, shape: tuple[int, ...], p: Any) -> Any:
    address, inside = _addresses(x, starts, shape, p["dimension_numbers"])
    values = x.ravel()[address]
    if p["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return np.where(inside, values, x.dtype.type(p["fill_value"]))
    return values


def _scatter_add(x: np.ndarray, starts: np.ndarray, updates: Any, p: Any) -> np.ndarray:
    address, inside = _addresses(x, starts, updates.shape, p["dimension_numbers"])
    if p["mode"] != lax.GatherScatterMode.CLIP:
        updates = np.where(inside, updates, 0)
    total = x.flatten()
    np.add.at(total, address.ravel(), updates.ravel())
    return total.reshape(x.shape)
