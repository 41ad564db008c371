"""From a datacard's text to a model's description and its observed counts."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard import edits, nuisances
from gpjax._formats.datacard.columns import Columns, counting_processes, observed, read_columns
from gpjax._formats.datacard.header import Header, read_header
from gpjax._formats.datacard.histograms import Folder, Histograms
from gpjax._formats.datacard.nuisances import (
    LOG_NORMALS,
    SHAPES,
    SIGNAL_STRENGTH,
    UNCONSTRAINED,
    Block,
    Effect,
)
from gpjax._formats.datacard.parameters import Declared, Neighbours, declare
from gpjax._formats.datacard.templates import Variation, morphed, simulation_errors
from gpjax._formats.datacard.text import Line, lines
from gpjax._model.description import (
    MAX_CHANNELS,
    MAX_NUISANCES,
    ChannelParameters,
    Description,
    Factor,
    LogNormal,
    Region,
    SharedEffect,
)
from gpjax._model.names import abridged

# Past this many lines, even a few nuisances for each channel cannot keep a card within the limits.
_MOST_LINES = 10 * (MAX_NUISANCES + MAX_CHANNELS)
# Negative event weights leave a signal's tails below zero by less than this part of its yield.
_NEGLIGIBLE = 0.01


class Card(NamedTuple):
    """A card's lines, checked and edited, before its names are resolved."""

    header: Header
    block: Block


def read_card(
    card: Card, folder: Folder, mass: str | None, neighbours: Neighbours, notes: list[str]
) -> tuple[Description, np.ndarray | None]:
    """`folder` is the card's, where its histograms may be. This uses the card up."""
    header, block = card
    groups = nuisances.groups(block)
    variations: dict[int, list[Variation]] = defaultdict(list)
    with Histograms(header, folder, mass, notes) as files:
        columns = read_columns(header, block, files)
        declared = declare(block, columns, header.is_signal, mass, neighbours, notes)
        for effect in (effect for effect in declared.effects if effect.kind in SHAPES):
            _take_variations(effect, header, files, variations)
        counts = observed(header, columns, files)
    _note_idle_bins(header, columns, declared, neighbours, notes)
    _note_doubtful_templates(header, block, columns, notes)

    processes = counting_processes(header, columns)
    effects = [x for effect in declared.effects for x in _on_rates(effect, header, columns)]
    for i, template in columns.templates.items():
        process, own = morphed(template, variations[i], block.statistics.get(header.bin_of[i]))
        processes.append(process)
        effects += own
    # The processes are listed as the card has them.
    place = {name: i for i, name in enumerate(dict.fromkeys(header.process_of))}
    per_channel = list(_per_channel(header, block, columns, declared))
    if block.statistics:
        groups.setdefault("autoMCStats", tuple(name for f in per_channel for name in f.names))
    description = Description(
        regions=[
            Region(*Region.histogram(name, size)[:2], *files.axis(name))
            for name, size in zip(header.bins, columns.sizes.tolist(), strict=True)
        ],
        processes=sorted(processes, key=lambda process: place[process.name]),
        parameters=declared.parameters,
        effects=effects,
        per_channel=per_channel,
        formulas=declared.formulas,
        groups=groups,
        pois=(SIGNAL_STRENGTH,) if declared.nonlinear else None,
        strength_name=SIGNAL_STRENGTH,
        spare=declared.spare,
    )
    return description, counts


def parse_card(text: str, notes: list[str]) -> Card:
    rest = lines(text)
    header, block, edited = read_header(rest, notes), Block(), False
    for number, content in rest:
        line = Line(number, content.partition("#")[0].split())
        if len(line.words) < 2 or line.words[0].startswith("--"):
            continue
        if line.words[:2] == ["nuisance", "edit"]:
            edits.edit(line, header, block, notes)
            edited = True
        else:
            nuisances.read_line(line, header, block, notes)
        if len(block.effects) > _MOST_LINES:
            raise line.error(
                f"the card has over {_MOST_LINES:,} nuisance lines;"
                f" the limit is {MAX_NUISANCES:,} nuisances that are not per channel"
            )
    if not edited:
        count = sum(effect.kind not in UNCONSTRAINED for effect in block.effects)
        header.check_count("kmax", count, "the number of nuisance lines")
    return Card(header, block)


def _take_variations(
    effect: Effect, header: Header, files: Histograms, variations: dict[int, list[Variation]]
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
        variations[i].append(Variation(effect.name, effect.up[place], up, down, logarithmic))
        left[place] = False
    effect.keep(left)


def _is_factor(effect: Effect) -> bool:
    """Whether the parameter or the formula itself multiplies the yields."""
    return effect.kind not in (*LOG_NORMALS, *SHAPES)


def _on_rates(effect: Effect, header: Header, columns: Columns) -> Iterator[SharedEffect]:
    names, regions = [header.process_of[i] for i in effect.columns], columns.regions[effect.columns]
    if _is_factor(effect):
        for name in dict.fromkeys(names):
            yield Factor(effect.name, name, regions[np.array(names) == name])
    elif names:
        down = np.log(np.where(effect.down > 0, effect.down, 1 / effect.up))
        log_down = down if effect.down.any() else None
        yield LogNormal(effect.name, names, regions, np.log(effect.up), log_down)


def _per_channel(
    header: Header, block: Block, columns: Columns, declared: Declared
) -> Iterator[ChannelParameters]:
    starts = np.ones(len(columns.regions))
    for effect in filter(_is_factor, declared.effects):
        starts[effect.columns] *= declared.starts[effect.name]
    members = defaultdict(list)
    for i in columns.templates:
        members[header.bin_of[i]].append(i)
    for name, size, end in zip(header.bins, columns.sizes, np.cumsum(columns.sizes), strict=True):
        settings, inside = block.statistics.get(name), members[name]
        if settings is not None and settings.threshold >= 0 and inside:
            templates = [columns.templates[i] for i in inside]
            counted = settings.include_signal | ~header.is_signal[inside]
            weights = counted * starts[inside] * [template.unit for template in templates]
            channels = np.arange(end - size, end)
            yield from simulation_errors(name, channels, templates, weights, settings.threshold)


def _note_idle_bins(
    header: Header, columns: Columns, declared: Declared, neighbours: Neighbours, notes: list[str]
) -> None:
    """A control region has no signal either, but it measures a nuisance of some other bin."""
    with_signal = set(columns.regions[columns.live & columns.scaled].tolist())
    reached = declared.regions.items()
    if declared.nonlinear:
        with_signal |= declared.regions[SIGNAL_STRENGTH]
    useful = with_signal.union(
        *(bins for x, bins in reached if len(bins) > 1 or x in neighbours.used)
    )
    idle = [name for region, name in enumerate(header.bins) if region not in useful]
    if idle and with_signal:
        notes.append(
            f"line {header.lines['rate'].number}: the bin {idle[0]!r} has no signal and shares no"
            " nuisance, so it cannot change this card's limit"
            + (f"; {len(idle):,} bins are like that" if idle[1:] else "")
        )


def _note_doubtful_templates(
    header: Header, block: Block, columns: Columns, notes: list[str]
) -> None:
    negative, unweighted = [], []
    for i, (_, _, nominal, _, is_signal) in columns.templates.items():
        values, settings = nominal.values, block.statistics.get(header.bin_of[i])
        if is_signal and -values[values < 0].sum() > _NEGLIGIBLE * nominal.integral:
            negative.append(nominal)
        # Only counts have variances that equal their contents, and counts are whole.
        repeated = np.allclose(nominal.variances, abs(values), rtol=1e-6, atol=0)
        if settings and settings.threshold >= 0 and repeated and (values != values.round()).any():
            unweighted.append(nominal)
    for found, text in (
        (
            negative,
            "a signal has negative bins, which are raised to zero as in Combine, so that"
            " interference is lost: {}; give a negative part a process of its own, with a formula",
        ),
        (
            unweighted,
            "autoMCStats takes the square root of each content for its error, since no Sumw2 was"
            " saved with the weighted {}; call Sumw2() before you fill or scale a histogram",
        ),
    ):
        if found:
            labels = abridged([histogram.label for histogram in found], 3)
            notes.append(f"line {found[0].line.number}: {text.format(labels)}")
