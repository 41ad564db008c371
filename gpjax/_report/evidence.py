"""Everything that a report computes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import curves, facts
from gpjax._analysis.choice import Choice
from gpjax._analysis.curves import ClsCurves
from gpjax._analysis.fitting import fitted, goodness
from gpjax._analysis.limits import LimitWork, Question, shown
from gpjax._analysis.signal_scan import SignalScan, scan_signal
from gpjax._methods.method import Method
from gpjax._notices import Failed, keeping, warn
from gpjax._report.log import Failure, Log
from gpjax._report.variations import OneSided, one_sided

# The default number of toys is this over the cost of one, and takes about as long as the rest of
# the report.
_TOY_BUDGET = 1.5e6
# Fewer toys would not tell CLs from twice its value, and more would add nothing to the verdict.
_FEWEST_TOYS, _MOST_TOYS = 500, 20_000
# By default the check is left out if even the fewest toys would overrun the budget so many times.
_MOST_OVERRUN = 10
# With fewer toys to expect in the tail, any CLs would agree with the formulae.
_FEWEST_IN_TAIL = 5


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

    model: gpjax.Model
    observed: np.ndarray | None
    question: Question
    choice: Choice | None  # None without a signal
    flags: bool  # whether advice is in the command's words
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
    def cl(self) -> float:
        return self.question.cl

    @property
    def method(self) -> Method | None:
        return self.choice and self.choice.method

    @property
    def blind(self) -> bool:
        return self.observed is None

    @property
    def floating(self) -> int:
        """The number of parameters that the fit moves, beside s."""
        return sum(not parameter.frozen for parameter in self.model.parameters)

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


def gather(
    found: Evidence, check_toys: int | None, seed: int, show: Callable[[str], object], log: Log
) -> None:
    if found.choice is not None:
        _limits(found, found.choice, show, log)
    _fits(found, log)
    n = _default_toys(found.model) if check_toys is None else check_toys
    if found.method is None:
        found.toy_check = "there is no limit"
    elif check_toys == 0:
        found.toy_check = f"{_option(found)} is 0"
    elif n == 0:
        found.toy_check = f"toys of so large a model are slow; ask for them with {_option(found)}"
    else:
        toys = gpjax.Toys(n, seed, statistic="profile")
        found.toy_check = log.attempt("the check by toys", lambda: _toy_check(found, toys))


def _option(found: Evidence) -> str:
    return "--check-toys" if found.flags else "check_toys"


def _limits(found: Evidence, chosen: Choice, show: Callable[[str], object], log: Log) -> None:
    given = found.model, found.observed, found.question
    limits, causes = log.run("the limits", lambda: shown(LimitWork(*given), chosen, show))
    if isinstance(limits, Failure):
        found.band = limits
        return
    found.choice = limits.choice
    found.limit = log.judged("the observed limit", limits.observed, causes)
    found.band = log.judged("the expected band", limits.band, causes)
    found.curves = log.attempt("the CLs curve", lambda: curves.past_limits(*given, limits))


def _fits(found: Evidence, log: Log) -> None:
    """A blind model is fitted to its nominal background, which shows what the data will measure."""
    model, observed, floats = found.model, found.observed, found.method is not None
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
    n = _TOY_BUDGET / facts.toy_cost(model)
    if _MOST_OVERRUN * n < _FEWEST_TOYS:
        return 0
    return _FEWEST_TOYS * round(np.clip(n, _FEWEST_TOYS, _MOST_TOYS) / _FEWEST_TOYS)


def _toy_check(found: Evidence, toys: gpjax.Toys) -> ToyCheck | str:
    model, observed, cl, naming = found.model, found.observed, found.cl, found.question.naming
    formulae: dict[str, Any] = {"cl": cl, "method": gpjax.Asymptotic(), **naming}
    if isinstance(found.method, gpjax.Asymptotic):
        s = found.quoted
    elif observed is None:
        s = float(gpjax.expected_limit(model, sigmas=0, **formulae).value)
    else:
        s = float(gpjax.upper_limit(model, observed, **formulae).value)
    if math.isnan(s):
        return "the asymptotic limit has failed"
    with keeping() as warnings:
        if observed is None:
            result = gpjax.expected_cls(model, s, sigmas=0, method=toys, **naming)
        else:
            result = gpjax.cls(model, observed, s, method=toys, **naming)
    for warning in warnings:
        if not (isinstance(warning, Failed) and warning.status == gpjax.Status.TOO_FEW_TOYS.name):
            warn(warning)
    in_tail = toys.n * (1 - cl) * float(result.clb)
    if result.status == gpjax.Status.TOO_FEW_TOYS or in_tail < _FEWEST_IN_TAIL:
        return f"too few of {toys.n:,} toys fall in the tail; raise {_option(found)}"
    value, error = float(result.value), float(np.asarray(result.error))
    return ToyCheck(s, value, error, toys.n, in_tail, int(result.status))
