"""`gpjax scan --signals`: a table with a row for each point, on one background."""

import argparse
import difflib
import re
from collections.abc import Generator

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.choice import Choice
from gpjax._analysis.facts import Analysis
from gpjax._analysis.limits import LimitAndBand
from gpjax._analysis.scanning import Row
from gpjax._analysis.text import abridged
from gpjax._command import inputs
from gpjax._command.points import ScanPoint, ScanPoints
from gpjax._formats.band import SIGMAS
from gpjax._formats.sources import load
from gpjax._formats.table.numbers import read_numbers

# What tells a further mass or coupling from a channel whose name is misspelt.
_LIKE_A_MASS = re.compile(r"^[mxy]|mass|tau|life|width|coupl|tan|eV", re.IGNORECASE)
_MOST_NAMES = 60


def background(options: argparse.Namespace) -> Analysis:
    source = inputs.unpacked(load(options.files[0]), options.member).source
    reading = inputs.Reading(measurement=options.measurement, prior=options.prior)
    return inputs.read_file(source, reading, rooms={})


def points(path: str, model: gpjax.Model) -> ScanPoints:
    """The first columns place a point. A channel without a column gets no signal."""
    headings, values = read_numbers(path)
    if len(headings) != values.shape[1]:
        raise ValueError(
            f"{path}: a row of headings must name each of the {values.shape[1]} columns"
        )
    names = facts.channel_names(model)
    # A histogram of one bin may go by its own name.
    places = {name.removesuffix("[0]"): i for i, name in enumerate(names)}
    lone = [name for name, size in facts.region_sizes(model).items() if size == 1]
    places = {name: places[name] for name in lone if name in places}
    places |= {name: i for i, name in enumerate(names)}
    first = next((i for i, heading in enumerate(headings) if heading in places), len(headings))
    complete = len({places[x] for x in headings if x in places}) == len(names)
    for i, heading in enumerate(headings):
        is_mass = i < first and (i == 0 or complete or _LIKE_A_MASS.search(heading))
        misspelt = not complete and difflib.get_close_matches(heading, places, cutoff=0.75)
        if heading not in places and (misspelt or not is_mass or first == len(headings) == i + 1):
            raise ValueError(
                f"{path}: the column {heading!r:.80} is no channel, nor a mass that comes before"
                f" them; the channels are {abridged(names, _MOST_NAMES)}"
            )
    columns = [places[heading] for heading in headings[first:]]
    if not first or len(set(columns)) < len(columns):
        raise ValueError(f"{path}: give a column of masses first, and then each channel once")
    signals = np.zeros((len(values), len(names)))
    signals[:, columns] = values[:, first:]
    found = [
        ScanPoint(masses[0], path, values=tuple(masses), signal=signal)
        for masses, signal in zip(values[:, :first].tolist(), signals, strict=True)
    ]
    return ScanPoints(sorted(found, key=lambda x: x.values), tuple(headings[:first]), False)


def rows(
    model: gpjax.Model, observed: np.ndarray | None, signals: np.ndarray, cl: float
) -> Generator[Row, None, None]:
    """By the formulae, all at once."""
    found = gpjax.scan_signals(model, observed, signals, cl=cl)
    columns = map(np.asarray, (found.limit, found.best_fit, found.expected, found.z, found.status))
    chosen, level = Choice(gpjax.Asymptotic()), np.array(cl)
    for place, (value, best, band, z, status) in enumerate(zip(*columns, strict=True)):
        limit = gpjax.Limit(value, None, level, best, status * np.isnan(value))  # type: ignore[arg-type]
        expected = gpjax.ExpectedLimit(band, None, level, SIGMAS, status * np.isnan(band))  # type: ignore[arg-type]
        limits = LimitAndBand(None if observed is None else limit, expected, chosen)
        yield Row(place, None, limits, None, [], z)
