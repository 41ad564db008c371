"""`gpjax interval`: Feldman and Cousins' unified interval, as text or JSON."""

import argparse

import numpy as np

import gpjax
from gpjax._analysis import blinding, choice, facts, words
from gpjax._analysis.choice import Method
from gpjax._analysis.commentary import stage
from gpjax._analysis.limits import quicker_flag
from gpjax._analysis.text import labelled, percent, printable
from gpjax._analysis.words import rounded
from gpjax._command import inputs, methods, scaling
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
    model, question, found = given.model, methods.question(options), None
    if not options.blind:
        inputs.require_counts(given, "an interval")
    name, counts = facts.tested_name(model, question.parameter), blinding.seen(given.observed)
    method = _method(asked, model, counts, question.parameter)
    if not options.json:
        write(echo(given))

    if counts is not None:
        stage("the interval", quicker=quicker_flag(method))
        found = gpjax.interval(model, counts, cl=options.cl, method=method, **question.naming)
    if options.json:
        keys = "lower", "upper", "error", "best_fit"
        values = {key: number(getattr(found, key, None)) for key in keys}
        scaled = scaling.scaled_json(values, options.scale, options.unit)
        write_json(
            values | scaled | settings_json(model, question, method) | given.changes.as_json()
        )
    else:
        how = words.method_and_prior(method, model)
        write(f"Feldman-Cousins interval for {printable(name)} at {percent(options.cl)} CL ({how})")
        ends = scaling.lines(options, {"ends": (found.lower, found.upper)}) if found else []
        write(labelled([("ordering", _ORDERINGS[method.statistic]), *_lines(found), *ends]))
    if found is None:
        return 0
    if note := choice.low_count_note(method, model, float(found.upper)):
        say("note", note)
    return int(found.status != gpjax.Status.OK)


def _method(
    asked: Method | None, model: gpjax.Model, observed: np.ndarray | None, parameter: str | None
) -> Method:
    """Outcomes can be ranked with the uncertainties integrated out only in independent channels."""
    reason = choice.why_not_marginal(model, observed, parameter)
    if reason is None and facts.is_shared(model):
        reason = "the exact ordering is for independent channels, and this model's are not"
    if reason is None:
        return asked or gpjax.Exact()
    if asked is None:
        return choice.formulae(reason).method
    if asked.statistic != "profile":
        raise choice.needs_profile(reason)
    return asked


def _lines(found: gpjax.Interval | None) -> list[tuple[str, str]]:
    if found is None:
        return [("interval", "none: the analysis is blind")]
    best = words.best_fit_line(found.best_fit)
    if found.status != gpjax.Status.OK:
        return [best, ("interval", words.failed(found.status))]
    lower, upper, error = float(found.lower), float(found.upper), number(found.error)
    # An interval that reaches zero ends there exactly.
    ends = ("lower end", rounded(lower, lower and error)), ("upper end", rounded(upper, error))
    return [best, *ends]
