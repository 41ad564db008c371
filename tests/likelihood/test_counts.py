"""The polynomial, the priors and the tables."""

import jax
import mpmath as mp
import numpy as np
import pytest
from oracle import close, probabilities
from scipy import special, stats

import gpjax
from gpjax._likelihood.channels import Channels
from gpjax._likelihood.tables import _by_recursion

PRIORS = ["truncated_normal", "normal", "gamma", "lognormal"]


def test_polynomials_as_the_paper_writes_them():
    a, b = np.random.default_rng(0).normal(size=(2, 7)) * 3
    written = [
        a**0,
        a,
        a**2 + b**2,
        a**3 + 3 * a * b**2,
        a**4 + 6 * a**2 * b**2 + 3 * b**4,
        a**5 + 10 * a**3 * b**2 + 15 * a * b**4,
    ]
    close(gpjax.polynomial(np.arange(6)[:, None], a, b), written, 1e-12)


def true_log_p(n, s, b, sigma, prior):
    n, s, b, sigma = int(n), mp.mpf(s), mp.mpf(b), mp.mpf(sigma)
    if sigma == 0:
        return n * mp.log(s + b) - s - b - mp.loggamma(n + 1) if n else -s - b
    alpha = s + b - sigma**2
    if prior == "normal":
        before, p = 0, mp.mpf(1)
        for k in range(n):
            before, p = p, alpha * p + k * sigma**2 * before
        return mp.log(p) - (s + b - sigma**2 / 2) - mp.loggamma(n + 1)

    def log_f(rate):
        return (n * mp.log(rate) if n else 0) - rate - (rate - s - b) ** 2 / (2 * sigma**2)

    top = max((alpha + mp.sqrt(alpha**2 + 4 * n * sigma**2)) / 2, s)
    pull = n / top if n else 0
    width = 1 / (
        mp.sqrt(1 / sigma**2 + (pull / top if n else 0)) + abs(pull - 1 - (top - s - b) / sigma**2)
    )
    points = sorted({max(s, top + k * width) for k in (-40, -8, -3, 0, 3, 8, 25, 120)})
    area = mp.quad(lambda rate: mp.exp(log_f(rate) - log_f(top)), points)
    norm = sigma * mp.sqrt(2 * mp.pi) * mp.ncdf(b / sigma)
    return mp.log(area / norm) + log_f(top) - mp.loggamma(n + 1)


@pytest.mark.parametrize("prior", PRIORS[:2])
def test_log_p_against_mpmath(prior, x64):
    """Both the likelihood's integral and the tables' recursion, far into both tails."""
    rng = np.random.default_rng(1)
    tabulate = jax.jit(_by_recursion)
    for i in range(160):
        b = 0.0 if i < 8 else 1e4 if i < 16 else 10 ** rng.uniform(-2, 4)
        choices = [0, b**0.5 * rng.uniform(), b**0.5 * 0.999]
        if prior == "truncated_normal":
            choices += [b**0.5 * 1.001, 2 * b * rng.uniform(), 2 * b, 0.4]
        sigma, s = rng.choice(choices), rng.choice([0 if b else 1, 10 ** rng.uniform(-2, 2.5)])
        n = max(
            0, round(s + b + rng.choice([-30, -6, -1, 0, 2, 7, 30]) * (1 + s + b + sigma**2) ** 0.5)
        )
        with mp.workdps(25):
            true = float(true_log_p(n, s, b, sigma, prior))
        tolerance = pytest.approx(true, rel=1e-9, abs=1e-9)
        assert float(gpjax.log_likelihood(gpjax.Model(1, b, sigma, prior=prior), n, s)) == tolerance
        if b >= sigma**2:
            channels = Channels(*np.array([[1.0], [b], [sigma], [0]]), prior, False)
            first = max(0, n - 127)
            table = tabulate(channels, float(s), first + np.arange(128.0)[None])
            assert float(table[0, n - first]) == tolerance


@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_with_signal_uncertainty(prior):
    model = gpjax.Model([1, 0.5], [6, 0.8], [2, 0.7], signal_sigma=[0.3, 0], prior=prior)
    counts = np.random.default_rng(2).integers(0, 25, (300, 2))
    p = probabilities(model, 3.0)
    true = np.log(p[0, counts[:, 0]] * p[1, counts[:, 1]])
    close(gpjax.log_likelihood(model, counts, 3.0), true, 1e-9)
    close(gpjax.log_likelihood(model, counts[:3], [3.0] * 3), true[:3], 1e-9)


def test_gamma_is_the_negative_binomial_at_large_counts():
    b, sigma, n = 4e4, 300.0, np.array([38_000, 40_000, 43_000])
    true = stats.nbinom.logpmf(n, (b / sigma) ** 2, b / (b + sigma**2))
    close(gpjax.log_likelihood(gpjax.Model(1, b, sigma, prior="gamma"), n[:, None], 0), true, 1e-9)


@pytest.mark.parametrize(("b", "sigma"), [(1e9, 1e3), (1e9, 3e8), (1e9, 1e9)])
def test_a_billion_events_against_mpmath(b, sigma):
    for n, s in ((b, 0), (b + sigma, sigma / 3), (b - sigma, 0.01 * (b - sigma))):
        with mp.workdps(40):
            true = float(true_log_p(n, s, b, sigma, "truncated_normal"))
        close(gpjax.log_likelihood(gpjax.Model(1, b, sigma), n, s), true, 0, 1e-8)


def test_a_wide_convolution_against_the_whole_sum():
    """A gamma prior on each makes the signal's and the background's counts negative binomial."""

    def log_p(k, mean, sigma):
        return stats.nbinom.logpmf(k, (mean / sigma) ** 2, mean / (mean + sigma**2))

    for b, spread, s, smear in [
        (1e5, 0.2, 4e4, 0.3),
        (1e5, 1, 2e5, 0.01),
        (3, 0.5, 1e4, 0.1),
        (1e4, 0.01, 5, 0.5),
    ]:
        model = gpjax.Model(1, b, spread * b, signal_sigma=smear, prior="gamma")
        deviation = (b + s + (spread * b) ** 2 + (smear * s) ** 2) ** 0.5
        for n in np.round(b + s + deviation * np.array([-1, 0, 4])):
            k = np.arange(n + 1)
            true = special.logsumexp(log_p(k, s, smear * s) + log_p(n - k, b, spread * b))
            close(gpjax.log_likelihood(model, n, s), true, 0, 1e-5)


def test_impossible_counts():
    assert float(gpjax.log_likelihood(gpjax.Model(1, 0), 2, 0)) == -np.inf
    assert float(gpjax.log_likelihood(gpjax.Model(1, 4, 2, prior="normal"), 3, 0)) == -np.inf
    assert np.asarray(gpjax.neg2logq(gpjax.Model(1, 0), 2, [0, 1])).tolist() == [0, -np.inf]


def test_rows_and_s_broadcast():
    n, s = np.arange(12).reshape(3, 1, 4) % 7, np.array([0.5, 2])
    signal = np.array([1, 2, 0, 1])
    true = -2 * np.sum(n * np.log1p(s[:, None] * signal / 3) - s[:, None] * signal, axis=-1)
    close(gpjax.neg2logq(gpjax.Model(signal, 3), n, s), true, 1e-11)


@pytest.mark.parametrize("prior", ["truncated_normal", "gamma"])
def test_samples_follow_the_distribution(prior):
    model = gpjax.Model([1, 0.5], [6, 0.8], [2, 0.7], prior=prior)
    counts = np.asarray(gpjax.sample(model, 3.0, jax.random.key(3), 200_000))
    for column, p in zip(counts.T, probabilities(model, 3.0), strict=True):
        seen, expected = np.bincount(column, minlength=len(p)), len(column) * p
        pulls = ((seen - expected) / np.sqrt(expected + 1e-300))[expected > 10]
        assert stats.chi2.sf(np.sum(pulls**2), len(pulls)) > 1e-5
    assert abs(np.corrcoef(counts.T)[0, 1]) < 0.011


def test_samples_of_a_large_signal():
    counts = np.asarray(gpjax.sample(gpjax.Model(1, 3), 1e6, 0, 10_000))
    assert abs(counts.mean() - 1_000_003) < 50
    assert 960 < counts.std() < 1040
