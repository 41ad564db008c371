"""The confidence belt of a one-channel model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

import gpjax
from gpjax._figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpjax import Model
    from gpjax._model.model import Numbers

# Each count takes an interval of its own. A wider belt is drawn as a curve through this many.
_MOST_COUNTS = 48


def belt(
    model: Model, observed: Numbers | None = None, *, cl: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Feldman and Cousins' confidence belt: the interval for s against the count.

    Arguments:
        model: A model of one channel. With shared uncertainties, as from a datacard, the belt is
            that of `Asymptotic()`; otherwise it is that of `Exact()`.
        observed: The count whose interval is marked, if any.
        cl: The confidence level, as a fraction.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if isinstance(model, gpjax.Model) and np.shape(model.signal) != (1,):
        raise ValueError(
            f"a belt is for one channel, and the model has {np.shape(model.signal)[-1]};"
            " keep one with gpjax.select"
        )
    asymptotic = getattr(model, "_shared", False)
    method = gpjax.Asymptotic() if asymptotic else gpjax.Exact()
    marked = gpjax.interval(model, 0 if observed is None else observed, cl=cl, method=method)
    seen = None if observed is None else float(np.sum(observed))
    counts = _counts(model, seen)
    found = [gpjax.interval(model, n, cl=cl, method=method) for n in counts]
    lower, upper = np.array([(float(x.lower), float(x.upper)) for x in found]).T

    ax = style.labelled_axes(ax, "count $n$", "$s$", model)
    every_count = bool(np.all(np.diff(counts) == 1))
    if every_count:
        counts = np.append(counts, counts[-1] + 1) - 0.5
        lower, upper = np.append(lower, lower[-1]), np.append(upper, upper[-1])
        if ax.xaxis.isDefault_majloc and ax.get_xscale() == "linear":
            ax.locator_params("x", integer=True)
    label = style.escape_percent(f"{100 * float(cl):g}% belt" + ", asymptotic" * asymptotic)
    shade = style.matplotlib_module("colors").to_rgba(style.BLUE, 0.25)
    step: Literal["post"] | None = "post" if every_count else None
    ax.fill_between(counts, lower, upper, step=step, fc=shade, ec=style.BLUE, lw=1.5, label=label)
    if seen is not None:
        ends = float(marked.lower), float(marked.upper)
        label = f"observed {seen:.10g}: [{style.number(ends[0])}, {style.number(ends[1])}]"
        ax.plot([seen, seen], ends, color=style.RED, lw=3, solid_capstyle="butt", label=label)
    ax.set_ylim(bottom=0)
    return style.finish(ax, counts)


def _counts(model: Model, seen: float | None) -> np.ndarray:
    """From a deficit to a clear excess, and past any observed count."""
    background = max(float(model.background[0]), 0.0)
    deviation = np.sqrt(float(model._joint().variance(0.0)[0]))
    low, high = background - 4 * deviation, background + 5 * deviation + 10
    if seen is not None:
        low, high = min(low, seen - 2), max(high, seen + 2 * np.sqrt(seen))
    if model.max_count is not None:
        high = min(high, max(model.max_count / 2, seen or 0.0))
    return np.unique(np.round(np.linspace(max(low, 0.0), high, _MOST_COUNTS)))
