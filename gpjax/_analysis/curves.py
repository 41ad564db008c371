"""CLs against s, observed and expected, on a grid that runs past the limits."""

from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import blinding, choice, facts
from gpjax._analysis.limits import LimitAndBand, Question
from gpjax._methods.method import Method
from gpjax._model.checks import Numbers
from gpjax._notices import Failed, keeping, warn

# The points on a curve: where each is quick, where it takes a fit or a sample, and where it takes
# seconds.
_POINTS, _FEWER_POINTS, _FEWEST_POINTS = 61, 31, 9
_FAR_IN_A_TAIL = gpjax.Status.TOO_FEW_TOYS.name, gpjax.Status.INACCURATE.name


class ClsCurves(NamedTuple):
    s: np.ndarray
    observed: np.ndarray | None
    band: np.ndarray | None  # [s, 5]


def end_of_curves(limit: gpjax.Limit | None, band: gpjax.ExpectedLimit | None) -> float:
    """Where one result has failed the others still set it. NaN if none is finite."""
    ends = [np.nan if limit is None else 1.5 * float(limit.value)]
    ends += [] if band is None else list(1.1 * np.asarray(band.value))
    return max(filter(np.isfinite, ends), default=np.nan)


def points_on_curves(model: gpjax.Model, method: Method) -> int:
    toys, shared = isinstance(method, gpjax.Toys), facts.is_shared(model)
    if (toys and shared) or choice.slow_note(method, model):
        return _FEWEST_POINTS
    return _FEWER_POINTS if toys or shared else _POINTS


def grid(end: float, points: int) -> np.ndarray:
    """It is densest near zero, where the curves bend most."""
    return end * np.linspace(0, 1, points) ** 1.5


def past_limits(
    model: gpjax.Model, observed: np.ndarray | None, question: Question, limits: LimitAndBand
) -> ClsCurves | None:
    """The curves that show limits which are known already. None if all of those failed."""
    end, method = end_of_curves(limits.observed, limits.band), limits.choice.method
    if not 0 < end < np.inf:
        return None
    s, data = (
        grid(end, points_on_curves(model, method)),
        blinding.for_band(model, observed, question.parameter),
    )
    return cls_curves(model, data, s, method, question, observed_too=limits.observed is not None)


def cls_curves(
    model: gpjax.Model,
    observed: Numbers | None,
    s: np.ndarray,
    method: Method,
    question: Question,
    band: bool = True,
    observed_too: bool = True,
    may_end: bool = True,
) -> ClsCurves:
    """If they `may_end`, the curves stop without a warning in tails beyond the method's reach."""
    seen = expected = None
    with keeping() as warnings:
        if observed is not None and observed_too:
            seen = np.asarray(gpjax.cls(model, observed, s, method=method, **question.naming).value)
        if band:
            found = gpjax.expected_cls(
                model, s, observed=observed, method=method, **question.naming
            )
            expected = np.asarray(found.value)
    for warning in warnings:
        if not (may_end and isinstance(warning, Failed) and warning.status in _FAR_IN_A_TAIL):
            warn(warning)
    return ClsCurves(s, seen, expected)
