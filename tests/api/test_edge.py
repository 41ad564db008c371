"""Bad input, precision, and how results look."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

import gpjax
from gpjax import Model
from gpjax._api.results import rounded

TWO = Model([1, 2], [3, 4], names=["ee", "mumu"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Model([1, 2], [3, -4], names=["ee", "mumu"]),
            r"background in channel 1 \('mumu'\) is -4",
        ),
        (lambda: Model([1, np.nan], 3), "signal in channel 1 is nan"),
        (lambda: Model(1, 3, np.inf), "background_sigma in channel 0 is inf"),
        (lambda: Model(1, 3, signal_sigma=-1), "signal_sigma"),
        (lambda: Model([1, 2], [1, 2, 3]), "signal has 2, background has 3"),
        (lambda: Model([1], [1, 2, 3]), "lengths differ"),
        (lambda: Model([], []), "0 channels"),
        (lambda: Model([[1, 2]], 3), "vmap"),
        (lambda: Model("1", 3), "real number"),
        (lambda: Model(1, None), "real number"),
        (lambda: Model(1j, 3), "real number"),
        (lambda: Model(np.ma.array([1, 2], mask=[0, 1]), 3), "real number"),
        (lambda: Model([0, 0], 3), "no signal in any channel"),
        (lambda: Model(1, 13.9, 5, prior="normal"), "truncated_normal"),
        (lambda: Model(1, 0, 1, prior="gamma"), "above zero"),
        (lambda: Model(1, 3, prior="flat"), "lognormal"),
        (lambda: Model(1, 3, names=["a", "b"]), "names has length 2"),
        (lambda: Model(1, 3, max_count=2.5), "max_count"),
        (lambda: gpjax.upper_limit(TWO, [3, 17.35]), "'mumu'.* is 17.35.*expected_limit"),
        (lambda: gpjax.upper_limit(TWO, [3, -1]), "observed in channel 1"),
        (lambda: gpjax.upper_limit(TWO, [3, 1e10]), "the limit is"),
        (lambda: gpjax.upper_limit(TWO, 3), "each of 2 channels"),
        (lambda: gpjax.upper_limit(TWO, [[3, 4]]), "vmap"),
        (lambda: gpjax.upper_limit(TWO, None), "blind"),
        (lambda: gpjax.upper_limit(TWO, [3, 4], cl=95), "cl is 95.*0.95"),
        (lambda: gpjax.upper_limit([3, 4], TWO), "gpjax.Model"),
        (lambda: gpjax.cls(TWO, [3, 4], 1, method="exact"), r"Exact\(\)"),
        (lambda: gpjax.cls(TWO, [3, 4], [1, -1]), "s is -1"),
        (lambda: gpjax.cls(TWO, [3, 4], 1e9), "expected events"),
        (lambda: gpjax.significance(TWO, [3, 4], 0), "s > 0"),
        (lambda: gpjax.expected_limit(TWO, sigmas=[0, np.nan]), "sigmas is nan"),
        (lambda: gpjax.neg2logq(TWO, np.ones((3, 2)), [1, 2]), "broadcast"),
        (lambda: gpjax.fit(TWO, [3, 4], optimizer="adam"), "optax"),
        (lambda: gpjax.sample(TWO, 1, 0, -5), "n is -5"),
        (lambda: gpjax.polynomial(1.5, 1, 1), "n is 1.5"),
        (lambda: gpjax.significance(TWO, [3, 4]), "s is None"),
        (lambda: gpjax.fit(TWO, [3, 4], statistic="nominal"), "marginal, profile"),
        (lambda: gpjax.Toys(10, 0, statistic="lhc"), "marginal, nominal, profile"),
        (lambda: gpjax.Toys(0, 0), "whole number"),
        (lambda: gpjax.Toys(10, 0.5), "key"),
        (lambda: gpjax.Toys(10, 0, mesh=4), "Mesh"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_borderline_input_is_accepted():
    assert gpjax.Toys(1e10, jax.random.PRNGKey(0)).n == 10**10
    assert Model(1, 2, np.sqrt(2), prior="normal").prior == "normal"
    assert Model(1, 5.0, jax.numpy.sqrt(5.0), prior="normal").prior == "normal"
    assert float(gpjax.neg2logq(TWO, [3.0, 4.0], 1)) == float(gpjax.neg2logq(TWO, [3, 4], 1))
    assert gpjax.cls(TWO, [3, 4], []).value.shape == (0,)
    assert gpjax.neg2logq(TWO, np.zeros((0, 2)), 1).shape == (0,)


def test_outgrowing_max_count_warns():
    with pytest.warns(RuntimeWarning, match="max_count") as caught:
        result = gpjax.upper_limit(Model(1, 9, max_count=15), 9)
    assert caught[0].filename == __file__
    assert repr(result) == "Limit(value=nan, cl=0.95, best_fit=0, status=TABLE_TOO_SMALL)"


def test_models_and_results_are_frozen():
    given = np.array([1.0, 2.0])
    model = Model(given, 3)
    given[0] = 9
    assert model.signal[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        model.signal[0] = 9
    for frozen, name in ((model, "prior"), (gpjax.Limit(1, 1, 1, 1, 0), "value")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(frozen, name, 0)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (147.7512, 0.4712, "147.75 ± 0.47"),
        (4.81289e-8, 1.234e-10, "4.813e-08 ± 1.2e-10"),
        (31227.2, 520, "31230 ± 520"),
        (9.876543, 5e-5, "9.876543 ± 5e-05"),
        (7.01349884, 1e-10, "7.0135"),
        (0.0, 1.4e-5, "0.000000 ± 1.4e-05"),
    ],
)
def test_rounding(value, error, text):
    assert rounded(value, error) == text


def test_float64_without_changing_any_setting():
    script = """
import jax
before = dict(jax.config.values)
import gpjax
assert gpjax.neg2logq(gpjax.Model(1, 3), 4, 1).dtype == "float64"
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
