"""A card's columns as yields per channel, and its data as counts."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.header import INTEGRAL, Header
from gpjax._formats.datacard.histograms import DATA, Histogram, Histograms
from gpjax._formats.datacard.nuisances import Block
from gpjax._formats.datacard.templates import Template
from gpjax._model.builder import Builder, Column, check_size

# How far Combine lets a rate be from its histogram's integral, and from a sideband's prediction,
# each as a fraction of the rate or of one event; and an observation from its histogram's.
_RATE_SLACK, _SIDEBAND_SLACK, _DATA_SLACK = 0.01, 0.05, 0.005


class Columns(NamedTuple):
    """Each column's place, whether it yields anything, and its histogram if it has one.

    `sizes` and `first` are per bin of the card: its number of channels, and the first of them.
    """

    rows: np.ndarray
    regions: np.ndarray
    live: np.ndarray
    templates: dict[int, Template]
    sizes: np.ndarray
    first: np.ndarray

    def cells(self, columns: np.ndarray) -> Column:
        """These columns at once: a row and a region for each, and a channel if each has one."""
        return Column(self.rows[columns], self.regions[columns], self.first[self.regions[columns]])

    def bins(self, column: int) -> Column:
        """One column, with all of its channels."""
        region = self.regions[column]
        return Column(self.rows[column], region, self.first[region] + np.arange(self.sizes[region]))


def lay_out(header: Header, block: Block, files: Histograms) -> tuple[Builder, Columns]:
    """A builder that holds the card's processes."""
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

    columns = _places(header, totals > 0, nominal)
    builder = Builder(columns.sizes.tolist(), int(columns.rows.max()) + 1)
    counting = np.array([i for i in np.flatnonzero(columns.live) if i not in nominal], int)
    builder.process(columns.cells(counting), totals[counting], header.is_signal[counting])
    for i, found in nominal.items():
        as_it_is = header.bin_of[i] in block.statistics and not sidebands[i]
        unit = 1.0 if as_it_is else totals[i] / found.integral
        columns.templates[i] = Template(columns.bins(i), found, unit, header.is_signal[i])
        builder.process(columns.bins(i), unit * found.values, header.is_signal[i])
    return builder, columns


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
    if rate and abs(found.integral - rate) > _RATE_SLACK * max(rate, 1):
        raise line.error(
            f"{header.label(column)} has the rate {rate:g}, but {found.label} has the integral"
            f" {found.integral:g}; make them agree, or write -1"
        )
    return rate


def _places(header: Header, live: np.ndarray, nominal: dict[int, Histogram]) -> Columns:
    place = {name: region for region, name in enumerate(header.bins)}
    regions = np.array([place[name] for name in header.bin_of])
    sizes, rows, used = np.ones(len(place), int), np.zeros(len(live), int), Counter[int]()
    for i, region in enumerate(regions):
        # An empty column keeps its row, so that the points of a scan have one shape.
        rows[i] = used[region]
        used[region] += 1
        if i in nominal:
            sizes[region] = len(nominal[i].values)
    check_size(int(sizes.sum()))

    line = header.lines["rate"]
    for i in (i for i in np.flatnonzero(live & (sizes[regions] > 1)).tolist() if i not in nominal):
        raise line.error(f"{header.label(i)} has no histogram, but others in that bin have")
    if not (live & header.is_signal).any():
        raise line.error("there is no signal: every signal's rate is zero")
    for region in np.setdiff1d(regions, regions[live & ~header.is_signal]):
        raise line.error(f"the bin {header.bins[region]!r} has no background")
    return Columns(rows, regions, live, {}, sizes, np.cumsum(sizes) - sizes)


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
        if stated != INTEGRAL and abs(found.integral - stated) > _DATA_SLACK * stated:
            raise line.error(
                f"the bin {name!r} has the observation {stated:g}, but {found.label} has the"
                f" integral {found.integral:g}; make them agree, or write -1"
            )
        counts.append(found.values)
    return np.concatenate(counts)
