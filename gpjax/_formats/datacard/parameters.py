"""From a card's nuisance lines to parameters, one for each name, and their effects."""

from collections import Counter, defaultdict

import numpy as np

from gpjax._formats.datacard.columns import Columns
from gpjax._formats.datacard.header import Header
from gpjax._formats.datacard.histograms import Histograms
from gpjax._formats.datacard.nuisances import LOG_NORMALS, SHAPES, Block, Effect
from gpjax._formats.datacard.templates import Variation, add_statistics, morph
from gpjax._model import constraints
from gpjax._model.builder import Builder, check_size
from gpjax._model.constraints import Constraint

_UNIFORM = Constraint(constraints.UNIFORM, lower=-1.0, upper=1.0)
# Combine bounds a gmM at this many σ, and above this least factor.
_GAMMA_SIGMAS, _LEAST_GAMMA = 5, 0.01
# A smaller relative error is lost in rounding.
_EXACT = 1e-9
# With fewer one-channel nuisances than this, a dense fit is as quick as one that sets them apart.
_MANY = 64


def add_parameters(
    builder: Builder,
    header: Header,
    block: Block,
    columns: Columns,
    files: Histograms,
    notes: list[str],
) -> dict[str, tuple[str, Constraint]]:
    """Returns each parameter's type and constraint, by name."""
    named = _by_name(block, columns, notes)
    found = {name: (effects[0].kind, _constraint(effects)) for name, effects in named.items()}
    regions = {
        name: set(columns.regions[np.concatenate([effect.columns for effect in effects])].tolist())
        for name, effects in named.items()
    }
    # A control region has no signal either, but it measures a nuisance of some other bin.
    useful = set(columns.regions[columns.live & header.is_signal].tolist())
    useful = useful.union(*(moved for moved in regions.values() if len(moved) > 1))
    if idle := [name for region, name in enumerate(header.bins) if region not in useful]:
        notes.append(
            f"line {header.lines['rate'].number}: the bin {idle[0]!r} has no signal and shares no"
            " nuisance, so it cannot change the limit"
            + (f"; {len(idle):,} bins are like that" if idle[1:] else "")
        )
    # The errors of autoMCStats follow the shared factors only.
    plain = (columns.sizes == 1) & ~np.isin(header.bins, list(block.statistics))
    local = _per_channel(named, regions, plain, builder.channels)
    check_size(builder.channels, len(named) - len(local))

    for region, name in enumerate(header.bins):
        if name in block.statistics:
            inside = [t for t in columns.templates.values() if t.column.regions == region]
            add_statistics(builder, inside, block.statistics[name])

    variations: dict[int, list[Variation]] = defaultdict(list)
    for name, effects in named.items():
        if name in local:
            _add_local(builder, columns, effects, found[name][1])
            continue
        theta = builder.parameter(found[name][1])
        for effect in effects:
            if effect.kind in SHAPES:
                _take_variations(effect, theta, header, files, variations)
            _add_shared(builder, columns, effect, theta)
    for i, template in columns.templates.items():
        morph(builder, template, variations[i], block.statistics.get(header.bin_of[i]))
    return found


def _by_name(block: Block, columns: Columns, notes: list[str]) -> dict[str, list[Effect]]:
    """The lines of each parameter that moves a yield."""
    named: dict[str, list[Effect]] = defaultdict(list)
    is_template = np.isin(np.arange(len(columns.live)), list(columns.templates))
    for effect in block.effects:
        needs_histogram = effect.kind in SHAPES and not effect.kind.endswith("?")
        effect.keep((is_template if needs_histogram else columns.live)[effect.columns])
        named[effect.name].append(effect)
    for name, effects in named.items():
        if all(effect.kind == "param" for effect in effects):
            where = f"line {effects[0].line.number}"
            notes.append(f"{where}: the param {name!r} has no effect, as no rateParam has its name")
    return {name: lines for name, lines in named.items() if _moving(lines)}


def _constraint(effects: list[Effect]) -> Constraint:
    """One parameter's, from all of the lines that bear its name."""
    rates = [e.constraint for e in effects if e.kind == "rateParam" and e.constraint]
    priors = [e for e in effects if e.kind == "param" or e.kind != "rateParam" and len(e.columns)]
    constraint = _stated(priors[0]) if priors else rates[0]
    for effect in priors:
        # A template's bounds differ from a log-normal's, and that is no conflict.
        if _stated(effect)[:4] != constraint[:4] or (rates and effect.kind != "param"):
            raise effect.line.error(
                f"{effect.name!r} has another prior on line {effects[0].line.number};"
                " one name is one parameter"
            )
    if priors and rates:
        low, high = max(constraint.lower, rates[0].lower), min(constraint.upper, rates[0].upper)
        if not low <= constraint.nominal <= high:
            raise priors[0].line.error("the mean is outside the range of the rateParam")
        constraint = constraint._replace(lower=low, upper=high, fixed=low == high)
    if any(effect.frozen for effect in effects):
        start = constraint.nominal + constraint.lift
        constraint = constraint._replace(fixed=True, nominal=start, lift=0.0)
    return constraint._replace(nofloat=any(effect.nofloat for effect in effects))


def _stated(effect: Effect) -> Constraint:
    if effect.constraint is not None:
        return effect.constraint
    if effect.kind != "gmM":
        special = {"lnU": _UNIFORM, "shapeU": _UNIFORM, "shape": constraints.TEMPLATE}
        return special.get(effect.kind, constraints.LOG_NORMAL)
    error = float(effect.up[0])
    if (effect.up != error).any():
        raise effect.line.error("the entries of a gmM line must be equal, or else -")
    low, high = max(_LEAST_GAMMA, 1 - _GAMMA_SIGMAS * error), 1 + _GAMMA_SIGMAS * error
    return constraints.gamma_factor(max(error, _EXACT) ** -2)._replace(lower=low, upper=high)


def _per_channel(
    named: dict[str, list[Effect]], regions: dict[str, set[int]], plain: np.ndarray, channels: int
) -> set[str]:
    """The parameters that move one of the `plain` bins alone, where there are many."""
    depth, layers = Counter[int](), {}
    for name, effects in named.items():
        (region, *others), (effect, *repeats) = regions[name], _moving(effects)
        if plain[region] and not (others or repeats or effect.kind in SHAPES or effect.down.any()):
            layers[name] = depth[region]
            depth[region] += 1
    # Every channel gets as many layers as the fullest, so keep to those that half of them fill.
    filled = Counter(layers.values())
    local = {name for name, layer in layers.items() if 2 * filled[layer] >= channels}
    return local if len(local) >= _MANY and filled[0] >= len(filled) else set()


def _moving(effects: list[Effect]) -> list[Effect]:
    return [effect for effect in effects if len(effect.columns)]


def _add_local(
    builder: Builder, columns: Columns, effects: list[Effect], prior: Constraint
) -> None:
    (effect,) = _moving(effects)
    cells = columns.cells(effect.columns)
    layer = builder.local(cells.channels[:1], prior)
    if effect.kind in LOG_NORMALS:
        builder.local_effect("local_logs", layer, cells, np.log(effect.up))
    else:
        builder.local_effect("local_factors", layer, cells)


def _add_shared(builder: Builder, columns: Columns, effect: Effect, theta: int) -> None:
    if not len(effect.columns):
        return
    if effect.kind in (*LOG_NORMALS, *SHAPES):
        up, down = np.log(effect.up), None
        if effect.down.any():
            down = np.log(np.where(effect.down > 0, effect.down, 1 / effect.up))
        builder.scale(theta, columns.cells(effect.columns), up, down)
    else:
        for column in effect.columns:
            builder.factor(theta, columns.bins(column))


def _take_variations(
    effect: Effect,
    theta: int,
    header: Header,
    files: Histograms,
    variations: dict[int, list[Variation]],
) -> None:
    """Move the columns that have histograms to `variations`. What is left acts as lnN."""
    left = np.ones(len(effect.columns), bool)
    logarithmic, optional = effect.kind.startswith("shapeN"), effect.kind.endswith("?")
    for place, i in enumerate(effect.columns):
        where = header.process_of[i], header.bin_of[i]
        up = files.find(*where, f"{effect.template}Up", optional)
        down = up and files.find(*where, f"{effect.template}Down")
        if up is None or down is None:
            continue
        if effect.down[place]:
            raise effect.line.error(f"{header.label(i)} has histograms, so its entry is no pair")
        if variations[i] and variations[i][0].logarithmic != logarithmic:
            raise effect.line.error(f"{header.label(i)} cannot take both shape and shapeN")
        variations[i].append(Variation(theta, effect.up[place], up, down, logarithmic))
        left[place] = False
    effect.keep(left)
