"""A scan's rows, as text or JSON, and the messages of its points."""

import argparse
from collections.abc import Mapping

import numpy as np

from gpjax._analysis import choice, facts, words
from gpjax._analysis.choice import Choice
from gpjax._analysis.limits import LimitAndBand
from gpjax._analysis.scanning import Row
from gpjax._analysis.text import labelled, one_line, printable
from gpjax._command import json_keys, methods, scaling
from gpjax._command.point_reader import PointReader
from gpjax._command.points import ScanPoint
from gpjax._command.terminal import say, write, write_json
from gpjax._notices import warn

_HEADINGS = ("observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


class RowPrinter:
    """Prints the points' messages and results."""

    def __init__(
        self,
        options: argparse.Namespace,
        reader: PointReader,
        chosen: Choice,
        scale: np.ndarray | None,
    ) -> None:
        self.options, self.reader, self.method = options, reader, chosen.method
        self.scale = scale
        self.few_events_noted, self.changes = False, set[tuple[str, str]]()

    def remark(self, row: Row) -> None:
        point = self.reader.points[row.place]
        for warning in {str(x): x for x in row.warnings}.values():
            if isinstance(warning, RuntimeWarning):
                say("warning", f"{point}: {one_line(warning)}")
            else:
                warn(warning)
        if row.error is not None:
            say("error", f"{point}: {one_line(row.error).removeprefix(f'{point}: ')}")
        if not (row.analysis and row.limits):
            return
        model, method = row.analysis[0], row.limits.choice.method
        if facts.has_no_acceptance(model):
            say("note", f"{point}: the signal is zero in every channel, so it is not excluded")
        elif not self.few_events_noted and (
            note := choice.low_count_note(method, model, row.limits.median)
        ):
            self.few_events_noted = True
            say("note", f"{point}: {note}")

    def write(self, row: Row, more_json: Mapping[str, object] = {}) -> None:
        point, changes = self.reader.points[row.place], self.reader.changes[row.place]
        model, limits, cl = row.analysis and row.analysis[0], row.limits, self.options.cl
        method = limits.choice.method if limits else self.method
        scale = None if self.scale is None else float(self.scale[row.place])
        if self.options.json:
            values = json_keys.limits_json(*(limits or (None, None))[:2])
            settings = json_keys.settings_json(model, methods.question(self.options), method)
            scaled = scaling.scaled_json(values, scale, self.options.unit)
            scaled |= {"z": json_keys.number(row.z)} if self.options.significance else {}
            write_json(
                {**values, **settings, **changes.as_json(), **_place(point), **scaled, **more_json}
            )
            return
        # Lines that every point has alike stand once, above the table.
        if news := [line for line in changes.lines() if line not in self.changes]:
            write(labelled(news))
            self.changes = set(changes.lines())
        if row.place == 0:
            self.method = method
            how = words.methods_of_scan([(method, model)])
            name = tested_in([row], self.options)
            if scale is not None:
                name += " times its scale" + (
                    f", in {self.options.unit}," if self.options.unit else ""
                )
            write(words.limits_title(name, cl, how))
            write(_line("x", *_HEADINGS, *["local z"] * self.options.significance, "point"))
        other = words.method_name(method) != words.method_name(self.method)
        z = "null" if np.isnan(row.z) else f"{row.z:z.3f}"
        cells = _cells(limits and limits.times(scale or 1.0)) + [z] * self.options.significance
        name = printable(point.title) + f" ({words.method_alone(method, model)})" * other
        write(_line(f"{point.x:.10g}", *cells, name))


def tested_in(rows: list[Row], options: argparse.Namespace) -> str:
    parameter = methods.question(options).parameter
    names = (
        facts.tested_name(row.analysis[0], parameter) for row in rows if row.analysis and row.limits
    )
    return next(names, parameter or "s")


def _place(point: ScanPoint) -> dict[str, object]:
    named: dict[str, object] = {} if point.name is None else {"point": point.name}
    named |= {"values": point.values} if named or point.values else {}
    return {"x": point.x, "file": point.path} | named


def values_of(limits: LimitAndBand | None) -> np.ndarray:
    """The observed limit and then the band, with NaN for what is not known."""
    if limits is None:
        return np.full(6, np.nan)
    observed = np.nan if limits.observed is None else limits.observed.value
    return np.append(np.asarray(observed), np.asarray(limits.band.value))


def _cells(limits: LimitAndBand | None) -> list[str]:
    observed = "blind" if limits and limits.observed is None else "null"
    if limits and limits.observed and not limits.observed.status:
        observed = "inf" if values_of(limits)[0] == np.inf else words.entries(limits.observed)[0]
    errors = [0.0] * 5 if not limits or limits.band.error is None else limits.band.error.tolist()
    return [observed, *map(_concise, values_of(limits)[1:], errors)]


def _concise(value: float, error: float) -> str:
    """Four digits, and in brackets the error on the last of them if it reaches so far."""
    if not np.isfinite(value):
        return "null" if np.isnan(value) else "inf"
    digits, mark, power = f"{value:#.4g}".partition("e")
    units = round(error / 10.0 ** (int(f"{value:.3e}".partition("e")[2]) - 3))
    return digits.rstrip(".") + f"({units})" * (units > 0) + mark + power


def _line(x: str, observed: str, *rest: str) -> str:
    return "  ".join([x.rjust(6), observed.rjust(20), *(y.rjust(11) for y in rest[:-1]), rest[-1]])
