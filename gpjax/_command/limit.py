"""`gpjax limit`: one model's inputs and limits, as text or JSON."""

import argparse
import sys
from pathlib import Path

import gpjax
from gpjax._analysis import choice, facts, words
from gpjax._analysis.commentary import stage
from gpjax._analysis.limits import LimitWork, shown
from gpjax._analysis.text import labelled, one_line, percent
from gpjax._command import inputs, json_keys, methods
from gpjax._command.echo import echo
from gpjax._command.terminal import say, write, write_json


def run(options: argparse.Namespace) -> int:
    asked, question = methods.asked(options), methods.question(options)
    if options.plot is not None:
        from gpjax._command import figures

        figure = figures.prepare(Path(options.plot), inputs.paths(options))
    given = inputs.read(options)
    inputs.require_signal(given, "limit")
    if options.bayesian:
        return _bayesian(given, options)
    model, observed = given.model, given.observed
    chosen = choice.choose(model, observed, asked)
    work = LimitWork(model, observed, question, progress=sys.stderr.isatty())

    if options.json:
        limits = work.find(chosen)
        settings = json_keys.settings_json(model, question.cl, limits.choice.method)
        write_json(json_keys.limits_json(*limits[:2]) | settings | given.changes.as_json())
    else:
        write(echo(given))
        limits = shown(work, chosen, write)

    method = limits.choice.method
    if note := choice.low_count_note(method, model, limits.median):
        say("note", note)
    if options.plot is not None and not limits.succeeded:
        say("note", f"{options.plot} was not drawn, as a result failed")
    elif options.plot is not None:
        stage("the figure")
        figures.draw_curves(figure.add_subplot(), work, limits)
        figures.save(figure, Path(options.plot))
    return 0 if limits.succeeded else 1


def _bayesian(given: inputs.Inputs, options: argparse.Namespace) -> int:
    model, observed = given.model, inputs.require_counts(given, "a Bayesian limit")
    if reason := choice.why_not_marginal(model, observed):
        hint = "hold it with --freeze, or " * bool(facts.free_factors(model))
        raise ValueError(f"--bayesian does not apply, as {reason}; {hint}leave --bayesian out")
    stage("the Bayesian limit")
    try:
        limit = gpjax.credible_limit(model, observed, cl=options.cl)
    except ValueError as error:
        raise ValueError(
            one_line(error).replace('prior="lognormal"', "--prior lognormal")
        ) from None
    if options.json:
        settings = json_keys.settings_json(model, options.cl, gpjax.Exact()) | {
            "method": "bayesian"
        }
        write_json(json_keys.limits_json(limit, None) | settings | given.changes.as_json())
    else:
        how = "flat prior on s" + (f"; {model.prior} prior on the errors" if model.prior else "")
        write(echo(given))
        write(f"Bayesian upper limit on s at {percent(options.cl)} credibility ({how})")
        write(labelled(words.observed_lines(limit)))
    return int(limit.status != gpjax.Status.OK)
