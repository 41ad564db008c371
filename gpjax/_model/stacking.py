"""Descriptions of the same channels, each padded with what only the others have."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpjax._model import checks, constraints, joining
from gpjax._model.constraints import Constraint, Room
from gpjax._model.content import FIELDS, Content, scatter
from gpjax._model.description import (
    ChannelEffect,
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    NormSys,
    Process,
    Region,
    SharedEffect,
)
from gpjax._model.layout import RegionChannels, hashable, is_number, pools

_OFF = Factor("", "", 0, where=False)


def contents(descriptions: Sequence[Description]) -> list[Content]:
    """Of one structure, so that they can be stacked."""
    given, room = _told_apart(descriptions), Room()
    padded = _alike(given)
    found = [Content.of(x, room) for x in padded]
    # The room is at its largest for the last.
    structure: object = jax.tree.structure(found[-1])
    found = [
        content if structure == jax.tree.structure(content) else Content.of(x, room)
        for content, x in zip(found, padded, strict=True)
    ]
    outline, union = found[0].places.outline, padded[0].groups
    x = dict(zip(outline.parameters, np.array(outline.theta) + 1, strict=True))
    members = np.ones((len(given), len(outline.groups), len(found[0].places.kinds)))
    for own, description in zip(members, given, strict=True):
        for row, (group, names) in zip(own, outline.groups, strict=True):
            if group in union:
                row[[x[name] for name in {*names} - {*description.groups.get(group, ())}]] = 0
    if members.all():
        return found
    return [content.updated(members=own) for content, own in zip(found, members, strict=True)]


def _alike(given: Sequence[Description]) -> list[Description]:
    """The same models with one structure. What one lacks is frozen there, and moves nothing."""
    if len({hashable([[r.channels for r in x.regions], x.kept]) for x in given}) > 1:
        given = list(map(_in_single_channels, given))
    if len({hashable([[r.channels for r in x.regions], x.kept]) for x in given}) > 1:
        raise ValueError("the models group their channels into different histograms")
    if len({x.pois for x in given}) > 1:
        raise ValueError("the models differ in their parameters of interest; give them the same")
    first, grid = given[0], RegionChannels(given[0])
    parameters, formulas = dict(first.parameters), dict(first.formulas)
    groups: dict[str, list[str]] = defaultdict(list)
    for x in given:
        parameters |= {name: p for name, p in x.parameters.items() if name not in parameters}
        formulas |= x.formulas
        for name, members in x.groups.items():
            groups[name] += members

    def agree(values: Sequence[object]) -> bool:
        return len(set(map(hashable, values))) == 1

    same_axes = agree([[(r.name, len(r.edges or ()), r.label) for r in x.regions] for x in given])
    same_spare = agree(
        [[(k, p.label, p.constraint.kind) for k, p in x.spare.items()] for x in given]
    )
    masks = any(x.masked is not None for x in given)
    parts = _processes(given, grid), _effects(given), _families(given, len(grid.region_of))
    return [
        replace(
            x,
            regions=x.regions if same_axes else [Region(*region[:2]) for region in first.regions],
            processes=processes,
            parameters={
                name: p._replace(
                    constraint=x.parameters[name].constraint
                    if name in x.parameters
                    else p.constraint._replace(fixed=True)
                )
                for name, p in parameters.items()
            },
            effects=effects,
            per_channel=families,
            formulas=formulas | dict(x.formulas),
            groups={name: tuple(dict.fromkeys(members)) for name, members in groups.items()},
            masked=np.zeros(len(grid.region_of), bool) if masks and x.masked is None else x.masked,
            strength_name=first.strength_name,
            spare=x.spare if same_spare else {},
        )
        for x, processes, effects, families in zip(given, *parts, strict=True)
    ]


def _in_single_channels(given: Description) -> Description:
    """With a region for each channel that is no histogram's bin."""
    counts = np.array([len(r.channels) if r.name is None else 1 for r in given.regions])
    first = np.cumsum(counts) - counts

    def split(entry: Any, *per_region: str) -> Any:
        old = np.atleast_1d(entry.regions)
        new = np.concatenate([first[i] + np.arange(counts[i]) for i in old])
        each = np.repeat(np.arange(len(old)), counts[old])
        changes = {x: getattr(entry, x)[each] for x in per_region if np.ndim(getattr(entry, x))}
        if not isinstance(entry, Process) and not isinstance(entry.process, str):
            changes["process"] = [entry.process[i] for i in each]
        return entry._replace(regions=new, **changes)

    values: dict[type, Sequence[str]] = {LogNormal: ("log_up", "log_down"), NormSys: ("up", "down")}
    return replace(
        given,
        regions=[
            part
            for r in given.regions
            for part in ([r] if r.name is not None else [Region(None, (x,)) for x in r.channels])
        ],
        processes=[split(p, "floor", "total") for p in given.processes],
        effects=[split(e, *values.get(type(e), ())) for e in given.effects],
    )


def _told_apart(given: Sequence[Description]) -> list[Description]:
    """With names that each stand for one kind of parameter, or for one formula.

    One that does not becomes `name[0]`, `name[1]`, and so on.
    """
    meanings: list[dict[str, Hashable]] = []
    variants: dict[str, dict[Hashable, int]] = defaultdict(dict)
    for x in given:
        own: dict[str, Hashable] = {
            name: int(p.constraint.kind) for name, p in x.parameters.items()
        }
        for name, (function, arguments, constants, channels) in x.formulas.items():
            taken = [(argument, hash(own[argument])) for argument in arguments]
            own[name] = hashable([function, taken, list(map(np.shape, constants)), channels])
        for f in x.per_channel:
            meaning = int(f.constraint.kind), pools(f), f.correlation is None
            own |= {name: (i, *meaning) for name, i in zip(f.names, f.channels, strict=True)}
        for name, meant in own.items():
            variants[name].setdefault(meant, len(variants[name]))
        meanings.append(own)

    def renamed(x: Description, own: dict[str, Hashable]) -> Description:
        def new(name: str) -> str:
            differs = name in own and len(variants[name]) > 1
            return f"{name}[{variants[name][own[name]]}]" if differs else name

        return replace(
            x,
            parameters={new(name): p for name, p in x.parameters.items()},
            effects=[effect._replace(parameter=new(effect.parameter)) for effect in x.effects],
            per_channel=[f._replace(names=tuple(map(new, f.names))) for f in x.per_channel],
            formulas={
                new(name): f._replace(arguments=tuple(map(new, f.arguments)))
                for name, f in x.formulas.items()
            },
            groups={name: list(map(new, members)) for name, members in x.groups.items()},
        )

    return list(map(renamed, given, meanings))


def _processes(given: Sequence[Description], grid: RegionChannels) -> list[list[Process]]:
    """Each process in every region where any model has it."""
    uses: dict[tuple[str, bool], list[tuple[int, Process]]] = defaultdict(list)
    for i, x in enumerate(given):
        for process in x.processes:
            uses[process.name, process.is_signal].append((i, process))
    where = {key: np.unique(np.hstack([p.regions for _, p in own])) for key, own in uses.items()}
    found: list[list[Process]] = [[] for _ in given]
    for (name, is_signal), regions in where.items():
        if np.isin(where.get((name, not is_signal), []), regions).any():
            raise ValueError(f"{name!r} is a signal in one model and a background in another")
        floored = any(p.floor is not None for _, p in uses[name, is_signal])
        for i, processes in enumerate(found):
            own = [p for model, p in uses[name, is_signal] if model == i]
            entries = [((grid.channels(p.regions),), p.yields) for p in own]
            yields = scatter(grid.region_of.shape, entries)[grid.channels(regions)]
            processes.append(Process(name, regions, yields, is_signal))
            if floored:
                own = [p for p in own if p.floor is not None]
                floor = scatter(grid.sizes.shape, [((p.regions,), p.floor) for p in own], -np.inf)
                total = scatter(grid.sizes.shape, [((p.regions,), p.total) for p in own])
                processes[-1] = processes[-1]._replace(floor=floor[regions], total=total[regions])
    return found


def _effects(given: Sequence[Description]) -> list[list[SharedEffect]]:
    """A copy without effect of every model's, so that all have the same terms, and then its own."""
    idle: dict[Hashable, SharedEffect] = {}
    factors: list[dict[Hashable, Any]] = [{} for _ in given]
    for x, own in zip(given, factors, strict=True):
        seen = Counter[Hashable]()
        for e in x.effects:
            if isinstance(e, Factor):
                key = hashable([*e[:3], None if is_number(e.where) else e.where])
                seen[key] += 1
                own[key, seen[key]] = e
                continue
            nothing = 1.0 if isinstance(e, NormSys) else 0.0
            kind: Any = type(e)
            blank = kind(*e[:3], nothing, None if e[4] is None else nothing, *e[5:])
            width = [id(x) if checks.traced(x) else x for x in e[5:]]
            idle.setdefault(hashable([kind, blank[:5], width]), blank)
    every = {key: e for own in factors for key, e in own.items()}
    common = {key for key in every if all(key in own for own in factors)}
    return [
        [
            *idle.values(),
            *(e for e in x.effects if not isinstance(e, Factor)),
            *(
                own[key] if key in common else e._replace(where=1.0 * own.get(key, _OFF).where)
                for key, e in every.items()
            ),
        ]
        for x, own in zip(given, factors, strict=True)
    ]


def _families(given: Sequence[Description], size: int) -> list[list[ChannelParameters]]:
    """Each parameter joins a family of its first title and kind that has none in its channel."""
    members: dict[Hashable, dict[int, str]] = defaultdict(dict)
    home: dict[str, Hashable] = {}
    pieces: dict[Hashable, list[tuple[int, ChannelParameters]]] = defaultdict(list)
    for i, x in enumerate(given):
        for f in x.per_channel:
            kind = f.title, f.label, int(f.constraint.kind), pools(f), f.correlation is None
            for name, channel in zip(f.names, f.channels.tolist(), strict=True):
                if name not in home:
                    keys = ((kind, n) for n in itertools.count())
                    home[name] = next(key for key in keys if channel not in members[key])
                    members[home[name]][channel] = name
            for key in dict.fromkeys(home[name] for name in f.names):
                own = f.channels[[home[name] == key for name in f.names]]
                pieces[key].append((i, joining.within(f, np.isin(np.arange(size), own))))
    return [
        [
            _family(members[key], [f for _, f in found], [f for j, f in found if j == i], size)
            for key, found in pieces.items()
        ]
        for i in range(len(given))
    ]


def _family(
    names: dict[int, str],
    every: Sequence[ChannelParameters],
    own: Sequence[ChannelParameters],
    size: int,
) -> ChannelParameters:
    """One with the parameters and the effects of `every` piece, and the values of its `own`."""
    first, channels = every[0], np.array(sorted(names))
    kind = first.constraint.kind
    idle = Constraint(kind, 1.0, 1.0, 1.0, -np.inf if kind == constraints.GAUSSIAN else 0.0)

    def field(name: str) -> Any:
        entries = [((f.channels,), getattr(f.constraint, name)) for f in own]
        return scatter((size,), entries, 1.0 * getattr(idle._replace(fixed=True), name))[channels]

    reach: dict[tuple[Any, str], np.ndarray] = defaultdict(lambda: np.zeros(size, bool))
    for effect in (effect for f in every for effect in f.effects):
        reach[effect[:2]][effect.channels] = True
    effects = []
    for key, mask in reach.items():
        entries = [((e.channels,), e.values) for f in own for e in f.effects if e[:2] == key]
        at = np.flatnonzero(mask)
        effects.append(ChannelEffect(*key, at, scatter((size,), entries)[at]))
    matrix = None
    if first.correlation is not None:
        blocks = [(np.ix_(f.channels, f.channels), f.correlation) for f in own]
        matrix = scatter((size, size), blocks, np.eye(size))[np.ix_(channels, channels)]
    return first._replace(
        names=tuple(names[channel] for channel in channels),
        channels=channels,
        constraint=Constraint(kind, *map(field, FIELDS)),
        effects=tuple(effects),
        correlation=matrix,
    )
