"""Train a selection cut against the median expected limit, and check it on a grid."""

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

import gpjax

jax.config.update("jax_enable_x64", True)


def median_limit(cut: jax.Array) -> jax.Array:
    """A made-up classifier: the signal peaks at 2, and the background falls exponentially."""
    efficiency = norm.sf(cut, loc=2.0, scale=0.8)
    background = 150 * jnp.exp(-1.5 * cut)
    model = gpjax.Model(efficiency, background, 0.1 * background, max_count=300)
    return gpjax.expected_limit(model, sigmas=0, method=gpjax.Saddlepoint()).value


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 150))


@jax.jit
def step(cut: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
    limit, slope = jax.value_and_grad(median_limit)(cut)
    change, state = optimizer.update(slope, state)
    return cut + change, state, limit


cut = jnp.float64(0.5)
state = optimizer.init(cut)
for _ in range(150):
    cut, state, limit = step(cut, state)

grid = jnp.linspace(0.5, 3.0, 501)
limits = jax.vmap(median_limit)(grid)
print(f"trained: cut {cut:.3f}, limit {limit:.3f}")
print(f"grid:    cut {grid[limits.argmin()]:.3f}, limit {limits.min():.3f}")
