"""`gpjax limit`: one model's inputs and limits, as text or JSON."""

import argparse
import sys
from pathlib import Path

import gpjax
from gpjax._analysis import blinding, choice, facts, words
from gpjax._analysis.commentary import stage
from gpjax._analysis.limits import LimitWork, shown
from gpjax._analysis.text import labelled, percent
from gpjax._command import inputs, json_keys, methods, scaling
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
    facts.tested_name(model, question.parameter)
    chosen = choice.choose(model, observed, asked, question.parameter)
    work = LimitWork(model, observed, question, progress=sys.stderr.isatty())

    if options.json:
        limits = work.find(chosen)
        settings = json_keys.settings_json(model, question, limits.choice.method)
        _write_json(json_keys.limits_json(*limits[:2]), settings, given, options)
    else:
        write(echo(given))
        limits = shown(work, chosen, write)
        seen = {} if limits.observed is None else {"observed": limits.observed.value}
        if lines := scaling.lines(options, seen | {"expected": limits.band.value}):
            write(labelled(lines))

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


def _write_json(
    values: dict[str, object],
    settings: dict[str, object],
    given: inputs.Inputs,
    options: argparse.Namespace,
) -> None:
    scaled = scaling.scaled_json(values, options.scale, options.unit)
    write_json(values | settings | given.changes.as_json() | scaled)


def _bayesian(given: inputs.Inputs, options: argparse.Namespace) -> int:
    model, question, limit = given.model, methods.question(options), None
    if not options.blind:
        inputs.require_counts(given, "a Bayesian limit")
    if reason := choice.why_not_marginal(model, given.observed, question.parameter):
        hint = "hold it with --freeze, or " * bool(facts.free_factors(model))
        raise ValueError(f"--bayesian does not apply, as {reason}; {hint}leave --bayesian out")
    if (counts := blinding.seen(given.observed)) is not None:
        stage("the Bayesian limit")
        limit = gpjax.credible_limit(model, counts, cl=options.cl)
    if options.json:
        settings = json_keys.settings_json(model, question, gpjax.Exact()) | {"method": "bayesian"}
        _write_json(json_keys.limits_json(limit, None), settings, given, options)
    else:
        how = "flat prior on s" + (f"; {model.prior} prior on the errors" if model.prior else "")
        write(echo(given))
        write(f"Bayesian upper limit on s at {percent(options.cl)} credibility ({how})")
        scaled = scaling.lines(options, {"observed": limit.value}) if limit else []
        write(labelled(words.observed_lines(limit) + scaled))
    return int(limit is not None and limit.status != gpjax.Status.OK)
