"""The figure of the data against the fitted yields. It computes nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpjax._api.fit_results import ChannelLabels, PostFit
from gpjax._figures import style
from gpjax._figures.parameters import check_fit
from gpjax._model import checks, histograms
from gpjax._model.names import matches

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from gpjax._model.model import Numbers

    Run = tuple[str, int, int]  # a region's name, first channel and end
    Entry = tuple[str, Artist]  # of the legend


SIZE = 6.4, 4.8
# No red, which is the signal's. Backgrounds beyond these are summed, and drawn in grey.
_COLOURS = "#6fa8dc", "#ffb84d", "#8fd0a0", "#b596d6", "#c9a27e", "#8adbe0", "#e6dc7a", "#f0a8cc"
# Yields that span more than this factor get a logarithmic axis.
_WIDE = 30
# A signal under this share of every channel's yield is also drawn enlarged.
_VISIBLE = 0.2
# A yield under this has no ratio, and does not stretch the axis.
_NOTHING = 1e-4
# A letter is about this share of the font size wide.
_LETTER = 0.6


def yields(
    postfit: PostFit,
    observed: Numbers | None,
    *,
    regions: str | Sequence[str] | None = None,
    s: float | None = None,
    before: Numbers | None = None,
    edges: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data over the stack of fitted yields, and below that their ratio with the fit's error.

    Arguments:
        postfit: The result of `gpjax.postfit`.
        observed: The count in each channel, or None to draw no data. A NumPy masked array hides
            some.
        regions: The histograms or counting channels to draw, by names or shell patterns. By
            default all are drawn side by side.
        s: Also outline the signal at this s. By default that is done only if the fitted signal is
            too small to see.
        before: Each channel's background before the fit, such as `model.background`, to outline.
        edges: Those of the bins, where one histogram is drawn. By default its bins are numbered.
        ax: The axes to draw on, which give up their lower part to the ratio. By default they are
            new.

    Returns:
        The axes of the yields. Those of the ratio are the last in its figure.
    """
    check_fit(postfit)
    labels = postfit._labels
    if labels is None:
        raise ValueError("postfit does not know its channels; give the result of gpjax.postfit")
    runs = _chosen(labels.regions, regions)
    shown = np.concatenate([np.arange(first, stop) for _, first, stop in runs])
    counts = None if observed is None else _counts(observed, labels)[shown]
    counts = None if counts is None or np.isnan(counts).all() else counts
    total, sigma = np.asarray(postfit.total)[shown], np.asarray(postfit.total_sigma)[shown]
    numbered, edges = edges is None, _edges(edges, len(shown))

    ax = ax or style.new_axes(*SIZE)
    ratio = style.second_panel(ax, 0.26, below=True)
    entries, background = _stack(ax, edges, _backgrounds(postfit, labels), shown)
    fitted = float(postfit.value[0])
    signal = np.asarray(postfit._signal)[shown]
    if fitted and signal.any():
        # A negative signal is cut out of the backgrounds.
        face = style.RED if fitted > 0 else ("w", 0.75)
        patch = ax.stairs(
            total,
            edges,
            baseline=background,
            fill=True,
            fc=face,
            ec=style.RED,
            lw=0.8 * (fitted < 0),
        )
        entries.append(("fitted signal" if fitted > 0 else "negative signal", patch))
    s = _visible_s(postfit) if s is None else float(s)
    outline = s * signal
    if outline.any():
        line = ax.stairs(outline, edges, baseline=None, color="#8a1016", ls="--", lw=1.6, zorder=3)
        entries.append((f"signal at s = {s:.3g}", line))
    ax.stairs(total, edges, baseline=None, color="k", lw=0.8)
    entries.append(("fit error", _error_band(ax, edges, total, sigma)))
    highest = max(np.max(total + sigma), background.max(), outline.max())
    if before is not None:
        nominal = np.asarray(before, float)[shown]
        look: dict[str, Any] = {
            "baseline": None,
            "color": style.BLUE,
            "ls": ":",
            "lw": 1.6,
            "zorder": 3,
        }
        entries.append(("pre-fit background", ax.stairs(nominal, edges, **look)))
        ratio.stairs(nominal / np.where(total > _NOTHING, total, np.nan), edges, **look)
        highest = max(highest, nominal.max())
    if counts is not None:
        errors = _poisson_errors(counts)
        entries.insert(0, ("data", _points(ax, edges, counts, errors)))
        highest = max(highest, np.nanmax(counts + errors[1]))
    room = _legend(ax, entries)
    _scale(ax, total, highest, room)
    _ratio(ratio, edges, total, sigma, counts)
    if numbered:
        _mark_regions(ax, ratio, runs, room)
    else:
        ratio.tick_params(axis="x", labelsize=style.points(9))
    ax.set_xlim(edges[0], edges[-1])
    ax.set_ylabel("events", fontsize=style.points(11))
    ax.tick_params(labelbottom=False)
    for panel in (ax, ratio):
        panel.tick_params(axis="y", which="both", direction="in", right=True)
        panel.tick_params(axis="y", labelsize=style.points(9))
    return ax


def _chosen(runs: tuple[Run, ...], wanted: str | Sequence[str] | None) -> Sequence[Run]:
    if wanted is None:
        return runs
    names = [run[0] for run in runs]
    words = [wanted] if isinstance(wanted, str) else wanted
    found = {name for word in words for name in matches(word, names, {}, "region")}
    if not found:
        raise ValueError("regions is empty; name at least one, or leave it out")
    return [run for run in runs if run[0] in found]


def _edges(given: Numbers | None, bins: int) -> np.ndarray:
    edges = np.arange(bins + 1) - 0.5 if given is None else np.asarray(given, float)
    if edges.shape != (bins + 1,) or not np.all(np.isfinite(edges)) or np.any(np.diff(edges) <= 0):
        raise ValueError(f"edges is {given!r:.80}; give {bins + 1} numbers in ascending order")
    return edges


def _counts(observed: Numbers, labels: ChannelLabels) -> np.ndarray:
    """Those that a NumPy masked array hides are NaN."""
    if isinstance(observed, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(observed), np.nan, _counts(observed.filled(0), labels))
    if histograms.is_histogram(observed):
        observed = histograms.contents("observed", observed, labels.binning)
    counts, size = np.atleast_1d(checks.array("observed", observed)), labels.regions[-1][2]
    if counts.shape != (size,):
        raise ValueError(
            f"observed has shape {counts.shape}; give one count for each of {size} channels"
        )
    checks.failures(checks.count_faults(counts, whole=False))
    return counts.astype(float)


def _backgrounds(postfit: PostFit, labels: ChannelLabels) -> list[tuple[str, str, np.ndarray]]:
    """Each one's name, colour and yields. The whole model decides, so that regions look alike."""
    found = {name: np.asarray(values) for name, values in postfit.yields.items()}
    for name in labels.signals:
        # A workspace's process may be a signal in one region and a background in another.
        found[name] = np.where(np.asarray(postfit._signal) == 0, found[name], 0.0)
    found = {name: values for name, values in found.items() if values.any()}
    firsts = [first for _, first, _ in labels.regions]
    totals = np.add.reduceat(abs(np.asarray(postfit.total)), firsts) + 1e-9
    names = sorted(found, key=lambda name: -np.sum(np.add.reduceat(found[name], firsts) / totals))
    ranked = [(name, colour, found[name]) for name, colour in zip(names, _COLOURS, strict=False)]
    if rest := names[len(_COLOURS) :]:
        name = rest[0] if len(rest) == 1 else f"{len(rest)} others"
        ranked.append((name, "0.75", np.sum([found[x] for x in rest], axis=0)))
    return ranked


def _stack(
    ax: Axes, edges: np.ndarray, processes: list[tuple[str, str, np.ndarray]], shown: np.ndarray
) -> tuple[list[Entry], np.ndarray]:
    """The legend's entries from the top down, and the sum. The smallest lies lowest."""
    entries: list[Entry] = []
    below = np.zeros(len(shown))
    for name, colour, values in sorted(processes, key=lambda process: process[2][shown].sum()):
        if np.any(abs(values[shown]) > 1e-6):
            above = below + values[shown]
            patch = ax.stairs(above, edges, baseline=below, fill=True, fc=colour, lw=0)
            entries, below = [(name, patch), *entries], above
    return entries, below


def _visible_s(postfit: PostFit) -> float:
    """A round s at which the signal can be seen, or 0 if the fitted one can."""
    share = np.max(np.asarray(postfit._signal) / (abs(np.asarray(postfit.total)) + 1))
    if not share > 0 or float(postfit.value[0]) * share > _VISIBLE:
        return 0.0
    return float(f"{2.5 * _VISIBLE / share:.1g}")


def _poisson_errors(counts: np.ndarray) -> np.ndarray:
    """To the ends of Garwood's 68% interval, by Wilson and Hilferty's approximation."""
    n, more = np.maximum(counts, 1e-9), counts + 1
    lower = n * np.maximum(1 - 1 / (9 * n) - 1 / (3 * np.sqrt(n)), 0) ** 3
    upper = more * (1 - 1 / (9 * more) + 1 / (3 * np.sqrt(more))) ** 3
    return np.stack([counts - lower, upper - counts])


def _points(ax: Axes, edges: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Artist:
    size = float(np.clip(0.6 * style.extent(ax)[0] / len(values), 1.0, style.points(4.5)))
    x = (edges[1:] + edges[:-1]) / 2
    return ax.errorbar(x, values, errors, fmt="o", c="k", ms=size, lw=size / 4, zorder=4)[0]


def _error_band(ax: Axes, edges: np.ndarray, middle: np.ndarray, sigma: np.ndarray) -> Artist:
    low, high = middle - sigma, middle + sigma
    return ax.stairs(
        high, edges, baseline=low, fill=True, fc="none", ec="0.45", hatch="////", lw=0, zorder=2
    )


def _legend(ax: Axes, entries: list[Entry]) -> float:
    """Add the legend, and return the share of the axes' height that it takes."""
    (width, height), font = style.extent(ax), style.points(8.5)
    names = [style.shortened(name, 30) for name, _ in entries]
    columns = int(np.clip(width // (font * (_LETTER * max(map(len, names)) + 2)), 1, 4))
    legend = ax.legend(
        [artist for _, artist in entries],
        # The texts are set below, as a legend would skip a name that starts with an underscore.
        ["-"] * len(names),
        loc="upper center",
        ncols=columns,
        fontsize=font,
        frameon=False,
        handlelength=1.5,
        columnspacing=1,
        labelspacing=0.3,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **style.AS_TEXT)
    return min((1.4 * -(-len(names) // columns) + 1.5) * font / height, 0.6)


def _scale(ax: Axes, total: np.ndarray, highest: float, room: float) -> None:
    """Choose the vertical axis, with `room` for the legend above the `highest` thing drawn."""
    least = max(total[total > _NOTHING].min(initial=total.max()), 0.1)
    if ax.get_yscale() == "log" or total.max() > _WIDE * least:
        floor = min(least, highest) / 8
        ax.set_yscale("log")
        ax.set_ylim(floor, floor * (highest / floor) ** (1 / (1 - room)))
    else:
        ax.set_ylim(0, (highest or 1.0) / (1 - room))


def _ratio(
    ax: Axes, edges: np.ndarray, total: np.ndarray, sigma: np.ndarray, counts: np.ndarray | None
) -> None:
    """The range suits the precise channels and any that disagree. Arrows mark points beyond it."""
    inverse = 1 / np.where(total > _NOTHING, total, np.nan)
    _error_band(ax, edges, np.ones_like(total), np.nan_to_num(sigma * inverse))
    ax.axhline(1, color="k", lw=0.8)
    away, values, off = sigma * inverse, np.ones_like(total), np.zeros_like(total, bool)
    if counts is not None:
        values, errors = counts * inverse, _poisson_errors(counts) * inverse
        _points(ax, edges, values, errors)
        away = np.fmax(away, abs(values - 1) + np.where(values > 0, errors[1], 0.0))
        off = (values - 2 * errors[0] > 1) | (values + 2 * errors[1] < 1)
    usual = 4 * np.median(away[away > 0]) if (away > 0).any() else 0.0
    reach = 1.25 * np.max(away[(away <= usual) | off], initial=0.0) or 0.5
    low, high = max(1 - reach, -0.1), min(1 + reach, 2.9)
    for beyond, end, arrow in ((values > high, high, "k^"), (values < low, low, "kv")):
        if beyond.any():
            middles = (edges[1:] + edges[:-1]) / 2
            ax.plot(middles[beyond], np.full(beyond.sum(), 0.1 + 0.9 * end), arrow, ms=4)
    ax.set_ylim(low, high)
    ax.locator_params(axis="y", nbins=4)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("ratio to fit" if counts is None else "data / fit", fontsize=style.points(11))


def _mark_regions(ax: Axes, ratio: Axes, runs: Sequence[Run], room: float) -> None:
    """Number one histogram's bins. Name several regions, and count histograms that find no room."""
    font, sizes = style.points(9), np.array([stop - first for _, first, stop in runs])
    if len(runs) == 1 and sizes[0] > 1:
        ratio.locator_params(axis="x", integer=True)
        ratio.tick_params(axis="x", labelsize=font)
        label = f"bin of {style.shortened(runs[0][0])}"
        ratio.set_xlabel(label, fontsize=style.points(11), **style.AS_TEXT)
        return
    ends = np.cumsum(sizes) - 0.5
    if sizes.max() > 1:
        for end in ends[:-1]:
            ratio.axvline(end, color="0.3", lw=0.8, ls=":")
            ax.axvline(end, ymax=1 - room, color="0.3", lw=0.8, ls=":")
    names, middles = [style.shortened(run[0], 28) for run in runs], ends - sizes / 2
    places = middles * style.extent(ax)[0] / sizes.sum()
    halves = _LETTER * font * np.array([len(name) + 1 for name in names]) / 2
    level = bool(np.all(np.diff(places) > halves[1:] + halves[:-1]))
    named = [0]
    for i in range(1, len(runs)):
        if level or places[i] - places[named[-1]] > 1.7 * font:
            named.append(i)
    skipped = (np.diff([*named, len(runs)]) - 1) * (sizes.max() > 1)
    labels = [names[i] + (f" +{k}" if k else "") for i, k in zip(named, skipped, strict=True)]
    settings = style.AS_TEXT if level else style.SLANTED
    ratio.set_xticks(middles[named], labels, fontsize=font, **settings)
    ratio.set_xticks([], minor=True)
    for panel in (ax, ratio):
        panel.tick_params(axis="x", length=0 if level else 3)
