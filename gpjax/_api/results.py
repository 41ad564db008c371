"""Results: frozen pytrees of arrays that print rounded to their error."""

import math
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np
from jax import Array

from gpjax._numerics.status import Status


def rounded(value: float, error: float | None = None) -> str:
    """A value to six digits, with its error if that reaches them, and then to its second digit."""
    if error is None or not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    if value and error < 10 ** (math.floor(math.log10(abs(value))) - 5) / 2:
        return f"{value:.6g}"
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    shown = float(f"{value:.{digits}g}")
    text = f"{shown:.{digits - 1}e}" if shown and not 1e-4 <= abs(shown) < 1e6 else None
    text = text or f"{shown:.{max(1 - math.floor(math.log10(error)), 0)}f}"
    return f"{text} ± {float(f'{error:.2g}'):g}"


class Printable:
    def __repr__(self: Any) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        try:
            parts = _parts({k: np.asarray(v, float) for k, v in values.items() if v is not None})
        except (TypeError, ValueError):
            # Tracers, gradients and whatever else a pytree may hold.
            parts = {name: repr(value) for name, value in values.items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in parts.items())})"


def _parts(values: dict[str, np.ndarray]) -> dict[str, str]:
    error = values.pop("error", None)
    uncertain = {next(iter(values), "")}
    if error is not None and "upper" in values:
        # An interval's error is on both ends, and is shown if it reaches the upper's digits.
        uncertain, error = {"lower", "upper"}, np.where(error < 5e-7 * values["upper"], 0.0, error)
    parts: dict[str, str] = {}
    for name, value in values.items():
        if name == "status":
            codes = value if value.any() else np.zeros(())
            words = np.vectorize(lambda code: Status(int(code)).name, otypes=[object])(codes)
        else:
            words = np.vectorize(rounded, otypes=[object])(
                value, error if name in uncertain else None
            )
        text = np.array2string(
            np.asarray(words), separator=", ", formatter={"all": str}, max_line_width=10**6
        )
        parts[name] = text.replace("\n", "") if name == "pieces" else text
    return parts


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit(Printable):
    """What `fit` found.

    Attributes:
        value: The best s ≥ 0.
        lower, upper: The ends of the interval in which -2 log Q rises by 1.
        neg2logq: -2 log Q at its minimum.
        status: A `Status`. The other fields are NaN unless it is OK.
    """

    value: Array
    lower: Array
    upper: Array
    neg2logq: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class CLs(Printable):
    """CLs and its two tail probabilities.

    Attributes:
        value: `clsb` / `clb`.
        clsb, clb: The probabilities of an outcome at least as background-like as the observed one,
            with the signal and without it.
        error: The numerical error on `value`, or None if the method has none.
        status: A `Status`. The other fields are NaN unless it is OK.
    """

    value: Array
    clsb: Array
    clb: Array
    error: Array | None
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Limit(Printable):
    """An upper limit on s.

    Attributes:
        value: The limit.
        error: Its numerical error, or None if the method has none.
        cl: The confidence level.
        best_fit: The best s ≥ 0, by the method's own likelihood.
        status: A `Status`. `value` and `error` are NaN unless it is OK.
    """

    value: Array
    error: Array | None
    cl: Array
    best_fit: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class ExpectedLimit(Printable):
    """The limits that the background alone would give.

    Attributes:
        value: The limits, shaped like `sigmas`.
        error: Their numerical errors, or None if the method has none.
        cl: The confidence level.
        sigmas: How many standard deviations into the background's distribution each lies.
        status: A `Status` for each. `value` and `error` are NaN unless it is OK.
    """

    value: Array
    error: Array | None
    cl: Array
    sigmas: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Significance(Printable):
    """How unlikely the background alone is to give such an excess.

    Attributes:
        p: The discovery p-value.
        z: Its one-sided number of Gaussian standard deviations.
        error: The numerical error on `p`, or None if the method has none.
        status: A `Status`. The other fields are NaN unless it is OK.
    """

    p: Array
    z: Array
    error: Array | None
    status: Array
