"""The fitter, against autodiff and SciPy, on data that strain it."""

from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from workspaces import random_workspace

import gpjax
from gpjax._likelihood.joint import descent, posterior
from gpjax._likelihood.joint import fit as fitter
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.formulas import FormulaCall
from gpjax._likelihood.joint.jacobian import jacobian
from gpjax._likelihood.joint.yields import Blend, Templates, terms_of
from gpjax._numerics import definite
from gpjax.nuisances import PerChannel, Scale, Shape

pytestmark = pytest.mark.usefixtures("x64")


def minimise(joint, data, low, high):
    """The local fits with s from `low` to `high`."""
    bounds = joint.bounds.within(joint.marking(0), low[None], high[None])
    start = jnp.where(joint.marking(0), high[None], joint.start[:, None])
    return fitter.fit(joint, data, bounds, start, search="local")


MINIMISE = jax.jit(minimise)


def every_block():
    """A workspace's joint likelihood, with the blocks that only datacards and priors have."""
    joint, rng = gpjax.read(random_workspace(0))[0]._joint(), np.random.default_rng(0)
    yields = joint.yields
    cells, regions = yields.base.shape, (len(yields.base), len(yields.regions))

    def blend(shape):
        theta, tables = np.array([2, 3, 2]), rng.normal(0, 0.2, (2, 3, *shape))
        return Blend(theta, np.array([1, 2, 0.5]), *tables, terms_of(theta, joint.shared, 3))

    yields = yields._replace(
        scales=blend(regions),
        log_shapes=blend(cells),
        templates=Templates(0.9 * yields.base + 0.01, rng.choice([0.0, 30.0], regions)),
        local_shifts=rng.normal(0, 1, (joint.layers, *cells)),
        local_logs=rng.normal(0, 0.2, (joint.layers, *cells)),
        pooled=rng.uniform(0, 2, cells),
        formulas=(
            FormulaCall(lambda a, b: 1 + a * b / 4, (2, 3)),
            FormulaCall(lambda a, b: jnp.exp(a) / b, (1, joint.shared)),
        ),
        # Each cell takes one of the formulas, or none.
        factors=np.concatenate([yields.factors, joint.shared + rng.integers(0, 3, (1, *cells))]),
    )
    return replace(joint, yields=yields)


@pytest.mark.parametrize("batch", [3, 40])
def test_the_slopes_are_those_of_the_yields(batch):
    joint, rng = every_block(), np.random.default_rng(1)
    x = np.r_[1, joint.parameters.start][:, None] + rng.normal(0, 0.8, (1 + joint.size, batch))
    x[1:][joint.parameters.free, 0] = 0.0
    found = jax.jit(jacobian)(joint, x, np.ones((7, batch)))

    def totals(y):
        return joint.parts(y[1:]).total(y[0])

    truth = jax.jit(jax.vmap(jax.jacfwd(totals), 1, 2))(x[:, :3])
    local = found.local[None, :, :, :3] * np.eye(7)[:, None, :, None]
    ours = np.hstack([found.shared[..., :3].swapaxes(0, 1), local.reshape(7, -1, 3)])
    assert_allclose(ours, truth, rtol=1e-9, atol=1e-9)
    assert_allclose(found.totals[:, 1], totals(x[:, 1]), rtol=1e-12)


def strained(channels, nuisances, events, width):
    """Large and lopsided variations, of which the shapes can take a yield under zero."""
    rng = np.random.default_rng(2)
    y = {name: events * rng.uniform(0.1, 1.5, channels) for name in "sab"}
    effects = {"simulation": PerChannel({"a": y["a"] * width / max(events, 1) ** 0.5})}
    for i in range(nuisances // 2):
        effects[f"scale {i}"] = Scale({name: np.exp(rng.normal(0, width)) for name in y})
        shift = y["b"] * rng.normal(0, width, channels).clip(-0.9, 0.9)
        effects[f"shape {i}"] = Shape({"b": y["b"] + shift}, {"b": y["b"] - 0.7 * shift})
    return gpjax.Model.from_processes({"s": y.pop("s")}, y, effects)._joint()


def toys(joint, size):
    rng, p = np.random.default_rng(3), joint.parameters
    counts = rng.poisson(joint.background[:, None], (len(joint.signal), size)).astype(float)
    return DataSets(
        counts, p.start[:, None] + p.width[:, None] * rng.normal(size=(joint.size, size))
    )


def nll(joint, x, counts, auxiliary):
    p, rates = joint.parameters, joint.rates(x[0], x[1:])
    pulls = np.where(p.fixed, 0, (x[1:] - auxiliary) / p.width)
    return np.sum(special.kl_div(counts, rates)) + pulls @ pulls / 2


def assert_minima(joint, data, s, checked, tolerance):
    """Fits with s from 0 to `s` all converge, and SciPy cannot improve on those `checked`."""
    p, high = joint.parameters, np.full(data.counts.shape[1], float(s))
    fit = jax.device_get(MINIMISE(joint, data, 0 * high, high))
    assert fit.converged.all()
    low, high = (np.where(p.fixed, p.start, end) for end in (p.lower, p.upper))
    bounds = optimize.Bounds(np.r_[0, low], np.r_[s, high])
    for i in checked(fit):

        def f(x, i=i):
            return nll(joint, x, data.counts[:, i], data.auxiliary[:, i])

        assert f(fit.x[:, i]) == pytest.approx(fit.nll[i], abs=tolerance)
        polished = optimize.minimize(f, fit.x[:, i], bounds=bounds, options={"maxiter": 8})
        assert polished.fun > fit.nll[i] - tolerance
    return fit


# The first is solved among the channels, and the second among the nuisances.
@pytest.mark.parametrize(("channels", "nuisances"), [(5, 8), (12, 4)])
def test_empty_bins_bounds_and_negative_yields(channels, nuisances):
    joint = strained(channels, nuisances, 0.7, 0.6)
    data = toys(joint, 300)

    def on_a_kink(fit):
        return np.flatnonzero(((data.counts == 0) & (abs(fit.ratio - 0.5) < 0.49)).any(axis=0))

    fit = assert_minima(joint, data, 0.8, lambda fit: [*range(4), *on_a_kink(fit)[:4]], 1e-6)
    assert len(on_a_kink(fit)) and (fit.x[0] == 0).any() and (fit.x[0] == 0.8).any()


def test_a_templates_floor():
    joint = strained(5, 8, 3, 0.4)
    base = joint.yields.base
    templates = Templates(0.5 * base + 1e-9, np.zeros((len(base), 5)))
    joint = replace(joint, yields=joint.yields._replace(templates=templates))

    def on_the_floor(fit):
        raw = base[..., None] + joint.yields.shapes(fit.x[1 : 1 + joint.shared])
        near = abs(raw - templates.floor[..., None]) < 1e-3 * base[..., None]
        assert near.any()
        return np.flatnonzero(near.any(axis=(0, 1)))[:6]

    assert_minima(joint, toys(joint, 300), 2, on_the_floor, 1e-4)


def test_a_minimum_on_a_templates_floor_takes_no_retry():
    """An empty bin presses a process down until it is gone, at θ = -0.5, and no further."""
    effects = {"n": Shape({"a": [12, 5]}, {"a": [0, 5]}), "rate": Scale({"a": 1.2, "b": 1.1})}
    joint = gpjax.Model.from_processes({"s": [0, 1]}, {"a": [6, 5], "b": 1}, effects)._joint()
    shapes = joint.yields.shapes._replace(odd=2 * joint.yields.shapes.odd)
    floor = np.where(joint.yields.base > 0, 1e-9, -np.inf)
    yields = joint.yields._replace(
        shapes=shapes, templates=Templates(floor, np.zeros((len(floor), 1)))
    )
    joint, s = replace(joint, yields=yields), np.ones(1)
    data = DataSets(np.array([[0.0], [8.0]]), joint.parameters.auxiliary[:, None])
    with mock.patch.object(descent, "_retried", side_effect=AssertionError):
        fit = minimise(joint, data, s, s)

    def profile(rate):
        rates = np.array([0, 5]) * 1.2**rate + 1.1**rate + [0, 1]
        return special.kl_div([0, 8], rates).sum() + (0.5**2 + rate**2) / 2

    truth = optimize.minimize_scalar(profile, (-1, 1))
    assert_allclose([*fit.x[1:3, 0], fit.nll[0]], [-0.5, truth.x, truth.fun], atol=1e-6)


@pytest.mark.parametrize(("channels", "nuisances"), [(5, 8), (12, 4)])
def test_a_billion_events(channels, nuisances):
    joint = strained(channels, nuisances, 1e6, 0.05)
    shapes = joint.yields.shapes
    shapes = shapes._replace(odd=1e3 * shapes.odd, even=1e3 * shapes.even)
    yields = joint.yields._replace(base=1e3 * joint.yields.base, shapes=shapes)
    joint = replace(joint, yields=yields, background=1e3 * joint.background)
    assert_minima(joint, toys(joint, 300), 0.1, lambda fit: range(3), 1e-4)


def test_the_posterior_and_its_determinant():
    correlation = [[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]]
    joint = gpjax.Model(1, [4, 9, 2], [1, 2, 0.5], correlation=correlation)._joint()
    data = DataSets(np.array([[7.0], [6.0], [0.0]]), None)

    def f(z):
        rates, n = joint.rates(1.0, joint.parameters.from_normals(z)), data.counts[:, 0]
        return z @ z / 2 + jnp.sum(rates - n - n * jnp.log(rates / np.maximum(n, 1)))

    @jax.jit
    def both():
        fit = posterior.mode(joint, data.counts, np.eye(1 + joint.size, 1))
        z = fit.x[1:, 0]
        ours = fit.nll[0], posterior.log_determinant(joint, data.counts, fit)[0]
        return ours, f(z), jax.grad(f)(z), jax.hessian(f)(z)

    (least, log_det), value, gradient, hessian = jax.device_get(both())
    assert least == pytest.approx(value, abs=1e-9)
    assert_allclose(gradient, 0, atol=1e-5)
    assert log_det == pytest.approx(np.linalg.slogdet(hessian)[1], abs=0.01)


@pytest.mark.parametrize("size", [1, 6, 30])
def test_positive_definite_systems(size):
    rng = np.random.default_rng(size)
    roots, vectors = rng.normal(size=(5, size, size + 2)), rng.normal(size=(5, size))
    matrices = roots @ roots.swapaxes(1, 2)
    x, pivots = jax.jit(definite.solve)(matrices.T, vectors.T)
    assert_allclose(x.T, np.linalg.solve(matrices, vectors[..., None])[..., 0], rtol=1e-8)
    assert_allclose(np.prod(pivots, axis=0), np.linalg.det(matrices), rtol=1e-9)
