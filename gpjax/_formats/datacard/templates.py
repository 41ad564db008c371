"""Combine's rules for a column that is a histogram: morphing, and the simulation's own errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.histograms import Histogram
from gpjax._formats.datacard.nuisances import Statistics
from gpjax._model import constraints
from gpjax._model.constraints import Constraint
from gpjax._model.description import (
    ChannelEffect,
    ChannelParameters,
    LogNormal,
    Morphing,
    Process,
    SharedEffect,
)

# Combine's least content of a morphed bin.
FLOOR = 1e-9
# Variations that change the integral by less than this leave the normalisation alone.
SAME_INTEGRAL = 1e-3
# A bin's error may exceed its content by rounding, and still be that of one event.
_ONE_EVENT = 0.999


class Template(NamedTuple):
    """A column's histogram. Its base yields are `unit` times the histogram's contents."""

    process: str
    region: int
    nominal: Histogram
    unit: float
    is_signal: bool


class Variation(NamedTuple):
    """The histograms that θ reaches at ±1 / `scale`."""

    parameter: str
    scale: float
    up: Histogram
    down: Histogram
    logarithmic: bool


def morphed(
    template: Template, variations: list[Variation], settings: Statistics | None
) -> tuple[Process, list[SharedEffect]]:
    process, region, nominal, unit, is_signal = template
    raw = settings is not None and settings.raw
    width = min([1.0, *(variation.scale for variation in variations)])
    effects: list[SharedEffect] = []
    for name, scale, up, down, logarithmic in variations:
        ratios = [1.0 if raw else _ratio(varied, nominal) for varied in (up, down)]
        if max(abs(ratio - 1) for ratio in ratios) >= SAME_INTEGRAL:
            effects.append(LogNormal(name, process, region, *(scale * np.log(ratios))))
        high, low = up.values / ratios[0], down.values / ratios[1]
        if logarithmic:
            high, low = (scale * _log_ratio(x, nominal.values) for x in (high, low))
        else:
            high, low = (scale * unit * (x - nominal.values) for x in (high, low))
        effects.append(Morphing(name, process, region, high, low, width / scale, logarithmic))
    total = unit * nominal.integral
    floor = FLOOR * (total if settings is None else unit)
    if settings is not None and (raw or not any(x.logarithmic for x in variations)):
        total = 0.0
    return Process(process, region, unit * nominal.values, is_signal, floor, total), effects


def _ratio(varied: Histogram, nominal: Histogram) -> float:
    if varied.integral <= 0:
        raise varied.line.error(
            f"{varied.label} has an integral of {varied.integral:g}; it must be above zero"
        )
    return varied.integral / nominal.integral


def _log_ratio(varied: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    positive = (varied > 0) & (nominal > 0)
    return np.log(np.where(positive, varied, 1.0) / np.where(positive, nominal, 1.0))


def simulation_errors(
    bin_name: str,
    channels: np.ndarray,
    templates: list[Template],
    weights: np.ndarray,
    threshold: float,
) -> Iterator[ChannelParameters]:
    """`autoMCStats` for one bin of the card, with Combine's names.

    `weights` gives the factor with which each template counts towards the threshold.
    """

    def parameters(
        mask: np.ndarray, suffix: str, constraint: Constraint, *effects: ChannelEffect
    ) -> ChannelParameters:
        names = tuple(f"prop_bin{bin_name}_bin{i}{suffix}" for i in np.flatnonzero(mask))
        return ChannelParameters(
            bin_name, "autoMCStats", names, channels[mask], constraint, effects
        )

    contents = np.array([np.maximum(t.nominal.values, FLOOR) for t in templates])
    variances = np.array([t.nominal.variances for t in templates])
    variance = weights**2 @ variances
    pooled = (variance > 0) & (events(weights @ contents, variance) > threshold)
    if pooled.any():
        shares = (
            ChannelEffect("pooled", t.process, channels[pooled], t.unit**2 * own[pooled])
            for t, own in zip(templates, variances, strict=True)
        )
        yield parameters(pooled, "", constraints.LOG_NORMAL, *shares)

    for (process, _, _, unit, _), content, own in zip(templates, contents, variances, strict=True):
        separate, counts = (variance > 0) & ~pooled & (own > 0), events(content, own)
        few = separate & (content >= _ONE_EVENT * np.sqrt(own)) & (counts <= threshold)
        if few.any():
            count, factor = counts[few], ChannelEffect("factor", process, channels[few])
            poisson = Constraint(constraints.POISSON, count, 1 / count, nominal=1.0, lower=0.0)
            yield parameters(few, f"_{process}", poisson, factor)
        if (rest := separate & ~few).any():
            shift = ChannelEffect("shift", process, channels[rest], unit * np.sqrt(own[rest]))
            yield parameters(rest, f"_{process}", constraints.LOG_NORMAL, shift)


def events(content: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How many unweighted events would have the same relative error."""
    return np.floor(content**2 / np.where(variance > 0, variance, 1.0) + 0.5)
