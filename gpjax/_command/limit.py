"""`gpjax limit`: one model's inputs and limits, as text or JSON."""

import argparse
import json
import math
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

import gpjax
from gpjax._api.results import rounded
from gpjax._command import analysis
from gpjax._command.messages import printable, say
from gpjax._formats.read import load

# A longer list of channels is echoed by its two ends and its totals.
_MOST_ROWS, _AT_EACH_END = 30, 5
_WIDTH = 100


def run(options: argparse.Namespace) -> int:
    method = analysis.method_of(options, progress=sys.stderr.isatty())
    patch = options.patch and options.patch[0]
    if options.plot is not None:
        from gpjax._command import figures

        figure = figures.prepare(Path(options.plot), [options.file, *(options.patch or ())])
    model, observed = analysis.read(
        load(options.file), options, options.mass, patch, options.point, rooms={}
    )
    analysis.check_method(model, observed, options)
    results = analysis.compute(model, observed, options.cl, method)

    if options.json:
        print(json.dumps(analysis.as_json(model, results, options), allow_nan=False), flush=True)
    else:
        print(_inputs(model, observed), _text(model, results, options), sep="\n\n", flush=True)
    if options.asymptotic and (note := analysis.low_count_note(model, results)):
        say("note", note)
    if options.plot is not None and not results.succeeded:
        say("note", f"{options.plot} was not drawn, as a result failed")
    elif options.plot is not None:
        gpjax.plot.cls(model, observed, cl=options.cl, method=method, ax=figure.add_subplot())
        figures.save(figure, Path(options.plot))
    return 0 if results.succeeded else 1


def _inputs(model: gpjax.Model, observed: np.ndarray | None) -> str:
    """The inputs as they were understood."""
    arrays = {"signal": model.signal, "background": model.background}
    if model.background_sigma is not None:
        arrays["background_sigma"] = model.background_sigma
        if model.signal_sigma.any():
            arrays["signal_sigma"] = model.signal_sigma
    if observed is not None:
        arrays["observed"] = observed
    # A table's numbers are shown as they were typed. Sums over processes need no more than six.
    digits = 6 if model.prior is None else 10

    def cell(x: Any) -> str:
        return f"{x:.{digits if x % 1 else 10}g}"

    rows = [["name", *arrays]] + [
        [printable(name), *(cell(x[i]) for x in arrays.values())]
        for i, name in enumerate(analysis.names_of(model))
    ]
    if (size := len(rows) - 1) > _MOST_ROWS:
        totals = ["" if name.endswith("sigma") else cell(x.sum()) for name, x in arrays.items()]
        gap = [f"({size - 2 * _AT_EACH_END:,} more)"] + [""] * len(arrays)
        rows = [*rows[: _AT_EACH_END + 1], gap, *rows[-_AT_EACH_END:]]
        rows.append([f"all {size:,} channels", *totals])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    if model.prior is None:
        title, *lists = str(model).split("\n")
        lists = [printable(line) for line in lists if not line.lstrip().startswith("channels:")]
        wrapped = (textwrap.fill(line, _WIDTH, subsequent_indent=" " * 14) for line in lists)
        lines = [title, *wrapped, "", *lines]
    if model.correlation is not None and size > 1:
        pairs = model.correlation[np.triu_indices(size, 1)]
        lines.append(
            f"The backgrounds' correlations run from {pairs.min():.3g} to {pairs.max():.3g}."
        )
    return "\n".join(lines)


def _entries(result: Any) -> list[str]:
    value, status = np.ravel(np.asarray(result.value)), np.ravel(np.asarray(result.status))
    error = np.zeros(value.shape) if result.error is None else np.ravel(np.asarray(result.error))
    return [
        f"failed ({gpjax.Status(code).name})" if code else rounded(x, dx)
        for x, dx, code in zip(value, error, status, strict=True)
    ]


def _text(model: gpjax.Model, results: analysis.Results, options: argparse.Namespace) -> str:
    lines = {"statistic": analysis.STATISTICS[options.statistic]}
    if results.limit is None:
        lines["observed limit"] = "none: the file has no observed counts"
    else:
        lines["best fit"] = "failed" if math.isnan(results.best_fit) else rounded(results.best_fit)
        lines["observed limit"] = _entries(results.limit)[0]
    for k, entry in zip(np.asarray(results.band.sigmas), _entries(results.band), strict=True):
        lines[f"expected {k:+.0f} sigma" if k else "expected median"] = entry
    how = analysis.method_in_words(options) + (f"; {model.prior} prior" if model.prior else "")
    title = f"CLs upper limits on s at {100 * options.cl:.10g}% CL ({how})"
    return "\n".join([title, *(f"{label:<19}{entry}" for label, entry in lines.items())])
