"""What all the figures share: colours, fonts, axes and legends."""

from __future__ import annotations

import importlib
import re
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpjax import Model

GREEN, YELLOW, BLUE, RED = "#3fb950", "#ffd83d", "#1f63b5", "#c8252c"
# The settings for a name from the user's files, which is text whatever dollar signs it holds.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# And for such names along a horizontal axis that has no room for them side by side.
SLANTED: dict[str, Any] = AS_TEXT | {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def matplotlib_module(module: str = "") -> ModuleType:
    """matplotlib or a module of it, which is imported only when a figure is drawn."""
    try:
        return importlib.import_module(f"matplotlib.{module}".rstrip("."))
    except ImportError:
        raise ImportError(
            "plots need matplotlib, from the extra gpjax-limits[plot]: pip install matplotlib"
        ) from None


def number(value: float) -> str:
    """Three digits, with any power of ten as mathematics."""
    digits, _, power = f"{float(value):.3g}".partition("e")
    return rf"${digits}\times10^{{{int(power)}}}$" if power else digits


def escape_percent(text: str) -> str:
    """For TeX, a bare per cent sign starts a comment."""
    return text.replace("%", r"\%") if matplotlib_module().rcParams["text.usetex"] else text


def symbol(name: str) -> str:
    """A parameter's name for a label: s in italics, and any other as text."""
    return "$s$" if name == "s" else as_text(name)


def as_text(name: str) -> str:
    """For a label that may hold mathematics elsewhere."""
    special = r"[$_%&#{}]" if matplotlib_module().rcParams["text.usetex"] else r"[$]"
    return re.sub(special, r"\\\g<0>", shortened(name).replace("\\", "/"))


def font_size(points: int) -> int | None:
    """A font size, unless a style such as mplhep's has set its own."""
    matplotlib = matplotlib_module()
    keys = ("font.size", "axes.labelsize")
    return (
        points
        if all(matplotlib.rcParams[k] == matplotlib.rcParamsDefault[k] for k in keys)
        else None
    )


def labelled_axes(ax: Axes | None, x: str, y: str, model: Model | None = None) -> Axes:
    """`ax` or new axes, with these labels, and the channels of `model` as the title."""
    if ax is None:
        ax = matplotlib_module("pyplot").subplots(layout="constrained")[1]
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if font_size(15):
        ax.tick_params(which="both", direction="in", top=True, right=True, labelsize=12, pad=6)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(15)
            if axis.isDefault_minloc and axis.isDefault_majloc:
                axis.minorticks_on()
    # An experiment's label stands where the title would.
    if model is not None and model.names and not (ax.get_title() or ax.texts):
        title = " + ".join(model.names)
        title = title if len(title) <= 50 else f"{len(model.names)} channels"
        ax.set_title(title, {"fontsize": font_size(14) or "medium"}, **AS_TEXT)
    return ax


def make_room(ax: Axes) -> None:
    """Leave the top of the axes to the legend."""
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log":
        ax.set_ylim(low, high * (high / low) ** 0.4)
    else:
        ax.set_ylim(0, 1.4 * high)


def finish(ax: Axes, x: np.ndarray) -> Axes:
    """Fit the horizontal axis to `x`, format the ticks and add the legend."""
    from matplotlib.ticker import ScalarFormatter

    x = x[x > 0] if ax.get_xscale() == "log" else x
    if x.size and np.ptp(x) > 0:
        ax.set_xlim(x.min(), x.max())
    for axis in (ax.xaxis, ax.yaxis):
        formatter = axis.get_major_formatter()
        if axis.isDefault_majfmt and type(formatter) is ScalarFormatter:
            formatter.set_useMathText(True)
            formatter.set_powerlimits((-3, 5))
    ax.legend(fontsize=font_size(12), frameon=False)
    return ax


def paler(colour: str) -> tuple[float, float, float]:
    """Mixed with white, for use behind text."""
    red, green, blue = (0.6 + 0.4 * x for x in matplotlib_module("colors").to_rgb(colour))
    return red, green, blue


def new_axes(width: float, height: float) -> Axes:
    """On a new figure of so many inches, or larger in proportion to a style's larger font."""
    scale = points(10) / 10
    size = width * scale, height * scale
    return matplotlib_module("pyplot").subplots(figsize=size, layout="constrained")[1]


def points(size: float) -> float:
    """A font size, in proportion to any that a style has set."""
    return size * matplotlib_module().rcParams["font.size"] / 10


def extent(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes in points, before any layout has made room for labels."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return 72 * box.width / ax.figure.dpi, 72 * box.height / ax.figure.dpi


def shortened(name: str, most: int = 44) -> str:
    """A name on one line. A long one loses its middle, as names often differ only at the end."""
    name = "".join(c if c.isprintable() else " " for c in name)
    half = (most - 1) // 2
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"


def second_panel(ax: Axes, share: float, *, below: bool) -> Axes:
    """Give up a `share` of `ax` to new axes below it or on its right, with one axis in common."""
    shared: dict[str, Any] = {"sharex": ax} if below else {"sharey": ax}
    place, ratios = ax.get_subplotspec(), (1 - share, share)
    if place is None:
        x, y, width, height = ax.get_position().bounds
        cut = (0.0, share * height) if below else (share * width, 0.0)
        ax.set_position((x, y + cut[1], width - cut[0], height - cut[1]))
        box = (x, y, width, cut[1]) if below else (x + width - cut[0], y, cut[0], height)
        return ax.figure.add_axes(box, **shared)
    if below:
        grid = place.subgridspec(2, 1, height_ratios=ratios, hspace=0.03)
    else:
        grid = place.subgridspec(1, 2, width_ratios=ratios, wspace=0.03)
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1], **shared)
