"""What every kind of nuisance shares."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from gpjax._model import checks
from gpjax._model.builder import Builder, Column


class Process(NamedTuple):
    """Where a process is, and its nominal yields: `unit` times its base, under a sideband."""

    column: Column
    nominal: Any
    unit: Any


@jax.tree_util.register_pytree_with_keys_class
class Named(Mapping[str, Any]):
    """A read-only mapping that keeps its order as a pytree. JAX sorts a dict's keys."""

    def __init__(self, items: Any = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> Any:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), x) for name, x in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Named":
        return cls(zip(names, values, strict=True))


class Nuisance:
    """A dataclass and a pytree. A new kind states its fields, and its effect in `_add`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        raise NotImplementedError

    def _faults(self, yields: Mapping[str, Any]) -> Iterator[checks.Fault]:
        for label, _, x in self._entries():
            yield amount(label, x)

    def _moves(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, name, _ in self._entries()))

    def _entries(self) -> Iterator[tuple[str, str, Any]]:
        """Each array, after its label for messages and its process."""
        for field in self._traced():
            for name, x in (getattr(self, field) or {}).items():
                yield f"{field}[{name!r}]", name, x

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    @classmethod
    def _traced(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.name not in cls._static]

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._traced()]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> "Nuisance":
        nuisance = object.__new__(cls)
        vars(nuisance).update(zip((*cls._traced(), *cls._static), (*leaves, *static), strict=True))
        return nuisance


def amount(label: str, x: Any) -> checks.Fault:
    wrong = ~((x >= 0) & (x < np.inf))
    return checks.Fault(label, x, wrong, "it must be finite and not negative", x.ndim > 0)


def by_process(argument: str, given: Any, empty: bool = False) -> Named:
    """A mapping from processes to scalars, or to arrays of one value per channel."""
    if not isinstance(given, Mapping) or not (given or empty):
        raise ValueError(
            f"{argument} is {given!r:.80}; give a dict from the names of processes to numbers"
        )
    arrays = {}
    for name, value in given.items():
        if not isinstance(name, str):
            raise ValueError(f"{argument} has the key {name!r:.80}; a process's name is a string")
        x = checks.array(f"{argument}[{name!r}]", value)
        if x.ndim > 1:
            raise ValueError(
                f"{argument}[{name!r}] has shape {x.shape}; give one value per channel,"
                " and use jax.vmap for batches"
            )
        # NumPy's broadcast views are read-only, which keeps the model immutable.
        arrays[name] = x * 1.0 if checks.traced(x) else np.broadcast_to(x, x.shape)
    return Named(arrays)


def paired(up: Mapping[str, Any], down: Mapping[str, Any] | None) -> None:
    if down is not None and set(up) != set(down):
        lone = min(set(up) ^ set(down))
        raise ValueError(f"{lone!r} is in only one of up and down; give both for each process")
