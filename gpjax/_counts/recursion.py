"""The recursion of L. Lista, arXiv:hep-ex/0305034, as written and as it is run."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@partial(jax.jit, static_argnames="steps")
def polynomial(n: Array, alpha: Array, beta: Array, steps: int) -> Array:
    """p₀ = 1, p₁ = α, pₙ = α pₙ₋₁ + (n - 1) β² pₙ₋₂, for arrays of one shape and n ≤ steps."""

    def step(pair: tuple[Array, Array], k: Array) -> Any:
        before, last = pair
        new = alpha * last + (k - 1) * beta**2 * before
        return (jnp.where(k <= n, last, 0.0), jnp.where(k <= n, new, last)), None

    start = (jnp.zeros_like(alpha), jnp.ones_like(alpha))
    return lax.scan(step, start, jnp.arange(1.0, steps + 1))[0][1]


def climb(
    first: Array, seeds: Array, alpha: Array, sigma: Array, signal: Array, extra: Array, size: int
) -> Array:
    """log P(n) for `size` counts from `first` on, given the first two: shape [channels, size].

    With P(n) ∝ pₙ / n! the recursion reads n P(n) = α P(n-1) + σ² P(n-2) + extra. The last
    term comes from truncating the prior, and falls as Poisson(n - 1; signal); it is given
    for n = first + 2, in units of the larger seed. All terms are positive when α ≥ 0.
    """

    def step(state: Any, k: Array) -> Any:
        before, last, extra, log_unit = state
        n = first + k
        new = (alpha * last + sigma**2 * before + extra) / n
        # Either one of the pair can vanish at α = 0, so their sum is the unit.
        unit = last + new
        state = last / unit, new / unit, extra * signal / (n * unit), log_unit + jnp.log(unit)
        return state, jnp.log(new) + log_unit

    log_unit = jnp.max(seeds, axis=1)
    before, last = jnp.exp(seeds.T - log_unit)
    _, rest = lax.scan(step, (before, last, extra, log_unit), jnp.arange(2.0, size))
    return jnp.concatenate([seeds, rest.T], axis=1)
