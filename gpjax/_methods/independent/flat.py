"""An exponential prior, the gamma with σ = b, makes Q level off past the signal's count.

It goes on rising there, but by less than rounding or the tables' ripple. A lone channel is then
ordered by its count. Among several channels, those values of Q tie, except in the band of a model
whose channels are all flat.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.tables import Tables
from gpjax._numerics.compilation import jit

# The edge of the ties makes a cliff in CLs, which the ripple moves by about this fraction. It
# takes a background of more than this many events.
_CLIFF_ERROR, _CLIFF_EVENTS = 5e-3, 1000


def follows_count(channels: Channels) -> Any:
    """Whether Q may be flat, but is that of one channel and sure to rise with its count.

    A log-concave background makes it rise.
    """
    if channels.prior != "gamma":
        return False
    concave = channels.background_sigma <= channels.background * (1 + 1e-12)
    return (jnp.sum(~channels.no_signal) == 1) & jnp.all(
        concave & (channels.no_signal | ~channels.no_background)
    )


def by_count(channels: Channels, y: Array, anchor: Array, tie_break_shift: Array) -> Array:
    """y, which is zero at the entries `anchor`, shifted slightly to rise through them."""
    width = y.shape[1]
    distance = jnp.arange(width) - anchor[:, None]
    side = jnp.sign(distance) * ~channels.no_signal[:, None]
    least = tie_break_shift * (1 + jnp.abs(distance) / width)
    return y + lax.stop_gradient(side * jnp.maximum(least - side * y, 0.0))


def _tying(channels: Channels) -> Array:
    """The channels of a gamma prior whose Q is flat to within the ripple."""
    b = channels.background
    return (jnp.abs(channels.background_sigma - b) < 1e-4 * b) & ~follows_count(channels)


@jit()
def jump_error(channels: Channels, otherwise: Array) -> Array:
    """A calculator's, for a gamma prior and grouped counts."""
    cliff = jnp.any(_tying(channels) & (channels.background > _CLIFF_EVENTS))
    return jnp.where(cliff, _CLIFF_ERROR, otherwise)


def blur(channels: Channels, s: Array, tables: Tables) -> Array:
    """How far apart the ripple may put values of log Q that are to tie.

    It cancels between the hypotheses as the signal becomes faint.
    """
    if channels.prior != "gamma":
        return jnp.zeros(())
    channels, s = lax.stop_gradient((channels, s))
    b, signal = channels.background, s * (channels.signal + channels.signal_sigma)
    return tables.spline_error * jnp.max(
        _tying(channels) * jnp.minimum(100 * signal / (b + 1), 1.0)
    )


def untied(
    channels: Channels, s: Array, counts: Array, log_q: Array, blur: Array, expected: Array
) -> tuple[Array, Array]:
    """log Q, and how much of the `blur` is left as a tolerance on ties.

    If every channel is flat, a quantile may lie among ties that hold most of the probability.
    Their true order would split them, and any order gives the same CLs, since Q is the same.
    """
    if channels.prior != "gamma":
        return log_q, blur
    channels, s = lax.stop_gradient((channels, s))
    tying, b = _tying(channels), channels.background[:, None]
    rise = blur * (expected & jnp.all(tying | channels.no_signal))
    # It averages zero with signal, so that P(n | s) still adds up to one.
    ramp = tying[:, None] * (counts - b - s * channels.signal[:, None]) / (b + 1)
    return log_q + rise * ramp, blur - rise
