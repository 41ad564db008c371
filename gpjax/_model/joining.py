"""What one name means when several parts of a combination have it.

Each step takes the parts by their labels, and the names that each part keeps `separate`.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from gpjax._model import checks, constraints
from gpjax._model.constraints import FREE, Constraint
from gpjax._model.description import ChannelParameters, Description, Factor, SharedParameter
from gpjax._notices import Refusal, warn
from gpjax._numerics.arrays import namespace

Parts = Mapping[str, Description]

STRENGTH = "s"
# The lines of a card that declare a factor or a formula's argument.
CARD_LABELS = ("rateParam", "extArg", "param")
# Two files may round one constraint differently, as when one holds it in single precision.
_SAME = 1e-6


@dataclass(eq=False)
class SharedName(UserWarning):
    """The `parts` of a combination use one `name` in ways that may not be meant to go together."""

    name: str
    parts: tuple[str, ...]
    reason: str

    def __str__(self) -> str:
        return f"{self.name!r} {self.reason}"


def unlike(name: str, reason: str) -> Refusal:
    advice = "one name is one parameter, so rename one of them, or keep them apart with"
    return Refusal(
        f"{name!r} {reason}", f"{advice} separate=[{name!r}]", f"{advice} --separate {name!r}"
    )


def resolved(parts: Parts, separate: Collection[str]) -> Parts:
    """The parts, each changed so that one name is one kind of parameter in all of them."""
    for step in (_cards_constraints, _shape_factors, _files_strengths, _one_kind_of_interest):
        parts = step(parts, separate)
    _check_formulas(parts, separate)
    _check_roles(parts)
    return parts


def with_named_strength(description: Description, name: str) -> Description:
    """The same linear model, in which s is a parameter of interest that has a factor and a name."""
    parameter = SharedParameter("strength", description.strength)
    factors = [Factor(name, p.name, p.regions) for p in description.processes if p.is_signal]
    return replace(
        description,
        parameters={name: parameter, **description.parameters},
        effects=[*factors, *description.effects],
        spare={other: p for other, p in description.spare.items() if other != name},
        strength=Description.strength,
        pois=(name,),
    )


def without_signal(description: Description) -> Description:
    """With no parameter of interest: every process is a background."""
    processes = [process._replace(is_signal=False) for process in description.processes]
    return replace(description, processes=processes, pois=None, strength_name=None)


def _has_signal(part: Description) -> bool:
    return any(process.is_signal for process in part.processes)


def precedence(parameter: SharedParameter) -> int:
    """Among a card's lines of one name, a `param` prevails, and then an `extArg`."""
    if parameter.label not in CARD_LABELS:
        return 0
    return 3 if parameter.constraint.kind != FREE else 2 if parameter.label == "extArg" else 1


def _cards_constraints(parts: Parts, separate: Collection[str]) -> Parts:
    """A card's `param` or `extArg` rules the `rateParam` of that name in every card."""
    ruling: dict[str, SharedParameter] = {}
    for part in parts.values():
        for name, parameter in {**part.spare, **part.parameters}.items():
            if name not in separate:
                ruling[name] = max(ruling.get(name, parameter), parameter, key=precedence)

    def ruled(name: str, own: SharedParameter) -> SharedParameter:
        if name in separate or not 0 < precedence(own) < precedence(ruling[name]):
            return own
        old, (label, new) = own.constraint, ruling[name]
        nominal = namespace(old, new).where(old.fixed, old.nominal, new.nominal)[()]
        fixed, nofloat = old.fixed | new.fixed, old.nofloat | new.nofloat
        return SharedParameter(label, new._replace(nominal=nominal, fixed=fixed, nofloat=nofloat))

    return {
        label: replace(part, parameters={x: ruled(x, p) for x, p in part.parameters.items()})
        for label, part in parts.items()
    }


def _shape_factors(parts: Parts, separate: Collection[str]) -> Parts:
    """A workspace's `shapefactor` ties the bins of equal index in all the parts that have it."""
    sizes: dict[str, dict[str, int]] = defaultdict(dict)
    for label, part in parts.items():
        lengths = np.array([len(region.channels) for region in part.regions])
        for family in (f for f in part.per_channel if f.label == "shapefactor"):
            size = np.repeat(lengths, lengths)[family.channels[0]]
            for name in family.names:
                sizes[name][label] = int(size)
        tied = {name for name, p in part.parameters.items() if p.label == "shapefactor"}
        for effect in (effect for effect in part.effects if effect.parameter in tied):
            sizes[effect.parameter][label] = int(np.max(lengths[effect.regions]))

    shared, refused = set(), {}
    for name, by_part in sizes.items():
        if name not in separate and len(set(by_part.values())) > 1:
            refused[name.rpartition("[")[0] or name] = tuple(by_part)
        elif name not in separate and len(by_part) > 1:
            shared.add(name)
    for name, labels in refused.items():
        reason = f"is a shapefactor on different numbers of bins in {', '.join(labels)}"
        warn(SharedName(name, labels, f"{reason}, so it cannot tie them"))
    return {label: _with_shared_bins(part, shared) for label, part in parts.items()}


def _with_shared_bins(part: Description, shared: Collection[str]) -> Description:
    """With the shape factors of these names as parameters that are not a channel's own."""
    sizes = np.array([len(region.channels) for region in part.regions])
    region_of, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    parameters, effects, families = dict(part.parameters), list(part.effects), []
    for family in part.per_channel:
        tied = np.array([family.label == "shapefactor" and x in shared for x in family.names])
        for i in np.flatnonzero(tied).tolist():
            name, channel = family.names[i], family.channels[i]
            region = int(region_of[channel])
            own: Any = (x[i] if np.ndim(x) else x for x in family.constraint)  # type: ignore[index]
            parameters[name] = SharedParameter(family.label, Constraint(*own))
            where = np.arange(sizes[region]) == channel - first[region]
            effects += [
                Factor(name, e.process, region, where)
                for e in family.effects
                if channel in e.channels
            ]
        if not tied.any():
            families.append(family)
        elif not tied.all():
            families.append(within(family, np.isin(np.arange(sizes.sum()), family.channels[~tied])))
    return replace(part, parameters=parameters, effects=effects, per_channel=families)


def within(family: ChannelParameters, kept: np.ndarray) -> ChannelParameters:
    """Those of the parameters whose channels are `kept`."""

    def part(values: Any, channels: np.ndarray) -> Any:
        return values[kept[channels]] if np.size(values) > 1 else values

    own, matrix = np.flatnonzero(kept[family.channels]), family.correlation
    return family._replace(
        names=tuple(family.names[i] for i in own),
        channels=family.channels[own],
        constraint=Constraint(*(part(x, family.channels) for x in family.constraint)),
        effects=tuple(
            e._replace(channels=e.channels[kept[e.channels]], values=part(e.values, e.channels))
            for e in family.effects
            if kept[e.channels].any()
        ),
        correlation=None if matrix is None else matrix[np.ix_(own, own)],
    )


def _files_strengths(parts: Parts, separate: Collection[str]) -> Parts:
    """As in pyhf, the first workspace's parameter of interest is s, wherever its name stands.

    Another's is an ordinary factor if a part uses it as one. If none does, it is s too.
    """
    pois = {
        label: str(name)
        for label, part in parts.items()
        if part.pois is None and (name := part.strength_name) in part.spare and name not in separate
    }
    if not pois:
        return parts
    (first, strength), changed = next(iter(pois.items())), dict(parts)
    for label, part in parts.items():
        name, scaled = pois.get(label), _scaled_by(part, strength)
        users = [
            other
            for other, its in parts.items()
            if name in its.parameters
            and name not in (its.pois or ())
            and not (name == strength and _scaled_by(its, strength))
        ]
        if name is not None and _has_signal(part) and (users or scaled):
            reason = f"a factor in {users[0]!r}" if users else f"{first!r} tests {strength!r}"
            reason = f"is the parameter of interest of {label!r}, but {reason}"
            warn(SharedName(name, (label, *users), f"{reason}, so it is not the signal strength"))
            factor = with_named_strength(part, name)
            factor = replace(factor, parameters={**factor.parameters, name: part.spare[name]})
            changed[label] = without_signal(factor)
        elif name not in (None, strength) and _has_signal(part) and _has_signal(parts[first]):
            reason = (
                f"of {label!r} and {strength!r} of {first!r} are both taken for the signal"
                f" strength, where pyhf would let {name!r} float"
            )
            warn(SharedName(str(name), (first, label), reason))
        if scaled and not _has_signal(changed[label]):
            reason = (
                f"is the parameter of interest of {first!r}, so it is the signal strength in"
                f" {label!r} too; if {first!r} is a control region, put the search before it"
            )
            warn(SharedName(strength, (first, label), reason))
            changed[label] = _with_strength_for(changed[label], strength, scaled)
    return changed


def _scaled_by(part: Description, name: str) -> set[tuple[str, int]]:
    """The samples, by name and region, on which a linear workspace has this plain `normfactor`."""
    if part.pois is not None or name not in part.parameters:
        return set()
    if part.parameters[name].label != "normfactor" or part.parameters[name].constraint.kind != FREE:
        return set()
    effects = [effect for effect in part.effects if effect.parameter == name]
    samples = {(str(x.process), int(np.max(x.regions))) for x in effects if isinstance(x, Factor)}
    in_formula = any(name in formula.arguments for formula in part.formulas.values())
    return set() if in_formula or len(samples) < len(effects) else samples


def _with_strength_for(part: Description, name: str, scaled: set[tuple[str, int]]) -> Description:
    return replace(
        part,
        processes=[
            p._replace(is_signal=(p.name, int(np.max(p.regions))) in scaled) for p in part.processes
        ],
        parameters={other: p for other, p in part.parameters.items() if other != name},
        effects=[effect for effect in part.effects if effect.parameter != name],
        strength_name=name,
    )


def _one_kind_of_interest(parts: Parts, separate: Collection[str]) -> Parts:
    """Beside a parametrised part, the linear parts' s is one of the parameters of interest.

    It goes by the file's name if that part tests the same, as two cards do r.
    """
    linear = {label: p for label, p in parts.items() if p.pois is None and _has_signal(p)}
    if not linear or all(part.pois is None for part in parts.values()):
        return parts
    tested = {p.strength_name for p in parts.values() if p.strength_name in (p.pois or ())}
    names = [part.strength_name for part in linear.values() if part.strength_name in tested]
    name = next((x for x in names if x and x not in separate), STRENGTH)
    for label, part in parts.items():
        if name in (*part.parameters, *part.formulas) and name not in (part.pois or ()):
            raise ValueError(
                f"{label!r} has a nuisance called {name!r}, which is the name of the signal"
                " strength beside other parameters of interest; rename the nuisance"
            )
    return {**parts, **{label: with_named_strength(part, name) for label, part in linear.items()}}


def _check_formulas(parts: Parts, separate: Collection[str]) -> None:
    owners = {name: label for label, part in parts.items() for name in part.parameters}
    for label, part in parts.items():
        for name in (x for x in part.formulas if x in owners and x not in separate):
            raise unlike(name, f"is a formula in {label!r} and a parameter in {owners[name]!r}")


def _check_roles(parts: Parts) -> None:
    """Combine refuses a process that is a signal in one card and a background in another."""
    signals: dict[str, str] = {}
    backgrounds: dict[str, str] = {}
    for label, part in parts.items():
        own = dict.fromkeys((p.name for p in part.processes if p.is_signal), label)
        signals = own | signals
        backgrounds = {p.name: label for p in part.processes if p.name not in own} | backgrounds
    for name in (name for name in signals if name in backgrounds):
        reason = (
            f"is a signal in {signals[name]!r} and a background in {backgrounds[name]!r}, where"
            " the signal strength does not scale it"
        )
        warn(SharedName(name, (signals[name], backgrounds[name]), reason))


def merged(name: str, by_part: Mapping[str, SharedParameter]) -> SharedParameter:
    """One parameter for all the parts, within the narrowest bounds, and frozen if any part's is.

    Known values that clash raise, and traced ones make the parameter NaN.
    """
    (label, first), *others = by_part.values()
    if not others:
        return SharedParameter(label, first)
    given = {part: parameter.constraint for part, parameter in by_part.items()}
    xp, every = namespace(given), list(given.values())
    lower = reduce(xp.maximum, (constraint.lower for constraint in every))
    upper = reduce(xp.minimum, (constraint.upper for constraint in every))
    nominal, start = (xp.clip(x, lower, upper) for x in (first.nominal, first.nominal + first.lift))
    for constraint in reversed(every):
        nominal = xp.where(constraint.fixed, constraint.nominal, nominal)
        start = xp.where(constraint.fixed, constraint.nominal + constraint.lift, start)

    good = _check_alike(name, given) & (lower <= start) & (start <= upper)
    for constraint in every:
        good &= xp.logical_not(constraint.fixed) | _close(
            constraint.nominal + constraint.lift, start
        )
    if not checks.traced(good):
        _check_known(name, {part: _known(constraint) for part, constraint in given.items()})
        if all(map(precedence, by_part.values())):
            _compare_ranges(name, tuple(given), _known(first), lower, upper)
    whole = first._replace(
        nominal=xp.where(good, nominal, np.nan),
        lift=start - nominal,
        lower=lower,
        upper=upper,
        fixed=reduce(xp.logical_or, (constraint.fixed for constraint in every), lower == upper),
        nofloat=reduce(xp.logical_or, (constraint.nofloat for constraint in every)),
    )
    return SharedParameter(label, _known(whole) if xp is np else whole)


def _known(constraint: Constraint) -> Constraint:
    """With Python's numbers, where Python can see them."""
    fields = (checks.known(x) if checks.traced(x) else np.asarray(x) for x in constraint)
    return Constraint(*(np.nan if x is None else x.item() for x in fields))  # type: ignore[arg-type]


def _close(x: Any, y: Any) -> Any:
    return namespace(x, y).isclose(x, y, rtol=_SAME, atol=0)


def _check_alike(name: str, given: Mapping[str, Constraint]) -> Any:
    """Raises if the constraints are known to differ, and else says whether they agree."""
    (first, one), *others = given.items()
    fields = {FREE: (), constraints.UNIFORM: ("lower", "upper")}.get(
        int(one.kind), ("auxiliary", "width", "skew")
    )
    good: Any = True
    for part, other in others:
        alike: Any = one.kind == other.kind
        for field in fields if alike else ():
            alike &= _close(getattr(one, field), getattr(other, field))
        if not checks.traced(alike) and not alike:
            was, now = _in_words(_known(one)), _in_words(_known(other))
            raise unlike(name, f"is {was} in {first!r} and {now} in {part!r}")
        good &= alike
    return good


def _check_known(name: str, given: Mapping[str, Any]) -> None:
    """Whether the bounds and the frozen values can all hold."""
    high = max(given, key=lambda part: given[part].lower)
    low = min(given, key=lambda part: given[part].upper)
    lower, upper = given[high].lower, given[low].upper
    if lower > upper:
        raise unlike(name, f"is at least {lower:g} in {high!r} and at most {upper:g} in {low!r}")
    held = {part: own.nominal + own.lift for part, own in given.items() if own.fixed}
    if not held:
        return
    (first, value), *rest = held.items()
    for part, other in rest:
        if not _close(value, other):
            raise unlike(name, f"is frozen at {value:g} in {first!r} and at {other:g} in {part!r}")
    if not lower <= value <= upper:
        part = high if value < lower else low
        raise unlike(name, f"is frozen at {value:g} in {first!r}, out of bounds in {part!r}")
    if len(held) < len(given):
        reason = f"is frozen in {first!r}, so it is frozen in every part"
        warn(SharedName(name, tuple(given), reason))


def _compare_ranges(name: str, parts: tuple[str, ...], first: Any, lower: Any, upper: Any) -> None:
    if first.lower < lower or first.upper > upper:
        reason = (
            f"has different ranges in {', '.join(parts)}, and takes the narrowest,"
            f" [{checks.shown(lower)},{checks.shown(upper)}]; combineCards.py would keep the first"
            f" card's, [{first.lower:g},{first.upper:g}]"
        )
        warn(SharedName(name, parts, reason))


def _in_words(constraint: Any) -> str:
    centre, width, below = (
        constraint.auxiliary,
        constraint.width,
        constraint.width + constraint.skew,
    )
    error = f"± {width:.7g}" if below == width else f"-{below:.7g} +{width:.7g}"
    return {
        constraints.GAUSSIAN: f"a Gaussian of {centre:.7g} {error}",
        constraints.POISSON: f"a rate measured by {centre:.7g} events",
        constraints.GAMMA: f"a gamma factor of 1 ± {width**0.5:.7g}",
        constraints.UNIFORM: f"uniform from {constraint.lower:g} to {constraint.upper:g}",
        FREE: "free",
    }[int(constraint.kind)]
