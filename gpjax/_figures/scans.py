"""Figures of limits at many points: a band against a mass, and a map over two."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gpjax._figures import style
from gpjax._figures.limits import draw_band
from gpjax._formats import contours
from gpjax._formats.band import Band, ScanResult, band_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.tri import Triangulation
    from numpy.typing import ArrayLike

    from gpjax import ExpectedLimit, GlobalSignificance, Limit, Scan
    from gpjax._model.checks import Numbers

# Limits that span more than this factor get a logarithmic axis.
_WIDE = 10
# The axis stretches by up to this factor to take in s = 1. Further off, s is no signal strength.
_REACH = 1000
# More points than this would hide a map, if they were marked.
_MOST_DOTS = 1000


def brazil(
    mass: Numbers | Scan,
    expected: ExpectedLimit | Numbers | None = None,
    observed: Limit | Numbers | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Limits against a mass, with the expected band.

    Arguments:
        mass: The value of each point on the horizontal axis, or a `Scan`, which holds its limits.
        expected: The band [masses, 5], from -2σ to 2σ: an array, the result of a `vmap`, or a list
            of results.
        observed: The limits [masses], in any of those forms, or None.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    band = band_from(mass, expected, observed)
    if band.x.ndim != 1:
        raise ValueError("the scan is over pairs of values; draw it with plot.exclusion")
    return _brazil(ax, band)


def _brazil(ax: Axes | None, band: Band) -> Axes:
    ax = style.labelled_axes(ax, "mass", _limit_on(band))
    order = np.argsort(band.x)
    x = band.x[order]
    if x.size == 1:
        # One point has no width, and would draw nothing.
        order, x = np.zeros(2, int), x + np.array([-0.05, 0.05]) * (abs(x) or 1)
    # An infinite limit runs off the top.
    top = _finite(band.expected, band.observed).max()
    if band.observed is not None:
        observed = np.minimum(band.observed[order], _REACH * top)
        ax.plot(x, observed, "k", lw=2.5, label="observed", zorder=3)
    draw_band(ax, x, np.minimum(band.expected[order], _REACH * top))
    if np.isinf(np.append(band.expected, [] if band.observed is None else band.observed)).any():
        ax.set_ylim(top=1.05 * top)
    style.make_room(ax)
    return style.finish(ax, x)


def exclusion(
    scan: Scan, *, scale: ArrayLike | None = None, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """What a scan excludes: where its limits are under s = 1.

    A scan over pairs gives a map of the limit, with the observed and expected contours. One over a
    single value gives the band, with a line at s = 1.

    Arguments:
        scan: The result of `gpjax.scan`.
        scale: What s = 1 is, such as a cross section: one number, or one for each point. The limits
            are drawn times that, and a band has it as the theory's curve.
        unit: The unit of `scale`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes, whose labels are yours to set.
    """
    if not isinstance(scan, ScanResult):
        raise ValueError(f"scan is a {type(scan).__name__}; give the result of gpjax.scan")
    band = band_from(scan, None, None).with_scale(scale, unit)
    if band.x.ndim == 2 and not contours.fills_plane(band.x[band.expected[:, 2] > 0]):
        raise ValueError("the points that have a limit lie on a line; scan along it with one value")
    return draw_exclusion(ax, band)


def draw_exclusion(ax: Axes | None, band: Band) -> Axes:
    if band.x.ndim == 1:
        ax = style.labelled_axes(ax, "mass", "")
        _against_one(ax, band)
    else:
        ax = style.labelled_axes(ax, "first mass", "second mass")
        _map(ax, band)
    return ax


def significance(
    scan: Scan, largest: GlobalSignificance | None = None, *, ax: Axes | None = None
) -> Axes:
    """A scan's local significance, against its one value or over its pairs.

    Arguments:
        scan: The result of `gpjax.scan` or `gpjax.scan_signals`.
        largest: The result of `gpjax.global_significance` for the same signals, to be marked.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes, whose labels are yours to set.
    """
    if not isinstance(scan, ScanResult) or not np.isfinite(np.asarray(scan.z)).any():
        raise ValueError("scan has no significance; give the result of gpjax.scan, with counts")
    return draw_significance(ax, np.asarray(scan.x), np.asarray(scan.z), largest)


def draw_significance(
    ax: Axes | None, x: np.ndarray, z: np.ndarray, largest: GlobalSignificance | None
) -> Axes:
    title, at = r"local significance [$\sigma$]", int(np.nanargmax(z))
    label = rf"local {z[at]:.1f}$\sigma$"
    if largest is not None and not largest.status:
        label += rf", global {float(largest.z):z.1f}$\sigma$"
    if x.ndim == 1:
        ax, order = style.labelled_axes(ax, "mass", title), np.argsort(x)
        ax.plot(x[order], z[order], "k", lw=2.5)
        ax.grid(axis="y", ls=":")
        ax.set_ylim(min(np.nanmin(z), 0), 1.25 * max(np.max(z[np.isfinite(z)]), 2))
        peak = x[at], z[at]
    else:
        ax = style.labelled_axes(ax, "first mass", "second mass")
        dots = ax.scatter(x[:, 0], x[:, 1], 60, z, cmap="YlGnBu", edgecolors="0.25", lw=0.5)
        ax.figure.colorbar(dots, ax=ax, pad=0.02).set_label(title, fontsize=style.font_size(14))
        ax.set_ylim(x[:, 1].min(), x[:, 1].max() + 0.2 * np.ptp(x[:, 1]))
        peak = tuple(x[at])
    ax.plot(*peak, "*", color=style.RED, ms=12, clip_on=False, zorder=4, label=label)
    return style.finish(ax, x.reshape(len(x), -1)[:, 0])


def _limit_on(band: Band, kind: str = "") -> str:
    what = f"on {style.symbol(band.name)}"
    if band.scale is not None:
        what = f"[{style.as_text(band.unit)}]" if band.unit else "on the rate"
    return style.escape_percent(f"{kind}{band.level}upper limit ") + what


def _finite(*limits: np.ndarray | None) -> np.ndarray:
    """Those that a logarithmic axis can show, or else 1."""
    values = np.concatenate([np.ravel(x) for x in limits if x is not None])
    return values[usable] if (usable := (values > 0) & (values < np.inf)).any() else np.ones(1)


def _against_one(ax: Axes, band: Band) -> None:
    theory = np.ones(1) if band.scale is None else band.scale
    band = band.scaled()
    limits = _finite(band.expected, band.observed)
    near = (limits.min() / _REACH < theory) & (theory < limits.max() * _REACH)
    shown = np.append(limits, theory[near])
    if shown.max() > _WIDE * shown.min():
        ax.set_yscale("log")
    if band.x.min() > 0 and band.x.max() > _WIDE**2 * band.x.min():
        ax.set_xscale("log")
    _brazil(ax, band)
    label = (_at_one(band) if band.scale is None else "theory") if near.any() else None
    if np.ptp(theory) > 0:
        order = np.argsort(band.x)
        ax.plot(band.x[order], theory[order], color=style.RED, lw=1.5, label=label)
    else:
        ax.axhline(theory[0], color=style.RED, lw=1.5, label=label)
    ax.set_ylim(shown.min() / 1.5, 1.05 * shown.max())
    style.make_room(ax)
    ax.legend(fontsize=style.font_size(12), frameon=False, ncols=2, loc="upper center")


def _map(ax: Axes, band: Band) -> None:
    """The limit in colour, and its contours at s = 1."""
    x, y = band.x.T
    kind, coloured = "expected", band.scaled().expected[:, 2]
    curves = [
        ("expected", band.expected[:, 2], "k", "--", 1.8),
        (r"expected $\pm1\sigma$", band.expected[:, 1], "k", ":", 1.3),
        (None, band.expected[:, 3], "k", ":", 1.3),
    ]
    if band.observed is not None:
        kind, coloured = "observed", np.asarray(band.scaled().observed)
        curves.insert(0, ("observed", band.observed, style.RED, "-", 2.5))
    limits = _finite(coloured)
    norm = style.matplotlib_module("colors").LogNorm(limits.min() / 1.1, limits.max() * 1.1)
    shades = style.matplotlib_module().colormaps["YlGnBu_r"](np.linspace(0.25, 1, 256))
    scale: dict[str, Any] = {
        "norm": norm,
        "cmap": style.matplotlib_module("colors").ListedColormap(shades),
    }
    if mesh := contours.surface(band.x, coloured):
        heights = np.log(np.minimum(coloured[coloured > 0], limits.max()))
        levels = np.log(np.geomspace(norm.vmin, norm.vmax, 64))
        fill: dict[str, Any] = {"levels": levels, "cmap": scale["cmap"], "zorder": -1}
        ax.tricontourf(_triangles(mesh), heights, **fill).set_edgecolor("face")
    coloured = np.minimum(coloured, limits.max())
    area = 14 if len(x) <= _MOST_DOTS else 0
    dots = ax.scatter(x, y, area, coloured, edgecolors="0.25", lw=0.5, clip_on=False, **scale)
    bar = ax.figure.colorbar(dots, ax=ax, pad=0.02)
    bar.set_label(_limit_on(band, f"{kind} "), fontsize=style.font_size(14))
    bar.ax.tick_params(which="both", labelsize=style.font_size(12))
    for label, values, colour, dashes, width in curves:
        mesh = contours.surface(band.x, values)
        if mesh and mesh.height.min() < 0 < mesh.height.max():
            line: dict[str, Any] = {"colors": colour, "linestyles": dashes, "linewidths": width}
            ax.tricontour(_triangles(mesh), mesh.height, levels=[0], **line)
        ax.plot([], [], color=colour, ls=dashes, lw=width, label=label)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max() + 0.3 * np.ptp(y)))
    size = style.font_size(11)
    heading = f"contours of {_at_one(band)}"
    ax.legend(
        title=heading,
        fontsize=size,
        title_fontsize=size,
        frameon=False,
        loc="upper center",
        ncols=3,
        columnspacing=1,
    )


def _triangles(mesh: contours.Surface) -> Triangulation:
    return style.matplotlib_module("tri").Triangulation(*mesh.xy.T, mesh.triangles)


def _at_one(band: Band) -> str:
    return "$s = 1$" if band.name == "s" else f"{style.symbol(band.name)} = 1"
