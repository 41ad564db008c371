"""The figure of a test statistic in toys of the two hypotheses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._api.toy_values import profile_toy_values
from gpjax._figures import style
from gpjax._model.checks import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpjax import Model
    from gpjax._model.checks import Numbers

_COLOURS = style.BLUE, style.RED


def distributions(
    model: Model,
    observed: Numbers | None,
    s: float,
    *,
    n: int | None = None,
    key: int | jax.Array = 0,
    statistic: str = "marginal",
    parameter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The test statistic at `s` in `n` toys of each hypothesis, with the observed value marked.

    Arguments:
        model: Any model that the statistic takes.
        observed: The count in each channel, or None to mark nothing.
        s: The signal strength that is tested.
        n: The number of toys. By default it is 100,000, or 2,000 where each takes an integral or a
            fit.
        key: A JAX key or an integer seed.
        statistic: "marginal" for -2 log Q, or "profile", which has the asymptotic formulae's
            curves over its toys.
        parameter: For the profile statistic, as for `gpjax.cls`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    one_of("statistic", statistic, ("marginal", "profile"))
    profile = statistic == "profile"
    if n is None:
        n = 2000 if profile or facts.is_shared(model) else 100_000
    if profile:
        found = profile_toy_values(model, observed, s, n=n, key=key, parameter=parameter)
        toys, value = np.stack([found.background, found.signal]), float(found.observed_q)
    elif parameter not in (None, "s"):
        raise ValueError(f'parameter is {parameter!r:.80}, which needs statistic="profile"')
    else:
        toys = _marginal_toys(model, s, n, key)
        value = np.nan if observed is None else float(gpjax.neg2logq(model, observed, s))
    if not np.isfinite(toys).any():
        raise ValueError("no toy has a finite statistic, so there is nothing to draw")

    ends = [*np.quantile(toys[np.isfinite(toys)], [2e-4, 1 - 2e-4]), *filter(np.isfinite, [value])]
    margin = 0.04 * np.ptp(ends) or 1.0
    edges = np.linspace(0 if profile else min(ends) - margin, max(ends) + margin, 61)
    symbol, name = (
        r"$\tilde q$" if profile else r"$-2\,\log Q$",
        facts.tested_name(model, parameter),
    )
    title = f"{symbol} at {style.symbol(name)} = {style.number(s)}"
    ax = style.labelled_axes(ax, title, "fraction of toys", model)
    labels = "background only", "signal + background"
    for values, colour, label in zip(toys, _COLOURS, labels, strict=True):
        # Toys beyond the axis, infinite ones too, stand in its end bins.
        heights = (
            np.histogram(np.clip(values[~np.isnan(values)], edges[0], edges[-1]), edges)[0] / n
        )
        ax.stairs(heights, edges, fill=True, fc=(colour, 0.25), ec=colour, lw=1.8, label=label)
    if not np.isnan(value):
        ax.axvline(max(value, edges[1 - profile]), ymax=0.75, color="k", lw=2.5, label="observed")
    if profile:
        _draw_formulae(ax, edges, float(found.asimov_q))
        ax.set(yscale="log", ylim=(0.5 / n, 1))
    style.make_room(ax)
    return style.finish(ax, edges)


def _marginal_toys(model: Model, s: float, n: int, key: int | jax.Array) -> np.ndarray:
    counts = np.concatenate([gpjax.sample(model, true, key, n) for true in (0, s)])
    place: slice | np.ndarray = slice(None)
    if facts.is_shared(model):
        counts, place = np.unique(counts, axis=0, return_inverse=True)
    return np.asarray(gpjax.neg2logq(model, counts, s))[place].reshape(2, n)


def _draw_formulae(ax: Axes, edges: np.ndarray, asimov: float) -> None:
    """The share of each bin, by the formulae of arXiv:1007.1727. The first has all that is zero."""
    from scipy.special import ndtr  # type: ignore[import-untyped]

    q, root = edges[1:], np.sqrt(asimov)
    with_signal = np.where(q <= asimov, np.sqrt(q), (q + asimov) / (2 * root))
    for deviate, colour in zip((with_signal - root, with_signal), _COLOURS, strict=True):
        ax.plot((edges[:-1] + q) / 2, np.diff(ndtr(deviate), prepend=0), "--", color=colour, lw=1.8)
    ax.plot([], [], "k--", lw=1.8, label="asymptotic formulae")
