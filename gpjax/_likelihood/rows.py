"""The likelihood L(s) and the statistic -2 log Q, for rows of counts."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.tables import table
from gpjax._numerics.loops import in_blocks


def _log_probabilities(channels: Channels, counts: Array, s: Array, width: int) -> Array:
    """log P(n | s), shaped like `counts` [rows, channels]. `s` is a scalar or one per row."""

    def each() -> Array:
        one = jax.vmap(lambda n, s: table(channels, n, 1, width)(s)[:, 0])
        cells = counts.shape[1] * (width if channels.convolved else 1)
        rows = counts, jnp.broadcast_to(s, len(counts))
        return in_blocks(one, *rows, block=max(1, 4096 // cells))

    if s.ndim or len(counts) < 2 * width:
        return each()
    # Many toys at one s: fill one table and look them up, if they all fit.
    first = jnp.min(counts, axis=0)
    index = (counts - first).astype(int)

    def look_up() -> Array:
        return table(channels, first, width, width)(s)[jnp.arange(len(first)), index]

    return lax.cond(jnp.max(index) < width, look_up, each)


def _impossible(channels: Channels, counts: Array, s: Array) -> Array:
    """Where P(n | s) is exactly zero. The tables hold a tiny number there."""
    signal = s[..., None] * (channels.signal + channels.signal_sigma)
    impossible = (signal + channels.background + channels.background_sigma == 0) & (counts > 0)
    if channels.prior == "normal":
        alpha = signal + channels.background - channels.background_sigma**2
        impossible |= (alpha <= 0) & (counts % 2 == 1)
    return impossible


@partial(jax.jit, static_argnames="width")
def log_likelihood(channels: Channels, counts: Array, s: Array, width: int) -> Array:
    """log L = Σᵢ log P(nᵢ | s), of shape [rows]."""
    terms = _log_probabilities(channels, counts, s, width)
    return jnp.sum(jnp.where(_impossible(channels, counts, s), -jnp.inf, terms), axis=1)


@partial(jax.jit, static_argnames="width")
def neg2logq(channels: Channels, counts: Array, s: Array, width: int) -> Array:
    """-2 log Q with Q = Πᵢ P(nᵢ | s) / P(nᵢ | 0), of shape [rows]."""
    zero = jnp.zeros(())
    terms = _log_probabilities(channels, counts, s, width)
    terms -= _log_probabilities(channels, counts, zero, width)
    # Q(0) = 1 to the last bit, however the two tables were rounded.
    terms -= jnp.where(s[..., None] == 0, lax.stop_gradient(terms), 0.0)
    proof = _impossible(channels, counts, zero) & ~_impossible(channels, counts, s)
    return -2 * jnp.sum(jnp.where(proof, jnp.inf, terms), axis=1)
