"""A model of one signal and one background in each channel, with its priors as parameters."""

from typing import Any

import numpy as np

from gpjax._likelihood.channels import TINY, Channels
from gpjax._likelihood.joint.joint import Joint
from gpjax._model.builder import Builder, Column
from gpjax._model.constraints import Constraint, gamma_factor
from gpjax._model.correlation import mended
from gpjax._numerics.arrays import namespace

# Keeps a yield at its lower bound from rounding to under zero, where it would lose its slope.
_INSIDE = 1 - 1e-12
# A prior narrower than this fraction of its mean is taken as exact, as rounding would blur it.
_NARROWEST = 1e-9


def joint(channels: Channels, correlation: Any) -> Joint:
    """With a `correlation` the backgrounds' parameters are shared; all others are per channel."""
    size = len(channels.signal)
    builder, every = Builder([1] * size, 2), np.arange(size)
    signal, background = Column(0, every, every), Column(1, every, every)
    builder.process(signal, channels.signal, True)
    builder.process(background, channels.background, False)

    block, effect, constraint = _prior(
        channels.prior, channels.background, channels.background_sigma
    )
    if correlation is None:
        builder.local_effect(block, builder.local(every, constraint), background, effect)
    else:
        builder.correlated(background, effect, constraint, logarithmic=block == "local_logs")
    if channels.smeared:
        block, effect, constraint = _prior(channels.prior, channels.signal, channels.signal_sigma)
        builder.local_effect(block, builder.local(every, constraint), signal, effect)
    return builder.build(None if correlation is None else mended(correlation))


def _prior(prior: str, mean: Any, sigma: Any) -> tuple[str, Any, Constraint]:
    """The block of `Yields` that it acts through, its entry there, and its constraint."""
    xp = namespace(mean, sigma)
    if prior == "lognormal":
        return "local_logs", xp.log1p(sigma / (mean + TINY)), Constraint()
    exact = sigma <= _NARROWEST * mean
    ratio = xp.where(exact, 1.0, mean / xp.where(exact, 1.0, sigma))
    if prior == "gamma":
        return "local_factors", 1.0, gamma_factor(ratio**2)._replace(fixed=exact)
    return "local_shifts", sigma, Constraint(lower=xp.where(exact, -np.inf, -_INSIDE * ratio))
