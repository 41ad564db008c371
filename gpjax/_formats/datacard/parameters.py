"""From a card's nuisance lines to parameters and formulas, one for each name."""

import math
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.columns import Columns
from gpjax._formats.datacard.nuisances import (
    SHAPES,
    SIGNAL_STRENGTH,
    UNCONSTRAINED,
    WITH_COLUMNS,
    Block,
    Effect,
)
from gpjax._model import constraints
from gpjax._model.arithmetic import Arithmetic
from gpjax._model.constraints import Constraint
from gpjax._model.description import Expression, SharedParameter
from gpjax._model.names import abridged

# The most formulas in a chain, each an argument of the next. Each link is compiled by itself.
MAX_CHAIN = 100
# The most numbers, arguments and operations in a card's different formulas. It bounds compiling.
MAX_STEPS = 50_000
# Combine's name for the mass, which a formula may take without a line that declares it.
_MASS = "MH"
_UNIFORM = Constraint(constraints.UNIFORM, lower=-1.0, upper=1.0)
# Combine bounds a gmM at this many σ, and above this least factor.
_GAMMA_SIGMAS, _LEAST_GAMMA = 5, 0.01
# A smaller relative error is lost in rounding.
_EXACT = 1e-9


class Declared(NamedTuple):
    """What moves a yield, directly or through a formula. All but `effects` go by name.

    `starts` has each one's value at the start of a fit, and `regions` the bins that it reaches.
    """

    parameters: dict[str, SharedParameter]
    formulas: dict[str, Expression]
    effects: list[Effect]
    starts: dict[str, float]
    regions: dict[str, set[int]]


def declare(block: Block, columns: Columns, mass: str | None, notes: list[str]) -> Declared:
    named = _by_name(block, columns, notes)
    regions = defaultdict[str, set[int]](set)
    effects = [effect for lines in named.values() for effect in lines if len(effect.columns)]
    for effect in effects:
        regions[effect.name].update(columns.regions[effect.columns].tolist())
    formulas = _in_order(named, mass)
    for name, formula in reversed(formulas.items()):
        for argument in formula.arguments:
            regions[argument] |= regions[name]
    formulas = {name: formula for name, formula in formulas.items() if regions[name]}

    parameters = {}
    for name, lines in named.items():
        if regions[name] and name not in formulas:
            parameters[name] = SharedParameter(lines[0].kind, _constraint(lines))
        elif not regions[name] and all(x.kind in ("param", "extArg", "flatParam") for x in lines):
            notes.append(
                f"line {lines[0].line.number}: the {lines[0].kind} {name!r} has no effect, as no"
                " rateParam has its name and no formula takes it"
            )
    if mass is not None and regions[_MASS] and _MASS not in named:
        held = Constraint(constraints.FREE, nominal=float(mass), fixed=True)
        parameters[_MASS] = SharedParameter("mass", held)

    starts = {name: float(c.nominal + c.lift) for name, (_, c) in parameters.items()}
    for name, (function, arguments, *_) in formulas.items():
        with np.errstate(all="ignore"):
            starts[name] = float(function(*(starts[argument] for argument in arguments)))
        if not math.isfinite(starts[name]):
            at = abridged([f"{argument} = {starts[argument]:g}" for argument in arguments])
            raise named[name][0].line.error(
                f"the formula {name!r} is {starts[name]} at the start values, {at}"
            )
    return Declared(parameters, formulas, effects, starts, regions)


def _by_name(block: Block, columns: Columns, notes: list[str]) -> dict[str, list[Effect]]:
    """Each name's lines but the signal strength's, less the columns that they cannot move."""
    named: dict[str, list[Effect]] = defaultdict(list)
    live, is_template = columns.live, np.isin(np.arange(len(columns.live)), [*columns.templates])
    for effect in block.effects:
        needs_histogram = effect.kind in SHAPES and not effect.kind.endswith("?")
        effect.keep((is_template if needs_histogram else live)[effect.columns])
        named[effect.name].append(effect)
    for lines in named.values():
        # A flatParam may stand above the line that says what the name is.
        lines.sort(key=lambda effect: effect.kind == "flatParam")
        if lines[-1].kind == "flatParam" and any(x.kind not in UNCONSTRAINED for x in lines):
            notes.append(
                f"line {lines[-1].line.number}: flatParam has no effect on {lines[0].name!r},"
                " which keeps its constraint"
            )
    for effect in named.pop(SIGNAL_STRENGTH, []):
        if effect.kind == "param":
            raise effect.line.error("r is the signal strength; a constraint on it is not modelled")
        if effect.kind in WITH_COLUMNS:
            named[SIGNAL_STRENGTH].append(effect)
            notes.append(
                f"line {effect.line.number}: r is an ordinary nuisance here, but Combine takes it"
                " for the signal strength; rename it"
            )
    return dict(named)


def _in_order(named: dict[str, list[Effect]], mass: str | None) -> dict[str, Expression]:
    """The formulas, each after those that it takes."""
    formulas: dict[str, Expression] = {}
    for name, lines in named.items():
        for effect in lines:
            if effect.kind != "flatParam" and effect.expression != lines[0].expression:
                raise effect.line.error(
                    f"{name!r} is defined otherwise on line {lines[0].line.number};"
                    " one name is one formula"
                )
            _check_arguments(effect, named, mass)
        if lines[0].expression is not None:
            formulas[name] = lines[0].expression
    graph = {name: [x for x in f.arguments if x in formulas] for name, f in formulas.items()}
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        name, *others = error.args[1][::-1]
        raise named[name][0].line.error(
            f"the formula {name!r} depends on itself, through {abridged(others)}"
        ) from None
    lengths: dict[str, int] = {}
    for name in order:
        lengths[name] = 1 + max((lengths[x] for x in graph[name]), default=0)
        if lengths[name] > MAX_CHAIN:
            raise named[name][0].line.error(
                f"{name!r} ends a chain of formulas that is longer than the limit of {MAX_CHAIN}"
            )
    seen, steps = set(), 0
    for name, (function, *_) in formulas.items():
        if isinstance(function, Arithmetic) and function not in seen:
            seen.add(function)
            if (steps := steps + len(function.steps)) > MAX_STEPS:
                raise named[name][0].line.error(
                    f"the formulas have more terms and operations than the limit of {MAX_STEPS:,}"
                )
    return {name: formulas[name] for name in order}


def _check_arguments(effect: Effect, named: dict[str, list[Effect]], mass: str | None) -> None:
    for argument in effect.arguments:
        if argument == SIGNAL_STRENGTH:
            problem = "which is the signal strength; a formula of r is not modelled"
        elif argument in named and named[argument][0].kind != "flatParam":
            continue
        elif argument != _MASS:
            problem = "which no rateParam, extArg, param or nuisance line defines"
        elif mass is None:
            problem = "which is the mass; give --mass, or mass= in Python"
        else:
            continue
        raise effect.line.error(f"the formula {effect.name!r} takes {argument!r:.60}, {problem}")


def _constraint(effects: list[Effect]) -> Constraint:
    """One parameter's, from all of the lines that bear its name.

    As in Combine, a param's range replaces a rateParam's, and an extArg's value a rateParam's.
    """
    free = [e for kind in ("extArg", "rateParam") for e in effects if e.kind == kind]
    priors = [e for e in effects if e.kind not in UNCONSTRAINED]
    priors = [e for e in priors if e.kind == "param" or len(e.columns)] or ([] if free else priors)
    constraint = _stated((priors or free)[0])
    for effect in priors:
        # A template's bounds differ from a log-normal's, and that is no conflict.
        if _prior(_stated(effect)) != _prior(constraint) or (free and effect.kind != "param"):
            raise effect.line.error(
                f"{effect.name!r} has another prior on line {effects[0].line.number};"
                " one name is one parameter"
            )
    if any(effect.frozen for effect in effects) or constraint.lower == constraint.upper:
        start = constraint.nominal + constraint.lift
        constraint = constraint._replace(fixed=True, nominal=start, lift=0.0)
    return constraint._replace(nofloat=any(effect.nofloat for effect in effects))


def _prior(constraint: Constraint) -> tuple[object, ...]:
    return constraint.kind, constraint.auxiliary, constraint.width, constraint.skew


def _stated(effect: Effect) -> Constraint:
    if effect.constraint is not None:
        return effect.constraint
    if effect.kind != "gmM":
        special = {"lnU": _UNIFORM, "shapeU": _UNIFORM, "shape": constraints.TEMPLATE}
        return special.get(effect.kind, constraints.LOG_NORMAL)
    if len(set(effect.up)) != 1:
        raise effect.line.error("the entries of a gmM line must be equal, or else -, and not all -")
    error = float(effect.up[0])
    low, high = max(_LEAST_GAMMA, 1 - _GAMMA_SIGMAS * error), 1 + _GAMMA_SIGMAS * error
    return constraints.gamma_factor(max(error, _EXACT) ** -2)._replace(lower=low, upper=high)
