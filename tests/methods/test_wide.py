"""Channels of thousands to a billion events, whose counts are grouped."""

import jax
import numpy as np
import oracle
import pytest
import sweep
from oracle import close, slow
from scipy import optimize, stats

import gpjax
from gpjax._inference import tasks
from gpjax._inference.tasks import Request
from gpjax._numerics.settings import own_settings

SIGNAL, BACKGROUND = np.array([50, 20, 7, 3.0]), np.array([600, 300, 150, 70.0])


def gaussian_band(model):
    error = np.sum(model.signal**2 / (model.background + model.background_sigma**2)) ** -0.5
    k = np.arange(-2, 3)
    return error * (k - stats.norm.ppf(0.05 * stats.norm.cdf(k)))


@pytest.mark.slow
def test_errors_that_reach_down_to_zero():
    limit = gpjax.upper_limit(gpjax.Model(SIGNAL, BACKGROUND, 0.3 * BACKGROUND), BACKGROUND)
    assert float(limit.error) < 0.005
    close(limit.value, 4.865, 0, float(limit.error) + 5e-4)
    b = np.array([940, 370, 138, 38])
    band = gpjax.expected_limit(gpjax.Model(b / 10, b, [140, 60, 26, 17]), sigmas=[-2, -1])
    close(band.value, [0.971, 1.352], 0, float(band.error[1]) + 5e-4)


@pytest.mark.parametrize(("scale", "size"), [(100, 4), (1000, 3)])
def test_many_events_are_gaussian(scale, size):
    b = scale * BACKGROUND[:size]
    model = gpjax.Model(scale * SIGNAL[:size], b, 0.2 * b)
    close(gpjax.upper_limit(model, b).value, gaussian_band(model)[2], 2e-3)
    close(gpjax.expected_limit(model).value, gaussian_band(model), 3e-3)


@pytest.mark.parametrize(
    ("b", "sigma", "n", "prior"),
    [
        (3_120_000, 40_000, 3_148_643, "truncated_normal"),
        (11e6, 2.2e6, 11e6, "truncated_normal"),
        (1e9, 1e9, 3e8, "truncated_normal"),
        (1e9, 0, 1e9 - 2e5, "truncated_normal"),
        (2e4, 6e3, 1e4, "gamma"),
        (1e8, 5e7, 2e8, "gamma"),
    ],
)
def test_a_lone_channel_against_integration(b, sigma, n, prior):
    model = gpjax.Model(1, b, sigma, prior=prior)
    limit, low = gpjax.upper_limit(model, n), gpjax.expected_limit(model, sigmas=-2)
    for result, threshold in ((limit, {"observed": [n]}), (low, {"sigma": -2})):
        assert float(result.error) < 2e-3 * float(result.value)
        assert oracle.crosses(model, result.value, result.error, 0.05, oracle.lone_cls, **threshold)


def exponential_cls(n, s, b):
    """P(count ≤ n) for a Poisson signal on a geometric background, over the same without it."""
    log_beyond = (n + 1) * np.log1p(-1 / (1 + b))
    excess = np.exp(log_beyond + s / b + stats.poisson.logcdf(n, s * (1 + 1 / b)))
    return (stats.poisson.cdf(n, s) - excess) / -np.expm1(log_beyond)


@pytest.mark.parametrize("b", [6, 1e4, 1e6, 1e8])
def test_a_lone_exponential_background_is_ordered_by_its_count(b):
    """Its Q rises with the count, though soon by less than rounding."""
    model = gpjax.Model(1, b, b, prior="gamma")
    band, limit = gpjax.expected_limit(model), gpjax.upper_limit(model, 8 * b)
    counts = [*stats.geom.ppf(stats.norm.cdf(np.arange(-2, 3)), 1 / (1 + b)) - 1, 8 * b]
    values, errors = np.append(band.value, limit.value), np.append(band.error, limit.error)
    for n, value, error in zip(counts, values, errors, strict=True):
        high = n + 2 * np.sqrt(n) + 4
        true = optimize.brentq(lambda s, n=n: exponential_cls(n, s, b) - 0.05, 0, high, xtol=1e-13)
        close(value, true, 0, 2 * error)
        assert error < 0.01 * true
    found = gpjax.expected_cls(model, b / 5, sigmas=1)
    close(found.value, exponential_cls(counts[3], b / 5, b), 1e-5)


@pytest.mark.parametrize(("b", "n"), [(6, 77), (60, 1740), (1e4, 3e4), (1e6, 2.9e7)])
def test_the_p_value_on_an_exponential_background_goes_on_falling(b, n):
    found = gpjax.significance(gpjax.Model(1, b, b, prior="gamma"), n, 3.0)
    close(found.p, (b / (1 + b)) ** n, 1e-5)


def test_toys_order_an_exponential_background_by_its_count_too():
    model, toys = gpjax.Model(1, 1e6, 1e6, prior="gamma"), gpjax.Toys(20_000, 0)
    found = gpjax.cls(model, 1e6, 8e5, method=toys)
    close(found.value, exponential_cls(1e6, 8e5, 1e6), 0, 4 * float(found.error))


@pytest.mark.parametrize("size", [2, 4, slow(30)])
@pytest.mark.slow
def test_the_band_of_several_exponential_backgrounds(size):
    """Q is 0 if any count is under its signal's, and otherwise exp(x), with x = Σ sε/b.

    So 1 - CLs+b = (1 - CLb) exp(x), in whatever order those outcomes come.
    """
    b = np.geomspace(1e8, 3e7, size)
    model, clb = gpjax.Model(b**0.5, b, b, prior="gamma"), stats.norm.cdf(np.arange(-2, 3))
    band = gpjax.expected_limit(model)
    true = np.log((1 - 0.05 * clb) / (1 - clb)) / np.sum(model.signal / b)
    assert np.all(np.abs(np.asarray(band.value) - true) < np.asarray(band.error))
    assert np.all(np.asarray(band.error) < 0.02 * true)


def test_toys_split_the_ties_of_several_exponential_backgrounds_too():
    model, x = gpjax.Model([1, 1], [1e7, 1e7], [1e7, 1e7], prior="gamma"), 0.5
    found = gpjax.expected_cls(model, x * 5e6, sigmas=0, method=gpjax.Toys(50_000, 0))
    close(found.value, 2 - np.exp(x), 0, 4 * float(found.error))


def test_a_flat_q_leaves_the_ties_of_a_narrow_channel_whole():
    """The quantile is then a count of the narrow channel, as if it were alone."""
    model = gpjax.Model([1e-3, 1], [2000, 1.5], [2000, 0], prior="gamma")
    close(gpjax.expected_limit(model, sigmas=1).value, oracle.poisson_limit(1.5, 3), 1e-3)


def test_sampling_finds_a_quantile_that_is_far_from_its_first_guess():
    """The first cut has almost no CLb, and once passed for the step that holds the quantile."""
    b = np.linspace(30, 98, 30).round()
    model = gpjax.Model(b / 16, b, b, prior="gamma")
    lattice, sampling = gpjax.Exact()._calculators(model, None)[:2]
    request = Request(np.full(30, np.nan), np.float64(0.9), sigmas=np.zeros(1))
    with own_settings():
        one, other = (tasks.cls(each, request, None) for each in (lattice, sampling))
    close(other.values.cls, one.values.cls, 0.05)


def test_a_count_on_the_flat_top_of_q_ties_with_all_there():
    """Only the channel without background then tells the hypotheses apart."""
    model = gpjax.Model([0.4, 17], [0, 37], [0, 37], prior="gamma")
    close(gpjax.cls(model, [0, 40], 0.45).value, np.exp(-0.4 * 0.45), 1e-4)


@pytest.mark.parametrize(("b", "n"), [(3, 3), (0, 0), (0.5, 2)])
def test_a_weak_channel_decides_the_ties_of_a_strong_one(b, n):
    """Its log Q varies by 1e-6, and its count is the lower with the gamma's probability."""
    model = gpjax.Model([1, 1], [1e8, b], [5e6, 0], prior="gamma")
    limit, lower = gpjax.upper_limit(model, [1e8, n]), stats.gamma.cdf(400, 400)

    def tail(s):
        return stats.poisson.cdf(n - 1, s + b) + lower * stats.poisson.pmf(n, s + b)

    true = optimize.brentq(lambda s: tail(s) / tail(0) - 0.05, 0, 20)
    assert float(limit.error) < 1e-3 * true
    close(limit.value, true, 0, float(limit.error))


def test_channels_without_errors_tie_beside_a_convolved_one():
    """The first two act as their sum. The signal in the third is too weak to split any ties."""
    split = gpjax.Model([1, 2, 1e-9], [1, 2, 1e8], [0, 0, 5e6], prior="gamma")
    close(gpjax.upper_limit(split, [2, 1, 1e8]).value, oracle.poisson_limit(3, 3) / 3, 1e-3)


def test_a_few_events_matter_where_a_wide_channel_saw_few():
    """The prior is flat that near zero, so P(n ≤ 2 | s) is a sum of Poisson distributions."""
    s = np.array([1e-3, 1.0, 5.0])
    true = stats.poisson.cdf(np.arange(3)[:, None], s).mean(axis=0)
    close(gpjax.cls(gpjax.Model(1, 1e7, 1e7), 2, s).value, true, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["truncated_normal", "lognormal"])
def test_a_deficit_in_the_widest_of_thirty_channels(prior):
    """Most of the tilted probability then lies far below the threshold."""
    b = np.full(30, 1750.0)
    sigma, n = b * np.geomspace(0.02, 0.4, 30), np.append(b[:-2], [108, 399])
    limit = gpjax.upper_limit(gpjax.Model(b**0, b, sigma, prior=prior), n, cl=0.9)
    assert float(limit.error) < 0.03 * float(limit.value)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [800, 868, 1264])
def test_counts_that_the_signal_excludes_still_give_limits(seed):
    value, error, status = sweep.limits(*sweep.draw(seed))
    assert not status.any()
    assert np.all(error < 0.03 * value)


def edge_cls(model, s, observed):
    """For Gaussian backgrounds with errors far above √b, by a fine convolution of rates.

    Only the counts near the signal's are taken one by one.
    """
    spacing, size = 2e-5, 2**18
    transform, level = np.ones((2, size // 2 + 1), complex), 0.0
    rows = zip(s * model.signal, model.background, model.background_sigma, observed, strict=True)
    for signal, b, sigma, seen in rows:
        near = np.arange(np.ceil(signal + 12 * signal**0.5))
        far = np.linspace(near[-1] + 0.5, b + 8 * sigma, 200_001)
        n = np.concatenate([near, (far[1:] + far[:-1]) / 2, [seen]])
        weight = np.concatenate([np.ones(len(near)), np.diff(far), [0]])
        known = np.array([[0], [signal]])
        p = stats.norm.pdf(n - known, b, sigma) / stats.norm.cdf(b / sigma)
        p *= stats.poisson.cdf(n, known + 1e-9)
        log_q = np.log(np.maximum(p[1] / p[0], np.exp(-0.5)))
        level += log_q[-1]
        place = np.round(log_q / spacing).astype(int) % size
        transform *= np.fft.rfft([np.bincount(place, weight * row, size) for row in p])
    clb, clsb = np.fft.irfft(transform)[:, size // 2 : size + round(level / spacing)].sum(axis=1)
    return clsb / clb


def test_a_deficit_that_only_the_signals_own_count_can_explain():
    """Outcomes as low as the observed are mostly those where one channel saw too few events."""
    b = np.array([8e5, 6e5, 4e5, 3e5])
    model, observed = gpjax.Model([0.9, 0.5, 0.7, 0.3], b, 0.25 * b), np.round(0.35 * b)
    limit = gpjax.upper_limit(model, observed)
    value, error = float(limit.value), float(limit.error)
    assert error < 0.03 * value
    assert (
        edge_cls(model, value - error, observed) > 0.05 > edge_cls(model, value + error, observed)
    )


def test_cls_far_past_the_limit_is_tiny_and_no_failure():
    """Every outcome in the tail has at most the observed Q, and so CLs is under that."""
    b = np.array([9e5, 6e5, 4e5, 3e5])
    model, s = gpjax.Model(b / 10, b, b / 2), np.array([10.02, 10.1])
    found = gpjax.cls(model, b, s)
    bound = [np.exp(-float(gpjax.neg2logq(model, b, each)) / 2) for each in s]
    assert np.all((np.asarray(found.value) > 0) & (np.asarray(found.value) < bound))


def test_the_p_value_on_the_flat_top_of_several_channels():
    """It is the chance that every count is some five deviations past its signal's."""
    b = np.array([2e6, 1e6, 9e5, 6e5])
    found = gpjax.significance(gpjax.Model(b / 10, b, b, prior="gamma"), b, 5.0)
    close(found.p, np.exp(-np.sum((b / 2 + 5 * np.sqrt(b / 2)) / b)), 0, float(found.error) + 5e-4)


def test_a_quantile_of_two_wide_channels_needs_no_second_sum():
    """The lattice cannot order the outcomes near it, but their Q is so alike that this is free."""
    b = np.array([1e8, 6e7])
    model = gpjax.Model(b / 20, b, b)
    request = Request(np.full(2, np.nan), np.float64(10), sigmas=np.zeros(1))
    with own_settings():
        found = tasks.cls(gpjax.Exact()._calculators(model, None)[0], request, None)
    # Without the Poisson's width, a count is the signal plus a truncated Gaussian.
    edges = np.linspace(0, 8, 3201)
    p = np.diff([stats.truncnorm.cdf(edges, -1, np.inf, 1 + shift) for shift in (0, 0.5)])
    null, signal = (np.outer(row, row).ravel() for row in p)
    order = np.argsort(signal / null)
    true = np.interp(0.5, np.cumsum(null[order]), np.cumsum(signal[order])) / 0.5
    found = jax.tree.map(np.asarray, found)
    assert found.quality.relative[0] < 5e-3
    close(found.values.cls, true, 0, found.quality.error[0])


def test_equal_wide_channels_tie():
    limit = gpjax.upper_limit(gpjax.Model([0.25] * 4, 20_000), [20_100, 19_900, 20_050, 20_000])
    close(limit.value, oracle.poisson_limit(80_000, 80_050), 0, float(limit.error))
    assert float(limit.error) < 2e-3 * float(limit.value)


def test_far_from_the_background():
    """Forty deviations down, in channels that disagree, and then thousands up."""
    model = gpjax.Model([1, 1], [1e6, 1e6])
    for n in ([940_000, 1_003_000], [9e6, 2e6]):
        limit, total = gpjax.upper_limit(model, n), sum(n)
        log_tails = [
            np.logaddexp.reduce(stats.poisson.logpmf(total - np.arange(30_000), 2e6 + 2 * s))
            for s in float(limit.value) + float(limit.error) * np.array([-1, 1])
        ]
        log_clb = min(np.logaddexp.reduce(stats.poisson.logpmf(total - np.arange(30_000), 2e6)), 0)
        log_cls = np.array(log_tails) - (log_clb if total < 2e6 else 0)
        assert log_cls[0] > np.log(0.05) > log_cls[1]


@pytest.mark.slow
def test_long_tails_against_toys_drawn_from_the_priors():
    """The toys share nothing with the tables: NumPy draws them, and the likelihood ranks them."""
    b, rng, toys = np.array([4e5, 2e3, 6]), np.random.default_rng(0), 20_000
    model, n = gpjax.Model(b**0.9, b, b / 2, signal_sigma=b**0.9 / 5, prior="gamma"), [5e5, 1500, 7]
    limit = gpjax.upper_limit(model, n)
    s, tails = float(limit.value), []
    for true in (0, s):
        rates = rng.gamma(4, b / 4, (toys, 3)) + true * rng.gamma(25, b**0.9 / 25, (toys, 3))
        statistic = np.asarray(gpjax.neg2logq(model, rng.poisson(rates), s))
        tails.append(np.mean(statistic >= float(gpjax.neg2logq(model, n, s))))
    close(tails[1] / tails[0], 0.05, 4 / (toys * tails[1]) ** 0.5)
    counted = gpjax.cls(model, n, s, method=gpjax.Toys(100_000, 0))
    close(counted.value, 0.05, 0, 4 * float(counted.error))


def test_toys_see_signal_in_a_channel_without_background():
    """Nothing was seen there, so CLs is the chance of no signal event in it."""
    model, s = gpjax.Model([1, 1], [1e8, 0], [5e6, 0]), np.array([0.5, 3])
    counted = gpjax.cls(model, [1e8, 0], s, method=gpjax.Toys(50_000, 0))
    close(counted.value, np.exp(-s), 0, 4 * float(np.max(np.asarray(counted.error))))


def test_the_saddlepoint_gives_the_top_of_a_skewed_band():
    """Most of the background is set aside there, and yet the quantile lies well inside the rest."""
    model = gpjax.Model(1, 2e8, 1e8, prior="gamma")
    top = gpjax.expected_limit(model, sigmas=2, method=gpjax.Saddlepoint()).value
    assert oracle.crosses(model, top, 0.01 * float(top), 0.05, oracle.lone_cls, sigma=2)


@pytest.mark.slow
def test_the_normal_priors_even_counts_beside_a_wide_channel():
    """The wide channel's signal is too weak to matter, but has the narrow one's counts grouped."""
    given = {"prior": "normal", "signal_sigma": [0.1, 0]}
    limit = gpjax.upper_limit(gpjax.Model([1, 1e-12], [0.6, 1e6], [0.6, 0], **given), [1, 1e6])
    alone = gpjax.Model(1, 0.6, 0.6, prior="normal", signal_sigma=0.1)
    assert float(limit.error) < 1e-3 * float(limit.value)
    assert oracle.crosses(alone, limit.value, limit.error, 0.05, observed=[1])


def test_samples_of_a_billion_events():
    counts = np.asarray(gpjax.sample(gpjax.Model(1, 1e9, 1e9), 1e9, 0, 50_000))
    true = stats.truncnorm(-1, np.inf, 2e9, 1e9)
    assert stats.kstest(counts[:, 0], true.cdf).pvalue > 1e-4


@pytest.mark.parametrize("seed", [*range(0, 32, 4), *map(slow, range(32, 48, 4))])
def test_a_slice_of_the_sweep(seed):
    """Four channels and the default prior, to compile little."""
    outcome = sweep.run(seed, size=4)
    assert not outcome.failed
    assert outcome.miss <= (4 if outcome.check == "toys" else 1)
