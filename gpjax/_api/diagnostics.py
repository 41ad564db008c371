"""The public calls that say what a profile fit did."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments, real, scalar
from gpjax._api.at_bounds import warn_at_bounds
from gpjax._api.data import Data
from gpjax._api.edge import marked, nan_where, public, without_gradient
from gpjax._api.fit_results import (
    ChannelLabels,
    GoodnessOfFit,
    Impacts,
    LikelihoodInterval,
    LimitImpacts,
    PostFit,
)
from gpjax._api.parameters import Named
from gpjax._api.remarks import EventsUnexplained, FittedAtBound, Idle, listed, warn_of_lost_toys
from gpjax._diagnostics import fits, goodness
from gpjax._diagnostics.impacts import on_fit, on_limit
from gpjax._diagnostics.interval import Pieces, PiecesQuality, region
from gpjax._diagnostics.postfit import Errors, Summary, errors, moving_summary, summary
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.asymptotic import Asymptotic
from gpjax._methods.counting import Stream
from gpjax._methods.method import Method
from gpjax._methods.profile.statistic import Profile
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.freezing import nominal_and_sigma
from gpjax._model.model import Model, Numbers
from gpjax._notices import Failed, warn
from gpjax._numerics.arrays import AnyArray, namespace, stop_gradient, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise, with_derivatives
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.poisson import normal
from gpjax._numerics.random import seed_from
from gpjax._numerics.status import Status, failure

T = TypeVar("T")

_ASYMPTOTIC = Asymptotic()
# A transformed call gives an interval so many pieces.
_PIECES = 4
_NO_DERIVATIVE = (
    "no derivative: this diagnostic has none; differentiate postfit, likelihood_interval or a limit"
)
_NO_FIT = "the fit did not converge"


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
    arguments, data, strength = _checked(model, observed, s)
    index, named, joint = model._index(), Named.of(model), model._joint()
    cells = np.stack(list(index.processes.values()))

    def fitted(joint: Joint, data: DataSets, s: Array) -> tuple[fits.Refit, Errors, Summary]:
        best = fits.best_fit(joint, data, s)
        found = errors(joint, data, best, s)
        return best, found, summary(joint, best.x, found, named.places, cells)

    best, found, values = _side_by_side(fitted, joint, *stop_gradient((joint, data, strength)))
    if tracing(joint, data, strength):
        given = joint, data, strength, best, named.places, cells
        values = with_derivatives(moving_summary, given, values)
    status = _status(arguments, best.converged & best.feasible & found.minimum)
    _warn(_failure(status, best, found, named), *_remarks(status, best, found, named))
    if checks.known(status) == Status.OK.value and checks.known(best.nll) == np.inf:
        _warn(EventsUnexplained())
    failed = status != Status.OK.value
    values = nan_where(failed, values)
    nominal, width = nominal_and_sigma(joint.parameters, model._outline)
    xp, free = namespace(nominal, width, values), np.full(named.pois, np.nan)
    nominal, width = xp.append(0 * named.places[: named.pois], nominal), xp.append(free, width)
    pull = (values.value - nominal) / xp.where(width > 0, width, 1.0)
    regions = tuple((name, run.start, run.stop) for name, run in index.regions)
    return PostFit(
        names=named.names,
        value=values.value,
        sigma=values.sigma,
        correlation=values.correlation,
        pull=xp.where(width > 0, pull, np.nan),
        at_bound=found.at_bound[named.places] & ~failed,
        yields=dict(zip(index.processes, values.yields, strict=True)),
        total=values.total,
        total_sigma=values.total_sigma,
        status=status,
        _width=width,
        _signal=values.signal,
        _labels=ChannelLabels(tuple(index.signals), regions, model._binning, named.pois),
    )


@public
def impacts(model: Model, observed: Numbers | Data, *, parameter: str | None = None) -> Impacts:
    """How far the fitted s moves when one parameter is held an error away from its fitted value.

    The others are refitted, starting from the best fit. The held value stays within the
    parameter's bounds. One that is frozen or at a bound has no error, and so no impact.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional, or a `Data`.
        parameter: The parameter whose fit to follow. By default it is the only one of interest that
            floats.

    Returns:
        An `Impacts`.

    >>> gpjax.impacts(gpjax.Model(1, 100, 15, names=["sr"]), 130)
    Impacts(status=OK)
    name            up   down
    background[sr]  -15  +15
    """
    arguments, data, strength = _checked(model, observed, None)
    named, joint, place = Named.of(model), model._joint(), arguments.place(parameter)

    def shifted(joint: Joint, data: DataSets, s: Array) -> tuple[fits.Refit, Errors, Array]:
        best = fits.best_fit(joint, data, s)
        found = errors(joint, data, best, s)
        return best, found, on_fit(joint, data, best, found, place, named.places[named.pois :])

    best, found, changes = _side_by_side(shifted, joint, joint, data, strength)
    status = _status(arguments, best.converged & best.feasible & found.minimum)
    lost, names = (changes != changes).any(axis=0), named.names[named.pois :]
    _warn(
        _failure(status, best, found, named) or _lost(lost, names, "held"),
        *_remarks(status, best, found, named),
    )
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
    blind = np.full(len(model.signal), np.nan)
    counts = blind if observed is None else arguments.observed(observed, whole=False)
    level, profile = arguments.cl(cl), arguments.profile(parameter)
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

    value = _side_by_side(ratios, joint, profile, counts, level)
    lost = value != value
    status = _status(arguments, ~lost.any())
    if not checks.traced(lost) and lost.all():
        _warn(_not_converged("the model's own expected limit was not found"))
    else:
        _warn(_lost(lost, tuple(sets), "frozen"))
    return LimitImpacts(tuple(sets), nan_where(arguments.bad, value), status)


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
    arguments, data, _ = _checked(model, observed, None)
    values = _finite(arguments, "values", real("values", values))
    if isinstance(parameter, tuple | list):
        places = tuple(map(arguments.place, parameter))
        if values.shape[-1:] != (len(set(places)),) or not 0 < len(places) == len(set(places)):
            raise ValueError(
                f"values has shape {values.shape} for the parameters {parameter!r:.80}; name each"
                " parameter once, and give the last axis one entry for each"
            )
    else:
        places, values = (arguments.place(cast(str | None, parameter)),), values[..., None]
    if not values.size:
        return values[..., 0]

    def scanned(joint: Joint, data: DataSets, values: Array) -> fits.Profiled:
        return fits.scan(joint, data, places, values)

    joint, points = model._joint(), values.reshape(-1, len(places)).T
    rise, found, fitted = _side_by_side(scanned, joint, joint, data, points)
    if (seen := checks.known(found)) is not None and not seen.all():
        _warn(_not_converged(f"{_NO_FIT} at {np.sum(seen == 0)} of {seen.size} values"))
    warn_at_bounds(model, fitted, *places, free=False)
    return nan_where(~found | arguments.bad, rise).reshape(values.shape[:-1])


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
    arguments, data, _ = _checked(model, observed, None)
    place, level, joint = arguments.place(parameter), _quantile(arguments.cl(cl)), model._joint()

    def solve(given: tuple[Joint, DataSets, Array]) -> tuple[Pieces, PiecesQuality]:
        return region(*given[:2], place, given[2])

    found = pointwise(solve, points_at_once(joint))((joint, data, level))
    (best, pieces), (converged, fitted) = to_numpy_if_concrete(found)
    status, xp = _status(arguments, converged), namespace(pieces)
    count = xp.sum(pieces[:, 0] == pieces[:, 0])
    lower, upper = pieces[0, 0], pieces[xp.maximum(count - 1, 0), 1]
    rows = _PIECES if tracing(pieces) else max(count, 1)
    pieces = xp.concatenate([pieces, np.full((_PIECES, 2), np.nan)])[:rows]
    if checks.known(status):
        _warn(_not_converged(_NO_FIT))
    else:
        warn_at_bounds(model, fitted, place, free=False)
    return LikelihoodInterval(*nan_where(status != 0, (best, lower, upper, pieces)), status)


@jit()
def _quantile(cl: Array) -> Array:
    """Of the χ² distribution with one degree of freedom."""
    return normal((1 - cl) / 2) ** 2


@public
def goodness_of_fit(
    model: Model,
    observed: Numbers | Data,
    *,
    s: ArrayLike | None = None,
    method: Method = _ASYMPTOTIC,
) -> GoodnessOfFit:
    """Test the fit against the saturated model: every count matched, every constraint at its peak.

    Arguments:
        model: Any model.
        observed: The count in each channel, which may be fractional, or a `Data`.
        s: A value at which to hold s, such as 0 to test the background alone. By default it floats.
        method: `Asymptotic()` takes p from the χ² distribution, which needs several events in each
            channel. `Toys(n, key, statistic="profile")` counts it in toys drawn at the fit.

    Returns:
        A `GoodnessOfFit`.

    >>> gpjax.goodness_of_fit(gpjax.Model(1, [40, 60]), [52, 48])
    GoodnessOfFit(statistic=5.63849, dof=1, p=0.0175703, status=OK)
    """
    if not isinstance(method, Asymptotic | Toys) or method.statistic != "profile":
        raise ValueError(
            f'method is {method!r}; give Asymptotic() or Toys(n, key, statistic="profile")'
        )
    arguments, data, strength = _checked(model, observed, s)
    joint = model._joint()
    stream = None
    if isinstance(method, Toys):
        stream = Stream.of(seed_from(method.key), method.n, method.mesh, method.progress)

    given = joint, data, strength, stream
    found, (dof, idle) = _side_by_side(goodness.saturated_test, None if stream else joint, *given)
    status = marked(found.status, arguments.bad, Status.BAD_INPUT)
    if (seen := checks.known(status)) is not None and seen:
        code = Status(int(seen))
        _warn(Failed(code.name, *_NO_P_VALUE[code], what="p-value"))
    if seen is not None and idle.any():
        _warn(Idle(Named.of(model).where(idle)))
    warn_of_lost_toys(found.lost, status)
    error = None if stream is None else found.error
    p_value, error = nan_where(status != Status.OK.value, (found.p, error))
    statistic = nan_where(arguments.bad, found.statistic)
    return GoodnessOfFit(statistic, dof.astype(np.int32), p_value, error, status)


_NO_P_VALUE = {
    Status.NOT_CONVERGED: (_NO_FIT, "", ""),
    Status.TOO_FEW_TOYS: ("hardly any toy fits as badly as the data", "use more toys", ""),
    Status.INACCURATE: (
        "no degree of freedom is left for a χ² test",
        'use Toys(n, key, statistic="profile")',
        "add --toys 1000",
    ),
}


def _checked(
    model: Model, observed: Numbers | Data, s: ArrayLike | None
) -> tuple[Arguments, DataSets, AnyArray]:
    """The data, and the value at which s is held, which is NaN if it floats."""
    if s is None and isinstance(model, Model) and not model._has_signal:
        raise ValueError(
            "the model has no signal, so s cannot be fitted; only postfit and goodness_of_fit"
            " take it, with s=0"
        )
    arguments = Arguments(model, "profile", needs_signal=s is None)
    if observed is None:
        raise ValueError(
            "observed is None, and a fit needs counts; in a blind analysis fit the nominal"
            " background, with observed=model.background"
        )
    data = arguments.data(observed)
    if s is None:
        return arguments, data, np.array(np.nan)
    strength = _finite(arguments, "s", scalar("s", s))
    arguments.s(abs(strength))
    return arguments, data, strength


def _finite(arguments: Arguments, name: str, x: Array) -> Array:
    fault = checks.Fault(name, x, ~namespace(x).isfinite(x), "it must be finite", per_channel=False)
    arguments.bad = arguments.bad | checks.failures(iter([fault]))
    return x


def _side_by_side(f: Callable[..., T], joint: Joint | None, *inputs: object) -> T:
    """`f(*inputs)`. A `vmap` runs as many points at once as suit the `joint`, or else one."""

    def at(point: tuple[object, ...]) -> tuple[None, T]:
        return None, f(*point)

    mapped = pointwise(at, joint and points_at_once(joint))
    return to_numpy_if_concrete(mapped(without_gradient(inputs, _NO_DERIVATIVE))[1])


def _status(arguments: Arguments, found: AnyArray) -> Array:
    return marked(marked(0, ~found, Status.NOT_CONVERGED), arguments.bad, Status.BAD_INPUT)


def _warn(*notices: Warning | None) -> None:
    for notice in filter(None, notices):
        warn(notice)


def _not_converged(cause: str) -> Failed:
    return failure(Status.NOT_CONVERGED, cause)


def _failure(status: AnyArray, best: fits.Refit, found: Errors, named: Named) -> Failed | None:
    """Why a fit or its Hessian has failed, if it is seen to have."""
    if not checks.known(status):
        return None
    if not best.feasible:
        return _not_converged("the fit found no point at which every yield is positive")
    if found.flat.any():
        return _not_converged(
            "the Hessian is singular, as the likelihood is flat in a direction that moves"
            f" {listed(named.where(found.flat))}; freeze or constrain one of these"
        )
    return _not_converged("the Hessian is not positive definite" if best.converged else _NO_FIT)


def _remarks(status: AnyArray, best: fits.Refit, found: Errors, named: Named) -> Iterator[Warning]:
    if checks.known(status) != Status.OK.value:
        return
    if found.at_bound.any():
        yield FittedAtBound(named.where(found.at_bound), bool(best.s_at_bound))
    if found.idle.any():
        yield Idle(named.where(found.idle))


def _lost(lost: AnyArray, names: Sequence[str], how: str) -> Failed | None:
    if checks.traced(lost) or not lost.any():
        return None
    which = tuple(names[i] for i in np.flatnonzero(lost))
    return _not_converged(f"{_NO_FIT} with {listed(which)} {how}")
