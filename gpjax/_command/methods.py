"""The method that the flags ask for, or that the model allows when they ask for none."""

import argparse

import numpy as np

import gpjax
from gpjax._command.inputs import WrongFlag, channel_names
from gpjax._command.terminal import say
from gpjax._command.text import counted
from gpjax._methods.method import Method
from gpjax._model.names import abridged

STATISTICS = {
    "marginal": "marginal (the paper's Q)",
    "nominal": "nominal (likelihood ratio at the nominal nuisances)",
    "profile": "profile (the LHC's profile likelihood ratio)",
}
# Past any of these, Exact() on shared uncertainties takes about a minute or more. Lower values
# would give the note to runs of seconds.
_MANY_CHANNELS, _MANY_PARAMETERS, _MANY_EVENTS = 12, 100, 10_000
# The same for independent channels of that many events.
_MANY_WIDE_CHANNELS = 1000
# Below this background a count is far from Gaussian.
FEW_EVENTS = 5
# A 95% limit lies where -2 log L has risen by about 3.84, so this is a tenth of the evidence.
_MATTERS = 0.384


class WrongMethod(WrongFlag):
    """The model is good, but not for the method that was asked for."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason}; add --asymptotic, or --statistic profile --toys 10000")


def asked(options: argparse.Namespace, progress: bool = False) -> Method | None:
    """None if no flag chooses a method."""
    if options.asymptotic:
        return gpjax.Asymptotic()
    if options.toys is not None:
        statistic = options.statistic or "marginal"
        return gpjax.Toys(options.toys, options.seed or 0, statistic=statistic, progress=progress)
    return gpjax.Exact() if options.statistic else None


def for_limits(method: Method | None, model: gpjax.Model, observed: np.ndarray | None) -> Method:
    """The `method` that was asked for, checked. By default the paper's Q, wherever it applies."""
    if method is None and (reason := why_not_q(model, observed)):
        say("note", f"using the asymptotic formulae, as {reason}")
        return gpjax.Asymptotic()
    method = method or gpjax.Exact()
    check(method, model, observed)
    if note := slow_note(method, model):
        say("note", note)
    return method


def why_not_q(model: gpjax.Model, observed: np.ndarray | None) -> str | None:
    """Why the paper's Q does not apply, if it does not."""
    if model._free:
        names = abridged([f"{name!r:.60}" for name in model._free], 3)
        verb = "floats" if len(model._free) == 1 else "float"
        return f"{names} {verb} freely, with no prior to integrate over"
    if observed is not None and (observed % 1).any():
        at = np.flatnonzero(observed % 1)[0]
        return (
            f"the observed count in {channel_names(model)[at]!r} is {observed[at]:.10g}, which is"
            " not a whole number"
        )
    return None


def check(method: Method, model: gpjax.Model, observed: np.ndarray | None) -> None:
    """The library would refuse these too, but in the words of Python and not of the command."""
    if method.statistic != "profile" and (reason := why_not_q(model, observed)):
        raise WrongMethod(reason)


def slow_note(method: Method, model: gpjax.Model) -> str | None:
    """What to say before an exact sum that will take long."""
    if not isinstance(method, gpjax.Exact):
        return None
    size, wide = len(model.signal), np.count_nonzero(model.background > _MANY_EVENTS)
    what = counted(size, "channel")
    if model._shared:
        what += " with shared uncertainties"
        slow = size > _MANY_CHANNELS or (size > 1 and wide > 0)
        slow = slow or len(model.parameters) > _MANY_PARAMETERS
    else:
        slow = wide > _MANY_WIDE_CHANNELS
    return (
        f"the exact sum over {what} may take minutes; --asymptotic takes seconds" if slow else None
    )


def low_count_note(method: Method, model: gpjax.Model, s: float) -> str | None:
    """Whether channels of few events carry a result near `s`, which the formulae then misjudge."""
    if name(method) != "asymptotic":
        return None
    few = np.flatnonzero((model.background < FEW_EVENTS) & (model.signal > 0))
    signal, b = s * model.signal[few], np.maximum(model.background[few], 1e-12)
    evidence = 2 * (signal - b * np.log1p(signal / b))
    if not evidence.sum() > _MATTERS:
        return None
    at = few[np.argmax(evidence)]
    return (
        f"the channel {channel_names(model)[at]!r} expects only {model.background[at]:.3g} events,"
        " too few for asymptotic formulae; toys are the safer choice: --statistic profile --toys"
        " 10000"
    )


def name(method: Method) -> str:
    return type(method).__name__.lower()


def in_words(method: Method, model: gpjax.Model | None = None) -> str:
    """Such as "exact; gamma prior"."""
    words = name(method)
    if isinstance(method, gpjax.Toys):
        words = f"{method.n:,} toys, seed {method.key}"
    return f"{words}; {model.prior} prior" if model and model.prior else words
