"""The parameters and the yields, with their errors, before and after a profile fit."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments
from gpjax._api.data import Data
from gpjax._api.diagnostics.calls import (
    checked,
    fit_status,
    held_strength,
    side_by_side,
    warn_of_fit,
)
from gpjax._api.edge import marked, nan_where, public
from gpjax._api.fit_results import (
    ChannelLabels,
    PostFit,
)
from gpjax._api.parameters import Named, constraint_widths
from gpjax._api.remarks import EventsUnexplained
from gpjax._diagnostics import fits
from gpjax._diagnostics.postfit import Errors, Summary, before_fit, errors, moving_summary, summary
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._likelihood.joint.joint import Joint
from gpjax._model import checks
from gpjax._model.freezing import nominal_and_sigma
from gpjax._model.model import Model, Numbers
from gpjax._notices import warn
from gpjax._numerics.arrays import AnyArray, namespace, stop_gradient, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise, with_derivatives
from gpjax._numerics.compilation import tracing
from gpjax._numerics.status import Status, failure


@public
def postfit(model: Model, observed: Numbers | Data, *, s: ArrayLike | None = None) -> PostFit:
    """Fit the profile likelihood, and give every parameter's value, error and pull, and the yields.

    s may be negative, as far as every channel's yield stays positive. An eager call warns of a
    parameter at a bound, and names those that the data cannot tell apart.

    Arguments:
        model: Any model.
        observed: The count in each channel, which may be fractional, or a `Data`.
        s: A value at which to hold s, such as 0 for the background-only fit. By default it floats.
            Where there are several parameters of interest, it holds them all.

    Returns:
        A `PostFit`, which has derivatives in the model's numbers and in the data.

    >>> gpjax.postfit(gpjax.Model(1, 100, 15, names=["sr"]), 130, s=0)
    PostFit(status=OK)
    name            value        pull
    s               0                   fixed
    background[sr]  1.31 ± 0.57  +1.31
    """
    arguments, data, strength = checked(model, observed, s)
    named, joint, cells = Named.of(model), model._joint(), _cells(model)

    def fitted(joint: Joint, data: DataSets, s: Array) -> tuple[fits.Refit, Errors, Summary]:
        best = fits.best_fit(joint, data, s)
        found = errors(joint, data, best, s)
        return best, found, summary(joint, best.x, found, named.places, cells)

    best, found, values = side_by_side(fitted, joint, *stop_gradient((joint, data, strength)))
    if tracing(joint, data, strength):
        given = joint, data, strength, best, named.places, cells
        values = with_derivatives(moving_summary, given, values)
    status = fit_status(arguments, best.converged & best.feasible & found.minimum)
    warn_of_fit(status, best, found, named)
    if checks.known(status) == Status.OK.value and checks.known(best.nll) == np.inf:
        warn(EventsUnexplained())
    return _result(model, values, found.at_bound[named.places], status)


@public
def prefit(model: Model, *, s: ArrayLike = 0) -> PostFit:
    """The yields and their errors before any fit, from the nominal values and the constraints.

    Free factors and frozen parameters have no error.

    Arguments:
        model: Any model.
        s: The signal strength. Where there are several parameters of interest, all take this value.

    Returns:
        A `PostFit`, which has derivatives in the model's numbers.

    >>> before = gpjax.prefit(gpjax.Model(1, 100, 15), s=30)
    >>> print(before.total, before.total_sigma)
    [130.] [15.]
    """
    arguments = Arguments(model, "profile", needs_signal=False)
    strength, named, joint = held_strength(arguments, s), Named.of(model), model._joint()
    widths, cells = constraint_widths(model), _cells(model)

    def nominal(given: tuple[Joint, Array, AnyArray]) -> tuple[Summary, None]:
        return before_fit(*given, named.places, cells), None

    mapped = pointwise(nominal, points_at_once(joint))
    values, _ = to_numpy_if_concrete(mapped((joint, strength, widths)))
    wrong = ~namespace(values).isfinite(values.yield_sigma).all()
    status = marked(marked(0, wrong, Status.INACCURATE), arguments.bad, Status.BAD_INPUT)
    if checks.known(status):
        warn(failure(Status.INACCURATE, "a yield has no finite value or slope at this s"))
    return _result(model, values, np.zeros(len(named.names), bool), status)


def _cells(model: Model) -> np.ndarray:
    """[processes, P, C]: where each process is in the model's yields."""
    return np.stack(list(model._index().processes.values()))


def _result(model: Model, values: Summary, at_bound: AnyArray, status: Array) -> PostFit:
    index, named, failed = model._index(), Named.of(model), status != Status.OK.value
    values = nan_where(failed, values)
    nominal, width = nominal_and_sigma(model._joint().parameters, model._outline)
    xp, unconstrained = namespace(nominal, width, values, at_bound), np.full(named.pois, np.nan)
    nominal, width = xp.append(np.zeros(named.pois), nominal), xp.append(unconstrained, width)
    pull = (values.value - nominal) / xp.where(width > 0, width, 1.0)
    regions = tuple((name, run.start, run.stop) for name, run in index.regions)
    return PostFit(
        names=named.names,
        value=values.value,
        sigma=values.sigma,
        correlation=values.correlation,
        pull=xp.where(width > 0, pull, np.nan),
        at_bound=xp.where(failed, False, at_bound),
        yields=dict(zip(index.processes, values.yields, strict=True)),
        yield_sigma=dict(zip(index.processes, values.yield_sigma, strict=True)),
        total=values.total,
        total_sigma=values.total_sigma,
        status=status,
        _width=width,
        _signal=values.signal,
        _labels=ChannelLabels(tuple(index.signals), regions, model._binning, named.pois),
    )
