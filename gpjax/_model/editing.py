"""From descriptions to a description: selecting channels, and combining parts."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from gpjax._model import checks, joining
from gpjax._model.constraints import Values
from gpjax._model.description import (
    Description,
    Factor,
    LogNormal,
    Morphing,
    NormSys,
    Region,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.joining import STRENGTH, within, without_signal
from gpjax._model.layout import RegionChannels
from gpjax._numerics.arrays import namespace


def selected(description: Description, chosen: np.ndarray) -> Description:
    """With only the `chosen` of its present channels, and the parameters that still move them."""
    grid = RegionChannels(description)
    kept = np.ones(len(grid.region_of), bool) if description.kept is None else description.kept
    kept = np.isin(np.arange(len(kept)), np.flatnonzero(kept)[chosen])
    live = np.isin(np.arange(len(grid.sizes)), grid.region_of[kept])
    families = [within(f, kept) for f in description.per_channel if kept[f.channels].any()]

    # Where each process may have a yield. Only there can a factor on it matter.
    filled: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(kept), bool))
    for process in description.processes:
        filled[process.name][grid.channels(process.regions)] |= _maybe(process.yields)
    for shift in (effect for effect in description.effects if isinstance(effect, Morphing)):
        channels, regions = grid.channels(shift.regions), np.atleast_1d(shift.regions)
        moved = np.broadcast_to(_maybe(shift.up) | _maybe(shift.down), channels.shape)
        names = np.repeat(np.broadcast_to(shift.process, regions.shape), grid.sizes[regions])
        for name in set(names[moved].tolist()):
            filled[name][channels[moved & (names == name)]] = True
    for kind, name, channels, values in (e for family in families for e in family.effects):
        filled[name][channels] |= _maybe(values) & (kind in ("shift", "pooled"))

    def matters(effect: SharedEffect) -> bool:
        if not live[effect.regions].any():
            return False
        if isinstance(effect, Factor):
            channels = grid.channels(effect.regions)
            return (kept[channels] & filled[effect.process][channels] & _maybe(effect.where)).any()
        if isinstance(effect, LogNormal):
            down = 0.0 if effect.log_down is None else effect.log_down
            return (live[effect.regions] & (_maybe(effect.log_up) | _maybe(down))).any()
        if isinstance(effect, NormSys):
            return (live[effect.regions] & (_maybe(effect.up - 1) | _maybe(effect.down - 1))).any()
        inside = live[grid.region_of[grid.channels(effect.regions)]]
        return (inside & (_maybe(effect.up) | _maybe(effect.down))).any()

    effects = list(filter(matters, description.effects))
    used = {effect.parameter for effect in effects}
    for name, formula in reversed(list(description.formulas.items())):
        used.update(formula.arguments if name in used else ())
    if description.pois is not None:
        pois = tuple(name for name in description.pois if name in used)
        description = replace(description, pois=pois) if pois else without_signal(description)
    return replace(
        description,
        parameters={name: p for name, p in description.parameters.items() if name in used},
        formulas={name: f for name, f in description.formulas.items() if name in used},
        effects=effects,
        per_channel=families,
        kept=None if kept.all() else kept,
    )


def _maybe(values: Values) -> np.ndarray:
    """Where the values may be other than zero."""
    return np.ones((), bool) if checks.traced(values) else np.asarray(values) != 0


def combined(parts: Mapping[str, Description], separate: Collection[str]) -> Description:
    """The parts, by their labels, as one. One name is one parameter, unless it is `separate`."""
    pieces, regions, channels = {}, 0, 0
    for label, part in joining.resolved(parts, separate).items():
        pieces[label] = _labelled(part, label, separate, regions, channels)
        regions += len(part.regions)
        channels += _size(part)

    uses: dict[str, dict[str, SharedParameter]] = defaultdict(dict)
    groups: dict[str, list[str]] = defaultdict(list)
    spare: dict[str, SharedParameter] = {}
    for label, piece in pieces.items():
        for name, parameter in piece.parameters.items():
            uses[name][label] = parameter
        for name, members in piece.groups.items():
            groups[name] += members
        spare = {**piece.spare, **spare}
    every = list(pieces.values())
    strengths = {label: SharedParameter("", piece.strength) for label, piece in pieces.items()}
    pois = tuple(dict.fromkeys(name for piece in every for name in piece.pois or ()))
    return Description(
        regions=[x for piece in every for x in piece.regions],
        processes=[x for piece in every for x in piece.processes],
        parameters={name: joining.merged(name, by_part) for name, by_part in uses.items()},
        effects=[x for piece in every for x in piece.effects],
        per_channel=[x for piece in every for x in piece.per_channel],
        formulas={name: x for piece in every for name, x in piece.formulas.items()},
        groups=dict(groups),
        kept=_joined([piece.kept for piece in every], every, True),
        masked=_joined([piece.masked for piece in every], every, False),
        strength=Description.strength if pois else joining.merged(STRENGTH, strengths).constraint,
        pois=pois or None,
        strength_name=next((piece.strength_name for piece in every if piece.strength_name), None),
        spare={name: parameter for name, parameter in spare.items() if name not in uses},
    )


def _size(description: Description) -> int:
    return sum(len(region.channels) for region in description.regions)


def _joined(
    masks: list[np.ndarray | None], parts: list[Description], default: bool
) -> np.ndarray | None:
    """A mask over all the parts' channels, if any part has one."""
    if all(mask is None for mask in masks):
        return None
    pairs = zip(masks, parts, strict=True)
    filled = [np.full(_size(part), default) if mask is None else mask for mask, part in pairs]
    return namespace(filled).concatenate(filled)


def _labelled(
    part: Description, label: str, separate: Collection[str], regions: int, channels: int
) -> Description:
    """With the label before the names that are its own, and after so many regions and channels."""
    own = {*separate, *part.formulas, *(name for f in part.per_channel for name in f.names)}

    def renamed(name: str) -> str:
        return f"{label}/{name}" if name in own else name

    return replace(
        part,
        regions=[
            Region(name and f"{label}/{name}", tuple(f"{label}/{x}" for x in bins), edges, axis)
            for name, bins, edges, axis in part.regions
        ],
        processes=[p._replace(regions=p.regions + regions) for p in part.processes],
        parameters={renamed(name): p for name, p in part.parameters.items()},
        effects=[
            e._replace(parameter=renamed(e.parameter), regions=e.regions + regions)
            for e in part.effects
        ],
        per_channel=[
            family._replace(
                title=f"{label}/{family.title}",
                names=tuple(map(renamed, family.names)),
                channels=family.channels + channels,
                effects=tuple(e._replace(channels=e.channels + channels) for e in family.effects),
            )
            for family in part.per_channel
        ],
        formulas={
            renamed(name): formula._replace(
                arguments=tuple(map(renamed, formula.arguments)),
                channels=None if formula.channels is None else formula.channels + channels,
            )
            for name, formula in part.formulas.items()
        },
        groups={name: list(map(renamed, members)) for name, members in part.groups.items()},
        pois=part.pois and tuple(map(renamed, part.pois)),
        spare={name: p for name, p in part.spare.items() if name not in own},
    )
