"""Toys of the profile statistic, against sums over all outcomes."""

import os
import re
import runpy
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import ROOT
from scipy import special, stats

import gpjax
from gpjax._methods.profile import toy_source
from gpjax.nuisances import Scale, Sideband

pytestmark = pytest.mark.usefixtures("x64")
FACTOR, SIDEBAND = 0.5, 4
# Every outcome: the count, and the sideband's.
N, M = np.mgrid[:60, :60]


def sideband(count=SIDEBAND):
    effects = {"sideband": Sideband(count, {"b": FACTOR})}
    return gpjax.Model.from_processes({"s": 1}, {"b": count * FACTOR}, effects)


def toys(n=20_000, **options):
    return gpjax.Toys(n, 1, statistic="profile", **options)


def background(s, n, m):
    """The b that is most likely at s: a root of a quadratic."""
    a = 1 + 1 / FACTOR
    half = (n + m - a * s) / (2 * a)
    return half + np.sqrt(half**2 + m * s / a)


def cost(s, n, m):
    b = background(s, n, m)
    return 2 * (special.kl_div(n, s + b) + special.kl_div(m, b / FACTOR))


def statistic(s, n, m):
    """q̃ₛ, or q₀ at s = 0."""
    return cost(s, n, m) - cost(np.clip(n - FACTOR * m, 0, s or np.inf), n, m)


def chances(s, b):
    return stats.poisson.pmf(N, s + b) * stats.poisson.pmf(M, b / FACTOR)


def tails(s, n, m, q=None):
    beyond = statistic(s, N, M) >= (statistic(s, n, m) if q is None else q) - 1e-9
    return [np.sum(chances(x, background(x, n, m)) * beyond) for x in (s, 0)]


def assert_counted(found, truth, n=20_000):
    assert abs(found - truth) < 4 * np.sqrt(abs(truth * (1 - truth)) / n) + 1e-9


# In the third q̃ is zero, and in the others the observed outcome itself is a large tie.
@pytest.mark.parametrize(("n", "m", "s"), [(2, 4, 3), (0, 4, 1.5), (7, 4, 3), (1, 0, 2), (0, 0, 1)])
def test_cls_is_the_sum_over_outcomes(n, m, s):
    found, (clsb, clb) = gpjax.cls(sideband(m), n, s, method=toys()), tails(s, n, m)
    assert_counted(found.clsb, clsb)
    assert_counted(found.clb, clb)
    assert abs(found.value - clsb / clb) < 4 * found.error + 1e-9


def test_the_limit_is_where_the_sum_crosses():
    limit = gpjax.upper_limit(sideband(), 2, method=toys())
    below, above = (np.divide(*tails(float(limit.value + k * limit.error), 2, 4)) for k in (-4, 4))
    assert below > 0.05 > above
    assert limit.error < 0.03 * limit.value


@pytest.mark.parametrize("n", [6, None])
def test_the_band_cuts_at_the_backgrounds_quantiles(n):
    s, q = 4.0, statistic(4.0, N, M).ravel()
    # Without data both hypotheses have the nominal background.
    signal, null = (chances(x, background(x, n, 4) if n else 2.0).ravel() for x in (s, 0))
    clsb, clb = (np.array([p[q >= cut - 1e-9].sum() for cut in q]) for p in (signal, null))
    found = gpjax.expected_cls(sideband(), s, observed=n, method=toys())
    for p, value, error in zip(
        stats.norm.cdf(np.arange(-2, 3)), found.value, found.error, strict=True
    ):
        cut = np.argmin(np.where(clb >= p, clb, 2))
        assert abs(value - clsb[cut] / clb[cut]) < 4 * error + 1e-9


@pytest.mark.parametrize("n", [6, 2, 0])
def test_significance_counts_ties_at_zero(n):
    assert_counted(gpjax.significance(sideband(), n, method=toys()).p, min(tails(0, n, 4)[1], 1))


def test_an_event_without_background_rules_it_out():
    found = gpjax.significance(gpjax.Model(1, 0, 0), 1, method=toys(2000))
    assert (found.p, found.z, found.status) == (0, np.inf, 0)


def test_correlated_gaussian_constraints_reach_the_asymptotic_formulae():
    model = gpjax.Model([1, 2], [900, 1500], [60, 50], correlation=[[1, 0.8], [0.8, 1]])
    found, truth = (
        gpjax.cls(model, [930, 1490], 20, method=m) for m in (toys(), gpjax.Asymptotic())
    )
    assert_counted(found.clsb, truth.clsb)
    assert_counted(found.clb, truth.clb)


def test_a_nofloat_nuisance_is_held_at_each_toys_own_value(tmp_path):
    """The statistic takes the background to be exact, but it moves from toy to toy."""
    card = "bin a\nobservation 95\nbin a a\nprocess s b\nprocess 0 1\nrate 1 100\n"
    (tmp_path / "card.txt").write_text(card + "x[nofloat] lnN - 1.15\n")
    s, n, kappa, grid = 30.0, 95, 1.15, np.linspace(-6, 6, 2401)

    def q(n, theta):
        b = 100 * kappa**theta
        return 2 * (special.kl_div(n, s + b) - special.kl_div(n, np.clip(n - b, 0, s) + b))

    def tail(true):
        fitted = grid[np.argmin(special.kl_div(n, true + 100 * kappa**grid) + grid**2 / 2)]
        counts, weights = np.arange(300)[:, None], stats.norm.pdf(grid) * (grid[1] - grid[0])
        chances = stats.poisson.pmf(counts, true + 100 * kappa**fitted) * weights
        return np.sum(chances * (q(counts, fitted + grid) >= q(n, 0.0)))

    found = gpjax.cls(*gpjax.read(tmp_path / "card.txt"), s, method=toys())
    assert_counted(found.clsb, tail(s))
    assert_counted(found.clb, tail(0.0))


@pytest.mark.slow
def test_many_channels_and_nuisances_reach_the_asymptotic_formulae():
    """These fits begin by Fisher's scoring."""
    rng, falling = np.random.default_rng(0), np.linspace(900, 200, 20)
    yields = {"s": np.linspace(0, 30, 20), "a": falling, "b": falling[::-1] / 3}
    effects = {
        f"n{i}": Scale({name: np.exp(rng.normal(0, 0.02)) for name in yields}) for i in range(20)
    }
    model = gpjax.Model.from_processes({"s": yields.pop("s")}, yields, effects)
    counts = rng.poisson(model.background)
    found, truth = (gpjax.cls(model, counts, 1.5, method=m) for m in (toys(), gpjax.Asymptotic()))
    assert 0.02 < truth.clsb < truth.clb < 0.98
    assert_counted(found.clsb, truth.clsb)
    assert_counted(found.clb, truth.clb)


def test_a_failed_fit_is_counted_in_the_error(monkeypatch):
    minimise = toy_source.fit

    def failing(joint, data, *arguments, **options):
        fit = minimise(joint, data, *arguments, **options)
        return fit._replace(converged=fit.converged & (data.counts[0] != 1))

    monkeypatch.setattr(toy_source, "fit", failing)
    # No other test has this many toys, so the program is compiled anew.
    with pytest.warns(RuntimeWarning, match="fits of some toys failed"):
        found = gpjax.cls(sideband(), 2, 3, method=toys(70_000))
    failures = stats.poisson.pmf(1, background(0, 2, 4))
    assert found.error > failures
    assert found.error > abs(found.value - np.divide(*tails(3, 2, 4)))


@pytest.mark.slow
def test_progress_jit_and_vmap_leave_the_counts_alone(capsys):
    def cls(n, **options):
        return gpjax.cls(sideband(), n, 3.0, method=toys(**options)).value

    eager = [cls(n) for n in (1, 3)]
    assert cls(1, progress=True) == eager[0]
    assert "100% of 20,000" in capsys.readouterr().err
    with jax.enable_x64(False):
        assert_allclose(jax.jit(jax.vmap(cls))(jnp.array([1, 3])), eager, rtol=1e-6)


@pytest.mark.slow
def test_a_mesh_leaves_the_counts_alone():
    script = """
import jax, numpy as np, gpjax
mesh = jax.sharding.Mesh(np.array(jax.devices()), "toys")
toys = gpjax.Toys(50_000, 1, mesh=mesh, statistic="profile")
print(mesh.size, gpjax.cls(gpjax.Model(1, 3, 1), 2, 3, method=toys).value)
"""
    devices = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | devices, timeout=300
    )
    alone = gpjax.cls(gpjax.Model(1, 3, 1), 2, 3, method=toys(50_000)).value
    assert_allclose([float(x) for x in printed.split()], [3, alone], rtol=1e-7)


@pytest.mark.slow
def test_the_page_on_statistics(monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs/statistics.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    printed = dict(re.findall(r"^(.*?) +s < ([\d.]+)", page, re.M))
    limits = runpy.run_path("examples/four_statistics.py")["limits"]
    assert printed.keys() == limits.keys()
    for name, limit in limits.items():
        assert abs(limit.value - float(printed[name])) < 5e-4 + 4 * (limit.error or 0)
