"""`Likelihood` against pyhf, the sweep's oracle and Minuit, on the sweep's own models."""

import functools
import itertools
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from iminuit import Minuit
from oracle import close

import gpjax
from tests.sweep.cases import STRUCTURES, Case
from tests.sweep.likelihood import NOTHING
from tests.sweep.workspace_likelihood import parameter_names, pyhf_model

pytestmark = pytest.mark.usefixtures("x64")
# A card with Poisson, gamma and Gaussian constraints, one of templates, and a workspace.
KINDS = ["sidebands", "templates", "every modifier"]


@functools.cache
def populous(structure):
    """The first of the structure's cases with many events and loose bounds, and typical counts."""
    for seed in itertools.count(list(STRUCTURES).index(structure), len(STRUCTURES)):
        case = Case.of(seed)
        oracle, p = case.oracle, case.oracle.table
        yields = oracle.asimov(oracle.point({})).counts
        tight = oracle.gaussian & (p.upper - p.datum < 3 * p.width)
        if (yields[yields > NOTHING] > 20).all() and not (
            tight | oracle.poisson & (p.datum < 2)
        ).any():
            break
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model, _ = case.open(Path(folder))
    counts = np.round(yields + np.sqrt(yields) * np.resize([0.4, -0.3], len(yields)))
    counts = dict(zip(oracle.channels, abs(counts), strict=True))
    return case, model, np.array([counts[name] for name in model.names])


def near_the_fit(model, observed):
    fit = gpjax.postfit(model, observed)
    shift = np.random.default_rng(0).uniform(-0.3, 0.3, len(fit.names))
    return np.asarray(fit.value + shift * fit.sigma)


@pytest.mark.filterwarnings("ignore:.*events were observed where neither")
@pytest.mark.parametrize("structure", KINDS)
@pytest.mark.slow
def test_asimov_data_return_their_point(structure):
    case, model, observed = populous(structure)
    likelihood, point = gpjax.Likelihood(model), near_the_fit(model, observed)
    asimov = likelihood.asimov(point)
    x = case.oracle.point(dict(zip(likelihood.names, point, strict=True)))
    true = dict(zip(case.oracle.channels, case.oracle.asimov(x).counts, strict=True))
    close(asimov.counts, [true[name] for name in model.names], 1e-9, 1e-6)
    close(sum(likelihood.yields(point).values()), asimov.counts, 1e-12, 1e-6)
    close(gpjax.postfit(model, asimov).value, point, 0, 1e-5)


def test_a_workspaces_auxiliary_data_are_pyhfs():
    """They may be in other units, so it is the likelihood of the Asimov data that is compared."""
    case, model, observed = populous("every modifier")
    likelihood, peer = gpjax.Likelihood(model), pyhf_model(case.plain_workspace)
    order = [likelihood.names.index(name) for name in parameter_names(peer.config)]
    point, start = near_the_fit(model, observed), np.asarray(likelihood.start)
    ours, theirs = likelihood.asimov(point), peer.expected_data(point[order])
    true = peer.logpdf(point[order], theirs) - peer.logpdf(start[order], theirs)
    close(likelihood.nll(start, ours) - likelihood.nll(point, ours), true[0], 1e-8)


@pytest.mark.parametrize("structure", KINDS)
def test_minuit_finds_the_same_minimum_errors_and_intervals(structure):
    _, model, observed = populous(structure)
    likelihood, fit = gpjax.Likelihood(model), gpjax.postfit(model, observed)
    assert likelihood.names == fit.names
    nll = jax.jit(lambda x: likelihood.nll(x, observed))
    minuit = Minuit(nll, likelihood.start, name=likelihood.names)
    minuit.errordef, minuit.tol, minuit.strategy = Minuit.LIKELIHOOD, 1e-4, 2
    minuit.limits = list(zip(likelihood.lower, likelihood.upper, strict=True))
    minuit.fixed = likelihood.frozen.tolist()
    assert minuit.migrad().valid
    floats, sigma = ~np.asarray(likelihood.frozen), np.asarray(fit.sigma)
    close((np.array(minuit.values) - fit.value)[floats] / sigma[floats], 0, 0, 3e-3)

    for name in ("s", np.array(fit.names)[floats][1].item()):
        minos, best = minuit.minos(name).merrors[name], minuit.values[name]
        found = gpjax.likelihood_interval(model, observed, parameter=name)
        assert minos.is_valid and found.pieces.shape == (1, 2)
        close([found.lower - best, found.upper - best], [minos.lower, minos.upper], 5e-3)

    # Minuit's map of a bounded parameter would bend its errors.
    minuit.limits = [(-np.inf, np.inf)] * len(fit.names)
    minuit.hesse()
    close(np.array(minuit.errors)[floats], sigma[floats], 5e-3)
    correlation = np.array(minuit.covariance.correlation())
    close(correlation[np.ix_(floats, floats)], fit.correlation[np.ix_(floats, floats)], 0, 5e-3)


@pytest.mark.slow
def test_the_pulls_of_toys_have_unit_width():
    """With a constraint of each kind, away from its nominal value."""
    nuisances = gpjax.nuisances
    model = gpjax.Model.from_processes(
        {"signal": [90, 40, 0]},
        {"top": [300, 500, 4000], "fakes": [200, 100, 50]},
        {
            "scale": nuisances.Scale({"signal": 1.03, "top": [1.03, 1.01, 1.0]}),
            "shape": nuisances.Shape({"top": [310, 490, 4000]}, {"top": [290, 510, 4000]}),
            "sideband": nuisances.Sideband(400, {"fakes": [0.5, 0.25, 0.125]}),
            "simulation": nuisances.PerChannel({"top": [6, 10, 40]}),
            "free": nuisances.Free("top"),
        },
    )
    likelihood, n = gpjax.Likelihood(model), 2000
    truth = {"s": 1.5, "scale": 0.8, "shape": -1, "sideband": 450, "simulation[0]": 1.03}
    toys = likelihood.sample(truth, jax.random.key(2), n)
    fits = jax.vmap(lambda toy: gpjax.postfit(model, toy))(toys)
    assert not fits.status.any()
    point = [truth.get(name, x) for name, x in zip(fits.names, likelihood.start, strict=True)]
    pulls = (fits.value - np.array(point)) / fits.sigma
    close(pulls.mean(axis=0), 0, 0, 4.5 / np.sqrt(n))
    close(pulls.std(axis=0), 1, 4.5 / np.sqrt(2 * n))
