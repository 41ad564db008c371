"""Everything that a report computes."""

import argparse
import math
import sys
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._command import analysis, methods
from gpjax._command.fit import fitted, goodness
from gpjax._command.inputs import Inputs
from gpjax._command.report.log import Failure, Log
from gpjax._command.report.variations import OneSided, one_sided
from gpjax._command.signal_scan import SignalScan, scan_signal
from gpjax._command.terminal import write
from gpjax._command.text import labelled
from gpjax._methods.method import Method

# Points on the CLs curve, and where each one takes seconds.
_CURVE_POINTS, _COSTLY_CURVE_POINTS = 31, 9
# A toy takes a time that grows as the shared parameters times the channels. The default number of
# toys is this over that product, which takes about as long as the rest of the report.
_TOY_BUDGET = 1.5e6
# Fewer toys would not tell CLs from twice its value, and more would add nothing to the verdict.
_FEWEST_TOYS, _MOST_TOYS = 500, 20_000
# By default the check is left out if even the fewest toys would overrun the budget so many times.
_MOST_OVERRUN = 10
# With fewer toys to expect in the tail, any CLs would agree with the formulae.
_FEWEST_IN_TAIL = 5


class ClsCurves(NamedTuple):
    s: np.ndarray
    observed: np.ndarray | None
    band: np.ndarray  # [s, 5]


class ToyCheck(NamedTuple):
    """CLs from profile toys at the asymptotic limit `s`. If blind, both are the median expected."""

    s: float
    cls: float
    error: float
    toys: int
    in_tail: float  # how many of them the formulae expect in the tail
    status: int


@dataclass
class Evidence:
    """A part is None where it does not apply, or needs another that has failed."""

    inputs: Inputs
    cl: float
    method: Method | None  # None without a signal
    limit: gpjax.Limit | Failure | None = None
    band: gpjax.ExpectedLimit | Failure | None = None
    curves: ClsCurves | Failure | None = None
    fit: gpjax.PostFit | Failure | None = None
    scan: SignalScan | Failure | None = None
    goodness: gpjax.GoodnessOfFit | Failure | None = None
    impacts: gpjax.Impacts | Failure | None = None
    limit_impacts: gpjax.LimitImpacts | Failure | None = None
    one_sided: list[OneSided] | Failure | None = None
    toy_check: ToyCheck | Failure | str | None = None  # a string says why there is none

    @property
    def blind(self) -> bool:
        return self.inputs.observed is None

    @property
    def floating(self) -> int:
        """The number of parameters that the fit moves, beside s."""
        return sum(not parameter.frozen for parameter in self.inputs.model.parameters)

    @property
    def median(self) -> float:
        """The median expected limit, or NaN."""
        if not isinstance(self.band, gpjax.ExpectedLimit):
            return math.nan
        return float(np.asarray(self.band.value)[2])

    @property
    def quoted(self) -> float:
        """The observed limit, or if blind the median expected one, or NaN."""
        if self.blind:
            return self.median
        return float(self.limit.value) if isinstance(self.limit, gpjax.Limit) else math.nan


def gather(given: Inputs, options: argparse.Namespace, method: Method | None, log: Log) -> Evidence:
    found = Evidence(given, options.cl, method)
    if method is not None:
        _limits(found, method, log)
    _fits(found, log)
    n = _default_toys(given.model) if options.check_toys is None else options.check_toys
    if method is None:
        found.toy_check = "there is no limit"
    elif options.check_toys == 0:
        found.toy_check = "--check-toys is 0"
    elif n == 0:
        found.toy_check = "toys of so large a model are slow; ask for them with --check-toys N"
    else:
        toys = gpjax.Toys(n, options.seed or 0, statistic="profile", progress=sys.stderr.isatty())
        found.toy_check = log.attempt("the check by toys", lambda: _toy_check(found, toys))
    return found


def _limits(found: Evidence, method: Method, log: Log) -> None:
    """These are printed too, as soon as they are known."""
    (model, observed, *_), cl = found.inputs, found.cl
    write(analysis.title(model, cl, method))
    if observed is not None:
        found.limit = limit = log.attempt(
            "the observed limit", lambda: gpjax.upper_limit(model, observed, cl=cl, method=method)
        )
        if isinstance(limit, gpjax.Limit):
            write(labelled(analysis.observed_lines(limit)[1:]))
    found.band = band = log.attempt(
        "the expected band",
        lambda: gpjax.expected_limit(model, cl=cl, observed=observed, method=method),
    )
    ends = [1.5 * found.quoted]
    if isinstance(band, gpjax.ExpectedLimit):
        write(labelled(analysis.band_lines(band)))
        ends += list(1.1 * np.asarray(band.value))
    if np.isfinite(end := np.fmax.reduce(ends)):
        found.curves = log.attempt("the CLs curve", lambda: _curves(model, observed, end, method))


def _curves(
    model: gpjax.Model, observed: np.ndarray | None, end: float, method: Method
) -> ClsCurves:
    costly = isinstance(method, gpjax.Toys) or methods.slow_note(method, model)
    # The curves bend most near zero.
    s = end * np.linspace(0, 1, _COSTLY_CURVE_POINTS if costly else _CURVE_POINTS) ** 1.5
    with warnings.catch_warnings():
        # The grid runs on into tails that a method may not reach, where the curves just end.
        warnings.filterwarnings("ignore", "TOO_FEW_TOYS|INACCURATE", RuntimeWarning)
        seen = None if observed is None else gpjax.cls(model, observed, s, method=method)
        band = gpjax.expected_cls(model, s, observed=observed, method=method)
    return ClsCurves(s, None if seen is None else np.asarray(seen.value), np.asarray(band.value))


def _fits(found: Evidence, log: Log) -> None:
    """A blind model is fitted to its nominal background, which shows what the data will measure."""
    (model, observed, *_), floats = found.inputs, found.method is not None
    counts = np.maximum(model.background, 0) if observed is None else observed
    found.one_sided = log.attempt("the check of the variations", lambda: one_sided(model))
    found.fit = fit = log.attempt("the fit", lambda: fitted(model, counts, floats))
    if observed is not None:
        found.goodness = log.attempt("the goodness of fit", lambda: goodness(model, counts, floats))
    if floats and isinstance(fit, gpjax.PostFit):
        found.scan = log.attempt("the scan of s", lambda: scan_signal(model, counts, fit))
        if found.floating:
            found.impacts = log.attempt("the impacts on s", lambda: gpjax.impacts(model, counts))
    if floats and found.floating:
        found.limit_impacts = log.attempt(
            "the impacts on the limit", lambda: gpjax.limit_impacts(model, observed, cl=found.cl)
        )


def _default_toys(model: gpjax.Model) -> int:
    # s and each channel's own parameters cost about as much as three shared ones.
    shared = 3 + len(model.parameters) - len(model.groups["per_channel"])
    n = _TOY_BUDGET / (shared * len(model.signal))
    if _MOST_OVERRUN * n < _FEWEST_TOYS:
        return 0
    return _FEWEST_TOYS * round(np.clip(n, _FEWEST_TOYS, _MOST_TOYS) / _FEWEST_TOYS)


def _toy_check(found: Evidence, toys: gpjax.Toys) -> ToyCheck | str:
    (model, observed, *_), cl, formulae = found.inputs, found.cl, gpjax.Asymptotic()
    if isinstance(found.method, gpjax.Asymptotic):
        s = found.quoted
    elif observed is None:
        s = float(gpjax.expected_limit(model, cl=cl, sigmas=0, method=formulae).value)
    else:
        s = float(gpjax.upper_limit(model, observed, cl=cl, method=formulae).value)
    if math.isnan(s):
        return "the asymptotic limit has failed"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", gpjax.Status.TOO_FEW_TOYS.name, RuntimeWarning)
        if observed is None:
            result = gpjax.expected_cls(model, s, sigmas=0, method=toys)
        else:
            result = gpjax.cls(model, observed, s, method=toys)
    in_tail = toys.n * (1 - cl) * float(result.clb)
    if result.status == gpjax.Status.TOO_FEW_TOYS or in_tail < _FEWEST_IN_TAIL:
        return f"too few of {toys.n:,} toys fall in the tail; raise --check-toys"
    value, error = float(result.value), float(np.asarray(result.error))
    return ToyCheck(s, value, error, toys.n, in_tail, int(result.status))
