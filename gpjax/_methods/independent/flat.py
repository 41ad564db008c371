"""An exponential prior, the gamma with σ = b, makes Q level off past the signal's count.

Q goes on rising there, but by less than rounding or the splines' error, so its computed values
cannot order the outcomes. A lone channel is then ordered by its count. Among several channels
those values of Q tie, except in the band of a model whose channels are all flat.
"""

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.tables import Tables
from gpjax._numerics.compilation import jit

# CLs jumps where the ties end, and the splines' error moves that jump by about `_JUMP_ERROR`,
# relatively. There is such a jump only with more background than `_JUMP_EVENTS`.
_JUMP_ERROR, _JUMP_EVENTS = 5e-3, 1000


def follows_count(channels: Channels) -> Array | bool:
    """Whether Q may be flat, but comes from one channel and is known to rise with its count.

    It does rise if the background's distribution is log-concave, as a gamma with σ ≤ b is.
    """
    if channels.prior != "gamma":
        return False
    concave = channels.background_sigma <= channels.background * (1 + 1e-12)
    return (jnp.sum(~channels.no_signal) == 1) & jnp.all(concave & ~channels.signal_only)


def by_count(channels: Channels, y: Array, anchor: Array, tie_break_shift: Array) -> Array:
    """y, moved by about `tie_break_shift` so that it rises through its zero at entry `anchor`."""
    width = y.shape[1]
    distance = jnp.arange(width) - anchor[:, None]
    side = jnp.sign(distance) * ~channels.no_signal[:, None]
    least = tie_break_shift * (1 + jnp.abs(distance) / width)
    return y + lax.stop_gradient(side * jnp.maximum(least - side * y, 0.0))


def _flat_channels(channels: Channels) -> Array:
    """The channels of a gamma prior whose Q is flat to within the splines' error."""
    b = channels.background
    return (jnp.abs(channels.background_sigma - b) < 1e-4 * b) & ~follows_count(channels)


@jit()
def jump_error(channels: Channels, otherwise: Array) -> Array:
    """`Calculator.jump_error` for a gamma prior and grouped counts."""
    jumps = jnp.any(_flat_channels(channels) & (channels.background > _JUMP_EVENTS))
    return jnp.where(jumps, _JUMP_ERROR, otherwise)


def tie_tolerance(channels: Channels, s: Array, tables: Tables) -> Array:
    """How far apart the splines' error may put values of log Q that are to tie.

    It cancels between the hypotheses as the signal becomes small.
    """
    if channels.prior != "gamma":
        return jnp.zeros(())
    channels, s = lax.stop_gradient((channels, s))
    b, signal = channels.background, s * (channels.signal + channels.signal_sigma)
    return tables.spline_error * jnp.max(
        _flat_channels(channels) * jnp.minimum(100 * signal / (b + 1), 1.0)
    )


def split_ties(
    channels: Channels, s: Array, counts: Array, log_q: Array, tolerance: Array, expected: Array
) -> tuple[Array, Array]:
    """log Q with a slight rise on its flat part, and how much of the `tolerance` on ties is left.

    If every channel is flat, a quantile may lie among ties that hold most of the probability.
    Their true order would split them, and any order gives the same CLs, since Q is the same.
    """
    if channels.prior != "gamma":
        return log_q, tolerance
    channels, s = lax.stop_gradient((channels, s))
    flat, b = _flat_channels(channels), channels.background[:, None]
    rise = tolerance * (expected & jnp.all(flat | channels.no_signal))
    # It averages zero with signal, so that P(n | s) still adds up to one.
    ramp = flat[:, None] * (counts - b - s * channels.signal[:, None]) / (b + 1)
    return log_q + rise * ramp, tolerance - rise
