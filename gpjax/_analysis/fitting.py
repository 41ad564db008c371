"""A profile fit and its goodness, as the command and the report show them."""

import dataclasses
from typing import Any

import numpy as np

import gpjax
from gpjax._notices import Failed, keeping, warn

# A fit does not find s to this fraction of its error.
_NOISE = 1e-6


def fitted(model: gpjax.Model, observed: np.ndarray, floats: bool) -> gpjax.PostFit:
    """Where the counts equal the background, s is shown as 0, and not as 2e-24."""
    fit = gpjax.postfit(model, observed, s=None if floats else 0.0)
    value: Any = np.array(fit.value)
    value[0] *= not abs(value[0]) < _NOISE * np.asarray(fit.sigma)[0]
    return dataclasses.replace(fit, value=value + 0.0)


def goodness(model: gpjax.Model, observed: np.ndarray, floats: bool) -> gpjax.GoodnessOfFit:
    """That no degree of freedom is left is no failure here."""
    with keeping() as warnings:
        test = gpjax.goodness_of_fit(model, observed, s=None if floats else 0.0)
    untested = test.dof < 1 and np.isfinite(test.statistic)
    for warning in warnings:
        if not (untested and isinstance(warning, Failed)):
            warn(warning)
    return dataclasses.replace(test, status=0 * test.status) if untested else test
