"""Models whose nuisances may move several channels: built from processes, or read from a file."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from gpjax._likelihood.joint.joint import Joint
from gpjax._model import checks
from gpjax._model.builder import Builder, Column, check_size
from gpjax._model.model import Model, channel_names
from gpjax._model.nuisance import Nuisance, Process, amount, by_process
from gpjax._model.tree import channel_count, read_only
from gpjax._numerics.arrays import in_float64, namespace, renewed
from gpjax.nuisances import Free, PerChannel, Scale, Sideband

# A longer list of names is cut short.
_LISTED = 12


class Outline(NamedTuple):
    """The names in a model. `nuisances` pairs each with its kind."""

    channels: tuple[str, ...] | None
    signals: tuple[str, ...]
    backgrounds: tuple[str, ...]
    nuisances: tuple[tuple[str, str], ...]
    free: tuple[str, ...]


def abridged(names: Sequence[str]) -> str:
    more = f", and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def bin_names(regions: Sequence[str], sizes: Sequence[int]) -> tuple[str, ...]:
    """A name for each bin of each of a file's channels."""
    return tuple(
        name if size == 1 else f"{name}[{i}]"
        for name, size in zip(regions, sizes, strict=True)
        for i in range(size)
    )


class Processes(NamedTuple):
    """The arguments of `Model.from_processes`, with every yield [channels]."""

    signals: OrderedDict[str, Any]
    backgrounds: OrderedDict[str, Any]
    nuisances: OrderedDict[str, Any]

    @property
    def signal(self) -> Any:
        return sum(renewed(self.signals).values())

    @property
    def background(self) -> Any:
        return sum(renewed(self.backgrounds).values(), np.zeros(self.signal.shape))

    def faults(self) -> Iterator[checks.Fault]:
        for side, processes in (("signal", self.signals), ("background", self.backgrounds)):
            yield from (amount(f"{side}[{name!r}]", x) for name, x in processes.items())
        yields, claimed = {**self.signals, **self.backgrounds}, dict[str, Any]()
        for name, nuisance in self.nuisances.items():
            for fault in nuisance._faults(yields):
                yield fault._replace(name=f"nuisances[{name!r}].{fault.name}")
            for process, factor in nuisance.factors.items() if type(nuisance) is Sideband else ():
                label = f"nuisances[{name!r}].factors[{process!r}]"
                before = claimed.get(process, np.zeros(yields[process].shape, bool))
                hint = "another sideband sets that yield already"
                yield checks.Fault(label, factor + 0 * before, before & (factor > 0), hint)
                claimed[process] = before | (factor > 0)

    def joint(self) -> Joint:
        yields = {**self.signals, **self.backgrounds}
        size, nuisances = len(self.signal), self.nuisances.values()
        # Factors that are the same in every channel are stored and evaluated once.
        varied = any(x.ndim for n in nuisances if type(n) is Scale for *_, x in n._entries())
        builder = Builder([1] * size if varied else [size], len(yields))
        processes = {}
        for row, (name, nominal) in enumerate(yields.items()):
            base, unit = nominal, 1.0
            for sideband in (n for n in nuisances if type(n) is Sideband and name in n.factors):
                factor, xp = sideband.factors[name], namespace(nominal, base, sideband)
                base = xp.where(factor > 0, factor, base)
                unit = xp.where(factor > 0, max(sideband.count, 1.0), unit)
            column = Column(row, np.arange(len(builder.sizes)), np.arange(size))
            builder.process(column, base, name in self.signals)
            processes[name] = Process(column, nominal, unit)
        for nuisance in nuisances:
            nuisance._add(builder, processes)
        return builder.build()


class SharedModel(Model):
    """Its errors are in its nuisances, so it has no `background_sigma` and no `prior`."""

    background_sigma = signal_sigma = correlation = max_count = None
    prior = None  # type: ignore[assignment]
    _shared = True
    _leaves, _static = ("_content",), ("_outline",)
    _content: Processes | Joint
    _outline: Outline

    def __init__(self, content: Processes | Joint, outline: Outline) -> None:
        vars(self).update(_content=content, _outline=outline)

    @property
    def signal(self) -> Any:  # type: ignore[override]
        return read_only(self._content.signal)

    @property
    def background(self) -> Any:  # type: ignore[override]
        return read_only(self._content.background)

    @property
    def names(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self._outline.channels

    @property
    def _free(self) -> tuple[str, ...]:
        return self._outline.free

    def _build(self) -> Joint:
        content = in_float64(self._content)
        return content if isinstance(content, Joint) else content.joint()

    def _find_faults(self) -> Iterator[checks.Fault]:
        if isinstance(self._content, Processes):
            yield from renewed(self._content).faults()
        else:
            spread = self._content.spread.sum(axis=0)
            hint = "a nuisance's effect there is so large that it overflows"
            yield checks.Fault("the uncertainty", spread, ~(spread < np.inf), hint)
        # A file may give a channel a negative signal, from interference or from event weights.
        signal, background = self.signal * (self.signal > 0), abs(self.background)
        totals = {"signal": signal, "background": background, "background_sigma": 0 * background}
        yield from checks.model_faults(totals, "truncated_normal")

    def __repr__(self) -> str:
        channels, signals, backgrounds, nuisances, _ = self._outline
        size = np.shape(jax.tree.leaves(self)[0])[-1:] or ("?",)
        lists = {
            "channels": channels or (),
            "signal": signals,
            "background": backgrounds,
            "nuisances": [f"{name} ({kind})" for name, kind in nuisances],
        }
        lines = [f"Model of {size[0]} channel{'s' * (size[0] != 1)} with shared uncertainties"]
        lines += [
            f"  {title + ':':<12}{abridged(names)}" for title, names in lists.items() if names
        ]
        return "\n".join(lines)


def from_processes(signal: Any, background: Any, nuisances: Any, names: Any) -> SharedModel:
    signals = by_process("signal", signal)
    backgrounds = by_process("background", background, empty=True)
    for name in signals.keys() & backgrounds.keys():
        raise ValueError(f"{name!r} is both a signal and a background; give them different names")
    nuisances = _checked({} if nuisances is None else nuisances, [*signals, *backgrounds])

    arrays = {f"signal[{name!r}]": x for name, x in signals.items()}
    arrays |= {f"background[{name!r}]": x for name, x in backgrounds.items()}
    for name, nuisance in nuisances.items():
        arrays |= {f"nuisances[{name!r}].{label}": x for label, _, x in nuisance._entries()}
    size = channel_count(arrays)
    check_size(size, sum(not isinstance(n, PerChannel) for n in nuisances.values()))

    signals, backgrounds = (
        OrderedDict((name, read_only(x, size)) for name, x in side.items())
        for side in (signals, backgrounds)
    )
    outline = Outline(
        channel_names(names, size),
        tuple(signals),
        tuple(backgrounds),
        tuple((name, type(nuisance).__name__) for name, nuisance in nuisances.items()),
        tuple(name for name, nuisance in nuisances.items() if isinstance(nuisance, Free)),
    )
    model = SharedModel(Processes(signals, backgrounds, nuisances), outline)
    model._check()
    return model


def _checked(nuisances: Any, processes: list[str]) -> OrderedDict[str, Any]:
    if not isinstance(nuisances, Mapping):
        raise ValueError(f"nuisances is {nuisances!r:.80}; give a dict from names to nuisances")
    for name, nuisance in nuisances.items():
        if not isinstance(nuisance, Nuisance):
            raise ValueError(
                f"nuisances[{name!r}] is {nuisance!r:.80}; give a Scale, Shape, Sideband,"
                " PerChannel or Free from gpjax.nuisances"
            )
        for process in nuisance._moves():
            if process not in processes:
                raise ValueError(
                    f"nuisances[{name!r}] moves {process!r}, which is not a process;"
                    f" the processes are {abridged(processes)}"
                )
    # The model keeps copies, which no later change to a nuisance's dicts can reach.
    return OrderedDict((str(name), replace(nuisance)) for name, nuisance in nuisances.items())
