"""Read a scan's points, with their models padded alike so that they share compiled code."""

import argparse
import contextlib
import functools
import os
from collections.abc import Iterator

import numpy as np

import gpjax
from gpjax._analysis import blinding, facts, scanning
from gpjax._analysis.choice import Choice, Method
from gpjax._analysis.commentary import stage
from gpjax._analysis.facts import Analysis
from gpjax._command import edits, inputs
from gpjax._command.points import ScanPoint
from gpjax._formats.read import Rooms, Source, load
from gpjax._notices import keeping


class PointReader:
    def __init__(
        self, options: argparse.Namespace, points: list[ScanPoint], background: Analysis | None
    ) -> None:
        """There is a `background` if the points are the rows of a table of signals."""
        self.background = background
        self.options, self.points, self.rooms = options, points, Rooms()
        self.load = functools.lru_cache(maxsize=1)(_unpacked)
        # What the flags did to each point that has been read, by its place.
        self.changes = [edits.Changes()] * len(points)
        # The names after --freeze that no point has had so far.
        self.unmatched = set(map(_name, options.freeze or ()))

    def signals(self) -> list[scanning.Signal]:
        return [
            scanning.Signal(str(point), functools.partial(self.read, place))
            for place, point in enumerate(self.points)
        ]

    def read(self, place: int) -> Analysis:
        options, point = self.options, self.points[place]
        if self.background is not None and point.signal is not None:
            found = self.background[0].with_signal(point.signal), self.background[1]
        else:
            found = self._from_file(point)
        freeze = options.freeze and [x for x in options.freeze if self._applies(x, found[0])]
        analysis, self.changes[place] = edits.edit(found, options, freeze)
        if options.only:
            analysis = facts.padded(analysis[0], self.rooms), analysis[1]
        if not (facts.has_signal(analysis[0]) or facts.has_no_acceptance(analysis[0])):
            raise ValueError("the signal is positive in no channel that is fitted")
        return analysis

    def _from_file(self, point: ScanPoint) -> Analysis:
        options = self.options
        source = self._source(point)
        # Where the points differ by more than their masses, those may be there only to give x.
        only_x = source.kind != "datacard" and (len(options.files) > 1 or point.patch or point.name)
        mass = None if only_x else point.mass
        reading = inputs.Reading(mass, point.patch, point.name, options.measurement, options.prior)
        return inputs.read_file(source, reading, self.rooms)

    def on_one_background(self, asked: Method | None) -> tuple[Analysis, np.ndarray] | None:
        """The edited background and every point's signal, if `gpjax.scan_signals` can take them."""
        options = self.options
        if self.background is None or asked != gpjax.Asymptotic():
            return None
        if options.poi or options.parameter or options.asimov is not None:
            return None
        analysis, changes = edits.edit(self.background, options, options.freeze)
        if blinding.is_partial(analysis[1]):
            return None
        self.changes = [changes] * len(self.points)
        names = facts.channel_names(self.background[0])
        signals = np.array([point.signal for point in self.points])
        return analysis, signals[:, np.isin(names, changes.kept or names)]

    def look_ahead(self, asked: Method | None) -> tuple[Choice, bool]:
        """As `scanning.choose_for_all`. It also finds the largest card before any is compiled."""
        places, parameter = iter(range(len(self.points))), self.options.parameter
        chosen = scanning.choose_for_all(self._previews(places, every=True), asked, parameter)
        for _ in self._previews(places, every=False):
            pass
        return chosen

    def _is_card(self, point: ScanPoint) -> bool:
        return point.signal is None and self._source(point).kind == "datacard"

    def _source(self, point: ScanPoint) -> Source:
        return self.load(point.file, point.member or self.options.member)

    def _previews(self, places: Iterator[int], every: bool) -> Iterator[tuple[str, Analysis]]:
        """Cards are padded by it. Other files get one only while something is in question."""
        for place in places:
            point, analysis = self.points[place], None
            stage(f"reading {point}", place, len(self.points))
            with keeping(), contextlib.suppress(OSError, ValueError):
                if self._can_read_twice(point) and (
                    every or self.unmatched or self._is_card(point)
                ):
                    analysis = self.read(place)
            if analysis is not None:
                yield str(point), analysis

    def _applies(self, item: str | dict[str, float], model: gpjax.Model) -> bool:
        """A point may lack a parameter that others have. One that all lack is left to fail."""
        try:
            model.freeze(_name(item))
        except ValueError:
            return _name(item) in self.unmatched
        self.unmatched.discard(_name(item))
        return True

    def _can_read_twice(self, point: ScanPoint) -> bool:
        """A pipe cannot be. One lone file is loaded only once."""
        patch = not isinstance(point.patch, str) or os.path.isfile(point.patch)
        return patch and (len(self.options.files) == 1 or os.path.isfile(point.file))


def _unpacked(path: str, member: str | None) -> Source:
    return inputs.unpacked(load(path), member).source


def _name(item: str | dict[str, float]) -> str:
    return item if isinstance(item, str) else next(iter(item))
