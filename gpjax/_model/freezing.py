"""A model's parameters as the user sees them, and holding some of them at one value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.parameters import Parameters
from gpjax._model import checks, constraints
from gpjax._model.description import Parameter
from gpjax._model.layout import spoiled, with_totals
from gpjax._model.names import Outline, matches
from gpjax._numerics.arrays import AnyArray, namespace

# A value may pass a bound by this fraction, as -background / sigma does by rounding.
_ROUNDING = 1e-9

Which = str | Mapping[str, checks.Numbers]


def nominal_and_sigma(p: Parameters, outline: Outline) -> tuple[AnyArray, AnyArray]:
    """Those of `Parameter`, in the order of the outline's. A free factor's `sigma` is NaN."""
    xp, theta, kinds = namespace(p), np.array(outline.theta, int), np.array(outline.kinds, int)
    auxiliary, width, start = p.auxiliary[theta], p.width[theta], p.start[theta]
    below = width if p.width_below is None else p.width_below[theta]
    uniform = kinds == constraints.UNIFORM
    lower, upper = (xp.where(uniform, bound[theta], 0.0) for bound in (p.lower, p.upper))
    count = xp.where(kinds == constraints.POISSON, auxiliary, 0.0)
    nominal, sigma = start, xp.full(len(theta), np.nan)
    for kind, peak, spread in (
        (constraints.GAUSSIAN, auxiliary, (width + below) / 2),
        (constraints.POISSON, count * width, xp.sqrt(count + 1) * width),
        (constraints.GAMMA, 1.0, xp.sqrt(width)),
        (constraints.UNIFORM, (lower + upper) / 2, (upper - lower) / np.sqrt(12)),
    ):
        nominal = xp.where(kinds == kind, peak, nominal)
        sigma = xp.where(kinds == kind, spread, sigma)
    return nominal, sigma


def listed(p: Parameters, outline: Outline) -> tuple[Parameter, ...]:
    """With Python numbers, or else traced ones."""
    theta = np.array(outline.theta, int)
    arrays = *nominal_and_sigma(p, outline), p.lower[theta], p.upper[theta], p.fixed[theta]
    columns = (list(x) if checks.traced(x) else x.tolist() for x in arrays)
    rows = zip(outline.parameters, outline.kinds, *columns, strict=True)
    return tuple(
        Parameter(name, nominal, None if kind == constraints.FREE else sigma, *rest)
        for name, kind, nominal, sigma, *rest in rows
    )


def chosen(which: Sequence[Which], outline: Outline) -> dict[str, AnyArray | None]:
    """Each parameter that `which` names, with its value if one is given. A later value wins."""
    groups, found = dict(outline.groups), dict[str, AnyArray | None]()
    for item in which:
        if not isinstance(item, str | Mapping):
            raise ValueError(
                f"freeze got {item!r:.80}; give names, groups and patterns as separate arguments,"
                " or a dict from them to values"
            )
        for word in [item] if isinstance(item, str) else item:
            names = matches(word, outline.parameters, groups, "parameter")
            if isinstance(item, str):
                found = dict.fromkeys(names) | found
                continue
            value = checks.array(f"the value for {word!r}", item[word])
            if value.ndim:
                raise ValueError(f"the value for {word!r} has shape {value.shape}; give one number")
            found |= dict.fromkeys(names, value)
    return found


def frozen(
    joint: Joint, outline: Outline, values: Mapping[str, AnyArray | None]
) -> tuple[Joint, Outline]:
    """Without a value, a parameter is held at its nominal one, or stays where it is held already.

    A known value outside its bounds raises, and a traced one spoils the model.
    """
    p, theta = joint.parameters, dict(zip(outline.parameters, outline.theta, strict=True))
    xp, where = namespace(p, list(values.values())), np.zeros(joint.size, bool)
    where[[theta[name] for name in values]] = True
    member = np.zeros(joint.size, int)
    member[list(outline.theta)] = np.arange(len(theta))
    held = p.start
    if values:
        held = xp.where(p.fixed, held, nominal_and_sigma(p, outline)[0][member])

    bad: AnyArray = np.zeros((), bool)
    if given := {name: value for name, value in values.items() if value is not None}:
        at, wanted = np.array([theta[name] for name in given]), xp.stack(list(given.values()))
        lower, upper, slack = p.lower[at], p.upper[at], _ROUNDING * abs(wanted)
        with np.errstate(invalid="ignore"):
            outside = ~((wanted >= lower - slack) & (wanted <= upper + slack) & (slack < np.inf))
        for i in [] if checks.traced(outside) else np.flatnonzero(outside):
            value, low, high = (checks.shown(x[i]) for x in (wanted, lower, upper))
            raise ValueError(
                f"{list(given)[i]!r} cannot be held at {value}; its bounds are {low} and {high}"
            )
        bad, member[at] = outside.any(), np.arange(len(at))
        is_given = np.isin(np.arange(joint.size), at)
        held = xp.where(is_given, xp.clip(wanted, lower, upper)[member * is_given], held)

    p = constraints.held(p, where, held)
    joint = spoiled(with_totals(replace(joint, parameters=p)), bad)
    if checks.traced(p.free):
        floating = outline.floating and not values.keys() >= set(outline.free)
    else:
        floating = bool(p.free.any())
    return joint, outline._replace(floating=floating)
