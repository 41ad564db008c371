"""`gpjax limit`: one model's inputs and limits, as text or JSON."""

import argparse
import sys
from pathlib import Path

import gpjax
from gpjax._command import analysis, inputs, methods
from gpjax._command.echo import echo
from gpjax._command.terminal import say, stage, write, write_json
from gpjax._command.text import labelled, percent


def run(options: argparse.Namespace) -> int:
    asked = methods.asked(options, progress=sys.stderr.isatty())
    if options.plot is not None:
        from gpjax._command import figures

        figure = figures.prepare(Path(options.plot), inputs.paths(options))
    given = inputs.read(options)
    inputs.require_signal(given, "limit")
    if options.bayesian:
        return _bayesian(given, options)
    model, observed, cl = given.model, given.observed, options.cl
    method = methods.for_limits(asked, model, observed)

    def show(text: str) -> None:
        if not options.json:
            write(text)

    show(echo(given))
    show(analysis.title(model, cl, method))
    show(labelled([("statistic", methods.STATISTICS[method.statistic])]))
    stage("the observed limit")
    limit = analysis.observed_limit(model, observed, cl, method)
    show(labelled(analysis.observed_lines(limit)))
    stage("the expected band")
    band = gpjax.expected_limit(model, cl=cl, observed=observed, method=method)
    show(labelled(analysis.band_lines(band)))
    if options.json:
        settings = analysis.settings_json(model, cl, method)
        write_json(analysis.limits_json(limit, band) | settings | given.changes.as_json())

    limits = analysis.LimitAndBand(limit, band)
    if note := methods.low_count_note(method, model, limits.median):
        say("note", note)
    if options.plot is not None and not limits.succeeded:
        say("note", f"{options.plot} was not drawn, as a result failed")
    elif options.plot is not None:
        stage("the figure")
        gpjax.plot.cls(model, observed, cl=cl, method=method, ax=figure.add_subplot())
        figures.save(figure, Path(options.plot))
    return 0 if limits.succeeded else 1


def _bayesian(given: inputs.Inputs, options: argparse.Namespace) -> int:
    model, observed = given.model, inputs.require_counts(given, "a Bayesian limit")
    if reason := methods.why_not_q(model, observed):
        hint = "hold it with --freeze, or " * bool(model._free)
        raise ValueError(f"--bayesian does not apply, as {reason}; {hint}leave --bayesian out")
    stage("the Bayesian limit")
    try:
        limit = gpjax.credible_limit(model, observed, cl=options.cl)
    except ValueError as error:
        raise ValueError(str(error).replace('prior="lognormal"', "--prior lognormal")) from None
    if options.json:
        settings = analysis.settings_json(model, options.cl, gpjax.Exact()) | {"method": "bayesian"}
        write_json(analysis.limits_json(limit, None) | settings | given.changes.as_json())
    else:
        how = "flat prior on s" + (f"; {model.prior} prior on the errors" if model.prior else "")
        write(echo(given))
        write(f"Bayesian upper limit on s at {percent(options.cl)} credibility ({how})")
        write(labelled(analysis.observed_lines(limit)))
    return int(limit.status != gpjax.Status.OK)
