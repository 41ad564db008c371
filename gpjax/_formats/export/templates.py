"""One bin of a datacard as histograms: the inverse of the rules in `datacard/templates.py`."""

import io
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpjax._formats.datacard.histograms import DATA, Histogram, import_uproot
from gpjax._formats.datacard.templates import (
    FLOOR,
    SAME_INTEGRAL,
    Template,
    events,
    simulation_errors,
)
from gpjax._formats.export.outgoing import Contribution, FileChannel, Outgoing, Shifts, Sides

# How the shapes line finds a histogram. No name holds a slash, so no two paths are alike.
PATTERNS = "$CHANNEL/$PROCESS/nominal $CHANNEL/$PROCESS/$SYSTEMATIC"
_ROUNDING = 1e-10


class Saved(NamedTuple):
    values: np.ndarray
    variances: np.ndarray
    channel: FileChannel


class CardBin:
    """How a channel is written: with `histograms` or as a count, and with which `autoMCStats`.

    `entries` has each template's number on the line of its parameter. `raw` is hist-mode 2, which
    shifts the yields as a `histosys` does, and splits off no normalisation.
    """

    def __init__(self, model: Outgoing, channel: FileChannel, templated: Collection[str]) -> None:
        self.model, self.channel, self.differences = model, channel, model.differences
        self.live = [own for own in channel.contributions if own.yields.sum() > 0]
        morphs = [(own, name) for own in self.live for name in own.shifts]
        both = any(name in own.scales for own, name in morphs)
        positive = all(min(_integrals(own, name)) > 0 for own, name in morphs)
        self.raw = not all(_keeps_total(*x) for x in morphs) and not (both and positive)
        for own, name in morphs:
            if name in own.scales if self.raw else not _keeps_total(own, name):
                self.differences.add(
                    "a card interpolates these otherwise, except at 0 and ±1σ", name
                )
            elif own.floor is None and own.crosses_zero(name):
                self.differences.add("a card keeps each process above zero as these move it", name)
            if (
                len(channel.bins) == 1
                and not self.raw
                and own.floor is None
                and name not in templated
            ):
                own.scale(name, Sides(*(x / own.yields[0] for x in _integrals(own, name))))
                del own.shifts[name]
        self.entries: dict[Contribution, dict[str, float]] = {}
        for own in self.live:
            if not self.raw or own.floor is None:
                for name in (name for name in own.scales if name in templated):
                    own.shifts.setdefault(name, Shifts(0 * own.yields, 0 * own.yields))
            self.entries[own] = self._entries(own)
        self.has_errors = any(own.terms for own in self.live)
        self.histograms = len(channel.bins) > 1 or self.has_errors or any(self.entries.values())

    def _entries(self, own: Contribution) -> dict[str, float]:
        """Combine ignores a small change in the integral, so such templates are put further out."""

        def lost(scale: float) -> list[str]:
            changes = {
                name: max(
                    abs(x.sum() / own.yields.sum() - 1)
                    for x in self._sides(own, name, scale / s.width)
                )
                for name, s in own.shifts.items()
            }
            return [x for x, y in changes.items() if not self.raw and _ROUNDING < y < SAME_INTEGRAL]

        free = own.floor is not None and any(shifts.width == 1 for shifts in own.shifts.values())
        scale = next((x for x in 0.5 ** np.arange(8 if free else 1) if not lost(x)), 1.0)
        self.differences.add(
            "a card drops these where they change a total by under 0.1%", *lost(scale)
        )
        return {name: float(scale / shifts.width) for name, shifts in own.shifts.items()}

    def _sides(self, own: Contribution, name: str, entry: float) -> Iterator[np.ndarray]:
        """The Up and the Down histogram, which θ reaches at ±1 / `entry`."""
        shifts, sides = own.shifts[name], own.scales.get(name, Sides(1.0, 1.0))
        for shift, factor in zip(shifts[:2], sides[:2], strict=True):
            varied = own.yields + shift / entry
            if shifts.logarithmic:
                varied = own.yields * np.exp(shift / entry)
                varied *= 1.0 if self.raw else own.yields.sum() / varied.sum()
            yield varied * factor ** (1 / entry)

    def saved(
        self,
        name: str,
        processes: Mapping[Contribution, str],
        parameters: Mapping[str, str],
        units: Mapping[Contribution, float],
        starts: Mapping[Contribution, float],
    ) -> tuple[dict[str, Saved], str | None]:
        """The histograms by their paths, and the arguments of `autoMCStats` if the bin needs it.

        A yield is its histogram times its entry of `units`, and a fit `starts` at some multiple.
        """
        if not self.histograms:
            return {}, None
        variances, settings = {own: 0 * own.yields for own in self.live}, "-1 0"
        if self.has_errors:
            variances, settings = self._errors(name, processes, starts)
        found, channel = {}, self.channel
        if not self.model.blind:
            found[f"{name}/{DATA}/nominal"] = Saved(channel.observed, channel.observed, channel)
        for own in self.live:
            path, unit = f"{name}/{processes[own]}", units.get(own, 1.0)
            found[f"{path}/nominal"] = Saved(own.yields / unit, variances[own] / unit**2, channel)
            for old, entry in self.entries[own].items():
                for side, x in zip(("Up", "Down"), self._sides(own, old, entry), strict=True):
                    found[f"{path}/{parameters[old]}{side}"] = Saved(x / unit, 0 * x, channel)
        plain = all(x.floor is None or math.isclose(x.floor, FLOOR * x.total) for x in self.live)
        needed = self.has_errors or self.raw or not plain
        return found, f"{settings} {1 + self.raw}" if needed else None

    def _errors(
        self, name: str, processes: Mapping[Contribution, str], starts: Mapping[Contribution, float]
    ) -> tuple[dict[Contribution, np.ndarray], str]:
        """Variances, and a threshold and an include-signal, which give the model's parameters."""
        wanted = {
            (term.kind, term.bin, "" if term.kind == "pooled" else processes[own]): term.parameter
            for own in self.live
            for term in own.terms
        }
        counts = {x: self.model.constraints[x].auxiliary for x in wanted.values()}
        pooled = np.isin(
            np.arange(len(self.channel.bins)), [i for kind, i, _ in wanted if kind == "pooled"]
        )
        tried = []
        # A Poisson count was rounded, and its least value keeps a bin under the threshold.
        for slack, with_signal in itertools.product((0.0, 0.499), (False, True)):
            variances = {own: _variances(own, counts, slack) for own in self.live}
            weights = np.array([starts[x] * (with_signal or not x.is_signal) for x in self.live])
            contents = weights @ [np.maximum(own.yields, FLOOR) for own in self.live]
            total = weights**2 @ list(variances.values())
            threshold = max([*events(contents, total)[~pooled & (total > 0)], *counts.values()])
            unread: Any = None
            templates = [
                Template(
                    processes[x], 0, Histogram(x.yields, y, "", unread, unread), 1.0, x.is_signal
                )
                for x, y in variances.items()
            ]
            families = simulation_errors(
                name, np.arange(len(pooled)), templates, weights, threshold
            )
            found = {
                (kind, i, "" if kind == "pooled" else process): new
                for family in families
                for kind, process, *_ in family.effects[:1]
                for i, new in zip(family.channels.tolist(), family.names, strict=True)
            }
            tried.append(
                (len(found.keys() ^ wanted.keys()), found, variances, threshold, with_signal)
            )
        misses, found, variances, threshold, with_signal = min(tried, key=lambda x: x[0])
        for key in (key for key in wanted if key in found):
            self.differences.rename(wanted[key], found[key])
        if misses:
            odd = [x for key, x in (found | wanted).items() if (key in found) != (key in wanted)]
            self.differences.add("autoMCStats pools its bins' errors otherwise for these", *odd)
        return variances, f"{threshold:.0f} {with_signal:d}"


def _integrals(own: Contribution, name: str) -> list[float]:
    up, down, _, logarithmic = own.shifts[name]
    return [float(own.yields.sum() + (0.0 if logarithmic else x.sum())) for x in (up, down)]


def _keeps_total(own: Contribution, name: str) -> bool:
    if own.shifts[name].logarithmic:
        return own.total > 0
    size = abs(own.yields).sum()
    return all(abs(x - own.yields.sum()) <= _ROUNDING * size for x in _integrals(own, name))


def _variances(own: Contribution, counts: Mapping[str, Any], slack: float) -> np.ndarray:
    variances = 0 * own.yields
    for kind, name, i, value, _ in own.terms:
        if kind == "factor":
            variances[i] = max(own.yields[i], FLOOR) ** 2 / max(counts[name] - slack, 1.0)
        else:
            variances[i] = value if kind == "pooled" else value**2
    return variances


def root_file(histograms: Mapping[str, Saved]) -> bytes:
    uproot = import_uproot()
    to, buffer, objects, axes = uproot.writing.identify, _StaysOpen(), {}, {}
    for path, (values, variances, channel) in histograms.items():
        if channel not in axes:
            edges = np.array(channel.edges or range(len(values) + 1), ">f8")
            axes[channel] = to.to_TAxis(
                "xaxis", channel.label, len(values), edges[0], edges[-1], edges
            )
        contents, squares = (
            np.concatenate([[0], x, [0]]).astype(">f8") for x in (values, variances)
        )
        sums = values.sum(), values.sum(), variances.sum(), 0.0, 0.0
        objects[path] = to.to_TH1x(None, "", contents, *sums, squares, axes[channel])
    with uproot.recreate(buffer) as file:
        file.update(objects)
    return buffer.getvalue()


class _StaysOpen(io.BytesIO):
    """uproot closes the file that it is given."""

    def close(self) -> None:
        pass
