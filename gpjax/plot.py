"""Figures, on matplotlib: install the `plot` extra. Each draws on `ax`, or anew, and returns it."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gpjax._api import calls as _api
from gpjax._api.driver import expected_cls
from gpjax._api.results import ExpectedLimit, Limit
from gpjax._methods import Method
from gpjax._methods.exact import Exact
from gpjax._model.model import Model, Numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["brazil", "cls", "distributions", "neg2logq"]

_EXACT = Exact()
_SIGMAS = np.arange(-2.0, 3.0)
_GREEN, _YELLOW, _BLUE, _RED = "#3fb950", "#ffd83d", "#1f63b5", "#c8252c"
_STATISTIC = r"$-2\,\log Q$"


def neg2logq(
    model: Model,
    observed: Numbers,
    s: Numbers | None = None,
    *,
    without_uncertainty: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The paper's first figure: -2 log Q against s, with the best fit marked.

    `without_uncertainty` overlays the curve for a model whose errors are all zero.
    """
    best = _api.fit(model, observed)
    if np.isneginf(np.asarray(best.neg2logq)):
        raise ValueError(
            "-2 log Q is infinite, as an event was seen on no background; use plot.cls"
        )
    value, upper = float(best.value), float(best.upper)
    s = _grid(s, upper + 2 * (upper - value))
    ax = _axes(ax, "$s$", _STATISTIC, model)
    label = "with uncertainty" if without_uncertainty else "observed"
    ax.plot(s, np.asarray(_api.neg2logq(model, observed, s)), "k", lw=2.5, label=label)
    if without_uncertainty:
        plain = np.asarray(_api.neg2logq(_certain(model), observed, s))
        ax.plot(s, plain, "-.", color=_BLUE, lw=2, label="without uncertainty")
    ax.plot(
        value, float(best.neg2logq), "o", color=_RED, clip_on=False, label=f"best fit {_tex(value)}"
    )
    return _finish(ax, s)


def cls(
    model: Model,
    observed: Numbers | None,
    s: Numbers | None = None,
    *,
    cl: float = 0.95,
    method: Method = _EXACT,
    band: bool = True,
    without_uncertainty: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """CLs against s, with the expected band and the limit. `observed` may be None.

    The paper's second figure is `band=False, without_uncertainty=True`.
    """
    if observed is None and (without_uncertainty or not band):
        raise ValueError("observed is None, which leaves only the band to draw")
    limit = (
        None
        if observed is None
        else float(_api.upper_limit(model, observed, cl=cl, method=method).value)
    )
    expected = np.asarray(_api.expected_limit(model, cl=cl, method=method).value) if band else [0]
    s = _grid(s, max(1.5 * (limit or 0), 1.1 * expected[-1]))
    ax = _axes(ax, "$s$", r"$\mathrm{CL}_s$", model)
    if observed is not None:
        label = "with uncertainty" if without_uncertainty else "observed"
        ax.plot(
            s,
            np.asarray(_api.cls(model, observed, s, method=method).value),
            "k",
            lw=2.5,
            label=label,
            zorder=3,
        )
        if without_uncertainty:
            plain = np.asarray(_api.cls(_certain(model), observed, s, method=method).value)
            ax.plot(s, plain, "-.", color=_BLUE, lw=2, label="without uncertainty")
    if band:
        _band(ax, s, expected_cls(model, s, _SIGMAS, method))
    ax.axhline(1 - cl, color=_RED, lw=1.2)
    marked, kind = (expected[2], "expected") if limit is None else (limit, "limit")
    label = f"{100 * cl:g}% CL {kind}: {_tex(marked)}"
    ax.plot([marked, marked], [0, 1 - cl], "o-", color=_RED, markevery=[1], label=label, zorder=4)
    ax.set_ylim(0, 1.02)
    return _finish(ax, s)


def distributions(
    model: Model,
    observed: Numbers | None,
    s: float,
    *,
    n: int = 100_000,
    key: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """-2 log Q at `s` in `n` toys of each hypothesis, with the observed value marked."""
    toys = [
        np.asarray(_api.neg2logq(model, _api.sample(model, true, key, n), s)) for true in (0, s)
    ]
    seen = [] if observed is None else [float(_api.neg2logq(model, observed, s))]
    finite = np.concatenate(toys)
    finite = finite[np.isfinite(finite)]
    ends = [*np.quantile(finite, [2e-4, 1 - 2e-4]), *filter(np.isfinite, seen)]
    margin = 0.04 * np.ptp(ends) or 1.0
    edges = np.linspace(min(ends) - margin, max(ends) + margin, 61)
    ax = _axes(ax, f"{_STATISTIC} at $s$ = {_tex(s)}", "fraction of toys", model)
    labels = "background only", "signal + background"
    for values, colour, label in zip(toys, (_BLUE, _RED), labels, strict=True):
        # Toys beyond the axis, infinite ones too, stand in its end bins.
        heights = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0] / n
        ax.stairs(
            heights,
            edges,
            fill=True,
            facecolor=(colour, 0.25),
            edgecolor=colour,
            lw=1.8,
            label=label,
        )
    for value in seen:
        ax.axvline(max(value, edges[1]), ymax=0.75, color="k", lw=2.5, label="observed")
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    return _finish(ax, edges)


def brazil(
    mass: Numbers,
    expected: ExpectedLimit | Numbers,
    observed: Limit | Numbers | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Limits against a mass. `expected` is [masses, 5], from -2σ to 2σ; `observed` is [masses].

    Each may be an array, the result of a `vmap`, or a list of results.
    """
    x = np.asarray(mass, float)
    results = [r for r in _results(expected) if isinstance(r, ExpectedLimit)]
    if any(
        np.shape(r.sigmas)[-1:] != (5,) or np.any(np.asarray(r.sigmas) != _SIGMAS) for r in results
    ):
        raise ValueError("expected has other sigmas than (-2, -1, 0, 1, 2), which the band needs")
    band, limits = _values(expected), None if observed is None else _values(observed)
    if x.ndim != 1 or band.shape != (x.size, 5) or (limits is not None and limits.shape != x.shape):
        shapes = f"mass {x.shape}, expected {band.shape}, observed {getattr(limits, 'shape', None)}"
        raise ValueError(f"the shapes are {shapes}; give [masses], [masses, 5] and [masses]")
    level = f"{100 * np.ravel(np.asarray(results[0].cl))[0]:g}% CL " if results else ""
    ax, order = _axes(ax, "mass", f"{level}upper limit on $s$"), np.argsort(x)
    if limits is not None:
        ax.plot(x[order], limits[order], "k", lw=2.5, label="observed", zorder=3)
    _band(ax, x[order], band[order])
    # A flat band fills the axes, so the legend needs room above it.
    ax.set_ylim(0, 1.4 * ax.get_ylim()[1])
    return _finish(ax, x)


def _is_result(x: Any) -> bool:
    return isinstance(x, Limit | ExpectedLimit)


def _results(given: Any) -> list[Any]:
    return jax.tree.leaves(given, is_leaf=_is_result)


def _values(given: Any) -> np.ndarray:
    values = jax.tree.map(
        lambda x: np.asarray(x.value) if _is_result(x) else x, given, is_leaf=_is_result
    )
    return np.asarray(values, float)


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None


def _certain(model: Model) -> Model:
    return Model(model.signal, model.background, max_count=model.max_count)


def _grid(s: Any, end: float) -> np.ndarray:
    if s is not None:
        return np.sort(np.ravel(np.asarray(s, float)))
    if not np.isfinite(end):
        raise ValueError("the result that sets the axis failed, as the warning says; pass s")
    return np.linspace(0, end, 61)


def _tex(value: float) -> str:
    digits, _, power = f"{float(value):.3g}".partition("e")
    return rf"${digits}\times10^{{{int(power)}}}$" if power else digits


def _axes(ax: Axes | None, x: str, y: str, model: Model | None = None) -> Axes:
    if ax is None:
        ax = _matplotlib("pyplot").subplots(layout="constrained")[1]
    ax.set_xlabel(x, fontsize=15)
    ax.set_ylabel(y, fontsize=15)
    ax.tick_params(which="both", direction="in", top=True, right=True, labelsize=12, pad=6)
    ax.minorticks_on()
    if model is not None and model.names:
        title = " + ".join(model.names)
        title = title if len(title) <= 50 else f"{len(model.names)} channels"
        ax.set_title(title, fontsize=14, parse_math=False, usetex=False)
    return ax


def _band(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    ax.plot(x, values[:, 2], "k--", lw=1.8, label="expected")
    for k, colour in ((1, _GREEN), (2, _YELLOW)):
        label = rf"expected $\pm{k}\sigma$"
        ax.fill_between(
            x, values[:, 2 - k], values[:, 2 + k], color=colour, lw=0, label=label, zorder=-k
        )


def _finish(ax: Axes, x: np.ndarray) -> Axes:
    if np.ptp(x) > 0:
        ax.set_xlim(x.min(), x.max())
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", useMathText=True, scilimits=(-3, 5))
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useMathText=True, scilimits=(-3, 5))
    ax.legend(fontsize=12, frameon=False)
    return ax
