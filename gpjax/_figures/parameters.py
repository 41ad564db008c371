"""Figures of a fit's parameters: pulls, impacts and correlations. They compute nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpjax._api.fit_results import Impacts, PostFit, largest_first, plus_minus
from gpjax._figures import style
from gpjax._model.checks import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PULL = r"$(\hat\theta - \theta_0)\,/\,\Delta\theta$"
# Up to so many rows, a correlation matrix has room for its numbers.
_MOST_WITH_NUMBERS = 12


def height(rows: int) -> float:
    """In inches, of a figure with so many rows of parameters."""
    return 1.2 + 0.19 * max(rows, 3)


def pulls(
    postfit: PostFit,
    *,
    top: int = 30,
    background_only: PostFit | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The largest pulls, each with its fitted error in units of its constraint's width.

    Arguments:
        postfit: The result of `gpjax.postfit`. Free and frozen parameters are left out.
        top: The most rows to draw.
        background_only: The same model's fit at s = 0, whose pulls are drawn below the others.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    check_fit(postfit)
    pull, sigma, at_bound = map(np.asarray, (postfit.pull, postfit.sigma, postfit.at_bound))
    floating = np.flatnonzero(np.isfinite(pull) & ((sigma > 0) | at_bound))
    rows = _largest(floating, pull, top)
    ax = ax or style.new_axes(6.4, height(len(rows)))
    _name_rows(ax, [postfit.names[i] for i in rows], "no constrained parameter floats")
    _draw_pulls(ax, postfit, rows)
    if background_only is not None:
        _draw_beside(ax, postfit, background_only, rows)
    _label(ax, _PULL + _share(rows, floating))
    return ax


def impacts(
    postfit: PostFit,
    impacts: Impacts,
    *,
    top: int = 30,
    parameter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The largest impacts on the fitted s, beside those parameters' pulls.

    Arguments:
        postfit: The result of `gpjax.postfit`. A free factor shows its value in place of a pull.
        impacts: The result of `gpjax.impacts`, for the same model and counts.
        top: The most rows to draw.
        parameter: The one that the impacts are on, if `gpjax.impacts` was given it.
        ax: The axes to draw on, which give up their right part to the impacts. By default they are
            new.

    Returns:
        The axes of the names and pulls. Those of the impacts are the last in its figure.
    """
    check_fit(postfit)
    pois = _pois(postfit)
    if not isinstance(impacts, Impacts) or impacts.names != postfit.names[pois:]:
        raise ValueError("impacts must be the result of gpjax.impacts for the model of postfit")
    up, down = (np.append(np.zeros(pois), x) for x in (impacts.up, impacts.down))
    moves = (np.asarray(postfit.sigma) > 0) | np.asarray(postfit.at_bound)
    on = int(np.argmax(moves[:pois])) if parameter is None else postfit.names.index(parameter)
    floating, name = np.setdiff1d(pois + np.flatnonzero(moves[pois:]), on), postfit.names[on]
    rows = _largest(floating, np.fmax(abs(up), abs(down)), top)
    ax = ax or style.new_axes(6.4, height(len(rows)))
    labelled = bool(ax.texts)  # An experiment's label stands where the title would.
    bars = style.second_panel(ax, 0.5, below=False)
    _name_rows(ax, [postfit.names[i] for i in rows], "no parameter floats")
    _draw_pulls(ax, postfit, rows)
    _label(ax, _PULL)

    y = np.arange(len(rows))
    for change, colour, sign, shift in ((up, style.RED, "+", -0.18), (down, style.BLUE, "-", 0.18)):
        label = rf"$\hat\theta {sign} \sigma$"
        bars.barh(y + shift, change[rows], 0.36, color=colour, label=label, zorder=2)
    reach = np.fmax.reduce(abs(np.append(up[rows], down[rows])), initial=0.0)
    reach = 1.1 * (reach or float(postfit.sigma[on]) or 1.0)
    bars.set_xlim(-reach, reach)
    bars.axvline(0, color="k", lw=0.8, zorder=3)
    _stripes(bars, len(rows))
    bars.tick_params(axis="y", which="both", left=False, right=False, labelleft=False)
    bars.locator_params(axis="x", nbins=4)
    bars.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    _label(bars, r"$\Delta\hat s$" if name == "s" else f"change in {style.symbol(name)}")
    if len(rows):
        bars.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=2,
            frameon=False,
            fontsize=style.points(9),
            borderaxespad=0,
            handlelength=1,
            columnspacing=1,
        )
    if not labelled:
        value, sigma = float(postfit.value[on]), float(postfit.sigma[on])
        title = f"{style.shortened(name, 24)} = {plus_minus(value, sigma)}" + (
            "" if sigma else ", at its bound"
        )
        ax.set_title(title, fontsize=style.points(9), loc="right", **style.AS_TEXT)
    return ax


def correlations(postfit: PostFit, *, top: int = 30, ax: Axes | None = None) -> Axes:
    """The correlations of the parameters of interest, and of those most correlated with any other.

    Arguments:
        postfit: The result of `gpjax.postfit`. What has no error is left out.
        top: The most rows to draw, with those of interest among them.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    check_fit(postfit)
    matrix = np.asarray(postfit.correlation)
    strongest = abs(matrix - np.eye(len(matrix))).max(axis=1)
    strongest[: _pois(postfit)] = np.inf
    rows = _largest(np.flatnonzero(np.asarray(postfit.sigma) > 0), strongest, top)
    size, matrix = len(rows), matrix[np.ix_(rows, rows)]
    ax = ax or style.new_axes(6.4, min(height(size) + 1.5, 5.0))
    names = [postfit.names[i] for i in rows]
    font = _name_rows(ax, names, "no parameter has an error")
    if not size:
        ax.set_xticks([])
        return ax
    edges = np.arange(size + 1) - 0.5
    mesh = ax.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-1, vmax=1, ec="w", lw=0.3)
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, aspect=30, ticks=[-1, -0.5, 0, 0.5, 1])
    bar.set_label("correlation", fontsize=style.points(10))
    bar.ax.tick_params(labelsize=style.points(9))
    if size > _MOST_WITH_NUMBERS:
        ax.set_xticks([])
        _label(ax, "the same parameters, from left to right")
    else:
        labels = [style.shortened(name, 24) for name in names]
        ax.set_xticks(range(size), labels, fontsize=font, **style.SLANTED)
        for (i, j), value in np.ndenumerate(matrix):
            if i != j and abs(value) >= 0.005:
                text = f"{value:.2f}".replace("0.", ".").replace("-", "−")
                colour, small = "w" if abs(value) > 0.6 else "k", min(font, 70 / size)
                ax.text(j, i, text, c=colour, ha="center", va="center", size=small, usetex=False)
    ax.tick_params(which="both", length=0)
    return ax


def check_fit(postfit: PostFit) -> None:
    if not isinstance(postfit, PostFit):
        raise ValueError(f"postfit is a {type(postfit).__name__}; give the result of gpjax.postfit")
    if np.ndim(postfit.status):
        raise ValueError("postfit holds a batch of fits; take one out with jax.tree.map")
    if postfit.status:
        raise ValueError("the fit has failed, as its status says, so there is nothing to draw")


def _pois(postfit: PostFit) -> int:
    """How many parameters of interest stand first."""
    return 1 if postfit._labels is None else postfit._labels.pois


def _largest(among: np.ndarray, sizes: np.ndarray, top: int) -> np.ndarray:
    return among[largest_first(sizes[among])][: whole_number("top", top, 1, 10**6)]


def _share(rows: np.ndarray, among: np.ndarray) -> str:
    return f", the largest {len(rows)} of {len(among)}" if len(rows) < len(among) else ""


def _name_rows(ax: Axes, names: Sequence[str], if_none: str) -> float:
    """Name the rows from the top down, and return the font size at which they fit."""
    font = min(style.points(9), 0.85 * style.extent(ax)[1] / max(len(names), 1))
    labels = list(map(style.shortened, names))
    ax.set_yticks(range(len(names)), labels, fontsize=font, **style.AS_TEXT)
    ax.set_yticks([], minor=True)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    if not names:
        ax.annotate(if_none, (0.5, 0.5), xycoords="axes fraction", ha="center", va="center")
    return font


def _stripes(ax: Axes, rows: int) -> None:
    """Lead the eye along the rows."""
    for row in range(1, rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="k", alpha=0.05, lw=0, zorder=1)


def _label(ax: Axes, text: str) -> None:
    ax.set_xlabel(text, fontsize=style.points(10))
    ax.tick_params(axis="x", labelsize=style.points(9))
    ax.xaxis.get_offset_text().set_fontsize(style.points(9))


def _draw_beside(ax: Axes, postfit: PostFit, other: PostFit, rows: np.ndarray) -> None:
    check_fit(other)
    if other.names != postfit.names:
        raise ValueError("background_only must be the result of gpjax.postfit for the same model")
    pull, error = np.asarray(other.pull)[rows], np.asarray(other.sigma)[rows]
    error = error / np.asarray(other._width)[rows]
    look: dict[str, Any] = {"fmt": "s", "c": style.BLUE, "ms": 3, "lw": 1}
    below = ax.errorbar(pull, np.arange(len(rows)) + 0.28, xerr=error, **look)
    reach = max(ax.get_xlim()[1], 1.15 * np.fmax.reduce(abs(pull) + error, initial=0.0))
    ax.set_xlim(-reach, reach)
    ax.legend(
        [ax.errorbar([], [], xerr=[], fmt="o", c="k", ms=4, lw=1.2), below],
        ["with signal", "background only"],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        fontsize=style.points(9),
        borderaxespad=0,
    )


def _draw_pulls(ax: Axes, postfit: PostFit, rows: np.ndarray) -> None:
    value, sigma, pull, at_bound = (
        np.asarray(x)[rows] for x in (postfit.value, postfit.sigma, postfit.pull, postfit.at_bound)
    )
    error = sigma / np.asarray(postfit._width)[rows]
    y, reach = np.arange(len(rows)), np.fmax.reduce(abs(pull) + error, initial=2.0)
    for k, colour in ((2, style.YELLOW), (1, style.GREEN)):
        ax.axvspan(-k, k, color=style.paler(colour), lw=0, zorder=0)
    _stripes(ax, len(rows))
    for shown, marker, colour in ((~at_bound, "o", "k"), (at_bound, "X", style.RED)):
        if shown.any():
            ax.errorbar(
                pull[shown], y[shown], xerr=error[shown], fmt=marker, c=colour, ms=4, lw=1.2
            )
    for row in np.flatnonzero(np.isnan(pull) | at_bound):
        free = f"{value[row]:.3g}, " if np.isnan(pull[row]) else ""
        text = f"{free}at a bound" if at_bound[row] else plus_minus(value[row], sigma[row])
        # A note on a pull stands on the side away from its marker.
        side = "center" if free else "right" if pull[row] > 0 else "left"
        x = {"center": 0.0, "right": -0.3, "left": 0.3}[side]
        ax.annotate(text, (x, row), ha=side, va="center", size=style.points(8), usetex=False)
    ax.set_xlim(-1.15 * reach, 1.15 * reach)
    ax.locator_params(axis="x", nbins=6, integer=True)
