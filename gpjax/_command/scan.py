"""`gpjax scan`: a row of limits for each point, then the figure and the HEPData table."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpjax._command import analysis, figures, methods
from gpjax._command.analysis import LimitAndBand
from gpjax._command.inputs import WrongFlag
from gpjax._command.points import Scan, ScanPoint, scan_of
from gpjax._command.terminal import one_line, printable, say, write, write_json
from gpjax._command.text import labelled, percent
from gpjax._command.workers import PointReader, results_in_order
from gpjax._formats import hepdata
from gpjax._formats.band import Band
from gpjax._methods.method import Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = ("observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


def run(options: argparse.Namespace) -> int:
    asked = methods.asked(options)
    figure = _check_outputs(options)
    scan, reader = scan_of(options), PointReader(options)
    method = reader.look_ahead(scan.points, asked)

    rows: list[LimitAndBand | None] = []
    refused, noted, changes = 0, False, set[tuple[str, str]]()
    with contextlib.closing(results_in_order(scan.points, reader, options.cl, method)) as found:
        for result in found:
            point, model, _, limits, error = result
            if error is not None:
                refused += isinstance(error, WrongFlag)
                # The other points of one file would need the same flag.
                if refused and len(options.files) == 1 and not rows:
                    raise error
                say("error", f"{point}: {one_line(error).removeprefix(f'{point}: ')}")
            note = model and limits and methods.low_count_note(method, model, limits.median)
            if note and not noted:
                noted = True
                say("note", f"{point}: {note}")
            rows.append(limits)
            if options.json:
                values = analysis.limits_json(*limits or (None, None))
                settings = analysis.settings_json(model, options.cl, method)
                write_json(values | settings | result.changes.as_json() | _place(point))
                continue
            # Lines that every point has alike stand once, above the table.
            if news := [line for line in result.changes.lines() if line not in changes]:
                write(labelled(news))
                changes = set(result.changes.lines())
            if len(rows) == 1:
                write(f"CLs upper limits on s at {percent(options.cl)} CL ({_how(method)})")
                write(_line("x", *_HEADINGS, "point"))
            write(_row(point, limits))

    _publish(scan, rows, options, method, figure)
    return 2 if refused == len(rows) else 0 if all(x and x.succeeded for x in rows) else 1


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
    return figures.prepare(path, [*options.files, *(options.patch or ())])


def _place(point: ScanPoint) -> dict[str, object]:
    named = {} if point.name is None else {"point": point.name, "values": point.values}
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
        observed = analysis.entries(limits.observed)[0]
    errors = [0.0] * 5 if not limits or limits.band.error is None else limits.band.error.tolist()
    band = map(_concise, _values(limits)[1:], errors)
    return _line(f"{point.x:.10g}", observed, *band, printable(point.name or point.path))


def _how(method: Method) -> str:
    return f"{methods.in_words(method)}; {method.statistic} statistic"


def _concise(value: float, error: float) -> str:
    """Four digits, and in brackets the error on the last of them if it reaches so far."""
    if not np.isfinite(value):
        return "null"
    digits, mark, power = f"{value:#.4g}".partition("e")
    units = round(error / 10.0 ** (int(f"{value:.3e}".partition("e")[2]) - 3))
    return digits.rstrip(".") + f"({units})" * (units > 0) + mark + power


def _line(x: str, observed: str, *rest: str) -> str:
    return "  ".join([x.rjust(6), observed.rjust(20), *(y.rjust(11) for y in rest[:-1]), rest[-1]])


def _publish(
    scan: Scan,
    rows: list[LimitAndBand | None],
    options: argparse.Namespace,
    method: Method,
    figure: "Figure | None",
) -> None:
    table = np.array(list(map(_values, rows)))
    observed, expected = table[:, 0], table[:, 1:]
    x = np.array([point.x for point in scan.points])
    band = Band(x, expected, None if np.isnan(observed).all() else observed, options.cl)
    if band.observed is None and np.isnan(expected).all():
        if options.hepdata is not None or figure is not None:
            say("note", "nothing was written, as no point has a limit")
        return
    given = options.label or []
    labels = [*given, *scan.labels[len(given) :]][: len(scan.labels)]
    values = [x.tolist()] + [[p.values[i] for p in scan.points] for i in range(1, len(labels))]
    axes = list(zip(labels, values, strict=True))
    if options.hepdata is not None:
        # A range stays a range in the table. Only the figure needs its middle.
        first = [p.values[0] for p in scan.points] if scan.from_patchset else values[0]
        hepdata.write(Path(options.hepdata), [(labels[0], first), *axes[1:]], band, _how(method))
    if figure is not None:
        figures.draw_scan(figure.add_subplot(), axes, band)
        figures.save(figure, Path(options.plot))
