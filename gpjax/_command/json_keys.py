"""The entries of --json that several commands share."""

import math

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._analysis.choice import Method
from gpjax._analysis.limits import Question
from gpjax._analysis.words import method_name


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


def settings_json(
    model: gpjax.Model | None, question: Question, method: Method
) -> dict[str, object]:
    """The tested parameter is named only where it is not s."""
    pois = facts.floating_pois(model) if model else []
    name = question.parameter or (pois[0] if len(pois) == 1 else "s")
    return ({} if name == "s" else {"parameter": name}) | {
        "cl": question.cl,
        "method": method_name(method),
        "statistic": method.statistic,
        "prior": model and model.prior,
        "version": gpjax.__version__,
    }
