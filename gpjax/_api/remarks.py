"""What a call says of a result that stands, but may not mean what it seems to."""

from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from gpjax._model import checks
from gpjax._model.names import abridged
from gpjax._notices import warn

# A warning has at most so many names.
_MOST_NAMES = 8
# Failed toys matter from this share of an error on.
_LOST_MATTERS = 1 / 3


def listed(names: tuple[str, ...]) -> str:
    return abridged([repr(name) for name in names], _MOST_NAMES)


@dataclass(eq=False)
class ChannelsLeftOut(UserWarning):
    """Channels with events, in which nothing is expected. Those without a name have a number."""

    channels: tuple[str | int, ...]

    def __str__(self) -> str:
        return (
            f"channel {abridged([repr(x) for x in self.channels])}: events were observed where"
            " neither signal nor background is expected. Such a channel says nothing about s, and"
            " was left out"
        )


@dataclass(eq=False)
class RestsOnBound(UserWarning):
    """A fit behind the result holds these parameters at these `bounds`. They may be `free`."""

    names: tuple[str, ...]
    bounds: tuple[float, ...]
    free: bool

    def __str__(self) -> str:
        held = [f"{name!r} at {x:g}" for name, x in zip(self.names, self.bounds, strict=True)]
        who = "the best fit holds a free factor"
        if not self.free:
            who = "a fit behind this result holds a constrained parameter"
        return (
            f"{who} at a bound: {abridged(held)}. The result depends on that bound, so check that"
            " it is meant"
        )


@dataclass(eq=False)
class FittedAtBound(RuntimeWarning):
    """Parameters that `postfit` gives no error. s may have `emptied` a channel."""

    names: tuple[str, ...]
    emptied: bool

    def __str__(self) -> str:
        why = "; s has brought an empty channel's yield to zero" if self.emptied else ""
        return f"at a bound in the fit, and so with a sigma of 0: {listed(self.names)}{why}"


@dataclass(eq=False)
class Idle(UserWarning):
    """Parameters without a constraint that move no yield."""

    names: tuple[str, ...]

    def __str__(self) -> str:
        verb, it = ("moves", "it is") if len(self.names) == 1 else ("move", "they are")
        return (
            f"{listed(self.names)} {verb} no yield in this fit, so {it} left out of the fit and of"
            " the degrees of freedom"
        )


@dataclass(eq=False)
class EventsUnexplained(RuntimeWarning):
    """The data are impossible at the s that was held."""

    def __str__(self) -> str:
        return "a channel has events but no yield at this s; the fit describes only the others"


@dataclass(eq=False)
class ToysLost(RuntimeWarning):
    """The fits of toys failed, and make this `share` of the result's error."""

    share: float

    def __str__(self) -> str:
        return (
            f"the fits of some toys failed, and they make {self.share:.0%} of the result's error,"
            " since each may belong to either tail. More toys will not shrink that part"
        )


def warn_of_lost_toys(share: ArrayLike, status: ArrayLike) -> None:
    """Where they matter to a result that stands."""
    shares, failed = checks.known(share), checks.known(status)
    if shares is not None and failed is not None:
        worst = np.where(failed > 0, 0.0, np.nan_to_num(shares)).max(initial=0.0)
        if worst > _LOST_MATTERS:
            warn(ToysLost(min(float(worst), 1.0)))


@dataclass(eq=False)
class SeveralCrossings(UserWarning):
    """CLs is not monotonic in this parameter."""

    parameter: str

    def __str__(self) -> str:
        return (
            f"CLs does not fall steadily with {self.parameter!r}: some values under the limit are"
            " excluded too. The limit is the last crossing"
        )


@dataclass(eq=False)
class NoFiniteLimit(UserWarning):
    """CLs levels off above 1 - cl: for the outcomes at these `sigmas`, or else for the data."""

    sigmas: tuple[float, ...] = ()

    def __str__(self) -> str:
        edges = abridged([f"{k:+g}σ" for k in self.sigmas])
        which = f"the expected limit at {edges}" if self.sigmas else "the limit"
        return (
            f"{which} is infinite: CLs never falls that far, as the uncertainties can take away"
            " any amount of signal. Check those on the signal, such as its simulation's error"
        )


def warn_of_infinite(limits: ArrayLike, sigmas: ArrayLike | None = None) -> None:
    """`sigmas` is None for an observed limit. One that has failed is NaN, and has its warning."""
    seen, edges = checks.known(limits), checks.known(0.0 if sigmas is None else sigmas)
    if seen is not None and edges is not None and (infinite := seen == np.inf).any():
        warn(NoFiniteLimit(() if sigmas is None else tuple(edges[infinite].tolist())))
