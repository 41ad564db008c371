"""Adding processes and nuisances to a description, and taking its signal out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpjax._model import checks, constraints, joining
from gpjax._model.content import scatter
from gpjax._model.description import (
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Morphing,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.layout import RegionChannels


class Presence(RegionChannels):
    """Where a description's processes are. `kept` has the places of the model's channels."""

    def __init__(self, description: Description) -> None:
        super().__init__(description)
        everything = np.arange(len(self.region_of))
        self.kept = everything if description.kept is None else everything[description.kept]
        self.present: dict[str, np.ndarray] = {}
        for name, regions, *_ in description.processes:
            self.present.setdefault(name, np.zeros(len(self.sizes), bool))[regions] = True

    def spread(self, values: Any) -> Any:
        """From the model's channels to all, where the rest are never used. A scalar stays one."""
        if np.ndim(values) == 0 or len(self.kept) == len(self.region_of):
            return values
        nearest = np.searchsorted(self.kept, np.arange(len(self.region_of)))
        return values[np.minimum(nearest, len(self.kept) - 1)]

    def cut(self, effect: Any) -> SharedEffect | None:
        """The effect where its process is present, if that is anywhere."""
        regions, one = np.atleast_1d(effect.regions), isinstance(effect.process, str)
        names = [effect.process] * len(regions) if one else effect.process
        pairs = zip(names, regions, strict=True)
        keep = np.array([name in self.present and self.present[name][i] for name, i in pairs])
        if keep.all() or not keep.any():
            return effect if keep.all() else None
        per_bin = isinstance(effect, Morphing | Factor)
        part = np.flatnonzero(np.repeat(keep, self.sizes[regions]) if per_bin else keep)
        values = (x[part] if np.ndim(x) else x for x in effect[3:5])
        process = effect.process if one else [names[i] for i in np.flatnonzero(keep)]
        return type(effect)(effect.parameter, process, regions[keep], *values, *effect[5:])

    def cut_family(self, family: ChannelParameters) -> ChannelParameters | None:
        """Those of the parameters that move a process that is present."""
        effects, moved = [], np.zeros(len(self.region_of), bool)
        for effect in (effect for effect in family.effects if effect.process in self.present):
            part = np.flatnonzero(self.present[effect.process][self.region_of[effect.channels]])
            values: Any = effect.values
            values = values[part] if np.ndim(values) else values
            effects.append(effect._replace(channels=effect.channels[part], values=values))
            moved[effect.channels[part]] = True
        return joining.within(family._replace(effects=(*effects,)), moved) if moved.any() else None


def nominal_yields(description: Description) -> dict[str, Any]:
    """Each process's yields in the model's channels, before any effect."""
    cells = Presence(description)
    entries: dict[str, list[Any]] = {name: [] for name in cells.present}
    for p in description.processes:
        entries[p.name].append(((cells.channels(p.regions),), p.yields))
    return {name: scatter(cells.region_of.shape, own)[cells.kept] for name, own in entries.items()}


def background_of(description: Description) -> Description:
    """Without the signals, and without the parameters that moved nothing else."""
    backgrounds = [process for process in description.processes if not process.is_signal]
    left = replace(description, processes=backgrounds, pois=None)
    if len(backgrounds) == len(description.processes):
        return left
    cells = Presence(left)
    effects = list(filter(None, map(cells.cut, description.effects)))
    used = {effect.parameter for effect in effects}
    for name, formula in reversed(list(description.formulas.items())):
        used.update(formula.arguments if name in used else ())
    return replace(
        left,
        parameters={name: p for name, p in description.parameters.items() if name in used},
        formulas={name: f for name, f in description.formulas.items() if name in used},
        effects=effects,
        per_channel=list(filter(None, map(cells.cut_family, description.per_channel))),
    )


def known_parameters(description: Description) -> dict[str, SharedParameter]:
    """Those that a new effect may name, with any that a card declares and does not use."""
    spare = {name: p for name, p in description.spare.items() if name != description.strength_name}
    return spare | dict(description.parameters)


def grafted(
    old: Description, new: Description, known: Mapping[str, SharedParameter] | None = None
) -> Description:
    """`old` with all that `new` has, which is described by the model's channels alone.

    A parameter of `new` that is `known` is that one.
    """
    known, everywhere = known or {}, np.arange(len(old.regions))
    grid = Presence(old)
    added = [p._replace(regions=everywhere, yields=grid.spread(p.yields)) for p in new.processes]
    whole = replace(old, processes=[*added, *old.processes])
    cells = Presence(whole)

    parameters = dict(old.parameters)
    for name, parameter in new.parameters.items():
        if name in known:
            _check_use(name, parameter, known[name])
        parameters[name] = known.get(name, parameter)
    for formula in new.formulas.values():
        parameters |= {name: known[name] for name in formula.arguments if name in known}
    own = [name for family in old.per_channel for name in family.names]
    taken = {*own, *old.formulas}.intersection(new.parameters)
    fresh = [*new.formulas, *(name for family in new.per_channel for name in family.names)]
    for name in sorted(taken | {*own, *old.formulas, *parameters}.intersection(fresh)):
        raise ValueError(
            f"the model has a {name!r} already, and a formula or a per-channel parameter cannot be"
            " shared; give the new one another name"
        )

    effects = [_in_regions(effect, cells) for effect in new.effects]
    templates = {p.name for p in old.processes if p.floor is not None}
    for effect in (e for e in effects if isinstance(e, Morphing) and e.process in templates):
        raise ValueError(
            f"nuisances[{effect.parameter!r}] would change the shape of {effect.process!r}, which"
            " is a card's template; add that to the card, or give a Scale of one number"
        )
    families = [
        family._replace(
            channels=cells.kept[family.channels],
            effects=tuple(e._replace(channels=cells.kept[e.channels]) for e in family.effects),
        )
        for family in new.per_channel
    ]
    return replace(
        whole,
        parameters=parameters,
        effects=[*old.effects, *filter(None, map(cells.cut, effects))],
        per_channel=[*old.per_channel, *filter(None, map(cells.cut_family, families))],
        formulas={**old.formulas, **new.formulas},
        spare={name: p for name, p in old.spare.items() if name not in parameters},
    )


def _in_regions(effect: Any, cells: Presence) -> Any:
    """From the model's channels to all the regions."""
    values = list(map(cells.spread, effect[3:5]))
    effect = type(effect)(*effect[:2], np.arange(len(cells.sizes)), *values, *effect[5:])
    if not isinstance(effect, LogNormal) or cells.sizes.max() == 1 or not any(map(np.ndim, values)):
        return effect
    # The same interpolation, for each bin of a histogram.
    up, down = values
    return Morphing(*effect[:3], up, -up if down is None else down, 0.5, logarithmic=True)


def _check_use(name: str, new: SharedParameter, old: SharedParameter) -> None:
    """A `Free` multiplies by the parameter, whatever that is. The others assume what θ means."""
    wanted, found = new.constraint, old.constraint
    if wanted.kind == constraints.FREE:
        return
    centre = checks.known(found.auxiliary)
    if found.kind == constraints.UNIFORM and wanted.kind == constraints.GAUSSIAN:
        return
    if found.kind != wanted.kind or (centre is not None and centre != wanted.auxiliary):
        raise ValueError(
            f"nuisances[{name!r}] is a {new.label}, but the model's {name!r} is a {old.label} with"
            " another constraint; to multiply by that parameter, as by a workspace's lumi, give"
            " Free(process) under its name"
        )
