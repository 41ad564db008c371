"""Figures of one model's limit: the likelihood ratio, and CLs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import gpjax
from gpjax._analysis import curves, facts
from gpjax._analysis.limits import Question
from gpjax._figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpjax import Model
    from gpjax._methods.method import Method
    from gpjax._model.model import Numbers

_EXACT = gpjax.Exact()
_STATISTIC = r"$-2\,\log Q$"


def neg2logq(
    model: Model,
    observed: Numbers,
    s: Numbers | None = None,
    *,
    without_uncertainty: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """-2 log Q against s, with the best fit marked. Q is the marginal likelihood ratio.

    Arguments:
        model: A model without free factors.
        observed: The count in each channel.
        s: Where to evaluate the curve. By default it runs well past the fit's interval.
        without_uncertainty: Whether to overlay the curve for a model whose errors are all zero.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    best = gpjax.fit(model, observed)
    if np.isneginf(np.asarray(best.neg2logq)):
        raise ValueError(
            "-2 log Q is infinite, as an event was seen on no background; use plot.cls"
        )
    value, upper = float(best.value), float(best.upper)
    s = _grid(s, upper + 2 * (upper - value), ax)
    ax = style.labelled_axes(ax, "$s$", _STATISTIC, model)
    label = "with uncertainty" if without_uncertainty else "observed"
    ax.plot(s, np.asarray(gpjax.neg2logq(model, observed, s)), "k", lw=2.5, label=label)
    if without_uncertainty:
        plain = np.asarray(gpjax.neg2logq(_certain(model), observed, s))
        ax.plot(s, plain, "-.", color=style.BLUE, lw=2, label="without uncertainty")
    ax.plot(
        value,
        float(best.neg2logq),
        "o",
        color=style.RED,
        clip_on=False,
        label=f"best fit {style.number(value)}",
    )
    return style.finish(ax, s)


def cls(
    model: Model,
    observed: Numbers | None,
    s: Numbers | None = None,
    *,
    cl: float = 0.95,
    method: Method = _EXACT,
    band: bool = True,
    without_uncertainty: bool = False,
    parameter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """CLs against s, with the expected band and the limit.

    The second figure of Lista's paper is `band=False, without_uncertainty=True`.

    Arguments:
        model: Any model that `method` takes.
        observed: The count in each channel, or None to draw only the band.
        s: Where to evaluate the curves. By default they run past the limit and the band.
        cl: The confidence level of the limit that is marked.
        method: How to compute CLs.
        band: Whether to draw the expected band.
        without_uncertainty: Whether to overlay the curve for a model whose errors are all zero.
        parameter: As for `gpjax.upper_limit`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if observed is None and (without_uncertainty or not band):
        raise ValueError("observed is None, which leaves only the band to draw")
    question = Question(cl, parameter)
    how: dict[str, Any] = {"cl": cl, "method": method, **question.naming}
    limit = None if observed is None else gpjax.upper_limit(model, observed, **how)
    expected = None
    if band and (s is None or limit is None):
        expected = gpjax.expected_limit(model, observed=observed, **how)
    end, points = curves.end_of_curves(limit, expected), curves.points_on_curves(model, method)
    given = _grid(s, end, ax, points), method, question
    found = curves.cls_curves(model, observed, *given, band, may_end=s is None)
    certain = None
    if without_uncertainty:
        certain = curves.cls_curves(
            _certain(model), observed, *given, False, may_end=s is None
        ).observed
    marked = expected.value[2] if limit is None else limit.value  # type: ignore[union-attr]
    name = facts.tested_name(model, parameter)
    return draw_cls(style.labelled_axes(ax, "", "", model), found, float(marked), cl, name, certain)


def draw_cls(
    ax: Axes,
    found: curves.ClsCurves,
    limit: float,
    cl: float,
    name: str,
    certain: np.ndarray | None = None,
) -> Axes:
    """Draw known values. Without an observed curve, `limit` is the expected one."""
    s, observed, band = found
    style.labelled_axes(ax, style.symbol(name), r"$\mathrm{CL}_s$")
    if observed is not None:
        label = "observed" if certain is None else "with uncertainty"
        ax.plot(s, observed, "k", lw=2.5, label=label, zorder=3)
    if certain is not None:
        ax.plot(s, certain, "-.", color=style.BLUE, lw=2, label="without uncertainty")
    if band is not None:
        draw_band(ax, s, band)
    floor, top = ((1 - cl) / 100, 2.0) if ax.get_yscale() == "log" else (0.0, 1.02)
    ax.axhline(1 - cl, color=style.RED, lw=1.2)
    if np.isfinite(limit):
        kind = "expected" if observed is None else "limit"
        label = style.escape_percent(f"{100 * cl:g}% CL {kind}: {style.number(limit)}")
        ends = [floor, 1 - cl]
        ax.plot([limit] * 2, ends, "o-", color=style.RED, markevery=[1], label=label, zorder=4)
    ax.set_ylim(floor, top)
    return style.finish(ax, s)


def _certain(model: Model) -> Model:
    if model.background_sigma is None:
        return gpjax.Model(model.signal, model.background)
    # A copy keeps the bins that an observed histogram is matched to.
    return jax.tree.map_with_path(
        lambda path, x: np.zeros(x.shape) if str(path[0]).endswith("_sigma") else x, model
    )


def _grid(s: Numbers | None, end: float, ax: Axes | None, points: int = 61) -> np.ndarray:
    if s is not None:
        return np.sort(np.ravel(np.asarray(s, float)))
    if not 0 < end < np.inf:
        raise ValueError("the result that sets the axis failed, as the warning says; pass s")
    if ax is not None and ax.get_xscale() == "log":
        return np.geomspace(end / 100, end, points)
    return curves.grid(end, points)


def draw_band(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    ax.plot(x, values[:, 2], "k--", lw=1.8, label="expected")
    for k, colour in ((1, style.GREEN), (2, style.YELLOW)):
        label = rf"expected $\pm{k}\sigma$"
        ax.fill_between(
            x, values[:, 2 - k], values[:, 2 + k], color=colour, lw=0, label=label, zorder=-k
        )
