"""`gpjax convert`: write the model that the files and flags make, as a workspace or a datacard."""

import argparse
from pathlib import Path

import gpjax
from gpjax._analysis import blinding
from gpjax._analysis.text import one_line
from gpjax._command import inputs
from gpjax._command.terminal import write
from gpjax._formats.saving import check_writable


def run(options: argparse.Namespace) -> int:
    path = Path(options.output)
    check_writable("--output", path, inputs.paths(options))
    given = inputs.read(options)
    model, counts = given.model, given.observed
    if blinding.is_partial(counts):
        # No format can hide a count, so `write` leaves those channels out.
        model, counts = blinding.for_fit(model, counts)
    for written in gpjax.write(path, model, counts, format=options.format):
        write(one_line(f"Wrote {written}"))
    return 0
