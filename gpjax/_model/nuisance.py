"""What every kind of nuisance shares."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpjax._model import checks
from gpjax._model.builder import Builder, Column
from gpjax._model.tree import Tree, read_only


class Process(NamedTuple):
    """Where a process is, and its nominal yields: `unit` times its base, under a sideband."""

    column: Column
    nominal: Any
    unit: Any


@dataclass(frozen=True, eq=False)
class Nuisance(Tree):
    """A new kind states its fields, which of them map processes to numbers, and its effect."""

    def __post_init__(self) -> None:
        for field in self._leaves:
            if getattr(self, field) is not getattr(type(self), field, ...):  # Not left out.
                vars(self)[field] = by_process(field, getattr(self, field))
        sides = [set(getattr(self, field)) for field in self._leaves if getattr(self, field)]
        if sides and (lone := sides[0] ^ sides[-1]):
            raise ValueError(
                f"{min(lone)!r} is in only one of up and down; give both for each process"
            )

    def _add(self, builder: Builder, processes: Mapping[str, Process]) -> None:
        raise NotImplementedError

    def _faults(self, yields: Mapping[str, Any]) -> Iterator[checks.Fault]:
        for label, _, x in self._entries():
            yield amount(label, x)

    def _moves(self) -> tuple[str, ...]:
        return tuple(name for _, name, _ in self._entries())

    def _entries(self) -> Iterator[tuple[str, str, Any]]:
        """Each array, after its label for messages and its process."""
        for field in self._leaves:
            for name, x in (getattr(self, field) or {}).items():
                yield f"{field}[{name!r}]", name, x


def amount(label: str, x: Any) -> checks.Fault:
    wrong = ~((x >= 0) & (x < np.inf))
    return checks.Fault(label, x, wrong, "it must be finite and not negative", x.ndim > 0)


def by_process(argument: str, given: Any, empty: bool = False) -> OrderedDict[str, Any]:
    """Each process's scalar or array. JAX would sort the keys of a plain dict."""
    if not isinstance(given, Mapping) or not (given or empty):
        raise ValueError(
            f"{argument} is {given!r:.80}; give a dict from the names of processes to numbers"
        )
    for name in (name for name in given if not isinstance(name, str)):
        raise ValueError(f"{argument} has the key {name!r:.80}; a process's name is a string")
    arrays = (read_only(checks.array(f"{argument}[{name!r}]", x)) for name, x in given.items())
    return OrderedDict(zip(given, arrays, strict=True))
