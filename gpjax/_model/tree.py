"""What models and nuisances share: they are pytrees of arrays with one entry per channel."""

import functools
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from gpjax._model import checks
from gpjax._numerics.arrays import AnyArray, namespace
from gpjax._numerics.settings import own_settings

M = TypeVar("M", bound="Tree")
T = TypeVar("T")


class Tree:
    """A pytree of the attributes in `_leaves` and `_static`, which JAX rebuilds without checks."""

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        # A user's subclass is the user's to register.
        if cls.__module__.startswith("gpjax."):
            jax.tree_util.register_pytree_with_keys_class(cls)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._leaves]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> Self:
        tree = object.__new__(cls)
        vars(tree).update(zip(cls._leaves + cls._static, (*leaves, *static), strict=True))
        return tree

    @classmethod
    def _of(cls, **attributes: Any) -> Self:
        """With no checks. Attributes that are not given are None."""
        static, leaves = (tuple(map(attributes.get, x)) for x in (cls._static, cls._leaves))
        return cls.tree_unflatten(static, leaves)

    def _replace(self, **changes: Any) -> Self:
        tree = object.__new__(type(self))
        vars(tree).update(vars(self), **changes)
        return tree

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickling makes NumPy's arrays writeable."""
        for name, x in state.items():
            vars(self)[name] = read_only(x) if isinstance(x, np.ndarray) else x

    @property
    def _steady(self) -> bool:
        """Whether the values are known, and no attribute is an array that can be written to."""
        own = [getattr(self, name) for name in self._leaves]
        writeable = any(isinstance(x, np.ndarray) and x.flags.writeable for x in own)
        return not writeable and not any(map(checks.traced, jax.tree.leaves(own)))


def remembered(method: Callable[[M], T]) -> Callable[[M], T]:
    """Runs a method under the library's settings. A steady tree's result is kept while it lives."""
    results: dict[int, T] = {}

    @functools.wraps(method)
    def recall(tree: M) -> T:
        if id(tree) in results:
            return results[id(tree)]
        with own_settings():
            result = method(tree)
        if tree._steady:
            results[id(tree)] = result
            weakref.finalize(tree, results.pop, id(tree), None)
        return result

    return recall


def read_only(x: AnyArray, shape: int | None = None) -> AnyArray:
    """As real numbers, broadcast. NumPy's broadcast views keep a model immutable."""
    x = x * 1.0 if x.dtype.kind in "biu" else x
    return namespace(x).broadcast_to(x, x.shape if shape is None else shape)


def channel_count(arrays: Mapping[str, AnyArray]) -> int:
    """The one length of those arrays that are not scalars."""
    for name, x in arrays.items():
        if x.ndim > 1:
            raise ValueError(
                f"{name} has shape {x.shape}; give one value per channel,"
                " and use jax.vmap for batches"
            )
    lengths = [(name, len(x)) for name, x in arrays.items() if x.ndim]
    first, size = lengths[0] if lengths else ("", 1)
    if others := [entry for entry in lengths if entry[1] != size]:
        listed = ", ".join(f"{name} has {n}" for name, n in dict(lengths[:4] + others[:1]).items())
        raise ValueError(f"the lengths differ ({listed}); give one value per channel, or a scalar")
    if not 1 <= size <= checks.MAX_CHANNELS:
        raise ValueError(
            f"{first} has {size:,} channels; the limit is 1 to {checks.MAX_CHANNELS:,}"
        )
    return size
