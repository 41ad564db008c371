"""The profile likelihood along a parameter: its scan, and its interval."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import real
from gpjax._api.at_bounds import warn_at_bounds
from gpjax._api.data import Data
from gpjax._api.diagnostics.calls import (
    NO_FIT,
    checked,
    fit_status,
    not_converged,
    not_finite,
    side_by_side,
)
from gpjax._api.edge import nan_where, public
from gpjax._api.fit_results import (
    LikelihoodInterval,
)
from gpjax._diagnostics import fits
from gpjax._diagnostics.interval import Pieces, PiecesQuality, region
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._likelihood.joint.joint import Joint
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._notices import warn
from gpjax._numerics.arrays import namespace, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.poisson import normal
from gpjax._numerics.status import Status

# A transformed call gives an interval so many pieces.
_PIECES = 4


@public
def likelihood_scan(
    model: Model,
    observed: Numbers | Data,
    values: Numbers,
    *,
    parameter: str | Sequence[str] | None = None,
) -> Array:
    """-2Δ log L from the best fit, with a parameter held at each value and all else refitted.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional, or a `Data`.
        values: Where to hold the parameter, in an array of any shape. For k parameters the last
            axis has k entries.
        parameter: Any name of `postfit`, or a tuple of them. Their own constraints are included.
            By default it is the only parameter of interest that floats.

    Returns:
        An array with an entry for each point. It is infinite outside a parameter's bounds and
        where a yield would be negative, and NaN, with a warning, where a fit has failed.

    >>> print(gpjax.likelihood_scan(gpjax.Model(1, 4), 9, [-5, 0, 5]).round(3))
    [  inf 4.597 0.   ]
    """
    arguments, data, _ = checked(model, observed, None)
    values = real("values", values)
    wrong = not_finite("values", values)
    wrong = namespace(wrong).broadcast_to(wrong, values.shape)
    if isinstance(parameter, Sequence) and not isinstance(parameter, str):
        places = tuple(map(arguments.place, parameter))
        if not places or len(set(places)) < len(places) or values.shape[-1:] != (len(places),):
            raise ValueError(
                f"values has shape {values.shape} for the parameters {parameter!r:.80}; name each"
                " parameter once, and give the last axis one entry for each"
            )
    else:
        places, values = (arguments.place(parameter),), values[..., None]
    if not values.size:
        return values[..., 0]

    def scanned(joint: Joint, data: DataSets, values: Array) -> fits.Profiled:
        return fits.scan(joint, data, places, values)

    joint, points = model._joint(), values.reshape(-1, len(places)).T
    rise, found, fitted = side_by_side(scanned, joint, joint, data, points)
    if (seen := checks.known(found)) is not None and not seen.all():
        warn(not_converged(f"{NO_FIT} at {np.sum(seen == 0)} of {seen.size} values"))
    warn_at_bounds(model, fitted, *places, free=False)
    bad = arguments.bad | wrong.reshape(-1, len(places)).any(axis=1)
    return nan_where(~found | bad, rise).reshape(values.shape[:-1])


@public
def likelihood_interval(
    model: Model,
    observed: Numbers | Data,
    *,
    parameter: str | None = None,
    cl: ArrayLike = 0.682689,
) -> LikelihoodInterval:
    """Where -2Δ log L is under the χ² quantile for `cl`, with all other parameters refitted.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional, or a `Data`.
        parameter: Any name of `postfit`. By default it is the only parameter of interest that
            floats. s may be negative, as far as every channel's yield stays positive.
        cl: The confidence level. The default is one standard deviation.

    Returns:
        A `LikelihoodInterval`, which has derivatives in the model's numbers and in the data.

    >>> found = gpjax.likelihood_interval(gpjax.Model(1, 4), 9)
    >>> print(f"{found.best_fit:.3f} {found.lower:.3f} {found.upper:.3f}")
    5.000 2.324 8.342
    """
    arguments, data, _ = checked(model, observed, None)
    place, level, joint = arguments.place(parameter), _quantile(arguments.cl(cl)), model._joint()

    def solve(given: tuple[Joint, DataSets, Array]) -> tuple[Pieces, PiecesQuality]:
        return region(*given[:2], place, given[2])

    found = pointwise(solve, points_at_once(joint))((joint, data, level))
    (best, pieces), (converged, fitted) = to_numpy_if_concrete(found)
    status, xp = fit_status(arguments, converged), namespace(pieces)
    count = xp.sum(~xp.isnan(pieces[:, 0]))
    lower, upper = pieces[0, 0], pieces[xp.maximum(count - 1, 0), 1]
    rows = _PIECES if tracing(pieces) else max(count, 1)
    pieces = xp.concatenate([pieces, np.full((_PIECES, 2), np.nan)])[:rows]
    if checks.known(status):
        warn(not_converged(NO_FIT))
    else:
        warn_at_bounds(model, fitted, place, free=False)
    values = nan_where(status != Status.OK.value, (best, lower, upper, pieces))
    return LikelihoodInterval(*values, status)


@jit()
def _quantile(cl: Array) -> Array:
    """Of the χ² distribution with one degree of freedom."""
    return normal((1 - cl) / 2) ** 2
