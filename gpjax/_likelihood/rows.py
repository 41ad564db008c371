"""The likelihood L(s) and the statistic -2 log Q, for rows of counts."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood import convolution, priors, tables
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.convolution import Distribution
from gpjax._likelihood.layout import TOO_WIDE, Layout
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import in_blocks


def log_probability(
    channels: Channels, counts: Array, layout: Layout, size: int = 1
) -> Callable[[Array], Array]:
    """s -> log P(n | s) for `size` counts from `counts` on, shaped [channels, size].

    A convolution sums `layout.width` signal counts, unless the layout is grouped.
    """
    rates = channels.background, channels.background_sigma
    if not channels.convolved:
        n = counts[:, None] + jnp.arange(float(size))
        return lambda s: tables.fill(priors.PRIORS[channels.prior], n, *rates, s * channels.signal)
    if not layout.grouped:
        background = tables.padded_background(channels, counts, size, layout.width)
        return lambda s: tables.by_convolution(channels, s, background, size)

    def background_at(n: Array) -> Array:
        return tables.fill(priors.PRIORS[channels.prior], n, *rates)

    before = background_at(counts[:, None] + jnp.arange(-2.0, 1.0))

    def at(s: Array) -> Array:
        off, nonzero = tables.nonzero_strength(channels, s)
        mean = nonzero * channels.signal
        variance = mean + (nonzero * channels.signal_sigma) ** 2
        total = convolution.integrated(
            Distribution(lambda k: tables.signal_counts(channels, nonzero, k.T).T, mean, variance),
            Distribution(lambda n: background_at(n.T).T, rates[0], channels.variance(0.0)),
            counts,
        )
        first_three = tables.signal_counts(channels, nonzero, jnp.arange(3.0))
        without = tables.at_zero_signal(channels, s, first_three, before)
        return jnp.where(off[:, None], without, total[:, None])

    return at


def _log_probabilities(channels: Channels, counts: Array, s: Array, layout: Layout) -> Array:
    """log P(n | s), shaped like `counts` [rows, channels]. `s` is a scalar or one per row."""
    width, index = layout.width, jnp.arange(counts.shape[1])

    def row_by_row() -> Array:
        one = jax.vmap(lambda n, s: log_probability(channels, n, layout)(s)[:, 0])
        cells = counts.shape[1] * (width if channels.convolved else 1)
        rows = counts, jnp.broadcast_to(s, len(counts))
        return in_blocks(one, *rows, block=max(1, 4096 // cells))

    if s.ndim or len(counts) < 2 * width:
        return row_by_row()
    # There are many toys at one s, so one table serves them all.
    if layout.grouped:
        splines = tables.signal_spline(channels, s), tables.background_spline(channels)
        at = partial(tables.by_splines, *splines)
        return in_blocks(
            jax.vmap(lambda n: jax.vmap(at)(index, n[:, None])[:, 0]), counts, block=64
        )
    first = jnp.min(counts, axis=0)
    place = (counts - first).astype(int)

    def look_up() -> Array:
        return log_probability(channels, first, layout, width)(s)[index, place]

    return lax.cond(jnp.max(place) < width, look_up, row_by_row)


def _impossible(channels: Channels, counts: Array, s: Array) -> Array:
    """Where P(n | s) is exactly zero. The tables hold a tiny number there."""
    signal = s[..., None] * (channels.signal + channels.signal_sigma)
    impossible = (signal + channels.background + channels.background_sigma == 0) & (counts > 0)
    if channels.prior == "normal":
        alpha = signal + channels.background - channels.background_sigma**2
        impossible |= (alpha <= 0) & (counts % 2 == 1)
    return impossible


@jit("layout")
def log_likelihood(channels: Channels, counts: Array, s: Array, *, layout: Layout) -> Array:
    """log L = Σᵢ log P(nᵢ | s), of shape [rows]."""
    terms = _log_probabilities(channels, counts, s, layout)
    return jnp.sum(jnp.where(_impossible(channels, counts, s), -jnp.inf, terms), axis=1)


@jit("layout")
def neg2logq(channels: Channels, counts: Array, s: Array, *, layout: Layout) -> Array:
    """-2 log Q with Q = Πᵢ P(nᵢ | s) / P(nᵢ | 0), of shape [rows]."""
    zero = jnp.zeros(())
    terms = _log_probabilities(channels, counts, s, layout)
    terms -= _log_probabilities(channels, counts, zero, layout)
    # Q(0) = 1 to the last bit, however the two tables were rounded.
    terms -= jnp.where(s[..., None] == 0, lax.stop_gradient(terms), 0.0)
    zero_background_event = _impossible(channels, counts, zero) & ~_impossible(channels, counts, s)
    return -2 * jnp.sum(jnp.where(zero_background_event, jnp.inf, terms), axis=1)


def layout_for(channels: Channels, width: int, max_count: int | None) -> Layout:
    """For a likelihood at counts up to `width`. It needs no table, unless it is a convolution."""
    if max_count is not None and max_count < TOO_WIDE:
        return Layout(max(max_count + 1, 4))
    if width < TOO_WIDE or not channels.convolved:
        return Layout(min(width, 2048))
    return Layout(128, grouped=True)
