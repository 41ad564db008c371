"""Tell the user of a bound that a result rests on."""

import numpy as np
from jax import Array

from gpjax._api.parameters import Named
from gpjax._api.remarks import RestsOnBound
from gpjax._methods.profile.statistic import Profile, baseline, tested
from gpjax._model import checks
from gpjax._model.constraints import FREE, GAMMA, POISSON
from gpjax._model.model import Model
from gpjax._notices import warn
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import tracing

# HistFactory's least value of a factor stands for zero.
_ZERO = 1e-9
_RATES = POISSON, GAMMA


def warn_at_bounds(model: Model, fitted: AnyArray, *held: int, free: bool = True) -> None:
    """`fitted` [1 + N, any] has the x of the fits behind a result, of which the first is the best.

    The entries `held` were put where they are. A `free` factor counts in the best fit alone. A
    bound that only keeps a yield from turning negative is no one's choice, and gets no warning.
    """
    joint, named = model._joint(), Named.of(model)
    seen = [checks.known(y) for y in (fitted, *joint.ranges, joint.fixed)]
    if any(y is None for y in seen):
        return
    places, outline = named.places[named.pois :], model._outline
    x, lower, upper, fixed = (np.asarray(y)[places] for y in seen)
    floats = ((fixed == 0) & (lower < upper) & ~np.isin(places, held))[:, None]
    low, high = floats & (x <= lower[:, None]), floats & (x >= upper[:, None])
    if not (low | high).any():
        return
    names, kinds = np.array(outline.parameters, object), np.array(outline.kinds)
    per_channel = np.isin(outline.parameters, model.groups["per_channel"])
    of_a_yield = (per_channel & ((upper == np.inf) | (lower >= 0))) | np.isin(kinds, _RATES)
    empties = of_a_yield & (lower <= _ZERO)

    def warn_of(among: np.ndarray, at_low: np.ndarray, at_high: np.ndarray, free: bool) -> None:
        if (pressed := among & (at_low | at_high)).any():
            bounds = np.where(at_low, lower, upper)[pressed]
            warn(RestsOnBound(tuple(names[pressed]), tuple(bounds.tolist()), free))

    if free:
        warn_of(kinds == FREE, low[:, 0], high[:, 0], free=True)
    warn_of(kinds != FREE, low.any(axis=1) & ~empties, high.any(axis=1), free=False)


def warn_of_fits_at(
    model: Model, profile: Profile, observed: Array, ends: tuple[Array, Array], status: Array
) -> None:
    """For an interval, whose search has not kept its fits."""
    if tracing(profile, observed, ends, status) or status:
        return
    base = baseline(profile, observed)
    fits = [tested(profile, base, end, wanted=np.array([True, False])).x for end in ends]
    warn_at_bounds(model, np.stack([base.x[:, 0], *fits], axis=1), int(profile.place))
