"""A card's columns as yields per channel, and its data as counts."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.header import INTEGRAL, Header
from gpjax._formats.datacard.histograms import DATA, Histogram, Histograms
from gpjax._formats.datacard.nuisances import Block
from gpjax._formats.datacard.templates import Template
from gpjax._model.description import Process, check_size

# How far Combine lets a rate be from its histogram's integral, and from a sideband's prediction,
# each as a fraction of the rate or of one event; and an observation from its histogram's.
_RATE_SLACK, _SIDEBAND_SLACK, _DATA_SLACK = 0.01, 0.05, 0.005


class Columns(NamedTuple):
    """Each column's bin, its total yield before any factor, and its histogram if it has one.

    `scaled` marks the columns that the signal strength scales. `sizes` is per bin of the card: its
    number of channels.
    """

    regions: np.ndarray
    totals: np.ndarray
    scaled: np.ndarray
    templates: dict[int, Template]
    sizes: np.ndarray

    @property
    def live(self) -> np.ndarray:
        return self.totals > 0


def read_columns(header: Header, block: Block, files: Histograms) -> Columns:
    sidebands = _sidebands(header, block)
    nominal: dict[int, Histogram] = {}
    rates = header.rates.copy()
    for i in np.flatnonzero((rates != 0) | (sidebands > 0)).tolist():
        found = files.find(header.process_of[i], header.bin_of[i])
        rates[i] = _rate(header, i, found)
        if found is not None and found.integral > 0:
            nominal[i] = found
        elif found is not None:
            rates[i] = sidebands[i] = 0.0
    _check_sidebands(header, block, rates)
    totals = np.where(sidebands > 0, sidebands, rates)

    place = {name: region for region, name in enumerate(header.bins)}
    regions, sizes = np.array([place[name] for name in header.bin_of]), np.ones(len(place), int)
    scaled, templates = _scaled(header, block), {}
    for i, found in nominal.items():
        as_it_is = header.bin_of[i] in block.statistics and not sidebands[i]
        unit = 1.0 if as_it_is else totals[i] / found.integral
        templates[i] = Template(header.process_of[i], int(regions[i]), found, unit, bool(scaled[i]))
        sizes[regions[i]] = len(found.values)
    check_size(int(sizes.sum()))
    columns = Columns(regions, totals, scaled, templates, sizes)
    _check_bins(header, columns)
    return columns


def counting_processes(header: Header, columns: Columns) -> list[Process]:
    """The columns without a histogram. Empty ones stay, so that a scan's points have one shape."""
    alike = defaultdict(list)
    for i, name in enumerate(header.process_of):
        if i not in columns.templates:
            alike[name, bool(columns.scaled[i])].append(i)
    processes = []
    for (name, is_signal), members in alike.items():
        regions = columns.regions[members]
        yields = np.repeat(columns.totals[members], columns.sizes[regions])
        processes.append(Process(name, regions, yields, is_signal))
    return processes


def _scaled(header: Header, block: Block) -> np.ndarray:
    """The signals, and the columns of any rateParam that bears the signal strength's name."""
    scaled = header.is_signal.copy()
    for effect in block.effects:
        if effect.is_strength:
            scaled[effect.columns] = True
    return scaled


def _sidebands(header: Header, block: Block) -> np.ndarray:
    """Each column's gmN factor, or zero."""
    factors = np.zeros(len(header.rates))
    for effect in (effect for effect in block.effects if effect.kind == "gmN"):
        for i in effect.columns[factors[effect.columns] > 0]:
            raise effect.line.error(f"{header.label(i)} has a gmN already, and can take only one")
        factors[effect.columns] = effect.up
    return factors


def _check_sidebands(header: Header, block: Block, rates: np.ndarray) -> None:
    for effect in block.effects:
        if effect.kind == "gmN" and effect.constraint is not None:
            count = effect.constraint.auxiliary
            for i, factor in zip(effect.columns, effect.up, strict=True):
                if abs(count * factor - rates[i]) > max(factor, _SIDEBAND_SLACK * max(rates[i], 1)):
                    raise effect.line.error(
                        f"{header.label(i)} has the rate {rates[i]:g}, but gmN predicts"
                        f" {count:.0f} × {factor:g} = {count * factor:g}"
                    )


def _rate(header: Header, column: int, found: Histogram | None) -> float:
    rate, line = header.rates[column], header.lines["rate"]
    if found is None:
        if rate == INTEGRAL:
            raise line.error(f"{header.label(column)} has the rate -1, but no histogram")
        return rate
    if rate == INTEGRAL:
        if found.integral < 0:
            raise found.line.error(f"{found.label} has a negative integral, {found.integral:g}")
        return found.integral
    if rate and _distance(found, rate) > _RATE_SLACK * max(rate, 1):
        raise line.error(
            f"{header.label(column)} has the rate {rate:g}, but {found.label} has the integral"
            f" {found.integral:g}; make them agree, or write -1"
        )
    return rate


def _distance(histogram: Histogram, stated: float) -> float:
    return min(abs(total - stated) for total in (histogram.integral, histogram.shown_integral))


def _check_bins(header: Header, columns: Columns) -> None:
    line, regions, live = header.lines["rate"], columns.regions, columns.live
    for i in np.flatnonzero(live & (columns.sizes[regions] > 1)).tolist():
        if i not in columns.templates:
            raise line.error(f"{header.label(i)} has no histogram, but others in that bin have")
    for region in np.setdiff1d(regions, regions[live & ~header.is_signal]):
        raise line.error(f"the bin {header.bins[region]!r} has no background")


def observed(header: Header, columns: Columns, files: Histograms) -> np.ndarray | None:
    if header.observed is None:
        return None
    line, counts = header.lines["observation"], []
    for name, stated, size in zip(header.bins, header.observed, columns.sizes, strict=True):
        found = files.find(DATA, name)
        if found is None:
            if stated == INTEGRAL or size > 1:
                raise line.error(f"the bin {name!r} needs a histogram of {DATA}, and has none")
            counts.append(np.array([stated]))
            continue
        if len(found.values) != size or (found.values < 0).any():
            raise found.line.error(f"{found.label} must have {size} bins, none of them negative")
        if stated != INTEGRAL and _distance(found, stated) > _DATA_SLACK * stated:
            raise line.error(
                f"the bin {name!r} has the observation {stated:g}, but {found.label} has the"
                f" integral {found.integral:g}; make them agree, or write -1"
            )
        counts.append(found.values)
    return np.concatenate(counts)
