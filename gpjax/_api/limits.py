"""The public calls that take a method: CLs, significance and limits."""

from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments
from gpjax._api.at_bounds import warn_at_bounds
from gpjax._api.data import Data
from gpjax._api.driver import solve
from gpjax._api.edge import marked, nan_where, public, reported
from gpjax._api.free_factors import reported_limit
from gpjax._api.parameters import Named
from gpjax._api.remarks import SeveralCrossings, warn_of_infinite, warn_of_lost_toys
from gpjax._api.results import CLs, ExpectedLimit, Limit, Significance
from gpjax._inference import tasks
from gpjax._inference.fallback import Task
from gpjax._inference.tasks import Request, Result
from gpjax._methods.calculator import WORST_LIMIT, WORST_PROBABILITY
from gpjax._methods.exact import Exact
from gpjax._methods.method import Method
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._notices import warn
from gpjax._numerics.arrays import namespace
from gpjax._numerics.status import Status

_EXACT = Exact()
_BAND = (-2, -1, 0, 1, 2)

# The relative errors that Exact aims at. A smaller one calls on its slower fallbacks more often.
_CLS, _P_VALUE = Task(tasks.cls, aim=2e-3), Task(tasks.significance, aim=1e-2)
_LIMIT, _EXPECTED_LIMIT = Task(tasks.limit, aim=1e-3), Task(tasks.limit, aim=2e-3)
# A CLs that is surely below this excludes at any level, whatever its relative error. An observed
# one may be quoted for itself, and so must be far smaller.
_NEGLIGIBLE_EXPECTED_CLS, _NEGLIGIBLE_CLS = 1e-5, 1e-12


@public
def cls(
    model: Model,
    observed: Numbers | Data,
    s: Numbers,
    *,
    method: Method = _EXACT,
    parameter: str | None = None,
) -> CLs:
    """CLs = P(Q ≤ observed Q | s) / P(Q ≤ observed Q | 0).

    Q is the marginal likelihood ratio, unless the method has another statistic.

    Arguments:
        model: The signal and the background.
        observed: The count in each channel.
        s: The signal strength to test, or an array of them.
        method: `Exact()`, `Toys(n, key)`, `Saddlepoint()` or `Asymptotic()`.
        parameter: For the profile statistic, the parameter of interest or the free factor to test
            in place of s. By default it is the only parameter of interest that floats.

    Returns:
        A `CLs`, shaped like `s`.

    >>> gpjax.cls(gpjax.Model(1, 3), 3, s=3)
    CLs(value=0.233616, clsb=0.151204, clb=0.647232, status=OK)
    """
    arguments = _arguments(model, method)
    counts = _observed(arguments, method, observed)
    request = Request(counts, s=arguments.s(s, scales_signal=parameter in (None, "s")))
    result = _solve(_CLS, arguments, method, request, parameter)
    status = _status(result, arguments, method, _useless_cls(result, _NEGLIGIBLE_CLS))
    values = result.values, _error(result, method)
    (value, clsb, clb), error = reported(status, values)
    return CLs(value, clsb, clb, error, status)


@public
def expected_cls(
    model: Model,
    s: Numbers,
    *,
    sigmas: Numbers = _BAND,
    observed: Numbers | Data | None = None,
    method: Method = _EXACT,
    parameter: str | None = None,
) -> CLs:
    """CLs for the outcomes of `expected_limit`.

    Arguments:
        model: The signal and the background.
        s: The signal strength to test, or an array of them.
        sigmas: How many standard deviations into the background's distribution each outcome lies.
        observed: Counts to which the profile statistic first fits the nuisances, or None.
        method: As for `cls`.
        parameter: As for `cls`.

    Returns:
        A `CLs`, shaped [*s.shape, *sigmas.shape].

    >>> print(gpjax.expected_cls(gpjax.Model(1, 5.5), 6.0).value.round(3))
    [0.005 0.017 0.052 0.213 0.526]
    """
    arguments = _arguments(model, method)
    counts = _observed(arguments, method, observed, expected=True)
    request = Request(
        counts,
        s=arguments.s(s, scales_signal=parameter in (None, "s")),
        sigmas=arguments.sigmas(sigmas),
    )
    result = _solve(_CLS, arguments, method, request, parameter)
    status = _status(result, arguments, method, _useless_cls(result, _NEGLIGIBLE_EXPECTED_CLS))
    values = result.values, _error(result, method)
    (value, clsb, clb), error = reported(status, values)
    return CLs(value, clsb, clb, error, status)


@public
def significance(
    model: Model,
    observed: Numbers | Data,
    s: Numbers | None = None,
    *,
    method: Method = _EXACT,
    parameter: str | None = None,
) -> Significance:
    """The discovery p-value, P(Q ≥ observed Q | 0).

    Arguments:
        model: The signal and the background.
        observed: The count in each channel.
        s: The signal strength that fixes Q; choose it beforehand. The profile statistic needs none.
        method: As for `cls`.
        parameter: As for `cls`.

    Returns:
        A `Significance`, shaped like `s`.

    >>> gpjax.significance(gpjax.Model(1, 5.5), 11, s=5)
    Significance(p=0.0252513, z=1.95568, status=OK)
    """
    arguments = _arguments(model, method)
    if s is None and method.statistic != "profile":
        raise ValueError(
            "s is None; the marginal likelihood ratio needs a signal to look for, unlike the"
            " profile statistic"
        )
    counts = _observed(arguments, method, observed)
    request = Request(counts, s=arguments.s(1.0 if s is None else s, positive=True))
    result = _solve(_P_VALUE, arguments, method, request, parameter)
    status = _status(result, arguments, method, _over(result, WORST_PROBABILITY))
    (p, z), error = reported(status, (result.values, _error(result, method)))
    return Significance(p, z, error, status)


@public
def upper_limit(
    model: Model,
    observed: Numbers | Data,
    *,
    cl: ArrayLike = 0.95,
    method: Method = _EXACT,
    parameter: str | None = None,
) -> Limit:
    """The s at which CLs falls to 1 - `cl`.

    Arguments:
        model: The signal and the background. Its `signal` gives s its units.
        observed: The count in each channel.
        cl: The confidence level, as a fraction.
        method: As for `cls`.
        parameter: As for `cls`.

    Returns:
        A `Limit`, which also holds the best fit of s.

    >>> gpjax.upper_limit(gpjax.Model(1, 5.5), 6)
    Limit(value=7.0135, cl=0.95, best_fit=0.5, status=OK)
    """
    arguments = _arguments(model, method)
    counts, level = _observed(arguments, method, observed), arguments.cl(cl)
    request = Request(counts, cl=level)
    result = _solve(_LIMIT, arguments, method, request, parameter)
    status = _status(result, arguments, method, _over(result, WORST_LIMIT))
    value, error = reported_limit(model, status, (result.values.limit, _error(result, method)))
    warn_of_infinite(value)
    return Limit(value, error, level, nan_where(arguments.bad, result.values.best_fit), status)


@public
def expected_limit(
    model: Model,
    *,
    cl: ArrayLike = 0.95,
    sigmas: Numbers = _BAND,
    observed: Numbers | Data | None = None,
    method: Method = _EXACT,
    parameter: str | None = None,
) -> ExpectedLimit:
    """The limits that the background alone would give.

    Arguments:
        model: The signal and the background.
        cl: The confidence level, as a fraction.
        sigmas: How many standard deviations into the background's distribution each outcome lies.
        observed: Counts to which the profile statistic first fits the nuisances, or None. The
            other statistics ignore them.
        method: As for `cls`.
        parameter: As for `cls`.

    Returns:
        An `ExpectedLimit`, shaped like `sigmas`.

    >>> print(gpjax.expected_limit(gpjax.Model(1, 5.5)).value.round(2))
    [ 3.42  4.53  6.08  9.16 12.73]
    """
    arguments = _arguments(model, method)
    counts = _observed(arguments, method, observed, expected=True)
    level, deviations = arguments.cl(cl), arguments.sigmas(sigmas)
    request = Request(counts, cl=level, sigmas=deviations)
    result = _solve(_EXPECTED_LIMIT, arguments, method, request, parameter)
    status = _status(result, arguments, method, _over(result, WORST_LIMIT))
    value = _ascending(result.values.limit, status, deviations)
    value, error = reported_limit(model, status, (value, _error(result, method)))
    warn_of_infinite(value, deviations)
    return ExpectedLimit(value, error, level, deviations, status)


def _arguments(model: Model, method: Method) -> Arguments:
    if not isinstance(method, Method):
        raise ValueError(
            f"method is {method!r}; give Exact(), Toys(n, key), Saddlepoint() or Asymptotic()"
        )
    return Arguments(model, method.statistic)


def _observed(
    arguments: Arguments, method: Method, value: Numbers | Data | None, expected: bool = False
) -> Array | None:
    """The counts. Of the expected results, only the profile statistic's depend on them."""
    profile = method.statistic == "profile"
    if expected and (value is None or not profile):
        return None
    return arguments.observed(value, whole=not profile)


def _solve(
    task: Task, arguments: Arguments, method: Method, request: Request, parameter: str | None
) -> Result:
    """The result, with the warnings that Python can see cause for."""
    model, profile = arguments.model, arguments.profile(parameter)
    result = solve(task, model, method, request, profile)
    *_, lost, status, grounds = result.quality
    if (seen := checks.known(status)) is None or seen.all():
        return result
    warn_of_lost_toys(lost, status)
    if profile is not None and grounds is not None:
        place = int(profile.place)
        warn_at_bounds(model, grounds.fitted, place, free=request.observed is not None)
        if checks.known(grounds.several):
            warn(SeveralCrossings(Named.of(model).name(place)))
    return result


def _status(result: Result, arguments: Arguments, method: Method, useless: Array) -> Array:
    status = result.quality.status
    if isinstance(method, Exact):
        status = marked(status, (status == Status.OK.value) & useless, Status.INACCURATE)
    return marked(status, arguments.bad, Status.BAD_INPUT)


def _error(result: Result, method: Method) -> Array | None:
    return result.quality.error if isinstance(method, Exact | Toys) else None


def _over(result: Result, worst: float) -> Array:
    return ~(result.quality.relative <= worst)


def _useless_cls(result: Result, negligible: float) -> Array:
    matters = ~(result.values.cls + result.quality.error < negligible)
    return _over(result, WORST_PROBABILITY) & matters


def _ascending(value: Array, status: Array, sigmas: Array) -> Array:
    """Lift each limit to those below it. Searches on one outcome can end on different crossings."""
    xp = namespace(value, status, sigmas)
    lower = (sigmas.ravel() < sigmas[..., None]) & (status.ravel() == Status.OK.value)
    floor = xp.max(xp.where(lower, value.ravel(), 0.0), axis=-1, initial=0.0)
    return xp.where(floor > value, floor, value)
