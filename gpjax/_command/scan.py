"""`gpjax scan`: a row of limits for each point, then the figure and the HEPData tables."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpjax._analysis import choice, facts, scanning, words
from gpjax._analysis.choice import Choice
from gpjax._analysis.commentary import stage
from gpjax._analysis.limits import LimitAndBand
from gpjax._analysis.scanning import Row
from gpjax._analysis.text import labelled, one_line, printable
from gpjax._command import figures, json_keys, methods, scaling
from gpjax._command.edits import WrongFlag
from gpjax._command.point_reader import PointReader
from gpjax._command.points import ScanPoint, ScanPoints, patch_files, scan_of
from gpjax._command.terminal import say, write, write_json
from gpjax._formats import contours, hepdata
from gpjax._formats.band import Band
from gpjax._notices import Refusal, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = ("observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


def run(options: argparse.Namespace) -> int:
    options.patch = patch_files(options)
    asked, figure = methods.asked(options, progress=False), _check_outputs(options)
    scan = scan_of(options)
    reader = PointReader(options, scan.points)
    scale = scaling.at_points(options, [point.x for point in scan.points])
    chosen, slow = reader.look_ahead(asked)
    # Among large models one may well need the formulae, and a script must get each point once.
    held_back = options.json and chosen.may_change and slow

    table, rows = _Rows(options, reader, chosen, scale), list[Row]()
    found = scanning.rows(reader.signals(), methods.question(options), chosen)
    with contextlib.closing(found):
        for row in found:
            # The other points of one file would need the same flag.
            if _is_refused(row) and len(options.files) == 1 and not rows and row.error:
                raise row.error
            rows[row.place :] = [row]
            table.remark(row)
            if not held_back:
                table.write(row)
    for row in rows if held_back else ():
        table.write(row)

    _publish(scan, rows, options, scale, figure)
    if all(map(_is_refused, rows)):
        return 2
    return 0 if all(row.limits and row.limits.succeeded for row in rows) else 1


def _is_refused(row: Row) -> bool:
    """Whether the point is good, but a flag does not suit it."""
    return isinstance(row.error, WrongFlag) or (
        isinstance(row.error, Refusal) and row.analysis is not None
    )


class _Rows:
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

    def write(self, row: Row) -> None:
        point, changes = self.reader.points[row.place], self.reader.changes[row.place]
        model, limits, cl = row.analysis and row.analysis[0], row.limits, self.options.cl
        method = limits.choice.method if limits else self.method
        scale = None if self.scale is None else float(self.scale[row.place])
        if self.options.json:
            values = json_keys.limits_json(*(limits or (None, None))[:2])
            settings = json_keys.settings_json(model, methods.question(self.options), method)
            scaled = scaling.scaled_json(values, scale, self.options.unit)
            write_json(values | settings | changes.as_json() | _place(point) | scaled)
            return
        # Lines that every point has alike stand once, above the table.
        if news := [line for line in changes.lines() if line not in self.changes]:
            write(labelled(news))
            self.changes = set(changes.lines())
        if row.place == 0:
            self.method = method
            how = words.methods_of_scan([(method, model)])
            name = _tested([row], self.options)
            if scale is not None:
                name += " times its scale" + (
                    f", in {self.options.unit}," if self.options.unit else ""
                )
            write(words.limits_title(name, cl, how))
            write(_line("x", *_HEADINGS, "point"))
        other = words.method_name(method) != words.method_name(self.method)
        write(
            _row(point, limits and limits.times(scale or 1.0))
            + f" ({words.method_alone(method, model)})" * other
        )


def _tested(rows: list[Row], options: argparse.Namespace) -> str:
    parameter = methods.question(options).parameter
    names = (
        facts.tested_name(row.analysis[0], parameter) for row in rows if row.analysis and row.limits
    )
    return next(names, parameter or "s")


def _check_outputs(options: argparse.Namespace) -> "Figure | None":
    """The figure to draw on. What would stop it or the table being saved is raised now."""
    if options.hepdata is not None:
        hepdata.check_folder(Path(options.hepdata))
    if options.plot is None:
        return None
    path = Path(options.plot)
    if options.hepdata is not None and path.resolve().is_relative_to(
        Path(options.hepdata).resolve()
    ):
        raise ValueError("--plot lies in the --hepdata folder, which may hold no other file")
    return figures.prepare(
        path, [*options.files, *(options.patch or ()), scaling.table_path(options) or ""]
    )


def _place(point: ScanPoint) -> dict[str, object]:
    named: dict[str, object] = {} if point.name is None else {"point": point.name}
    named |= {"values": point.values} if named or point.values else {}
    return {"x": point.x, "file": point.path} | named


def _values(limits: LimitAndBand | None) -> np.ndarray:
    """The observed limit and then the band, with NaN for what is not known."""
    if limits is None:
        return np.full(6, np.nan)
    observed = np.nan if limits.observed is None else limits.observed.value
    return np.append(np.asarray(observed), np.asarray(limits.band.value))


def _row(point: ScanPoint, limits: LimitAndBand | None) -> str:
    observed = "blind" if limits and limits.observed is None else "null"
    if limits and limits.observed and not limits.observed.status:
        observed = words.entries(limits.observed)[0]
    errors = [0.0] * 5 if not limits or limits.band.error is None else limits.band.error.tolist()
    band = map(_concise, _values(limits)[1:], errors)
    return _line(f"{point.x:.10g}", observed, *band, printable(point.name or point.path))


def _concise(value: float, error: float) -> str:
    """Four digits, and in brackets the error on the last of them if it reaches so far."""
    if not np.isfinite(value):
        return "null" if np.isnan(value) else "inf"
    digits, mark, power = f"{value:#.4g}".partition("e")
    units = round(error / 10.0 ** (int(f"{value:.3e}".partition("e")[2]) - 3))
    return digits.rstrip(".") + f"({units})" * (units > 0) + mark + power


def _line(x: str, observed: str, *rest: str) -> str:
    return "  ".join([x.rjust(6), observed.rjust(20), *(y.rjust(11) for y in rest[:-1]), rest[-1]])


def _publish(
    scan: ScanPoints,
    rows: list[Row],
    options: argparse.Namespace,
    scale: np.ndarray | None,
    figure: "Figure | None",
) -> None:
    table = np.array([_values(row.limits) for row in rows])
    if np.isnan(table).all():
        if options.hepdata is not None or figure is not None:
            say("note", "nothing was written, as no point has a limit")
        return
    given = options.label or []
    labels = [*given, *scan.labels[len(given) :]][: len(scan.labels)]
    x = [point.x for point in scan.points]
    values = [x] + [[p.values[i] for p in scan.points] for i in range(1, len(labels))]
    axes = list(zip(labels, values, strict=True))
    drawn, places = _layout(axes, known=~np.isnan(table[:, 3]))
    observed = None if np.isnan(table[:, 0]).all() else table[:, 0]
    how, name = scanning.methods_in_words(rows), _tested(rows, options)
    band = Band(places, table[:, 1:], observed, options.cl, how, name)
    band = band.with_scale(scale, options.unit)
    if scale is not None and len(drawn) == 1:
        _write_crossings(band, options.json)
    if options.hepdata is not None:
        # A range stays a range in the table. Only the figure needs its middle.
        first = [p.values[0] for p in scan.points] if scan.from_patchset else x
        plane = drawn if len(drawn) == 2 else ()
        hepdata.write(Path(options.hepdata), [(labels[0], first), *axes[1:]], band, plane)
    if figure is not None:
        stage("the figure")
        if len(np.unique(places, axis=0)) < len(places):
            say(
                "note",
                "some points fall on one place in the figure; choose among them with --point",
            )
        figures.draw_scan(figure.add_subplot(), band, drawn)
        figures.save(figure, Path(options.plot))


def _write_crossings(band: Band, as_json: bool) -> None:
    """Where the theory meets the limits. JSON has only points, so there they are notes."""
    for kind, limits in (("observed", band.observed), ("expected", band.expected[:, 2])):
        if limits is not None:
            found = ", ".join(f"{x:.4g}" for x in contours.crossings(band.x, limits))
            text = f"the theory crosses the {kind} limit " + (f"at {found}" if found else "nowhere")
            say("note", text) if as_json else write(text[0].upper() + text[1:])


def _layout(axes: hepdata.Axes, known: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The labels and places of a map if the `known` points fill a plane, and else of a band."""
    numeric = [(label, np.array(x, float)) for label, x in axes if str not in map(type, x)]
    labels, columns = zip(*([x for x in numeric if np.ptp(x[1]) > 0] or numeric)[:2], strict=True)
    plane = np.stack(columns, axis=1)
    return (
        (list(labels), plane) if contours.fills_plane(plane[known]) else ([labels[0]], columns[0])
    )
