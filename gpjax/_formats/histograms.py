"""A model from filled histograms that have an axis of processes and one of variations."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpjax._model import checks, constraints, histograms
from gpjax._model.description import (
    ChannelEffect,
    ChannelParameters,
    Description,
    Morphing,
    NormSys,
    Process,
    SharedEffect,
    SharedParameter,
)
from gpjax._model.histograms import UHI, Piece
from gpjax._model.model import Model, from_description
from gpjax._model.names import abridged, matches
from gpjax._model.nuisance import Nuisance, some_names
from gpjax._model.processes import with_nuisances
from gpjax._numerics.settings import own_settings

_NOMINAL = "nominal"
_VARIATION = re.compile(r"(.+?)(?:_(up|down)|_?(Up|Down))", re.S)


class Filled(NamedTuple):
    """One region: each process's bins by variation, and the variances of its nominal ones."""

    piece: Piece
    values: dict[str, dict[str, np.ndarray]]
    variances: dict[str, np.ndarray]


def read_histograms(
    histograms: UHI | Mapping[str, UHI],
    *,
    signal: str | Sequence[str],
    data: str | None = "data",
    nuisances: Mapping[str, Nuisance] | None = None,
) -> tuple[Model, np.ndarray | None]:
    """A model and its counts, from histograms with the category axes `process` and `variation`.

    A variation is called "nominal", or ends in `_up`, `_down`, `Up` or `Down`. Each pair moves a
    process's total and its shape with one parameter, as in cabinetry. One that is all zero is
    absent, and a lone one is mirrored. The backgrounds' variances give a factor for each bin.

    Arguments:
        histograms: A UHI histogram, or a dict from each region's name to one.
        signal: The process or processes that s scales, by name or by shell pattern.
        data: The process that holds the observed counts.
        nuisances: More uncertainties, as in `Model.from_processes`.

    Returns:
        The model, whose channels are called `region[i]`, and the counts, or None without `data`.

    >>> import hist
    >>> filled = hist.Hist.new.StrCat(["stop", "top", "data"], name="process").Reg(2, 0, 2).Double()
    >>> filled[...] = [[1, 3], [9, 4], [10, 3]]
    >>> model, observed = gpjax.read_histograms({"sr": filled}, signal="stop")
    >>> model.names, observed
    (('sr[0]', 'sr[1]'), array([10,  3]))
    """
    regions = _regions(histograms)
    names = list(dict.fromkeys(name for region in regions for name in region.values))
    if data not in (*names, "data", None):
        raise ValueError(f"data is {data!r:.80}, which is not among {abridged(names)}")
    names = [name for name in names if name != data]
    words = some_names("signal", signal)
    signals = {name for word in words for name in matches(word, names, {}, "process")}
    with own_settings():
        pieces = tuple(region.piece for region in regions)
        description, bad = _described(regions, names, signals, nuisances)
        model = from_description(description, bad=bad, _pieces=pieces)
    return model, _observed(regions, data)


def _regions(given: Any) -> list[Filled]:
    if not isinstance(given, Mapping):
        return [_filled("histograms", None, given)]
    histograms.check_regions("histograms", given)
    return [_filled(f"histograms[{name!r}]", name, one) for name, one in given.items()]


def _filled(where: str, region: str | None, histogram: Any) -> Filled:
    histograms.check(where, histogram)
    axes, bins = list(histogram.axes), histograms.binning(histogram)
    titles = list(map(_title, axes))
    categories = [titles.index(x) for x in ("process", "variation") if x in titles]
    if "process" not in titles or not all(isinstance(x, str) for i in categories for x in bins[i]):
        raise ValueError(
            f"{where} has the axes {titles}; give it a category axis named 'process', and one named"
            " 'variation' if it has variations"
        )
    processes, variations = [*(bins[i] for i in categories), (_NOMINAL,)][:2]
    if _NOMINAL not in variations:
        raise ValueError(f"{where} has no variation called {_NOMINAL!r}")
    others = [i for i in range(len(axes)) if i not in categories]
    own = tuple(bins[i] for i in others)
    label = histograms.axis_text(axes[others[0]], "label", "fTitle") if len(others) == 1 else ""
    piece = Piece(region, int(np.prod([len(axis) for axis in own])), own, label)

    def arranged(x: np.ndarray) -> np.ndarray:
        x = np.transpose(np.asarray(x, float), categories + others)
        return x.reshape(len(processes), len(variations), piece.size)

    values, variances = arranged(histogram.values()), histogram.variances()
    for i, j, k in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(
            f"{where} is {values[i, j, k]} in bin {k} of {processes[i]!r}, {variations[j]!r}"
        )
    by_name: Any = {
        name: dict(zip(variations, rows, strict=True))
        for name, rows in zip(processes, values, strict=True)
    }
    # Without Weight storage, a histogram that was filled with weights has no variances.
    nominal = (values if variances is None else arranged(variances))[:, variations.index(_NOMINAL)]
    return Filled(piece, by_name, dict(zip(map(str, processes), nominal, strict=True)))


def _title(axis: Any) -> str:
    """In a ROOT file an axis's name is "xaxis" or the like, and its title is what it was called."""
    name = histograms.axis_text(axis, "name", "fName")
    return (
        name
        if name not in ("", "xaxis", "yaxis", "zaxis")
        else histograms.axis_text(axis, "metadata", "fTitle").lower()
    )


def _described(
    regions: Sequence[Filled], names: Sequence[str], signals: set[str], nuisances: object
) -> tuple[Description, Any]:
    processes, effects, families, first = [], list[SharedEffect](), [], 0
    for i, (piece, values, variances) in enumerate(regions):
        present = [name for name in names if any(map(np.any, values.get(name, {}).values()))]
        for name in present:
            processes.append(Process(name, i, values[name][_NOMINAL], name in signals))
            effects += _variations(name, i, values[name])
        channels, first = first + np.arange(piece.size), first + piece.size
        backgrounds = [name for name in present if name not in signals]
        variance = np.zeros(piece.size)
        for name in backgrounds:
            where = repr(name) if piece.name is None else f"{name!r} in {piece.name!r}"
            sigma = histograms.errors(where, values[name][_NOMINAL], variances[name])
            checks.failures(iter([checks.amount(f"the error of {where}", sigma)]))
            variance += sigma**2
        if np.any(variance):
            total = sum(values[name][_NOMINAL] for name in backgrounds)
            title = "staterror" if piece.name is None else f"staterror_{piece.name}"
            members = tuple(f"{title}[{k}]" for k in range(piece.size))
            factors = tuple(ChannelEffect("factor", name, channels) for name in backgrounds)
            constraint = constraints.bin_factor(total, variance)
            families.append(
                ChannelParameters(title, "staterror", members, channels, constraint, factors)
            )
    if not processes:
        raise ValueError("the histograms are empty, but for the data; fill them first")
    parameter = SharedParameter("normsys", constraints.HISTFACTORY)
    pieces = tuple(region.piece for region in regions)
    description = Description(
        regions=histograms.regions(pieces),
        processes=sorted(processes, key=lambda process: names.index(process.name)),
        parameters=dict.fromkeys((effect.parameter for effect in effects), parameter),
        effects=effects,
        per_channel=families,
    )
    return with_nuisances(description, nuisances, partial(histograms.flattened, pieces=pieces))


def _variations(
    process: str, region: int, values: Mapping[str, np.ndarray]
) -> Iterator[SharedEffect]:
    """For each pair, a factor on the total and a change of shape that keeps the total."""
    nominal, pairs = values[_NOMINAL], defaultdict[str, dict[str, np.ndarray]](dict)
    for label in (label for label in values if label != _NOMINAL):
        if not (parts := _VARIATION.fullmatch(label)):
            raise ValueError(
                f"the variation {label!r:.80} is not {_NOMINAL!r}, and does not end in _up, _down,"
                " Up or Down; rename it, or leave it out"
            )
        name, side = parts[1], (parts[2] or parts[3]).lower()
        if values[label].any():
            if side in pairs[name]:
                raise ValueError(f"{process!r} has two {side} variations of {name!r}; keep one")
            pairs[name][side] = values[label]
    for name, sides in pairs.items():
        # Totals that are not above zero have no ratio, and the shape then has the whole change.
        positive = min(x.sum() for x in (nominal, *sides.values())) > 0
        ratios = {side: x.sum() / nominal.sum() if positive else 1.0 for side, x in sides.items()}
        shifts = {side: x / ratios[side] - nominal for side, x in sides.items()}
        for side, other in (("up", "down"), ("down", "up")):
            if side not in sides:
                shifts[side] = -shifts[other]
                ratios[side] = 2 - ratios[other] if ratios[other] < 2 else 1 / ratios[other]
        yield NormSys(name, process, region, ratios["up"], ratios["down"])
        yield Morphing(name, process, region, shifts["up"], shifts["down"])


def _observed(regions: Sequence[Filled], data: str | None) -> np.ndarray | None:
    lacking = [region.piece.name for region in regions if data not in region.values]
    if len(lacking) == len(regions):
        return None
    if lacking:
        raise ValueError(
            f"histograms[{lacking[0]!r}] has no process {data!r}; give the counts of every region,"
            " and mask one that is blind"
        )
    counts = np.concatenate([region.values[str(data)][_NOMINAL] for region in regions])
    return counts.astype(int) if (counts == counts.round()).all() else counts
