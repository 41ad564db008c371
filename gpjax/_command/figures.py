"""The command's figures: checked before the work starts, drawn from its results, and saved."""

from __future__ import annotations

import io
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import gpjax
from gpjax._analysis import curves, facts, fitting
from gpjax._analysis.limits import LimitAndBand, LimitWork
from gpjax._figures import style
from gpjax._figures.likelihood import draw_curve, draw_map
from gpjax._figures.limits import draw_cls
from gpjax._figures.scans import draw_exclusion, draw_significance
from gpjax._formats.band import Band
from gpjax._formats.saving import check_writable, replace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def prepare(path: Path, inputs: Sequence[str]) -> Figure:
    """A figure for `path`. What would stop it being saved is raised now."""
    figure = style.matplotlib_module("figure").Figure(layout="constrained")
    about, kind = f"--plot is {str(path)!r}", path.suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"{about}; give a name that ends in .png, .pdf or .svg")
    check_writable("--plot", path, inputs)
    tex = style.matplotlib_module().rcParams["pgf.texsystem"]
    if kind == "pgf" and not shutil.which(tex):
        raise ValueError(f"{about}, which needs LaTeX's {tex}; install it, or use .pdf or .svg")
    return figure


def save(figure: Figure, path: Path) -> None:
    """Draw in memory first, so that a failure leaves an older figure as it was."""
    drawn = io.BytesIO()
    try:
        figure.savefig(drawn, format=path.suffix[1:].lower(), dpi=200)
    except Exception as error:  # Each of matplotlib's backends has errors of its own.
        raise ValueError(f"{path} could not be drawn: {error!s:.300}") from None
    replace({path: drawn.getvalue()})


def draw_curves(ax: Axes, work: LimitWork, limits: LimitAndBand) -> None:
    """As `gpjax.plot.cls`, without finding the limits again."""
    model, question = work.model, work.question
    if found := curves.past_limits(model, work.observed, question, limits):
        name = facts.tested_name(model, question.parameter)
        draw_cls(style.labelled_axes(ax, "", "", model), found, limits.quoted, question.cl, name)


def draw_likelihood(
    ax: Axes, model: gpjax.Model, counts: np.ndarray, measured: list[fitting.Measured]
) -> None:
    """Against one parameter, or two."""
    if len(measured) == 1:
        draw_curve(ax, fitting.curve(model, counts, measured[0]))
    else:
        draw_map(ax, fitting.plane(model, counts, measured[0], measured[1]))


def draw_scan(ax: Axes, band: Band, labels: Sequence[str]) -> None:
    _name_axes(draw_exclusion(ax, band), labels)


def draw_excess(
    ax: Axes,
    x: np.ndarray,
    z: np.ndarray,
    found: gpjax.GlobalSignificance | None,
    labels: Sequence[str],
) -> None:
    _name_axes(draw_significance(ax, x, z, found), labels)


def _name_axes(ax: Axes, labels: Sequence[str]) -> None:
    for axis, label in zip((ax.xaxis, ax.yaxis), labels, strict=False):
        axis.set_label_text(label, **style.AS_TEXT)
