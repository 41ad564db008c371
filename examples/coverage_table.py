"""The coverage table of docs/method.md, summed over every outcome, so that it has no noise.

An experiment counts n ~ Poisson(s + b) and measures the background as b̂ ~ N(b, σ), raising a
negative b̂ to zero. Coverage is the probability that its 90% limit is at least the true s.
"""

import jax
import numpy as np
from jax.scipy.stats import norm, poisson

import gpjax

jax.config.update("jax_enable_x64", True)

SIGNALS = np.array([2.0, 4, 8, 16, 32])
COUNTS = np.arange(110)
# Equally likely values of the background's measurement.
PULLS = np.asarray(norm.ppf((np.arange(100) + 0.5) / 100))


def excludes(estimate: jax.Array, sigma: jax.Array, n: jax.Array) -> jax.Array:
    """Whether each of SIGNALS is above the limit. One channel's CLs falls steadily with s."""
    model = gpjax.Model(1, estimate, sigma, max_count=255)
    return gpjax.cls(model, n, SIGNALS).value - 0.1


margins = jax.jit(jax.vmap(jax.vmap(excludes, (None, None, 0)), (0, None, None)))

print("| b ± σ |", " | ".join(f"s = {s:g}" for s in SIGNALS), "|")
print("|---" * (len(SIGNALS) + 1) + "|")
for b, sigma in [(3.0, 0.0), (3.0, 1.0), (3.0, 3.0), (20.0, 2.0), (20.0, 6.0)]:
    margin = np.asarray(margins(np.maximum(b + sigma * PULLS, 0), sigma, COUNTS))
    assert np.isfinite(margin).all()
    chance = np.asarray(poisson.pmf(COUNTS[:, None], b + SIGNALS))
    coverage = np.sum(np.mean(margin >= 0, axis=0) * chance, axis=0)
    print(f"| {b:g} ± {sigma:g} |", " | ".join(f"{100 * c:.1f}%" for c in coverage), "|")
