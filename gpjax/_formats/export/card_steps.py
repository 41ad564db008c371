"""The steps that leave a model with only what a card's lines and histograms can say."""

import math

import numpy as np

from gpjax._formats.export.changes import NameGiver
from gpjax._formats.export.outgoing import Contribution, FileChannel, Outgoing, Sides
from gpjax._likelihood.joint.yields import smooth_sign
from gpjax._model.arithmetic import Arithmetic
from gpjax._model.constraints import FREE, Constraint
from gpjax._model.description import (
    Description,
    Expression,
    NormSys,
    Process,
    Region,
    SharedParameter,
)
from gpjax._model.model import described

# Stands for no events, in a bin where Combine would refuse to have no background.
_NOTHING = 1e-30
_FOLDED = "a card cannot freeze these at their values, so their effects go into the yields"


def prepare(model: Outgoing) -> set[str]:
    """Gives the frozen systematics that went into the yields."""
    names = NameGiver(taken=[*model.constraints, *model.formulas])
    _fold_frozen_terms(model)
    folded = {x for own in model.contributions for x in _fold_frozen_systematics(model, own)}
    model.split(lambda channel: _acts_on_single_bins(model, channel))
    sign = names.one("minus_one")
    empty = NameGiver(taken=[own.process for own in model.contributions]).one("nothing")
    for channel in model.channels:
        for own in channel.contributions:
            _share_terms(model, own, names)
            if own.floor is None and own.yields.sum() < 0:
                own.multiply(-1.0)
                own.factors.append((sign, np.ones(1, bool)))
                model.constraints[sign] = Constraint(FREE, nominal=-1.0, fixed=True)
            if own.yields.sum() <= 0:
                model.differences.add(
                    "a card cannot shift a process that has no yield", *own.shifts
                )
        if not any(not x.is_signal and x.yields.sum() > 0 for x in channel.contributions):
            channel.contributions.append(Contribution(empty, np.full(len(channel.bins), _NOTHING)))
    return folded


def _fold_frozen_terms(model: Outgoing) -> None:
    """A card has no line that freezes a bin's own parameter, so it goes into the yields."""
    held = {x for f in model.families for x in f.names if model.constraints[x].fixed}
    for channel in model.channels:
        pooled = np.zeros(len(channel.bins))
        for term in (x for own in channel.contributions for x in own.terms if x.kind == "pooled"):
            pooled[term.bin] += term.value
        for own in channel.contributions:
            terms, own.terms = own.terms, [x for x in own.terms if x.parameter not in held]
            added, factor = np.zeros(len(pooled)), np.ones(len(pooled))
            for kind, name, i, value, _ in (x for x in terms if x.parameter in held):
                theta = model.constraints[name].nominal
                if theta == (kind == "factor") or not value:
                    continue
                model.differences.add(_FOLDED, name)
                if kind in ("factor", "log"):
                    factor[i] *= theta if kind == "factor" else math.exp(theta * value)
                else:
                    added[i] += theta * value / (math.sqrt(pooled[i]) if kind == "pooled" else 1.0)
            if added.any() or (factor != 1).any():
                own.yields = own.yields + added
                own.multiply(factor)
    for name in held:
        del model.constraints[name]


def _fold_frozen_systematics(model: Outgoing, own: Contribution) -> list[str]:
    """A card freezes a systematic only at zero."""
    given = {name: model.constraints[name] for name in own.scales | own.shifts}
    held = {name: x.nominal for name, x in given.items() if x.fixed and x.nominal != 0}
    for name, theta in held.items():
        model.differences.add(_FOLDED, name)
        if shifts := own.shifts.pop(name, None):
            moved = _blend(theta, shifts.up, shifts.down, shifts.width)
            varied = own.yields * np.exp(moved) if shifts.logarithmic else own.yields + moved
            own.yields = varied * (own.total / varied.sum() if own.total else 1.0)
        if sides := own.scales.pop(name, None):
            own.multiply(_factor_at(theta, sides))
    return list(held)


def _blend(theta: float, up: np.ndarray, down: np.ndarray, width: float) -> np.ndarray:
    return theta / 2 * (up - down + (up + down) * smooth_sign(np.array(theta / width)))  # type: ignore[arg-type]


def _factor_at(theta: float, sides: Sides) -> float:
    if not sides.polynomial:
        return float(np.exp(_blend(theta, np.log(sides.up), np.log(sides.down), 0.5)))
    one_event = Description(
        [Region.histogram("")],
        [Process("", 0, 1.0, False)],
        {"": SharedParameter("", Constraint(nominal=theta))},
        [NormSys("", "", 0, sides.up, sides.down)],
    )
    return float(described(one_event).background[0])


def _acts_on_single_bins(model: Outgoing, channel: FileChannel) -> bool:
    """In a card a histogram's bins have only autoMCStats' parameters, and no negative yield."""
    return any(
        any(model.labels[term.parameter] != "autoMCStats" for term in own.terms)
        or not all(where.all() for _, where in own.factors)
        or (own.floor is None and (own.yields < 0).any())
        for own in channel.contributions
    )


def _share_terms(model: Outgoing, own: Contribution, names: NameGiver) -> None:
    """In a counting bin, a bin's own parameters are like any others."""
    terms = [term for term in own.terms if model.labels[term.parameter] != "autoMCStats"]
    own.terms = [term for term in own.terms if model.labels[term.parameter] == "autoMCStats"]
    for kind, name, _, value, _ in terms:
        if kind == "factor":
            own.factors.append((name, np.ones(1, bool)))
        elif kind == "log":
            own.scale(name, Sides(math.exp(value), math.exp(-value)))
    if shifts := {x.parameter: x.value for x in terms if x.kind == "shift" and x.value}:
        # The yield b + σθ is b times the formula 1 + θσ/b, or one event times σθ if b is zero.
        nominal, name = float(own.yields[0]), names.one(f"{[*shifts][-1].removesuffix(']')}_factor")
        steps: list[float | str] = [float(nominal != 0)]
        for i, value in enumerate(shifts.values()):
            steps += [float(value / (nominal or 1.0)), f"@{i}", "multiply", "add"]
        model.formulas[name] = Expression(Arithmetic(tuple(steps)), tuple(shifts))
        own.yields = np.array([nominal or 1.0])
        own.factors.append((name, np.ones(1, bool)))
