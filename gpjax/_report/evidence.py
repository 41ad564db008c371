"""Everything that a report computes."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import blinding, curves, facts, fitting
from gpjax._analysis.choice import Choice
from gpjax._analysis.curves import ClsCurves
from gpjax._analysis.fitting import LikelihoodCurve, LikelihoodMap, Measured
from gpjax._analysis.limits import LimitWork, Question, shown
from gpjax._methods.method import Method
from gpjax._notices import Failed, keeping, warn
from gpjax._report.log import Failure, Log
from gpjax._report.processes import RegionYields, in_regions
from gpjax._report.variations import Suspects, suspects

# The default number of toys is this over the cost of one, and takes about as long as the rest of
# the report.
_TOY_BUDGET = 1.5e6
# Fewer toys would not tell CLs from twice its value, and more would add nothing to the verdict.
_FEWEST_TOYS, _MOST_TOYS = 500, 20_000
# By default the check is left out if even the fewest toys would overrun the budget so many times.
_MOST_OVERRUN = 10
# With fewer toys to expect in the tail, any CLs would agree with the formulae.
_FEWEST_IN_TAIL = 5
# From this significance on, the measurement leads the page.
_CLEAR_EXCESS = 3.0
# The parameters whose likelihood is drawn, and the points along each side of a plane of two.
_MOST_SCANS, _SIDE_OF_PLANE = 6, 31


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
    choice: Choice | None  # None if there is no limit to set
    flags: bool  # whether advice is in the command's words
    scale: float | None  # what s = 1 is, in `unit`
    unit: str | None
    limit: gpjax.Limit | Failure | None = None
    band: gpjax.ExpectedLimit | Failure | None = None
    curves: ClsCurves | Failure | None = None
    fit: gpjax.PostFit | Failure | None = None
    background_fit: gpjax.PostFit | None = None
    significance: gpjax.Significance | Failure | None = None
    expected_significance: gpjax.Significance | Failure | None = None
    breakdown: gpjax.Breakdown | Failure | None = None
    measured: list[Measured] = field(default_factory=list)
    scans: list[LikelihoodCurve | Failure] = field(default_factory=list)
    plane: LikelihoodMap | Failure | None = None
    goodness: gpjax.GoodnessOfFit | Failure | None = None
    impacts: gpjax.Impacts | Failure | None = None
    limit_impacts: gpjax.LimitImpacts | Failure | None = None
    processes: RegionYields | Failure | None = None
    suspects: Suspects | Failure | None = None
    toy_check: ToyCheck | Failure | str | None = None  # a string says why there is none

    @property
    def cl(self) -> float:
        return self.question.cl

    @property
    def method(self) -> Method | None:
        return self.choice and self.choice.method

    @property
    def blind(self) -> bool:
        """Whether any count is hidden, so that there is no observed limit."""
        return blinding.seen(self.observed) is None

    @property
    def name(self) -> str:
        """Of the parameter that the limit and the impacts are on."""
        return self.question.parameter or next(iter(facts.floating_pois(self.model)), "s")

    @functools.cached_property
    def fitted(self) -> tuple[gpjax.Model, np.ndarray]:
        """The model and the counts of every fit."""
        return blinding.for_fit(self.model, self.observed)

    @property
    def has_signal(self) -> bool:
        """In the channels that are fitted."""
        return facts.has_signal(self.fitted[0])

    @property
    def has_excess(self) -> bool:
        z = self.significance
        return isinstance(z, gpjax.Significance) and float(z.z) >= _CLEAR_EXCESS

    @property
    def measures_s_alone(self) -> bool:
        return [one.name for one in self.measured] == ["s"]

    @property
    def outlines_signal(self) -> bool:
        """Whether the yields are drawn with the signal at the limit."""
        return math.isfinite(self.quoted) and self.name == "s"

    def for_band(self) -> Any:
        return blinding.for_band(self.model, self.observed, self.question.parameter)

    @property
    def floating(self) -> int:
        """The number of parameters that the fit moves, beside those of interest."""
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
        _significances(found, log)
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


def _significances(found: Evidence, log: Log) -> None:
    """By the formulae, whatever the limit's method: no other reaches far into the tail quickly."""
    model, parameter = found.model, found.question.parameter
    if (counts := blinding.seen(found.observed)) is not None:
        found.significance = log.attempt(
            "the significance",
            lambda: gpjax.significance(
                model, counts, method=gpjax.Asymptotic(), parameter=parameter
            ),
        )
    found.expected_significance = log.attempt(
        "the expected significance",
        lambda: blinding.expected_significance(model, found.observed, parameter),
    )


def _fits(found: Evidence, log: Log) -> None:
    """A blind model is fitted to its nominal background, which shows what the data will measure."""
    (model, counts), floats, naming = found.fitted, found.has_signal, found.question.naming
    found.suspects = log.attempt("the check of the variations", lambda: suspects(model))
    found.fit = fit = log.attempt("the fit", lambda: fitting.fitted(model, counts, floats))
    if found.observed is not None:
        test = functools.partial(fitting.goodness, model, counts, floats)
        found.goodness = log.attempt("the goodness of fit", test)
    if isinstance(fit, gpjax.PostFit):
        found.processes = log.attempt("the yields by process", lambda: in_regions(model, fit))
    if floats and isinstance(fit, gpjax.PostFit):
        _measurements(found, fit, log)
        if found.floating and found.method is not None:
            impacts = functools.partial(gpjax.impacts, model, counts, parameter=found.name)
            found.impacts = log.attempt(f"the impacts on {found.name}", impacts)
            parts = functools.partial(gpjax.breakdown, model, counts, parameter=found.name)
            found.breakdown = log.attempt("the breakdown of the error", parts)
        if found.floating and found.observed is not None:
            # It is only for comparison, so its failure is none of the page's.
            with keeping():
                found.background_fit = fitting.fitted(model, counts, floats=False)
    if found.floating and found.method is not None:
        found.limit_impacts = log.attempt(
            "the impacts on the limit",
            lambda: gpjax.limit_impacts(found.model, found.for_band(), cl=found.cl, **naming),
        )


def _measurements(found: Evidence, fit: gpjax.PostFit, log: Log) -> None:
    model, counts = found.fitted
    for name in fitting.to_measure(model, list(found.question.naming.values())):
        measure = functools.partial(fitting.measure, model, counts, fit, name)
        if isinstance(one := log.attempt(f"the interval of {name}", measure), Measured):
            found.measured.append(one)
    for one in found.measured[:_MOST_SCANS]:
        curve = functools.partial(fitting.curve, model, counts, one)
        found.scans.append(log.attempt(f"the scan of {one.name}", curve))
    if len(found.measured) == 2:
        x, y = found.measured
        plane = functools.partial(fitting.plane, model, counts, x, y, _SIDE_OF_PLANE)
        found.plane = log.attempt("the contours", plane)


def _default_toys(model: gpjax.Model) -> int:
    n = _TOY_BUDGET / facts.toy_cost(model)
    if _MOST_OVERRUN * n < _FEWEST_TOYS:
        return 0
    return _FEWEST_TOYS * round(np.clip(n, _FEWEST_TOYS, _MOST_TOYS) / _FEWEST_TOYS)


def _toy_check(found: Evidence, toys: gpjax.Toys) -> ToyCheck | str:
    model, cl, naming = found.model, found.cl, found.question.naming
    observed, data = blinding.seen(found.observed), found.for_band()
    formulae: dict[str, Any] = {"cl": cl, "method": gpjax.Asymptotic(), **naming}
    if isinstance(found.method, gpjax.Asymptotic):
        s = found.quoted
    elif observed is None:
        s = float(gpjax.expected_limit(model, sigmas=0, observed=data, **formulae).value)
    else:
        s = float(gpjax.upper_limit(model, observed, **formulae).value)
    if not math.isfinite(s):
        return f"the asymptotic limit {'has failed' if math.isnan(s) else 'is infinite'}"
    with keeping() as warnings:
        if observed is None:
            result = gpjax.expected_cls(model, s, sigmas=0, observed=data, method=toys, **naming)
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
