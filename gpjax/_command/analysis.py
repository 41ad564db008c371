"""What both commands do with one point: read it, set its limits, and put them in JSON."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np

import gpjax
from gpjax._formats.read import Source, read_alike
from gpjax._formats.table.rows import table_from

STATISTICS = {
    "marginal": "marginal (the paper's Q)",
    "nominal": "nominal (likelihood ratio at the nominal nuisances)",
    "profile": "profile (the LHC's profile likelihood ratio)",
}
# Below this background a count is far from Gaussian.
_FEW_EVENTS = 5
# A 95% limit lies where -2 log L has risen by about 3.84, so this is a tenth of the evidence.
_MATTERS = 0.384


class NeedsFlag(ValueError):
    """The model is good, but not for the method that was asked for."""


class Results(NamedTuple):
    limit: gpjax.Limit | None  # None if blind
    band: gpjax.ExpectedLimit
    best_fit: float

    @property
    def succeeded(self) -> bool:
        return not any(np.asarray(x.status).any() for x in (self.limit, self.band) if x is not None)


def method_of(options: argparse.Namespace, progress: bool = False) -> Any:
    if options.asymptotic:
        return gpjax.Asymptotic()
    if options.toys is None:
        return gpjax.Exact()
    seed = options.seed or 0
    return gpjax.Toys(options.toys, seed, statistic=options.statistic, progress=progress)


def method_in_words(options: argparse.Namespace) -> str:
    if options.toys is not None:
        return f"{options.toys:,.0f} toys, seed {options.seed or 0}"
    return "asymptotic" if options.asymptotic else "exact"


def read(
    source: Source,
    options: argparse.Namespace,
    mass: float | None,
    patch: Any,
    point: str | None,
    rooms: dict[Any, Any],
) -> tuple[gpjax.Model, np.ndarray | None]:
    """`gpjax.read`, with the flags that only a table takes. Models share `rooms`' padding."""
    given = {"patch": patch, "mass": mass, "measurement": options.measurement}
    if source.kind == "table" and all(x is None for x in given.values()):
        return table_from(source.data, source.path, options.prior, point)
    if options.prior is not None and source.kind != "table":
        raise ValueError(f"{source.path}: a {source.kind} sets its own priors; leave --prior out")
    if point is not None:
        if patch is None:
            raise ValueError("--point picks a point of a patchset; add --patch FILE")
        given["patch"] = patch, point
    return read_alike(rooms, source, **given)


def check_method(
    model: gpjax.Model, observed: np.ndarray | None, options: argparse.Namespace
) -> None:
    """The library would refuse these too, but in the words of Python and not of the command."""
    if model._free and options.statistic != "profile":
        raise NeedsFlag(
            f"{', '.join(map(repr, model._free)):.200} floats freely, with no prior to integrate"
            " over; add --asymptotic, or --statistic profile --toys 10000"
        )
    if observed is not None and (observed % 1).any() and not options.asymptotic:
        at = np.flatnonzero(observed % 1)[0]
        raise NeedsFlag(
            f"the observed count in {names_of(model)[at]!r} is {observed[at]:.10g}, which is not a"
            " whole number; add --asymptotic, or leave the counts out for the expected limit"
        )


def names_of(model: gpjax.Model) -> list[str]:
    return list(model.names or map(str, range(len(model.signal))))


def compute(model: gpjax.Model, observed: np.ndarray | None, cl: float, method: Any) -> Results:
    limit, best = None, math.nan
    if observed is not None:
        limit = gpjax.upper_limit(model, observed, cl=cl, method=method)
        best = float(np.asarray(limit.best_fit))
    return Results(
        limit, gpjax.expected_limit(model, cl=cl, observed=observed, method=method), best
    )


def low_count_note(model: gpjax.Model, results: Results) -> str | None:
    """Whether channels of few events carry the limit, which asymptotic formulae then misjudge."""
    few = np.flatnonzero((model.background < _FEW_EVENTS) & (model.signal > 0))
    signal = np.asarray(results.band.value)[2] * model.signal[few]
    b = np.maximum(model.background[few], 1e-12)
    evidence = 2 * (signal - b * np.log1p(signal / b))
    if not evidence.sum() > _MATTERS:
        return None
    at = few[np.argmax(evidence)]
    return (
        f"the channel {names_of(model)[at]!r} expects only {model.background[at]:.3g} events, too"
        " few for asymptotic formulae; toys are the safer choice: --statistic profile --toys 10000"
    )


def as_json(
    model: gpjax.Model | None, results: Results | None, options: argparse.Namespace
) -> dict[str, Any]:
    """What is blind, unread or has failed is None."""

    def number(value: Any) -> float | None:
        return None if value is None or not np.isfinite(np.asarray(value)) else float(value)

    limit = results.limit if results else None
    method = "asymptotic" if options.asymptotic else "exact" if options.toys is None else "toys"
    return {
        "limit": limit and number(limit.value),
        "error": limit and number(limit.error),
        "expected": list(map(number, np.asarray(results.band.value))) if results else [None] * 5,
        "best_fit": results and number(results.best_fit),
        "cl": options.cl,
        "method": method,
        "statistic": options.statistic,
        "prior": model and model.prior,
        "version": gpjax.__version__,
    }
