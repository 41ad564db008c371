"""Every case of reference.json."""

import os
import subprocess
import sys

import numpy as np
import pytest
from oracle import CASES, close
from scipy import stats

import gpjax


def cases(having="name", where=lambda case: True):
    chosen = [case for case in CASES.values() if having in case and where(case)]
    return pytest.mark.parametrize("case", chosen, ids=[case["name"] for case in chosen])


def few(case):
    return len(case["observed"]) <= 3


@cases()
def test_likelihood(case):
    model = gpjax.Model(**case["model"])
    for name in {"log_likelihood", "neg2logq"} & set(case):
        close(getattr(gpjax, name)(model, case["observed"], case["s"]), case[name], 1e-9)


@cases()
def test_exact_cls(case):
    result = gpjax.cls(gpjax.Model(**case["model"]), case["observed"], case["s"])
    close([result.clsb, result.clb], [case["clsb"], case["clb"]], 1e-6 if few(case) else 2e-3)
    true = case["clsb"] / case["clb"]
    close(result.value, true, 4e-4 if case["lattice"] else 1e-8, float(result.error))


@cases()
def test_exact_limit(case):
    result = gpjax.upper_limit(gpjax.Model(**case["model"]), case["observed"], cl=case["cl"])
    close(result.value, np.clip(float(result.value), *case["limit"]), 1e-6 if few(case) else 1e-3)
    close(result.best_fit, case["best_fit"], 0, 1e-6 * case["limit"][0])
    if "published" in case:
        close(result.value, case["published"]["limit"], case["published"]["rtol"])


@cases("expected")
def test_exact_band(case):
    result = gpjax.expected_limit(gpjax.Model(**case["model"]), cl=case["cl"])
    true = np.clip(np.asarray(result.value), *np.transpose(case["expected"]))
    close(result.value, true, 1e-6 if few(case) else 2e-3)


@cases("p0")
def test_exact_p_value(case):
    result = gpjax.significance(gpjax.Model(**case["model"]), case["observed"], case["s"])
    close(result.p, case["p0"], 1e-6 if few(case) else 1e-2)
    if case["p0"] < 0.99:
        close(result.z, stats.norm.isf(float(result.p)), 1e-9)


def test_gamma_p_value_of_the_root_tutorial():
    model = gpjax.Model(1, 101, 101**0.5, prior="gamma")
    close(gpjax.significance(model, 150, 50).p, 0.00094165, 1e-5)


@cases(where=lambda case: case["name"] != "deep deficit" and len(case["observed"]) < 100)
def test_toys(case):
    model, toys = gpjax.Model(**case["model"]), gpjax.Toys(100_000, 7)
    limit = gpjax.upper_limit(model, case["observed"], cl=case["cl"], method=toys)
    assert float(limit.error) < 0.03 * case["limit"][0]
    close(limit.value, case["limit"][0], 0, 4.5 * float(limit.error))
    if case["name"] in (
        "five channels",
        "one channel without background",
        "equal channels tie",
        "large counts",
    ):
        result = gpjax.cls(model, case["observed"], case["s"], method=toys)
        close(result.value, case["clsb"] / case["clb"], 0, 4.5 * float(result.error))
        close([result.clsb, result.clb], [case["clsb"], case["clb"]], 0, 4.5 * 0.5 / 100_000**0.5)


def test_toys_cannot_see_a_deep_deficit():
    case = CASES["deep deficit"]
    with pytest.warns(RuntimeWarning, match="too few toys"):
        result = gpjax.upper_limit(
            gpjax.Model(**case["model"]), case["observed"], method=gpjax.Toys(100_000, 0)
        )
    assert result.status == gpjax.Status.TOO_FEW_TOYS
    assert np.isnan(np.asarray(result.value))


@cases("expected", lambda case: not few(case))
def test_saddlepoint(case):
    model, method = gpjax.Model(**case["model"]), gpjax.Saddlepoint()
    limit = gpjax.upper_limit(model, case["observed"], cl=case["cl"], method=method)
    assert limit.error is None
    close(limit.value, case["limit"][0], 5e-3)
    close(
        gpjax.expected_limit(model, cl=case["cl"], method=method).value,
        np.array(case["expected"])[:, 0],
        5e-3,
    )
    close(gpjax.cls(model, case["observed"], case["s"], method=method).clsb, case["clsb"], 5e-3)
    close(gpjax.significance(model, case["observed"], case["s"], method=method).p, case["p0"], 1e-2)


def test_each_method_with_the_compiler_as_users_have_it():
    """conftest.py turns the optimiser off for the other tests, even for toys."""
    case = CASES["five channels"]
    script = f"""
import gpjax
for method in gpjax.Exact(), gpjax.Saddlepoint(), gpjax.Toys(2_000_000, 0):
    model = gpjax.Model(**{case["model"]})
    print(float(gpjax.upper_limit(model, {case["observed"]}, cl={case["cl"]}, method=method).value))
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"XLA_FLAGS": ""}
    )
    exact, *others = map(float, printed.split())
    close(exact, case["limit"][0], 1e-3)
    close(others, [case["limit"][0]] * 2, 5e-3)
