"""The public calls that say what a profile fit did."""

import difflib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments, real, scalar
from gpjax._api.edge import marked, nan_where, public, without_gradient
from gpjax._api.fit_results import ChannelLabels, GoodnessOfFit, Impacts, LimitImpacts, PostFit
from gpjax._api.remarks import EventsUnexplained, FittedAtBound
from gpjax._diagnostics import fits, goodness
from gpjax._diagnostics.impacts import on_limit, on_s
from gpjax._diagnostics.postfit import Errors, Summary, errors, summary
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.asymptotic import Asymptotic
from gpjax._methods.counting import Stream
from gpjax._methods.method import Method
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.freezing import nominal_and_sigma
from gpjax._model.model import Model, Numbers
from gpjax._model.names import abridged
from gpjax._notices import Failed, warn
from gpjax._numerics.arrays import AnyArray, namespace, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise
from gpjax._numerics.random import seed_from
from gpjax._numerics.status import Status, failure

T = TypeVar("T")

_ASYMPTOTIC = Asymptotic()
# A warning has at most so many names.
_MOST_NAMES = 8
_NO_DERIVATIVE = (
    "no derivative: the diagnostics of a fit have none; differentiate gpjax.fit or a limit instead"
)
_NO_FIT = "the fit did not converge"


@public
def postfit(model: Model, observed: Numbers, *, s: ArrayLike | None = None) -> PostFit:
    """Fit the profile likelihood, and give every parameter's value, error and pull, and the yields.

    s may be negative, as far as every channel's yield stays positive. An eager call warns of a
    parameter at a bound, and names those that the data cannot tell apart.

    Arguments:
        model: Any model.
        observed: The count in each channel, which may be fractional.
        s: A value at which to hold s, such as 0 for the background-only fit. By default it floats.

    Returns:
        A `PostFit`.

    >>> gpjax.postfit(gpjax.Model(1, 100, 15, names=["sr"]), 130, s=0)
    PostFit(status=OK)
    name            value        pull
    s               0                   fixed
    background[sr]  1.31 ± 0.57  +1.31
    """
    arguments, observed, strength = _checked(model, observed, s)
    index = model._index()
    names, places = ("s", *index.names), np.append(0, 1 + index.theta)
    cells = np.stack(list(index.processes.values()))

    def fitted(joint: Joint, observed: Array, s: Array) -> tuple[fits.Refit, Errors, Summary]:
        best = fits.best_fit(joint, observed, s)
        found = errors(joint, observed, best, s != s)
        return best, found, summary(joint, best.x, found, places, cells)

    best, found, values = _in_turn(fitted, model._joint(), observed, strength)
    status = _status(arguments, best.converged & best.feasible & found.minimum)
    _warn(_failure(status, best, found, names, places), _pressed(status, found, names, places))
    if checks.known(status) == Status.OK.value and best.nll == np.inf:
        _warn(EventsUnexplained())
    failed = status != Status.OK.value
    values, total, total_sigma = nan_where(failed, (values, best.totals, found.total_sigma))
    peaks = nominal_and_sigma(model._joint().parameters, model._outline)
    nominal, width = (namespace(x).append(np.nan, x) for x in peaks)
    regions = tuple((name, run.start, run.stop) for name, run in index.regions)
    return PostFit(
        names=names,
        value=values.value,
        sigma=values.sigma,
        correlation=values.correlation,
        pull=(values.value - nominal) / width,
        at_bound=found.at_bound[places] & ~failed,
        yields=dict(zip(index.processes, values.yields, strict=True)),
        total=total,
        total_sigma=total_sigma,
        status=status,
        _width=width,
        _signal=values.signal,
        _labels=ChannelLabels(tuple(index.signals), regions, model._binning),
    )


@public
def impacts(model: Model, observed: Numbers) -> Impacts:
    """How far the fitted s moves when one parameter is held an error away from its fitted value.

    The others are refitted, starting from the best fit. The held value stays within the
    parameter's bounds. One that is frozen or at a bound has no error, and so no impact.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional.

    Returns:
        An `Impacts`.

    >>> gpjax.impacts(gpjax.Model(1, 100, 15, names=["sr"]), 130)
    Impacts(status=OK)
    name            up   down
    background[sr]  -15  +15
    """
    arguments, observed, strength = _checked(model, observed, None)
    index = model._index()
    names, places = ("s", *index.names), np.append(0, 1 + index.theta)

    def shifted(joint: Joint, observed: Array, s: Array) -> tuple[fits.Refit, Errors, Array]:
        best = fits.best_fit(joint, observed, s)
        found = errors(joint, observed, best, s != s)
        changes = on_s(joint, observed, best, found, places[1:])
        return best, found, changes

    best, found, changes = _in_turn(shifted, model._joint(), observed, strength)
    status = _status(arguments, best.converged & best.feasible & found.minimum)
    lost = (changes != changes).any(axis=0)
    _warn(
        _failure(status, best, found, names, places) or _lost(lost, index.names, "held"),
        _pressed(status, found, names, places),
    )
    up, down = nan_where(status != Status.OK.value, changes)
    status = marked(status, (status == Status.OK.value) & lost.any(), Status.NOT_CONVERGED)
    return Impacts(index.names, up, down, status)


@public
def limit_impacts(
    model: Model, observed: Numbers | None = None, *, cl: ArrayLike = 0.95
) -> LimitImpacts:
    """What the expected limit would gain if a parameter, or a group of them, were known exactly.

    Each value is the median expected asymptotic limit of `model.freeze(name)` over that of `model`.

    Arguments:
        model: Any model with a signal.
        observed: The counts to which the background is first fitted, with the same parameters
            frozen. Without them the nominal background is taken.
        cl: The confidence level.

    Returns:
        A `LimitImpacts`, for each parameter that is not per channel, and each group.

    >>> result = gpjax.limit_impacts(gpjax.Model(1, 100, 15))
    >>> print(f"{result.value[result.names.index('constrained')]:.2f}")
    0.58
    """
    arguments = Arguments(model, "profile")
    counts = None if observed is None else arguments.observed(observed, whole=False)
    level, index, groups = arguments.cl(cl), model._index(), model.groups
    place = dict(zip(index.names, 1 + index.theta, strict=True))
    per_channel = set(groups["per_channel"])
    sets: dict[str, tuple[str, ...]] = {name: (name,) for name in place if name not in per_channel}
    # `freeze` takes a name for a parameter's before a group's.
    sets |= {name: (name,) if name in place else members for name, members in groups.items()}
    joint = model._joint()
    frozen = np.zeros((1 + joint.size, len(sets)), bool)
    for column, members in enumerate(sets.values()):
        frozen[[place[name] for name in members], column] = True

    member, p = np.zeros(joint.size, int), joint.parameters
    member[index.theta] = 1 + np.arange(len(index.theta))
    xp = namespace(p)
    nominal = xp.append(0.0, nominal_and_sigma(p, model._outline)[0])[member]
    nominal = xp.append(0.0, xp.where(p.fixed, p.start, nominal))

    def ratios(joint: Joint, observed: Array | None, nominal: Array, cl: Array) -> Array:
        return on_limit(joint, observed, frozen, nominal, cl)

    value = _in_turn(ratios, joint, counts, nominal, level)
    lost = value != value
    status = _status(arguments, ~lost.any())
    if not checks.traced(lost) and lost.all():
        _warn(_not_converged("the model's own expected limit was not found"))
    else:
        _warn(_lost(lost, tuple(sets), "frozen"))
    return LimitImpacts(tuple(sets), nan_where(arguments.bad, value), status)


@public
def likelihood_scan(
    model: Model, observed: Numbers, values: Numbers, *, parameter: str = "s"
) -> Array:
    """-2Δ log L from the best fit, with one parameter held at each value and all else refitted.

    Arguments:
        model: Any model with a signal.
        observed: The count in each channel, which may be fractional.
        values: Where to hold the parameter, in an array of any shape.
        parameter: "s", or a name from `model.parameters`. Its own constraint is included.

    Returns:
        An array like `values`. It is infinite outside the parameter's bounds and where a yield
        would be negative, and NaN, with a warning, where a fit has failed.

    >>> print(gpjax.likelihood_scan(gpjax.Model(1, 4), 9, [-5, 0, 5]).round(3))
    [  inf 4.597 0.   ]
    """
    arguments, observed, _ = _checked(model, observed, None)
    values, place = _finite(arguments, "values", real("values", values)), _place(model, parameter)
    if not values.size:
        return values

    def scanned(joint: Joint, observed: Array, values: Array) -> tuple[Array, Array]:
        return fits.scan(joint, observed, place, values)

    rise, found = _in_turn(scanned, model._joint(), observed, values.ravel())
    if (seen := checks.known(found)) is not None and not seen.all():
        _warn(_not_converged(f"{_NO_FIT} at {np.sum(seen == 0)} of {seen.size} values"))
    return nan_where(~found | arguments.bad, rise).reshape(values.shape)


@public
def goodness_of_fit(
    model: Model, observed: Numbers, *, s: ArrayLike | None = None, method: Method = _ASYMPTOTIC
) -> GoodnessOfFit:
    """Test the fit against the saturated model: every count matched, every constraint at its peak.

    Arguments:
        model: Any model.
        observed: The count in each channel, which may be fractional.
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
    arguments, observed, strength = _checked(model, observed, s)
    joint = model._joint()
    p = joint.parameters
    dof = len(observed) - (p.free & ~p.fixed).sum() - int(s is None)
    stream = None
    if isinstance(method, Toys):
        stream = Stream.of(seed_from(method.key), method.n, method.mesh, method.progress)

    found = _in_turn(goodness.saturated_test, joint, observed, strength, np.int64(0) + dof, stream)
    status = marked(found.status, arguments.bad, Status.BAD_INPUT)
    if (seen := checks.known(status)) is not None and seen:
        code = Status(int(seen))
        _warn(Failed(code.name, *_NO_P_VALUE[code], what="p-value"))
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
    model: Model, observed: Numbers, s: ArrayLike | None
) -> tuple[Arguments, AnyArray, AnyArray]:
    """The counts, and the value at which s is held, which is NaN if it floats."""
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
    counts = arguments.observed(observed, whole=False)
    if s is None:
        return arguments, counts, np.array(np.nan)
    strength = _finite(arguments, "s", scalar("s", s))
    arguments.s(abs(strength))
    return arguments, counts, strength


def _finite(arguments: Arguments, name: str, x: Array) -> Array:
    fault = checks.Fault(name, x, ~namespace(x).isfinite(x), "it must be finite", per_channel=False)
    arguments.bad = arguments.bad | checks.failures(iter([fault]))
    return x


def _place(model: Model, parameter: str) -> int:
    """The place in x = (s, θ) of a parameter to scan."""
    if parameter == "s":
        return 0
    index = model._index()
    if parameter not in index.names:
        near = difflib.get_close_matches(str(parameter), index.names)
        hint = f"did you mean {' or '.join(map(repr, near))}?" if near else "see model.parameters"
        raise ValueError(f"parameter is {parameter!r}, which the model does not have; {hint}")
    place = int(index.theta[index.names.index(parameter)])
    if checks.known(model._joint().parameters.fixed[place]):
        raise ValueError(f"the parameter {parameter!r} is frozen; scan a model in which it floats")
    return 1 + place


def _in_turn(f: Callable[..., T], *inputs: object) -> T:
    """`f(*inputs)`, which a caller's `vmap` runs for one point at a time."""

    def at(point: tuple[object, ...]) -> tuple[None, T]:
        return None, f(*point)

    return to_numpy_if_concrete(pointwise(at, None)(without_gradient(inputs, _NO_DERIVATIVE))[1])


def _status(arguments: Arguments, found: AnyArray) -> Array:
    return marked(marked(0, ~found, Status.NOT_CONVERGED), arguments.bad, Status.BAD_INPUT)


def _warn(*notices: Warning | None) -> None:
    for notice in filter(None, notices):
        warn(notice)


def _not_converged(cause: str) -> Failed:
    return failure(Status.NOT_CONVERGED, cause)


def _listed(names: Sequence[str], mask: AnyArray) -> str:
    return abridged([repr(names[i]) for i in np.flatnonzero(mask).tolist()], _MOST_NAMES)


def _failure(
    status: AnyArray, best: fits.Refit, found: Errors, names: Sequence[str], places: np.ndarray
) -> Warning | None:
    """Why a fit or its Hessian has failed, if it is seen to have."""
    if not checks.known(status):
        return None
    if not best.feasible:
        return _not_converged("the fit found no point at which every yield is positive")
    if found.flat.any():
        return _not_converged(
            "the Hessian is singular, as the likelihood is flat in a direction that moves"
            f" {_listed(names, found.flat[places])}; freeze or constrain one of these"
        )
    return _not_converged("the Hessian is not positive definite" if best.converged else _NO_FIT)


def _pressed(
    status: AnyArray, found: Errors, names: Sequence[str], places: np.ndarray
) -> Warning | None:
    if checks.known(status) != Status.OK.value or not found.at_bound.any():
        return None
    pressed = tuple(names[i] for i in np.flatnonzero(found.at_bound[places]))
    return FittedAtBound(pressed, bool(found.at_bound[0]))


def _lost(lost: AnyArray, names: Sequence[str], how: str) -> Warning | None:
    if checks.traced(lost) or not lost.any():
        return None
    return _not_converged(f"{_NO_FIT} with {_listed(names, lost)} {how}")
