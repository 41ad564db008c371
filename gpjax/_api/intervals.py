"""The public calls for Feldman and Cousins' interval and for the Bayesian limit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._api.arguments import Arguments
from gpjax._api.at_bounds import warn_of_fits_at
from gpjax._api.data import Data
from gpjax._api.edge import marked, nan_where, public, reported, without_gradient
from gpjax._api.free_factors import reported_limit
from gpjax._api.results import Limit, Printable
from gpjax._inference import intervals, posterior
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.joint.descent import points_at_once
from gpjax._methods.asymptotic import Asymptotic
from gpjax._methods.counting import Stream
from gpjax._methods.exact import Exact
from gpjax._methods.independent.sizing import likelihood_layout, sized, widened
from gpjax._methods.marginal import IndependentMarginal, Marginal, SharedMarginal
from gpjax._methods.method import Method
from gpjax._methods.profile.statistic import Profile
from gpjax._methods.toys import Toys
from gpjax._model import checks
from gpjax._model.model import Model, Numbers
from gpjax._notices import Refusal
from gpjax._numerics.arrays import namespace, to_numpy_if_concrete
from gpjax._numerics.batching import pointwise
from gpjax._numerics.compilation import tracing
from gpjax._numerics.random import seed_from
from gpjax._numerics.status import Status

_EXACT = Exact()
_PROFILE_METHODS = 'method=gpjax.Asymptotic() or Toys(n, key, statistic="profile")'
_NO_DERIVATIVE = (
    "no useful derivative: an interval's ends jump with whole counts; differentiate"
    " credible_limit, or upper_limit with method=gpjax.Asymptotic()"
)
_IMPROPER = (
    "the signal's prior has density at zero efficiency, where no s is ruled out, so a flat prior"
    " on s gives an improper posterior"
)
_LOG_NORMAL = "give the signal a log-normal error instead"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Interval(Printable):
    """The outer ends of the strengths that are accepted at `cl`.

    `error` is the numerical error of the less certain end, and None for `Asymptotic()`.
    """

    lower: Array
    upper: Array
    error: Array | None
    cl: Array
    best_fit: Array
    status: Array


@public
def interval(
    model: Model,
    observed: Numbers | Data,
    *,
    cl: ArrayLike = 0.95,
    method: Method = _EXACT,
    parameter: str | None = None,
) -> Interval:
    """Feldman and Cousins' unified interval for s (arXiv:physics/9711021).

    A strength is accepted if the outcomes whose likelihood ratio is no higher than the data's hold
    more than 1 - `cl` of the probability. The interval starts at zero unless there is an excess.

    Arguments:
        model: Any model for the profile statistic; otherwise one of independent channels.
        observed: The count in each channel.
        cl: The confidence level, as a fraction.
        method: `Exact()` or `Toys(n, key)` integrate the uncertainties out. `Asymptotic()` and
            `Toys(n, key, statistic="profile")` fit them.
        parameter: As for `cls`.

    Returns:
        An `Interval`. Where whole counts leave gaps among the accepted strengths, it spans them.

    >>> gpjax.interval(gpjax.Model(1, 3), 6, cl=0.9)
    Interval(lower=0.151898, upper=8.46935, cl=0.9, best_fit=3, status=OK)
    """
    _check_method(model, method)
    arguments = Arguments(model, method.statistic)
    counts = arguments.observed(observed, whole=method.statistic != "profile")
    level, profile = arguments.cl(cl), arguments.profile(parameter)
    given = model, profile, counts, level
    if tracing(given):
        given = without_gradient(given, _NO_DERIVATIVE)
    (lower, upper, best), (error, status) = _solve(*given, method)
    status = marked(status, arguments.bad, Status.BAD_INPUT)
    if profile is not None:
        warn_of_fits_at(model, profile, counts, (lower, upper), status)
    lower, upper, error = reported_limit(model, status, (lower, upper, error))
    stated = None if isinstance(method, Asymptotic) else error
    return Interval(lower, upper, stated, level, nan_where(arguments.bad, best), status)


def _check_method(model: Model, method: Method) -> None:
    if not isinstance(method, Exact | Toys | Asymptotic) or method.statistic == "nominal":
        shown = 'Toys with statistic="nominal"' if isinstance(method, Toys) else f"{method!r:.80}"
        raise ValueError(
            f"method is {shown}; an interval takes Exact(), Toys(n, key), Asymptotic() or"
            ' Toys(n, key, statistic="profile")'
        )
    if isinstance(model, Model) and model._shared and method.statistic != "profile":
        raise ValueError(
            "an interval with the uncertainties integrated out is for independent channels; for"
            f" this model, use {_PROFILE_METHODS}"
        )


def _solve(
    model: Model, profile: Profile | None, counts: Array, cl: Array, method: Method
) -> intervals.Found:
    if profile is not None and isinstance(method, Asymptotic):
        return pointwise(intervals.asymptotic, points_at_once(profile.joint))((profile, counts, cl))
    stream = None
    if isinstance(method, Toys):
        # Each strength takes one pass over its toys, so none are kept.
        stream = Stream.of(seed_from(method.key), method.n, method.mesh, method.progress)
        stream = replace(stream, room=None)
        if profile is not None:
            return pointwise(intervals.profile_toys, None)((profile, counts, stream, cl))
    if tracing(model, counts, cl, stream) and model._channels().smeared:
        # An uncertain signal has long tails, and traced tables cannot be widened afterwards.
        model = widened(model, counts) or model
    while True:
        channels, picked, layout, _ = sized(model, counts, reorder=True)
        likelihood = IndependentMarginal(channels, counts[picked] * ~channels.no_signal, layout)
        found = to_numpy_if_concrete(pointwise(intervals.marginal, None)((likelihood, stream, cl)))
        outgrown = checks.known(found[1].status) == Status.TABLE_TOO_SMALL
        if not outgrown or (wider := widened(model, counts)) is None:
            return found
        model = wider


@public
def credible_limit(model: Model, observed: Numbers, *, cl: ArrayLike = 0.95) -> Limit:
    """The Bayesian upper limit: a quantile of the posterior under a flat prior on s ≥ 0.

    The likelihood is the marginal one, P(n | s) with the uncertainties integrated out.

    Arguments:
        model: Any model without a free factor. It is a `ValueError` if the posterior is improper,
            as it is for one channel whose efficiency has a Gaussian error.
        observed: The count in each channel.
        cl: The probability below the limit, as a fraction.

    Returns:
        A `Limit`. Its `error` is that of the integral over s, and None where uncertainties are
        shared, since the likelihood is then itself approximate.

    >>> print(f"{gpjax.credible_limit(gpjax.Model(1, 3), 0, cl=0.9).value:.4f}")
    2.3026
    """
    if isinstance(model, Model) and model._free:
        raise ValueError(
            f"the factor {model._free[0]!r} is free, with no prior to integrate over; freeze it, or"
            f" use upper_limit or interval with {_PROFILE_METHODS}"
        )
    arguments = Arguments(model)
    counts, level = arguments.observed(observed), arguments.cl(cl)
    try:
        bad = arguments.bad | checks.failures(_improper_faults(model), model.names)
    except ValueError as improper_prior:
        remedies = f'{_LOG_NORMAL} (prior="lognormal")', f"{_LOG_NORMAL} (--prior lognormal)"
        raise Refusal(str(improper_prior), *remedies) from None
    likelihood: Marginal
    if model._shared:
        likelihood = SharedMarginal(model._joint(), counts)
    else:
        likelihood = IndependentMarginal(
            model._channels(), counts, likelihood_layout(model, counts)
        )
    found = pointwise(posterior.quantile, None)((likelihood, level))
    (value, best), (error, improper, status) = to_numpy_if_concrete(found)
    if checks.known(improper) and not checks.known(bad):
        raise ValueError(f"{_IMPROPER}; {_LOG_NORMAL} (nuisances.Scale, or lnN in a datacard)")
    status = marked(status, arguments.past_max_count(counts), Status.TABLE_TOO_SMALL)
    status = marked(status, bad | improper, Status.BAD_INPUT)
    value, error = reported(status, (value, error))
    return Limit(value, None if model._shared else error, level, nan_where(bad, best), status)


def _improper_faults(model: Model) -> Iterator[checks.Fault]:
    """At large s the likelihood falls as a power of s, and must fall faster than 1 / s."""
    if model.prior in (None, "lognormal"):
        return
    channels: Channels = model._channels()
    xp, uncertain = namespace(channels), channels.signal_sigma > 0
    power = xp.ones_like(channels.signal)
    if model.prior == "gamma":
        power = (channels.signal / xp.where(uncertain, channels.signal_sigma, 1.0)) ** 2
    power = xp.where(uncertain, power, xp.where(channels.signal > 0, np.inf, 0.0))
    yield checks.Fault(
        "signal_sigma", channels.signal_sigma, uncertain & (power.sum() <= 1), _IMPROPER
    )
