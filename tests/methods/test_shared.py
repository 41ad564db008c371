"""The marginal and nominal ratios with shared uncertainties. Two shapes of model serve."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from shared_oracle import Case, random_case

import gpjax
from gpjax._methods.shared import exact_calculators, laplace, likelihood, prior_sample

SIGMAS = (-2, -1, 0, 1, 2)
# The luminosity moves the signal and a background together.
PLAIN = Case(
    signal=np.array([3.0, 1.5]),
    main=np.array([4.0, 6.0]),
    lumi=(1.25, 0.85),
    shifts=np.array([[0.5, -0.4], [-0.3, 0.6]]),
    count=3,
    factors=np.array([0.3, 0.1]),
)
# The second channel has no signal, and pins the luminosity down.
CONTROL = Case(
    np.array([4.0, 0]), np.array([5.0, 150]), (1.3, 0.77), PLAIN.shifts, 3, PLAIN.factors
)
SEEN = {"plain": (PLAIN, [7, 5]), "control": (CONTROL, [8, 120])}


def twins(signal, background, kappa):
    """Two channels with a log-normal each: as a shared model, and as independent channels."""
    own = np.where(np.eye(2) > 0, kappa, 1.0)
    scales = {str(i): gpjax.nuisances.Scale({"b": row}) for i, row in enumerate(own)}
    sigma = (np.array(kappa) - 1) * background
    return (
        gpjax.Model.from_processes({"s": signal}, {"b": background}, scales),
        gpjax.Model(signal, background, sigma, prior="lognormal"),
    )


def agree(result, truth, most, field="value"):
    value, error = np.asarray(getattr(result, field)), np.asarray(result.error)
    assert np.all(error <= most * value)
    assert np.all(np.abs(value - truth) <= 2 * error), (value, truth, error)


@pytest.mark.parametrize("name", SEEN)
def test_exact_against_brute_force(name):
    case, counts = SEEN[name]
    model, counts = case.model(), np.array(counts)
    agree(gpjax.cls(model, counts, 2.0), case.cls(2.0, counts), 0.03)
    agree(gpjax.significance(model, counts, 1.0), case.p_value(1.0, counts), 0.03, "p")
    band = [case.cls(2.0, counts, sigma) for sigma in SIGMAS]
    agree(gpjax.expected_cls(model, 2.0), band, 0.05)


@pytest.mark.parametrize("seed", range(8))
def test_limits_have_honest_errors(seed):
    case, counts = random_case(seed, 2)
    model, sigma = case.model(), SIGMAS[seed % 5]
    for limit, k in (
        (gpjax.upper_limit(model, counts), None),
        (gpjax.expected_limit(model, sigmas=sigma), sigma),
    ):
        assert float(limit.error) < 0.01 * float(limit.value)
        assert case.brackets(float(limit.value), 2 * float(limit.error), counts, k)


@pytest.mark.slow
def test_a_quantile_between_two_heavy_outcomes():
    case, counts = random_case(128, 3)
    limit = gpjax.expected_limit(case.model(), sigmas=-2)
    assert case.brackets(float(limit.value), 2 * float(limit.error), counts, -2)


@pytest.mark.parametrize(
    "signal, background, kappa, counts",
    [
        pytest.param([1, 1], [2, 2], [1.3, 1.3], [1, 3], id="mirror images tie"),
        pytest.param([1, 0], [2, 30], [1.3, 1.3], [3, 40], id="a channel that leaves Q alone"),
        pytest.param([1, 2], [100, 50], [1.1, 1.05], [0, 0], id="deep deficit"),
        pytest.param([1, 2], [3, 10], [1.3, 1.2], [25, 50], id="large excess"),
        pytest.param([1, 2], [0, 3], [1.1, 1.3], [2, 4], id="no background"),
        pytest.param([1e3, 2e3], [1e6, 3e6], [1.1, 1.02], [1_050_000, 3_030_000], id="millions"),
    ],
)
@pytest.mark.slow
def test_nuisances_of_one_channel_give_the_independent_limit(signal, background, kappa, counts):
    shared, alone = twins(signal, background, kappa)
    agree(gpjax.upper_limit(shared, counts), float(gpjax.upper_limit(alone, counts).value), 0.01)


def test_pinned_band_and_far_tail():
    shared, alone = twins([30, 60], [1e4, 3e4], [1.2, 1.1])
    agree(gpjax.expected_cls(shared, 80), np.asarray(gpjax.expected_cls(alone, 80).value), 0.05)
    shared, alone = twins([1, 2], [3, 10], [1.03, 1.02])
    truth = float(gpjax.significance(alone, [40, 70], 5).p)
    assert truth < 1e-50
    agree(gpjax.significance(shared, [40, 70], 5), truth, 0.1, "p")


def test_events_without_background_come_first():
    shared, _ = twins([0.01, 1], [0, 10], [1.1, 1.2])
    # Any outcome without such an event lies below the observed one, however full the other channel.
    agree(gpjax.cls(shared, [1, 10], 300), np.exp(-3), 0.02)
    assert float(gpjax.significance(shared, [1, 10], 1).z) == np.inf
    assert float(gpjax.log_likelihood(shared, [1, 10], 0)) == -np.inf


@pytest.mark.parametrize("name", SEEN)
def test_toys_against_brute_force(name):
    case, counts = SEEN[name]
    method = gpjax.Toys(30_000, 1)
    found = gpjax.cls(case.model(), counts, 2.0, method=method)
    assert abs(float(found.value) - case.cls(2.0, np.array(counts))) < 4 * float(found.error)


def test_nominal_toys_against_brute_force():
    case, counts = SEEN["control"]
    background, signal, _ = case.tables(2.0, np.array(counts))
    # At nominal θ the control channel has no say.
    truth = signal[: counts[0] + 1].sum() / background[: counts[0] + 1].sum()
    found = gpjax.cls(case.model(), counts, 2.0, method=gpjax.Toys(300_000, 1, statistic="nominal"))
    assert abs(float(found.value) - truth) < 4 * float(found.error)
    assert abs(truth - case.cls(2.0, np.array(counts))) > 8 * float(found.error)


@pytest.mark.parametrize("name", SEEN)
def test_likelihood_and_best_fit(name):
    case, counts = SEEN[name]
    strengths = np.array([0.0, 1.0, 4.0])
    truth = [case.log_likelihood(counts, s) for s in strengths]
    np.testing.assert_allclose(
        gpjax.log_likelihood(case.model(), counts, strengths), truth, atol=5e-3
    )
    best = optimize.minimize_scalar(lambda s: -case.log_likelihood(counts, s), bounds=(0, 5)).x
    assert float(gpjax.upper_limit(case.model(), counts).best_fit) == pytest.approx(best, abs=5e-3)


@pytest.mark.slow
def test_fit():
    case, counts = SEEN["control"]
    found = gpjax.fit(case.model(), counts)
    ends = found.value, found.lower, found.upper
    least, *others = (-2 * case.log_likelihood(counts, float(s)) for s in (*ends, 0))
    np.testing.assert_allclose(np.array(others) - least, [1, 1, -float(found.neg2logq)], atol=0.01)


@pytest.mark.slow
def test_gradient_of_the_likelihood(x64):
    case, counts = SEEN["control"]
    slope = jax.jit(jax.vmap(jax.grad(lambda s: gpjax.log_likelihood(case.model(), counts, s))))
    strengths = np.array([0.3, 2.0])
    truth = [
        np.diff([case.log_likelihood(counts, s + h) for h in (-1e-3, 1e-3)])[0] for s in strengths
    ]
    np.testing.assert_allclose(slope(strengths), np.array(truth) / 2e-3, rtol=5e-3)


@pytest.mark.slow
def test_a_transformed_call_gives_the_eager_answer():
    model, counts = PLAIN.model(), np.array([[7, 5], [2, 9]])
    mapped = jax.jit(jax.vmap(lambda n: gpjax.upper_limit(model, n).value))(counts)
    eager = [gpjax.upper_limit(model, n).value for n in counts]
    np.testing.assert_allclose(mapped, eager, rtol=1e-5)


@pytest.mark.parametrize("statistic", [None, "marginal", "nominal", "profile"])
def test_a_band_lowers_with_traced_yields_in_32_bits(statistic):
    method = gpjax.Toys(1000, 0, statistic=statistic) if statistic else gpjax.Asymptotic()

    def band(k):
        model = replace(PLAIN, signal=k * PLAIN.signal).model()
        return gpjax.expected_limit(model, method=method).value

    assert jax.jit(jax.vmap(band)).lower(np.ones(3, np.float32)).out_info.shape == (3, 5)


def test_the_likelihood_of_many_outcomes_under_vmap():
    counts = np.random.default_rng(0).poisson(6, (300, 2))
    mapped = jax.vmap(lambda n: gpjax.log_likelihood(PLAIN.model(), n, 1.0))(counts)
    truth = np.log(PLAIN.table(1.0, (20, 20)))[tuple(counts.T)]
    np.testing.assert_allclose(mapped, truth, atol=5e-3)


def test_samples_follow_the_marginal_distribution():
    n = 100_000
    counts = np.asarray(gpjax.sample(PLAIN.model(), 1.0, 0, n))
    expected = n * PLAIN.table(1.0, (16, 16))
    seen = np.histogram2d(*counts.T, bins=np.arange(17) - 0.5)[0]
    full = expected > 10
    chi2 = np.sum((seen - expected)[full] ** 2 / expected[full])
    assert special.chdtrc(full.sum(), chi2) > 1e-3


@pytest.mark.slow
def test_a_quantile_on_a_step_keeps_its_listed_limit_and_an_honest_error(monkeypatch):
    monkeypatch.delattr(exact_calculators.tilted_toys, "outcomes")
    errors = []
    for b in np.arange(2, 5, 0.1):
        shared, independent = twins(np.array([1, 1.2]), np.array([b, 1.5 * b]), [1.1, 1.15])
        band, truth = jax.device_get([gpjax.expected_limit(x) for x in (shared, independent)])
        assert np.all(np.abs(band.value - truth.value) <= band.error * [3, 2, 2, 2, 3])
        errors.append((band.error / band.value)[1:4])
    assert np.max(errors) > exact_calculators._INNER_BAND


def test_rounding_does_not_turn_the_principal_axes(x64):
    """Most of these twelve nuisances' combinations move neither channel."""
    rng = np.random.default_rng(0)
    scales = {str(i): gpjax.nuisances.Scale({"b": rng.uniform(1, 1.1, 2)}) for i in range(12)}
    joint = gpjax.Model.from_processes({"s": [1, 2]}, {"b": [5, 9]}, scales)._joint()
    frame = jax.jit(
        lambda centre: (
            prior_sample.PrincipalAxes.of(prior_sample.unit_steps(joint), centre, centre[0]).axes
        )
    )
    centre = np.array([5.0, 9.0])
    np.testing.assert_allclose(frame(centre * (1 + 1e-15)), frame(centre), atol=1e-6)


@pytest.mark.parametrize(
    ("signal", "background", "kappa", "observed", "s"),
    [
        pytest.param([0.47, 0.013], [0.022, 0.126], [1.01, 1.01], [0, 0], 0.1, id="next to no b"),
        pytest.param([1, 0.004], [0.012, 0.012], [1.3, 1.4], [0, 0], 4.0, id="signal far above"),
        pytest.param([3.4, 0.18], [7.7, 8.8], [1.25, 1.38], [0, 7], 0.85, id="deep deficit"),
        pytest.param([2.7, 2.3], [9.0, 26.7], [1.02, 1.01], [0, 16], 1.0, id="emptied channel"),
    ],
)
def test_tails_where_one_side_is_hard_to_list(signal, background, kappa, observed, s):
    shared, independent = twins(np.array(signal), np.array(background), kappa)
    agree(gpjax.cls(shared, observed, s), float(gpjax.cls(independent, observed, s).value), 0.01)
    truth = float(gpjax.significance(independent, observed, s).p)
    agree(gpjax.significance(shared, observed, s), truth, 0.01, "p")


def test_a_weak_channel_parts_outcomes_that_would_tie_without_it():
    shared, independent = twins(np.array([7.8, 0.077]), np.array([40.2, 44.5]), [1.11, 1.37])
    truth = float(gpjax.cls(independent, [36, 33], 3.6).value)
    agree(gpjax.cls(shared, [36, 33], 3.6), truth, 0.05)


def agrees_with_brute_force(model, case, counts):
    """By every call that integrates the nuisances out."""
    truth = case.cls(2.0, counts)
    agree(gpjax.cls(model, counts, 2.0), truth, 0.03)
    toys = gpjax.cls(model, counts, 2.0, method=gpjax.Toys(30_000, 1))
    assert abs(float(toys.value) - truth) < 4 * float(toys.error)
    log_p = float(gpjax.log_likelihood(model, counts, 2.0))
    assert log_p == pytest.approx(case.log_likelihood(counts, 2.0), abs=5e-3)


@pytest.mark.parametrize("name", SEEN)
def test_a_frozen_nuisance_is_not_integrated_out(name):
    case, counts = SEEN[name]
    up = case.lumi[0]
    held = replace(
        case, signal=up * case.signal, main=up * case.main, shifts=up * case.shifts, lumi=(1, 1)
    )
    assert abs(held.cls(2.0, np.array(counts)) / case.cls(2.0, np.array(counts)) - 1) > 0.1
    agrees_with_brute_force(case.model().freeze({"lumi": 1.0}), held, np.array(counts))


@pytest.mark.slow
def test_a_formula_of_a_constrained_parameter(tmp_path):
    """κ^θ with a Gaussian θ is a log-normal factor."""
    card = tmp_path / "card.txt"
    card.write_text(
        "imax 2\njmax 1\nkmax *\nbin a b\nobservation 7 5\n"
        "bin a a b b\nprocess sig main sig main\nprocess 0 1 0 1\nrate 3 4 1.5 6\n"
        "theta param 0 1 [-9,9]\nlumi rateParam * * pow(1.25,@0) theta\n"
    )
    case = replace(PLAIN, lumi=(1.25, 0.8), shifts=0 * PLAIN.shifts, factors=0 * PLAIN.factors)
    model, counts = gpjax.read(card)
    agrees_with_brute_force(model, case, np.asarray(counts))


def test_the_newton_fitter_takes_over_from_bfgs(x64):
    case, counts = SEEN["control"]
    joint, s = case.model()._joint(), np.float64(2)
    outcomes = np.random.default_rng(0).poisson(counts, (20, 2)).astype(float)

    def mode(n, s):
        def nll(z):
            signal, background = case.yields(z[:, None])
            log_ratio = stats.poisson.logpmf(n, s * signal + background) - stats.poisson.logpmf(
                n, n
            )
            return z @ z / 2 - log_ratio.sum()

        return optimize.minimize(nll, np.zeros(3)).fun

    truth = -np.array([[mode(n, 0), mode(n, s)] for n in outcomes])
    near = laplace.preconditioner(joint, s, np.zeros((2, 1, joint.size)))
    by_bfgs = jax.device_get(laplace.modes(joint, near, outcomes, len(outcomes)))
    # More fits than one block holds are marked as failed, and lose their results.
    found = np.arange(40).reshape(20, 2) % 3 == 0
    lost = laplace.Modes(by_bfgs.z * found[..., None], by_bfgs.height * found, found)
    for modes in (by_bfgs, laplace._by_newton(joint, near, outcomes, lost)):
        assert np.all(modes.found)
        np.testing.assert_allclose(modes.height, truth, atol=2e-3)

    posterior = likelihood._Posterior(joint, outcomes[0], s)
    both = likelihood._mode(posterior), likelihood._by_newton(posterior)
    np.testing.assert_allclose(both[0].z, both[1].z, atol=1e-6)
