"""Tell the user of a free factor that has reached a bound, or that leaves no finite limit."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from gpjax._api.edge import nan_where, reported, warn
from gpjax._inference.tasks import Request
from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.profile.statistic import baseline
from gpjax._model import checks
from gpjax._model.model import Model
from gpjax._model.names import abridged
from gpjax._numerics.status import Status

T = TypeVar("T")

# A signal that a factor has scaled down this far is gone, but for the stand-in for zero.
_GONE = 1e-30


def reported_with_factors(model: Model, request: Request, status: Array, values: T) -> T:
    """`reported`, with what the model's free factors have to do with the result."""
    if model._free and (seen := checks.known(status)) is not None:
        failed = request.cl is not None and (seen == Status.NOT_CONVERGED).any()
        if failed and (reason := _why_no_limit(model)):
            warn(f"NOT_CONVERGED: {reason}. The result is NaN.", RuntimeWarning)
            return nan_where(status != Status.OK.value, values)
        if not seen.all():
            warn_at_bounds(model, request.observed)
    return reported(status, values)


def warn_at_bounds(model: Model, observed: Array | None) -> None:
    """Warn of the free factors that the best fit to the counts holds at a bound."""
    if observed is None or checks.traced(observed) or (joint := _known_joint(model)) is None:
        return
    best, p = checks.known(baseline(joint, observed).x), joint.parameters
    if best is None:
        return
    theta, places = best[1:, 0], _free_places(model)
    held = [
        f"{name!r} at {theta[i]:g}"
        for name, i in places.items()
        if p.lower[i] < p.upper[i] and not p.lower[i] < theta[i] < p.upper[i]
    ]
    if held:
        warn(
            f"the best fit holds a free factor at a bound: {abridged(held)}. The result depends on"
            " that bound, so check that it is meant"
        )


def _why_no_limit(model: Model) -> str | None:
    """The reason, if free factors can scale the whole signal to zero."""
    if (joint := _known_joint(model)) is None:
        return None
    p, places = joint.parameters, _free_places(model)
    usual = np.where(p.free & (p.start == 0), 1.0, p.start)
    # A row for no factor at its least value, one for each alone, and one for all.
    chosen = np.zeros((len(places) + 2, joint.size), bool)
    chosen[1 + np.arange(len(places)), [*places.values()]] = chosen[-1, [*places.values()]] = True
    with np.errstate(all="ignore"):
        signal = joint.parts(np.where(chosen, np.clip(0.0, p.lower, p.upper), usual)).signal
    whole, *alone, together = np.sum(np.abs(signal), axis=1)
    if not min(*alone, together) < _GONE * whole:
        return None
    enough = _GONE * whole if min(alone) < _GONE * whole else whole
    names = [repr(name) for name, left in zip(places, alone, strict=True) if left < enough]
    return (
        f"there is no finite limit, as the free factor{'s' * (len(names) > 1)} {abridged(names)}"
        " can scale the signal down to nothing, whatever s is; freeze it, or give it a constraint"
    )


def _known_joint(model: Model) -> Joint | None:
    """The model's arrays, if it has a free factor and none of them is traced."""
    if not model._free or any(map(checks.traced, jax.tree.leaves(model))):
        return None
    joint = model._joint()
    return None if any(map(checks.traced, jax.tree.leaves(joint))) else joint


def _free_places(model: Model) -> dict[str, int]:
    index, free = model._index(), set(model._free)
    return {name: int(i) for name, i in zip(index.names, index.theta, strict=True) if name in free}
