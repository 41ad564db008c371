"""Flat priors, empty regions, bounds and idle factors, against likelihoods written out here."""

import itertools

import jax
import numpy as np
import pytest
from oracle import close
from scipy import optimize, special, stats

import gpjax
from gpjax import Model, Status
from gpjax._api.remarks import Idle, RestsOnBound
from gpjax.nuisances import Formula, Free, Scale

ASYMPTOTIC = gpjax.Asymptotic()
at_a_bound = pytest.mark.filterwarnings("ignore::gpjax._api.remarks.RestsOnBound")


def least(rates, counts, bounds):
    """Twice the least nll, from the middle and from near each corner of the bounds."""
    low, high = np.array(bounds, float).T
    corners = itertools.product([0.1, 0.6], repeat=len(bounds))
    options = {"bounds": bounds, "options": {"ftol": 1e-14, "gtol": 1e-9}, "jac": "3-point"}

    def nll(x):
        return special.kl_div(counts, np.maximum(rates(x), 1e-30)).sum()

    starts = (low + np.array(x) * (high - low) for x in corners)
    return 2 * min(optimize.minimize(nll, x, **options).fun for x in starts)


SIGNAL, TOP, W = np.array([[8.0, 7, 3, 0], [64, 35, 28, 17], [15, 21, 47, 88]])


@pytest.fixture
def flat(tmp_path):
    rates = " ".join(map(str, np.stack([SIGNAL + 1e-9, TOP, W], 1).ravel()))
    (tmp_path / "card.txt").write_text(
        f"bin a b c d\nobservation 1 1 1 1\nbin {' '.join(x for x in 'abcd' for _ in 'stw')}\n"
        f"process {'s top w ' * 4}\nprocess {'0 1 2 ' * 4}\nrate {rates}\n"
        f"top_rate lnU {'- 2.5 - ' * 4}\nw_rate lnU {'- - 2.5 ' * 4}\n"
    )
    return gpjax.read(tmp_path / "card.txt")[0]


@at_a_bound
@pytest.mark.parametrize("counts", [[80, 66, 71, 119], [70, 81, 92, 95], [111, 50, 69, 120]])
def test_flat_priors_are_free_parameters(flat, counts):
    def profile(*s):
        def rates(x):
            return x[0] * SIGNAL + TOP * 2.5 ** x[1] + W * 2.5 ** x[2]

        return least(rates, counts, [s, (-1, 1), (-1, 1)])

    values, best = np.arange(-2.0, 7), profile(-12, 12)
    scan = gpjax.likelihood_scan(flat, counts, values)
    close(scan, [profile(s, s) - best for s in values], 0, 1e-5)
    test = gpjax.goodness_of_fit(flat, counts)
    assert test.dof == 1
    close(test.p, stats.chi2.sf(best, 1), 1e-4)


def ratio(b, c, d):
    return b * c / d


def root(b, c, d):
    return b**0.5 * c / d


def abcd(function):
    regions = dict(zip("ABCD", 2 * np.eye(4), strict=True))
    effects = {name: Free(name.upper()) for name in "bcd"}
    effects["a"] = Formula(function, ["b", "c", "d"], "A")
    return Model.from_processes({"signal": [2.5, 0, 0, 0]}, regions, effects)


@at_a_bound
@pytest.mark.parametrize("function", [ratio, root])
@pytest.mark.parametrize("counts", [[4, 0, 2, 5], [2, 3, 0, 1], [1, 0, 0, 4], [0, 3, 6, 1]])
def test_an_empty_control_region(function, counts):
    def profile(counts, *s):
        def rates(x):
            return 2 * np.array([1.25 * x[0] + function(*x[1:] ** 2), *x[1:] ** 2])

        return least(rates, counts, [s, *[(1e-9, 3)] * 3])

    model = abcd(function)
    z = gpjax.significance(model, counts, method=ASYMPTOTIC).z
    close(float(z) ** 2, profile(counts, 0, 0) - profile(counts, 0, 9), 0, 1e-5)
    assert gpjax.upper_limit(model, counts, method=ASYMPTOTIC).status == Status.OK
    assert not gpjax.expected_limit(model, observed=counts, method=ASYMPTOTIC).status.any()


@pytest.mark.slow
def test_toys_with_empty_control_regions_are_fitted():
    toys = gpjax.Toys(4000, 0, statistic="profile")
    found = gpjax.cls(abcd(ratio), [2, 2, 2, 3], 2.0, method=toys)
    assert 0.01 < float(found.value) < 0.3 and float(found.error) < 0.01


def test_a_bin_that_can_hold_nothing_and_an_idle_factor_are_not_counted():
    effects = {"b": Free("B"), "c": Free("C"), "d": Free("D")}
    effects["a"] = Formula(ratio, ["b", "c", "d"], "A")
    backgrounds = {"A": [0.0] * 4, "B": [30, 0, 12, 0], "C": [5, 40, 9, 0], "D": [0.0] * 4}
    model = Model.from_processes({"signal": [4.0, 0, 0, 0]}, backgrounds, effects)
    counts = [41, 47, 19, 0]
    with pytest.warns(Idle, match="'d' moves no yield"):
        fit = gpjax.postfit(model, counts, s=0)
    with pytest.warns(Idle, match="'d' moves no yield"):
        test = gpjax.goodness_of_fit(model, counts, s=0)
    best = least(lambda x: x @ np.array([backgrounds[p] for p in "BC"]), counts, [(0, 3)] * 2)
    assert fit.status == Status.OK and test.dof == 1
    close(test.p, stats.chi2.sf(best, 1), 1e-6)
    close([fit.value[3], fit.sigma[3]], [1, 0], 0)


def test_a_well_measured_factor_has_no_impact_on_the_limit():
    model = Model.from_processes({"s": [8, 0]}, {"b": [40, 3e5]}, {"rate": Free("b")})
    found = gpjax.limit_impacts(model, [120, 9e5])
    close(found.value[found.names.index("rate")], 1, 2e-4)


def test_every_result_that_rests_on_a_bound_says_so():
    model = Model.from_processes({"s": [1, 0]}, {"b": [4, 0]}, {"rate": Scale({"b": 1.25})})
    counts = [300, 0]
    with pytest.warns(RestsOnBound, match="constrained parameter.*'rate' at 7"):
        z = gpjax.significance(model, counts, method=ASYMPTOTIC).z
    close(float(z) ** 2, 2 * special.kl_div(300, 4 * 1.25**7) + 49, 1e-8)
    for call in (
        lambda: gpjax.upper_limit(model, counts, method=ASYMPTOTIC),
        lambda: gpjax.expected_limit(model, observed=counts, method=ASYMPTOTIC),
        lambda: gpjax.cls(model, counts, [1, 2], method=ASYMPTOTIC),
        lambda: gpjax.likelihood_scan(model, counts, [0, 290]),
    ):
        with pytest.warns(RestsOnBound) as heard:
            call()
        assert (heard[0].message.names, heard[0].message.bounds) == (("rate",), (7,))
    gpjax.likelihood_scan(model, counts, [280, 290])
    gpjax.upper_limit(model, [5, 0], method=ASYMPTOTIC)


@pytest.mark.slow
def test_the_slope_of_the_median_in_a_tiny_background(x64):
    def median(b):
        model = Model([1.0, 1.0], b, max_count=100)
        return gpjax.expected_limit(model, sigmas=0, method=ASYMPTOTIC).value

    def truth(b):
        """By the implicit function theorem, from q = 2 Σ [s - b log(1 + s / b)]."""
        q = stats.norm.ppf(0.975) ** 2
        s = optimize.brentq(lambda s: 2 * np.sum(s - b * np.log1p(s / b)) - q, 0.1, 9)
        return (np.log1p(s / b) - s / (s + b)) / np.sum(s / (s + b))

    slope = jax.jit(jax.grad(median))
    for tiny in (1e-3, 1e-7, 1e-10, 1e-16):
        close(slope(np.array([3.0, tiny])), truth(np.array([3.0, tiny])), 1e-5)
    for tiny in (1e-40, 1e-200, 0.0):
        found = slope(np.array([3.0, tiny]))
        close(found[0], truth(np.array([3.0, 1e-30]))[0], 1e-5)
        assert 0 <= found[1] < np.inf
