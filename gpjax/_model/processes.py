"""The arguments of `Model.from_processes`: their checks, and their description."""

import graphlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpjax._model import checks
from gpjax._model.description import Description, Process, Region, check_size
from gpjax._model.names import abridged, channel_labels
from gpjax._model.nuisance import Draft, Nuisance, by_process
from gpjax._model.tree import channel_count, read_only
from gpjax._numerics.arrays import AnyArray, namespace, renewed
from gpjax.nuisances import Formula, PerChannel, Scale, Sideband


@dataclass(eq=False)
class NegativeBackground(UserWarning):
    """In these `channels` the backgrounds add up to less than zero."""

    channels: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"the backgrounds add up to less than zero in channel {abridged(self.channels)};"
            " wherever a channel's total is negative it counts as zero"
        )


class Processes(NamedTuple):
    """The user's own values, with every yield [channels]."""

    signals: OrderedDict[str, AnyArray]
    backgrounds: OrderedDict[str, AnyArray]
    nuisances: OrderedDict[str, Nuisance]

    @classmethod
    def checked(cls, signal: object, background: object, nuisances: object) -> "Processes":
        """With the right types, names and shapes. `faults` judges the values."""
        signals = by_process("signal", signal, empty=True)
        backgrounds = by_process("background", background, empty=bool(signals))
        for name in signals.keys() & backgrounds.keys():
            raise ValueError(
                f"{name!r} is both a signal and a background; give them different names"
            )
        named = _checked_nuisances(nuisances, [*signals, *backgrounds])

        arrays = {f"signal[{name!r}]": x for name, x in signals.items()}
        arrays |= {f"background[{name!r}]": x for name, x in backgrounds.items()}
        for name, nuisance in named.items():
            arrays |= {f"nuisances[{name!r}].{label}": x for label, _, x in nuisance._entries()}
        size = channel_count(arrays)
        check_size(size, sum(not isinstance(n, PerChannel | Formula) for n in named.values()))
        signals, backgrounds = (
            OrderedDict((name, read_only(x, size)) for name, x in side.items())
            for side in (signals, backgrounds)
        )
        return cls(signals, backgrounds, named)

    @property
    def background(self) -> AnyArray:
        first, *rest = renewed([*self.backgrounds.values()]) or [np.zeros(self.shape)]
        return sum(rest, first)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter((self.signals or self.backgrounds).values())).shape

    def faults(self) -> Iterator[checks.Fault]:
        for side, processes in (("signal", self.signals), ("background", self.backgrounds)):
            yield from (checks.finite(f"{side}[{name!r}]", x) for name, x in processes.items())
        # Events with negative weights can leave a bin under zero, but not the whole background.
        total, hint = self.background, "the backgrounds must not add up to less than zero"
        yield checks.Fault("background", total, (total < 0) & (total.sum() < 0), hint)
        yields, claimed = {**self.signals, **self.backgrounds}, dict[str, AnyArray]()
        for name, nuisance in self.nuisances.items():
            for fault in nuisance._faults(yields):
                yield fault._replace(name=f"nuisances[{name!r}].{fault.name}")
            for label, process, factor in nuisance._entries() if type(nuisance) is Sideband else ():
                before = claimed.get(process, np.zeros(yields[process].shape, bool))
                hint = "another sideband sets that yield already"
                where = f"nuisances[{name!r}].{label}"
                yield checks.Fault(where, factor + 0 * before, before & (factor > 0), hint)
                claimed[process] = before | (factor > 0)

    def describe(self, names: Sequence[str] | None) -> Description:
        yields, nuisances = {**self.signals, **self.backgrounds}, self.nuisances.values()
        labels = channel_labels(names, self.shape[0])
        # Factors that are the same in every channel are stored and evaluated once, for one region.
        varied = any(x.ndim for n in nuisances if type(n) is Scale for *_, x in n._entries())
        regions = [Region(None, (x,)) for x in labels] if varied else [Region(None, labels)]
        draft = Draft(np.arange(len(regions)) if varied else 0, np.arange(len(labels)), yields)
        processes = []
        for name, nominal in yields.items():
            base, unit = nominal, 1.0
            for sideband in (n for n in nuisances if type(n) is Sideband and name in n.factors):
                factor, xp = sideband._side("factors")[name], namespace(nominal, base, sideband)
                base = xp.where(factor > 0, factor, base)
                unit = xp.where(factor > 0, max(sideband.count, 1.0), unit)
            processes.append(Process(name, draft.regions, base, name in self.signals))
            draft.unit[name] = unit
        for name, nuisance in self.nuisances.items():
            nuisance._describe(name, draft)
        formulas = {name: draft.formulas[name] for name in _formulas_in_order(self.nuisances)}
        return Description(
            regions, processes, draft.parameters, draft.effects, draft.per_channel, formulas
        )


def _checked_nuisances(given: object, processes: list[str]) -> OrderedDict[str, Nuisance]:
    if not isinstance(given, Mapping):
        raise ValueError(f"nuisances is {given!r:.80}; give a dict from names to nuisances")
    for name, nuisance in given.items():
        if not isinstance(nuisance, Nuisance):
            raise ValueError(
                f"nuisances[{name!r}] is {nuisance!r:.80}; give a Scale, Shape, Sideband,"
                " PerChannel, Free or Formula from gpjax.nuisances"
            )
        for process in nuisance._moves():
            if process not in processes:
                raise ValueError(
                    f"nuisances[{name!r}] moves {process!r}, which is not a process;"
                    f" the processes are {abridged(processes)}"
                )
    # The model keeps copies, which no later change to a nuisance's dicts can reach.
    nuisances = OrderedDict((str(name), replace(nuisance)) for name, nuisance in given.items())
    shared = [name for name, nuisance in nuisances.items() if not isinstance(nuisance, PerChannel)]
    taken = set[str]()
    for name, formula in nuisances.items():
        for argument in formula.arguments if isinstance(formula, Formula) else ():
            if argument not in shared:
                raise ValueError(
                    f"nuisances[{name!r}] takes {argument!r}, which is not a shared nuisance;"
                    f" those are {abridged(shared)}"
                )
            taken.add(argument)
    for name in (x for x in shared if not nuisances[x]._moves() and x not in taken):
        raise ValueError(f"nuisances[{name!r}] moves no process, and no Formula takes it")
    return nuisances


def _formulas_in_order(nuisances: Mapping[str, Nuisance]) -> list[str]:
    """Each after those that it takes."""
    graph = {name: n.arguments for name, n in nuisances.items() if isinstance(n, Formula)}
    try:
        return [name for name in graphlib.TopologicalSorter(graph).static_order() if name in graph]
    except graphlib.CycleError as error:
        circle = " → ".join(map(repr, reversed(error.args[1])))
        raise ValueError(f"the formulas take each other in a circle: {circle}") from None
