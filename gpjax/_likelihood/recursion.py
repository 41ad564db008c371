"""The recursion of L. Lista, arXiv:hep-ex/0305034: as published, and rescaled for tables."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import TINY
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import running_sum


@jit("steps")
def polynomial(n: Array, alpha: Array, beta: Array, *, steps: int) -> Array:
    """p₀ = 1, p₁ = α, pₙ = α pₙ₋₁ + (n - 1) β² pₙ₋₂, for n ≤ steps."""
    n, alpha, beta = jnp.broadcast_arrays(n, alpha, beta)

    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        before, last = pair
        new = alpha * last + (k - 1) * beta**2 * before
        return (jnp.where(k <= n, last, 0.0), jnp.where(k <= n, new, last)), None

    start = (jnp.zeros_like(alpha), jnp.ones_like(alpha))
    return lax.scan(step, start, jnp.arange(1.0, steps + 1))[0][1]


def log_p_table(
    first: Array,
    seeds: Array,
    alpha: Array,
    sigma: Array,
    signal: Array,
    extra: Callable[[Array], Array],
    size: int,
) -> Array:
    """log P(n) for `size` counts from `first` on, given those of the first two as `seeds`.

    With P(n) ∝ pₙ / n! the recursion reads n P(n) = α P(n-1) + σ² P(n-2) + extra. The last
    term comes from truncating the prior, and falls as Poisson(n - 1; signal); `extra(u)`
    gives it for n = first + 2, in units of exp(u). All terms are positive when α ≥ 0.
    The result is [channels, size].
    """

    n = first[:, None] + jnp.arange(1.0, size)
    alpha, variance, signal = alpha[:, None], sigma[:, None] ** 2, signal[:, None] + TINY
    # P(n) soon underflows. So the recursion runs on P(n) / unit(n), where the units grow by a
    # close guess at P(n) / P(n-1), which is rate / n.
    rate = jnp.maximum((alpha + jnp.sqrt(alpha**2 + 4 * n * variance)) / 2, signal)
    rate = lax.stop_gradient(rate)
    growth = jnp.log(rate / n)
    base = lax.stop_gradient(jnp.maximum(seeds[:, :1] + growth[:, :1], seeds[:, 1:]))
    log_unit = base + running_sum(growth[:, 1:])
    # Poisson(n - 1; signal) / unit(n - 1), as a product of its steps.
    falls = running_sum(jnp.pad(jnp.log(signal / rate[:, 1:-1]), ((0, 0), (1, 0))))
    added = extra(base[:, 0])[:, None] * jnp.exp(falls)
    terms = alpha, variance * n[:, :-1] / rate[:, :-1], added

    def step(pair: tuple[Array, Array], term: list[Array]) -> tuple[tuple[Array, Array], Array]:
        new = term[0] * pair[1] + term[1] * pair[0] + term[2]
        return (pair[1], new), new

    start = jnp.exp(seeds - base + growth[:, :1] * jnp.array([1.0, 0.0]))
    _, rest = lax.scan(step, (start[:, 0], start[:, 1]), [(term / rate[:, 1:]).T for term in terms])
    return jnp.concatenate([seeds, jnp.log(rest.T) + log_unit], axis=1)
