"""The arguments of `Model.parametrize`: factors on the processes, and the parameters in them."""

import inspect
import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpjax._model import arithmetic, checks, grafting
from gpjax._model.constraints import FREE, Constraint
from gpjax._model.description import Description, Expression, Factor, SharedParameter
from gpjax._model.grafting import Presence
from gpjax._model.hoisting import hoisted
from gpjax._model.names import Outline, channels_matching, matches
from gpjax._numerics.arrays import AnyArray, in_float64

Key = str | tuple[str | Sequence[str], str]
Factors = Mapping[Key, str | checks.Numbers | Callable[..., Any]]
Pois = Mapping[str, Sequence[checks.Numbers | None]]

# The function whose value is its one input.
_ITSELF = arithmetic.Arithmetic(("@0",))


class Term:
    """One of the factors: its expression, and for each process the model's channels that it has."""

    def __init__(self, key: Any, value: Any, outline: Outline, names: Collection[str]) -> None:
        """`names` are those that an argument with a default must have, to be a parameter."""
        self.where = f"factors[{key!r}]"
        channels, process = key if isinstance(key, tuple) and len(key) == 2 else ("*", key)
        words = channels if isinstance(channels, list | tuple) else [channels]
        chosen = np.isin(np.arange(outline.size), channels_matching(words, outline))
        cells = np.frombuffer(outline.cells, np.int32).reshape(-1, outline.size)
        self.cells = {
            name: chosen & (cells == outline.processes.index(name)).any(axis=0)
            for name in matches(process, outline.processes, {}, "process")
        }
        matched = np.any(list(self.cells.values()), axis=0)
        if not matched.any():
            raise ValueError(f"{self.where} matches nothing: no such process is in those channels")
        self.title = "factor_" + re.sub(r"\W", "", process)
        self.expression, shape = self._expression(value, names)
        if shape:
            options = np.arange(outline.size), np.flatnonzero(chosen), np.flatnonzero(matched)
            if not (fits := [x for x in options if x.shape == shape]):
                raise ValueError(
                    f"{self.where} has shape {shape}; give one number, or one for each of"
                    f" {outline.size} channels"
                )
            self.expression = self.expression._replace(channels=fits[0])

    def _expression(self, value: Any, names: Collection[str]) -> tuple[Expression, tuple[int, ...]]:
        if isinstance(value, str):
            try:
                plain = value in names  # A card's names need not fit the grammar.
                return Expression(_ITSELF, (value,)) if plain else arithmetic.parse(value), ()
            except ValueError as error:
                raise ValueError(f"{self.where}: {error}") from None
        if not callable(value):
            number = in_float64(checks.array(self.where, value))
            checks.failures(iter([checks.finite(self.where, number, number.ndim > 0)]))
            return Expression(_ITSELF, (), (number,)), number.shape
        try:
            taken = [
                p
                for p in inspect.signature(value).parameters.values()
                if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
                and (p.default is p.empty or p.name in names)
            ]
            first = sum(p.kind == p.POSITIONAL_ONLY for p in taken)
            arguments = tuple(p.name for p in taken)

            def call(*x: jax.Array) -> Any:
                return value(*x[:first], **dict(zip(arguments[first:], x[first:], strict=True)))

            function, constants, shape = hoisted(call, len(taken))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self.where} fails on traced scalars ({str(error).splitlines()[0]:.160}); it must"
                " name its parameters as arguments, use jax.numpy, and return real numbers"
            ) from error
        return Expression(function, arguments, constants), shape


def terms(factors: Factors, outline: Outline, names: Collection[str]) -> list[Term]:
    """Each with the cells that no later one takes. Those that keep none are left out."""
    if not isinstance(factors, Mapping) or not factors:
        raise ValueError(f"factors is {factors!r:.80}; give a dict from processes to factors")
    found = [Term(key, value, outline, names) for key, value in factors.items()]
    taken = {name: np.zeros(outline.size, bool) for name in outline.processes}
    for term in reversed(found):
        own = {name: mask & ~taken[name] for name, mask in term.cells.items()}
        term.cells = {name: mask for name, mask in own.items() if mask.any()}
        taken |= {name: taken[name] | mask for name, mask in own.items()}
    return [term for term in found if term.cells]


def parametrised(old: Description, given: Sequence[Term], pois: Pois) -> tuple[Description, Any]:
    """The description with these factors, and whether a traced value among `pois` is wrong."""
    cells, known = Presence(old), grafting.known_parameters(old)
    used = dict.fromkeys(name for term in given for name in term.expression.arguments)
    per_channel = {name for family in old.per_channel for name in family.names}
    per_channel |= {name for name, f in old.formulas.items() if f.channels is not None}
    for name in (name for name in used if name in per_channel):
        raise ValueError(
            f"a factor takes {name!r}, which belongs to one channel; it must be shared"
        )
    for name in pois:
        if name in old.formulas or not (name in used or name in old.parameters):
            raise ValueError(f"pois has {name!r:.80}, which is no parameter of any factor")
    new = [name for name in used if name not in known and name not in old.formulas]
    wanted = [name for name in [*used, *pois] if name in new or name in pois]
    names = tuple(dict.fromkeys([*(old.pois or ()), *wanted]))
    if not names:
        raise ValueError(
            "the factors have no parameter of interest; use a new name in one, or name one of the"
            " model's own in pois"
        )

    parameters = dict(old.parameters) | {name: known[name] for name in used if name in known}
    for name in new:
        start = old.strength if name == "s" else Constraint(FREE, nominal=1.0)
        parameters[name] = SharedParameter("strength", start)
    bad: Any = False
    for name, values in pois.items():
        constraint, wrong = _with_range(name, parameters[name].constraint, values)
        parameters[name], bad = parameters[name]._replace(constraint=constraint), bad | wrong

    formulas, effects = dict(old.formulas), list(old.effects)
    for term in given:
        expression = term.expression
        if expression.function == _ITSELF and expression.arguments:
            (name,) = expression.arguments
        else:
            titles = (term.title + f"_{i}" * (i > 1) for i in itertools.count(1))
            name = next(x for x in titles if x not in {*formulas, *parameters, *per_channel})
            at = None if expression.channels is None else cells.kept[expression.channels]
            formulas[name] = expression._replace(channels=at)
        effects += [_factor(name, process, mask, cells) for process, mask in term.cells.items()]
    whole = replace(
        old,
        parameters=parameters,
        effects=effects,
        formulas=formulas,
        pois=names,
        strength=Description.strength,
        spare={name: p for name, p in old.spare.items() if name not in parameters},
    )
    return whole, bad


def _factor(name: str, process: str, mask: np.ndarray, cells: Presence) -> Factor:
    regions = np.unique(cells.region_of[cells.kept[mask]])
    where = np.isin(cells.channels(regions), cells.kept[mask])
    return Factor(name, process, regions, True if where.all() else where)


def _with_range(name: str, old: Constraint, given: Any) -> tuple[Constraint, AnyArray]:
    where = f"pois[{name!r}]"
    if isinstance(given, str | Mapping | set) or not hasattr(given, "__len__") or len(given) != 3:
        raise ValueError(f"{where} is {given!r:.80}; give (start, lower, upper)")
    pairs = zip(given, (old.nominal, old.lower, old.upper), strict=True)
    start, lower, upper = in_float64([checks.array(where, y if x is None else x) for x, y in pairs])
    if start.ndim or lower.ndim or upper.ndim:
        raise ValueError(f"{where} is {given!r:.80}; give three numbers")
    good = (lower <= start) & (start <= upper) & (start > -np.inf) & (start < np.inf)
    hint = f"it must lie between the bounds, {checks.shown(lower)} and {checks.shown(upper)}"
    bad = checks.failures(iter([checks.Fault(f"the start of {where}", start, ~good, hint, False)]))
    fixed = lower == upper
    return old._replace(nominal=start, lift=0.0, lower=lower, upper=upper, fixed=fixed), bad
