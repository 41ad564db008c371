"""What `gpjax limit` computes and prints."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import gpjax
from gpjax._api.results import ExpectedLimit, Limit, rounded
from gpjax._model.model import ARRAYS, Model


def report(options: argparse.Namespace) -> bool:
    """Print the results, draw them if asked, and say whether all of them succeeded."""
    model, observed = gpjax.read_table(options.file)
    if options.prior is not None:
        arrays = {name: getattr(model, name) for name in ARRAYS}
        model = Model(**arrays, prior=options.prior, names=model.names)
    method: Any = gpjax.Exact()
    if options.toys is not None:
        method = gpjax.Toys(options.toys, options.seed or 0, progress=sys.stderr.isatty())
    figure = None if options.plot is None else _figure(Path(options.plot), Path(options.file))

    limit = None
    if observed is not None:
        limit = gpjax.upper_limit(model, observed, cl=options.cl, method=method)
    band = gpjax.expected_limit(model, cl=options.cl, method=method)

    if options.json:
        print(_json(model, limit, band, options), flush=True)
    else:
        print(_inputs(model, observed), _text(model, limit, band, method), sep="\n\n", flush=True)
    succeeded = not any(np.asarray(result.status).any() for result in (limit, band) if result)
    if figure is not None and succeeded:
        gpjax.plot.cls(model, observed, cl=options.cl, method=method, ax=figure.add_subplot())
        figure.savefig(options.plot, dpi=200)
    return succeeded


def _figure(path: Path, table: Path) -> Any:
    """A figure for `path`. What would stop it being saved is raised before the work starts."""
    figure = gpjax.plot._matplotlib("figure").Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot is {str(path)!r}; give a name that ends in .png, .pdf or .svg")
    if not path.parent.is_dir():
        raise ValueError(f"--plot is {str(path)!r}, but there is no folder {str(path.parent)!r}")
    if path.exists() and path.samefile(table):
        raise ValueError(f"--plot is {str(path)!r}, which would overwrite the table")
    return figure


def _inputs(model: Model, observed: np.ndarray | None) -> str:
    names = model.names or [str(i) for i in range(len(model.signal))]
    columns = {"name": ["".join(c if c.isprintable() else "?" for c in name) for name in names]}
    for name in ARRAYS:
        if name != "signal_sigma" or model.signal_sigma.any():
            columns[name] = [f"{value:.10g}" for value in getattr(model, name)]
    if observed is not None:
        columns["observed"] = [str(n) for n in observed]
    padded = []
    for heading, cells in columns.items():
        width, side = max(map(len, [heading, *cells])), "<" if heading == "name" else ">"
        padded.append([f"{cell:{side}{width}}" for cell in [heading, *cells]])
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def _entries(result: Any) -> list[str]:
    columns = (np.ravel(np.asarray(x)) for x in (result.value, result.error, result.status))
    return [
        f"failed ({gpjax.Status(status).name})" if status else rounded(value, error)
        for value, error, status in zip(*columns, strict=True)
    ]


def _text(model: Model, limit: Limit | None, band: ExpectedLimit, method: Any) -> str:
    how = f"{method.n:,} toys, seed {method.key}" if isinstance(method, gpjax.Toys) else "exact"
    lines = {"observed limit": "none: the table has no observed counts"}
    if limit is not None:
        lines = {"best fit": rounded(float(limit.best_fit)), "observed limit": _entries(limit)[0]}
    for k, entry in zip(np.asarray(band.sigmas), _entries(band), strict=True):
        lines[f"expected {k:+.0f} sigma" if k else "expected median"] = entry
    title = f"CLs upper limits on s at {100 * float(band.cl):.10g}% CL ({how}; {model.prior} prior)"
    return "\n".join([title, *(f"{label:<19}{entry}" for label, entry in lines.items())])


def _json(
    model: Model, limit: Limit | None, band: ExpectedLimit, options: argparse.Namespace
) -> str:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    content = {
        "limit": limit and number(limit.value),
        "error": limit and number(limit.error),
        "expected": [number(value) for value in np.asarray(band.value)],
        "best_fit": limit and number(limit.best_fit),
        "cl": options.cl,
        "method": "exact" if options.toys is None else "toys",
        "prior": model.prior,
        "version": gpjax.__version__,
    }
    return json.dumps(content, allow_nan=False)
