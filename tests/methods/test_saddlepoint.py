"""The saddlepoint approximation far out in the tails."""

import jax
import mpmath
import numpy as np
import pytest
from oracle import close
from scipy import optimize, special, stats

import gpjax

SMOOTH = gpjax.Saddlepoint()


def log_at_most(count, mean):
    return float(mpmath.log(mpmath.gammainc(count + 1, mean, mpmath.inf, regularized=True)))


@pytest.mark.parametrize("count", [90, 300, 600])
def test_a_significance_whose_p_value_underflows(count):
    log_p = float(mpmath.log(mpmath.gammainc(count, 0, 3, regularized=True)))
    found = gpjax.significance(gpjax.Model(1, 3, max_count=1000), count, 10, method=SMOOTH)
    # The approximation is continuous, so it leaves out about half of the observed count's share.
    close(found.z, -special.ndtri_exp(log_p), 0, 0.07)


@pytest.mark.parametrize("count", [5500, 4700, 2000, 30])
def test_a_limit_after_a_deep_deficit(count):
    def log_cls(s):
        return log_at_most(count, 6000 + s) - log_at_most(count, 6000)

    true = optimize.brentq(lambda s: log_cls(s) - np.log(0.05), 1, 100)
    close(gpjax.upper_limit(gpjax.Model(1, 6000), count, method=SMOOTH).value, true, 2e-3)


@pytest.mark.slow
def test_a_deep_deficit_of_an_uncertain_background():
    """A gamma prior makes the background's count a negative binomial."""
    counts, model = np.arange(3001), gpjax.Model(1, 6000, 200, prior="gamma")
    log_p = stats.nbinom.logpmf(counts, 900, 6000 / (6000 + 200**2))

    def log_cls(s):
        with_signal = special.logsumexp(log_p, b=stats.poisson.cdf(3000 - counts, s))
        return with_signal - special.logsumexp(log_p)

    true = optimize.brentq(lambda s: log_cls(s) - np.log(0.05), 1, 100)
    close(gpjax.upper_limit(model, 3000, method=SMOOTH).value, true, 2e-3)


def test_a_count_that_the_signal_alone_could_give_is_inaccurate():
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        limit = gpjax.upper_limit(gpjax.Model(1, 6000, 700), 25, method=SMOOTH)
    assert int(limit.status) == gpjax.Status.INACCURATE


@pytest.mark.slow
def test_a_far_significance_has_a_gradient(x64):
    def z(background):
        model = gpjax.Model(1, background, max_count=1000)
        return gpjax.significance(model, 600, 10, method=SMOOTH).z

    close(jax.grad(z)(3.0), (z(3.001) - z(2.999)) / 0.002, 1e-4)
