"""Combine's rules for a column that is a histogram: morphing, and the simulation's own errors."""

from typing import NamedTuple

import numpy as np

from gpjax._formats.datacard.histograms import Histogram
from gpjax._formats.datacard.nuisances import Statistics
from gpjax._model import constraints
from gpjax._model.builder import Builder, Column
from gpjax._model.constraints import Constraint

# Combine's least content of a morphed bin.
_FLOOR = 1e-9
# Variations that change the integral by less than this leave the normalisation alone.
_SAME_INTEGRAL = 1e-3
# A bin's error may exceed its content by rounding, and still be that of one event.
_ONE_EVENT = 0.999


class Template(NamedTuple):
    """A column's histogram. Its base yields are `unit` times the histogram's contents."""

    column: Column
    nominal: Histogram
    unit: float
    is_signal: bool


class Variation(NamedTuple):
    """The histograms that θ reaches at ±1 / `scale`."""

    theta: int
    scale: float
    up: Histogram
    down: Histogram
    logarithmic: bool


def morph(
    builder: Builder, template: Template, variations: list[Variation], settings: Statistics | None
) -> None:
    column, nominal, unit, _ = template
    raw = settings is not None and settings.raw
    width = min([1.0, *(variation.scale for variation in variations)])
    for theta, scale, up, down, logarithmic in variations:
        ratios = [1.0 if raw else _ratio(varied, nominal) for varied in (up, down)]
        if max(abs(ratio - 1) for ratio in ratios) >= _SAME_INTEGRAL:
            builder.scale(theta, column, *(scale * np.log(ratios)))
        high, low = up.values / ratios[0], down.values / ratios[1]
        if logarithmic:
            high, low = (_log_ratio(x, nominal.values) for x in (high, low))
        else:
            high, low = (unit * (x - nominal.values) for x in (high, low))
        builder.shape(theta, column, scale * high, scale * low, width / scale, logarithmic)
    total = unit * nominal.integral
    if settings is None:
        builder.template(column, _FLOOR * total, total)
    else:
        restored = not raw and any(variation.logarithmic for variation in variations)
        builder.template(column, _FLOOR * unit, total if restored else 0.0)


def _ratio(varied: Histogram, nominal: Histogram) -> float:
    if varied.integral <= 0:
        raise varied.line.error(
            f"{varied.label} has an integral of {varied.integral:g}; it must be above zero"
        )
    return varied.integral / nominal.integral


def _log_ratio(varied: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    positive = (varied > 0) & (nominal > 0)
    return np.log(np.where(positive, varied, 1.0) / np.where(positive, nominal, 1.0))


def add_statistics(builder: Builder, templates: list[Template], settings: Statistics) -> None:
    """`autoMCStats` for one bin of the card. Its channels must have no local parameter yet."""
    counted = [t.nominal for t in templates if settings.include_signal or not t.is_signal]
    if settings.threshold < 0 or not counted:
        return
    variance = np.sum([histogram.variances for histogram in counted], axis=0)
    events = _events(np.sum([histogram.values for histogram in counted], axis=0), variance)
    pooled = (variance > 0) & (events > settings.threshold)
    if pooled.any():
        builder.local(templates[0].column.channels[pooled], constraints.LOG_NORMAL)
        for column, nominal, unit, _ in templates:
            builder.pool(_within(column, pooled), unit**2 * nominal.variances[pooled])

    for column, nominal, unit, _ in templates:
        content, error = nominal.values, np.sqrt(nominal.variances)
        own = (variance > 0) & ~pooled & (error > 0) & (content >= 0)
        events = _events(content, nominal.variances)
        few = own & (content >= _ONE_EVENT * error) & (events <= settings.threshold)
        if few.any():
            count, cells = events[few], _within(column, few)
            poisson = Constraint(constraints.POISSON, count, 1 / count, nominal=1.0, lower=0.0)
            builder.local_effect("local_factors", builder.local(cells.channels, poisson), cells)
        if (rest := own & ~few).any():
            cells = _within(column, rest)
            layers = builder.local(cells.channels, constraints.LOG_NORMAL)
            builder.local_effect("local_shifts", layers, cells, unit * error[rest])


def _events(content: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How many unweighted events would have the same relative error."""
    return np.floor(content**2 / np.where(variance > 0, variance, 1.0) + 0.5)


def _within(column: Column, mask: np.ndarray) -> Column:
    return column._replace(channels=column.channels[mask])
