"""HS3 files, against a likelihood that is written out by hand."""

import json

import jax
import jsonpatch
import numpy as np
import pytest
from by_hand import blend, log_constraint
from cards import point_of, rates_by_name
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpjax

SIGNAL, TOP, FAKES = np.array([[3.0, 5], [40, 20], [8, 6]])
LUMI = {"name": "Lumi", "parameter": "Lumi", "type": "normfactor", "constraint_name": "lumi"}
SR = "/distributions/0/samples"


def factor(name):
    return {"name": name, "parameter": name, "type": "normfactor"}


def file(key="constraint"):
    """`key` is where the version of ROOT puts a constraint's kind."""
    shape = {"hi": {"contents": [44, 19]}, "lo": {"contents": [37, 22]}}
    top = [
        factor("k"),
        {"name": "jes", "parameter": "a", "type": "normsys", "data": {"hi": 1.1, "lo": 0.8}},
        {"name": "jes", "parameter": "a", "type": "histosys", "data": shape, key: "Gauss"},
        {"name": "staterror", "type": "staterror", key: "Poisson"},
    ]
    fakes = {"name": "fakes", "type": "shapesys", key: "Gauss", "data": {"vals": [0.1, 0.3]}}
    samples = [
        {"name": "sig", "data": {"contents": [*SIGNAL]}, "modifiers": [LUMI, factor("mu")]},
        {"name": "top", "data": {"contents": [*TOP], "errors": [4, 5]}, "modifiers": top},
        {"name": "fakes", "data": {"contents": [*FAKES]}, "modifiers": [fakes]},
    ]
    axes = [{"name": "mass", "min": 0, "max": 10, "nbins": 2}]
    values = [{"name": x, "value": 1.0} for x in ("mu", "nu", "k", "Lumi", "nominal")]
    content = {
        "distributions": [
            {"name": "model_SR", "type": "histfactory_dist", "axes": axes, "samples": samples},
            {
                "name": "lumi",
                "type": "gaussian_dist",
                "x": "Lumi",
                "mean": "nominal",
                "sigma": 0.05,
            },
        ],
        "analyses": [
            {"name": x, "likelihood": x, "domains": ["own"], "parameters_of_interest": ["mu"]}
            for x in ("asimovData", "measured")
        ],
        "likelihoods": [
            {"name": x, "distributions": ["model_SR"], "data": [x]}
            for x in ("asimovData", "measured")
        ],
        "data": [
            {"name": "asimovData", "type": "binned", "axes": axes, "contents": [51.5, 31]},
            {"name": "measured", "type": "binned", "axes": axes, "contents": [50, 24]},
        ],
        "domains": [{"name": "own", "axes": [{"name": "k", "min": 0}, {"name": "nu", "max": 7}]}],
        "parameter_points": [{"name": "default_values", "parameters": values}],
        "functions": [{"name": "f", "type": "generic_function", "expression": "1 + mu*nu^2"}],
        "metadata": {"hs3_version": "0.2"},
    }
    return json.loads(json.dumps(content))


def changed(*operations):
    steps = [{"op": op, "path": path, "value": value} for op, path, value in operations]
    return jsonpatch.apply_patch(file(), steps)


@pytest.mark.parametrize("key", ["constraint", "constraint_type"])
def test_the_likelihood_is_histfactorys(tmp_path, key):
    (tmp_path / "model.json").write_text(json.dumps(file(key)))
    model, observed = gpjax.read(tmp_path / "model.json")
    assert_array_equal(observed, [50, 24])
    assert model._description().regions[0] == ("SR", ("SR[0]", "SR[1]"), (0, 5, 10), "mass")
    p, ours, theirs = model._joint().parameters, [], []
    for s, lumi, k, a, *gammas in (
        [1, 1, 1, 1, 1, 1, 1, 1],
        [2, 1.1, 0.7, -1.5, 0.9, 1.2, 1.1, 0.6],
    ):
        names = [f"gamma_{x}_bin_{i}" for x in ("stat_SR", "fakes") for i in range(2)]
        values = {"s": s, "Lumi": lumi, "k": k, "a": a, **dict(zip(names, gammas, strict=True))}
        stat, own = np.reshape(gammas, (2, 2))
        top = (TOP + blend(a, [44, 19] - TOP, [37, 22] - TOP, 1)) * (1.1**a if a > 0 else 0.8**-a)
        assert_allclose(
            rates_by_name(model, values), s * lumi * SIGNAL + k * stat * top + own * FAKES
        )
        gaussians = stats.norm.logpdf([lumi, a, *own], [1, 0, 1, 1], [0.05, 1, 0.1, 0.3])
        theirs.append(gaussians.sum() + stats.poisson.logpmf([100, 16], stat * [100, 16]).sum())
        with jax.enable_x64(True):
            ours.append(log_constraint(p, point_of(model, values)[1:], p.auxiliary))
    assert_allclose(np.diff(ours), np.diff(theirs))
    assert [(p.lower, p.upper) for p in model.parameters if p.name == "k"] == [(0, np.inf)]


def test_another_analysis_goes_by_its_name():
    assert_array_equal(gpjax.read(file(), measurement="asimovData")[1], [51.5, 31])
    with pytest.raises(ValueError, match="no analysis is called 'x'; there are 'asimovData', 'me"):
        gpjax.read(file(), measurement="x")


BOTH = "add", "/analyses/1/parameters_of_interest/-", "nu"


@pytest.mark.parametrize(
    ("operations", "values", "signal", "fakes"),
    [
        ([("add", f"{SR}/0/modifiers/-", factor("mu"))], {"mu": 3}, 9, 1),
        ([("add", f"{SR}/2/modifiers/-", factor("nu")), BOTH], {"mu": 3, "nu": 2}, 3, 2),
        ([("add", f"{SR}/2/modifiers/-", {"name": "f", "type": "custom"})], {"mu": 3}, 3, 4),
    ],
)
def test_several_parameters_of_interest_and_their_functions(operations, values, signal, fakes):
    model, _ = gpjax.read(changed(*operations))
    assert [p.name for p in model.pois] == list(values)
    assert_allclose(rates_by_name(model, values), signal * SIGNAL + TOP + fakes * FAKES)


def test_a_shape_factor_is_free_and_may_tie_two_channels():
    content = changed(("replace", f"{SR}/2/modifiers/0/data/vals", [0, 0]))
    assert gpjax.read(content)[0].groups["free"] == ("k", "gamma_fakes_bin_0", "gamma_fakes_bin_1")
    content["distributions"].append(content["distributions"][0] | {"name": "model_CR"})
    content["likelihoods"][1] |= {
        "distributions": ["model_SR", "model_CR"],
        "data": ["measured"] * 2,
    }
    found = rates_by_name(gpjax.read(content)[0], {"s": 0, "gamma_fakes_bin_1": 2})
    assert_allclose(found, [48, 32] * 2)


CUSTOM = "add", f"{SR}/2/modifiers/-", {"name": "f", "type": "custom"}


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("/distributions/1/type", "crystalball_dist", "the distribution 'lumi' is a crystalball"),
        ("/distributions/1/sigma", 0, "above zero"),
        ("/distributions/1/mean", "other", "'other' has no value"),
        ("/distributions/0/axes", [{"name": "x", "nbins": 10**12}], "the limit is 2,000"),
        ("/distributions/0/axes/0/nbins", 2.5, "whole number"),
        ("/distributions/0/axes/0/max", -1, "edges that rise"),
        ("/likelihoods/1/data/0", "lost", "no data 'lost'"),
        ("/likelihoods/1/data", ["measured"] * 2, "one for each"),
        ("/data/1/type", "unbinned", "only counts"),
        ("/data/1/contents/0", -1, "not negative"),
        ("/data/1/axes", [{"name": "x", "edges": [0, 4, 10]}], "bins are not those of 'SR'"),
        (f"{SR}/0/data/contents", [1], "give 2"),
        (f"{SR}/0/modifiers/0/type", "other", "one of normfactor"),
        (f"{SR}/1/modifiers/1/interpolation", 1, "interpolation 1 of a normsys"),
        (f"{SR}/1/modifiers/2/constraint", "LogNormal", "no distribution 'LogNormal'"),
        (f"{SR}/1/modifiers/3/parameters", ["g"], "give 2"),
        ("/analyses/1/parameters_of_interest/0", "a", "'a' has a constraint"),
        ("/functions/0/type", "spline", "'f' is a spline"),
        ("/functions/0/expression", "__import__(os)", "unknown function"),
        ("/functions/0/expression", "mu*other", "no parameter or function 'other'"),
        ("/functions/0/expression", "2*f", "depends on itself"),
        ("/functions/0/expression", "log(mu-1)", "is -inf at the start values"),
        ("/parameter_points/0/parameters/2/value", -1, "'k' is -1, outside its range"),
    ],
)
def test_what_is_wrong_or_not_modelled_is_refused_with_its_place(path, value, words):
    operation = "replace" if path[-1].isdigit() else "add"
    with pytest.raises(ValueError, match=f"^hs3: {path}: .*{words}"):
        gpjax.read(changed(CUSTOM, (operation, path, value)))


def test_any_damage_is_a_value_error(tmp_path):
    def places(x, path=""):
        inner = x.items() if isinstance(x, dict) else enumerate(x) if isinstance(x, list) else ()
        return [
            y for key, value in inner for y in (f"{path}/{key}", *places(value, f"{path}/{key}"))
        ]

    refused = 0
    for path in places(file()):
        try:
            gpjax.read(changed(CUSTOM, ("replace", path, [{}])))
        except ValueError:
            refused += 1
    assert refused > 100
    (tmp_path / "model.json").write_text(json.dumps(file())[:900])
    with pytest.raises(ValueError, match="line 1, column .*bad JSON"):
        gpjax.read(tmp_path / "model.json")
