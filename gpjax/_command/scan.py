"""`gpjax scan`: a row of limits for each point, then the figure and the HEPData tables."""

import argparse
import contextlib

import numpy as np

import gpjax
from gpjax._analysis import scanning
from gpjax._analysis.choice import Choice
from gpjax._analysis.scanning import Row
from gpjax._command import methods, scaling, scan_excess, scan_outputs, signal_table
from gpjax._command.edits import WrongFlag
from gpjax._command.point_reader import PointReader
from gpjax._command.points import patch_files, scan_of
from gpjax._command.scan_rows import RowPrinter
from gpjax._command.terminal import say, write
from gpjax._notices import Refusal


def run(options: argparse.Namespace) -> int:
    options.patch = patch_files(options)
    asked, figure = methods.asked(options, progress=False), scan_outputs.check(options)
    if options.signals is None:
        background, scan = None, scan_of(options)
    else:
        background, asked = signal_table.background(options), asked or gpjax.Asymptotic()
        scan = signal_table.points(options.signals, background[0])
        say("note", "these signals have no errors of their own, so the limits exclude too much")
    reader = PointReader(options, scan.points, background)
    scale = scaling.at_points(options, [point.x for point in scan.points])

    if together := reader.on_one_background(asked):
        chosen, slow = Choice(gpjax.Asymptotic()), False
        found = signal_table.rows(*together[0], together[1], options.cl)
    else:
        chosen, slow = reader.look_ahead(asked)
        found = scanning.rows(reader.signals(), methods.question(options), chosen)
    # Among large models one may well need the formulae, and a script must get each point once.
    held_back = options.json and ((chosen.may_change and slow) or options.global_toys)

    printer, rows = RowPrinter(options, reader, chosen, scale), list[Row]()
    with contextlib.closing(found):
        for row in found:
            # The other points of one file would need the same flag.
            if _is_refused(row) and len(options.files) == 1 and not rows and row.error:
                raise row.error
            row = scan_excess.with_local(row, options.parameter) if options.significance else row
            rows[row.place :] = [row]
            printer.remark(row)
            if not held_back:
                printer.write(row)

    excess = None
    if options.global_toys and (together := together or scan_excess.signals_of(rows)):
        excess = scan_excess.look_elsewhere(*together, options)
    for row in rows if held_back else ():
        printer.write(row, scan_excess.as_json(excess) if options.global_toys else {})
    if excess and not options.json:
        write(scan_excess.in_words(excess, scan.points, options.global_toys))
    scan_outputs.publish(scan, rows, options, scale, figure, excess)

    if all(map(_is_refused, rows)):
        return 2
    no_global = options.global_toys and (not together or (excess and excess.status))
    return int(bool(no_global) or not all(_succeeded(row, options.significance) for row in rows))


def _succeeded(row: Row, with_z: bool) -> bool:
    if not (row.limits and row.limits.succeeded):
        return False
    return not (with_z and row.limits.observed and np.isnan(row.z))


def _is_refused(row: Row) -> bool:
    """Whether the point is good, but a flag does not suit it."""
    return isinstance(row.error, WrongFlag) or (
        isinstance(row.error, Refusal) and row.analysis is not None
    )
