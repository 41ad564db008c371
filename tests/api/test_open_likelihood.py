"""The likelihood as a function, auxiliary data, intervals, and fits side by side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from oracle import close
from scipy import optimize, special, stats

import gpjax
from gpjax import Data, Likelihood, Model, Status
from gpjax.nuisances import Free, Scale, Sideband

pytestmark = pytest.mark.usefixtures("x64")
ASYMPTOTIC = gpjax.Asymptotic()
COUNTS = np.array([31.0, 22.0, 140.0])


def search(top=14.0):
    return Model.from_processes(
        {"signal": [6.0, 3.0, 0.0]},
        {"top": jnp.stack([top, 9.0, 120.0]), "fakes": [3.0, 6.0, 0.0]},
        {
            "rate": Free("top"),
            "lumi": Scale({"signal": 1.1, "fakes": 1.2}),
            "sideband": Sideband(12, {"fakes": [0.25, 0.5, 0.0]}),
        },
        names=["sr1", "sr2", "cr"],
    )


def rates(x):
    s, rate, lumi, sideband = x
    fakes = np.array([0.25, 0.5, 0]) * sideband * 1.2**lumi
    return s * np.array([6, 3, 0]) * 1.1**lumi + rate * np.array([14, 9, 120]) + fakes


def nll(x, counts=COUNTS, auxiliary=(0, 0, 0, 12), used=slice(None)):
    constraints = (x[2] - auxiliary[2]) ** 2 / 2 + special.kl_div(auxiliary[3], x[3])
    return special.kl_div(counts, rates(x))[used].sum() + constraints


def least(held=None, **data):
    """SciPy's fit, with the entries in the dict `held` fixed."""
    start = [(held or {}).get(i, x) for i, x in enumerate([1.0, 1.0, 0.0, 12.0])]
    bounds = [(x, x) if i in (held or {}) else (-5 * (i % 2 == 0), 50) for i, x in enumerate(start)]
    options = {"bounds": bounds, "options": {"ftol": 1e-15, "gtol": 1e-9}, "jac": "3-point"}
    return optimize.minimize(lambda x: nll(x, **data), start, **options)


def test_the_nll_and_the_yields():
    likelihood, x = Likelihood(search()), np.array([0.7, 1.3, -0.4, 9.0])
    assert likelihood.names == ("s", "rate", "lumi", "sideband")
    close(likelihood.start, [1, 1, 0, 12], 0)
    assert likelihood.lower.tolist() == [-np.inf, 0, -7, 0] and not likelihood.frozen.any()
    close(likelihood.nll(x, COUNTS), nll(x), 1e-12)
    close(likelihood.nll({"lumi": 8.0}, COUNTS), nll([1, 1, 8, 12]), 1e-12)
    auxiliary = [np.nan, 5, 0.3, 7]
    close(likelihood.nll(x, Data(COUNTS, auxiliary)), nll(x, auxiliary=auxiliary), 1e-12)
    close(sum(likelihood.yields(x).values()), rates(x), 1e-12)
    close(likelihood.yields(x)["top"], [18.2, 11.7, 156], 1e-12)
    frozen = Likelihood(search().freeze({"rate": 2.0}))
    close(frozen.nll(x, COUNTS), nll([0.7, 2, -0.4, 9]), 1e-12)
    traced = jax.jit(lambda likelihood, x: likelihood.nll(x, COUNTS))
    close(traced(likelihood, x), nll(x), 1e-12)


def test_every_profile_call_takes_auxiliary_data():
    """Another count in the sideband is another model."""
    data = Data(COUNTS, [0, 0, 0, 20])
    effects = {"sideband": Sideband(20, {"fakes": [0.25, 0.5, 0.0]})}
    effects = {"rate": Free("top"), "lumi": Scale({"signal": 1.1, "fakes": 1.2})} | effects
    backgrounds = {"top": [14.0, 9.0, 120.0], "fakes": [5.0, 10.0, 0.0]}
    other = Model.from_processes({"signal": [6.0, 3.0, 0.0]}, backgrounds, effects)
    for call in (
        lambda *x: gpjax.upper_limit(*x, method=ASYMPTOTIC).value,
        lambda m, n: gpjax.expected_limit(m, observed=n, method=ASYMPTOTIC).value,
        lambda *x: gpjax.significance(*x, method=ASYMPTOTIC).z,
        lambda *x: gpjax.postfit(*x).sigma,
        lambda *x: gpjax.goodness_of_fit(*x).p,
        lambda *x: gpjax.likelihood_scan(*x, [0.0, 2.0]),
    ):
        close(call(search(), data), call(other, COUNTS), 1e-6)
    with pytest.raises(ValueError, match="Asymptotic"):
        gpjax.upper_limit(search().freeze("rate"), data)


def test_a_masked_channel_is_ignored_and_still_predicted():
    fit = gpjax.postfit(search().mask("sr*"), [1e6, 0, 140], s=0)
    truth = least({0: 0.0}, used=slice(2, 3)).x
    close(fit.total, rates(truth), 1e-6)
    fakes = np.array([3, 6]) * np.hypot(np.log(1.2), 12**-0.5)
    close(fit.total_sigma[:2], np.hypot(fakes, np.array([14, 9]) * 140**0.5 / 120), 1e-6)
    limits = [
        gpjax.upper_limit(*x, method=ASYMPTOTIC).value
        for x in ((search().mask("sr2"), COUNTS), gpjax.select(search(), COUNTS, "sr1", "cr"))
    ]
    close(*limits, 1e-7)


@pytest.mark.parametrize("place", range(4))
def test_the_interval_of_each_parameter(place):
    name = Likelihood(search()).names[place]
    found = gpjax.likelihood_interval(search(), COUNTS, parameter=name, cl=0.9)
    best = least()
    close(found.best_fit, best.x[place], 1e-4, 1e-5)
    assert found.pieces.tolist() == [[found.lower, found.upper]]
    for end in (found.lower, found.upper):
        close(2 * (least({place: float(end)}).fun - best.fun), stats.chi2.ppf(0.9, 1), 1e-6)


def test_an_interval_ends_at_a_bound_or_where_a_yield_does():
    found = gpjax.likelihood_interval(search().with_ranges({"s": (1.5, 1.8)}), COUNTS)
    close([found.lower, found.upper], [1.5, 1.8], 1e-15)
    found = gpjax.likelihood_interval(Model([2.0, 0.0], [3.0, 9.0]), [0, 9])
    close([found.best_fit, found.lower, found.upper], [-1.5, -1.5, -1.25], 1e-5)


def test_a_free_factor_can_be_tested_in_place_of_s():
    """With s at zero, the control region's factor is a signal strength like any other."""
    model = search().freeze({"s": 0.0})
    alike = Model.from_processes(
        {"top": [14.0, 9.0, 120.0]},
        {"fakes": [3.0, 6.0, 0.0], "rare": [0.0] * 3},
        {"lumi": Scale({"fakes": 1.2}), "sideband": Sideband(12, {"fakes": [0.25, 0.5, 0.0]})},
    )
    ours = gpjax.upper_limit(model, [4, 7, 2], method=ASYMPTOTIC, parameter="rate")
    close(ours.value, gpjax.upper_limit(alike, [4, 7, 2], method=ASYMPTOTIC).value, 1e-6)
    with pytest.raises(ValueError, match="'s' is frozen"):
        gpjax.upper_limit(model, COUNTS, method=ASYMPTOTIC)
    with pytest.raises(ValueError, match="'lumi' has a constraint"):
        gpjax.upper_limit(model, COUNTS, method=ASYMPTOTIC, parameter="lumi")


def differences(f, x, step=1e-4):
    return np.stack([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1)


def fitted(x):
    fit = gpjax.postfit(search(x[0]), Data(x[1:4], jnp.array([0, 0, x[4], x[5]])))
    return jnp.concatenate([fit.value, fit.sigma, fit.total])


def ends(x):
    found = gpjax.likelihood_interval(search(x[0]), Data(x[1:4], jnp.array([0, 0, x[4], x[5]])))
    return jnp.stack([found.best_fit, found.lower, found.upper])


@pytest.mark.parametrize("f", [fitted, ends])
@pytest.mark.slow
def test_derivatives_in_the_model_and_the_data(f):
    x = np.array([14.0, *COUNTS, 0.2, 11.0])
    close(jax.jit(jax.jacrev(f))(x), differences(f, x), 1e-4, 1e-6)


def widest_loop_state(jaxpr, rows):
    """The longest batch that any loop of the program carries, in arrays of so many rows."""
    widths = [0]
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            shapes = [variable.aval.shape for variable in equation.outvars]
            widths += [shape[1] for shape in shapes if len(shape) == 2 and shape[0] == rows]
        for inner in jaxprs_in_params(equation.params):
            widths.append(widest_loop_state(inner, rows))
    return max(widths)


def limit(model, data):
    return gpjax.upper_limit(model, data, method=ASYMPTOTIC).value


def best_s(model, data):
    return gpjax.postfit(model, data).value[0]


@pytest.mark.parametrize("call", [best_s, limit])
def test_a_vmap_over_toys_fits_them_side_by_side(call):
    model = search()
    toys = Likelihood(model).sample({"s": 2.0}, 0, 1000)
    traced = jax.jit(jax.vmap(lambda toy: call(model, toy))).trace(toys)
    assert widest_loop_state(traced.jaxpr, len(COUNTS)) >= 200
    found = traced.lower().compile()(toys)
    assert np.isfinite(found).all()
    for i in (0, 499, 999):
        close(found[i], call(model, jax.tree.map(lambda x, i=i: x[i], toys)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("call", [best_s, limit])
def test_a_vmap_over_models(call):
    tops = np.array([5.0, 14.0, 20.0, np.nan])
    found = jax.vmap(lambda top: call(search(top), COUNTS))(tops)
    close(found[:3], [call(search(top), COUNTS) for top in tops[:3]], 1e-6)
    assert np.isnan(found[3])


@pytest.mark.slow
def test_an_interval_under_vmap_has_four_rows():
    counts = np.stack([COUNTS, COUNTS + 5, -COUNTS])
    found = jax.vmap(lambda n: gpjax.likelihood_interval(search(), n))(counts)
    assert found.status.tolist() == [Status.OK, Status.OK, Status.BAD_INPUT]
    assert found.pieces.shape == (3, 4, 2) and np.isnan(found.pieces[:, 1:]).all()
    close(found.pieces[1, :1], gpjax.likelihood_interval(search(), COUNTS + 5).pieces, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.nll([1, 2], COUNTS), "one value for each of the 4 parameters"),
        (lambda x: x.nll({"lumo": 1}, COUNTS), "did you mean 'lumi'"),
        (lambda x: x.nll({}, Data(COUNTS, [0, 12])), "auxiliary has shape"),
        (lambda x: x.nll({}, Data(COUNTS, [0, 0, 0, -1])), "must not be negative"),
        (lambda x: x.sample({}, 0, -1), "n is"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(Likelihood(search()))
