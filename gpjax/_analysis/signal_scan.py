"""The profile likelihood around the best s, and the interval where -2 log L rises by 1.

`gpjax.fit` keeps s above zero. This follows `gpjax.postfit`, in which it may be negative.
"""

import math
from typing import NamedTuple

import numpy as np

import gpjax

# Each pass fits this many points on each side, at first out to so many standard deviations.
_POINTS, _REACH = 16, 3.5
# Two passes are usual. The rest are for a likelihood that is far wider than its Hessian says.
_MOST_PASSES = 8
# An end is bracketed to this fraction of a standard deviation, and then interpolated. Where the
# yields turn negative there is nothing to interpolate, so the bracket must be finer.
_BRACKET, _BRACKET_AT_EDGE = 0.02, 1e-4


class SignalScan(NamedTuple):
    s: np.ndarray  # ascending
    rise: np.ndarray  # -2Δ log L; infinite where a yield would be negative
    best: float
    lower: float  # infinite if the likelihood does not fall so far, and NaN if the fits failed
    upper: float
    cut_off: bool  # whether `lower` is the least s that leaves every yield positive

    def __str__(self) -> str:
        return f"{self.best:z.4g} -{self.best - self.lower:.4g} +{self.upper - self.best:.4g}"


def scan_signal(model: gpjax.Model, observed: np.ndarray, fit: gpjax.PostFit) -> SignalScan:
    best, sigma = (float(np.asarray(x)[0]) for x in (fit.value, fit.sigma))
    # At its bound s has no sigma, and one event sets the scale.
    unit = sigma or 1 / float(np.abs(model.signal).sum())
    steps = np.array([[-unit], [unit]])
    # Distances from the best fit, with a row for each side.
    distance, rise, wanted = np.zeros((2, 1)), np.zeros((2, 1)), [(0.0, _REACH)] * 2
    for _ in range(_MOST_PASSES):
        more = np.array([np.linspace(*ends, _POINTS + 1)[1:] for ends in wanted])
        found = np.asarray(gpjax.likelihood_scan(model, observed, best + steps * more))
        distance, rise = np.hstack([distance, more]), np.hstack([rise, found])
        below, above = sides = list(map(_crossing, distance, rise))
        if all(side.settled for side in sides):
            break
        wanted = [(side.inside, side.outside) for side in sides]
    s, first = np.unique(best + steps * distance, return_index=True)
    lower, upper = best - unit * below.estimate, best + unit * above.estimate
    return SignalScan(s, rise.ravel()[first], best, lower, upper, below.at_edge)


class _Crossing(NamedTuple):
    """Where the rise first passes 1 on one side, and the two distances to look between next."""

    estimate: float
    inside: float
    outside: float
    settled: bool
    at_edge: bool = False


def _crossing(distance: np.ndarray, rise: np.ndarray) -> _Crossing:
    order = np.argsort(distance)
    known = order[~np.isnan(rise[order])]
    x, root = distance[known], np.sqrt(np.maximum(rise[known], 0))
    if root.max() <= 1:
        lost = x[-1] < distance.max()
        return _Crossing(math.nan if lost else math.inf, x[-1], 8 * distance.max(), settled=lost)
    at = int(np.argmax(root > 1))
    inside, outside = x[at - 1 : at + 1]
    if np.isinf(root[at]):
        return _Crossing(inside, inside, outside, outside - inside < _BRACKET_AT_EDGE, at_edge=True)
    # The root of a parabola is straight.
    estimate = float(np.interp(1, root[at - 1 : at + 1], [inside, outside]))
    return _Crossing(estimate, inside, outside, outside - inside < _BRACKET * max(estimate, 1))
