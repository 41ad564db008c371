"""UHI histograms, known by their methods so that no histogram library is needed."""

import warnings
from collections.abc import Sequence
from typing import Any, Protocol, TypeGuard

import numpy as np

# An axis is a tuple of labels, or of (low, high) edges. Tuples can be a pytree's static data.
Bin = str | tuple[float, float]
Axis = tuple[Bin, ...]
Binning = tuple[Axis, ...]

# ROOT keeps edges and contents in single precision, so what is equal agrees to about this.
_ROUNDING = 1e-6


class UHI(Protocol):
    """What is used of a histogram from hist, boost-histogram or uproot."""

    @property
    def axes(self) -> Sequence[Sequence[Any]]: ...

    def values(self) -> np.ndarray: ...

    def variances(self) -> np.ndarray | None: ...


def is_histogram(value: object) -> TypeGuard[UHI]:
    return hasattr(value, "axes") and all(
        callable(getattr(value, name, None)) for name in ("values", "variances")
    )


def binning(histogram: UHI) -> Binning:
    return tuple(map(_bins, histogram.axes))


def contents(name: str, histogram: UHI, bins: Binning | None = None) -> np.ndarray:
    """The bins in C order, without flow bins. They must be `bins`, and take their order."""
    _check(name, histogram)
    return np.ravel(histogram.values())[_order(name, histogram, bins, "the model")]


def model_arguments(signal: UHI, background: UHI, options: dict[str, Any]) -> dict[str, Any]:
    """`Model`'s arguments in the signal's order: values, errors, and `options` over both."""
    arguments = {}
    for name, histogram in {"signal": signal, "background": background}.items():
        _check(name, histogram)
        order = _order(name, histogram, binning(signal), "signal")
        arguments[name] = values = np.ravel(histogram.values())[order]
        if (values < 0).any():
            raise ValueError(
                f"{name} in channel {np.argmax(values < 0)} is {values[values < 0][0]:g}: a yield"
                " cannot be negative; merge bins, or write 0 and keep the error"
            )
        if f"{name}_sigma" not in options:
            arguments[f"{name}_sigma"] = _errors(name, histogram)[order]
    return arguments | options


def _check(name: str, histogram: UHI) -> None:
    if not is_histogram(histogram):
        kind = type(histogram).__name__
        raise ValueError(
            f"{name} is a {kind}; give a UHI histogram (hist, boost-histogram, uproot)"
        )
    if getattr(histogram, "kind", "COUNT") == "MEAN":
        raise ValueError(f"{name} is a profile; give a histogram of event counts")


def _errors(name: str, histogram: UHI) -> np.ndarray:
    if (given := histogram.variances()) is None:
        raise ValueError(
            f"{name} has no variances, as after weights or scaling without Weight storage;"
            f" use that storage, or pass {name}_sigma"
        )
    values, variances = np.ravel(histogram.values()), np.ravel(given)
    # Only counts have variance = value, and counts are whole. These contents were set by hand.
    if np.allclose(variances, values, rtol=_ROUNDING, atol=0) and (values != values.round()).any():
        warnings.warn(
            f"{name} has fractional contents and variances that only repeat them, so it was taken"
            f" to carry no error; use Weight storage or Sumw2, or pass {name}_sigma",
            UserWarning,
            stacklevel=4,
        )
        return np.zeros(values.shape)
    # A negative variance stays negative, for Model to report with its channel.
    return np.sign(variances) * np.sqrt(np.abs(variances))


def _bins(axis: Sequence[Any]) -> Axis:
    """Labels become text and integer axes become edges, as they do in a ROOT file."""
    bins = [axis[i] for i in range(len(axis))]
    if bins and np.ndim(bins[0]):
        return tuple((float(low), float(high)) for low, high in bins)
    if getattr(getattr(axis, "traits", None), "ordered", False):
        return tuple((float(low), low + 1.0) for low in bins)
    return tuple(map(str, bins))


def _order(name: str, histogram: UHI, bins: Binning | None, other: str) -> np.ndarray:
    """Where each of `bins` stands among the histogram's flattened bins."""
    index = np.arange(np.size(histogram.values())).reshape(np.shape(histogram.values()))
    if bins is None:
        return index.ravel()
    own = binning(histogram)
    refusal = f"{name} and {other} have different bins ({{}}); give them the same axes"
    if index.shape != tuple(map(len, bins)):
        raise ValueError(refusal.format(f"shapes {index.shape} and {tuple(map(len, bins))}"))
    for k, (given, wanted) in enumerate(zip(own, bins, strict=True)):
        if set(given) == set(wanted) and len(set(given)) == len(given):
            place = {label: i for i, label in enumerate(given)}
            index = index.take([place[label] for label in wanted], axis=k)
            continue
        for one, another in zip(given, wanted, strict=True):
            if not _same_bin(one, another):
                raise ValueError(refusal.format(f"{one!r} and {another!r} on axis {k}"))
    return index.ravel()


def _same_bin(one: Bin, other: Bin) -> bool:
    if one == other or isinstance(one, str) or isinstance(other, str):
        return one == other
    width = np.nan_to_num(one[1] - one[0], posinf=0)
    # Far from zero, rounding alone must not excuse a shift by a good part of a bin.
    close = np.allclose(one, other, rtol=_ROUNDING, atol=_ROUNDING * width)
    return close and (width == 0 or np.allclose(one, other, rtol=0, atol=width / 10))
