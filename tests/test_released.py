"""Every call, flag and JSON key of version 0.1.0. Programs written against it must keep working."""

import dataclasses
import json

import hist
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from oracle import CASES, ROOT, close, poisson_limit
from scipy import stats

import gpjax
from gpjax._command.main import main

MODEL, EXACT = gpjax.Model(1, 5.5), gpjax.Exact()
TABLE = str(ROOT / "examples/tau_to_mu_gamma.csv")
BAND = np.array(CASES["one channel"]["expected"])[:, 0]
CLSB, CLB = stats.poisson.cdf(6, [8.5, 5.5])

# The arguments that may come by position, those that need their keyword, and the right answer.
CALLS = {
    "polynomial": ({"n": 3, "alpha": 2, "beta": 1}, {}, 14),
    "log_likelihood": ({"model": MODEL, "observed": 6, "s": 3}, {}, stats.poisson.logpmf(6, 8.5)),
    "neg2logq": ({"model": MODEL, "observed": 6, "s": 3}, {}, 6 - 12 * np.log(8.5 / 5.5)),
    "fit": ({"model": MODEL, "observed": 11}, {"optimizer": optax.sgd(0.3)}, 5.5),
    "cls": ({"model": MODEL, "observed": 6, "s": 3}, {"method": EXACT}, CLSB / CLB),
    "significance": (
        {"model": MODEL, "observed": 11, "s": 3},
        {"method": EXACT},
        stats.poisson.sf(10, 5.5),
    ),
    "upper_limit": (
        {"model": MODEL, "observed": 6},
        {"cl": 0.9, "method": EXACT},
        poisson_limit(5.5, 6, 0.9),
    ),
    "expected_limit": (
        {"model": MODEL},
        {"cl": 0.95, "sigmas": [-1, 1], "method": EXACT},
        BAND[1::2],
    ),
}
PLOTS = {
    "neg2logq": ({"model": MODEL, "observed": 6, "s": [0, 5]}, {"without_uncertainty": True}),
    "cls": (
        {"model": MODEL, "observed": 6, "s": [0, 5]},
        {"cl": 0.9, "method": EXACT, "band": False, "without_uncertainty": True},
    ),
    "distributions": ({"model": MODEL, "observed": 6, "s": 3}, {"n": 100, "key": 1}),
    "brazil": ({"mass": [1, 2], "expected": [BAND, BAND], "observed": [6, 7]}, {}),
}
FIELDS = {
    "Fit": "value lower upper neg2logq status",
    "CLs": "value clsb clb error status",
    "Limit": "value error cl best_fit status",
    "ExpectedLimit": "value error cl sigmas status",
    "Significance": "p z error status",
}


def both_ways(function, arguments, keywords):
    return function(*arguments.values(), **keywords), function(**arguments, **keywords)


@pytest.mark.parametrize("name", CALLS)
def test_calls(name):
    arguments, keywords, true = CALLS[name]
    for result in both_ways(getattr(gpjax, name), arguments, keywords):
        close(jax.tree.leaves(result)[0], true, 1e-7)


@pytest.mark.parametrize("name", PLOTS)
def test_plots(name):
    arguments, keywords = PLOTS[name]
    ax = plt.subplots()[1]
    assert both_ways(getattr(gpjax.plot, name), arguments, keywords | {"ax": ax}) == (ax, ax)
    assert ax.lines
    plt.close("all")


def test_sample():
    for counts in both_ways(gpjax.sample, {"model": MODEL, "s": 3, "key": 0, "n": 10_000}, {}):
        assert (counts.shape, counts.dtype) == ((10_000, 1), np.int32)
        close(np.mean(np.asarray(counts)), 8.5, 0.02)


def test_models():
    arrays = {"signal": [1, 2], "background": [3, 4], "background_sigma": [0.5, 0.6]}
    options = {"signal_sigma": 0.1, "prior": "gamma", "names": ["a", "b"], "max_count": 90}
    for model in both_ways(gpjax.Model, arrays, options):
        close(jax.tree.leaves(model), [*arrays.values(), [0.1, 0.1]], 0)
        close([getattr(model, name) for name in arrays], list(arrays.values()), 0)
        assert (model.prior, model.names, model.max_count) == ("gamma", ("a", "b"), 90)
        assert dataclasses.replace(model, prior="lognormal").prior == "lognormal"

    filled = hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5] * 4 + [1.5] * 9)
    histograms = {"signal": filled, "background": filled}
    for model in both_ways(gpjax.Model.from_histograms, histograms, {"signal_sigma": 0}):
        close([model.background_sigma, model.signal_sigma], [[2, 3], [0, 0]], 1e-15)
    for model, observed in both_ways(gpjax.read_table, {"path": TABLE}, {}):
        assert (model.names, observed.tolist()) == (("BaBar", "Belle"), [2, 10])


def test_methods_and_results():
    options = {"mesh": None, "progress": False}
    for toys in both_ways(gpjax.Toys, {"n": 20_000, "key": 3}, options):
        assert (toys.n, toys.key, toys.mesh, toys.progress) == (20_000, 3, None, False)
        result = gpjax.cls(MODEL, 6, 3, method=toys)
        close(result.value, CLSB / CLB, 0, 4 * float(result.error))
    assert gpjax.cls(MODEL, 6, 3, method=gpjax.Saddlepoint()).error is None
    for name, fields in FIELDS.items():
        values = {field: i for i, field in enumerate(fields.split())}
        for result in both_ways(getattr(gpjax, name), values, {}):
            assert dataclasses.asdict(result) == values
    statuses = "OK BAD_INPUT TABLE_TOO_SMALL TOO_FEW_TOYS NOT_CONVERGED INACCURATE"
    assert [gpjax.Status[name] for name in statuses.split()] == list(range(6))


def test_the_command(tmp_path, capsys):
    flags = ["--cl", "0.9", "--prior", "truncated_normal", "--json"]
    assert main(["limit", TABLE, *flags, "--plot", str(tmp_path / "cls.svg")]) == 0
    exact, true = json.loads(capsys.readouterr().out), CASES["tau to mu gamma"]["limit"][0]
    close([exact["limit"], exact["best_fit"]], [true, 0], 1e-8)
    assert 0 < exact["error"] < 1e-6 * true
    assert len(exact["expected"]) == 5
    words = [exact[key] for key in ("cl", "method", "prior", "version")]
    assert words == [0.9, "exact", "truncated_normal", gpjax.__version__]
    assert "<svg" in (tmp_path / "cls.svg").read_text()

    assert main(["limit", TABLE, *flags, "--toys", "1e5", "--seed", "2"]) == 0
    toys = json.loads(capsys.readouterr().out)
    assert toys["method"] == "toys"
    close(toys["limit"], true, 0, 4 * toys["error"])

    assert main(["limit", TABLE, "--toys", "20"]) == 1
    assert main(["limit", "missing.csv"]) == 2
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0
    assert capsys.readouterr().out.endswith(f"{gpjax.__version__}\n")
