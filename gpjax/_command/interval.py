"""`gpjax interval`: Feldman and Cousins' unified interval, as text or JSON."""

import argparse

import numpy as np

import gpjax
from gpjax._analysis import choice, facts, words
from gpjax._analysis.choice import Method
from gpjax._analysis.commentary import stage
from gpjax._analysis.limits import quicker_flag
from gpjax._analysis.text import labelled, percent
from gpjax._analysis.words import rounded
from gpjax._command import inputs, methods
from gpjax._command.echo import echo
from gpjax._command.json_keys import number, settings_json
from gpjax._command.terminal import say, write, write_json

_ORDERINGS = {
    "marginal": "likelihood ratio, with the uncertainties integrated out",
    "profile": "profile likelihood ratio, two-sided",
}


def run(options: argparse.Namespace) -> int:
    asked = methods.asked(options)
    given = inputs.read(options)
    inputs.require_signal(given, "interval")
    model, observed = given.model, inputs.require_counts(given, "an interval")
    method = _method(asked, model, observed)
    if not options.json:
        write(echo(given))

    stage("the interval", quicker=quicker_flag(method))
    found = gpjax.interval(model, observed, cl=options.cl, method=method)
    if options.json:
        values = {
            key: number(getattr(found, key)) for key in ("lower", "upper", "error", "best_fit")
        }
        settings = settings_json(model, options.cl, method)
        write_json(values | settings | given.changes.as_json())
    else:
        how = words.method_and_prior(method, model)
        write(f"Feldman-Cousins interval for s at {percent(options.cl)} CL ({how})")
        ordering = ("ordering", _ORDERINGS[method.statistic])
        write(labelled([ordering, words.best_fit_line(found.best_fit), *_ends(found)]))
    if note := choice.low_count_note(method, model, float(found.upper)):
        say("note", note)
    return int(found.status != gpjax.Status.OK)


def _method(asked: Method | None, model: gpjax.Model, observed: np.ndarray) -> Method:
    """Outcomes can be ranked with the uncertainties integrated out only in independent channels."""
    reason = choice.why_not_marginal(model, observed)
    if reason is None and facts.is_shared(model):
        reason = "the exact ordering is for independent channels, and this model's are not"
    if reason is None:
        return asked or gpjax.Exact()
    if asked is None:
        return choice.formulae(reason).method
    if asked.statistic != "profile":
        raise choice.needs_profile(reason)
    return asked


def _ends(found: gpjax.Interval) -> list[tuple[str, str]]:
    if found.status != gpjax.Status.OK:
        return [("interval", words.failed(found.status))]
    lower, upper, error = float(found.lower), float(found.upper), number(found.error)
    # An interval that reaches zero ends there exactly.
    return [("lower end", rounded(lower, lower and error)), ("upper end", rounded(upper, error))]
