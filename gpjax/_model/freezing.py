"""A model's parameters as the user sees them, and edits of their values and bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpjax._likelihood.joint.parameters import Parameters
from gpjax._model import checks, constraints
from gpjax._model.constraints import Constraint, PriorNeeds, Room
from gpjax._model.content import Content, of_theta
from gpjax._model.description import Parameter
from gpjax._model.names import Outline, matches
from gpjax._numerics.arrays import AnyArray, in_float64, namespace

# A value may pass a bound by this fraction, as -background / sigma does by rounding.
_ROUNDING = 1e-9

Which = str | Mapping[str, checks.Numbers]
Ranges = Mapping[str, Sequence[checks.Numbers | None]]


def nominal_and_sigma(p: Parameters, outline: Outline) -> tuple[AnyArray, AnyArray]:
    """Those of `Parameter`, in the order of the outline's. A free factor's `sigma` is NaN."""
    theta = np.array(outline.theta, int)
    skew = 0.0 if p.width_below is None else (p.width_below - p.width)[theta]
    fields = (x[theta] for x in (p.auxiliary, p.width, p.start, p.lower, p.upper))
    return constraints.peak_and_sigma(Constraint(np.array(outline.kinds), *fields, skew=skew))  # type: ignore[misc]


def places_by_name(outline: Outline) -> dict[str, int]:
    """In x. A file's own parameter called s keeps that name."""
    own = {name: 1 + theta for name, theta in zip(outline.parameters, outline.theta, strict=True)}
    return dict(zip(outline.pois, outline.poi_x, strict=True)) | own


def listed(content: Content, names: Sequence[str], x: Sequence[int]) -> tuple[Parameter, ...]:
    """With Python numbers, or else traced ones. In a stack they have its leading axes."""
    given, at = content.constraint(), np.array(x, int)
    arrays = *constraints.peak_and_sigma(given), given.lower, given.upper, given.fixed
    moved = (namespace(y).moveaxis(y[..., at], -1, 0) for y in arrays)
    columns = (list(y) if checks.traced(y) or content.batch else y.tolist() for y in moved)
    return tuple(
        Parameter(name, nominal, None if kind == constraints.FREE else sigma, *rest)
        for name, kind, nominal, sigma, *rest in zip(names, given.kind[at], *columns, strict=True)
    )


def _chosen(content: Content, words: Sequence[str]) -> Any:
    """[words, X]: which parameters each word stands for.

    A pattern reaches the parameters of interest only if it fits no other, and never reaches s.
    """
    outline, members = content.places.outline, content.arrays.get("members")
    groups, x = dict(outline.groups), places_by_name(outline)
    chosen = np.zeros((len(words), len(content.places.kinds)), bool)
    for row, word in zip(chosen, words, strict=True):
        if word in x and word not in groups:
            names = [word]
        else:
            try:
                names = matches(word, outline.parameters, groups, "parameter")
            except ValueError:
                if outline.poi_x == (0,):
                    raise
                names = matches(word, [*outline.pois, *outline.parameters], groups, "parameter")
        row[[x[name] for name in names]] = True
    if members is None:
        return chosen
    group = np.array([list(groups).index(w) if w in groups.keys() - x else -1 for w in words])
    return chosen & ((members[..., group, :] > 0.5) | (group < 0)[:, None])


def _last(chosen: AnyArray, values: Sequence[AnyArray | None], otherwise: AnyArray) -> AnyArray:
    """For each parameter, the last of the words' values that is not None."""
    given = np.flatnonzero([value is not None for value in values])
    if not len(given):
        return otherwise
    xp, rank = namespace(chosen, values, otherwise), np.arange(1, len(given) + 1, dtype=np.int32)
    last = (chosen[..., given, :] * rank[:, None]).max(axis=-2)
    stacked = xp.stack([value for value in values if value is not None])
    return xp.where(last > 0, stacked[namespace(last).maximum(last - 1, 0)], otherwise)


def _number(what: str, word: str, value: object) -> AnyArray:
    number = checks.array(f"the {what} for {word!r}", value)
    if number.ndim:
        raise ValueError(f"the {what} for {word!r} has shape {number.shape}; give one number")
    return in_float64(number)


def _refuse(content: Content, wrong: AnyArray, message: str, *values: AnyArray) -> Any:
    """Raises if a known parameter is `wrong`. Otherwise it says whether a traced one is."""
    if not checks.traced(wrong) and wrong.any():
        at = tuple(np.argwhere(wrong)[0])
        names = {x: name for name, x in places_by_name(content.places.outline).items()}
        shown = (checks.shown(x, at) for x in values)
        raise ValueError(f"{names[at[-1]]!r} {message.format(*shown)}")
    return wrong.any(axis=-1, keepdims=True)


def _outside(value: Any, lower: AnyArray, upper: AnyArray) -> AnyArray:
    slack = _ROUNDING * abs(value)
    return ~((value >= lower - slack) & (value <= upper + slack) & (slack < np.inf))


def frozen(content: Content, which: Sequence[Which]) -> Content:
    """Without a value, a parameter is held at its nominal one, or stays where it is held already.

    A later value wins. A known one outside its bounds raises, and a traced one spoils the model.
    """
    words, values = list[str](), list[AnyArray | None]()
    for item in which:
        if not isinstance(item, str | Mapping):
            raise ValueError(
                f"freeze got {item!r:.80}; give names, groups and patterns as separate arguments,"
                " or a dict from them to values"
            )
        words += [item] if isinstance(item, str) else item
        values += [None] if isinstance(item, str) else [_number("value", w, item[w]) for w in item]
    old, chosen = content.constraint(), _chosen(content, words)
    xp, where = namespace(old, values), chosen.any(axis=-2)
    given = chosen[..., [i for i, x in enumerate(values) if x is not None], :].any(axis=-2)
    rest = xp.where(old.fixed, old.nominal + old.lift, constraints.peak_and_sigma(old)[0])
    held, bad = _last(chosen, values, rest), False
    if any(value is not None for value in values):
        message = "cannot be held at {}; its bounds are {} and {}"
        outside = given & _outside(held, old.lower, old.upper)
        bad = _refuse(content, outside, message, held, old.lower, old.upper)
        held = xp.where(given, xp.clip(held, old.lower, old.upper), held)
    nominal, fixed = xp.where(where, held, old.nominal), old.fixed | where
    return content.updated(nominal=nominal, lift=old.lift * ~where, fixed=fixed).spoiled(
        "nominal", bad
    )


def ranged(content: Content, ranges: Ranges) -> tuple[Content, bool]:
    """With new bounds, and whether any of them is not that of s."""
    if not isinstance(ranges, Mapping):
        raise ValueError(f"ranges is {ranges!r:.80}; give a dict from names to (lower, upper)")
    ends: tuple[list[Any], list[Any]] = [], []
    for word, pair in ranges.items():
        if isinstance(pair, str | Mapping | set) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"the range for {word!r} is {pair!r:.80}; give (lower, upper)")
        for side, end in zip(ends, pair, strict=True):
            side.append(None if end is None else _number("bound", word, end))
    old, chosen = content.constraint(), _chosen(content, list(ranges))
    lower, upper = _last(chosen, ends[0], old.lower), _last(chosen, ends[1], old.upper)
    where, held, bad = chosen.any(axis=-2), old.nominal + old.lift, False
    rate = np.isin(old.kind, (constraints.POISSON, constraints.GAMMA))
    for wrong, reason in (
        (~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)), "give the lower bound first"),
        (rate & (lower < 0), "it is a rate, which is never negative"),
        ((old.kind == constraints.UNIFORM) & (upper - lower == np.inf), "a flat prior must end"),
        (old.fixed & _outside(held, lower, upper), "it is frozen at {}"),
    ):
        message = "cannot have the range from {} to {}: " + reason
        bad = bad | _refuse(content, where & wrong, message, lower, upper, held)
    new, xp = constraints.within(old, lower, upper), namespace(old, lower, upper)
    content = content.updated(
        lower=lower,
        upper=upper,
        fixed=old.fixed | (where & (lower == upper)),
        **{x: xp.where(where, getattr(new, x), getattr(old, x)) for x in ("nominal", "lift")},
    ).spoiled("nominal", bad)
    if not checks.traced(where) and not where[..., 1:].any():
        return content, False
    needs = PriorNeeds.of(of_theta(content.arrays, content.places), Room(content.needs._asdict()))
    return replace(
        content, needs=content.needs._replace(cut=needs.cut, bounded=needs.bounded)
    ), True
