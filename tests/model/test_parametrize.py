"""Factors of the parameters of interest, and new signals, against yields worked out by hand."""

import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose
from oracle import ROOT

import gpjax
from gpjax import Model, Parameter, combine, select, stack
from gpjax._model import checks
from gpjax.nuisances import Formula, Free, PerChannel, Scale, Shape, Sideband

GGH, QQH, TOP = np.array([[4.0, 2, 0], [1, 3, 0], [6, 5, 40]])
LINEAR, SQUARE = np.array([[1.9, 1.7, 0.5], [0.9, 1.1, 0.2]])
MODEL = Model.from_processes(
    {"ggH": GGH, "qqH": QQH},
    {"top": TOP},
    {"lumi": Scale({"ggH": 1.1, "qqH": 1.1}), "norm": Free("top")},
    names=["sr0", "sr1", "cr"],
)


def total(model, s=1.0, /, **values):
    """The rates that a fit sees, with these parameters at these values."""
    joint, index = model._joint(), model._index()
    places = dict(zip(index.names, index.theta, strict=True))
    places |= {name: x - 1 for name, x in zip(index.pois, joint.pois, strict=True)}
    theta = joint.parameters.nominal + 0.0
    for name, value in values.items():
        theta = theta + (np.arange(joint.size) == places[name]) * (value - theta)
    return joint.parts(theta).total(s)


def eft(linear=LINEAR, square=SQUARE):
    return MODEL.parametrize({"ggH": lambda c: 1 + linear * c + square * c**2}, {"c": (0, -4, 2)})


def test_two_strengths():
    two = MODEL.parametrize({"ggH": "r_ggH", "qqH": "r_qqH"}, {"r_qqH": (2, 0, None)})
    assert two.pois == (
        Parameter("r_ggH", 1, None, -np.inf, np.inf, False),
        Parameter("r_qqH", 2, None, 0, np.inf, False),
    )
    assert two.parameters == MODEL.parameters and two.groups == MODEL.groups
    assert not two._joint().yields.formulas and "measures:   r_ggH, r_qqH" in str(two)
    assert_allclose([two.signal, two.background], [GGH + 2 * QQH, TOP])
    assert_allclose(total(two, 7, r_ggH=-1, r_qqH=0, lumi=1), TOP - 1.1 * GGH)
    assert [p.frozen for p in two.freeze("*").pois + two.freeze("r_*").pois] == [0, 0, 1, 1]
    assert_allclose(two.freeze({"r_ggH": 3}).signal, 3 * GGH + 2 * QQH)


def test_keys_and_values():
    factors = {"*": "mu - sqrt(mu)", "top": "1/2*norm", ("sr1", "*H"): 3, (("cr",), "top"): [7]}
    model = MODEL.parametrize(factors)
    assert [p.name for p in model.pois] == ["mu"]
    assert_allclose(total(model, mu=4, norm=3), [2 * 5 + 27, 3 * 5 + 22.5, 840])
    only = MODEL.with_ranges({"s": (0, 5)}).parametrize({"ggH": "s"})
    assert only.pois[0].upper == 5
    assert_allclose(only.freeze({"s": 2}).signal, 2 * GGH + QQH)
    assert [p.name for p in MODEL.parametrize({"top": 1}, {"norm": (1, 0, 3)}).pois] == ["norm"]


def test_a_function_with_a_value_for_each_channel():
    expected = GGH * (1 - 1.5 * LINEAR + 2.25 * SQUARE) + QQH + TOP
    assert_allclose(total(eft(), c=-1.5), expected)
    part = select(eft(), None, "sr1", "cr")[0]
    assert_allclose(total(part, c=-1.5), expected[1:])
    again = part.parametrize({"top": lambda d, k=np.array([2, 3]): k * d})  # noqa: B008
    assert_allclose(total(again, c=-1.5, d=1), expected[1:] + [5, 80])
    both, _ = combine([(part, None), (eft(), None)])
    assert_allclose(total(both, c=-1.5), [*expected[1:], *expected])
    some = MODEL.parametrize({("sr*", "top"): lambda c: c * LINEAR[:2]})
    assert_allclose(some.background, [*TOP[:2] * LINEAR[:2], 40])


def test_a_functions_numbers_are_leaves(x64):
    other = eft(2 * LINEAR, SQUARE / 2)
    assert jax.tree.structure(other) == jax.tree.structure(eft(LINEAR.copy()))
    assert jax.tree.structure(eft(1.5, 2.5)) == jax.tree.structure(eft(3.0, np.float64(4)))
    assert_allclose(total(pickle.loads(pickle.dumps(other)), c=1), total(other, c=1))
    found = jax.vmap(lambda model: total(model, c=1))(stack([eft(), other, eft(1.5, 2.5)]))
    assert_allclose(found, [total(model, c=1) for model in (eft(), other, eft(1.5, 2.5))])
    slopes = jax.jit(jax.grad(lambda x: total(eft(x[0], x[1]), c=-2).sum()))(np.ones((2, 3)))
    assert_allclose(slopes, [-2 * GGH, 4 * GGH])


def test_functions_of_any_make(x64):
    bins = np.array([1, 0, 1])

    def at(scale):
        def factor(c, *, d):
            return jax.nn.softplus(scale * c) * jnp.array([d, 2 * d])[bins]

        return total(MODEL.parametrize({"top": factor}), c=0.0, d=3.0) - GGH - QQH

    assert_allclose(jax.jit(at)(2.0), np.log(2) * TOP * [6, 3, 6])
    cubed = MODEL.parametrize({"top": lambda c: c**3.0}, {"c": (-2, -9, 9)})
    slopes = jax.grad(lambda model: model.background.sum())(cubed)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))


def test_new_nuisances():
    nuisances = {"form": Scale(), "jets": Scale({"top": [1.1, 1.2, 1]}), "lumi": Scale({"top": 2})}
    model = MODEL.parametrize({"*H": "r*exp(form/10)"}, nuisances=nuisances)
    assert [p.name for p in model.parameters] == ["lumi", "norm", "form", "jets"]
    expected = 1.1 * 2 * np.exp(0.3) * (GGH + QQH) + 2 * TOP / [1.1, 1.2, 1]
    assert_allclose(total(model, r=2, form=3, jets=-1, lumi=1), expected)


def sample(name, data, *modifiers):
    modifiers = [{"name": x, "type": kind, "data": y} for x, kind, y in modifiers]
    return {"name": name, "data": data, "modifiers": modifiers}


def workspace(sr=(), cr=()):
    lumi, jes = ("lumi", "lumi", None), ("jes", "normsys", {"hi": 1.2, "lo": 0.9})
    top = sample("top", [6, 5], lumi, jes, ("stat", "staterror", [1, 1]))
    settings = {"name": "lumi", "auxdata": [1], "sigmas": [0.02], "inits": [1], "bounds": [[0, 2]]}
    return {
        "channels": [
            {"name": "cr", "samples": [sample("top", [40], jes), *cr]},
            {"name": "sr", "samples": [top, *sr]},
        ],
        "observations": [{"name": "sr", "data": [5, 9]}, {"name": "cr", "data": [44]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": [settings]}}],
        "version": "1.0.0",
    }


MU = "mu", "normfactor", None


@pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
@pytest.mark.parametrize("has_signal", [False, True])
def test_a_new_signal_is_the_patched_workspaces(has_signal):
    old = MU, ("old", "normsys", {"hi": 2, "lo": 0.5}), ("jes", "normsys", {"hi": 3, "lo": 1})
    given = workspace(*[[sample("stop", [9, 9], *old, ("own", "shapesys", [1, 1]))]] * has_signal)
    nuisances = {
        "lumi": Free("signal"),
        "jes": Shape({"signal": {"sr": [2.5, 0]}}, {"signal": {"sr": [1, -1.2]}}),
        "mc": PerChannel({"signal": [0, 0.2, 0]}),
    }
    model = gpjax.read(given)[0].with_signal({"sr": [2, -1]}, nuisances)
    assert model.names == ("cr", "sr[0]", "sr[1]") and model._index().signals == ("signal",)
    floating = {p.name for p in model.parameters if not p.frozen}
    assert floating == {"lumi", "jes", "stat[0]", "stat[1]", "mc[1]"}
    new = MU, ("lumi", "lumi", None), ("mc", "staterror", [0.2, 0])
    shape = "jes", "histosys", {"hi_data": [2.5, 0], "lo_data": [1, -1.2]}
    peer = pyhf.Workspace(workspace([sample("signal", [2, -1], *new, shape)])).model()
    point = {"mu": [1.5], "lumi": [1.03], "jes": [-0.6], "stat": [1.1, 0.8], "mc": [0.9, 1]}
    values = {"lumi": 1.03, "jes": -0.6, "stat[0]": 1.1, "stat[1]": 0.8, "mc[1]": 0.9}
    true = peer.expected_actualdata([x for name in peer.config.par_order for x in point[name]])
    assert_allclose(total(model, 1.5, **values), true)


def test_a_signal_on_part_of_a_histogram(x64):
    background = select(gpjax.read(workspace())[0].freeze({"jes": 1}), None, "cr", "sr[1]")[0]

    def rates(model, signal, error):
        new = model.with_signal({"sr[1]": signal}, {"x": Scale({"signal": [1, error]})})
        return total(new, 2, x=-1), checks.failures(new._faults())

    found, bad = jax.jit(jax.vmap(rates, (None, 0, 0)))(
        background, np.array([3, 3.0]), np.array([1.5, -1])
    )
    assert_allclose(found[0], [48, 6 + 4])
    assert bad.tolist() == [False, True]


def test_independent_channels_keep_their_engine_with_a_new_signal():
    old = Model([1, 2], [3, 4], [1, 2], signal_sigma=0.5, prior="gamma", max_count=90)
    new, expected = old.with_signal([0, 5]), Model([0, 5], [3, 4], [1, 2], prior="gamma")
    assert (new._shared, new.max_count, new.parameters) == (False, 90, expected.parameters)
    jax.tree.map(assert_allclose, new._channels(), expected._channels())
    assert old.with_signal([-1, 5])._shared
    bad = jax.jit(lambda x: checks.failures(old.with_signal(x)._marginal_faults()))
    assert bad(np.array([-1.0, 5])) and not bad(np.array([1.0, 5]))


def test_a_new_signal_replaces_a_parametrised_one():
    nuisances = {"side": Sideband(4, {"signal": 0.5}), "f": Formula(jnp.exp, "lumi", "signal")}
    model = eft().with_signal(2, nuisances)
    assert [p.name for p in model.pois + model.parameters] == ["s", "norm", "side", "lumi"]
    assert_allclose(total(model, 3, side=6, lumi=1), TOP + 9 * np.e)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: MODEL.parametrize({}), "give a dict"),
        (lambda: MODEL.parametrize({"ggh": "r"}), "no process matches 'ggh'.*ggH"),
        (lambda: MODEL.parametrize({("vr", "top"): "r"}), "no channel matches 'vr'"),
        (lambda: MODEL.parametrize({"ggH": "r +"}), r"factors\['ggH'\]: the formula"),
        (lambda: MODEL.parametrize({"ggH": "__import__('os')"}), "the formula"),
        (lambda: MODEL.parametrize({"ggH": np.nan}), "must be finite"),
        (lambda: MODEL.parametrize({"ggH": 2}), "no parameter of interest"),
        (lambda: MODEL.parametrize({"ggH": lambda c: np.sqrt(c)}), "use jax.numpy"),
        (lambda: MODEL.parametrize({"ggH": lambda c: 1j * c}), "real numbers"),
        (lambda: MODEL.parametrize({"ggH": lambda c: c * np.ones(4)}), r"shape \(4,\)"),
        (lambda: MODEL.parametrize({"ggH": "r"}, {"R": (1, 0, 2)}), "pois has 'R'"),
        (lambda: MODEL.parametrize({"ggH": "r"}, {"r": (0, 2)}), "start, lower, upper"),
        (lambda: MODEL.parametrize({"ggH": "r"}, {"r": (3, 0, 2)}), "is 3: it must lie between"),
        (lambda: MODEL.parametrize({"ggH": "sqrt(r)"}, {"r": (-1, -2, 2)}), "is nan"),
        (lambda: MODEL.parametrize({"ggH": "r"}, None, {"x": Scale()}), "moves no process"),
        (lambda: MODEL.with_signal([1, 2]), r"shape \(2,\); give a value for each of 3"),
        (lambda: MODEL.with_signal({"sr": 1}), "has the key 'sr'; the model has sr0, sr1, cr"),
        (lambda: MODEL.with_signal([1, np.nan, 0]), "is nan"),
        (lambda: MODEL.with_signal(1, {"x": Scale({"top": 2})}), "'top', which is not a process"),
        (
            lambda: gpjax.read(workspace())[0].with_signal(1, {"lumi": Scale({"signal": 1.02})}),
            r"give Free\(process\)",
        ),
        (
            lambda: gpjax.read(workspace())[0].with_signal(1, {"stat": PerChannel({"signal": 1})}),
            r"has a 'stat\[0\]' already",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.slow
def test_the_manual(capsys, monkeypatch, tmp_path):
    page = (ROOT / "docs/parameters.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
    plt.close("all")
    assert capsys.readouterr().out == "".join(re.findall(r"```text\n(.*?)```", page, re.S))
    assert {path.name for path in tmp_path.iterdir()} == {"strengths.png", "c.png"}
