"""Tables of log P(n | s): for each channel, `size` counts in a row from `first` on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood import priors
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.recursion import climb
from gpjax._numerics.loops import in_blocks

Table = Callable[[Array], Array]

# Stands for log 0 where -inf would turn a derivative into NaN.
NEVER = -1e30
_CHUNK = 32


def table(channels: Channels, first: Array, size: int, reach: int) -> Table:
    """Return s -> log P(n | s), of shape [channels, size]. What s leaves alone is done once.

    A convolution sums `reach` signal counts, and gives NaN where that is too few.
    """
    if channels.convolved:
        reach = (reach // _CHUNK + 1) * _CHUNK
        background = background_table(channels, first - (reach - 1), size + reach - 1)
        return lambda s: _by_convolution(channels, s, background, size)
    return lambda s: _by_recursion(channels, s, first, size)


@partial(jax.jit, static_argnames="size")
def background_table(channels: Channels, first: Array, size: int) -> Array:
    """log P(n | 0), of shape [channels, size]."""
    rates = [channels.background, channels.background_sigma]
    if not channels.convolved:
        # A signal of zero, so that this shares its trace with the tables that have one.
        rates.append(jnp.zeros_like(first))
    return _fill(priors.PRIORS[channels.prior], first, size, *rates)


@partial(jax.jit, static_argnums=(0, 2))
def _fill(prior: Callable[..., Array], first: Array, size: int, *rates: Array) -> Array:
    """A prior's own formula, at every count of the table."""
    n = first[:, None] + jnp.arange(float(size))
    cells = [jnp.broadcast_to(rate[:, None], n.shape).ravel() for rate in rates]
    values = in_blocks(prior, jnp.maximum(n, 0.0).ravel(), *cells, block=4096)
    return jnp.where(n < 0, NEVER, values.reshape(n.shape))


@partial(jax.jit, static_argnames="size")
def _by_recursion(channels: Channels, s: Array, first: Array, size: int) -> Array:
    b, sigma, signal = channels.background, channels.background_sigma, s * channels.signal

    def integrate(size: int) -> Array:
        return _fill(priors.PRIORS[channels.prior], first, size, b, sigma, signal)

    def recur() -> Array:
        def extra(log_unit: Array) -> Array:
            if channels.prior == "normal":
                return jnp.zeros_like(b)
            return priors.truncation_term(first + 1, b, sigma, signal, log_unit)

        alpha = priors.positive_alpha(signal + b, sigma)
        return climb(first, integrate(2), alpha, sigma, signal, extra, size)

    if size <= 2:
        return integrate(size)
    if channels.prior == "normal":
        return recur()
    # For α < 0 the recursion subtracts, and its rounding errors grow without bound.
    return lax.cond(jnp.all(signal + b >= sigma**2), recur, lambda: integrate(size))


@partial(jax.jit, static_argnames="size")
def _by_convolution(channels: Channels, s: Array, background: Array, size: int) -> Array:
    reach, zero = background.shape[1] - size + 1, jnp.zeros(len(background))
    strength = channels.signal + channels.signal_sigma
    idle = s * strength == 0
    # An idle channel is probed with a faint signal, which gives the moments of its rate.
    probe = jnp.where(idle, 1e-20 / lax.stop_gradient(jnp.where(strength > 0, strength, 1.0)), s)
    one, two = s * channels.signal, (s * channels.signal) ** 2 / 2
    if channels.smeared:
        smear = priors.PRIORS["truncated_normal" if channels.prior == "normal" else channels.prior]
        signal = _fill(smear, zero, reach, probe * channels.signal, probe * channels.signal_sigma)
        scale = jnp.where(idle, s / probe, 0.0)
        moments = jnp.exp(jnp.where(idle, signal[:, 1:3].T - signal[:, 0], 0.0))
        one = jnp.where(channels.silent, one, scale * moments[0])
        two = jnp.where(channels.silent, two, scale**2 * moments[1])
    else:
        signal = _fill(priors.poisson, zero, reach, probe * channels.signal)
    faint = _faint(background[:, reach - 3 :], one * idle, two * idle)
    return jnp.where(idle[:, None], faint, _convolve(signal, background, size))


def _faint(background: Array, one: Array, two: Array) -> Array:
    """The convolution to second order in the signal, whose rate r has E r and E r²/2 given.

    It serves at zero signal, where a sum of logarithms has lost its derivatives.
    """
    here = background[:, 2:]
    back, further = (jnp.exp(jnp.minimum(background[:, j : j - 2] - here, 300.0)) for j in (1, 0))
    return here + jnp.log1p(one[:, None] * (back - 1) + two[:, None] * (further - 2 * back + 1))


def _convolve(signal: Array, background: Array, size: int) -> Array:
    """log Σₖ exp(signal[k] + background[j + reach - 1 - k]) for j < size, in each channel."""
    reach = signal.shape[1]
    if size == 1:
        total = jax.nn.logsumexp(signal + background[:, ::-1], axis=1, keepdims=True)
    else:

        @jax.checkpoint
        def add(total: Array, k: Array) -> Any:
            part = lax.dynamic_slice_in_dim(signal, k, _CHUNK, axis=1)
            rest = lax.dynamic_slice_in_dim(background, reach - _CHUNK - k, size + _CHUNK - 1, 1)
            terms = [part[:, -1 - i, None] + rest[:, i : i + size] for i in range(_CHUNK)]

            def merge() -> Array:
                top = lax.stop_gradient(jax.tree.reduce(jnp.maximum, terms, total))
                return top + jnp.log(sum(jnp.exp(term - top) for term in [total, *terms]))

            # Most chunks of a wide table lie far past the peak of every sum.
            bound = jnp.max(part, axis=1, keepdims=True) + rest[:, _CHUNK - 1 :]
            matters = (bound > total - 45) | (terms[0] > total - 45)
            return lax.cond(jnp.any(matters), merge, lambda: total), None

        start = jnp.full((len(signal), size), NEVER)
        total = lax.scan(add, start, jnp.arange(0, reach, _CHUNK))[0]
    cut_short = signal[:, -1:] + background[:, :size] > total - 30
    return jnp.where(cut_short, jnp.nan, total)
