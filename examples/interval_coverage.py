"""How often the 90% interval holds the true s. Usage: interval_coverage.py [FIGURE]

An experiment counts n ~ Poisson(s + b) and measures the background as b̂ ~ N(b, σ), raising a
negative b̂ to zero. It then quotes the interval of Model(1, b̂, σ). The sum runs over every count
and over equally likely values of b̂, so it has no toy noise.
"""

import sys
from statistics import NormalDist

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import poisson

import gpjax

CL, BACKGROUND, SIGMAS = 0.9, 3.0, (0.0, 1.0, 2.0)
SIGNALS, COUNTS = np.linspace(0, 12, 601), np.arange(32.0)
PULLS = np.array([NormalDist().inv_cdf(u) for u in (np.arange(30) + 0.5) / 30])


def interval(estimate: jax.Array, sigma: float, n: jax.Array) -> gpjax.Interval:
    return gpjax.interval(gpjax.Model(1, estimate, sigma, max_count=127), n, cl=CL)


intervals = jax.jit(jax.vmap(interval, (None, None, 0)))


def coverage(sigma: float) -> np.ndarray:
    s, total = SIGNALS[:, None], np.zeros(len(SIGNALS))
    chance = np.asarray(poisson.pmf(COUNTS, BACKGROUND + s))
    estimates, repeats = np.unique(np.maximum(BACKGROUND + sigma * PULLS, 0), return_counts=True)
    for estimate, share in zip(estimates, repeats / len(PULLS), strict=True):
        found = jax.device_get(intervals(estimate, sigma, COUNTS))
        assert not found.status.any()
        total += share * np.sum(chance * ((found.lower <= s) & (s <= found.upper)), axis=1)
    return total


curves = [coverage(sigma) for sigma in SIGMAS]

figure, ax = plt.subplots(layout="constrained", figsize=(7, 4))
print("| Background | Least coverage | Mean coverage |\n|---|---|---|")
for sigma, curve in zip(SIGMAS, curves, strict=True):
    label = f"{BACKGROUND:g} ± {sigma:g}"
    ax.plot(SIGNALS, curve, lw=2 if sigma else 1, label=f"b = {label}")
    print(f"| {label} | {curve.min():.1%} | {curve.mean():.1%} |")
ax.axhline(CL, color="k", ls="--", lw=1)
ax.set(xlabel="true $s$", ylabel="coverage of the 90% interval", xlim=(0, SIGNALS[-1]))
ax.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "interval_coverage.png", dpi=110)
