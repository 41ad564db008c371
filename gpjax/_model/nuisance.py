"""What every kind of nuisance shares."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gpjax._model import checks
from gpjax._model.constraints import Constraint, Values
from gpjax._model.description import (
    ChannelParameters,
    Expression,
    Regions,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.histograms import is_binned
from gpjax._model.tree import Tree, read_only
from gpjax._numerics.arrays import AnyArray

# `histograms.flattened`, for a model's own bins.
Flatten = Callable[..., AnyArray]


@dataclass
class Draft:
    """The parts of a `Description` that nuisances add to, and what they need to know for that.

    A process's `nominal` yields are `unit` times its base: more than 1 under a sideband.
    """

    regions: Regions
    channels: np.ndarray
    nominal: Mapping[str, AnyArray]
    unit: dict[str, Values] = field(default_factory=dict)
    parameters: dict[str, SharedParameter] = field(default_factory=dict)
    effects: list[SharedEffect] = field(default_factory=list)
    per_channel: list[ChannelParameters] = field(default_factory=list)
    formulas: dict[str, Expression] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Nuisance(Tree):
    """A new kind states its fields, which of them map processes to numbers, and its effect."""

    def __post_init__(self) -> None:
        for name in self._leaves:
            if getattr(self, name) is not getattr(type(self), name, ...):  # Not left out.
                vars(self)[name] = by_process(name, getattr(self, name))
        for name in sorted(self._lone())[:1]:
            raise ValueError(f"{name!r} is in only one of up and down; give both for each process")

    def _lone(self) -> set[str]:
        """The processes that lack a side which they need."""
        return set()

    def _flat(self, name: str, flatten: Flatten, yields: Mapping[str, AnyArray]) -> Self:
        """A copy with arrays for its histograms, which no later change to its dicts can reach."""
        sides = {
            side: {
                process: self._flattened(
                    f"nuisances[{name!r}].{side}[{process!r}]", x, flatten, yields[process]
                )
                if is_binned(x)
                else x
                for process, x in self._side(side).items()
            }
            for side in self._leaves
            if self._side(side)
        }
        return replace(self, **sides)

    def _flattened(
        self, label: str, value: object, flatten: Flatten, nominal: AnyArray
    ) -> AnyArray:
        return flatten(label, value, missing=0.0)

    def _describe(self, name: str, draft: Draft) -> None:
        raise NotImplementedError

    def _declare(self, name: str, draft: Draft, constraint: Constraint) -> None:
        draft.parameters[name] = SharedParameter(type(self).__name__, constraint)

    def _faults(self, yields: Mapping[str, AnyArray]) -> Iterator[checks.Fault]:
        for label, _, x in self._entries():
            yield checks.amount(label, x, per_channel=x.ndim > 0)

    def _moves(self) -> tuple[str, ...]:
        return tuple(name for _, name, _ in self._entries())

    def _side(self, name: str) -> Mapping[str, AnyArray]:
        """One of the fields that map processes to arrays."""
        return getattr(self, name) or {}

    def _entries(self) -> Iterator[tuple[str, str, AnyArray]]:
        """Each array, after its label for messages and its process."""
        for side in self._leaves:
            for name, x in self._side(side).items():
                yield f"{side}[{name!r}]", name, x


def by_process(argument: str, given: object, empty: bool = False) -> OrderedDict[str, Any]:
    """Each process's scalar, array or histograms. JAX would sort the keys of a plain dict."""
    if not isinstance(given, Mapping) or not (given or empty):
        raise ValueError(
            f"{argument} is {given!r:.80}; give a dict from the names of processes to numbers"
        )
    for name in (name for name in given if not isinstance(name, str)):
        raise ValueError(f"{argument} has the key {name!r:.80}; a process's name is a string")
    arrays = (
        x if is_binned(x) else read_only(checks.array(f"{argument}[{name!r}]", x))
        for name, x in given.items()
    )
    return OrderedDict(zip(given, arrays, strict=True))


def some_names(argument: str, given: object) -> tuple[str, ...]:
    """From one name or several."""
    names = given if isinstance(given, list | tuple | set | frozenset) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{argument} is {given!r:.80}; give a name, or a list of names")
    return tuple(map(str, names))
