"""The calls that rank the parameters by what they do to the fit, and to the expected limit."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments
from gpjax._api.data import Data
from gpjax._api.diagnostics.calls import (
    NO_FIT,
    checked,
    fit_status,
    not_converged,
    side_by_side,
    warn_of_fit,
)
from gpjax._api.edge import marked, nan_where, public
from gpjax._api.fit_results import (
    Impacts,
    LimitImpacts,
)
from gpjax._api.parameters import Named, constraint_widths
from gpjax._api.remarks import listed
from gpjax._diagnostics import fits
from gpjax._diagnostics.impacts import at_interval_ends, on_fit, on_limit
from gpjax._diagnostics.postfit import Errors, errors
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.profile.statistic import Profile
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._notices import warn
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.status import Status

Shift = Literal["hessian", "profile", "prefit"]


@public
def impacts(
    model: Model,
    observed: Numbers | Data,
    *,
    parameter: str | None = None,
    shift: Shift = "hessian",
) -> Impacts:
    """How far the fitted s moves when one parameter is held an error away from its fitted value.

    The others are refitted, starting from the best fit. The held value stays within the
    parameter's bounds. One that has no error, such as a frozen one, has no impact.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional, or a `Data`.
        parameter: The parameter whose fit to follow. By default it is the only one of interest that
            floats.
        shift: Which error. "hessian" is the `sigma` of `postfit`, which is 0 at a bound. "profile"
            goes to the ends of the parameter's own `likelihood_interval`, as Combine does.
            "prefit" is its constraint's width, which a free factor lacks.

    Returns:
        An `Impacts`.

    >>> gpjax.impacts(gpjax.Model(1, 100, 15, names=["sr"]), 130)
    Impacts(status=OK)
    name            up   down
    background[sr]  -15  +15
    """
    if not isinstance(shift, str) or shift not in get_args(Shift):
        raise ValueError(f'shift is {shift!r:.80}; give "hessian", "profile" or "prefit"')
    arguments, data, strength = checked(model, observed, None)
    named, joint, place = Named.of(model), model._joint(), arguments.place(parameter)
    names, places = named.names[named.pois :], named.places[named.pois :]

    def shifted(
        joint: Joint, data: DataSets, s: Array, widths: AnyArray | None
    ) -> tuple[fits.Refit, Errors, Array]:
        best = fits.best_fit(joint, data, s)
        found = errors(joint, data, best, s)
        if shift == "profile":
            return best, found, at_interval_ends(joint, data, best, found, place, places)
        steps = found.sigma if widths is None else widths
        return best, found, on_fit(joint, data, best, found, place, places, steps)

    widths = constraint_widths(model) if shift == "prefit" else None
    best, found, changes = side_by_side(shifted, joint, joint, data, strength, widths)
    status = fit_status(arguments, best.converged & best.feasible & found.minimum)
    lost = (changes != changes).any(axis=0)
    warn_of_fit(status, best, found, named)
    if checks.known(status) == Status.OK.value:
        _warn_of_lost(lost, names, "held")
    up, down = nan_where(status != Status.OK.value, changes)
    status = marked(status, (status == Status.OK.value) & lost.any(), Status.NOT_CONVERGED)
    return Impacts(names, up, down, status)


@public
def limit_impacts(
    model: Model,
    observed: Numbers | Data | None = None,
    *,
    cl: ArrayLike = 0.95,
    parameter: str | None = None,
) -> LimitImpacts:
    """What the expected limit would gain if a parameter, or a group of them, were known exactly.

    Each value is the median expected asymptotic limit with those parameters held at the fit behind
    the band, over that with none held.

    Arguments:
        model: Any model with a signal.
        observed: The counts to which the background is first fitted. Without them the nominal
            background is taken.
        cl: The confidence level.
        parameter: As for `cls`.

    Returns:
        A `LimitImpacts`, for each parameter that is not per channel, and each group.

    >>> result = gpjax.limit_impacts(gpjax.Model(1, 100, 15))
    >>> print(f"{result.value[result.names.index('constrained')]:.2f}")
    0.58
    """
    arguments = Arguments(model, "profile")
    counts = arguments.observed_or_blind(observed)
    level, profile = arguments.cl(cl), arguments.tested(parameter)
    index, groups, joint = model._index(), model.groups, model._joint()
    place = dict(zip(index.names, 1 + index.theta, strict=True))
    per_channel = set(groups["per_channel"])
    sets: dict[str, tuple[str, ...]] = {name: (name,) for name in place if name not in per_channel}
    # `freeze` takes a name for a parameter's before a group's.
    sets |= {name: (name,) if name in place else members for name, members in groups.items()}
    frozen = np.zeros((1 + joint.size, len(sets)), bool)
    for column, members in enumerate(sets.values()):
        frozen[[place[name] for name in members], column] = True

    def ratios(profile: Profile, observed: Array, cl: Array) -> Array:
        return on_limit(profile, observed, frozen, cl)

    value = side_by_side(ratios, joint, profile, counts, level)
    lost = value != value
    status = fit_status(arguments, ~lost.any())
    if not checks.traced(lost) and lost.all():
        warn(not_converged("the model's own expected limit was not found"))
    else:
        _warn_of_lost(lost, tuple(sets), "frozen")
    return LimitImpacts(tuple(sets), nan_where(arguments.bad, value), status)


def _warn_of_lost(lost: AnyArray, names: Sequence[str], how: str) -> None:
    if not checks.traced(lost) and lost.any():
        which = tuple(name for name, failed in zip(names, lost, strict=True) if failed)
        warn(not_converged(f"{NO_FIT} with {listed(which)} {how}"))
