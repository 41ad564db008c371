"""Figures of -2Δ log L against one parameter or two. They compute nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpjax._analysis.fitting import LikelihoodCurve, LikelihoodMap
from gpjax._figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpjax._model.checks import Numbers

# The χ² quantiles at 68.27% and 95%, for one degree of freedom and for two.
_ONE, _TWO = (1.0, 3.8415), (2.2957, 5.9915)
_LEVELS = ("68%", style.GREEN), ("95%", style.YELLOW)
_TOP_OF_SCAN = 7.0
# An infinite rise is drawn as this, so that a contour closes along the edge of what is allowed.
_FORBIDDEN = 1e3


def scan(values: Numbers, rise: Numbers, *, name: str = "s", ax: Axes | None = None) -> Axes:
    """-2Δ log L against one parameter, with its 68% and 95% intervals shaded.

    Arguments:
        values: Where the parameter was held.
        rise: The result of `gpjax.likelihood_scan` at those values.
        name: The parameter's name, for the axis.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    x, y = np.asarray(values, float), np.asarray(rise, float)
    if x.ndim != 1 or x.shape != y.shape or np.count_nonzero(np.isfinite(x + y)) < 2:
        raise ValueError(
            f"values has shape {x.shape} and rise {y.shape}; give a finite rise for each of two"
            " values or more"
        )
    order = np.argsort(x)
    return draw_curve(ax, LikelihoodCurve(name, x[order], y[order]))


def draw_curve(ax: Axes | None, found: LikelihoodCurve) -> Axes:
    x, y = found.values, np.where(np.isfinite(found.rise), found.rise, np.nan)
    ax = style.labelled_axes(ax, style.symbol(found.name), r"$-2\,\Delta\log L$")
    ax.plot(x, y, "k", lw=2.5, zorder=3)
    best = np.nanargmin(y)
    label = f"best fit {style.number(x[best])}"
    ax.plot(x[best], y[best], "o", color=style.RED, clip_on=False, zorder=4, label=label)
    for level, (label, colour) in zip(_ONE, _LEVELS, strict=True):
        ax.axhline(level, color="0.5", lw=0.8, ls=":")
        # The points at which the curve crosses the level are the ends of what is shaded.
        i = np.flatnonzero((y[:-1] - level) * (y[1:] - level) < 0)
        crossings = x[i] + (level - y[i]) / (y[i + 1] - y[i]) * (x[i + 1] - x[i])
        places, inside = np.insert(x, i + 1, crossings), np.insert(y <= level, i + 1, True)
        look = {"lw": 0, "zorder": -level, "label": style.escape_percent(label)}
        ax.fill_between(places, 0, level, list(inside), color=style.paler(colour), **look)  # type: ignore[arg-type]
    ax.set_ylim(0, _TOP_OF_SCAN)
    return style.finish(ax, x)


def contours(
    x: Numbers,
    y: Numbers,
    rise: Numbers,
    *,
    names: tuple[str, str] = ("", ""),
    ax: Axes | None = None,
) -> Axes:
    """The 68% and 95% regions of two parameters, where -2Δ log L is under 2.30 and 5.99.

    Arguments:
        x: The first parameter's values: an array like `rise`, or else one for each of its columns.
        y: The second's: likewise, or one for each row. That is the order of `numpy.meshgrid`.
        rise: The result of `gpjax.likelihood_scan` on that grid.
        names: The two parameters' names, for the axes.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    across, up, height = (np.asarray(given, float) for given in (x, y, rise))
    shapes = f"x has shape {across.shape}, y {up.shape} and rise {height.shape}"
    if across.ndim == up.ndim == 1 and height.ndim == 2:
        by_rows = height.shape == (up.size, across.size)
        across, up = np.meshgrid(across, up, indexing="xy" if by_rows else "ij")
    if height.ndim != 2 or min(height.shape) < 2 or not across.shape == up.shape == height.shape:
        raise ValueError(f"{shapes}; give a rise for each point of a grid of at least 2 × 2")
    if not np.isfinite(height).any():
        raise ValueError("rise is nowhere finite, so there is nothing to draw")
    grid = np.stack([across, up], axis=-1)
    best = grid.reshape(-1, 2)[np.nanargmin(height)]
    return draw_map(ax, LikelihoodMap(names, grid, height, tuple(best)))


def draw_map(ax: Axes | None, found: LikelihoodMap) -> Axes:
    x, y, rise = found.grid[..., 0], found.grid[..., 1], np.minimum(found.rise, _FORBIDDEN)
    ax = style.labelled_axes(ax, style.symbol(found.names[0]), style.symbol(found.names[1]))
    ax.plot(*found.best, "P", color=style.RED, ms=8, clip_on=False, zorder=4, label="best fit")
    colours = [style.paler(colour) for _, colour in _LEVELS]
    ax.contourf(x, y, rise, levels=[-1, *_TWO], colors=colours)
    ax.contour(x, y, rise, levels=_TWO, colors="k", linestyles=["-", "--"], linewidths=1.8)
    for (label, _), colour, dashes in zip(_LEVELS, colours, ("-", "--"), strict=True):
        ax.fill([], [], fc=colour, ec="k", ls=dashes, lw=1.5, label=style.escape_percent(label))
    # The top is left to the legend.
    ax.set_ylim(y.min(), y.max() + 0.12 * np.ptp(y))
    style.finish(ax, x.ravel())
    size = style.font_size(12)
    ax.legend(fontsize=size, frameon=False, ncols=3, loc="upper center", columnspacing=1.2)
    return ax
