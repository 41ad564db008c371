"""What a scan gives after its rows: a theory's crossings, the figure and the HEPData tables."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import gpjax
from gpjax._analysis import scanning
from gpjax._analysis.commentary import stage
from gpjax._analysis.scanning import Row
from gpjax._command import figures, scaling
from gpjax._command.points import ScanPoints
from gpjax._command.scan_rows import tested_in, values_of
from gpjax._command.terminal import say, write
from gpjax._formats import contours, hepdata
from gpjax._formats.band import Band

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check(options: argparse.Namespace) -> "Figure | None":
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
    tables = filter(None, (options.signals, scaling.table_path(options)))
    return figures.prepare(path, [*options.files, *options.patch, *tables])


def publish(
    scan: ScanPoints,
    rows: list[Row],
    options: argparse.Namespace,
    scale: np.ndarray | None,
    figure: "Figure | None",
    excess: "gpjax.GlobalSignificance | None",
) -> None:
    table = np.array([values_of(row.limits) for row in rows])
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
    how, name = scanning.methods_in_words(rows), tested_in(rows, options)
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
            say("note", "some points fall on one place in the figure; choose with --point")
        z = np.array([row.z for row in rows])
        if options.significance and np.isfinite(z).any():
            figures.draw_excess(figure.add_subplot(), places, z, excess, drawn)
        else:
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
