"""What stands in for counts that may not be seen.

In an analysis `observed` is None if all are hidden, and otherwise NaN in the channels that are.
"""

from typing import Any

import numpy as np

import gpjax
from gpjax._analysis import facts


def seen(observed: np.ndarray | None) -> np.ndarray | None:
    """The counts, if none is hidden. Only then is there an observed result."""
    return None if observed is None or np.isnan(counts_in(observed)).any() else observed


def counts_in(observed: "np.ndarray | gpjax.Data") -> np.ndarray:
    return observed if isinstance(observed, np.ndarray) else np.ravel(np.asarray(observed.counts))


def is_partial(observed: np.ndarray | None) -> bool:
    return observed is not None and seen(observed) is None


def nominal_counts(model: gpjax.Model, s: float, parameter: str | None = None) -> np.ndarray:
    """The expectation with that parameter at `s`, or else every parameter of interest."""
    names = facts.floating_pois(model) if parameter is None else [parameter]
    expected = gpjax.Likelihood(model).asimov(dict.fromkeys(names, s))
    counts = np.maximum(np.asarray(expected.counts), 0)
    if s < 0 and (emptied := np.flatnonzero((counts == 0) & (model.background > 0))).size:
        raise ValueError(
            f"at {s:g} the channel {facts.channel_names(model)[emptied[0]]!r} expects no events"
        )
    return counts


def for_fit(model: gpjax.Model, observed: np.ndarray | None) -> tuple[gpjax.Model, np.ndarray]:
    """Hidden channels are masked. Without any counts the nominal background stands in."""
    if observed is None:
        return model, nominal_counts(model, 0.0)
    if not (hidden := np.isnan(counts_in(observed))).any():
        return model, observed
    names = np.array(facts.channel_names(model), object)
    return model.mask(*names[hidden]), np.where(hidden, 0.0, observed)


def for_band(
    model: gpjax.Model, observed: np.ndarray | None, parameter: str | None, s: float = 0.0
) -> Any:
    """The `observed` for an expected result: if some are hidden, what the rest predict."""
    if not is_partial(observed):
        return observed
    visible, counts = for_fit(model, observed)
    fit = facts.fit_at(visible, counts, facts.tested_name(model, parameter), s)
    if fit.status:
        raise ValueError(
            "the fit to the channels that are not hidden failed, so it predicts nothing"
        )
    return gpjax.Likelihood(model).asimov(fit.value)


def expected_significance(
    model: gpjax.Model, observed: np.ndarray | None, parameter: str | None
) -> gpjax.Significance:
    """At s = 1. The nuisances are nominal, unless only some counts are hidden."""
    data = for_band(model, observed, parameter, 1.0) if is_partial(observed) else None
    return gpjax.expected_significance(model, observed=data, parameter=parameter)
