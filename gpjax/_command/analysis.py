"""One model's CLs limits, as `limit`, `scan` and `report` compute and present them."""

import math
from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._api.results import rounded
from gpjax._command import methods
from gpjax._command.text import percent
from gpjax._methods.method import Method


class LimitAndBand(NamedTuple):
    observed: gpjax.Limit | None  # None if blind
    band: gpjax.ExpectedLimit

    @property
    def succeeded(self) -> bool:
        return not any(np.asarray(x.status).any() for x in self if x is not None)

    @property
    def median(self) -> float:
        return float(np.asarray(self.band.value)[2])


def observed_limit(
    model: gpjax.Model, observed: np.ndarray | None, cl: float, method: Method
) -> gpjax.Limit | None:
    return None if observed is None else gpjax.upper_limit(model, observed, cl=cl, method=method)


def compute(
    model: gpjax.Model, observed: np.ndarray | None, cl: float, method: Method
) -> LimitAndBand:
    return LimitAndBand(
        observed_limit(model, observed, cl, method),
        gpjax.expected_limit(model, cl=cl, observed=observed, method=method),
    )


def title(model: gpjax.Model, cl: float, method: Method) -> str:
    return f"CLs upper limits on s at {percent(cl)} CL ({methods.in_words(method, model)})"


def entries(result: gpjax.Limit | gpjax.ExpectedLimit) -> list[str]:
    """Each value with its numerical error, or why it failed."""
    value, status = np.ravel(np.asarray(result.value)), np.ravel(np.asarray(result.status))
    error = np.zeros(value.shape) if result.error is None else np.ravel(np.asarray(result.error))
    return [
        failed(code) if code else rounded(x, dx)
        for x, dx, code in zip(value, error, status, strict=True)
    ]


def failed(status: object) -> str:
    return f"failed ({gpjax.Status(int(np.max(np.asarray(status)))).name})"


def best_fit_line(best_fit: object) -> tuple[str, str]:
    value = number(best_fit)
    return "best fit", "failed" if value is None else rounded(value)


def observed_lines(limit: gpjax.Limit | None) -> list[tuple[str, str]]:
    if limit is None:
        return [("observed limit", "none: the file has no observed counts")]
    return [best_fit_line(limit.best_fit), ("observed limit", entries(limit)[0])]


def band_lines(band: gpjax.ExpectedLimit) -> list[tuple[str, str]]:
    labels = (f"{k:+.0f} sigma" if k else "median" for k in np.asarray(band.sigmas))
    return [(f"expected {k}", entry) for k, entry in zip(labels, entries(band), strict=True)]


def number(value: object) -> float | None:
    """For JSON, which has no NaN."""
    x = math.nan if value is None else float(np.asarray(value))
    return x if math.isfinite(x) else None


def limits_json(limit: gpjax.Limit | None, band: gpjax.ExpectedLimit | None) -> dict[str, object]:
    """What is blind, unread or has failed is None."""
    return {
        "limit": limit and number(limit.value),
        "error": limit and number(limit.error),
        "expected": list(map(number, np.asarray(band.value))) if band else [None] * 5,
        "best_fit": limit and number(limit.best_fit),
    }


def settings_json(model: gpjax.Model | None, cl: float, method: Method) -> dict[str, object]:
    return {
        "cl": cl,
        "method": methods.name(method),
        "statistic": method.statistic,
        "prior": model and model.prior,
        "version": gpjax.__version__,
    }
