"""Observed and expected limits at 1,000 masses, in one compiled call. The data are made up.

Usage: python mass_scan.py [OUT.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import gpjax

jax.config.update("jax_enable_x64", True)

bins = np.linspace(102.5, 197.5, 20)
background = 24 * np.exp(-(bins - 100) / 70)
observed = np.random.default_rng(1).poisson(background)
masses = jnp.linspace(115, 185, 1000)


def limits(mass: jax.Array) -> tuple[gpjax.Limit, gpjax.ExpectedLimit]:
    peak = jnp.exp(-(((bins - mass) / (0.06 * mass)) ** 2) / 2)
    # Only the signal is traced, so the model can still size its own tables.
    model = gpjax.Model(peak / peak.sum(), background, 0.1 * background)
    return gpjax.upper_limit(model, observed), gpjax.expected_limit(model)


limit, band = jax.jit(jax.vmap(limits))(masses)

good = (limit.status == gpjax.Status.OK) & (band.status == gpjax.Status.OK).all(axis=1)
print(f"{good.sum()} of {len(masses)} points succeeded")
print(f"observed limits run from {limit.value.min():.2f} to {limit.value.max():.2f} events")
if len(sys.argv) > 1:
    ax = gpjax.plot.brazil(masses, band, limit)
    ax.set_xlabel("mass [GeV]")
    ax.figure.savefig(sys.argv[1], dpi=150)
