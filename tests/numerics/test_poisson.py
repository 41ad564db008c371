import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from gpjax._numerics.logarithm import log
from gpjax._numerics.poisson import log_pmf, normal, poisson

pytestmark = pytest.mark.usefixtures("x64")
draw = jax.jit(poisson)


def test_log():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 1001)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15, atol=1e-16)


def test_the_log_probability_keeps_its_digits_at_any_count():
    n = np.repeat([0, 0.3, 1, 7, 8, 9, 1e3, 1e6, 1e9], 5)
    rate = np.maximum(n + np.sqrt(n + 1) * np.tile([-1e9, -3, 0, 0.1, 5], 9), 1e-12)
    with mpmath.workdps(40):
        pairs = zip(map(mpmath.mpf, n), rate, strict=True)
        right = [float(k * mpmath.log(mu) - mu - mpmath.loggamma(k + 1)) for k, mu in pairs]
    # Constant counts let the compiler multiply by their inverse.
    for found in (jax.jit(log_pmf)(n, rate), jax.jit(lambda rate: log_pmf(n, rate))(rate)):
        np.testing.assert_allclose(found, right, rtol=1e-11, atol=1e-11)


def test_normal():
    tail = np.geomspace(2.0**-53, 0.5, 2000)
    u = np.concatenate([tail, 1 - tail])
    np.testing.assert_allclose(jax.jit(normal)(u), special.ndtri(u), rtol=0, atol=1e-10)


@pytest.mark.parametrize("rate", [1e-6, 0.3, 4, 19.99, 20, 23.5, 60, 1e3, 1e6, 1e9])
def test_each_step_is_where_the_distribution_has_it(rate):
    counts = np.floor(np.maximum(rate + np.sqrt(rate + 1) * np.linspace(-5, 5, 500), 0))
    below, step = stats.poisson.cdf(counts - 1, rate), stats.poisson.cdf(counts, rate)
    wide = step - below > 3e-8
    assert wide.any()
    for u in (below + 1e-8, step - 1e-8):
        drawn = np.asarray(draw(np.full(500, float(rate)), np.clip(u, 0, 1)))
        np.testing.assert_array_equal(drawn[wide], counts[wide])


def test_draws_rise_with_the_uniform_and_the_rate():
    rate = np.concatenate([[0], np.geomspace(1e-3, 1e9, 300), np.linspace(19, 21, 199)])
    u = special.ndtr(np.linspace(-5, 7, 500))
    counts = np.asarray(draw(np.sort(rate)[:, None], u[None, :]))
    assert (counts[0] == 0).all()
    assert (np.diff(counts, axis=0) >= 0).all() and (np.diff(counts, axis=1) >= 0).all()
