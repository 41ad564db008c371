"""Nuisances whose variations look wrong: one-sided ones, and templates that are mostly noise."""

from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._report.processes import yields_at

# A shift counts from this fraction of a channel's background, or of the whole signal. Below it
# nearly every template would be listed, for the noise of its simulation.
_MATTERS = 0.01
# A shift this small beside the other one is none.
_NIL = 1e-6
# Fewer bins than this cannot tell noise from a trend.
_FEWEST_BINS = 5


class Suspect(NamedTuple):
    """A parameter, and where it matters most."""

    name: str
    process: str
    channel: str
    nominal: float  # that process's yield there
    up: float  # the same at +1σ
    down: float
    weight: float  # the larger shift, on the scale of `_MATTERS`
    region: str  # the channel's
    templates: np.ndarray  # the three yields in all of its bins


class Suspects(NamedTuple):
    """The weightiest first."""

    one_sided: list[Suspect]
    noisy: list[Suspect]


def suspects(model: gpjax.Model) -> Suspects:
    found = Suspects([], [])
    if model.prior is not None:
        return found  # A table's errors are symmetric.
    parameters, per_channel = model.parameters, set(model.groups["per_channel"])
    start, first = np.asarray(gpjax.Likelihood(model).start), len(model.pois)
    widths = np.array([0.0] * first + [0.0 if p.frozen else p.sigma or 0.0 for p in parameters])
    own = np.array([False] * first + [p.name in per_channel for p in parameters])
    if not len(places := np.flatnonzero(widths * ~own)):
        return found
    steps = (places[:, None] == np.arange(len(start))) * widths
    processes, yields = yields_at(
        model, start + np.vstack([0 * start, widths * own, steps, -steps])
    )
    nominal, noise = yields[0], abs(np.sum(yields[1] - yields[0], axis=0))
    is_signal = np.isin(processes, facts.contents(model)["signal"])[:, None]
    scale = np.where(is_signal, abs(nominal * is_signal).sum(), abs(model.background))
    sizes, channels = facts.region_sizes(model), facts.channel_names(model)
    region = np.repeat(np.arange(len(sizes)), list(sizes.values()))
    firsts = np.cumsum([0, *sizes.values()])[:-1]

    for place, up, down in zip(places, *np.split(yields[2:] - nominal, 2), strict=True):
        larger = np.maximum(abs(up), abs(down))
        weight = np.divide(larger, scale, out=np.zeros_like(larger), where=scale > 0)
        alike = up * down >= -_NIL * larger**2
        for kept, where in zip(
            found, (alike, _noisy(up - down, larger, noise, firsts)[:, region]), strict=True
        ):
            row, column = np.unravel_index(np.argmax(weight * where), weight.shape)
            if where[row, column] and weight[row, column] >= _MATTERS:
                three = nominal[row] + np.stack([0 * up[row], up[row], down[row]])
                names = parameters[place - first].name, processes[row], channels[column]
                bins = list(sizes)[region[column]], three[:, region == region[column]]
                kept.append(Suspect._make([*names, *three[:, column], weight[row, column], *bins]))
    return Suspects._make(sorted(kept, key=lambda x: -x.weight) for kept in found)


def _noisy(
    shift: np.ndarray, size: np.ndarray, noise: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """[processes, regions]: whether the sign flips from bin to bin, within the `noise`."""
    flips = np.pad(shift[:, 1:] * shift[:, :-1] < 0, ((0, 0), (1, 0)))
    flips[:, firsts] = False
    bins = np.diff([*firsts, shift.shape[1]])
    erratic = 2 * np.add.reduceat(flips.astype(int), firsts, axis=1) >= bins - 1
    return erratic & np.logical_and.reduceat(size <= noise, firsts, axis=1) & (bins >= _FEWEST_BINS)
