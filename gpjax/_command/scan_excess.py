"""`gpjax scan --significance`: the local significances, and the global one of the largest."""

import argparse
import sys

import numpy as np

import gpjax
from gpjax._analysis import blinding, facts
from gpjax._analysis.commentary import stage
from gpjax._analysis.facts import Analysis
from gpjax._analysis.scanning import Row
from gpjax._analysis.words import failed, rounded
from gpjax._command.json_keys import number
from gpjax._command.points import ScanPoint
from gpjax._command.terminal import say
from gpjax._notices import keeping


def with_local(row: Row, parameter: str | None) -> Row:
    """By the method of the row's limits."""
    if not (row.analysis and row.limits and row.limits.observed):
        return row
    (model, observed), method = row.analysis, row.limits.choice.method
    if facts.has_no_acceptance(model):
        return row._replace(z=0.0)
    with keeping() as warnings:
        found = gpjax.significance(model, observed, 1.0, method=method, parameter=parameter)
    return row._replace(z=float(found.z), warnings=row.warnings + warnings)


def signals_of(rows: list[Row]) -> tuple[Analysis, np.ndarray] | None:
    """The one background that the points have, and their signals. A note says if there is none."""
    analyses = [row.analysis for row in rows if row.analysis]
    if len(analyses) == len(rows) and not any(facts.is_parametrised(x[0]) for x in analyses):
        model, observed = analyses[0]
        if all(
            np.array_equal(other.background, model.background)
            and np.array_equal(blinding.seen(counts), blinding.seen(observed))  # type: ignore[arg-type]
            for other, counts in analyses
        ):
            return analyses[0], np.array([other.signal for other, _ in analyses])
    say("error", "a global significance needs one background, with the same counts, at every point")
    return None


def look_elsewhere(
    analysis: Analysis, signals: np.ndarray, options: argparse.Namespace
) -> gpjax.GlobalSignificance | None:
    """None if blind."""
    if (counts := blinding.seen(analysis[1])) is None:
        return None
    stage("the global significance")
    bar = sys.stderr.isatty()
    toys = gpjax.Toys(options.global_toys, options.seed or 0, statistic="profile", progress=bar)
    return gpjax.global_significance(analysis[0], counts, signals, method=toys)


def as_json(found: gpjax.GlobalSignificance | None) -> dict[str, object]:
    return {f"global_{key}": number(getattr(found, key, None)) for key in ("z", "p", "error")}


def in_words(found: gpjax.GlobalSignificance, points: list[ScanPoint], toys: int) -> str:
    where = f"The largest excess is at x = {points[int(found.index)].x:.10g}"
    local = f"{where}, with a local z of {float(found.local_z):.3g}."
    if found.status:
        return f"{local} Its global significance {failed(found.status)}."
    p = rounded(float(found.p), number(found.error))
    return f"{local} Its global z is {float(found.z):z.3g} (p = {p}, from {toys:,} toys)."
