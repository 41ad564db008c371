"""`gpjax report`: the page of `gpjax.report`, which also says what files and flags made it."""

import argparse
import hashlib
import os
import shlex
from pathlib import Path

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.text import abridged, one_line
from gpjax._command import inputs, methods
from gpjax._command.terminal import say, write
from gpjax._formats.notes import LimitNote
from gpjax._notices import keeping, warn
from gpjax._report import check_path


def run(options: argparse.Namespace) -> int:
    path = Path(options.output)
    check_path("--output", path, inputs.paths(options))
    asked, question = methods.asked(options), methods.question(options)
    with keeping() as warnings:
        given = inputs.read(options)
    if not facts.sets_limit(given.model, question.parameter):
        warnings = [warning for warning in warnings if not isinstance(warning, LimitNote)]
    for warning in warnings:
        warn(warning)
    if not facts.has_signal(given.model):
        say("note", f"the page has no limit, as {inputs.no_signal_message(given, 'report')}")
    failures = gpjax.report(
        given.model,
        None if given.observed is None else np.ma.masked_invalid(given.observed),
        path,
        cl=question.cl,
        method=asked,
        parameter=question.parameter,
        scale=options.scale,
        unit=options.unit,
        check_toys=options.check_toys,
        seed=options.seed or 0,
        title=abridged(list(map(_short_name, given.files)), 3),
        inputs=[*(_described(file, options.blind) for file in given.files), *given.changes.lines()],
        warnings=warnings,
        command=shlex.join(["gpjax", *options.arguments]),
        show=write,
    )
    write(one_line(f"Wrote {path}"))
    return 1 if failures else 0


def _described(file: inputs.InputFile, blind: bool) -> tuple[str, str]:
    """A digest would depend on the counts that are hidden."""
    digest = "" if blind else f", SHA-256 {hashlib.sha256(file.source.data).hexdigest()[:16]}…"
    return file.label or "file", f"{file}{digest}"


def _short_name(file: inputs.InputFile) -> str:
    """With what tells one signal point from another."""
    mass, patch, point, *_ = file.reading
    name, signal = os.path.basename(file.source.path), point or patch
    name += f" with {os.path.basename(signal)}" if isinstance(signal, str) else ""
    return name if mass is None else f"{name} at mass {mass:.10g}"
