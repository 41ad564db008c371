"""The limit search that all methods share: secant steps in log s, kept inside a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.channels import Channels
from gpjax._methods.independent.statistic import FEWEST_TOYS, Tails
from gpjax._numerics.loops import loop
from gpjax._numerics.roots import MAX_STEPS, Bracket
from gpjax._numerics.status import Status

# The tolerance on ties moves a jump by up to this much.
_JUMP_ERROR = 1e-7


class Crossing(NamedTuple):
    s: Array
    error: Array
    at_jump: Array  # CLs jumps over the level here, and does not pass through it
    status: Array


class _State(NamedTuple):
    """The search follows g(x) = log(-log CLs) against x = log s, which is nearly straight."""

    x: Array
    bracket: Bracket
    slope: Array  # as the Gaussian estimate has it
    last: Array  # the last finite (x, g)
    far: Array  # the nearest (x, g) that is well clear of the level; it gives the error's slope
    steps: Array
    done: Array
    crossing: Crossing


@jax.jit
def _begin(channels: Channels, best_fit: Array, sigma: Array, log_level: Array) -> _State:
    """Start from the Gaussian estimate of the limit, some deviations above the best fit."""
    z = 0.8 * jnp.sqrt(-2 * log_level) * jnp.exp(0.32 * jnp.nan_to_num(sigma))
    s = best_fit
    for _ in range(2):
        s = best_fit + z * channels.resolution(s)
    unknown, zero = jnp.full(2, jnp.nan), jnp.zeros(())
    crossing = Crossing(zero, zero, jnp.bool(False), jnp.int64(Status.OK))
    slope = 1.4 * s / (s - best_fit)
    return _State(
        jnp.log(s),
        Bracket.open(1.0),
        slope,
        unknown,
        unknown,
        jnp.int64(0),
        jnp.bool(False),
        crossing,
    )


@jax.jit
def _advance(state: _State, tails: Tails, log_level: Array) -> _State:
    x, g = state.x, jnp.log(jnp.minimum(tails.log_clsb - tails.log_clb, -1e-300) / log_level)
    error, noise = tails.error / -log_level, jnp.maximum(tails.noise / -log_level, 1e-11)
    here, finite = jnp.stack([x, g]), jnp.abs(g) < 600

    def secant(other: Array) -> Array:
        slope = (g - other[1]) / (x - other[0])
        return jnp.where(finite & (slope > 0) & (slope < jnp.inf), slope, state.slope)

    slope = secant(state.last)
    clear = jnp.maximum(4 * error, 0.02)
    # A lucky first guess says nothing of the slope, so the search steps aside to measure it.
    lucky = (state.steps == 0) & (jnp.abs(g) < clear) & (error > 1e-3)
    target, bracket = state.bracket.advance(x, g, slope)
    target = jnp.where(lucky, x - jnp.where(g < 0, -2.0, 2.0) * clear / slope, target)
    bracket = bracket._replace(residual=jnp.where(lucky, jnp.inf, bracket.residual))

    # Across a jump the secant is as steep as the bracket is narrow, and would hide the error.
    broad_slope = secant(state.far)
    broad_slope = jnp.where(broad_slope < 2 * state.slope, broad_slope, state.slope)
    width = bracket.high - bracket.low
    smooth = (jnp.abs(g) < noise) & ~lucky
    # A derivative at a jump needs the outcome that causes it, which only a tight bracket shows.
    jump = ~jnp.isnan(tails.gap) & (jnp.abs(g) > 100 * noise)
    closed = width < jnp.where(
        jump, 2e-14 * (1 + jnp.abs(x)), jnp.maximum(noise / broad_slope, 1e-9)
    )
    root = jnp.clip(x - g / slope, bracket.low, bracket.high)
    doubt = (error + noise) / broad_slope + jnp.where(smooth, 0.0, width + _JUMP_ERROR)

    status = jnp.where(
        FEWEST_TOYS * tails.grain > jnp.exp(log_level), Status.TOO_FEW_TOYS, Status.OK
    )
    status = jnp.where(smooth | closed, status, Status.NOT_CONVERGED)
    status = jnp.where(tails.status == Status.OK, status, tails.status)
    # Tables that fail far from the limit still point the right way, unless they give no number.
    hopeless = jnp.isnan(g) | ((tails.status != Status.OK) & (jnp.abs(g) < 0.1))
    nearer = finite & (jnp.abs(g) >= clear) & ~(jnp.abs(g) > jnp.abs(state.far[1]))
    return _State(
        x=target,
        bracket=bracket,
        slope=state.slope,
        last=jnp.where(finite, here, state.last),
        far=jnp.where(nearer, here, state.far),
        steps=state.steps + 1,
        done=smooth | closed | hopeless | (state.steps >= MAX_STEPS) | (jnp.abs(target) > 600),
        crossing=Crossing(jnp.exp(root), jnp.exp(root) * doubt, jump, status),
    )


def search(
    tails: Callable[[Array], Tails], channels: Channels, best_fit: Array, sigma: Array, cl: Array
) -> Crossing:
    """Find an s at which CLs falls to 1 - cl."""
    log_level = jnp.log1p(-cl)

    def step(state: _State) -> _State:
        return _advance(state, tails(jnp.exp(state.x)), log_level)

    return loop(
        lambda state: ~state.done, step, _begin(channels, best_fit, sigma, log_level)
    ).crossing
