"""The largest models that are promised, and tables that must grow."""

import numpy as np
import pytest
from oracle import close, poisson_limit
from scipy import stats

import gpjax


def test_three_channels_of_two_million():
    signal, excess = np.array([1, 0.5, 0.7]), np.array([2000, 1000, -1000])
    limit = gpjax.upper_limit(gpjax.Model(signal, 2e6, 500), 2e6 + excess)
    # So many events are Gaussian to about 1/√n.
    error = np.sqrt((2e6 + 500**2) / np.sum(signal**2))
    best = signal @ excess / np.sum(signal**2)
    close(limit.value, best - error * stats.norm.ppf(0.05 * stats.norm.cdf(best / error)), 1e-3)


def test_ten_thousand_channels():
    n = np.random.default_rng(0).poisson(3, 10_000)
    limit = gpjax.upper_limit(gpjax.Model(np.full(10_000, 1e-4), 3), n)
    close(limit.value, poisson_limit(3e4, n.sum()), 1e-6)


def test_counts_far_from_the_background():
    close(gpjax.upper_limit(gpjax.Model(1, 3), 1500).value, poisson_limit(3, 1500), 1e-8)
    close(gpjax.upper_limit(gpjax.Model(1, 3000, 20), 0).value, np.log(20), 1e-8)
    close(gpjax.upper_limit(gpjax.Model(1, 3), 115).value, poisson_limit(3, 115), 1e-8)


def test_oversized_models_are_refused():
    with pytest.raises(ValueError, match="10,001 channels"):
        gpjax.Model(np.ones(10_001), 1)
    with pytest.raises(ValueError, match="1,000,000,000 events"):
        gpjax.Model(1, 1.1e9)
