"""Nuisances whose two variations move a yield the same way, against fits from many starts."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from shared_oracle import blend

import gpjax
from gpjax.nuisances import Shape

pytestmark = pytest.mark.usefixtures("x64")
ASYMPTOTIC = gpjax.Asymptotic()
# Models whose fits from the nominal θ end in a minimum that is not the lowest.
SEEDS = 3, 4, 10, 12
STARTS = np.array(list(itertools.product([-1.5, -0.4, 0.4, 1.5], repeat=2)))


def one_sided(seed):
    """Signal, background, the two nuisances' [up, down] shifts, and counts."""
    rng = np.random.default_rng(seed)
    b = rng.uniform(20, 60, 4)
    up = rng.normal(0, 0.15, (2, 4)) * b
    shifts = np.stack([up, up * rng.uniform(0, 1.3, (2, 4))], 1)
    return rng.uniform(1, 8, 4), b, shifts, rng.poisson(b)


def model_of(signal, b, shifts):
    effects = {
        f"n{i}": Shape({"b": b + up}, {"b": b + down}) for i, (up, down) in enumerate(shifts)
    }
    return gpjax.Model.from_processes({"s": signal}, {"b": b}, effects)


def cls_by_scipy(s, signal, b, shifts, n, starts=STARTS):
    def rates(x):
        return (
            x[0] * signal + b + sum(blend(t, *ends) for t, ends in zip(x[1:], shifts, strict=True))
        )

    def fit(counts, centre, ends):
        def nll(x):
            return (
                special.kl_div(counts, rates(x).clip(1e-9)).sum()
                + np.sum((x[1:] - centre) ** 2) / 2
            )

        bounds = [ends, (-5, 5), (-5, 5)]
        fits = (optimize.minimize(nll, [ends[0], *start], bounds=bounds) for start in starts)
        return min(fits, key=lambda fit: fit.fun)

    null = fit(n, 0, (0, 0)).x
    q = max(2 * (fit(n, 0, (s, s)).fun - fit(n, 0, (0, s)).fun), 0)
    asimov = 2 * fit(rates(null), null[1:], (s, s)).fun
    z = asimov**0.5 - q**0.5 if q <= asimov else (asimov - q) / (2 * asimov**0.5)
    return stats.norm.cdf(z - asimov**0.5) / stats.norm.cdf(z)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_fit_behind_the_limit_is_the_lower_minimum(seed):
    *given, n = one_sided(seed)
    limit = float(gpjax.upper_limit(model_of(*given), n, method=ASYMPTOTIC).value)
    assert cls_by_scipy(limit, *given, n) == pytest.approx(0.05, rel=1e-3)
    assert cls_by_scipy(limit, *given, n, starts=[(0, 0)]) != pytest.approx(0.05, rel=0.02)


@pytest.mark.slow
def test_the_same_under_jit_and_vmap():
    *given, n = one_sided(SEEDS[0])
    model, counts = model_of(*given), np.stack([n, n[::-1]])

    def limit(n):
        return gpjax.upper_limit(model, n, method=ASYMPTOTIC).value

    assert_allclose(jax.jit(jax.vmap(limit))(counts), list(map(limit, counts)), rtol=1e-7)
