"""Each prior's quantiles and each constraint, against SciPy."""

import jax
import numpy as np
import pytest
from by_hand import log_constraint
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gpjax import Model, read
from gpjax._model import checks
from gpjax._numerics import gamma

pytestmark = pytest.mark.usefixtures("x64")
Z = np.linspace(-4.5, 4.5, 19)
U = stats.norm.cdf(Z)


@jax.jit
def drawn(joint, z):
    return joint.parts(joint.parameters.from_normals(z))


def at_quantiles(model):
    joint = model._joint()
    return drawn(joint, np.repeat(Z[:, None], joint.size, axis=1))


def between(distribution, low, high):
    low, high = distribution.cdf([low, high])
    return distribution.ppf(low + U * (high - low))


@pytest.mark.parametrize(("shape", "accuracy"), [(0.1, 1e-3), (1, 3e-5), (12, 1e-6), (1e6, 1e-6)])
def test_gamma_quantiles(shape, accuracy):
    z = np.linspace(-7.9, 7.9, 101)
    tail = stats.norm.sf(abs(z))
    truth = np.where(z < 0, stats.gamma.ppf(tail, shape), stats.gamma.isf(tail, shape))
    ours = shape * gamma.quantile(gamma.quantile_table(np.array([shape], float)), z[:, None])
    assert_allclose(ours[:, 0], truth, rtol=accuracy, atol=1e-9)


def test_a_cards_priors(tmp_path):
    lines = ["a lnN", "b lnU", "c gmN 3", "d gmN 0", "e gmM"]
    entries = ["1.3", "1.3", "0.5", "0.5", "0.8"]
    text = f"bin {' '.join('0123456')} 0\nprocess{' B' * 7} S\nprocess{' 1' * 7} 0\n"
    text += "rate 1 1 1.5 0 1 1 1 1\n"
    for i, (line, entry) in enumerate(zip(lines, entries, strict=True)):
        text += f"{line}{' -' * i} {entry}{' -' * 7}\n"
    text += "f rateParam 5 B 1\nf param 2 0.5 [1.5,9]\ng rateParam 6 B 1\ng param 2 -0.1/+0.3\n"
    (tmp_path / "card.txt").write_text(text)
    with pytest.warns(UserWarning, match="no signal.*6 bins"):
        model, _ = read(tmp_path / "card.txt")
    *ours, skewed = at_quantiles(model).background.T
    truths = [
        1.3**Z,
        1.3 ** (2 * U - 1),
        stats.gamma(4, scale=0.5).ppf(U),
        stats.expon(scale=0.5).ppf(U),
        between(stats.gamma(1 / 0.64, scale=0.64), 0.01, 5),
        between(stats.norm(2, 0.5), 1.5, 9),
    ]
    assert_allclose(ours, truths, rtol=1e-4)
    half = stats.truncnorm(0, 4).cdf
    below = 0.25 - 0.25 * half((2 - skewed) / 0.1) + 0.75 * half((skewed - 2) / 0.3)
    assert_allclose(below, U, atol=1e-9)

    p = model._joint().parameters
    theta = np.array([0.4, 0.9, 2.0, 1.5, 1.2, 2.3, 1.9, 0.0])
    truth = -(0.4**2 + 0.6**2 + 1) / 2 - 1.5 + np.diff(stats.poisson.logpmf(3, [3, 2]))[0]
    truth += np.diff(stats.gamma(1 / 0.64, scale=0.64).logpdf([1 - 0.64, 1.2]))[0]
    assert log_constraint(p, theta, p.auxiliary) == pytest.approx(truth)
    assert log_constraint(p, theta, p.asimov(theta)) == pytest.approx(0, abs=1e-12)


def quantiles(prior, mean, sigma):
    if prior == "gamma":
        return stats.gamma((mean / sigma) ** 2, scale=sigma**2 / mean).ppf(U)
    if prior == "lognormal":
        return mean * (1 + sigma / mean) ** Z
    return between(stats.norm(mean, sigma), 0, np.inf)


@pytest.mark.parametrize("prior", ["truncated_normal", "gamma", "lognormal"])
def test_the_priors_of_independent_channels(prior):
    parts = at_quantiles(Model(2, [3, 5], [2, 0], signal_sigma=[0, 0.5], prior=prior))
    assert_allclose(parts.background.T, [quantiles(prior, 3, 2), 5 + 0 * Z], rtol=1e-4)
    assert_allclose(parts.signal.T, [2 + 0 * Z, quantiles(prior, 2, 0.5)], rtol=1e-4)


@pytest.mark.parametrize("prior", ["truncated_normal", "lognormal"])
@pytest.mark.parametrize("rho", [0, -0.7, 1])
def test_the_copula_keeps_each_prior_and_joins_their_deviates(prior, rho):
    joint = Model(1, [1, 4], [2, 1], prior=prior, correlation=[[1, rho], [rho, 1]])._joint()
    z = np.random.default_rng(0).normal(size=(500, 2))
    b = np.asarray(drawn(joint, z).background)
    if prior == "lognormal":
        deviates = np.log(b / [1, 4]) / np.log([3, 1.25])
    else:
        deviates = stats.norm.ppf(stats.truncnorm([-0.5, -4], np.inf, [1, 4], [2, 1]).cdf(b))
    root = np.linalg.lstsq(z, deviates)[0]
    assert_allclose(z @ root, deviates, atol=1e-8)
    assert_allclose(root.T @ root, [[1, rho], [rho, 1]], atol=1e-7)


def test_a_correlations_constraint_is_the_multivariate_gaussian():
    matrix, theta = [[1, 0.6], [0.6, 1]], np.array([0.5, -1.0])
    p = Model(1, [5, 9], [2, 1], correlation=matrix)._joint().parameters
    truth = np.diff(stats.multivariate_normal(cov=matrix).logpdf([0 * theta, theta]))[0]
    assert log_constraint(p, theta, p.auxiliary) == pytest.approx(truth)


def triangle(rho):
    """Its least eigenvalue is 1 + 2 rho."""
    return rho + (1 - rho) * np.eye(3)


def test_a_rounded_matrix_is_corrected():
    with pytest.warns(UserWarning, match="eigenvalue of -0.008"):
        model = Model(1, [1, 2, 3], 1, correlation=triangle(-0.504))
    assert_allclose(model.correlation, triangle(-0.5))
    assert "correlation=" in repr(model) and "correlation" not in repr(Model(1, 1))
    assert len(jax.tree.leaves(model)) == 5 and len(jax.tree.leaves(Model(1, 1))) == 4


def test_a_traced_matrix_gets_a_verdict():
    def bad(rho):
        return checks.failures(Model(1, [1, 2, 3], 1, correlation=triangle(rho))._faults())

    verdicts = jax.jit(jax.vmap(bad))(np.array([0.3, -0.504, -0.6, np.nan]))
    assert_array_equal(verdicts, [False, False, True, True])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correlation": triangle(-0.51)}, "eigenvalue of -0.02"),
        ({"correlation": np.eye(2)}, r"shape \(2, 2\)"),
        ({"correlation": 4 * np.eye(3)}, r"correlation\[0, 0\] is 4: .*covariance"),
        ({"correlation": triangle(1.2)}, "between -1 and 1"),
        ({"correlation": np.tri(3)}, r"correlation\[0, 1\] .*symmetric"),
        ({"correlation": triangle(np.nan)}, "finite"),
        ({"correlation": np.eye(3), "prior": "gamma"}, "cannot take a correlation"),
    ],
)
def test_a_bad_matrix_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        Model(1, [1, 2, 3], 1, **options)
