"""Every released call, field, flag, JSON key and exit code. Programs that use them keep working.

A later version may add fields, keys and arguments with defaults. It may take nothing here away.
"""

import dataclasses
import inspect
import json
import operator

import hist
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import yaml
from oracle import CASES, ROOT, close, poisson_limit
from scipy import optimize, stats

import gpjax
from gpjax import nuisances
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


# Version 0.2.0.

BAND_OPTIONS = "sigmas=(-2, -1, 0, 1, 2), observed=None, method=Exact()"
SIGNATURES = {
    "Model": "signal, background, background_sigma=0.0, *, signal_sigma=0.0,"
    " prior='truncated_normal', names=None, max_count=None, correlation=None",
    "Model.from_histograms": "signal, background, **options",
    "Model.from_processes": "signal, background, nuisances=None, *, names=None",
    "Model.freeze": "self, *which",
    "Asymptotic": "",
    "Exact": "",
    "Saddlepoint": "",
    "Toys": "n, key, *, mesh=None, progress=False, statistic='marginal'",
    "cls": "model, observed, s, *, method=Exact()",
    "combine": "parts, *, separate=()",
    "credible_limit": "model, observed, *, cl=0.95",
    "expected_cls": f"model, s, *, {BAND_OPTIONS}",
    "expected_limit": f"model, *, cl=0.95, {BAND_OPTIONS}",
    "fit": "model, observed, *, optimizer=None, statistic='marginal'",
    "goodness_of_fit": "model, observed, *, s=None, method=Asymptotic()",
    "impacts": "model, observed",
    "interval": "model, observed, *, cl=0.95, method=Exact()",
    # That `parameter` means s by default is tested by a call.
    "likelihood_scan": "model, observed, values, *, parameter=...",
    "limit_impacts": "model, observed=None, *, cl=0.95",
    "log_likelihood": "model, observed, s",
    "neg2logq": "model, observed, s",
    "polynomial": "n, alpha, beta",
    "postfit": "model, observed, *, s=None",
    "read": "path, *, patch=None, mass=None, measurement=None",
    "read_table": "path, *, signal=None",
    "sample": "model, s, key, n",
    "select": "model, observed, *channels",
    "significance": "model, observed, s=None, *, method=Exact()",
    "upper_limit": "model, observed, *, cl=0.95, method=Exact()",
    "write_hepdata": "folder, x, expected, observed=None, *, label='Mass'",
    "nuisances.Formula": "function, arguments, processes=None",
    "nuisances.Free": "processes=None",
    "nuisances.PerChannel": "sigma",
    "nuisances.Scale": "up=None, down=None",
    "nuisances.Shape": "up, down",
    "nuisances.Sideband": "count, factors",
    "plot.belt": "model, observed=None, *, cl=0.95, ax=None",
    "plot.brazil": "mass, expected, observed=None, *, ax=None",
    "plot.cls": "model, observed, s=None, *, cl=0.95, method=Exact(), band=True,"
    " without_uncertainty=False, ax=None",
    "plot.correlations": "postfit, *, top=30, ax=None",
    "plot.distributions": "model, observed, s, *, n=None, key=0, ax=None",
    "plot.impacts": "postfit, impacts, *, top=30, ax=None",
    "plot.neg2logq": "model, observed, s=None, *, without_uncertainty=False, ax=None",
    "plot.pulls": "postfit, *, top=30, ax=None",
    "plot.yields": "postfit, observed, *, regions=None, s=None, ax=None",
}
LATER_FIELDS = {
    "GoodnessOfFit": "statistic dof p error status",
    "Impacts": "names up down status",
    "Interval": "lower upper error cl best_fit status",
    "LimitImpacts": "names value status",
    "Parameter": "name nominal sigma lower upper frozen",
    "PostFit": "names value sigma correlation pull at_bound yields total total_sigma status",
}
ASYMPTOTIC = gpjax.Asymptotic()
COUNTS = np.array([30.0, 90.0])
CARD = """bin sr cr
observation 30 90
bin sr sr cr
process sig top top
process 0 1 1
rate {signal} 20 100
lumi lnN 1.1 - -
jets lnN - 1.2 1.2
theory group = jets
"""


def two_regions(signal=5.0, top=20.0):
    """The model of `CARD`."""
    effects = {"lumi": nuisances.Scale({"sig": 1.1}), "jets": nuisances.Scale({"top": 1.2})}
    return gpjax.Model.from_processes(
        {"sig": [signal, 0.0]},
        {"top": [top, 100.0]},
        effects,
        names=["sr", "cr"],
    )


def twice_nll(s, lumi, jets, counts=COUNTS):
    yields = np.array([20, 100]) * 1.2**jets + [5 * s * 1.1**lumi, 0]
    return 2 * np.sum(yields - counts + counts * np.log(counts / yields)) + lumi**2 + jets**2


def profiled(s, counts=COUNTS):
    return optimize.minimize(lambda theta: twice_nll(s, *theta, counts), [0, 0], tol=1e-9).fun


BEST = optimize.minimize(lambda x: twice_nll(*x), [1, 0, 0], tol=1e-9)


@pytest.fixture
def card(tmp_path):
    def written(signal=5, name="card.txt"):
        (tmp_path / name).write_text(CARD.format(signal=signal))
        return str(tmp_path / name)

    return written


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    methods = {"Exact": gpjax.Exact, "Asymptotic": gpjax.Asymptotic}
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: 0", methods)).parameters
    present = inspect.signature(operator.attrgetter(name)(gpjax)).parameters
    assert name.partition(".")[0] in gpjax.__all__
    for place, old in enumerate(released.values()):
        new = present[old.name]
        if old.kind is old.KEYWORD_ONLY:
            assert new.kind in (new.KEYWORD_ONLY, new.POSITIONAL_OR_KEYWORD)
        else:
            assert new.kind is old.kind
            assert old.kind is old.VAR_KEYWORD or list(present).index(old.name) == place
        if old.default is not old.empty:
            assert (
                new.default is not new.empty if old.default is ... else new.default == old.default
            )
    for new in (x for x in present.values() if x.name not in released):
        assert new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)


@pytest.mark.parametrize("name", LATER_FIELDS)
def test_later_results(name):
    values = {field: i for i, field in enumerate(LATER_FIELDS[name].split())}
    assert name in gpjax.__all__
    for result in both_ways(getattr(gpjax, name), values, {}):
        assert {field: getattr(result, field) for field in values} == values
        with pytest.raises(AttributeError):
            setattr(result, next(iter(values)), 0)


def test_a_models_attributes(card):
    for model in (two_regions(), gpjax.read(card())[0]):
        assert isinstance(model, gpjax.Model)
        close([model.signal, model.background], [[5, 0], [20, 100]], 1e-12)
        assert (model.background_sigma, model.signal_sigma, model.prior) == (None, None, None)
        assert model.names == ("sr", "cr")
        assert model.parameters == tuple(
            gpjax.Parameter(x, 0, 1, -7, 7, False) for x in ("lumi", "jets")
        )
        assert [model.groups[x] for x in ("constrained", "free", "per_channel")] == [
            ("lumi", "jets"),
            (),
            (),
        ]
    assert model.groups["theory"] == ("jets",)
    held = model.freeze("lumi", {"jets": 1.0})
    assert [p.frozen for p in held.parameters] == [True, True]
    close(held.background, [24, 120], 1e-12)

    independent = gpjax.Model([1, 2], [3, 4], [0.5, 0], signal_sigma=[0.1, 0], names=["a", "b"])
    assert {p.name: p.frozen for p in independent.parameters} == {
        "background[a]": False,
        "background[b]": True,
        "signal[a]": False,
    }
    correlated = gpjax.Model([1, 2], [3, 4], 0.5, correlation=[[1, 0.3], [0.3, 1]])
    close(correlated.correlation, [[1, 0.3], [0.3, 1]], 0)
    close([correlated.background, correlated.background_sigma], [[3, 4], [0.5, 0.5]], 0)
    assert correlated.prior == "truncated_normal"


def test_every_kind_of_nuisance():
    effects = {
        "scale": nuisances.Scale(up={"b": 1.2}, down={"b": 0.9}),
        "shape": nuisances.Shape(up={"b": [5, 8]}, down={"b": [3, 8]}),
        "sideband": nuisances.Sideband(count=4, factors={"c": [0.5, 0.25]}),
        "simulation": nuisances.PerChannel(sigma={"b": [0.4, 0.4]}),
        "free": nuisances.Free(processes="c"),
        "hidden": nuisances.Free(),
        "formula": nuisances.Formula(function=jnp.square, arguments=["hidden"], processes="b"),
    }
    model = gpjax.Model.from_processes({"s": [1, 1]}, {"b": [4, 8], "c": [2, 1]}, effects)
    assert model.groups["free"] == ("free", "hidden")
    assert model.groups["per_channel"] == ("simulation[0]", "simulation[1]")
    values = {"scale": -1, "shape": 1, "sideband": 6, "simulation[1]": 1.5, "free": 2, "hidden": 3}
    close(model.freeze(values).background, [5 * 0.9 * 9 + 6, 8 * 0.9 * 1.5 * 9 + 3], 1e-12)


def test_selecting_and_combining(card):
    parts = {"a": card(), "b": (two_regions(), COUNTS + 1)}
    model, observed = gpjax.combine(parts, separate=["jets"])
    assert model.names == ("a/sr", "a/cr", "b/sr", "b/cr")
    assert [p.name for p in model.parameters] == ["lumi", "a/jets", "b/jets"]
    model, observed = gpjax.select(model, observed, "*/sr", "b/cr")
    assert (model.names, observed.tolist()) == (("a/sr", "b/sr", "b/cr"), [30, 31, 91])
    assert gpjax.combine(list(parts.values()))[0].names[::2] == ("ch1/sr", "ch2/sr")


def test_what_the_fit_says(card):
    model, observed = gpjax.read(card())
    fit = gpjax.postfit(model, observed)
    assert (fit.names, list(fit.yields)) == (("s", "lumi", "jets"), ["sig", "top"])
    close(fit.value, BEST.x, 0, 1e-4)
    close(fit.pull[1:], BEST.x[1:], 0, 1e-4)
    close(fit.total, sum(map(np.asarray, fit.yields.values())), 1e-12)
    assert (fit.correlation.shape, fit.total_sigma.shape) == ((3, 3), (2,))
    assert np.isnan(float(fit.pull[0])) and not np.any(np.asarray(fit.at_bound))
    assert float(gpjax.postfit(model, observed, s=0).sigma[0]) == 0

    rises = [profiled(s) - BEST.fun for s in (-1, 4)]
    close(gpjax.likelihood_scan(model, observed, [-1, 4]), rises, 1e-6)
    close(gpjax.likelihood_scan(model, observed, [-1, 4], parameter="s"), rises, 1e-6)
    close(gpjax.likelihood_scan(model, observed, 2, parameter="lumi"), 4, 1e-6)
    test = gpjax.goodness_of_fit(model, observed, s=0)
    close([test.statistic, test.dof, test.p], [profiled(0), 2, np.exp(-profiled(0) / 2)], 1e-6)
    assert test.error is None

    shifts, ratios = gpjax.impacts(model, observed), gpjax.limit_impacts(model)
    assert shifts.names == ("lumi", "jets")
    close([shifts.up[0], shifts.down[0]], BEST.x[0] * (1.1 ** np.array([-1, 1]) - 1), 1e-3)
    assert set(ratios.names) >= {"lumi", "jets", "theory", "constrained"}
    assert 0.5 < float(ratios.value[ratios.names.index("constrained")]) < 1
    for draw, given in {
        "pulls": (),
        "impacts": (shifts,),
        "correlations": (),
        "yields": (observed,),
    }.items():
        ax = plt.subplots()[1]
        assert getattr(gpjax.plot, draw)(fit, *given, ax=ax) is ax
    plt.close("all")


def test_the_profile_statistic(card):
    model, observed = gpjax.read(card())
    z = gpjax.significance(model, observed, method=ASYMPTOTIC).z
    close(z, np.sqrt(profiled(0) - BEST.fun), 1e-6)
    median = 2 * stats.norm.sf(np.sqrt(profiled(2, np.array([20, 100]))))
    close(gpjax.expected_cls(model, 2, sigmas=0, method=ASYMPTOTIC).value, median, 1e-6)
    close(gpjax.fit(model, observed, statistic="profile").value, BEST.x[0], 1e-4)
    for statistic in ("marginal", "nominal", "profile"):
        assert gpjax.Toys(10, 0, statistic=statistic).statistic == statistic
    assert [x().statistic for x in (gpjax.Exact, gpjax.Saddlepoint)] == ["marginal"] * 2
    assert ASYMPTOTIC.statistic == "profile"


def test_bad_input_is_a_value_error_and_a_failure_a_runtime_warning():
    with pytest.raises(ValueError):
        gpjax.Model(1, -1)
    with pytest.raises(ValueError):
        two_regions().freeze("unknown")
    with pytest.warns(UserWarning):
        gpjax.Model(1, [3, 4, 5], 0.5, correlation=np.full((3, 3), -0.502) + 1.502 * np.eye(3))
    with pytest.warns(RuntimeWarning):
        limit = gpjax.upper_limit(MODEL, 6, method=gpjax.Toys(20, 0))
    assert np.isnan(limit.value) and limit.status == gpjax.Status.TOO_FEW_TOYS


def significance_of(model):
    return gpjax.significance(model, COUNTS, method=ASYMPTOTIC).z


def test_grad_in_a_model_of_processes(x64):
    slopes = jax.grad(significance_of)(two_regions())
    assert jax.tree.structure(slopes) == jax.tree.structure(two_regions())
    # Whatever the leaves are, they give the change between two models.
    higher, lower = two_regions(top=20.001), two_regions(top=19.999)
    change = jax.tree.map(lambda x, a, b: np.sum(x * (np.asarray(a) - b)), slopes, higher, lower)
    true = significance_of(higher) - significance_of(lower)
    close(sum(jax.tree.leaves(change)), true, 1e-4)


def test_freezing_a_group_under_jit(card, x64):
    @jax.jit
    def background(model, value):
        held = model.freeze("theory", {"lumi": value})
        return held.signal, held.background, model.freeze({"theory": value}).background

    close(background(gpjax.read(card())[0], 1.0), [[5.5, 0], [20, 100], [24, 120]], 1e-12)


@pytest.mark.parametrize("source", ["arrays", "processes", "cards"])
def test_models_with_the_same_names_stack(source, card, x64):
    make = {
        "arrays": lambda signal: gpjax.Model([signal, 0], [20, 100], 2.0, names=["sr", "cr"]),
        "processes": two_regions,
        "cards": lambda signal: gpjax.read(card(signal))[0],
    }[source]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), make(5.0), make(7.0))
    close(jax.vmap(lambda model: model.signal)(stacked), [[5, 0], [7, 0]], 1e-12)
    if source == "cards":
        fits = jax.vmap(lambda model: gpjax.postfit(model, COUNTS).value[0])(stacked)
        close(fits, BEST.x[0] * np.array([1, 5 / 7]), 1e-4)


FILES = "--mass 125 --patch a.json --point p --measurement m --prior gamma --freeze a,b=1 --only sr"
METHODS = ["--cl 0.9 --toys 1e3 --seed 1 --statistic profile", "--asymptotic"]
METHODS += ["--toys 10 --statistic marginal"]
FLAGS = {
    "limit": [*METHODS, "--separate a --json --plot a.png", "--bayesian"],
    "scan": [
        *METHODS,
        "--mass 1 2 --point p q --json --label x --label y --plot a.png --hepdata d",
    ],
    "interval": [*METHODS, "--separate a --json"],
    "fit": ["--separate a --json --impacts", "--background-only"],
    "report": [f"{x} -o a.html" for x in METHODS] + ["--separate a --output a.html --check-toys 0"],
}
LIMIT_KEYS = {
    "limit",
    "error",
    "expected",
    "best_fit",
    "cl",
    "method",
    "statistic",
    "prior",
    "version",
}


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, tmp_path, monkeypatch):
    """An unknown flag ends the process. A missing file is found later, and has an exit code."""
    monkeypatch.chdir(tmp_path)
    for flags in FLAGS[command]:
        assert main([command, "missing.txt", *FILES.split(), *flags.split()]) in (1, 2)
    with pytest.raises(SystemExit) as stop:
        main([command, "missing.txt", "--no-such-flag"])
    assert stop.value.code == 2


@pytest.fixture
def printed(capsys):
    def run(*words, code=0):
        assert main([*map(str, words), "--json"]) == code
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def test_the_json_of_a_limit(card, printed):
    (found,) = printed("limit", card(), "--asymptotic")
    assert set(found) >= LIMIT_KEYS
    words = [found[key] for key in ("method", "statistic", "prior", "error", "cl")]
    assert words == ["asymptotic", "profile", None, None, 0.95]
    close(found["best_fit"], BEST.x[0], 1e-4)
    assert sorted(found["expected"]) == found["expected"] and len(found["expected"]) == 5

    edits = "--freeze", "lumi=1", "--only", "a/sr,b/cr", "--separate", "jets", "--asymptotic"
    (found,) = printed("limit", f"a={card()}", f"b={card()}", *edits)
    assert (found["frozen"], found["kept"]) == ({"lumi": 1}, ["a/sr", "b/cr"])
    assert set(found) >= {"shared", "separate"}

    (found,) = printed("limit", TABLE, "--bayesian")
    assert set(found) >= LIMIT_KEYS
    assert (found["method"], found["statistic"]) == ("bayesian", "marginal")
    assert found["expected"] == [None] * 5
    (found,) = printed("limit", TABLE, "--toys", 20, code=1)
    assert found["limit"] is None


def test_the_json_of_a_scan(card, printed, tmp_path):
    files = [card(5, "m100.txt"), card(10, "m200.txt")]
    rows = printed("scan", *files, "--asymptotic", "--hepdata", tmp_path / "out")
    assert all(set(row) >= LIMIT_KEYS for row in rows)
    assert [(row["x"], row["file"]) for row in rows] == [(100, files[0]), (200, files[1])]
    close(rows[0]["limit"], 2 * rows[1]["limit"], 1e-4)
    *_, entry = yaml.safe_load_all((tmp_path / "out/submission.yaml").read_text())
    table = yaml.safe_load((tmp_path / "out" / entry["data_file"]).read_text())
    assert [x["value"] for x in table["independent_variables"][0]["values"]] == [100, 200]

    (tmp_path / "m200.txt").write_text("rate")
    rows = printed("scan", *files, "--asymptotic", code=1)
    assert [row["limit"] is None for row in rows] == [False, True]


def test_the_json_of_an_interval(card, printed):
    (found,) = printed("interval", card(), "--cl", 0.68)
    assert set(found) >= LIMIT_KEYS - {"limit", "expected"} | {"lower", "upper"}
    assert (found["method"], found["statistic"], found["cl"]) == ("asymptotic", "profile", 0.68)
    close(profiled(found["upper"]) - BEST.fun, stats.chi2.ppf(0.68, 1), 1e-3)


def test_the_json_of_a_fit(card, printed):
    (found,) = printed("fit", card(), "--impacts")
    assert set(found) >= {"best_fit", "lower", "upper", "parameters", "goodness_of_fit", "version"}
    close([profiled(found[end]) - BEST.fun for end in ("lower", "upper")], 1, 2e-3)
    close(
        [found["goodness_of_fit"][key] for key in ("statistic", "dof", "p")],
        [BEST.fun, 1, stats.chi2.sf(BEST.fun, 1)],
        1e-5,
    )
    assert [row["name"] for row in found["parameters"]] == ["s", "lumi", "jets"]
    for row in found["parameters"]:
        assert set(row) >= {"name", "value", "sigma", "pull", "at_bound", "up", "down"}
    close([row["value"] for row in found["parameters"]], BEST.x, 0, 1e-4)
    (found,) = printed("fit", card(), "--background-only")
    assert (found["best_fit"], found["lower"], found["upper"]) == (0, None, None)


def test_a_report(card, tmp_path):
    page = tmp_path / "page.html"
    assert main(["report", card(), "--asymptotic", "--check-toys", "0", "-o", str(page)]) == 0
    assert "jets" in page.read_text()


def test_bad_input_has_the_exit_code_2(card):
    for command in ("limit", "interval", "fit"):
        assert main([command, "missing.txt"]) == 2
        assert main([command, card(), "--freeze", "unknown"]) == 2
