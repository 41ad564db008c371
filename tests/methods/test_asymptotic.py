"""`Asymptotic()` and the profile fit, against pyhf, closed forms and finite differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from shared_oracle import blend
from workspaces import random_workspace

import gpjax
from gpjax.nuisances import Free, Scale, Shape, Sideband

pytestmark = pytest.mark.usefixtures("x64")
ASYMPTOTIC = gpjax.Asymptotic()
SIGMAS = np.arange(-2, 3)


@pytest.mark.parametrize("seed", range(2))
def test_cls_matches_pyhf(seed):
    workspace = random_workspace(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pyhf

        theirs = pyhf.Workspace(workspace).model()
        data = pyhf.Workspace(workspace).data(theirs)
        cls, band = pyhf.infer.hypotest(0.7, data, theirs, return_expected_set=True)
        p = pyhf.infer.hypotest(0, data, theirs, test_stat="q0")
    model, observed = gpjax.read(workspace)
    assert_allclose(gpjax.cls(model, observed, 0.7, method=ASYMPTOTIC).value, cls, rtol=1e-3)
    expected = gpjax.expected_cls(model, 0.7, observed=observed, method=ASYMPTOTIC)
    assert_allclose(expected.value, band, rtol=1e-3)
    assert_allclose(gpjax.significance(model, observed, method=ASYMPTOTIC).p, p, rtol=2e-3)


def profiled(s, n, centre, sigma):
    """The least -2 log L of one channel with a Gaussian constraint on b ≥ 0, and that b."""
    half = (s + centre - sigma**2) / 2
    b = max(half + np.sqrt(half**2 + n * sigma**2) - s, 0) if sigma else centre
    return 2 * special.kl_div(n, s + b) + (((b - centre) / sigma) ** 2 if sigma else 0), b


def closed_form(s, n, b, sigma, deviations=None):
    best, null = max(n - b, 0), profiled(0, n, b, sigma)[1]
    q = profiled(s, n, b, sigma)[0] - profiled(best, n, b, sigma)[0] if s > best else 0
    asimov = profiled(s, null, null, sigma)[0]
    if deviations is None:
        deviations = asimov**0.5 - q**0.5 if q <= asimov else (asimov - q) / (2 * asimov**0.5)
    return np.exp(stats.norm.logcdf(deviations - asimov**0.5) - stats.norm.logcdf(deviations))


def closed_limit(*case):
    return optimize.brentq(lambda s: closed_form(s, *case) - 0.05, 1e-3, 1e8, xtol=1e-12)


@pytest.mark.parametrize(
    ("n", "b", "sigma"),
    [
        (100, 100, 15),
        (0, 0, 0),
        (3, 0, 0),
        (2, 0, 1),
        (0, 0.5, 2),
        (0, 40, 3),
        (2.5, 6.1, 1.3),
        (1000, 3, 1),
        (2, 1e-6, 0),
        (4_010_000, 4e6, 4e5),
    ],
)
def test_one_channel_by_its_closed_form(n, b, sigma):
    model = gpjax.Model(1, b, sigma)
    limit = gpjax.upper_limit(model, n, method=ASYMPTOTIC)
    assert_allclose(limit.value, closed_limit(n, b, sigma), rtol=1e-6)
    assert_allclose(limit.best_fit, max(n - b, 0), rtol=1e-6, atol=1e-7)
    assert limit.error is None
    band = gpjax.expected_limit(model, observed=n, method=ASYMPTOTIC).value
    assert_allclose(band, [closed_limit(n, b, sigma, k) for k in SIGMAS], rtol=1e-6)
    z = gpjax.significance(model, n, method=ASYMPTOTIC).z
    assert_allclose(z, profiled(0, n, b, sigma)[0] ** 0.5 if n > b else 0, rtol=1e-6, atol=1e-6)

    fit = gpjax.fit(model, n, statistic="profile")
    ends = 0, fit.lower, fit.value, fit.upper
    zero, low, least, high = (profiled(float(s), n, b, sigma)[0] for s in ends)
    assert_allclose([low - least, high - least], [min(zero - least, 1), 1], atol=1e-5)
    assert_allclose(fit.neg2logq, least - zero, rtol=1e-6, atol=1e-7)


def test_without_data_the_nuisances_are_nominal():
    band = gpjax.expected_limit(gpjax.Model(1, 6.1, 1.3), method=ASYMPTOTIC).value
    assert_allclose(band, [closed_limit(6.1, 6.1, 1.3, k) for k in SIGMAS], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e5])
def test_the_unit_of_s_does_not_matter(unit):
    limit = gpjax.upper_limit(gpjax.Model(unit, 6.1, 1.3), 9, method=ASYMPTOTIC)
    assert_allclose(unit * limit.value, closed_limit(9, 6.1, 1.3), rtol=1e-6)


def test_cls_from_no_signal_to_a_vast_one():
    s = np.array([0, 1e-9, 1e-3, 2, 300, 1e9])
    found = gpjax.cls(gpjax.Model(1, 6.1, 1.3), 4, s, method=ASYMPTOTIC)
    assert_allclose(found.value, [1, 1, *(closed_form(x, 4, 6.1, 1.3) for x in s[2:])], rtol=1e-6)


def test_a_singular_correlation_is_one_shared_shift():
    signal, b, sigma, observed = [1, 2, 0.5], np.array([8, 5, 9]), np.array([2, 1, 3]), [9, 3, 12]
    joined = gpjax.Model(signal, b, sigma, correlation=np.ones((3, 3)))
    shift = {"shift": Shape({"b": b + sigma}, {"b": b - sigma})}
    shifted = gpjax.Model.from_processes({"s": signal}, {"b": b}, shift)
    limits = [gpjax.upper_limit(m, observed, method=ASYMPTOTIC).value for m in (joined, shifted)]
    assert_allclose(*limits, rtol=1e-5)


def test_the_better_of_two_minima():
    """Both variations lower the second yield, so θ has a minimum on either side."""
    signal, b, n = np.array([20.0, 25]), np.array([120.0, 200]), np.array([136, 196])
    up, down = np.array([132.0, 150]), np.array([108.0, 130])
    model = gpjax.Model.from_processes(
        {"s": signal}, {"b": b}, {"x": Shape({"b": up}, {"b": down})}
    )
    s, theta = np.linspace(0, 3, 601)[:, None, None], np.linspace(-2, 2, 1601)[:, None]
    rates = s * signal + b + blend(theta, up - b, down - b)
    cost = np.min(2 * special.kl_div(n, rates).sum(axis=-1) + theta.T**2, axis=1)
    found = gpjax.fit(model, n, statistic="profile")
    assert_allclose(found.value, s.ravel()[cost.argmin()], atol=0.005)
    assert_allclose(found.neg2logq, cost.min() - cost[0], atol=1e-3)


def search(x):
    """A signal region and a control region, from seven numbers."""
    return gpjax.Model.from_processes(
        {"s": jnp.stack([x[0], 0.1])},
        {"top": jnp.stack([x[1], x[2]]), "fake": jnp.stack([3 * x[3], 0.0])},
        {
            "rate": Free("top"),
            "jets": Scale({"s": 1.1, "top": jnp.stack([x[4], 1.0])}),
            "fakes": Sideband(3, {"fake": jnp.stack([x[3], 0.0])}),
        },
    )


def answers(x):
    model, observed = search(x), x[5:]
    limit = gpjax.upper_limit(model, observed, method=ASYMPTOTIC)
    return jnp.stack([limit.value, gpjax.cls(model, observed, 2.0, method=ASYMPTOTIC).value])


def assert_gradients(f, points):
    slopes = jax.jit(jax.jacrev(f))
    for x in np.array(points, float):
        steps = 1e-4 * np.eye(len(x))
        differences = np.stack([(f(x + h) - f(x - h)) / 2e-4 for h in steps], axis=-1)
        assert_allclose(slopes(x), differences, rtol=2e-4, atol=1e-6)


@pytest.mark.slow
def test_gradients_with_an_excess_and_a_deficit():
    assert_gradients(answers, [[3, 5, 40, 0.4, 1.2, n, 35] for n in (8, 2)])


@pytest.mark.slow
def test_gradients_where_a_background_is_fitted_to_its_bound():
    def f(x):
        model = gpjax.Model(x[:2], x[2:4], x[4:])
        band = gpjax.expected_cls(model, 2.0, sigmas=[-1, 2], observed=[0, 9], method=ASYMPTOTIC)
        return jnp.append(band.value, gpjax.fit(model, [0, 9], statistic="profile").upper)

    assert_gradients(f, [[1, 2, 0.5, 4, 1.5, 1]])


def test_jit_and_vmap_in_32_bits():
    def limit(b):
        return gpjax.upper_limit(gpjax.Model(1, b, 1.5), 5, method=ASYMPTOTIC).value

    with jax.enable_x64(False):
        values = jax.jit(jax.vmap(limit))(jnp.array([0.5, 4.0, 9.0]))
    assert_allclose(values, [closed_limit(5, b, 1.5) for b in (0.5, 4, 9)], rtol=1e-6)


def test_a_signal_that_a_free_factor_can_mimic_has_no_limit():
    model = gpjax.Model.from_processes({"s": 1}, {"b": 5}, {"rate": Free("b")})
    assert gpjax.cls(model, 50, 20, method=ASYMPTOTIC).value == pytest.approx(1, abs=1e-5)
