"""A profile fit, its intervals and its goodness, as the command and the report show them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._notices import Failed, keeping, warn

# A fit does not find a parameter to this fraction of its error.
_NOISE = 1e-6
# At an end of an interval that is no bound, -2 log L has risen by more than this.
_NEARLY_ONE = 0.99
# A figure shows each parameter as far as -2 log L rises by this: past the 95% contour of two.
_TOP_OF_FIGURE = 7.5
_POINTS_ON_CURVE = 121


def fitted(model: gpjax.Model, observed: np.ndarray, floats: bool) -> gpjax.PostFit:
    """Where the counts equal the background, s is shown as 0, and not as 2e-24."""
    fit = gpjax.postfit(model, observed, s=None if floats else 0.0)
    value: Any = np.array(fit.value)
    pois = slice(len(model.pois))
    value[pois] *= ~(abs(value) < _NOISE * np.asarray(fit.sigma))[pois]
    return dataclasses.replace(fit, value=value + 0.0)


def goodness(model: gpjax.Model, observed: np.ndarray, floats: bool) -> gpjax.GoodnessOfFit:
    """That no degree of freedom is left is no failure here."""
    with keeping() as warnings:
        test = gpjax.goodness_of_fit(model, observed, s=None if floats else 0.0)
    untested = test.dof < 1 and np.isfinite(test.statistic)
    for warning in warnings:
        if not (untested and isinstance(warning, Failed)):
            warn(warning)
    return dataclasses.replace(test, status=0 * test.status) if untested else test


class Measured(NamedTuple):
    """One parameter's best value, and where -2 log L is within 1 of its minimum."""

    name: str
    best: float
    pieces: list[tuple[float, float]]  # ascending; an open end is infinite, and a failed one NaN
    cut: tuple[str, str]  # for the lowest and the highest end, what stops it short, if anything
    status: int

    @property
    def lower(self) -> float:
        return self.pieces[0][0]

    @property
    def upper(self) -> float:
        return self.pieces[-1][1]

    @property
    def nearest(self) -> tuple[float, float]:
        """The piece that holds the best value."""
        return min(self.pieces, key=lambda ends: max(ends[0] - self.best, self.best - ends[1]))

    def __str__(self) -> str:
        if self.status:
            return f"{self.best:z.4g}"
        lower, upper = self.nearest
        return f"{self.best:z.4g} -{max(self.best - lower, 0):.4g} +{max(upper - self.best, 0):.4g}"


def to_measure(model: gpjax.Model, named: Sequence[str]) -> list[str]:
    """The parameters that were `named`, and then the others of interest that float."""
    return list(dict.fromkeys([*named, *facts.floating_pois(model)]))


def measure(model: gpjax.Model, observed: np.ndarray, fit: gpjax.PostFit, name: str) -> Measured:
    found = gpjax.likelihood_interval(model, observed, parameter=name)
    best = float(np.asarray(fit.value)[fit.names.index(name)])
    if found.status:
        return Measured(name, best, [(math.nan, math.nan)], ("", ""), int(found.status))
    pieces = [(low, high) for low, high in np.asarray(found.pieces).tolist() if low <= high]
    ends = np.array([pieces[0][0], pieces[-1][1]])
    parameter = next(p for p in (*model.pois, *model.parameters) if p.name == name)
    with keeping():
        # Just inside, since an end at which a yield is zero may round to either side.
        inside = np.where(np.isfinite(ends), ends, best) * (1 - _NOISE) + best * _NOISE
        rise = np.asarray(gpjax.likelihood_scan(model, observed, inside, parameter=name))
    below, above = (
        ""
        if not (np.isfinite(end) and short)
        else "lies its bound"
        if end == bound
        else "a yield would be negative"
        for end, short, bound in zip(
            ends, rise < _NEARLY_ONE, (parameter.lower, parameter.upper), strict=True
        )
    )
    return Measured(name, best, pieces, (below, above), 0)


class LikelihoodCurve(NamedTuple):
    name: str
    values: np.ndarray
    rise: np.ndarray


class LikelihoodMap(NamedTuple):
    names: tuple[str, str]
    grid: np.ndarray  # [y, x, 2]
    rise: np.ndarray  # [y, x]
    best: tuple[float, float]


def curve(model: gpjax.Model, observed: np.ndarray, one: Measured) -> LikelihoodCurve:
    values = np.union1d(np.linspace(*_span(model, observed, one), _POINTS_ON_CURVE), one.best)
    rise = gpjax.likelihood_scan(model, observed, values, parameter=one.name)
    return LikelihoodCurve(one.name, values, np.asarray(rise))


def plane(
    model: gpjax.Model, observed: np.ndarray, x: Measured, y: Measured, points: int = 41
) -> LikelihoodMap:
    sides = (np.linspace(*_span(model, observed, one), points) for one in (x, y))
    grid, names = np.stack(np.meshgrid(*sides), axis=-1), (x.name, y.name)
    rise = gpjax.likelihood_scan(model, observed, grid, parameter=names)
    return LikelihoodMap(names, grid, np.asarray(rise), (x.best, y.best))


def _span(model: gpjax.Model, observed: np.ndarray, one: Measured) -> tuple[float, float]:
    """What a figure shows. Where the likelihood never falls so far, that is a few errors."""
    cl = math.erf(math.sqrt(_TOP_OF_FIGURE / 2))
    with keeping():
        wide = gpjax.likelihood_interval(model, observed, parameter=one.name, cl=cl)
    errors = [abs(end - one.best) for end in (one.lower, one.upper) if math.isfinite(end)]
    reach = 4 * max(errors, default=0.0) or abs(one.best) or 1.0
    lower, upper = float(wide.lower), float(wide.upper)
    return (
        lower if math.isfinite(lower) else one.best - reach,
        upper if math.isfinite(upper) else one.best + reach,
    )
