"""UHI histograms, known by their methods so that no histogram library is needed."""

from typing import Any

import numpy as np


def is_histogram(value: Any) -> bool:
    return hasattr(value, "axes") and all(
        callable(getattr(value, name, None)) for name in ("values", "variances")
    )


def contents(name: str, histogram: Any) -> np.ndarray:
    """The bins in C order, without flow bins."""
    if not is_histogram(histogram):
        kind = type(histogram).__name__
        raise ValueError(
            f"{name} is a {kind}; give a UHI histogram (hist, boost-histogram, uproot)"
        )
    if getattr(histogram, "kind", "COUNT") == "MEAN":
        raise ValueError(f"{name} is a profile; give a histogram of event counts")
    return np.ravel(histogram.values())


def model_arguments(signal: Any, background: Any, options: dict[str, Any]) -> dict[str, Any]:
    """`Model`'s arguments: values, errors from variances, and `options` over both."""
    histograms = {"signal": signal, "background": background}
    arguments = {name: contents(name, histogram) for name, histogram in histograms.items()}
    if not _same_bins(signal, background):
        raise ValueError("signal and background have different bins; give them the same axes")
    for name, histogram in histograms.items():
        if f"{name}_sigma" in options:
            continue
        variances = histogram.variances()
        if variances is None:
            raise ValueError(
                f"{name} has no variances, as after weights or scaling without Weight storage;"
                f" use that storage, or pass {name}_sigma"
            )
        # A negative variance stays negative, for Model to report with its channel.
        arguments[f"{name}_sigma"] = np.ravel(np.sign(variances) * np.sqrt(np.abs(variances)))
    return arguments | options


def _same_bins(first: Any, second: Any) -> bool:
    if np.shape(first.values()) != np.shape(second.values()):
        return False
    for one, other in zip(first.axes, second.axes, strict=True):
        a, b = (np.array([axis[i] for i in range(len(axis))]) for axis in (one, other))
        if a.dtype.kind == b.dtype.kind == "f" and a.shape == b.shape:
            if not np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.ptp(a[np.isfinite(a)])):
                return False
        elif not np.array_equal(a, b):
            return False
    return True
