"""Exact against brute force, and the properties that any right answer has."""

import numpy as np
import oracle
import pytest
from oracle import close, poisson_limit
from scipy import stats

import gpjax
from gpjax._api import limits


def random_model(kind, rng):
    size = 3 if kind == "three" else 5
    signal, b = rng.uniform(0.1, 1, size), np.exp(rng.uniform(-3, 2.3, size))
    sigma = b * rng.uniform(0, 0.6, size)
    if kind == "twins":
        signal[:], b[:] = 1, rng.uniform(0.3, 4)
        sigma = b * rng.choice([0.001, 0.03, 0.3])
    elif kind == "ratios":
        signal, sigma = b * rng.integers(1, 4, size), 0
    elif kind == "peak":
        signal = np.maximum(
            np.exp(-(((np.arange(size) - rng.uniform(1, 3)) / rng.uniform(0.5, 1.4)) ** 2)), 1e-6
        )
    elif kind == "empty":
        b[:2] = sigma[:2] = 0
    return gpjax.Model(signal, b, sigma), rng.poisson(b + 0.3)


@pytest.mark.parametrize("kind", ["three", "five", "twins", "ratios", "peak", "empty"])
def test_error_covers_the_truth(kind):
    rng = np.random.default_rng(len(kind))
    for _ in range(4):
        model, n = random_model(kind, rng)
        s = rng.uniform(2, 9) / model.signal.sum()
        outcomes = oracle.Outcomes(model, s)
        clb, clsb = outcomes.tails(outcomes.value(n))
        result = gpjax.cls(model, n, s)
        close(result.value, clsb / clb, 0, float(result.error))
        close([result.clb, result.clsb], [clb, clsb], 1e-6 if kind == "three" else 2e-3)
        result = gpjax.significance(model, n, s)
        close(result.p, outcomes.p_value(outcomes.value(n)), 0, float(result.error) + 1e-11)
        result = gpjax.upper_limit(model, n)
        assert oracle.crosses(model, result.value, result.error, 0.05, observed=n)
        k = rng.integers(-2, 3)
        result = gpjax.expected_limit(model, sigmas=k)
        assert oracle.crosses(model, result.value, result.error, 0.05, sigma=k)


HARD_QUANTILES = {
    # One outcome brings CLb to 0.4999984, so the median is the next, far off and heavier.
    "just past an outcome": (
        [0.60833954, 0.34611889, 0.25189997, 0.03183424, 0.10279963],
        [9.46418274, 0.64276712, 0.29531519, 0.34463429, 0.16742362],
        [0.52195466, 0.05234085, 0, 0.12123828, 0.00349471],
        "lognormal",
        0,
    ),
    "one outcome at every lattice point": (
        [0.09054187, 0.93032082, 0.02051341, 0.34098011, 0.70042367],
        [2.86071955, 0.11552561, 5.5273417, 0.2023654, 5.32813192],
        [0.56916715, 0.01508541, 0.71812691, 0.0592151, 1.25215236],
        "truncated_normal",
        2,
    ),
    # Nothing at all is seen 84.03% of the time, just short of the quantile.
    "nearly empty channels": (
        [0.6892, 0.9321, 0.5147, 0.7986, 0.154, 0.1446, 0.6169, 0.04],
        [0.01, 0.01, 0.03, 0.0132, 0.02, 0.01, 0.0234, 0.0574],
        0,
        "truncated_normal",
        1,
    ),
    "few outcomes": (
        [0.88230737, 0.12510979, 0.32091675, 0.47204604, 0.31460016],
        [0.09691958, 3.17853611, 0.50581687, 0.24054889, 0.4400466],
        [0.03374606, 0.39437175, 0.18943633, 0.11255122, 0.11691094],
        "truncated_normal",
        1,
    ),
}


@pytest.mark.parametrize("name", HARD_QUANTILES)
def test_error_covers_a_hard_quantile(name):
    *arrays, prior, k = HARD_QUANTILES[name]
    model = gpjax.Model(*arrays, prior=prior)
    result = gpjax.expected_limit(model, sigmas=k)
    assert oracle.crosses(model, result.value, result.error, 0.05, sigma=k)


def test_a_near_miss_is_an_answer_and_a_far_one_is_not(monkeypatch):
    """Nearly equal channels make teeth that the lattice cannot resolve, here with no fallback."""
    chosen = gpjax.Exact._calculators
    monkeypatch.setattr(gpjax.Exact, "_calculators", lambda *given: chosen(*given)[:1])
    model, n = gpjax.Model([1, 1, 1, 1], 50, 0.01), [50, 53, 51, 52]
    near = gpjax.cls(model, n, 3)
    assert near.status == gpjax.Status.OK
    assert float(near.error) > 2e-3 * float(near.value)
    close(near.value, oracle.cls(model, 3, n), 0, float(near.error))
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        far = gpjax.cls(gpjax.Model([1, 1, 1, 1], 2, 0.01), [0, 1, 0, 1], 1)
    assert far.status == gpjax.Status.INACCURATE
    assert np.isnan(np.asarray(far.value))


@pytest.mark.parametrize("kind", ["three", "five", "twins"])
def test_order_channels_without_signal_and_scale_change_nothing(kind):
    rng = np.random.default_rng(5)
    model, n = random_model(kind, rng)
    arrays = np.stack([model.signal, model.background, model.background_sigma, n])

    def both(arrays):
        model = gpjax.Model(*arrays[:3])
        return np.append(
            gpjax.upper_limit(model, arrays[3]).value, gpjax.expected_limit(model, sigmas=1).value
        )

    plain = both(arrays)
    close(both(rng.permutation(arrays, axis=1)), plain, 1e-7)
    close(both(np.insert(arrays, 1, [0, 1e5, 300, 17], axis=1)), plain, 1e-7)
    for c in (1e-12, 1e12):
        close(c * both(arrays * [[c], [1], [1], [1]]), plain, 1e-7)


@pytest.mark.parametrize("parts", [2, 5, 50])
def test_a_split_channel_keeps_its_limits(parts):
    rng = np.random.default_rng(parts)
    for b in (0.7, 5.5, 40.0):
        n = rng.poisson(b) + 1
        model = gpjax.Model(np.full(parts, 1 / parts), b / parts)
        close(
            gpjax.upper_limit(model, rng.multinomial(n, [1 / parts] * parts)).value,
            poisson_limit(b, n),
            1e-7,
        )
        counts = stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), b)
        close(gpjax.expected_limit(model).value, [poisson_limit(b, k) for k in counts], 1e-7)


@pytest.mark.parametrize("size", [1, 3, 5, 50])
def test_nothing_observed(size):
    rng = np.random.default_rng(size)
    signal, b = (
        rng.uniform(0.1, 1, size),
        10 ** rng.uniform(-2, 1.2, size) * (rng.random(size) > 0.1),
    )
    model = gpjax.Model(signal, b, b * rng.uniform(0, 0.5, size))
    for method in (gpjax.Exact(), gpjax.Saddlepoint()):
        limit = gpjax.upper_limit(model, np.zeros(size), cl=0.9, method=method)
        close(limit.value, np.log(10) / signal.sum(), 1e-9)


@pytest.mark.parametrize("method", [gpjax.Exact(), gpjax.Saddlepoint()], ids=repr)
def test_the_band_ascends_from_its_floor(method, monkeypatch):
    """Without the step that lifts a limit to those below it, which would hide any disorder."""
    monkeypatch.setattr(limits, "_ascending", lambda value, *_: value)
    rng = np.random.default_rng(6)
    for size in [1] * 8 + [3] * 4 + [5] * 2:
        signal, b = rng.uniform(0.1, 1, size), 10 ** rng.uniform(-3, 1, size)
        band = np.asarray(
            gpjax.expected_limit(gpjax.Model(signal, b, 0.3 * b), method=method).value
        )
        assert np.all(np.diff(band) >= -1e-9 * band[0])
        assert band[-1] > band[0] or b.sum() < 0.1
        assert band[0] >= np.log(20) / signal.sum() * (1 - 1e-9)


def test_an_event_in_an_empty_bin_among_many():
    rng = np.random.default_rng(7)
    b = np.append([0, 0], rng.uniform(5, 20, 48))
    model, n = gpjax.Model(rng.uniform(0.1, 1, 50), b), np.append([1, 0], rng.poisson(b[2:]))
    limit = gpjax.upper_limit(model, n)
    # The very same outcomes, ordered by a background that is merely tiny.
    s, toys = float(limit.value), 400_000
    weights = np.log1p(s * model.signal / np.maximum(b, 1e-200))
    clsb = np.mean((rng.poisson(b + s * model.signal, (toys, 50)) - n) @ weights <= 0)
    close(clsb, 0.05, 0, 4.5 * (0.05 / toys) ** 0.5)


def test_an_event_in_an_empty_bin_outweighs_a_huge_signal_elsewhere():
    result = gpjax.cls(gpjax.Model([0.01, 1], [0, 10]), [1, 10], 300)
    close(result.value, np.exp(-3), 1e-6)


def test_far_tails_of_the_p_value():
    model = gpjax.Model(1, 3)
    close(gpjax.significance(model, 60, 5).p, stats.poisson.sf(59, 3), 1e-8)
    close(gpjax.significance(model, 8, 1e-14).p, stats.poisson.sf(7, 3), 1e-8)
    assert float(gpjax.significance(model, 0, 5).z) == -np.inf
    assert float(gpjax.significance(gpjax.Model(1, 0), 1, 5).z) == np.inf


def test_cls_at_no_signal_and_at_a_huge_one():
    result = gpjax.cls(gpjax.Model(1, 3), 3, [[0, 1e-12], [100, 1e5]])
    close(result.value, [[1, 1], [stats.poisson.cdf(3, 103) / stats.poisson.cdf(3, 3), 0]], 1e-8)
    close(result.clb, [[1, stats.poisson.cdf(3, 3)], [stats.poisson.cdf(3, 3)] * 2], 1e-8)


def test_saddlepoint_with_a_wide_prior():
    smooth, case = gpjax.Saddlepoint(), oracle.CASES["variance above background"]
    band = gpjax.expected_limit(gpjax.Model(**case["model"]), method=smooth)
    close(band.value, np.array(case["expected"])[:, 0], 0.02)
    # Here log Q falls steeply at low counts, just under the lowest quantile.
    model = gpjax.Model(1, 100, 30)
    band = np.asarray(gpjax.expected_limit(model, method=smooth).value)
    for k, limit in zip(range(-2, 3), band, strict=True):
        assert oracle.crosses(model, limit, 0.04 * limit, 0.05, oracle.lone_cls, sigma=k)
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        gpjax.expected_limit(gpjax.Model(1, 100, 100), sigmas=-2, method=smooth)


def test_expected_cls_is_that_of_the_quantiles():
    s, counts = np.array([[0.5], [6.0]]), stats.poisson.ppf(stats.norm.cdf([-1, 0, 2]), 5.5)
    result = gpjax.expected_cls(gpjax.Model(1, 5.5), s.ravel(), sigmas=[-1, 0, 2])
    close(result.value, stats.poisson.cdf(counts, 5.5 + s) / stats.poisson.cdf(counts, 5.5), 1e-8)


@pytest.mark.parametrize(("b", "max_count"), [(4, 300), (55, None)])
def test_three_channels_on_wide_tables(b, max_count):
    model = gpjax.Model([1, 0.6, 0.3], b, b**0.5 / 4, max_count=max_count)
    result = gpjax.expected_limit(model, sigmas=-1)
    assert oracle.crosses(model, result.value, result.error, 0.05, sigma=-1)


@pytest.mark.parametrize("observed", [[60, 50, 57], [38, 41, 45]])
def test_three_wide_channels_are_summed_in_full(observed):
    model = gpjax.Model([1, 0.6, 0.3], 55, 55**0.5 / 4, max_count=400)
    limit = float(gpjax.upper_limit(model, observed).value)
    assert oracle.crosses(model, limit, 1e-6 * limit, 0.05, observed=observed)


@pytest.mark.parametrize("s", [0.05, 1.0])
@pytest.mark.parametrize("z", [4.5, 5.5, 7, 12])
@pytest.mark.parametrize("channels", [5, 30])
def test_an_excess_far_larger_than_the_signal_in_every_channel(channels, z, s):
    """Where the signal follows the background, Q depends on the total count alone."""
    b = np.linspace(20, 40, channels)
    model, observed = gpjax.Model(b / 30, b), np.round(b * (1 + z / b.sum() ** 0.5))
    found, total = gpjax.significance(model, observed, s), observed.sum()
    close(found.p, stats.poisson.sf(total - 1, b.sum()), 1e-4)
    tails = stats.poisson.cdf(total, b.sum() * np.array([1 + s / 30, 1]))
    close(gpjax.cls(model, observed, s).value, tails[0] / tails[1], 1e-7)
