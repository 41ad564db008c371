"""`gpjax fit`: the parameters of interest, the goodness of fit and the pulls, as text or JSON."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import blinding, facts, fitting, words
from gpjax._analysis.breakdown import rows_of
from gpjax._analysis.commentary import stage
from gpjax._analysis.fitting import Measured
from gpjax._analysis.text import labelled, table
from gpjax._command import inputs, scaling
from gpjax._command.echo import echo
from gpjax._command.json_keys import number
from gpjax._command.terminal import say, write, write_json


class _Findings(NamedTuple):
    fit: gpjax.PostFit
    measured: list[Measured]
    test: gpjax.GoodnessOfFit | None  # None without counts
    impacts: gpjax.Impacts | None
    parts: gpjax.Breakdown | None


def run(options: argparse.Namespace) -> int:
    if options.plot is not None:
        from gpjax._command import figures

        figure = figures.prepare(Path(options.plot), inputs.paths(options))
    given = inputs.read(options)
    if not options.blind:
        inputs.require_counts(given, "a fit")
    model, counts = blinding.for_fit(given.model, given.observed)
    visible, named = given._replace(model=model), options.parameter or []
    for name in named:
        facts.check_floats(model, name)
    subject = "s"  # of the impacts and the breakdown
    if options.impacts or options.breakdown:
        inputs.require_signal(visible, "fit")
        subject = facts.tested_name(model, next(iter(named), None))
    floats = facts.has_signal(model) and not options.background_only
    if not (floats or options.background_only):
        say("note", f"fitting the background alone, as {inputs.no_signal_message(visible, 'fit')}")
    names = fitting.to_measure(model, named) if floats else []
    if options.plot is not None and not 0 < len(named or names) * floats < 3:
        raise ValueError(
            f"--plot draws one parameter or two; choose among {', '.join(names)} with --parameter"
            if names
            else "--plot draws the likelihood of a parameter of interest, and none floats"
        )

    def show(text: str) -> None:
        if not options.json:
            write(text)

    show(echo(given))
    what = "signal and background" if floats else "the background alone"
    show(f"Profile-likelihood fit of {what}{_data_in_words(given.observed)}")
    stage("the fit")
    fit, measured = fitting.fitted(model, counts, floats), list[Measured]()
    if fit.status:
        show(labelled([("best fit", words.failed(fit.status))]))
    for name in () if fit.status else names:
        stage(f"the interval of {name}")
        measured.append(fitting.measure(model, counts, fit, name))
        show(labelled(words.measurement_lines(measured[-1], expected=given.observed is None)))
    if measured and options.scale is not None:
        one = measured[0]
        show(labelled(scaling.lines(options, {"best fit": one.best, "ends": one.nearest})))
    test = impacts = parts = None
    if given.observed is not None:
        stage("the goodness of fit")
        test = fitting.goodness(model, counts, floats)
        show(labelled([("goodness of fit", words.goodness_in_words(test, fit, model))]))
    if len(measured) > 1:
        show("\n" + table(words.correlation_rows(fit, names)))
    if facts.masked(model).any() and not fit.status:
        show("\n" + table(words.prediction_rows(model, fit)))
    if options.breakdown and not fit.status:
        stage("the breakdown")
        parts = gpjax.breakdown(model, counts, parameter=subject)
        show("\n" + table(rows_of(parts, model)))
    if options.impacts and not fit.status:
        stage("the impacts")
        impacts = gpjax.impacts(model, counts, parameter=subject)

    if options.json:
        found = _Findings(fit, measured, test, impacts, parts)
        write_json(_json(model, found, options) | given.changes.as_json())
    elif not fit.status:
        rows = words.parameter_rows(model, fit, impacts, subject)
        alone = f"The model has no parameter but {', '.join(p.name for p in model.pois)}."
        write("\n" + (table(rows) if len(rows) > 1 else alone))
    if options.plot is not None and fit.status:
        say("note", f"{options.plot} was not drawn, as the fit failed")
    elif options.plot is not None:
        stage("the figure")
        figures.draw_likelihood(figure.add_subplot(), model, counts, measured[: len(named) or 2])
        figures.save(figure, Path(options.plot))
    return int(any(x.status for x in (fit, *measured, test, impacts, parts) if x))


def _data_in_words(observed: np.ndarray | None) -> str:
    if observed is None:
        return ", blind: to the nominal background"
    return ", to the channels that are not hidden" * blinding.is_partial(observed)


def _json(model: gpjax.Model, found: _Findings, options: argparse.Namespace) -> dict[str, object]:
    """Without counts the values are None, and the errors are those to expect."""
    fit, measured, test, impacts, parts = found
    columns = {key: np.asarray(getattr(fit, key)) for key in ("value", "sigma", "pull")}
    unknown = np.full(len(fit.names), np.nan)
    for key in ("up", "down") if options.impacts else ():
        of_pois = unknown[: len(model.pois)]
        columns[key] = np.append(of_pois, getattr(impacts, key)) if impacts else unknown
    if test is None:
        columns |= {"value": unknown, "pull": unknown}
    first = fit.names.index(measured[0].name) if measured else 0
    seen = measured[0] if measured and test is not None else None
    at_bound = np.asarray(fit.at_bound).tolist()
    entries: dict[str, object] = {
        "best_fit": number(columns["value"][first]),
        "lower": seen and number(seen.lower),
        "upper": seen and number(seen.upper),
        "parameters": [
            {"name": name, **{key: number(x[i]) for key, x in columns.items()}}
            | {"at_bound": at_bound[i]}
            for i, name in enumerate(fit.names)
        ],
        "goodness_of_fit": {
            "statistic": test and number(test.statistic),
            "dof": test and int(test.dof),
            "p": test and number(test.p),
        },
        "version": gpjax.__version__,
    }
    if test is None or options.parameter or facts.is_parametrised(model):
        places = [fit.names.index(one.name) for one in measured]
        matrix = np.asarray(fit.correlation)[np.ix_(places, places)]
        entries["expected" if test is None else "pois"] = list(map(_measured_json, measured))
        entries["correlation"] = [list(map(number, row)) for row in matrix]
    if (masked := facts.masked(model)).any():
        names = np.array(facts.channel_names(model), object)[masked]
        predicted = zip(
            names, *(np.asarray(x)[masked] for x in (fit.total, fit.total_sigma)), strict=True
        )
        entries["predicted"] = [
            {"name": name, "value": number(x), "sigma": number(dx)} for name, x, dx in predicted
        ]
    if options.breakdown:
        entries["breakdown"] = parts and [
            {"name": name} | {key: number(vars(parts)[key][i]) for key in ("up", "down", "share")}
            for i, name in enumerate(parts.names)
        ]
    values = {key: entries[key] for key in ("best_fit", "lower", "upper")}
    return entries | scaling.scaled_json(values, options.scale, options.unit)


def _measured_json(one: Measured) -> dict[str, object]:
    ends = {"best_fit": one.best, "lower": one.lower, "upper": one.upper}
    pieces = [] if one.status else [list(map(number, piece)) for piece in one.pieces]
    return {"name": one.name, **{key: number(x) for key, x in ends.items()}, "pieces": pieces}
