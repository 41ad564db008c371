"""The Bayesian limit, against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from interval_oracle import Construction
from oracle import close
from scipy import optimize, stats

import gpjax
from gpjax import Model, Status, nuisances


def poisson_limit(n, b, cl):
    """s + b has a gamma posterior, cut at b."""
    return stats.gamma.isf((1 - cl) * stats.gamma.sf(b, n + 1), n + 1) - b


@pytest.mark.parametrize(("n", "b"), [(0, 0), (3, 0), (6, 5.5), (2, 20), (60, 3)])
@pytest.mark.parametrize("cl", [0.01, 0.9, 1 - 1e-6])
def test_without_uncertainty(n, b, cl):
    close(gpjax.credible_limit(Model(1, b), n, cl=cl).value, poisson_limit(n, b, cl), 1e-6)


def test_large_counts_and_small_units():
    result = gpjax.credible_limit(Model(1e12, 1e9), 1e9 + 1e5)
    close(result.value, poisson_limit(1e9 + 1e5, 1e9, 0.95) / 1e12, 1e-5)
    # With no event, the background drops out.
    close(gpjax.credible_limit(Model(1, 1e6, 1e3), 0).value, -np.log(0.05), 1e-6)


def test_a_likelihood_with_a_sharp_edge():
    """The background is at least zero, so the likelihood ends within 0.1% of the count."""
    limit = gpjax.credible_limit(Model(1, 1e6, 1e6), 1e6).value
    close(limit, 1e6 * stats.truncnorm.ppf(0.95, 0, 1), 1e-4)


@pytest.mark.parametrize(
    ("model", "observed"),
    [
        (Model(1, 2, 0.8), [6]),
        (Model([0.6, 0.5, 0], [3.6, 13.9, 2], [0.7, 5, 1]), [2, 10, 4]),
        pytest.param(Model(1, 3, 1, signal_sigma=0.6, prior="gamma"), [5], marks=pytest.mark.slow),
        pytest.param(
            Model(1, 3, 1, signal_sigma=0.3, prior="lognormal"), [5], marks=pytest.mark.slow
        ),
        pytest.param(Model([1, 1], 3, 1, signal_sigma=0.2), [5, 2], marks=pytest.mark.slow),
    ],
    ids=["one", "three", "a tail that falls as a power", "log-normal", "two Gaussian efficiencies"],
)
def test_against_quadrature(model, observed):
    brute = Construction(model, np.add(observed, 1), 30, 30)
    result = gpjax.credible_limit(model, observed, cl=0.9)
    close(result.value, brute.credible_limit(observed, 0.9), 1e-5)
    assert float(result.error) < 1e-4 * float(result.value)


def scaled(on_signal, on_background, b=5.5):
    scale = nuisances.Scale({"s": on_signal, "b": on_background})
    return Model.from_processes({"s": 1.0}, {"b": b}, {"both": scale})


@pytest.mark.parametrize("factors", [(1.0, 1.3), (1.3, 1.0), (1.3, 1.3), (2.0, 1.3)])
def test_a_shared_uncertainty(factors):
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    efficiency, b = factors[0] ** z, 5.5 * factors[1] ** z

    def above(s):
        return weights @ (stats.poisson.cdf(6, s * efficiency + b) / efficiency)

    expected = optimize.brentq(lambda s: above(s) / above(0) - 0.05, 0, 100)
    close(gpjax.credible_limit(scaled(*factors), 6).value, expected, 1e-3)


@pytest.mark.parametrize(
    "model",
    [
        Model(1, 3, signal_sigma=0.05),
        Model([1, 0], 3, signal_sigma=[0.3, 0], prior="normal"),
        Model(1, 3, signal_sigma=1, prior="gamma"),
        Model([1, 0], 3, 1, signal_sigma=[0.3, 0], correlation=np.eye(2)),
        Model.from_processes({"s": 1.0}, {"b": 3.0}, {"mc": nuisances.PerChannel({"s": 0.3})}),
    ],
)
def test_an_improper_posterior_is_refused(model):
    with pytest.raises(ValueError, match="improper.*log-normal"):
        gpjax.credible_limit(model, np.full(len(model.signal), 4))


def test_a_free_factor_is_refused():
    model = Model.from_processes({"s": [1, 0]}, {"b": [3, 30]}, {"norm": nuisances.Free(["b"])})
    with pytest.raises(ValueError, match="'norm' is free"):
        gpjax.credible_limit(model, [4, 31])


def test_under_jit_and_vmap_in_32_bits():
    limit = jax.jit(jax.vmap(lambda b: gpjax.credible_limit(Model(1, b), 6)))
    found = limit(np.array([0, 3, 30, -1], np.float32))
    assert list(found.status) == [0, 0, 0, Status.BAD_INPUT]
    close(found.value[:3], poisson_limit(6, np.array([0, 3, 30]), 0.95), 1e-6)


@pytest.mark.slow
def test_a_traced_improper_posterior_is_bad_input():
    def limit(sigma):
        return gpjax.credible_limit(Model(1, 3, signal_sigma=sigma), 6)

    found = jax.vmap(limit)(np.array([0, 0.3]))
    assert list(found.status) == [Status.OK, Status.BAD_INPUT] and np.isnan(found.value[1])


@pytest.mark.parametrize(
    ("limit", "x"),
    [
        (lambda x: gpjax.credible_limit(Model(*x[:3]), 6, cl=x[3]), [1, 3, 0.9, 0.9]),
        pytest.param(
            lambda x: gpjax.credible_limit(scaled(*x), 6), [1.3, 1.2, 5.5], marks=pytest.mark.slow
        ),
    ],
    ids=["independent", "shared"],
)
def test_gradients(limit, x, x64):
    x, steps = np.array(x, float), 1e-4 * np.eye(len(x))
    differences = [(limit(x + h).value - limit(x - h).value) / 2e-4 for h in steps]
    close(jax.grad(lambda x: limit(x).value)(x), differences, 1e-4)
