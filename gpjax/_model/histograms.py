"""UHI histograms, known by their methods so that no histogram library is needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeGuard

import numpy as np

from gpjax._model import checks
from gpjax._model.description import Region
from gpjax._model.names import abridged
from gpjax._notices import warn
from gpjax._numerics.arrays import AnyArray, namespace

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


class Piece(NamedTuple):
    """A run of a model's channels: a region, or all of them if it has no name."""

    name: str | None
    size: int
    binning: Binning | None = None
    label: str = ""


Pieces = tuple[Piece, ...]
# Values for a model's channels: plain, as a histogram, or as a dict from regions to either.
Binned = checks.Numbers | UHI | Mapping[str, checks.Numbers | UHI]


@dataclass(eq=False)
class NoVariances(UserWarning):
    """The histogram `name` does not know its errors."""

    name: str
    remedy: str

    def __str__(self) -> str:
        return (
            f"{self.name} has fractional contents and no variances of its own, so it was taken to"
            f" carry no error; use Weight storage or Sumw2{self.remedy}"
        )


@dataclass(eq=False)
class VariationsAsChannels(UserWarning):
    """An axis has these `labels`, which look like those of systematic variations."""

    labels: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"an axis has the labels {abridged(self.labels)}, and each was made a channel; if they"
            " are variations of one prediction, use gpjax.read_histograms"
        )


def is_histogram(value: object) -> TypeGuard[UHI]:
    return hasattr(value, "axes") and all(
        callable(getattr(value, name, None)) for name in ("values", "variances")
    )


def is_binned(value: object) -> bool:
    """Whether it is a histogram or a dict of regions, which only `flattened` can make an array."""
    return isinstance(value, Mapping) or is_histogram(value)


def binning(histogram: UHI) -> Binning:
    return tuple(map(_bins, histogram.axes))


def axis_text(axis: Any, attribute: str, member: str) -> str:
    """An axis's name or label, by hist's `attribute` or ROOT's `member`."""
    text = axis.member(member) if hasattr(axis, "member") else getattr(axis, attribute, None)
    return text if isinstance(text, str) else ""


def pieces_of(values: Mapping[str, Any]) -> Pieces | None:
    """The regions of those values that are binned, each with the bins of its first histogram."""
    found: dict[str | None, Piece] = {}
    for name, value in ((name, x) for name, x in values.items() if is_binned(x)):
        if isinstance(value, Mapping):
            check_regions(name, value)
        parts: Any = value.items() if isinstance(value, Mapping) else [(None, value)]
        for region, part in parts:
            old = found.setdefault(region, Piece(region, 1))
            if old.binning is None and is_histogram(part):
                label = axis_text(part.axes[0], "label", "fTitle") if len(part.axes) == 1 else ""
                found[region] = Piece(region, np.size(part.values()), binning(part), label)
            elif old == Piece(region, 1):
                found[region] = Piece(region, checks.array(f"{name}[{region!r}]", part).size)
    if len(found) > 1:
        found.pop(None, None)
    return tuple(found.values()) or None


def check_regions(name: str, value: Mapping[Any, Any]) -> None:
    if not value or not all(region and isinstance(region, str) for region in value):
        raise ValueError(f"{name} has the keys {list(value)!r:.80}; give the names of regions")


def regions(pieces: Sequence[Piece], names: Sequence[str] | None = None) -> list[Region]:
    """With these `names` for their channels, or else `region[i]`."""
    found, first = [], 0
    for name, size, bins, label in pieces:
        own = (
            tuple(map(str, range(size))) if name is None else Region.histogram(name, size).channels
        )
        own = own if names is None else tuple(names[first : first + size])
        axis: Any = bins[0] if bins and len(bins) == 1 else ("",)
        edges = None if isinstance(axis[0], str) else (*(low for low, _ in axis), axis[-1][1])
        found.append(Region(name, own, edges, label))
        first += size
    return found


def contents(name: str, histogram: UHI, bins: Binning | None = None) -> np.ndarray:
    """The bins in C order, without flow bins. They must be `bins`, and take their order."""
    check(name, histogram)
    return np.ravel(histogram.values())[_order(name, histogram, bins, "the model")]


def sigmas(name: str, histogram: UHI, bins: Binning | None = None) -> np.ndarray:
    """The roots of the variances, as `contents` orders them."""
    check(name, histogram)
    return _errors(name, histogram, "")[_order(name, histogram, bins, "the model")]


def flattened(
    name: str,
    value: Any,
    pieces: Pieces,
    channels: Sequence[str] = (),
    missing: Any = None,
    read: Callable[[str, UHI, Binning | None], np.ndarray] = contents,
) -> AnyArray:
    """One value for each channel, from a histogram or from a dict by regions or by `channels`.

    What a dict leaves out is `missing`, or is an error if that is None.
    """
    if not isinstance(value, Mapping):
        if len(pieces) > 1 and any(piece.binning for piece in pieces):
            titles = abridged([str(piece.name) for piece in pieces])
            raise ValueError(f"{name} is one histogram; give a dict with one for each of {titles}")
        return checks.array(name, read(name, value, pieces[0].binning))
    ends = np.cumsum([piece.size for piece in pieces])
    slots = {x: (np.array([i]), None) for i, x in enumerate(channels)} | {
        piece.name: (np.arange(end - piece.size, end), piece.binning)
        for piece, end in zip(pieces, ends, strict=True)
    }
    titles = abridged([piece.name for piece in pieces if piece.name] or channels)
    source, parts = np.full(ends[-1], -1), list[AnyArray]()
    for key, part in value.items():
        where = f"{name}[{key!r}]"
        if key is None or key not in slots:
            raise ValueError(f"{name} has the key {key!r:.80}; the model has {titles}")
        at, bins = slots[key]
        x = checks.array(where, read(where, part, bins) if is_histogram(part) else part)
        if x.shape not in (at.shape, ()) or (source[at] >= 0).any():
            twice = "; some were given already" * bool((source[at] >= 0).any())
            raise ValueError(f"{where} has shape {x.shape}, for {len(at)} channels{twice}")
        source[at] = sum(map(len, parts)) + np.arange(len(at))
        parts.append(namespace(x).broadcast_to(x, at.shape))
    if missing is None and (source < 0).any():
        raise ValueError(f"{name} lacks some channels; give a value for each of {titles}")
    xp = namespace(parts, missing)
    given = xp.concatenate([*parts, np.zeros(1, np.float32)])[source]
    return given if missing is None else xp.where(source < 0, missing, given)


def model_arguments(signal: UHI, background: UHI, options: dict[str, Any]) -> dict[str, Any]:
    """`Model`'s arguments in the signal's order: values, errors, and `options` over both."""
    arguments = {}
    check("signal", signal)
    for labels in (axis for axis in binning(signal) if "nominal" in axis):
        warn(VariationsAsChannels(tuple(map(str, labels))))
    for name, histogram in {"signal": signal, "background": background}.items():
        check(name, histogram)
        order = _order(name, histogram, binning(signal), "signal")
        arguments[name] = values = np.ravel(histogram.values())[order]
        if (values < 0).any():
            raise ValueError(
                f"{name} in channel {np.argmax(values < 0)} is {values[values < 0][0]:g}: a yield"
                " cannot be negative; merge bins, or write 0 and keep the error"
            )
        if f"{name}_sigma" not in options:
            arguments[f"{name}_sigma"] = _errors(name, histogram, f", or pass {name}_sigma")[order]
    return arguments | options


def check(name: str, histogram: UHI) -> None:
    if not is_histogram(histogram):
        kind = type(histogram).__name__
        raise ValueError(
            f"{name} is a {kind}; give a UHI histogram (hist, boost-histogram, uproot)"
        )
    if getattr(histogram, "kind", "COUNT") == "MEAN":
        raise ValueError(f"{name} is a profile; give a histogram of event counts")


def _errors(name: str, histogram: UHI, remedy: str) -> np.ndarray:
    if (given := histogram.variances()) is None:
        raise ValueError(
            f"{name} has no variances, as after weights or scaling without Weight storage;"
            f" use that storage{remedy}"
        )
    return errors(name, np.ravel(histogram.values()), np.ravel(given), remedy)


def errors(name: str, values: np.ndarray, variances: np.ndarray, remedy: str = "") -> np.ndarray:
    # Only counts have variance = value, and counts are whole. These contents were set by hand.
    if np.allclose(variances, values, rtol=_ROUNDING, atol=0) and (values != values.round()).any():
        warn(NoVariances(name, remedy))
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
