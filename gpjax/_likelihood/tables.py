"""Tables of log P(n | s), with a row for each channel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood import convolution, groups, priors
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.convolution import CHUNK, LOG_ZERO, Spline
from gpjax._likelihood.groups import Cells, Focus
from gpjax._likelihood.layout import Layout
from gpjax._likelihood.recursion import log_p_table
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import in_blocks, in_rows
from gpjax._numerics.poisson import log_pmf

# The `normal` prior favours even counts, which a spline cannot follow, so this many are summed
# directly. Past them even and odd counts are alike, unless σ² is within 10% of b.
_DIRECT_COUNTS = 96


class Tables(NamedTuple):
    """Each entry's count, and its log probability without and with signal: [channels, width].

    `cells` is None where every entry is a single count. `spline_error` bounds the error in log P
    if it is interpolated, and is otherwise zero.
    """

    counts: Array
    null: Array
    signal: Array
    cells: Cells | None
    spline_error: Array | float = 0.0


class _SplineBackground(NamedTuple):
    """A background for grouped counts to be convolved with."""

    spline: Spline
    first: Array | None  # log P of the first few counts, if the prior favours even ones


# log P(n | 0) as a table or a spline, or None where it is computed along with the signal's.
Background = Array | _SplineBackground | None


def background(channels: Channels, anchor: Array, layout: Layout) -> Background:
    """The part of `tabulate`'s work that does not depend on s."""
    if channels.convolved:
        return _background_to_convolve(channels, anchor, layout=layout)
    if layout.grouped:
        return None
    return _single_counts(channels, None, np.float64(0), anchor, layout=layout)[1]


def tabulate(
    channels: Channels,
    background: Background,
    s: Array,
    focus: Focus,
    layout: Layout,
    cells_at: Array | None = None,
) -> Tables:
    """The tables at s. They hold the counts `focus.anchor`, if `layout` is wide enough.

    Cells are laid out for the strength `cells_at` if given, so that several tables can share them.
    """
    if layout.grouped:
        spline, cells_at = (
            cast(_SplineBackground | None, background),
            s if cells_at is None else cells_at,
        )
        return _groups(channels, spline, s, cells_at, focus, width=layout.width)
    table = cast(Array, background)
    padded = table if channels.convolved else None
    counts, signal, null = _single_counts(channels, padded, s, focus.anchor, layout=layout)
    return Tables(counts, table if null is None else null, signal, None)


@jit("layout")
def _background_to_convolve(channels: Channels, anchor: Array, *, layout: Layout) -> Background:
    if not layout.grouped:
        first = layout.first(channels, anchor)
        return padded_background(channels, first, layout.width, layout.width)
    if channels.prior != "normal":
        return _SplineBackground(background_spline(channels), None)
    rates = channels.background, channels.background_sigma
    return _SplineBackground(
        background_spline(channels), fill(priors.normal, jnp.arange(float(_DIRECT_COUNTS)), *rates)
    )


@jit("layout")
def _single_counts(
    channels: Channels,
    background: Array | None,
    s: ArrayLike,
    anchor: Array,
    *,
    layout: Layout,
) -> tuple[Array, Array, Array | None]:
    """The counts, their log P at s, and the same at s = 0 if there is a `padded_background`."""
    first, size = lax.stop_gradient(layout.first(channels, anchor)), layout.width
    counts, s = first[:, None] + jnp.arange(float(size)), jnp.asarray(s)
    if background is not None:
        return counts, by_convolution(channels, s, background, size), background[:, -size:]
    rates = channels.background, channels.background_sigma, s * channels.signal
    if layout.recursive:
        return counts, _by_recursion(channels, s, counts), None
    return counts, fill(priors.PRIORS[channels.prior], counts, *rates), None


def fill(prior: Callable[..., Array], counts: Array, *rates: Array) -> Array:
    """log P by one of the `priors`, at `counts` that broadcast to [channels, entries]."""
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
    return fill(log_pmf, counts, s * channels.signal)


def nonzero_strength(channels: Channels, s: Array) -> tuple[Array, Array]:
    """The channels whose signal at s is zero, and an s for each that gives those 1e-20 events."""
    strength = channels.signal + channels.signal_sigma
    off = s * strength == 0
    return off, jnp.where(off, 1e-20 / lax.stop_gradient(jnp.where(strength > 0, strength, 1)), s)


def at_zero_signal(channels: Channels, s: Array, first_counts: Array, background: Array) -> Array:
    """log P(n | s) where the signal is zero, with the right first and second derivatives.

    `first_counts` starts with log P of 0, 1 and 2 signal counts at `nonzero_strength`. Those give
    the moments of a smeared signal's rate.
    """
    off, nonzero = nonzero_strength(channels, s)
    one, two = s * channels.signal, (s * channels.signal) ** 2 / 2
    if channels.smeared:
        scale = jnp.where(off, s / nonzero, 0.0)
        moments = jnp.exp(jnp.where(off, first_counts[:, 1:3].T - first_counts[:, 0], 0.0))
        one = jnp.where(channels.no_signal, one, scale * moments[0])
        two = jnp.where(channels.no_signal, two, scale**2 * moments[1])
    return convolution.small_signal(background, one * off, two * off)


def by_convolution(channels: Channels, s: Array, background: Array, size: int) -> Array:
    """log P(n | s) for the last `size` counts of a `padded_background`."""
    reach, (off, nonzero) = background.shape[1] - size + 1, nonzero_strength(channels, s)
    signal = signal_counts(channels, nonzero, jnp.arange(float(reach)))
    without = at_zero_signal(channels, s, signal, background[:, reach - 3 :])
    return jnp.where(off[:, None], without, convolution.summed(signal, background, size))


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
    channels: Channels,
    background: _SplineBackground | None,
    s: Array,
    cells_at: Array,
    focus: Focus,
    *,
    width: int,
) -> Tables:
    cells, wanted = groups.cells(channels, cells_at, focus, width)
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
    channels: Channels, background: _SplineBackground, s: Array, counts: Array, has_signal: Array
) -> Array:
    """log P [2, channels, width] at `counts`, without and with signal, mostly by splines."""
    # Channels without uncertainties tie with one another, which a spline's error would undo.
    certain = (channels.background_sigma + channels.signal_sigma == 0)[:, None]
    means = channels.background + jnp.stack([0 * s, s])[:, None] * channels.signal
    spline, first = background
    signal, rows = signal_spline(channels, s), jnp.arange(len(counts))
    null = jax.vmap(spline.log_p)(rows, counts)
    total = in_rows(partial(by_splines, signal, spline), counts, has_signal & ~certain, LOG_ZERO)
    both = jnp.stack([null, total])
    if first is not None:
        reach = _DIRECT_COUNTS + CHUNK
        alone = jax.vmap(signal.log_p, (0, None))(rows, jnp.arange(float(reach)))
        padded = jnp.pad(first, ((0, 0), (reach - 1, 0)), constant_values=LOG_ZERO)
        few = jnp.stack([first, convolution.summed(alone, padded, _DIRECT_COUNTS)])
        index = jnp.minimum(counts, _DIRECT_COUNTS - 1).astype(int)
        both = jnp.where(index == counts, jnp.take_along_axis(few, index[None], axis=2), both)
    return jnp.where(certain, log_pmf(counts, means[..., None]), both)
