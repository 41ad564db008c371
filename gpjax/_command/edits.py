"""The flags that change a model once it is read, and the record of what they did."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple, TypeVar

import numpy as np

import gpjax
from gpjax._analysis import blinding, facts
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
    factors: dict[str, str] | None = None  # each pattern's formula
    asimov: float | None = None  # the s whose expectation stands in for the data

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
        factors = self.factors and [f"{pattern}: {x}" for pattern, x in self.factors.items()]
        lists = {"separate": self.separate, "factors": factors, "ranges": ranges, "frozen": held}
        for label, names in (lists | {"kept": self.kept, "masked": self.masked}).items():
            if names is not None:
                lines.append((label, abridged(list(names), _MOST_LISTED) or "nothing new"))
        if self.asimov is not None:
            lines.append(
                ("data", f"not observed, but the nominal expectation at s = {self.asimov:g}")
            )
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
    if options.poi:
        factors = {_columns(pattern, model): formula for pattern, formula in options.poi}
        model = _with_flag("--poi", model.parametrize, factors)
        changes = changes._replace(factors=dict(options.poi))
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
    masked = model
    if options.mask is not None:
        masked = _with_flag("--mask", model.mask, *options.mask)
        names = np.array(facts.channel_names(model), object)
        changes = changes._replace(masked=list(names[facts.masked(masked)]))
    if options.asimov is not None:
        # A fit may name several parameters, and sets all those of interest.
        parameter = options.parameter if isinstance(options.parameter, str) else None
        counts = _with_flag("--asimov", blinding.nominal_counts, model, options.asimov, parameter)
        return (masked, counts), changes._replace(asimov=options.asimov)
    if not options.blind:
        return (masked, observed), changes
    # Hidden channels stay in the model, as what to expect of them is the question.
    if options.mask is None or observed is None:
        return (model, None), changes
    return (model, np.where(facts.masked(masked), np.nan, observed)), changes


def _columns(pattern: str, model: gpjax.Model) -> str | tuple[str, str]:
    """A key for `Model.parametrize`, from PROCESS or CHANNELS/PROCESS."""
    channels, _, process = pattern.rpartition("/")
    known = facts.contents(model)
    if channels and not any(fnmatchcase(x, pattern) for x in known["signal"] + known["background"]):
        return channels, process
    return pattern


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
