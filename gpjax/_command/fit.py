"""`gpjax fit`: the best s, the goodness of fit and the fitted parameters, as text or JSON."""

import argparse
import math

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.commentary import stage
from gpjax._analysis.fitting import fitted, goodness
from gpjax._analysis.signal_scan import SignalScan, scan_signal
from gpjax._analysis.text import labelled, table
from gpjax._analysis.words import failed, goodness_in_words, parameter_rows
from gpjax._command import inputs
from gpjax._command.echo import echo
from gpjax._command.json_keys import number
from gpjax._command.terminal import say, write, write_json


def run(options: argparse.Namespace) -> int:
    given = inputs.read(options)
    model, observed = given.model, inputs.require_counts(given, "a fit")
    if options.impacts:
        inputs.require_signal(given, "fit")
    floats = facts.has_signal(model) and not options.background_only
    if not (floats or options.background_only):
        say("note", f"fitting the background alone, as {inputs.no_signal_message(given, 'fit')}")

    def show(text: str) -> None:
        if not options.json:
            write(text)

    show(echo(given))
    show(
        f"Profile-likelihood fit of {'signal and background' if floats else 'the background alone'}"
    )
    stage("the fit")
    fit = fitted(model, observed, floats)
    scan = impacts = None
    if floats and not fit.status:
        stage("the interval of s")
        scan = scan_signal(model, observed, fit)
        show(labelled([("best fit", f"s = {scan}"), ("interval", _interval(scan))]))
    elif fit.status:
        show(labelled([("best fit", failed(fit.status))]))
    stage("the goodness of fit")
    test = goodness(model, observed, floats)
    show(labelled([("goodness of fit", goodness_in_words(test, fit))]))
    if options.impacts and not fit.status:
        stage("the impacts")
        impacts = gpjax.impacts(model, observed)

    if options.json:
        write_json(_json(fit, scan, test, impacts, options.impacts) | given.changes.as_json())
    elif not fit.status:
        rows = parameter_rows(model, fit, impacts)
        write("\n" + (table(rows) if len(rows) > 1 else "The model has no parameter but s."))
    scanned = scan is None or not math.isnan(scan.lower + scan.upper)
    return 0 if scanned and not any(x.status for x in (fit, test, impacts) if x) else 1


def _interval(scan: SignalScan) -> str:
    if math.isnan(scan.lower + scan.upper):
        return failed(gpjax.Status.NOT_CONVERGED)
    words = f"{scan.lower:.4g} to {scan.upper:.4g}, where -2 log L is within 1 of its minimum"
    return words + "; below it a yield would be negative" * scan.cut_off


def _json(
    fit: gpjax.PostFit,
    scan: SignalScan | None,
    test: gpjax.GoodnessOfFit,
    impacts: gpjax.Impacts | None,
    with_impacts: bool,
) -> dict[str, object]:
    columns = {key: np.asarray(getattr(fit, key)) for key in ("value", "sigma", "pull")}
    for key in ("up", "down") if with_impacts else ():
        unknown = np.full(len(fit.names), np.nan)
        columns[key] = np.append(np.nan, np.asarray(getattr(impacts, key))) if impacts else unknown
    at_bound = np.asarray(fit.at_bound).tolist()
    return {
        "best_fit": number(columns["value"][0]),
        "lower": scan and number(scan.lower),
        "upper": scan and number(scan.upper),
        "parameters": [
            {"name": name, **{key: number(x[i]) for key, x in columns.items()}}
            | {"at_bound": at_bound[i]}
            for i, name in enumerate(fit.names)
        ],
        "goodness_of_fit": {
            "statistic": number(test.statistic),
            "dof": int(test.dof),
            "p": number(test.p),
        },
        "version": gpjax.__version__,
    }
