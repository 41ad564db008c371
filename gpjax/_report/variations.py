"""Nuisances whose two variations do not move a yield in opposite directions."""

from typing import NamedTuple

import jax
import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._numerics.settings import own_settings

# A shift counts from this fraction of a channel's background, or of the whole signal. Below it
# nearly every template would be listed, for the noise of its simulation.
_MATTERS = 0.01
# A shift this small beside the other one is none.
_NIL = 1e-6


class OneSided(NamedTuple):
    """A parameter, and where it matters most."""

    name: str
    process: str
    channel: str
    nominal: float  # that process's yield there
    up: float  # the same at +1σ
    down: float
    weight: float  # the larger shift, on the scale of `_MATTERS`


def one_sided(model: gpjax.Model) -> list[OneSided]:
    """The weightiest first."""
    if model.prior is not None:
        return []  # A table's errors are symmetric.
    per_channel, likelihood = set(model.groups["per_channel"]), gpjax.Likelihood(model)
    first, moved = len(model.pois), list[tuple[str, np.ndarray]]()
    for place, p in enumerate(model.parameters, first):
        if p.sigma and not p.frozen and p.name not in per_channel:
            points = np.tile(np.asarray(likelihood.start), (3, 1))
            points[:, place] = p.nominal + p.sigma * np.array([0, 1, -1])
            moved.append((p.name, points))
    if not moved:
        return []
    with own_settings():
        processes = jax.vmap(likelihood.yields)(np.concatenate([points for _, points in moved]))
    # Parameters, their three values, processes and channels.
    every = np.stack(list(processes.values()), axis=1).reshape(len(moved), 3, len(processes), -1)
    is_signal = np.isin(list(processes), facts.contents(model)["signal"])[:, None]
    signal = abs(every[0, 0] * is_signal).sum()
    scale, found = np.where(is_signal, signal, abs(model.background)), []
    for (name, _), yields in zip(moved, every, strict=True):
        up, down = yields[1:] - yields[0]
        larger = np.maximum(abs(up), abs(down))
        alike = (up * down >= -_NIL * larger**2) & (scale > 0)
        weight = np.divide(larger, scale, out=np.zeros_like(larger), where=alike)
        row, column = np.unravel_index(np.argmax(weight), weight.shape)
        if weight[row, column] >= _MATTERS:
            where = list(processes)[row], facts.channel_names(model)[column]
            found.append(
                OneSided._make([name, *where, *yields[:, row, column], weight[row, column]])
            )
    return sorted(found, key=lambda x: -x.weight)
