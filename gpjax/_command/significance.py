"""`gpjax significance`: how unlikely the background is to give the data, and what to expect."""

import argparse

import gpjax
from gpjax._analysis import blinding, choice, facts, words
from gpjax._analysis.commentary import stage
from gpjax._analysis.limits import quicker_flag
from gpjax._analysis.text import labelled, printable
from gpjax._command import inputs, methods
from gpjax._command.echo import echo
from gpjax._command.json_keys import number, settings_json
from gpjax._command.terminal import say, write, write_json


def run(options: argparse.Namespace) -> int:
    given, question = inputs.read(options), methods.question(options)
    inputs.require_signal(given, "significance")
    model, method = given.model, methods.asked(options) or gpjax.Asymptotic()
    name, naming = facts.tested_name(model, question.parameter), question.naming
    choice.check(method, model, given.observed, question.parameter)

    seen = None
    if (counts := blinding.seen(given.observed)) is not None:
        stage("the significance", quicker=quicker_flag(method))
        seen = gpjax.significance(model, counts, 1.0, method=method, **naming)
    stage("the expected significance")
    expected = blinding.expected_significance(model, given.observed, question.parameter)

    if options.json:
        values = {key: number(getattr(seen, key, None)) for key in ("z", "p", "error")}
        settings = settings_json(model, question, method)
        del settings["cl"]
        write_json(values | {"expected_z": number(expected.z)} | settings | given.changes.as_json())
    else:
        write(echo(given))
        write(f"Significance of {printable(name)} > 0 ({words.method_and_prior(method, model)})")
        statistic = "statistic", words.STATISTICS[method.statistic]
        write(labelled([statistic, *words.significance_lines(seen, expected, name)]))
    if note := choice.low_count_note(method, model, 1.0):
        say("note", note)
    return int(any(x.status for x in (seen, expected) if x))
