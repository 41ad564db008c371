"""The flags that change a model once it is read, and the record of what they did."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.facts import Analysis
from gpjax._analysis.text import abridged, one_line

T = TypeVar("T")

# The text cuts longer lists of what was frozen or kept. The JSON has them whole.
_MOST_LISTED = 40


class WrongFlag(ValueError):
    """The model is good, but a flag does not suit it."""


class Changes(NamedTuple):
    """What the flags did to the model. None stands for what was not asked."""

    shared: dict[str, list[str]] | None = None  # the labels of the parts that share each parameter
    separate: list[str] | None = None  # parameters that each part keeps to itself
    frozen: dict[str, float] | None = None  # the value at which each is held
    kept: list[str] | None = None  # channels
    masked: list[str] | None = None  # likewise
    ranges: dict[str, list[float | None]] | None = None  # those that changed; None is an open end

    def as_json(self) -> dict[str, object]:
        return {key: value for key, value in self._asdict().items() if value is not None}

    def lines(self) -> list[tuple[str, str]]:
        """Labelled lines. Every shared name shows, since any one of them may be an accident."""
        sharers = defaultdict(list)
        for name, labels in (self.shared or {}).items():
            sharers[", ".join(labels)].append(name)
        lines = [("shared", f"by {labels}: {', '.join(x)}") for labels, x in sharers.items()]
        if self.shared == {}:
            lines.append(("shared", "no parameter"))
        held = self.frozen and [f"{name} = {value:.6g}" for name, value in self.frozen.items()]
        ranges = self.ranges and [f"{name} {_from_to(*x)}" for name, x in self.ranges.items()]
        lists = {"separate": self.separate, "ranges": ranges, "frozen": held}
        for label, names in (lists | {"kept": self.kept, "masked": self.masked}).items():
            if names is not None:
                lines.append((label, abridged(list(names), _MOST_LISTED) or "nothing new"))
        return lines


def _from_to(low: float | None, high: float | None) -> str:
    return f"from {-np.inf if low is None else low:g} to {np.inf if high is None else high:g}"


def edit(
    analysis: Analysis,
    options: argparse.Namespace,
    freeze: Sequence[str | dict[str, float]] | None,
) -> tuple[Analysis, Changes]:
    """Parameters come before channels, so that a flag may name one that --only leaves out."""
    (model, observed), changes = analysis, Changes()
    if options.range:
        before = _bounds(model)
        model = _with_flag("--range", model.with_ranges, dict(options.range))
        ranges = {name: ends for name, ends in _bounds(model).items() if ends != before[name]}
        changes = changes._replace(ranges=ranges)
    held = {} if freeze is None else facts.frozen_values(model)
    if freeze is not None:
        model = _with_flag("--freeze", model.freeze, *freeze)
    if options.only is not None:
        model, counts = _with_flag("--only", gpjax.select, model, observed, *options.only)
        observed = None if counts is None else np.asarray(counts)
        changes = changes._replace(kept=facts.channel_names(model))
    if freeze is not None:
        frozen = {k: x for k, x in facts.frozen_values(model).items() if held.get(k) != x}
        changes = changes._replace(frozen=frozen)
    if options.mask is not None:
        model = _with_flag("--mask", model.mask, *options.mask)
        names = np.array(facts.channel_names(model), object)
        changes = changes._replace(masked=list(names[facts.masked(model)]))
    return (model, observed), changes


def _bounds(model: gpjax.Model) -> dict[str, list[float | None]]:
    return {
        p.name: [float(end) if np.isfinite(end) else None for end in (p.lower, p.upper)]
        for p in (*model.parameters, *model.pois)
    }


def _with_flag(flag: str, function: Callable[..., T], *arguments: object) -> T:
    try:
        return function(*arguments)
    except ValueError as error:
        raise WrongFlag(f"{flag}: {one_line(error)}") from None
