"""`gpjax scan`: a row of limits for each point, then the figure and the HEPData table."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from gpjax._api.results import rounded
from gpjax._command import analysis, figures
from gpjax._command.messages import described, printable, say
from gpjax._command.points import Point, Scan, scan_of
from gpjax._command.workers import outcomes
from gpjax._formats import hepdata
from gpjax._formats.band import Band

_HEADINGS = ("observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


def run(options: argparse.Namespace) -> int:
    method = analysis.method_of(options)
    figure = _check_outputs(options)
    scan = scan_of(options)

    rows: list[dict[str, Any]] = []
    failed = refused = 0
    watch_counts = options.asymptotic
    with contextlib.closing(outcomes(scan.points, options, method)) as found:
        for point, model, results, error in found:
            if error is not None:
                refused += isinstance(error, analysis.NeedsFlag)
                # The other points of one file would need the same flag.
                if refused and len(options.files) == 1 and not rows:
                    raise error
                say("error", f"{point}: {described(error).removeprefix(f'{point}: ')}")
            note = watch_counts and model and results and analysis.low_count_note(model, results)
            if note:
                watch_counts = False
                say("note", f"{point}: {note}")
            failed += results is None or not results.succeeded
            rows.append(analysis.as_json(model, results, options))
            _print(point, rows[-1], results, options, first=len(rows) == 1)

    _publish(scan, rows, options, figure)
    return 2 if refused == len(rows) else 1 if failed else 0


def _check_outputs(options: argparse.Namespace) -> Any:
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


def _print(
    point: Point,
    row: dict[str, Any],
    results: analysis.Results | None,
    options: argparse.Namespace,
    first: bool,
) -> None:
    if options.json:
        row = row | {"x": point.x, "file": point.path}
        if point.name is not None:
            row |= {"point": point.name, "values": point.values}
        print(json.dumps(row, allow_nan=False), flush=True)
        return
    if first:
        print(f"CLs upper limits on s at {100 * options.cl:.10g}% CL ({_how(options)})")
        print(_line("x", *_HEADINGS, "point"))
    observed = "blind" if results and results.limit is None else "null"
    if row["limit"] is not None:
        observed = rounded(row["limit"], row["error"])
    errors = [0.0] * 5 if not results or results.band.error is None else results.band.error.tolist()
    band = list(map(_concise, row["expected"], errors))
    print(
        _line(f"{point.x:.10g}", observed, *band, printable(point.name or point.path)), flush=True
    )


def _how(options: argparse.Namespace) -> str:
    return f"{analysis.method_in_words(options)}; {options.statistic} statistic"


def _concise(value: float | None, error: float) -> str:
    """Four digits, and in brackets the error on the last of them if it reaches so far."""
    if value is None:
        return "null"
    digits, mark, power = f"{value:#.4g}".partition("e")
    units = round(error / 10.0 ** (int(f"{value:.3e}".partition("e")[2]) - 3))
    return digits.rstrip(".") + f"({units})" * (units > 0) + mark + power


def _line(x: str, observed: str, *rest: str) -> str:
    return "  ".join([x.rjust(6), observed.rjust(20), *(y.rjust(11) for y in rest[:-1]), rest[-1]])


def _publish(
    scan: Scan, rows: list[dict[str, Any]], options: argparse.Namespace, figure: Any
) -> None:
    expected, observed = (np.array([row[k] for row in rows], float) for k in ("expected", "limit"))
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
        hepdata.write(Path(options.hepdata), axes, band, _how(options))
    if figure is not None:
        figures.draw_scan(figure.add_subplot(), axes, band)
        figures.save(figure, Path(options.plot))
