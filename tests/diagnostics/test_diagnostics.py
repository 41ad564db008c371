"""What the fit says, against closed forms, and against SciPy on likelihoods written elsewhere.

Each shape of model compiles the fitter, so the quick tests keep to three: two independent channels,
the example workspace, and `factors`.
"""

import functools
import json

import jax
import numpy as np
import pyhf
import pytest
from iminuit import Minuit
from oracle import ROOT, close
from scipy import optimize, stats

import gpjax
from gpjax import Model, Status, nuisances
from gpjax._api.toy_values import profile_toy_values

SIGNAL, BACKGROUND, SIGMA = np.array([1.0, 2.0]), np.array([5.0, 9.0]), np.array([1.0, 2.0])
PAIR = Model(SIGNAL, BACKGROUND, SIGMA, names=["a", "b"])
WORKSPACE = json.loads((ROOT / "examples/workspace.json").read_text())


def factors(top=(20.0, 100.0), rate=1.2):
    """A search and a control channel, whose one background has two free factors and a third."""
    return Model.from_processes(
        {"signal": [4.0, 0.0]},
        {"top": list(top)},
        {
            "first": nuisances.Free("top"),
            "second": nuisances.Free("top"),
            "rate": nuisances.Scale({"top": rate}),
        },
    )


def least(nll, start, scale, held=None):
    """SciPy's minimum of nll(x), with the entries in the dict `held` fixed."""
    x = np.array(start, float)
    x[list(held or {})] = list((held or {}).values())
    moves = np.diag(scale)[[i for i in range(len(x)) if i not in (held or {})]]
    found = optimize.minimize(lambda y: nll(x + y @ moves), np.zeros(len(moves)), jac="3-point")
    return x + found.x @ moves, found.fun


def inverse_hessian(nll, x, scale):
    steps = np.diag(2e-3 * np.asarray(scale))
    second = [
        [nll(x + a + b) - nll(x + a - b) - nll(x - a + b) + nll(x - a - b) for a in steps]
        for b in steps
    ]
    return 4 * steps @ np.linalg.inv(second) @ steps


def assert_fit_of(nll, model, observed):
    """That postfit and impacts are those of `nll`, whose entries follow the fit's names."""
    fit = gpjax.postfit(model, observed)
    sigma = np.asarray(fit.sigma)
    x, _ = least(nll, np.asarray(fit.value) + 0.2 * sigma, sigma)
    covariance = inverse_hessian(nll, x, sigma)
    close((np.asarray(fit.value) - x) / sigma, 0, 0, 1e-4)
    close(sigma, np.sqrt(np.diag(covariance)), 1e-4)
    close(fit.correlation, covariance / np.outer(sigma, sigma), 0, 2e-4)
    impacts = gpjax.impacts(model, observed)
    assert impacts.names == fit.names[1:]
    for i in range(1, len(x)):
        for sign, change in ((1, impacts.up), (-1, impacts.down)):
            shifted, _ = least(nll, x, sigma, {i: x[i] + sign * sigma[i]})
            close(np.asarray(change)[i - 1], shifted[0] - x[0], 0, 2e-4 * sigma[0])
    return fit, x, covariance


def poisson_nll(counts, rates):
    return np.sum(rates - counts - counts * np.log(rates / counts))


def pair_nll(counts):
    return lambda x: (
        poisson_nll(np.array(counts), x[0] * SIGNAL + BACKGROUND + SIGMA * x[1:])
        + x[1:] @ x[1:] / 2
    )


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver")
@pytest.mark.parametrize("counts", [[20, 9, 5, 131], [15, 6, 2, 131]], ids=["near", "deficit"])
def test_a_workspace_against_pyhfs_likelihood(counts):
    model, peer = gpjax.read(WORKSPACE)[0], pyhf.Workspace(WORKSPACE).model()
    names = ["mu", *(parameter.name for parameter in model.parameters)]
    order = [names.index(name) for name in peer.config.par_names]
    # pyhf sorts the channels by name.
    data = np.append(np.roll(counts, 1), peer.config.auxdata)

    def nll(x):
        return -peer.logpdf(x[order], data)[0]

    def totals(x):
        return np.roll(peer.expected_actualdata(x[order]), -1)

    fit, x, covariance = assert_fit_of(nll, model, counts)
    slopes = np.array([totals(x + h) - totals(x - h) for h in 1e-5 * np.eye(len(x))]) / 2e-5
    close(fit.total, totals(x), 1e-4)
    close(sum(map(np.asarray, fit.yields.values())), fit.total, 1e-12)
    close(fit.total_sigma, np.sqrt(np.diag(slopes.T @ covariance @ slopes)), 1e-4)

    def by_process(x):
        samples = peer.main_model.expected_data(x[order], return_by_sample=True)
        return np.roll(samples, -1, axis=-1)

    slopes = np.array([by_process(x + h) - by_process(x - h) for h in 1e-5 * np.eye(len(x))]) / 2e-5
    before = gpjax.prefit(model, s=1)
    nominal, widths = np.asarray(before.value), np.diag(before.sigma)
    moved = np.array([by_process(nominal + h) - by_process(nominal - h) for h in 1e-5 * widths])
    for k, name in enumerate(peer.config.samples):
        variance = np.diag(slopes[:, k].T @ covariance @ slopes[:, k])
        close(fit.yield_sigma[name], np.sqrt(variance), 2e-4)
        close(
            before.yields[name],
            by_process(np.array(peer.config.suggested_init())[np.argsort(order)])[k],
            1e-12,
        )
        close(before.yield_sigma[name], np.linalg.norm(moved[:, k], axis=0) / 2e-5, 1e-6)
    close(before.total_sigma, np.linalg.norm(moved.sum(axis=1), axis=0) / 2e-5, 1e-6)
    pulls = dict(zip(fit.names, np.asarray(fit.pull), strict=True))
    close(pulls["simulation[0]"], (x[names.index("simulation[0]")] - 1) / (0.7 / 14), 0, 1e-4)
    assert np.isnan([pulls["s"], pulls["top_rate"]]).all()

    at_peak = peer.constraint_logpdf(
        np.array(peer.config.auxdata), np.array(peer.config.suggested_init())
    )
    saturated = stats.poisson.logpmf(counts, counts).sum() + at_peak
    test = gpjax.goodness_of_fit(model, counts)
    close(test.statistic, 2 * (nll(x) + saturated), 0, 1e-6)
    assert test.dof == 2
    close(test.p, stats.chi2.sf(float(test.statistic), 2), 1e-10)

    for parameter, values in (("s", [-0.5, 1.0]), ("jets", [-1.5, 2.0])):
        place = fit.names.index(parameter)
        scan = [least(nll, x, np.asarray(fit.sigma), {place: v})[1] for v in values]
        found = gpjax.likelihood_scan(model, counts, values, parameter=parameter)
        close(found, 2 * (np.array(scan) - nll(x)), 0, 1e-6)


@pytest.mark.slow
def test_impacts_at_the_ends_of_minos_and_of_the_constraints(x64):
    model, counts = gpjax.read(WORKSPACE)[0], [26, 9, 2, 100]
    likelihood = gpjax.Likelihood(model)
    nll = jax.jit(lambda x: likelihood.nll(x, counts))

    def fitted(start, **held):
        minuit = Minuit(nll, np.array(start), name=likelihood.names)
        minuit.errordef, minuit.tol, minuit.strategy = Minuit.LIKELIHOOD, 1e-5, 2
        for name, value in held.items():
            minuit.fixto(name, value)
        return minuit.migrad()

    best = fitted(likelihood.start).minos()
    profile, prefit = (gpjax.impacts(model, counts, shift=x) for x in ("profile", "prefit"))
    for i, parameter in enumerate(model.parameters):
        name, width = parameter.name, parameter.sigma or 0
        minos = best.merrors[name].upper, best.merrors[name].lower
        for found, steps in ((profile, minos), (prefit, (width, -width))):
            held = [fitted(best.values, **{name: best.values[name] + step}) for step in steps]
            changes = [fit.values["s"] - best.values["s"] for fit in held]
            close([found.up[i], found.down[i]], changes, 0, 5e-4 * best.errors["s"])
    assert np.max(abs(profile.up - gpjax.impacts(model, counts).up)) > 5e-3 * best.errors["s"]


def test_prefit_has_the_constraints_widths():
    before = gpjax.prefit(PAIR, s=2)
    close(before.value, [2, 0, 0], 0)
    close(before.total, 2 * SIGNAL + BACKGROUND, 1e-14)
    close([before.total_sigma, before.yield_sigma["background"]], [SIGMA, SIGMA], 1e-14)
    close(before.yield_sigma["signal"], 0, 0)
    close(gpjax.prefit(PAIR.freeze("background[a]")).total_sigma, [0, 2], 1e-14)
    free = gpjax.prefit(factors())
    close(free.sigma, [0, 0, 0, 1], 0)
    close(free.yield_sigma["top"], np.log(1.2) * np.array([20, 100]), 1e-12)
    correlated = Model(SIGNAL, BACKGROUND, SIGMA, correlation=[[1, 0.6], [0.6, 1]])
    # A model shrinks its correlations by 1e-8, so that they may be 1.
    close(gpjax.prefit(correlated).correlation[1, 2], 0.6, 2e-8)


def test_prefit_under_transforms(x64):
    def error(sigma):
        return gpjax.prefit(Model(SIGNAL, BACKGROUND, sigma)).yield_sigma["background"].sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(np.stack([SIGMA, 2 * SIGMA]))
    close(values, [3, 6], 1e-12)
    close(slopes, 1, 1e-12)


@pytest.mark.parametrize("blind", [False, True])
def test_limit_impacts_hold_a_parameter_at_the_fit_behind_the_band(blind):
    model, observed = gpjax.read(WORKSPACE)[0], None if blind else [26, 9, 2, 100]

    fit = gpjax.postfit(model, model.background if blind else observed, s=0)
    fitted = dict(zip(fit.names, np.asarray(fit.value), strict=True))

    def limit(*names):
        held, method = model.freeze({x: fitted[x] for x in names}), gpjax.Asymptotic()
        return gpjax.expected_limit(held, cl=0.9, sigmas=0, observed=observed, method=method).value

    result = gpjax.limit_impacts(model, observed, cl=0.9)
    assert sorted(result.names) == ["constrained", "free", "jets", "per_channel", "top_rate"]
    limits = [limit(*model.groups.get(name, [name])) for name in result.names]
    close(result.value, np.array(limits) / float(limit()), 1e-5)


def test_a_deficit_has_a_negative_s_and_impacts():
    fit, _, _ = assert_fit_of(pair_nll([3, 4]), PAIR, [3, 4])
    assert float(fit.value[0]) < -2
    close(fit.yields["signal"], float(fit.value[0]) * SIGNAL, 1e-12)


def test_a_held_s():
    fit = gpjax.postfit(PAIR, [9, 4], s=0)
    # Each background b solves b² + (σ² - b₀) b - n σ² = 0.
    half = (BACKGROUND - SIGMA**2) / 2
    best = half + np.sqrt(half**2 + np.array([9, 4]) * SIGMA**2)
    close(fit.total, best, 1e-8)
    close(fit.pull[1:], (best - BACKGROUND) / SIGMA, 1e-7)
    close(fit.total_sigma, (np.array([9, 4]) / best**2 + SIGMA**-2) ** -0.5, 1e-7)
    assert np.asarray(fit.value)[0] == np.asarray(fit.sigma)[0] == 0
    assert not np.any(fit.at_bound)


def test_a_model_with_no_nuisance():
    model = Model([2.0, 0.0], [5.0, 9.0])
    fit = gpjax.postfit(model, [11, 9])
    close(fit.value[0], 3, 1e-9)
    close(fit.sigma, [np.sqrt(11) / 2, 0, 0], 1e-9)
    close(fit.correlation, np.eye(3), 0)
    for shift in ("hessian", "profile", "prefit"):
        close(gpjax.impacts(model, [11, 9], shift=shift).up, 0, 0)
    close(gpjax.limit_impacts(model).value, 1, 1e-7)
    with pytest.raises(ValueError, match="frozen"):
        gpjax.likelihood_scan(model, [11, 9], 0.0, parameter="background[0]")


def test_an_empty_bin_bounds_s():
    model = Model(SIGNAL, [0.5, 9.0], [0.3, 2.0])
    with pytest.warns(RuntimeWarning, match="at a bound.*'s'"):
        fit, impacts = gpjax.postfit(model, [0, 3]), gpjax.impacts(model, [0, 3])

    def on_the_bound(theta):
        rate = 9 + 2 * theta[1] - 2 * (0.5 + 0.3 * theta[0])
        return poisson_nll(3, rate) + theta @ theta / 2

    theta, nll = least(on_the_bound, [0, 0], [1, 1])
    sigma = np.sqrt(np.diag(inverse_hessian(on_the_bound, theta, [1, 1])))
    close(fit.value, [-0.5 - 0.3 * theta[0], *theta], 1e-4)
    close(fit.sigma, [0, *sigma], 1e-4)
    assert fit.at_bound.tolist() == [True, False, False]
    close(fit.total[0], 0, 0, 1e-12)
    close(impacts.up[0], -0.3 * sigma[0], 1e-4)
    close(gpjax.goodness_of_fit(model, [0, 3]).statistic, 2 * nll, 1e-6)


def test_an_empty_bin_need_not_bound_s():
    fit = gpjax.postfit(Model(SIGNAL, BACKGROUND), [0, 12])
    # The slope of the nll is 3 - 24 / (2s + 9).
    close([fit.value[0], fit.sigma[0]], [-0.5, 8 / np.sqrt(48)], 1e-6)


def test_a_scan_is_infinite_where_the_data_are_impossible():
    found = gpjax.likelihood_scan(Model(SIGNAL, [0.0, 9.0]), [2, 13], [[-1, 0], [2, 4]])
    assert np.isposinf(np.asarray(found)[0]).all()
    close(found[1], [0, 2 * poisson_nll(np.array([2, 13]), [4, 17])], 1e-7, 1e-9)
    beyond = gpjax.likelihood_scan(PAIR, [5, 9], np.linspace(-6, 0, 31), parameter="background[a]")
    assert (np.isinf(beyond) == (np.linspace(-6, 0, 31) < -4.9)).all()


@pytest.mark.slow
def test_a_scan_of_a_traced_grid_fails_point_by_point(x64):
    def scan(grid):
        return gpjax.likelihood_scan(PAIR, [9, 14], grid, parameter=("s", "background[a]"))

    grid = np.array([[[1.0, 0.0], [2.0, 1.0], [3.0, -1.0]]])
    wanted, grid[0, 1, 1] = np.array(scan(grid)), np.nan
    wanted[0, 1] = np.nan
    np.testing.assert_allclose(jax.jit(scan)(grid), wanted, 1e-7)


@pytest.mark.parametrize(("count", "pieces"), [(90, 2), (58, 2), (57, 1)])
def test_an_interval_splits_where_the_ridge_between_two_minima_passes_the_level(count, pieces):
    # The yield is 50 + 10 (c - 0.3)². At c = 0.3 the rise is 1.22 for 58 events, and 0.94 for 57.
    model = Model(10, 50).parametrize({"signal": "(c - 0.3)^2"}, {"c": (1, -4, 5)})
    low, high = (
        optimize.brentq(lambda rate: 2 * poisson_nll(count, rate) - 1, *ends)
        for ends in ((1, count), (count, 200))
    )
    near, far = np.sqrt(np.maximum([low - 50, high - 50], 0) / 10)
    wanted = [[-far, -near], [near, far]] if pieces == 2 else [[-far, far]]
    close(gpjax.likelihood_interval(model, count).pieces, 0.3 + np.array(wanted), 0, 1e-5)


def test_a_limit_that_the_signals_error_makes_infinite():
    # The signal is 3 of its errors from zero, so √q of the Asimov data levels off at 3. The edge
    # at +1σ needs 2.73, and that at +2σ needs 3.66.
    model, method = Model([9.0, 0.0], [20.0, 9.0], signal_sigma=[3.0, 0.0]), gpjax.Asymptotic()
    with pytest.warns(UserWarning, match=r"at \+2σ is infinite") as caught:
        band = gpjax.expected_limit(model, method=method)
    assert caught[-1].message.sigmas == (2,)
    assert np.isinf(band.value).tolist() == [False] * 4 + [True] and not np.any(band.status)
    with pytest.warns(UserWarning, match="the limit is infinite"):
        assert float(gpjax.upper_limit(model, [25, 9], cl=0.9999, method=method).value) == np.inf


def test_the_toys_of_the_profile_statistic_have_their_asymptotic_distributions():
    model, counts = Model(SIGNAL, [500, 900], [50, 40]), [510, 890]
    found = profile_toy_values(model, counts, 40, n=4000, key=1)
    q, asimov = float(found.observed_q), float(found.asimov_q)
    formulae = gpjax.cls(model, counts, 40, method=gpjax.Asymptotic())
    close(np.mean(np.asarray(found.signal) >= q), formulae.clsb, 0, 0.015)
    close(np.mean(np.asarray(found.background) >= q), formulae.clb, 0, 0.03)
    close(np.median(found.background), asimov, 0.1)
    blind = profile_toy_values(model, None, 40, n=10, key=1)
    assert np.isnan(blind.observed_q) and np.isfinite(blind.signal).sum() == 10


def test_a_parameter_at_its_bound():
    model = Model([1.0, 0.0], [5.0, 3.0], [1.0, 6.0])
    with pytest.warns(RuntimeWarning, match=r"at a bound.*'background\[1\]'") as caught:
        fit, impacts = gpjax.postfit(model, [6, 0]), gpjax.impacts(model, [6, 0])
    assert {warning.filename for warning in caught} == {__file__}
    assert fit.at_bound.tolist() == [False, False, True]
    close(fit.value, [1, 0, -0.5], 1e-8, 1e-9)
    close(fit.sigma, [np.sqrt(7), 1, 0], 1e-8)
    close(impacts.up, [-1, 0], 1e-6)
    with pytest.warns(RuntimeWarning, match="at a bound"):
        close(gpjax.impacts(model, [6, 0], shift="profile").down, [1, 0], 1e-5, 1e-6)


@pytest.mark.parametrize("call", [gpjax.postfit, gpjax.impacts])
def test_two_free_factors_that_do_the_same_thing(call):
    with pytest.warns(RuntimeWarning, match="singular.* 'first', 'second';"):
        result = call(factors(), [30, 130])
    assert result.status == Status.NOT_CONVERGED
    assert np.isnan(result.sigma if call is gpjax.postfit else result.up).all()


@pytest.mark.parametrize("events", [100.0, 1.8e7, 1e9])
def test_a_huge_bin_leaves_the_hessian_accurate_and_regular(events):
    """The control channel fixes a product, so the free factor has all of the other's error."""
    fit = gpjax.postfit(factors((20, events), 2.0).freeze("second"), [28, events])
    errors = np.sqrt([(28 + 20**2 / events) / 16, np.log(2) ** 2 + 1 / events, 0, 1])
    close(fit.value, [2, 1, 1, 0], 0, 1e-6)
    close(fit.sigma, errors, 1e-5)


def test_a_blind_model():
    for call in (gpjax.postfit, gpjax.impacts, gpjax.goodness_of_fit):
        with pytest.raises(ValueError, match="blind.*observed=model.background"):
            call(PAIR, None)
    close(gpjax.postfit(PAIR, PAIR.background).value, 0, 0, 1e-7)


def test_a_model_without_signal():
    model, counts = gpjax.select(Model([1, 0, 0], [3, 5, 9], [1, 1, 2]), [4, 9, 4], "1", "2")
    close(gpjax.postfit(model, counts, s=0).value, gpjax.postfit(PAIR, counts, s=0).value, 1e-7)
    test, same = (gpjax.goodness_of_fit(x, counts, s=0) for x in (model, PAIR))
    close(test.p, same.p, 1e-9)
    for call in (gpjax.postfit, gpjax.impacts, gpjax.limit_impacts):
        with pytest.raises(ValueError, match="signal"):
            call(model, counts)


def test_goodness_of_fit_by_toys_against_a_sum_over_outcomes():
    means, counts = np.array([1.5, 2.5]), np.array([4, 1])
    outcomes = np.stack(np.meshgrid(range(30), range(30)), axis=-1).reshape(-1, 2)

    def statistic(n):
        return 2 * np.sum(stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, means), axis=-1)

    worse = outcomes[statistic(outcomes) > statistic(counts) - 1e-9]
    toys = gpjax.Toys(4000, 1, statistic="profile")
    test = gpjax.goodness_of_fit(Model(SIGNAL, means), counts, s=0, method=toys)
    close(test.statistic, statistic(counts), 1e-8)
    close(test.p, stats.poisson.pmf(worse, means).prod(axis=1).sum(), 0, 4 * float(test.error))

    # With many events the χ² holds, if the toys draw the constraints too, and refit s.
    model = Model(SIGNAL, [500, 900], [50, 40])
    counted, formula = (
        gpjax.goodness_of_fit(model, [560, 850], **x) for x in ({"method": toys}, {})
    )
    close(formula.p, stats.chi2.sf(float(formula.statistic), 1), 1e-10)
    close(counted.p, formula.p, 0, 4 * float(counted.error))
    with pytest.warns(RuntimeWarning, match="TOO_FEW_TOYS"):
        poor = gpjax.goodness_of_fit(model, [900, 600], method=toys)
    assert np.isnan(poor.p) and float(poor.statistic) > 25


def test_goodness_of_fit_without_a_degree_of_freedom():
    model = factors().freeze("second")
    test = gpjax.goodness_of_fit(model, [30, 130])
    assert (test.dof, float(test.p), test.status) == (0, 1, Status.OK)
    with pytest.warns(RuntimeWarning, match="INACCURATE: no degree of freedom"):
        test = gpjax.goodness_of_fit(factors((0.0, 100.0)), [9, 130], s=1)
    assert np.isnan(test.p)
    close(test.statistic, 2 * poisson_nll(9, 4.0), 1e-8)


def test_a_held_s_at_which_the_data_are_impossible():
    model = Model(SIGNAL, [0.0, 9.0], [0.0, 2.0])
    with pytest.warns(RuntimeWarning, match="events but no yield"):
        close(gpjax.postfit(model, [2, 9], s=0).total, [0, 9], 1e-8, 1e-20)
    assert float(gpjax.goodness_of_fit(model, [2, 9], s=0).p) == 0
    with pytest.warns(RuntimeWarning, match="no point at which every yield is positive"):
        assert gpjax.postfit(model, [2, 9], s=-1).status == Status.NOT_CONVERGED


def test_postfit_under_jit_and_vmap_without_x64():
    def fit(background, counts):
        return gpjax.postfit(Model(SIGNAL, background, SIGMA), counts)

    counts = np.array([[9.0, 14.0], [3.0, 4.0], [-1.0, 4.0]])
    batch = jax.jit(jax.vmap(fit, (None, 0)))(BACKGROUND, counts)
    assert batch.status.tolist() == [Status.OK, Status.OK, Status.BAD_INPUT]
    assert np.isnan(np.asarray(batch.value)[2]).all()
    assert "names=" in repr(batch)
    for i in range(2):
        one = gpjax.postfit(PAIR, counts[i])
        for name in ("value", "sigma", "correlation", "total_sigma"):
            close(np.asarray(getattr(batch, name))[i], getattr(one, name), 1e-6)
        close(np.asarray(batch.pull)[i, 1:], one.pull[1:], 1e-6)


@pytest.mark.slow
def test_postfit_under_vmap_of_a_numpy_array_with_x64(x64):
    batch = jax.vmap(lambda s: gpjax.postfit(PAIR, [9, 4], s=s))(np.array([0.0, -1.0]))
    close(batch.value, [gpjax.postfit(PAIR, [9, 4], s=s).value for s in (0, -1)], 1e-9)


def test_a_derivative_is_refused(x64):
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda n: gpjax.impacts(PAIR, n).up[0])(np.array([9.0, 14.0]))


def test_results_print_the_largest_first():
    fit, impacts = gpjax.postfit(PAIR, [6, 2], s=0), gpjax.impacts(PAIR, [9, 14])
    for result, first in ((fit, ["s"]), (impacts, [])):
        rows = [line.split()[0] for line in repr(result).splitlines()[2:]]
        assert rows == [*first, "background[b]", "background[a]"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpjax.postfit(PAIR, [1, 2], s=np.nan), "finite"),
        (lambda: gpjax.postfit(PAIR, [1, 2], s=[0, 1]), "one number"),
        (lambda: gpjax.impacts(PAIR, [1, 2, 3]), "length 3"),
        (lambda: gpjax.impacts(PAIR, [1, 2], shift="minos"), 'give "hessian", "profile" or'),
        (lambda: gpjax.prefit(PAIR, s=np.inf), "finite"),
        (lambda: gpjax.limit_impacts(PAIR, cl=95), "cl"),
        (lambda: gpjax.likelihood_scan(PAIR, [1, 2], [0, np.inf]), "finite"),
        (lambda: gpjax.likelihood_scan(PAIR, [1, 2], 0, parameter="backgrounda"), r"background\["),
        (lambda: gpjax.goodness_of_fit(PAIR, [1, 2], method=gpjax.Toys(9, 0)), "profile"),
        (lambda: gpjax.goodness_of_fit(PAIR, [1, 2], method=gpjax.Exact()), "Asymptotic"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["gamma", "lognormal", "correlated"])
def test_other_priors(prior):
    counts, matrix, shape = (
        np.array([9, 8]),
        np.array([[1, 0.6], [0.6, 1]]),
        (BACKGROUND / SIGMA) ** 2,
    )

    def nll(x):
        s, theta = x[0], x[1:]
        background, penalty = {
            "gamma": (BACKGROUND * theta, -stats.gamma.logpdf(theta, shape, 0, 1 / shape).sum()),
            "lognormal": (BACKGROUND * (1 + SIGMA / BACKGROUND) ** theta, theta @ theta / 2),
            "correlated": (BACKGROUND + SIGMA * theta, theta @ np.linalg.solve(matrix, theta) / 2),
        }[prior]
        return poisson_nll(counts, s * SIGNAL + background) + penalty

    options = {"correlation": matrix} if prior == "correlated" else {"prior": prior}
    assert_fit_of(nll, Model(SIGNAL, BACKGROUND, SIGMA, **options), counts)


@pytest.mark.slow
def test_a_formula_and_a_sideband():
    model = Model.from_processes(
        {"signal": [5.0, 0.0, 0.0]},
        {"A": [10.0, 0, 0], "B": [0, 40.0, 0], "C": [0, 0, 90.0], "rare": [2.0, 4.0, 0]},
        {
            "b": nuisances.Free("B"),
            "c": nuisances.Free("C"),
            "a": nuisances.Formula(lambda b, c: b**2 / c, ["b", "c"], "A"),
            "side": nuisances.Sideband(8, {"rare": [0.25, 0.5, 0]}),
        },
    )
    counts = np.array([21, 50, 80])

    def nll(x):
        s, b, c, side = x
        rates = np.array([5 * s + 10 * b**2 / c + side / 4, 40 * b + side / 2, 90 * c])
        return poisson_nll(counts, rates) + poisson_nll(8, side)

    assert_fit_of(nll, model, counts)


@pytest.mark.slow
def test_the_other_calls_under_jit_without_x64():
    def scan(model, counts):
        return gpjax.likelihood_scan(model, counts, [-1.0, 2.0])

    profiled = functools.partial(gpjax.impacts, shift="profile")
    for call in (profiled, gpjax.impacts, gpjax.limit_impacts, gpjax.goodness_of_fit, scan):
        given = PAIR, np.array([9.0, 8.0])
        results = (jax.tree.leaves(f(*given)) for f in (jax.jit(call), call))
        for traced, eager in zip(*results, strict=True):
            close(traced, eager, 1e-6)
