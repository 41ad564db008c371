"""Each method once, mostly under `jit`. CI runs these on the newest JAX, with the optimiser on."""

import json

import jax
import numpy as np
import pyhf
import pytest
from oracle import CASES, ROOT, close, poisson_limit

import gpjax
from gpjax import nuisances

pytestmark = [pytest.mark.end_to_end, pytest.mark.slow]
FIVE = CASES["five channels"]


def limit_by(method, cl=0.95):
    return jax.jit(lambda model, n: gpjax.upper_limit(model, n, cl=cl, method=method))


def test_exact():
    model, observed = gpjax.Model(**FIVE["model"]), np.array(FIVE["observed"])
    close(limit_by(gpjax.Exact(), FIVE["cl"])(model, observed).value, FIVE["limit"][0], 1e-3)
    band = gpjax.expected_limit(model, cl=FIVE["cl"]).value
    close(band, np.array(FIVE["expected"])[:, 0], 2e-3)


def test_toys():
    limit = limit_by(gpjax.Toys(200_000, 0), FIVE["cl"])
    found = limit(gpjax.Model(**FIVE["model"]), np.array(FIVE["observed"]))
    assert float(found.error) < 0.02 * FIVE["limit"][0]
    close(found.value, FIVE["limit"][0], 0, 4.5 * float(found.error))


def test_a_batch_of_gradients(x64):
    def limit(b):
        return gpjax.upper_limit(gpjax.Model(1, b, max_count=60), 6).value

    b = np.array([3.0, 5.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(limit)))(b)
    low, middle, high = (np.array([poisson_limit(x, 6) for x in b + h]) for h in (-1e-3, 0, 1e-3))
    close(values, middle, 1e-8)
    close(slopes, (high - low) / 2e-3, 1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyhf")
def test_asymptotic():
    path = ROOT / "examples/workspace.json"
    limit = limit_by(gpjax.Asymptotic())(*gpjax.read(path))
    workspace = pyhf.Workspace(json.loads(path.read_text()))
    model = workspace.model()
    close(pyhf.infer.hypotest(float(limit.value), workspace.data(model), model), 0.05, 1e-3)


def test_profile_toys():
    found = gpjax.upper_limit(
        gpjax.Model(1, 5.5), 6, method=gpjax.Toys(20_000, 0, statistic="profile")
    )
    assert float(found.error) < 0.2
    close(found.value, poisson_limit(5.5, 6), 0, 4.5 * float(found.error))


def test_a_shared_uncertainty():
    """Two like channels count as one, and an uncertainty of 0.1% changes next to nothing."""
    scale = {"both": nuisances.Scale({"b": 1.001})}
    model = gpjax.Model.from_processes({"s": [0.5, 0.5]}, {"b": [2.75, 2.75]}, scale)
    found = gpjax.upper_limit(model, [2, 4])
    assert float(found.error) < 0.2
    close(found.value, poisson_limit(5.5, 6), 1e-3, 3 * float(found.error))
