"""Tables of log P(n | s), with a row for each channel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood import convolution, groups, priors
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.convolution import CHUNK, LOG_ZERO, Spline
from gpjax._likelihood.groups import Cells, Focus
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.recursion import log_p_table
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import in_blocks, in_rows

# Past this count the `normal` prior's even and odd ones are alike, unless σ² is within 10% of b.
_FEW = 96


class Tables(NamedTuple):
    """Each entry's count, and its log probability without and with signal: [channels, width].

    `cells` is None where every entry is a single count. `spline_error` bounds log P's error.
    """

    counts: Array
    null: Array
    signal: Array
    cells: Cells | None
    spline_error: Any = 0.0


class _Smooth(NamedTuple):
    """A background for grouped counts to be convolved with."""

    spline: Spline
    first: Array | None  # log P of the first few counts, if the prior favours even ones


def background(channels: Channels, anchor: Array, layout: Layout) -> Any:
    """The part of `tabulate`'s work that s leaves alone."""
    if channels.convolved:
        return _background_to_convolve(channels, anchor, layout=layout)
    if layout.grouped:
        return None
    return _single_counts(channels, None, np.float64(0), anchor, layout=layout)[1]


def tabulate(channels: Channels, background: Any, s: Array, focus: Focus, layout: Layout) -> Tables:
    if layout.grouped:
        return _groups(channels, background, s, focus, width=layout.width)
    given = background if channels.convolved else None
    counts, signal, null = _single_counts(channels, given, s, focus.anchor, layout=layout)
    return Tables(counts, null if channels.convolved else background, signal, None)


@jit("layout")
def _background_to_convolve(channels: Channels, anchor: Array, *, layout: Layout) -> Any:
    if not layout.grouped:
        first = layout.first(channels, anchor)
        return padded_background(channels, first, layout.width, layout.width)
    if channels.prior != "normal":
        return _Smooth(background_spline(channels), None)
    rates = channels.background, channels.background_sigma
    return _Smooth(
        background_spline(channels), fill(priors.normal, jnp.arange(float(_FEW)), *rates)
    )


@jit("layout")
def _single_counts(
    channels: Channels, background: Array | None, s: Any, anchor: Array, *, layout: Layout
) -> tuple[Array, Array, Any]:
    """The counts, their log P at s, and the same at s = 0 if `background` holds it."""
    first, size = lax.stop_gradient(layout.first(channels, anchor)), layout.width
    counts = first[:, None] + jnp.arange(float(size))
    if background is not None:
        return counts, by_convolution(channels, s, background, size), background[:, -size:]
    rates = channels.background, channels.background_sigma, s * channels.signal
    if layout.recursive:
        return counts, _by_recursion(channels, s, counts), None
    return counts, fill(priors.PRIORS[channels.prior], counts, *rates), None


def fill(prior: Callable[..., Array], counts: Array, *rates: Array) -> Array:
    """A prior's own formula, at `counts` that broadcast to [channels, entries]."""
    counts, *cells = jnp.broadcast_arrays(counts, *(rate[:, None] for rate in rates))
    values = in_blocks(prior, *map(jnp.ravel, (jnp.maximum(counts, 0.0), *cells)), block=1024)
    return jnp.where(counts < 0, LOG_ZERO, values.reshape(counts.shape))


def _by_recursion(channels: Channels, s: Array, counts: Array) -> Array:
    """For α ≥ 0 only. Otherwise the recursion subtracts, and its rounding errors grow."""
    b, sigma, signal = channels.background, channels.background_sigma, s * channels.signal
    first = counts[:, 0]

    def extra(log_unit: Array) -> Array:
        if channels.prior == "normal":
            return jnp.zeros_like(b)
        return priors.truncation_term(first + 1, b, sigma, signal, log_unit)

    seeds = fill(priors.PRIORS[channels.prior], counts[:, :2], b, sigma, signal)
    alpha = priors.positive_alpha(signal + b, sigma)
    return log_p_table(first, seeds, alpha, sigma, signal, extra, counts.shape[1])


def padded_background(channels: Channels, first: Array, size: int, reach: int) -> Array:
    """log P(n | 0) for `size` counts from `first` on, and at least `reach` counts before."""
    counts = first[:, None] + jnp.arange(1.0 - (reach // CHUNK + 1) * CHUNK, size)
    rates = channels.background, channels.background_sigma
    return fill(priors.PRIORS[channels.prior], counts, *rates)


def signal_counts(channels: Channels, s: Array, counts: Array) -> Array:
    """log P of `counts` [channels, entries] from the signal alone, at one s or one per channel."""
    if channels.smeared:
        rates = s * channels.signal, s * channels.signal_sigma
        return fill(priors.PRIORS[channels.signal_prior], counts, *rates)
    return fill(priors.poisson, counts, s * channels.signal)


def probed(channels: Channels, s: Array) -> tuple[Array, Array]:
    """The channels where the signal is zero, and s with a faint signal in those."""
    strength = channels.signal + channels.signal_sigma
    idle = s * strength == 0
    return idle, jnp.where(idle, 1e-20 / lax.stop_gradient(jnp.where(strength > 0, strength, 1)), s)


def at_zero_signal(channels: Channels, s: Array, probe: Array, background: Array) -> Array:
    """log P(n | s) in idle channels, given log P of 0, 1 and 2 counts of their faint signal."""
    idle, faint = probed(channels, s)
    one, two = s * channels.signal, (s * channels.signal) ** 2 / 2
    if channels.smeared:
        scale = jnp.where(idle, s / faint, 0.0)
        moments = jnp.exp(jnp.where(idle, probe[:, 1:3].T - probe[:, 0], 0.0))
        one = jnp.where(channels.no_signal, one, scale * moments[0])
        two = jnp.where(channels.no_signal, two, scale**2 * moments[1])
    return convolution.small_signal(background, one * idle, two * idle)


def by_convolution(channels: Channels, s: Array, background: Array, size: int) -> Array:
    """log P(n | s) for the last `size` counts of a `padded_background`."""
    reach, (idle, faint) = background.shape[1] - size + 1, probed(channels, s)
    signal = signal_counts(channels, faint, jnp.arange(float(reach)))
    without = at_zero_signal(channels, s, signal, background[:, reach - 3 :])
    return jnp.where(idle[:, None], without, convolution.summed(signal, background, size))


def background_spline(channels: Channels) -> Spline:
    rates = channels.background, channels.background_sigma
    prior = priors.PRIORS[channels.prior]
    return Spline.of(lambda n: fill(prior, n, *rates), rates[0], channels.variance(0.0))


def signal_spline(channels: Channels, s: Array) -> Spline:
    mean = s * channels.signal
    variance = mean + (s * channels.signal_sigma) ** 2
    return Spline.of(partial(signal_counts, channels, s), mean, variance)


def by_splines(signal: Spline, background: Spline, channel: Array, counts: Array) -> Array:
    """log P(counts | s) in one channel."""
    return convolution.integrated(
        signal.of_channel(channel), background.of_channel(channel), counts
    )


@jit("width", quick=False, serial=True)
def _groups(
    channels: Channels, background: _Smooth | None, s: Array, focus: Focus, *, width: int
) -> Tables:
    cells, wanted = groups.cells(channels, s, focus, width)
    counts, size, has_signal = cells.counts, len(wanted), wanted & ~channels.no_signal[:, None]
    if background is not None:
        null, signal = _convolved(channels, background, s, counts, has_signal)
    else:
        # Both hypotheses go through one copy of the integral.
        rates = jnp.tile(channels.background, 2), jnp.tile(channels.background_sigma, 2)
        known = jnp.append(jnp.zeros(size), s * channels.signal)

        def prior(i: Array, n: Array) -> Array:
            return priors.PRIORS[channels.prior](n, rates[0][i], rates[1][i], known[i])

        both = in_rows(
            prior, jnp.tile(counts, (2, 1)), jnp.concatenate([wanted, has_signal]), LOG_ZERO
        )
        null, signal = both[:size], both[size:]
    signal = jnp.where(channels.no_signal[:, None], null, signal)
    null, signal = (jnp.where(wanted, x + cells.log_weight, LOG_ZERO) for x in (null, signal))
    return Tables(counts, null, signal, cells, convolution.SPLINE_ERROR if background else 0.0)


def _convolved(
    channels: Channels, background: _Smooth, s: Array, counts: Array, has_signal: Array
) -> Array:
    """log P at `counts` without and with signal, by splines wherever they serve."""
    # Channels without uncertainties tie with one another, which a ripple would undo.
    plain = (channels.background_sigma + channels.signal_sigma == 0)[:, None]
    means = channels.background + jnp.stack([0 * s, s])[:, None] * channels.signal
    spline, first = background
    signal, rows = signal_spline(channels, s), jnp.arange(len(counts))
    null = jax.vmap(spline.log_p)(rows, counts)
    total = in_rows(partial(by_splines, signal, spline), counts, has_signal & ~plain, LOG_ZERO)
    both = jnp.stack([null, total])
    if first is not None:
        reach = _FEW + CHUNK
        alone = jax.vmap(signal.log_p, (0, None))(rows, jnp.arange(float(reach)))
        padded = jnp.pad(first, ((0, 0), (reach - 1, 0)), constant_values=LOG_ZERO)
        few = jnp.stack([first, convolution.summed(alone, padded, _FEW)])
        index = jnp.minimum(counts, _FEW - 1).astype(int)
        both = jnp.where(index == counts, jnp.take_along_axis(few, index[None], axis=2), both)
    return jnp.where(plain, priors.poisson(counts, means[..., None]), both)
