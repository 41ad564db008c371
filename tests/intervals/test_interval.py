"""Feldman and Cousins' interval, against their table and against brute force."""

import re

import jax
import numpy as np
import pytest
from interval_oracle import Construction
from oracle import ROOT, close
from scipy import optimize, special, stats

import gpjax
from gpjax import Asymptotic, Model, Status, Toys, nuisances


def ends(result):
    return np.array([result.lower, result.upper])


def assert_outer_ends(result, brute, observed, cl):
    """Each end touches an accepted strength, and nothing further out is accepted."""
    (lower, upper), slack = ends(result), 3 * float(result.error) + 2e-4
    for end in (lower, upper):
        assert brute.accepted(
            observed, np.maximum(end + slack * np.linspace(-1, 1, 7), 0), cl
        ).any()
    beyond = slack + np.linspace(0, 1, 60)
    outside = np.append(upper + beyond, lower - beyond)
    assert not brute.accepted(observed, outside[outside >= 0], cl).any()


@pytest.mark.parametrize(
    ("n", "b", "published"),
    [
        (0, 0, (0, 2.44)),
        (1, 0, (0.11, 4.36)),
        (3, 0, (1.10, 7.42)),
        (10, 0.5, (5.00, 16.00)),
        (6, 3, (0.15, 8.47)),
        (0, 3.5, (0, 1.06)),
    ],
)
def test_the_published_table(n, b, published):
    """Feldman and Cousins' 90% intervals, from arXiv:physics/9711021."""
    close(ends(gpjax.interval(Model(1, b), n, cl=0.9)), published, 0, 0.0051)


def test_upper_ends_are_not_adjusted():
    close(gpjax.interval(Model(1, 2), 0, cl=0.9).upper, 1.08, 0, 0.005)


@pytest.mark.parametrize(("n", "b"), [(0, 2.333), (0, 4.401), (1, 4.589), (2, 7.221)])
def test_the_interval_spans_a_gap(n, b):
    """The island for (1, 4.589) is under 0.002 wide."""
    model = Model(1, b)
    result, brute = gpjax.interval(model, n, cl=0.9), Construction(model, 60, 70, 400)
    assert_outer_ends(result, brute, [n], 0.9)
    assert not brute.accepted([n], np.linspace(0, result.upper, 50), 0.9).all()


def test_coverage_is_never_under_cl():
    rng, counts = np.random.default_rng(26), np.arange(60)
    for b, cl in zip(rng.uniform(0, 8, 3), (0.6827, 0.9, 0.95), strict=True):
        lower, upper = np.transpose([ends(gpjax.interval(Model(1, b), n, cl=cl)) for n in counts])
        # Coverage is least just outside an interval's end.
        s = np.concatenate([rng.uniform(0, 15, 500), upper + 1e-5, lower - 1e-5])
        s = s[(s >= 0) & (s < 15), None]
        coverage = np.sum(stats.poisson.pmf(counts, b + s) * ((lower <= s) & (s <= upper)), axis=1)
        assert cl <= coverage.min() < cl + 0.01


@pytest.mark.parametrize("channels", [1, 2])
def test_random_models(channels):
    rng = np.random.default_rng(channels)
    for _ in range(4):
        signal, b = rng.uniform(0.5, 1, channels), rng.choice([0, 0.3, 1.5, 4], channels)
        model = Model(signal, b, b * rng.uniform(0, 0.6, channels))
        brute = Construction(model, 50, 70 / signal.sum(), 400)
        for cl in (0.6827, 0.9, 0.99):
            observed = rng.poisson(b + signal * rng.choice([0, 3]))
            assert_outer_ends(gpjax.interval(model, observed, cl=cl), brute, observed, cl)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "observed", "size"),
    [
        (Model(1, 3, 1.5, prior="normal"), [8], 80),
        (Model(1, 2, 2, prior="gamma"), [7], 120),
        (Model(1, 3, 1, signal_sigma=0.3), [9], 120),
        (Model(1, 3, 1, signal_sigma=0.2, prior="lognormal"), [1], 120),
        (Model([1, 0.7, 0.3], [0.5, 2, 6], [0.2, 0.5, 1.5], prior="lognormal"), [3, 5, 8], 38),
    ],
    ids=["normal", "gamma", "signal error", "log-normal signal error", "three channels"],
)
def test_other_priors(model, observed, size):
    brute = Construction(model, size, 100 / model.signal.sum(), 500)
    assert_outer_ends(gpjax.interval(model, observed, cl=0.9), brute, observed, 0.9)


@pytest.mark.slow
def test_sampling_agrees_with_the_channel_that_it_splits():
    """Channels of one signal to background ratio tell no more than their sum, and tie heavily."""
    shares = np.array([0.1, 0.15, 0.2, 0.25, 0.3])
    for b, observed in [(40, [3, 5, 7, 9, 11]), (8, [2, 3, 4, 4, 6]), (1, [0, 2, 1, 0, 3])]:
        split = gpjax.interval(Model(shares, shares * b), observed)
        whole = gpjax.interval(Model(1, b), sum(observed))
        assert 1e-4 < float(split.error) < 0.06 * float(split.upper)
        close(ends(split), ends(whole), 0, float(split.error))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "b"), [(1_003_000, 1e6), (997_000, 1e6), (0, 1e6)])
def test_large_counts(n, b):
    counts = np.arange(b - 9e3, b + 15e3)

    def excess(s):
        def rank(k):
            return special.xlogy(k, (b + s) / np.maximum(k, b)) - (b + s) + np.maximum(k, b)

        return 0.95 - stats.poisson.pmf(counts[rank(counts) > rank(n)], b + s).sum()

    best, result = max(n - b, 0), gpjax.interval(Model(1, b), n)
    lower = optimize.brentq(excess, 1, best) if best else 0
    upper = optimize.brentq(excess, best + 0.1, best + 3e3)
    assert float(result.error) < 0.01 * upper
    close(ends(result), [lower, upper], 0, float(result.error))


@pytest.mark.slow
def test_an_excess_outgrows_the_first_tables():
    model = Model(1, 3)
    with pytest.warns(RuntimeWarning, match="TABLE_TOO_SMALL"):
        assert np.isnan(gpjax.interval(Model(1, 3, max_count=127), 110).upper)
    result = gpjax.interval(model, 110)
    assert_outer_ends(result, Construction(model, 260, 300, 400), [110], 0.95)


@pytest.mark.slow
def test_three_wide_channels_are_sampled():
    """They have too many outcomes to list. With one ratio of signal to background, they add up."""
    split = gpjax.interval(Model([0.4, 0.6, 0.5], [12, 18, 15]), [25, 30, 28])
    whole = gpjax.interval(Model(1.5, 45), 83)
    assert 1e-4 < float(split.error) < 0.03 * float(split.upper)
    close(ends(split), ends(whole), 0, float(split.error))


def test_toys_scatter_about_the_exact_interval():
    model = Model(1, 3, 1.5)
    exact = ends(gpjax.interval(model, 8, cl=0.9))
    results = [gpjax.interval(model, 8, cl=0.9, method=Toys(2000, key)) for key in range(20)]
    misses = np.array([ends(result) - exact for result in results])
    errors = np.array([result.error for result in results])
    assert np.all(np.abs(misses) < 3.5 * errors[:, None])
    assert 0.3 < misses[:, 1].std() / errors.mean() < 1.5


def test_toys_find_an_island():
    result = gpjax.interval(Model(1, 2.897), 0, cl=0.9, method=Toys(20_000, 1))
    close(result.upper, gpjax.interval(Model(1, 2.897), 0, cl=0.9).upper, 0, 0.02)


def test_too_few_toys():
    with pytest.warns(RuntimeWarning, match="TOO_FEW_TOYS"):
        result = gpjax.interval(Model(1, 3), 8, method=Toys(50, 0))
    assert result.status == Status.TOO_FEW_TOYS and np.isnan(ends(result)).all()


def on_off(off):
    return Model.from_processes(
        {"s": 1.0}, {"b": off / 3}, {"off": nuisances.Sideband(off, {"b": 1 / 3})}
    )


def on_off_fit(n, off, s):
    """The background, in closed form, and -2 log L."""
    half = (n + off - 4 * s) / 8
    b = half + np.sqrt(half**2 + off * s / 4)
    return b, 2 * (s + 4 * b - special.xlogy(n, s + b) - special.xlogy(off, 3 * b))


def on_off_t(n, off, s):
    return on_off_fit(n, off, s)[1] - on_off_fit(n, off, np.maximum(n - off / 3, 0))[1]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "off"), [(9, 6), (2, 9)])
def test_profile_toys(n, off):
    counts, offs = np.ogrid[:70, :70]

    def p_value(s):
        b = on_off_fit(n, off, s)[0]
        chance = stats.poisson.pmf(counts, s + b) * stats.poisson.pmf(offs, 3 * b)
        return chance[on_off_t(counts, offs, s) >= on_off_t(n, off, s) - 1e-9].sum()

    accepted = [s for s in np.arange(0, 15, 0.02) if p_value(s) > 0.1]
    result = gpjax.interval(on_off(off), n, cl=0.9, method=Toys(3000, 0, statistic="profile"))
    assert float(result.error) < 0.3
    close(ends(result), [accepted[0], accepted[-1]], 0, 3 * float(result.error) + 0.02)


@pytest.mark.parametrize("x", [-2.0, 0.0, 1.5, 3.0])
def test_the_formulae_at_the_bound(x):
    """With 10⁸ events, the count is a Gaussian measurement x of a mean that is not negative."""
    outcomes, means = np.linspace(-7, 12, 8001), np.arange(0, 5, 0.005)[:, None]

    def rank(x):
        return np.minimum(x, 0) ** 2 - (x - means) ** 2

    density = stats.norm.pdf(outcomes - means)
    accepted = means[np.sum(density * (rank(outcomes) <= rank(x)), 1) > 0.1 * density.sum(1), 0]
    result = gpjax.interval(Model(1e4, 1e8), 1e8 + 1e4 * x, cl=0.9, method=Asymptotic())
    assert result.error is None
    close(ends(result), accepted[[0, -1]], 0, 0.008)


def test_the_formulae_far_from_the_bound():
    def excess(s):
        return on_off_t(40.5, 6, s) - stats.chi2.ppf(0.95, 1)

    expected = optimize.brentq(excess, 1, 38.5), optimize.brentq(excess, 38.5, 80)
    close(ends(gpjax.interval(on_off(6), 40.5, method=Asymptotic())), expected, 1e-6)


@pytest.mark.slow
def test_a_free_factor_on_the_signal_leaves_no_upper_end():
    model = Model.from_processes({"s": [1, 2]}, {"b": [3, 3]}, {"k": nuisances.Free(["s"])})
    with pytest.warns(RuntimeWarning, match="NOT_CONVERGED.*'k'"):
        assert np.isnan(gpjax.interval(model, [4, 5], method=Asymptotic()).upper)


def test_under_jit_and_vmap_in_32_bits():
    model, counts = Model(1, 3, 0.9), np.array([0, 6, 70, 200, -1], np.float32)
    found = jax.jit(jax.vmap(gpjax.interval, (None, 0)))(model, counts)
    assert list(found.status) == [0, 0, 0, Status.TABLE_TOO_SMALL, Status.BAD_INPUT]
    eager = [ends(gpjax.interval(model, n)) for n in counts[:3]]
    close(ends(found).T[:3], eager, 1e-5)
    assert np.isnan(ends(found).T[3:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Model([1, 0.5], [3, 1], [0.9, 0.2]), gpjax.Exact()),
        (Model(1, 3, 0.9), Toys(2000, 0)),
        (on_off(6), Toys(500, 0, statistic="profile")),
        (on_off(6), Asymptotic()),
    ],
    ids=["two channels", "toys", "profile toys", "asymptotic"],
)
def test_every_method_under_transforms(model, method):
    def call(n):
        return gpjax.interval(model, n, method=method)

    counts = np.array([1.0, 9.0])[:, None] * np.ones(len(model.signal))
    for found, n in zip(ends(jax.vmap(jax.jit(call))(counts)).T, counts, strict=True):
        eager = call(n)
        close(found, ends(eager), 1e-5, 0 if eager.error is None else float(eager.error))


def test_there_is_no_gradient(x64):
    with pytest.raises(ValueError, match="no useful derivative"):
        jax.grad(lambda b: gpjax.interval(Model(1, b), 6).upper)(3.0)


@pytest.mark.parametrize(
    ("model", "observed", "options", "message"),
    [
        (on_off(6), 9, {}, r'Asymptotic\(\) or Toys\(n, key, statistic="profile"\)'),
        (on_off(6), 9, {"method": Toys(100, 0)}, "independent channels"),
        (Model(1, 3), 2, {"method": gpjax.Saddlepoint()}, "an interval takes"),
        (Model(1, 3), 2, {"method": Toys(100, 0, statistic="nominal")}, "nominal"),
        (Model(1, 3), 2, {"method": "exact"}, "an interval takes"),
        (Model(1, 3), 2.5, {}, "whole numbers"),
        (Model(1, 3), None, {}, "blind"),
        (Model(1, 3), 2, {"cl": 90}, "fraction"),
        ("card.txt", 2, {}, "gpjax.Model"),
    ],
)
def test_refusals(model, observed, options, message):
    with pytest.raises(ValueError, match=message):
        gpjax.interval(model, observed, **options)


def test_printing():
    assert repr(gpjax.interval(Model(1, 0), 0, cl=0.9)) == (
        "Interval(lower=0, upper=2.43592, cl=0.9, best_fit=0, status=OK)"
    )
    assert repr(gpjax.interval(Model(1, 3), 9, method=Toys(2000, 0))).count("±") == 2


def test_the_example_in_the_docs(capsys):
    page = (ROOT / "docs/statistics.md").read_text().split("## Intervals")[1]
    code, printed = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out == printed
