"""Which method suits a model, as far as that shows before any limit is computed."""

import math
from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import blinding, commentary, facts
from gpjax._analysis.text import abridged, counted
from gpjax._analysis.words import FEW_EVENTS, method_name
from gpjax._api.arguments import needs_profile as needs_profile
from gpjax._methods.method import Method as Method

# Past any of these, Exact() on shared uncertainties takes about a minute or more. Lower values
# would give the note to runs of seconds.
_MANY_CHANNELS, _MANY_PARAMETERS, _MANY_EVENTS = 12, 100, 10_000
# The same for independent channels of that many events.
_MANY_WIDE_CHANNELS = 1000
# A 95% limit lies where -2 log L has risen by about 3.84, so this is a tenth of the evidence.
_MATTERS = 0.384
# The toys that stand in for Exact() at 95% CL. With the fewest, a dozen fall in the tail at the
# band's lowest edge. Between the two, their number times their cost is the budget.
_FEWEST_TOYS, _MOST_TOYS, _TOY_BUDGET = 10_000, 100_000, 1e6
# None are tried if the fewest would overrun the budget so many times: about ten minutes.
_MOST_OVERRUN = 10
# A toy of independent channels needs no fit, and costs this for each channel.
_COST_WITHOUT_FIT = 0.01


class Choice(NamedTuple):
    """A method to start with, and why it is not Exact(), if it was chosen for the user."""

    method: Method
    reason: str | None = None
    may_change: bool = False  # whether others take over if it fails


def choose(
    model: gpjax.Model,
    observed: np.ndarray | None,
    asked: Method | None,
    parameter: str | None = None,
) -> Choice:
    """The method that was `asked` for, checked. By default Exact(), wherever it applies."""
    if asked is not None:
        check(asked, model, observed, parameter)
    elif reason := why_formulae(model, observed, parameter):
        return formulae(reason)
    chosen = Choice(asked or gpjax.Exact(), may_change=asked is None)
    if note := slow_note(chosen.method, model):
        commentary.note(note)
    return chosen


def formulae(reason: str, where: str = "") -> Choice:
    commentary.note(f"using the asymptotic formulae{where}, as {reason}")
    return Choice(gpjax.Asymptotic(), reason)


def why_formulae(
    model: gpjax.Model, observed: np.ndarray | None, parameter: str | None = None
) -> str | None:
    """Why they are the default, if that is known without a trial."""
    reason = why_not_marginal(model, observed, parameter)
    if reason is None and blinding.is_partial(observed):
        return "only the profile statistic first fits the channels that are not hidden"
    return reason


def why_not_marginal(
    model: gpjax.Model, observed: np.ndarray | None, parameter: str | None = None
) -> str | None:
    """Why the marginal likelihood ratio does not apply, if it does not."""
    observed = blinding.seen(observed)
    if facts.is_parametrised(model):
        return "the model has parameters of interest in place of one s that scales the signal"
    if parameter not in (None, "s"):
        return f"the parameter to test is {parameter!r:.60}, and not s"
    if free := facts.free_factors(model):
        names = abridged([f"{name!r:.60}" for name in free], 3)
        verb = "floats" if len(free) == 1 else "float"
        return f"{names} {verb} freely, with no prior to integrate over"
    if not isinstance(observed, np.ndarray | None):
        return "the data have auxiliary values, where the marginal likelihood has priors"
    if observed is not None and (fractional := (observed % 1 > 0) & ~facts.masked(model)).any():
        at = np.flatnonzero(fractional)[0]
        return (
            f"the observed count in {facts.channel_names(model)[at]!r} is {observed[at]:.10g},"
            " which is not a whole number"
        )
    return facts.marginal_refusal(model)


def check(
    method: Method, model: gpjax.Model, observed: np.ndarray | None, parameter: str | None = None
) -> None:
    """Refuse before the work starts what a call would refuse later."""
    if not isinstance(method, Method):
        raise ValueError(
            f"method is {method!r:.80}; give None, Exact(), Toys(n, key), Saddlepoint() or"
            " Asymptotic()"
        )
    if method.statistic != "profile" and (reason := why_not_marginal(model, observed, parameter)):
        raise needs_profile(reason)


def toys_in_place_of_exact(model: gpjax.Model, cl: float) -> int:
    """How many to count, or 0 if enough would take too long."""
    shared = facts.is_shared(model)
    cost = facts.toy_cost(model) if shared else _COST_WITHOUT_FIT * len(model.signal)
    fewest = _FEWEST_TOYS * max(0.05 / (1 - cl), 1)
    if fewest * cost > _MOST_OVERRUN * _TOY_BUDGET:
        return 0
    n = max(fewest, min(_TOY_BUDGET / cost, _MOST_TOYS))
    return _FEWEST_TOYS * math.floor(n / _FEWEST_TOYS + 0.5)


def slow_note(method: Method, model: gpjax.Model) -> str | None:
    """What to say before Exact() takes long."""
    if not isinstance(method, gpjax.Exact):
        return None
    size, wide = len(model.signal), np.count_nonzero(model.background > _MANY_EVENTS)
    what = counted(size, "channel")
    if facts.is_shared(model):
        what += " with shared uncertainties"
        slow = size > _MANY_CHANNELS or (size > 1 and wide > 0)
        slow = slow or len(model.parameters) > _MANY_PARAMETERS
    else:
        slow = wide > _MANY_WIDE_CHANNELS
    return f"the sum over {what} may take minutes; --asymptotic takes seconds" if slow else None


def low_count_note(method: Method, model: gpjax.Model, s: float, flags: bool = True) -> str | None:
    """Whether channels of few events carry a result near `s`, which the formulae then misjudge."""
    if method_name(method) != "asymptotic" or facts.is_parametrised(model) or s == math.inf:
        return None
    few = np.flatnonzero(
        (model.background < FEW_EVENTS) & (model.signal > 0) & ~facts.masked(model)
    )
    signal, b = s * model.signal[few], np.maximum(model.background[few], 1e-12)
    evidence = 2 * (signal - b * np.log1p(signal / b))
    if not evidence.sum() > _MATTERS:
        return None
    at = few[np.argmax(evidence)]
    return (
        f"the channel {facts.channel_names(model)[at]!r} expects only {model.background[at]:.3g}"
        f" events, too few for asymptotic formulae; toys are the safer choice:"
        f" {profile_toys(flags)}"
    )


def profile_toys(flags: bool) -> str:
    """How to ask for them."""
    return "--statistic profile --toys 10000" if flags else 'Toys(10000, key, statistic="profile")'
