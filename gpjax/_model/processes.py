"""Processes and nuisances as the user gives them: their checks, and their description."""

import graphlib
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpjax._model import checks, grafting, histograms
from gpjax._model.description import Description, Process, Region, check_size
from gpjax._model.names import abridged, channel_labels, channel_names
from gpjax._model.nuisance import Draft, Flatten, Nuisance, by_process
from gpjax._model.tree import channel_count, read_only
from gpjax._notices import warn
from gpjax._numerics.arrays import AnyArray, in_float64, namespace, renewed
from gpjax._numerics.settings import own_settings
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
    def checked(
        cls,
        signal: object,
        background: object,
        nuisances: object,
        flatten: Flatten,
        known: Collection[str] = (),
        taken: Collection[str] = (),
    ) -> "Processes":
        """With the right types, names and shapes. `faults` judges the values.

        Where they are added to a model, formulas may take its `known` parameters, and its factors
        have `taken` some of the nuisances.
        """
        signals = by_process("signal", signal, empty=True)
        backgrounds = by_process("background", background, empty=bool(signals))
        for name in signals.keys() & backgrounds.keys():
            raise ValueError(
                f"{name!r} is both a signal and a background; give them different names"
            )
        for title, side in (("signal", signals), ("background", backgrounds)):
            for name in (name for name in side if histograms.is_binned(side[name])):
                side[name] = flatten(f"{title}[{name!r}]", side[name], missing=0.0)
        yields = {**signals, **backgrounds}
        given = _checked_nuisances(nuisances, list(yields), known, taken)
        named = OrderedDict((str(k), n._flat(k, flatten, yields)) for k, n in given.items())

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
        yield from self.nuisance_faults()

    def nuisance_faults(self) -> Iterator[checks.Fault]:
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


def from_processes(
    signal: Any, background: Any, nuisances: Any, names: Sequence[str] | None
) -> tuple[Description, AnyArray, dict[str, Any]]:
    """The description, whether a traced value in it is wrong, and the model's static data."""
    values = {
        f"{title}[{name!r}]": x
        for title, side in (("signal", signal), ("background", background))
        for name, x in by_process(title, side, empty=True).items()
    }
    pieces = histograms.pieces_of(values)
    if pieces is None and isinstance(nuisances, Mapping):
        moved = (n._entries() for n in nuisances.values() if isinstance(n, Nuisance))
        pieces = histograms.pieces_of({label: x for own in moved for label, _, x in own})
    flatten = partial(histograms.flattened, pieces=pieces or ())
    content = Processes.checked(signal, background, {} if nuisances is None else nuisances, flatten)
    if pieces is not None and (size := sum(piece.size for piece in pieces)) != content.shape[0]:
        raise ValueError(f"the histograms have {size} bins, for {content.shape[0]} channels")
    names = channel_names(names, content.shape[0])
    regions = None if pieces is None else histograms.regions(pieces, names)
    if regions is not None and regions[0].name is not None:
        names = tuple(name for region in regions for name in region.channels)
    bad = checks.failures(renewed(content).faults(), names)
    with own_settings():
        description = in_float64(content).describe(names)
        if regions is not None:
            description = grafting.grafted(Description(regions, ()), description)
    if (total := checks.known(content.background)) is not None and (total < 0).any():
        labels = channel_labels(names, len(total))
        warn(NegativeBackground(tuple(labels[i] for i in np.flatnonzero(total < 0))))
    return description, bad, {"names": names, "_pieces": pieces}


def with_signal(
    old: Description, signal: object, nuisances: object, flatten: Flatten
) -> tuple[Description, AnyArray]:
    """With the one process "signal" in place of its signals, and whether a traced value is bad."""
    background = grafting.background_of(old)
    if any(process.name == "signal" for process in background.processes):
        raise ValueError("the model has a background called 'signal'; rename that, or remove it")
    size = len(grafting.Presence(old).kept)
    yields = flatten("signal", signal, missing=0.0) if histograms.is_binned(signal) else signal
    if (shape := checks.array("signal", yields).shape) not in ((size,), ()):
        raise ValueError(
            f"signal has shape {shape}; give a value for each of {size} channels, or a dict"
        )
    known = grafting.known_parameters(old)
    yields = read_only(in_float64(checks.array("signal", yields)), size)
    given = {} if nuisances is None else nuisances
    content = Processes.checked(
        {"signal": yields}, {}, given, flatten, {*known, *background.formulas}
    )
    bad = checks.failures(renewed(content).faults())
    return grafting.grafted(background, in_float64(content).describe(None), known), bad


def with_nuisances(
    old: Description, nuisances: object, flatten: Flatten, taken: Collection[str] = ()
) -> tuple[Description, AnyArray | bool]:
    """With more nuisances on its processes. It also says whether a traced value in them is bad."""
    if nuisances is None:
        return old, False
    known, yields = grafting.known_parameters(old), grafting.nominal_yields(old)
    content = Processes.checked({}, yields, nuisances, flatten, {*known, *old.formulas}, taken)
    for name in (name for name, n in content.nuisances.items() if type(n) is Sideband):
        raise ValueError(
            f"nuisances[{name!r}] is a Sideband, which sets a yield; give it to from_processes"
        )
    bad = checks.failures(renewed(content).nuisance_faults())
    new = replace(in_float64(content).describe(None), processes=())
    return grafting.grafted(old, new, known), bad


def _checked_nuisances(
    given: object, processes: list[str], known: Collection[str], used: Collection[str]
) -> Mapping[str, Nuisance]:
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
    nuisances = {str(name): nuisance for name, nuisance in given.items()}
    shared = [name for name, nuisance in nuisances.items() if not isinstance(nuisance, PerChannel)]
    taken = set(used)
    for name, formula in nuisances.items():
        for argument in formula.arguments if isinstance(formula, Formula) else ():
            if argument not in shared and argument not in known:
                raise ValueError(
                    f"nuisances[{name!r}] takes {argument!r}, which is not a shared nuisance;"
                    f" those are {abridged([*shared, *sorted(known)])}"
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
