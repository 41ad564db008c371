"""A report's figures, as SVG."""

from __future__ import annotations

import functools
import io
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

import gpjax
from gpjax._analysis import blinding, facts
from gpjax._analysis.curves import ClsCurves
from gpjax._analysis.fitting import LikelihoodCurve, LikelihoodMap
from gpjax._figures import parameters, style
from gpjax._figures.likelihood import draw_curve, draw_map
from gpjax._figures.limits import draw_cls
from gpjax._report.evidence import Evidence
from gpjax._report.log import Failure, Log
from gpjax._report.markup import Markup, inline_svg
from gpjax._report.variations import Suspect, Suspects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Markup | Failure | None
Size = tuple[float, float]
Axis = tuple[np.ndarray, str]  # a histogram's edges, and their label

# Sizes in inches. The letters of wider figures would be hard to read on a phone.
_CURVE, _YIELDS, _MATRIX, _ROWS_WIDTH = (5.8, 4.2), (5.4, 4.6), (5.0, 4.2), 5.2
_TEMPLATES, _MOST_TEMPLATES = (5.4, 3.2), 6
# The rows in a figure of parameters, and in a correlation matrix that still shows its numbers.
ROWS, CORRELATION_ROWS = 20, 8
# Counting channels share a figure, up to so many. Past `_MOST_RUNS` figures they all share one.
_RUN, _MOST_RUNS = 16, 8
# Text stays text, which a reader can search and copy. The fallbacks have about the same widths.
_SETTINGS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "gpjax",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}


@dataclass
class Drawings:
    cls: Drawing = None
    yields: list[tuple[str, Drawing]] = field(default_factory=list)  # with their regions' names
    templates: list[tuple[str, Drawing]] = field(default_factory=list)  # with the parameters' names
    pulls: Drawing = None
    impacts: Drawing = None
    correlations: Drawing = None
    scans: list[tuple[str, Drawing]] = field(default_factory=list)  # with the parameters' names
    plane: Drawing = None


def draw(found: Evidence, log: Log) -> Drawings:
    numbers, drawn = itertools.count(1), Drawings()

    def figure(what: str, plot: Callable[[Axes], object], size: Size = _CURVE) -> Drawing:
        prefix = f"f{next(numbers)}"
        return log.attempt(
            f"the figure of {what}", lambda: inline_svg(_svg(plot, size), prefix, what)
        )

    curves, plane, fit, impacts = found.curves, found.plane, found.fit, found.impacts
    if isinstance(curves, ClsCurves):
        drawn.cls = figure(
            f"CLs against {found.name}",
            lambda ax: draw_cls(ax, curves, found.quoted, found.cl, found.name),
        )
    for one, scan in zip(found.measured, found.scans, strict=False):
        drawing: Drawing = scan if isinstance(scan, Failure) else None
        if isinstance(scan, LikelihoodCurve):
            what = f"the likelihood against {one.name}"
            drawing = figure(what, functools.partial(draw_curve, found=scan))
        drawn.scans.append((one.name, drawing))
    if isinstance(plane, LikelihoodMap):
        drawn.plane = figure("the contours", lambda ax: draw_map(ax, plane))
    axes = facts.axes(found.model)
    for x in _with_templates(found.suspects):
        templates = functools.partial(_draw_templates, x, axes.get(x.region))
        drawn.templates.append(
            (x.name, figure(f"the templates of {x.name}", templates, _TEMPLATES))
        )
    if not isinstance(fit, gpjax.PostFit):
        return drawn

    for title, regions in _yield_figures(found.model):
        axis = axes.get(regions[0]) if len(regions) == 1 else None
        plot = functools.partial(_draw_yields, found, fit, regions, axis)
        drawn.yields.append((title, figure(f"the yields in {title}", plot, _YIELDS)))
    constrained = sum(not p.frozen and p.sigma is not None for p in found.model.parameters)
    if constrained:
        size = _ROWS_WIDTH, parameters.height(min(constrained, ROWS))
        other = found.background_fit
        other = None if other is None or other.status else other
        drawn.pulls = figure(
            "the pulls",
            lambda ax: parameters.pulls(fit, top=ROWS, background_only=other, ax=ax),
            size,
        )
    if isinstance(impacts, gpjax.Impacts):
        drawn.impacts = figure(
            f"the impacts on {found.name}",
            lambda ax: parameters.impacts(fit, impacts, top=ROWS, parameter=found.name, ax=ax),
            (_ROWS_WIDTH, parameters.height(min(found.floating, ROWS))),
        )
    if np.count_nonzero(np.asarray(fit.sigma)) > 1:
        drawn.correlations = figure(
            "the correlations",
            lambda ax: parameters.correlations(fit, top=CORRELATION_ROWS, ax=ax),
            _MATRIX,
        )
    return drawn


def _svg(plot: Callable[[Axes], object], size: Size) -> str:
    """Drawn in matplotlib's default style, whatever the user's own."""
    defaults = style.matplotlib_module("style").context(["default", _SETTINGS])
    with defaults, warnings.catch_warnings():
        # The browser draws the letters, from fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = style.matplotlib_module("figure").Figure(size, layout="constrained")
        plot(figure.add_subplot())
        figure.savefig(document := io.StringIO(), format="svg")
    return document.getvalue()


def _yield_figures(model: gpjax.Model) -> list[tuple[str, list[str]]]:
    """Each one's title and regions: a histogram, or a run of counting channels."""
    sizes = facts.region_sizes(model)
    figures = [(name, [name]) for name, size in sizes.items() if size > 1]
    single = [name for name, size in sizes.items() if size == 1]
    count = math.ceil(len(single) / _RUN)
    for places in np.array_split(range(len(single)), count if 0 < count <= _MOST_RUNS else 1):
        if run := [single[i] for i in places]:
            figures.append((", ".join(run) if len(run) < 4 else f"{run[0]} to {run[-1]}", run))
    return figures


def _draw_yields(
    found: Evidence, fit: gpjax.PostFit, regions: list[str], axis: Axis | None, ax: Axes
) -> None:
    observed, s = found.observed, found.quoted if found.outlines_signal else None
    counts = None if observed is None else np.ma.masked_invalid(blinding.counts_in(observed))
    before = found.model.background if found.floating and observed is not None else None
    edges = None if axis is None else axis[0]
    gpjax.plot.yields(fit, counts, regions=regions, s=s, before=before, edges=edges, ax=ax)
    if axis is not None:
        _label_axis(ax.figure.axes[-1], axis[1] or regions[0])


def _with_templates(suspects: object) -> list[Suspect]:
    """The weightiest that are in histograms, each parameter once."""
    if not isinstance(suspects, Suspects):
        return []
    found = sorted([*suspects.one_sided, *suspects.noisy], key=lambda x: x.weight)
    once = {x.name: x for x in found if x.templates.shape[1] > 1}
    return sorted(once.values(), key=lambda x: -x.weight)[:_MOST_TEMPLATES]


def _draw_templates(found: Suspect, axis: Axis | None, ax: Axes) -> None:
    nominal, up, down = found.templates
    edges, label = axis or (np.arange(len(nominal) + 1) - 0.5, f"bin of {found.region}")
    # A bin that is nearly empty until it is varied would dwarf all others in per cent.
    in_events = (abs(found.templates - nominal) > 10 * nominal).any()
    per_event = 1.0 if in_events else 100 / np.where(nominal > 0, nominal, np.nan)
    for values, name, colour, dashes in (
        (up, "up", style.RED, "-"),
        (down, "down", style.BLUE, "--"),
    ):
        change = (values - nominal) * per_event
        ax.stairs(change, edges, baseline=None, color=colour, ls=dashes, lw=1.8, label=name)
    ax.axhline(0, color="k", lw=0.8)
    ax.set_xlim(edges[0], edges[-1])
    ax.locator_params(axis="x", integer=axis is None)
    ax.set_ylabel(
        f"change in the yield [{'events' if in_events else '%'}]", fontsize=style.points(11)
    )
    _label_axis(ax, label or found.region)
    title = f"{style.shortened(found.process, 24)} in {style.shortened(found.region, 24)}"
    ax.set_title(title, fontsize=style.points(10), **style.AS_TEXT)
    ax.legend(frameon=False)


def _label_axis(ax: Axes, label: str) -> None:
    ax.set_xlabel(style.shortened(label), fontsize=style.points(11), **style.AS_TEXT)
