"""From a datacard's text to a model and its observed counts."""

import numpy as np

from gpjax._formats.datacard import columns, edits, nuisances
from gpjax._formats.datacard.header import Header, read_header
from gpjax._formats.datacard.histograms import Histograms
from gpjax._formats.datacard.parameters import add_parameters
from gpjax._formats.datacard.text import Line, lines
from gpjax._model import constraints
from gpjax._model.builder import MAX_CHANNELS, MAX_NUISANCES, Builder
from gpjax._model.shared import Outline, bin_names

# Past this many lines, even a few nuisances for each channel cannot keep a card within the limits.
_MOST_LINES = 10 * (MAX_NUISANCES + MAX_CHANNELS)


def read_card(
    text: str, folder: str, mass: str | None, notes: list[str]
) -> tuple[Builder, Outline, np.ndarray | None]:
    """`folder` is the card's, where its histograms may be."""
    header, block = _parse(text, notes)
    with Histograms(header, folder, mass) as files:
        builder, places = columns.lay_out(header, block, files)
        found = add_parameters(builder, header, block, places, files, notes)
        observed = columns.observed(header, places, files)

    def processes(mask: np.ndarray) -> tuple[str, ...]:
        return tuple(dict.fromkeys(header.process_of[i] for i in np.flatnonzero(mask)))

    simulated = [name for name, settings in block.statistics.items() if settings.threshold >= 0]
    outline = Outline(
        bin_names(header.bins, builder.sizes),
        processes(places.live & header.is_signal),
        processes(places.live & ~header.is_signal),
        (
            *((name, kind) for name, (kind, _) in found.items()),
            *((name, "autoMCStats") for name in simulated if places.templates),
        ),
        tuple(name for name, (_, c) in found.items() if c.kind == constraints.FREE and not c.fixed),
    )
    return builder, outline, observed


def _parse(text: str, notes: list[str]) -> tuple[Header, nuisances.Block]:
    rest = lines(text)
    header, block, edited = read_header(rest, notes), nuisances.Block(), False
    for number, content in rest:
        line = Line(number, content.partition("#")[0].split())
        if len(line.words) < 2 or line.words[0].startswith("--"):
            continue
        if line.words[:2] == ["nuisance", "edit"]:
            edits.edit(line, header, block, notes)
            edited = True
        else:
            nuisances.read_line(line, header, block)
        if len(block.effects) > _MOST_LINES:
            raise line.error(
                f"the card has over {_MOST_LINES:,} nuisance lines;"
                f" the limit is {MAX_NUISANCES:,} nuisances that are not per channel"
            )
    nuisances.check_groups(block)
    if not edited:
        count = sum(effect.kind != "rateParam" for effect in block.effects)
        header.check_count("kmax", count, "the number of nuisance lines")
    return header, block
