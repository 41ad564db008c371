"""From a card's nuisance lines to parameters and formulas, one for each name."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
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
from gpjax._formats.datacard.text import Line
from gpjax._model import arithmetic, constraints
from gpjax._model.constraints import Constraint
from gpjax._model.description import Expression, SharedParameter
from gpjax._model.joining import precedence

# Combine's name for the mass, which a formula may take without a line that declares it.
_MASS = "MH"
_UNIFORM = Constraint(constraints.UNIFORM, lower=-1.0, upper=1.0)
# Combine bounds a gmM at this many σ, and above this least factor.
_GAMMA_SIGMAS, _LEAST_GAMMA = 5, 0.01
# A smaller relative error is lost in rounding.
_EXACT = 1e-9


# Combine's r. It has no upper bound here, so that no limit is cut short.
_STRENGTH = SharedParameter("strength", Constraint(constraints.FREE, nominal=1.0, lower=0.0))

Definition = SharedParameter | Expression


class Neighbours(NamedTuple):
    """The names that the parts of a combination define, and those that the other parts use."""

    defined: Mapping[str, Definition] = {}
    used: Collection[str] = ()


class Declared(NamedTuple):
    """What moves a yield, directly or through a formula. All but `effects` go by name.

    `starts` has each one's value at the start of a fit, and `regions` the bins that it reaches.
    `spare` has what is declared for another card to use. If `nonlinear`, r is among the parameters.
    """

    parameters: dict[str, SharedParameter]
    formulas: dict[str, Expression]
    effects: list[Effect]
    starts: dict[str, float]
    regions: dict[str, set[int]]
    spare: dict[str, SharedParameter]
    nonlinear: bool


def definitions(block: Block) -> dict[str, Definition]:
    """All that a card declares, for the formulas of other cards to take."""
    named: dict[str, list[Effect]] = defaultdict(list)
    for effect in block.effects:
        if effect.kind != "flatParam" and effect.name != SIGNAL_STRENGTH:
            named[effect.name].append(effect)
    found: dict[str, Definition] = {}
    for name, lines in named.items():
        # Lines at fault are refused when their own card is read, if they move anything there.
        with contextlib.suppress(ValueError):
            found[name] = lines[0].expression or _parameter(lines)
    return found


def declare(
    block: Block,
    columns: Columns,
    is_signal: np.ndarray,
    mass: str | None,
    neighbours: Neighbours,
    notes: list[str],
) -> Declared:
    named, on_strength = _by_name(block, columns, mass, notes)
    regions = defaultdict[str, set[int]](set)
    effects = [effect for lines in named.values() for effect in lines if len(effect.columns)]
    for effect in effects:
        regions[effect.name].update(columns.regions[effect.columns].tolist())
    outside = _borrowed(named, mass, neighbours.defined)
    formulas = _in_order(named, outside)
    for name, formula in reversed(formulas.items()):
        for argument in formula.arguments:
            regions[argument] |= regions[name]
    formulas = {name: formula for name, formula in formulas.items() if regions[name]}

    parameters, spare = {}, {}
    for name, lines in named.items():
        if name in formulas or name in outside:
            continue
        if regions[name]:
            parameters[name] = _parameter(lines, neighbours.defined.get(name))
            _compare_ranges(lines, notes)
            continue
        if any(effect.kind in ("param", "extArg") for effect in lines):
            with contextlib.suppress(ValueError):
                spare[name] = _parameter(lines)
        unattached = all(x.kind in ("param", "extArg", "flatParam") for x in lines)
        if unattached and name not in neighbours.used:
            notes.append(
                f"line {lines[0].line.number}: the {lines[0].kind} {name!r} has no effect, as no"
                " rateParam has its name and no formula takes it"
            )
    for name, definition in outside.items():
        if isinstance(definition, SharedParameter) and regions[name]:
            parameters[name] = definition

    # Each column's power of r, from its id and from the rateParams of that name.
    powers = (is_signal & columns.live).astype(int)
    for effect in on_strength:
        powers[effect.columns] += 1
    nonlinear = powers.max() > 1 or SIGNAL_STRENGTH in parameters and SIGNAL_STRENGTH in outside
    if nonlinear and SIGNAL_STRENGTH in named:
        raise named[SIGNAL_STRENGTH][0].line.error("r is the signal strength; rename this nuisance")
    if nonlinear:
        parameters = {SIGNAL_STRENGTH: _STRENGTH} | parameters
        for power in range(powers.max()):
            scaled = np.flatnonzero(powers > power)
            blank = np.zeros(len(scaled))
            effects.append(Effect(Line(0, []), SIGNAL_STRENGTH, "rateParam", scaled, blank, blank))
            regions[SIGNAL_STRENGTH].update(columns.regions[scaled].tolist())

    starts = arithmetic.start_values(parameters, formulas, partial(_error, named))
    return Declared(parameters, formulas, effects, starts, regions, spare, bool(nonlinear))


def _error(named: Mapping[str, list[Effect]], name: str, reason: str) -> ValueError:
    """With the name's first line, unless that is in another card."""
    return named[name][0].line.error(reason) if name in named else ValueError(reason)


def _by_name(
    block: Block, columns: Columns, mass: str | None, notes: list[str]
) -> tuple[dict[str, list[Effect]], list[Effect]]:
    """Each name's lines, and apart the signal strength's, less the columns they cannot move."""
    named: dict[str, list[Effect]] = defaultdict(list)
    live, is_template = columns.live, np.isin(np.arange(len(columns.live)), [*columns.templates])
    for effect in block.effects:
        needs_histogram = effect.kind in SHAPES and not effect.kind.endswith("?")
        effect.keep((is_template if needs_histogram else live)[effect.columns])
        if mass is None or (effect.name, effect.kind) != (_MASS, "extArg"):
            named[effect.name].append(effect)
    on_strength = [effect for effect in named.get(SIGNAL_STRENGTH, []) if effect.is_strength]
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
    return dict(named), on_strength


def _in_order(
    named: dict[str, list[Effect]], outside: Mapping[str, Definition]
) -> dict[str, Expression]:
    """The formulas, each after those that it takes."""
    formulas = {name: x for name, x in outside.items() if isinstance(x, Expression)}
    for name, lines in named.items():
        for effect in lines:
            if effect.kind != "flatParam" and effect.expression != lines[0].expression:
                raise effect.line.error(
                    f"{name!r} is defined otherwise on line {lines[0].line.number};"
                    " one name is one formula"
                )
        if lines[0].expression is not None:
            formulas[name] = lines[0].expression
    return arithmetic.in_order(formulas, partial(_error, named))


def _borrowed(
    named: dict[str, list[Effect]], mass: str | None, defined: Mapping[str, Definition]
) -> dict[str, Definition]:
    """What the formulas take from outside the card's lines: r, the mass, and other parts' names."""
    wanted = [(e, name) for lines in named.values() for e in lines for name in e.arguments][::-1]
    found: dict[str, Definition] = {}
    while wanted:
        effect, name = wanted.pop()
        if name in found:
            continue
        if name == SIGNAL_STRENGTH:
            found[name] = _STRENGTH
        elif name in named and named[name][0].kind != "flatParam":
            continue
        elif name == _MASS and mass is not None:
            held = Constraint(constraints.FREE, nominal=float(mass), fixed=True)
            found[name] = SharedParameter("mass", held)
        elif name in defined:
            found[name] = definition = defined[name]
            if isinstance(definition, Expression):
                wanted += [(effect, argument) for argument in definition.arguments]
        else:
            problem = "which no rateParam, extArg, param or nuisance line defines"
            if name == _MASS:
                problem = "which is the mass; give --mass, or mass= in Python"
            raise effect.line.error(f"the formula {effect.name!r} takes {name!r:.60}, {problem}")
    return found


def _parameter(lines: list[Effect], elsewhere: Definition | None = None) -> SharedParameter:
    """A `param` or an `extArg` in another card counts as it would in this one."""
    own = SharedParameter(_label(lines), _constraint(lines))
    if isinstance(elsewhere, SharedParameter) and 0 < precedence(own) < precedence(elsewhere):
        kind = "extArg" if elsewhere.constraint.kind == constraints.FREE else "param"
        line = replace(lines[0], kind=kind, constraint=elsewhere.constraint)
        return SharedParameter(elsewhere.label, _constraint([*lines, line]))
    return own


def _label(lines: list[Effect]) -> str:
    kinds = [effect.kind for effect in lines]
    return "extArg" if "extArg" in kinds and "param" not in kinds else kinds[0]


def _compare_ranges(lines: list[Effect], notes: list[str]) -> None:
    """Among the lines of the type that gives the range."""
    for kind in ("param", "extArg", "rateParam"):
        ranges = [
            (effect.line.number, f"[{given.lower:.10g},{given.upper:.10g}]")
            for effect in lines
            if effect.kind == kind and (given := effect.constraint) is not None
        ]
        for number, ends in (x for x in ranges if x[1] not in (ranges[0][1], "[-inf,inf]")):
            notes.append(
                f"line {number}: the range {ends} of {lines[0].name!r} has no effect; as in"
                f" Combine, it keeps the range of line {ranges[0][0]}, {ranges[0][1]}"
            )
            return
        if ranges:
            return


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
