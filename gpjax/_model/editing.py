"""From descriptions to a description: freezing parameters, selecting channels, combining parts."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from gpjax._model import checks, constraints
from gpjax._model.constraints import Constraint, Values
from gpjax._model.description import (
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Morphing,
    Region,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.layout import RegionChannels
from gpjax._numerics.arrays import namespace

# Two files may round one constraint differently, as when one holds it in single precision.
_SAME = 1e-6


def frozen(description: Description, held: Mapping[str, Values]) -> Description:
    """With these parameters held at these values."""
    parameters = dict(description.parameters)
    for name in parameters.keys() & held.keys():
        label, constraint = parameters[name]
        constraint = constraint._replace(fixed=True, nominal=held[name], lift=0.0)
        parameters[name] = SharedParameter(label, constraint)
    families = []
    for family in description.per_channel:
        where, old = np.array([name in held for name in family.names]), family.constraint
        if where.any():
            values = [held.get(name, 0.0) for name in family.names]
            xp = namespace(values, old)
            nominal = xp.where(where, xp.asarray(values), old.nominal)
            new = old._replace(fixed=where | old.fixed, nominal=nominal, lift=old.lift * ~where)
            family = family._replace(constraint=new)
        families.append(family)
    return replace(description, parameters=parameters, per_channel=families)


def selected(description: Description, chosen: np.ndarray) -> Description:
    """With only the `chosen` of its present channels, and the parameters that still move them."""
    grid = RegionChannels(description)
    kept = np.ones(len(grid.region_of), bool) if description.kept is None else description.kept
    kept = np.isin(np.arange(len(kept)), np.flatnonzero(kept)[chosen])
    live = np.isin(np.arange(len(grid.sizes)), grid.region_of[kept])
    families = [_within(f, kept) for f in description.per_channel if kept[f.channels].any()]

    # Where each process may have a yield. Only there can a factor on it matter.
    filled: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(kept), bool))
    for process in description.processes:
        filled[process.name][grid.channels(process.regions)] |= _maybe(process.yields)
    for shift in (effect for effect in description.effects if isinstance(effect, Morphing)):
        filled[shift.process][grid.channels(shift.regions)] |= _maybe(shift.up) | _maybe(shift.down)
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
        return True

    effects = list(filter(matters, description.effects))
    used = {effect.parameter for effect in effects}
    for name, formula in reversed(list(description.formulas.items())):
        used.update(formula.arguments if name in used else ())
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


def _within(family: ChannelParameters, kept: np.ndarray) -> ChannelParameters:
    def part(values: Values, channels: np.ndarray) -> Values:
        return values[kept[channels]] if np.size(values) > 1 else values  # type: ignore[index]

    own, matrix = np.flatnonzero(kept[family.channels]), family.correlation
    return family._replace(
        names=tuple(family.names[i] for i in own),
        channels=family.channels[own],
        constraint=Constraint(*(part(x, family.channels) for x in family.constraint)),  # type: ignore[arg-type]
        effects=tuple(
            e._replace(channels=e.channels[kept[e.channels]], values=part(e.values, e.channels))
            for e in family.effects
            if kept[e.channels].any()
        ),
        correlation=None if matrix is None else matrix[np.ix_(own, own)],
    )


def combined(parts: Mapping[str, Description], separate: Collection[str]) -> Description:
    """The parts, by their labels, as one. One name is one parameter, unless it is `separate`."""
    _check_formulas(parts, separate)
    pieces, regions, channels = {}, 0, 0
    for label, part in parts.items():
        pieces[label] = _labelled(part, label, separate, regions, channels)
        regions += len(part.regions)
        channels += sum(len(region.channels) for region in part.regions)

    uses: dict[str, dict[str, SharedParameter]] = defaultdict(dict)
    groups: dict[str, list[str]] = defaultdict(list)
    kept = []
    for label, piece in pieces.items():
        for name, parameter in piece.parameters.items():
            uses[name][label] = parameter
        for name, members in piece.groups.items():
            groups[name] += members
        size = sum(len(region.channels) for region in piece.regions)
        kept.append(np.ones(size, bool) if piece.kept is None else piece.kept)
    every = pieces.values()
    return Description(
        regions=[x for piece in every for x in piece.regions],
        processes=[x for piece in every for x in piece.processes],
        parameters=dict(zip(uses, map(_merged, uses, uses.values()), strict=True)),
        effects=[x for piece in every for x in piece.effects],
        per_channel=[x for piece in every for x in piece.per_channel],
        formulas={name: x for piece in every for name, x in piece.formulas.items()},
        groups=dict(groups),
        kept=None if all(map(np.all, kept)) else np.concatenate(kept),
    )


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
            Region(name and f"{label}/{name}", tuple(f"{label}/{x}" for x in bins), *axis)
            for name, bins, *axis in part.regions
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
            renamed(name): formula._replace(arguments=tuple(map(renamed, formula.arguments)))
            for name, formula in part.formulas.items()
        },
        groups={name: list(map(renamed, members)) for name, members in part.groups.items()},
    )


def _check_formulas(parts: Mapping[str, Description], separate: Collection[str]) -> None:
    owners = {name: label for label, part in parts.items() for name in part.parameters}
    for label, part in parts.items():
        for name in (x for x in part.formulas if x in owners and x not in separate):
            raise _unlike(name, f"is a formula in {label!r} and a parameter in {owners[name]!r}")


def _unlike(name: str, reason: str) -> ValueError:
    return ValueError(
        f"{name!r} {reason}; one name is one parameter, so rename one of them, or keep them apart"
        f" with separate=[{name!r}]"
    )


def _merged(name: str, by_part: Mapping[str, SharedParameter]) -> SharedParameter:
    """One parameter for all the parts, within the narrowest bounds, and frozen if any part's is."""
    (first, (label, merged)), *others = by_part.items()
    for part, (_, constraint) in others:
        if not _alike(merged, constraint):
            was, now = _in_words(merged), _in_words(constraint)
            raise _unlike(name, f"is {was} in {first!r} and {now} in {part!r}")
    if not others:
        return by_part[first]

    given = {part: parameter.constraint for part, parameter in by_part.items()}
    high = max(given, key=lambda part: np.asarray(given[part].lower).item())
    low = min(given, key=lambda part: np.asarray(given[part].upper).item())
    lower, upper = given[high].lower, given[low].upper
    if lower > upper:
        raise _unlike(name, f"is at least {lower:g} in {high!r} and at most {upper:g} in {low!r}")
    held = {part: constraint for part, constraint in given.items() if constraint.fixed}
    if held:
        (first, merged), *rest = held.items()
        for part, constraint in rest:
            values = [checks.known(x.nominal + x.lift) for x in (merged, constraint)]
            if values[0] is not None and values[1] is not None and not _close(*values):
                one, other = (checks.shown(x.nominal + x.lift) for x in (merged, constraint))
                raise _unlike(name, f"is frozen at {one} in {first!r} and at {other} in {part!r}")
        value = checks.known(merged.nominal + merged.lift)
        if value is not None and not lower <= value <= upper:
            part = high if value < lower else low
            raise _unlike(name, f"is frozen at {value:g} in {first!r}, out of bounds in {part!r}")
        if len(held) < len(given):
            message = f"{name!r} is frozen in {first!r}, so it is frozen in every part"
            warnings.warn(message, UserWarning, stacklevel=4)
    else:
        start = np.clip(merged.nominal + merged.lift, lower, upper)
        nominal = np.clip(merged.nominal, lower, upper)
        merged = merged._replace(nominal=nominal, lift=start - nominal, fixed=lower == upper)
    nofloat = any(constraint.nofloat for constraint in given.values())
    return SharedParameter(label, merged._replace(lower=lower, upper=upper, nofloat=nofloat))


def _close(x: object, y: object) -> bool:
    return np.allclose(x, y, rtol=_SAME, atol=0)  # type: ignore[arg-type]


def _alike(one: Constraint, other: Constraint) -> bool:
    fields = {constraints.FREE: (), constraints.UNIFORM: ("lower", "upper")}.get(
        int(one.kind), ("auxiliary", "width", "skew")
    )
    return one.kind == other.kind and all(
        _close(getattr(one, x), getattr(other, x)) for x in fields
    )


def _in_words(constraint: Constraint) -> str:
    auxiliary, width, below, lower, upper = (
        np.asarray(x).item()
        for x in (
            *(constraint.auxiliary, constraint.width, constraint.width + constraint.skew),
            *(constraint.lower, constraint.upper),
        )
    )
    error = f"± {width:.7g}" if below == width else f"-{below:.7g} +{width:.7g}"
    return {
        constraints.GAUSSIAN: f"a Gaussian of {auxiliary:.7g} {error}",
        constraints.POISSON: f"a rate measured by {auxiliary:.7g} events",
        constraints.GAMMA: f"a gamma factor of 1 ± {width**0.5:.7g}",
        constraints.UNIFORM: f"uniform from {lower:g} to {upper:g}",
        constraints.FREE: "free",
    }[int(constraint.kind)]
