"""A model of one signal and one background in each channel, with its priors as parameters."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from gpjax._likelihood.channels import TINY, Channels
from gpjax._model import checks
from gpjax._model.constraints import Constraint, gamma_factor
from gpjax._model.content import scatter
from gpjax._model.description import ChannelEffect, ChannelParameters, Description, Process, Region
from gpjax._model.names import channel_labels
from gpjax._numerics.arrays import AnyArray, namespace

# Keeps a yield at its lower bound from rounding to under zero, where it would lose its slope.
_INSIDE = 1 - 1e-12
# A prior narrower than this fraction of its mean is taken as exact, as rounding would blur it.
_NARROWEST = 1e-9


def describe(
    channels: Channels, names: Sequence[str] | None, correlation: AnyArray | None
) -> Description:
    """Each background has a parameter, and so has each signal that may have an error."""
    size = len(channels.signal)
    labels, every = channel_labels(names, size), np.arange(size)
    keys = labels if len(set(labels)) == size else channel_labels(None, size)

    def family(process: str, mean: AnyArray, sigma: AnyArray, own: np.ndarray) -> ChannelParameters:
        if len(own) < size:
            mean, sigma = mean[own], sigma[own]
        kind, values, constraint = _prior(channels.prior, mean, sigma)
        named = tuple(f"{process}[{keys[i]}]" for i in own)
        effect = ChannelEffect(kind, process, own, values)
        return ChannelParameters(process, channels.prior, named, own, constraint, (effect,))

    families = [family("background", channels.background, channels.background_sigma, every)]
    if correlation is not None:
        families[0] = families[0]._replace(correlation=correlation)
    if channels.smeared:
        sigma = channels.signal_sigma
        uncertain = every if checks.traced(sigma) else np.flatnonzero(sigma)
        families.append(family("signal", channels.signal, sigma, uncertain))
    processes = (
        Process("signal", 0, channels.signal, is_signal=True),
        Process("background", 0, channels.background, is_signal=False),
    )
    return Description([Region(None, labels)], processes, per_channel=families)


def errors(description: Description, signal: AnyArray, background: AnyArray) -> list[AnyArray]:
    """`background_sigma` and `signal_sigma` again, from the totals and an edited description."""
    size = sum(len(region.channels) for region in description.regions)
    kept = np.arange(size) if description.kept is None else np.flatnonzero(description.kept)
    means = {"background": background, "signal": signal}
    entries: dict[str, list[Any]] = {process: [] for process in means}
    for family in description.per_channel:
        for kind, process, channels, values in family.effects:
            own, at = (np.searchsorted(x, channels) for x in (family.channels, kept))
            width, fixed = (getattr(family.constraint, name)[own] for name in ("width", "fixed"))
            xp, mean = namespace(values, width, means), means[process][at]
            if kind != "shift":
                values = mean * (xp.expm1(values) if kind == "log" else xp.sqrt(width))
            entries[process].append(((at,), xp.where(fixed, 0.0, values)))
    return [scatter(kept.shape, entries[process]) for process in means]


def _prior(
    prior: str, mean: AnyArray, sigma: AnyArray
) -> tuple[Literal["shift", "log", "factor"], float | AnyArray, Constraint]:
    """How θ acts, by how much, and its constraint. Without an error it is frozen."""
    xp = namespace(mean, sigma)
    exact = sigma <= _NARROWEST * mean
    if prior == "lognormal":
        return "log", xp.log1p(sigma / (mean + TINY)), Constraint(fixed=exact)
    ratio = xp.where(exact, 1.0, mean / xp.where(exact, 1.0, sigma))
    if prior == "gamma":
        return "factor", 1.0, gamma_factor(ratio**2)._replace(fixed=exact)
    return "shift", sigma, Constraint(lower=xp.where(exact, -np.inf, -_INSIDE * ratio), fixed=exact)
