"""Nuisances whose two variations do not move a yield in opposite directions."""

from typing import NamedTuple

import numpy as np

import gpjax
from gpjax._analysis.facts import channel_names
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
    joint, index, per_channel = model._joint(), model._index(), set(model.groups["per_channel"])
    scale = np.where(joint.yields.is_signal > 0, abs(model.signal).sum(), abs(model.background))
    found = []
    for parameter, place in zip(model.parameters, index.theta, strict=True):
        if parameter.frozen or not parameter.sigma or parameter.name in per_channel:
            continue
        theta = np.tile(joint.parameters.start, (3, 1))
        theta[:, place] = parameter.nominal + parameter.sigma * np.array([0, 1, -1])
        shared, local = (np.moveaxis(x, 0, -1) for x in joint.split(theta))
        with own_settings(), np.errstate(all="ignore"):
            yields = np.asarray(joint.yields.cells(shared, local).yields)
            nominal = yields[..., 0]
            up, down = yields[..., 1] - nominal, yields[..., 2] - nominal
            larger = np.maximum(abs(up), abs(down))
            alike = (up * down >= -_NIL * larger**2) & (scale > 0)
            weight = np.where(alike, larger / scale, 0.0)
        at = np.unravel_index(np.argmax(weight), weight.shape)
        if weight[at] >= _MATTERS:
            process = next(name for name, cells in index.processes.items() if cells[at])
            channel = channel_names(model)[at[1]]
            found.append(
                OneSided._make([parameter.name, process, channel, *yields[at], weight[at]])
            )
    return sorted(found, key=lambda x: -x.weight)
