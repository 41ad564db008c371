"""`gpjax fit`: the best s, the goodness of fit and the fitted parameters, as text or JSON."""

import argparse
import dataclasses
import math
import warnings
from typing import Any

import numpy as np

import gpjax
from gpjax._api.fit_results import largest_first, plus_minus
from gpjax._command import inputs
from gpjax._command.analysis import failed, number
from gpjax._command.echo import echo
from gpjax._command.methods import FEW_EVENTS
from gpjax._command.signal_scan import SignalScan, scan_signal
from gpjax._command.terminal import say, stage, write, write_json
from gpjax._command.text import counted, labelled, table

# A fit does not find s to this fraction of its error.
_NOISE = 1e-6


def run(options: argparse.Namespace) -> int:
    given = inputs.read(options)
    model, observed = given.model, inputs.require_counts(given, "a fit")
    if options.impacts:
        inputs.require_signal(given, "fit")
    floats = model._has_signal and not options.background_only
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


def fitted(model: gpjax.Model, observed: np.ndarray, floats: bool) -> gpjax.PostFit:
    """Where the counts equal the background, s is shown as 0, and not as 2e-24."""
    fit = gpjax.postfit(model, observed, s=None if floats else 0.0)
    value: Any = np.array(fit.value)
    value[0] *= not abs(value[0]) < _NOISE * np.asarray(fit.sigma)[0]
    return dataclasses.replace(fit, value=value + 0.0)


def goodness(model: gpjax.Model, observed: np.ndarray, floats: bool) -> gpjax.GoodnessOfFit:
    """That no degree of freedom is left is no failure here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", gpjax.Status.INACCURATE.name, RuntimeWarning)
        test = gpjax.goodness_of_fit(model, observed, s=None if floats else 0.0)
    untested = test.dof < 1 and np.isfinite(test.statistic)
    return dataclasses.replace(test, status=0 * test.status) if untested else test


def goodness_in_words(test: gpjax.GoodnessOfFit, fit: gpjax.PostFit | None) -> str:
    statistic, dof = float(test.statistic), int(test.dof)
    if test.status:
        return failed(test.status)
    if dof < 1:
        return "no test, as the fit leaves no degree of freedom"
    words = (
        f"p = {float(test.p):.2g} (saturated statistic {statistic:.4g},"
        f" {counted(dof, 'degree')} of freedom)"
    )
    if few := fit and int(np.sum(np.asarray(fit.total) < FEW_EVENTS)):
        words += f"; rough, with under {FEW_EVENTS} events expected in {counted(few, 'channel')}"
    return words


def parameter_rows(
    model: gpjax.Model, fit: gpjax.PostFit, impacts: gpjax.Impacts | None
) -> list[list[str]]:
    """A heading, and a row for each parameter but s, with the largest pulls first."""
    value, sigma, pull, at_bound = (
        np.asarray(x)[1:] for x in (fit.value, fit.sigma, fit.pull, fit.at_bound)
    )
    shifts = {} if impacts is None else {"s up": impacts.up, "s down": impacts.down}
    columns, parameters = [np.asarray(x) for x in shifts.values()], model.parameters
    rows = [["parameter", "value", "pull", "error/prior", *shifts]]
    for i in largest_first(np.where([p.frozen for p in parameters], np.nan, pull)):
        width, shown = parameters[i].sigma, plus_minus(value[i], sigma[i])
        state = "frozen" if parameters[i].frozen else "at a bound" if at_bound[i] else None
        rows.append(
            [
                parameters[i].name,
                shown,
                "" if np.isnan(pull[i]) or state == "frozen" else f"{pull[i]:+z.2f}",
                state or (f"{sigma[i] / width:.2f}" if width else "free"),
                *("failed" if np.isnan(x[i]) else f"{x[i]:+z.3g}" for x in columns),
            ]
        )
    return rows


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
