"""Tell the user of a free factor that leaves no finite limit."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from gpjax._api.edge import nan_where, reported
from gpjax._likelihood.joint.joint import Joint
from gpjax._model import checks
from gpjax._model.model import Model
from gpjax._model.names import abridged
from gpjax._notices import warn
from gpjax._numerics.status import Status, failure

T = TypeVar("T")

# A signal that a factor has scaled down this far is gone, but for the stand-in for zero.
_GONE = 1e-30
# Two sets of yields that differ by this fraction are the same.
_ROUNDING = 1e-9


def reported_limit(model: Model, status: Array, values: T) -> T:
    """`reported`, with any free factor that is to blame for a limit on s that was not found."""
    seen = checks.known(status) if model._free and not model._parametrised else None
    if seen is not None and (seen == Status.NOT_CONVERGED).any() and (why := _why_no_limit(model)):
        warn(failure(Status.NOT_CONVERGED, why))
        return nan_where(status != Status.OK.value, values)
    return reported(status, values)


def _why_no_limit(model: Model) -> str | None:
    if (joint := _known_joint(model)) is None:
        return None
    p, places = joint.parameters, _free_places(model)
    usual = np.where(p.free & (p.start == 0), 1.0, p.start)
    if names := _removing_signal(joint, places, usual):
        what = "scale the signal down to nothing"
        cure = "freeze it, or give it a constraint"
    elif names := _mimicking_signal(joint, places, usual):
        what = "take from the background all that the signal adds"
        cure = "combine it with the control region that measures it, or freeze it"
    else:
        return None
    return (
        f"there is no finite limit, as the free factor{'s' * (len(names) > 1)} {abridged(names)}"
        f" can {what}, whatever s is; {cure}"
    )


def _removing_signal(joint: Joint, places: dict[str, int], usual: np.ndarray) -> list[str]:
    """The free factors that can scale the whole signal to zero."""
    p = joint.parameters
    # A row for no factor at its least value, one for each alone, and one for all.
    chosen = np.zeros((len(places) + 2, joint.size), bool)
    chosen[1 + np.arange(len(places)), [*places.values()]] = chosen[-1, [*places.values()]] = True
    with np.errstate(all="ignore"):
        signal = joint.parts(np.where(chosen, np.clip(0.0, p.lower, p.upper), usual)).signal
    whole, *alone, together = np.sum(np.abs(signal), axis=1)
    if not min(*alone, together) < _GONE * whole:
        return []
    enough = _GONE * whole if min(alone) < _GONE * whole else whole
    return [repr(name) for name, left in zip(places, alone, strict=True) if left < enough]


def _mimicking_signal(joint: Joint, places: dict[str, int], usual: np.ndarray) -> list[str]:
    """The factors without a lower bound that together change the yields just as the signal does."""
    places = {name: i for name, i in places.items() if joint.parameters.lower[i] == -np.inf}
    if not places:
        return []
    with np.errstate(all="ignore"):
        at = joint.parts(usual)
        moved = joint.parts(usual + np.eye(joint.size)[[*places.values()]])
        changes = np.asarray(moved.background - at.background)
    if not np.isfinite(changes).all():
        return []
    shares = np.linalg.lstsq(changes.T, at.signal)[0][:, None] * changes
    negligible = _ROUNDING * np.abs(at.signal).sum()
    if np.abs(shares.sum(0) - at.signal).sum() > negligible:
        return []
    return [repr(name) for name, x in zip(places, shares, strict=True) if abs(x).sum() > negligible]


def _known_joint(model: Model) -> Joint | None:
    """The model's arrays, if it has a free factor and none of them is traced."""
    if not model._free or any(map(checks.traced, jax.tree.leaves(model))):
        return None
    joint = model._joint()
    return None if any(map(checks.traced, jax.tree.leaves(joint))) else joint


def _free_places(model: Model) -> dict[str, int]:
    index, free = model._index(), set(model._free)
    return {name: int(i) for name, i in zip(index.names, index.theta, strict=True) if name in free}
