"""The command's figures: checked before the work starts, drawn for a scan, and saved."""

from __future__ import annotations

import io
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import gpjax
from gpjax._command.outputs import check_writable, replace
from gpjax._command.terminal import say
from gpjax._figures import style
from gpjax._formats.band import Band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

# Limits that span more than this factor get a logarithmic axis.
_WIDE = 10
# The axis stretches by up to this factor to take in s = 1. Further off, s is no signal strength.
_REACH = 1000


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
    replace(path, drawn.getvalue())


def draw_scan(ax: Axes, axes: Sequence[tuple[str, Sequence[float | str]]], band: Band) -> None:
    """A map if the points fill a plane, and otherwise a band along the value that varies."""
    numeric = [(label, np.array(x)) for label, x in axes if str not in map(type, x)]
    varying = [axis for axis in numeric if np.ptp(axis[1]) > 0] or numeric[:1]
    plane = np.stack([(x - x.min()) / (np.ptp(x) or 1) for _, x in varying[:2]], axis=1)
    if len(np.unique(plane, axis=0)) < len(plane):
        say("note", "some points fall on one place in the figure; choose among them with --point")
    good = plane[np.isfinite(band.expected[:, 2])]
    if len(good) > 2 and np.linalg.matrix_rank(good - good[:1], tol=1e-9) == 2:
        _map(ax, varying[0][1], varying[1][1], band)
        ax.set_ylabel(varying[1][0], **style.AS_TEXT)
    else:
        _band(ax, band._replace(x=varying[0][1]))
    ax.set_xlabel(varying[0][0], **style.AS_TEXT)


def _limits(band: Band) -> np.ndarray:
    """The limits that did not fail."""
    values = np.append(band.expected, [] if band.observed is None else band.observed)
    return values[values > 0]


def _band(ax: Axes, band: Band) -> None:
    limits = _limits(band)
    near = limits.min() / _REACH < 1 < limits.max() * _REACH
    shown = np.append(limits, [1.0] * int(near))
    if shown.max() > _WIDE * shown.min():
        ax.set_yscale("log")
    if band.x.min() > 0 and band.x.max() > _WIDE**2 * band.x.min():
        ax.set_xscale("log")
    gpjax.plot.brazil(band.x, band.expected, band.observed, ax=ax)
    ax.axhline(1, color=style.RED, lw=1.5, label="$s = 1$" if near else None)
    ax.set_ylim(shown.min() / 1.5, 1.05 * shown.max())
    style.make_room(ax)
    ax.set_ylabel(style.escape_percent(f"{band.level}upper limit on $s$"))
    ax.legend(fontsize=style.font_size(12), frameon=False, ncols=2, loc="upper center")


def _map(ax: Axes, x: np.ndarray, y: np.ndarray, band: Band) -> None:
    """The limit in colour, and its contours at s = 1. Its logarithm is what is interpolated."""
    style.labelled_axes(ax, "", "")
    kind, coloured = "expected", band.expected[:, 2]
    curves = [
        ("expected", band.expected[:, 2], "k", "--", 1.8),
        (r"expected $\pm1\sigma$", band.expected[:, 1], "k", ":", 1.3),
        (None, band.expected[:, 3], "k", ":", 1.3),
    ]
    if band.observed is not None:
        kind, coloured = "observed", band.observed
        curves.insert(0, ("observed", band.observed, style.RED, "-", 2.5))
    limits = coloured[coloured > 0]
    norm = style.matplotlib_module("colors").LogNorm(limits.min() / 1.1, limits.max() * 1.1)
    shades = style.matplotlib_module().colormaps["YlGnBu_r"](np.linspace(0.25, 1, 256))
    scale = {"norm": norm, "cmap": style.matplotlib_module("colors").ListedColormap(shades)}
    if mesh := _mesh(x, y, coloured):
        levels = np.log(np.geomspace(norm.vmin, norm.vmax, 64))
        ax.tricontourf(*mesh, levels=levels, cmap=scale["cmap"], zorder=-1).set_edgecolor("face")
    dots = ax.scatter(x, y, 14, coloured, edgecolors="0.25", lw=0.5, clip_on=False, **scale)
    bar = ax.figure.colorbar(dots, ax=ax, pad=0.02)
    title = style.escape_percent(f"{kind} {band.level}upper limit on $s$")
    bar.set_label(title, fontsize=style.font_size(14))
    bar.ax.tick_params(which="both", labelsize=style.font_size(12))
    for label, values, colour, dashes, width in curves:
        mesh = _mesh(x, y, values)
        if mesh and mesh[1].min() < 0 < mesh[1].max():
            ax.tricontour(*mesh, levels=[0], colors=colour, linestyles=dashes, linewidths=width)
        ax.plot([], [], color=colour, ls=dashes, lw=width, label=label)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max() + 0.3 * np.ptp(y)))
    size = style.font_size(11)
    heading = "contours of $s = 1$"
    ax.legend(
        title=heading,
        fontsize=size,
        title_fontsize=size,
        frameon=False,
        loc="upper center",
        ncols=3,
        columnspacing=1,
    )


def _mesh(
    x: np.ndarray, y: np.ndarray, limits: np.ndarray
) -> tuple[Triangulation, np.ndarray] | None:
    """Triangles between the points that have a limit, and its logarithm at their corners."""
    good = limits > 0
    triangulation = style.matplotlib_module("tri").Triangulation
    try:
        # Axes of unlike size would make slivers.
        even = triangulation(x[good] / np.ptp(x), y[good] / np.ptp(y))
    except (ValueError, RuntimeError):
        return None  # Under three points, or all on a line.
    return triangulation(x[good], y[good], even.triangles), np.log(limits[good])
