import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import blend, log_normal, rates
from numpy.testing import assert_allclose, assert_array_equal

from gpjax import Asymptotic, Model, Status, cls, read, upper_limit
from gpjax._model import checks
from gpjax.nuisances import Free, PerChannel, Scale, Shape, Sideband

WW, TOP = np.array([7.6, 4.9]), np.array([0.8, 0.4])


def build(ww=WW, lumi=1.025):
    return Model.from_processes(
        signal={"ggH": [4.4, 3.0]},
        background={"WW": ww, "top": TOP},
        nuisances={
            "lumi": Scale({"ggH": lumi, "WW": lumi}),
            "jets": Scale(up={"WW": [1.1, 1.2]}, down={"WW": [0.95, 0.9]}),
            "energy": Shape(up={"WW": [8.0, 4.6]}, down={"WW": [7.1, 5.1]}),
            "top sideband": Sideband(4, {"top": [0.2, 0.1]}),
            "simulation": PerChannel({"WW": [0.3, 0.2]}),
            "rate": Free("top"),
        },
        names=["0 jets", "1 jet"],
    )


def by_hand(theta, gamma, ww=WW, lumi=1.025):
    beam, jets, energy, sideband, rate = theta
    ww = ww + blend(energy, [8.0, 4.6] - ww, [7.1, 5.1] - ww, 1)
    ww = ww * log_normal(jets, np.array([0.95, 0.9]), np.array([1.1, 1.2])) * gamma
    return lumi**beam * (2 * np.array([4.4, 3.0]) + ww) + np.array([0.2, 0.1]) * sideband * rate


@pytest.mark.parametrize("theta", [(0.3, -0.2, 0.6, 2.5, 1.2), (-2.0, 1.5, -1.4, 9.0, 0.0)])
def test_yields_by_hand(theta):
    assert_allclose(rates(build(), 2, theta, [0.9, 1.05]), by_hand(theta, [0.9, 1.05]))


def test_what_a_model_shows():
    model = build()
    assert isinstance(model, Model) and model._free == ("rate",)
    assert_allclose([model.signal, model.background], [[4.4, 3.0], WW + TOP])
    assert_allclose(model._joint().background, WW + TOP)
    for word in ("0 jets, 1 jet", "ggH", "WW, top", "top sideband (Sideband)"):
        assert word in str(model)
    assert str(pickle.loads(pickle.dumps(model))) == str(model)


def test_the_manual(capsys):
    page = (Path(__file__).parents[2] / "docs/models.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, {})
    assert capsys.readouterr().out == re.search(r"```text\n(.*?)```", page, re.S)[1]


def test_a_model_is_immutable():
    given = WW.copy()
    model = build(given)
    given[0] = 0
    assert model.background[0] == pytest.approx(8.4)
    with pytest.raises(AttributeError):
        model.signal = 1
    with pytest.raises(ValueError, match="read-only"):
        model.background[0] = 1
    with pytest.raises(AttributeError):
        Scale({"WW": 1.1}).up = {}
    scale = Scale({"b": 1.1})
    model = moved(scale)
    scale.up["b"] = 3.0
    assert_allclose([rates(model, 0, [1]), rates(moved(scale), 0, [1])], [[2.2, 4.4], [6, 12]])


def test_scalars_broadcast_and_an_empty_sideband_still_yields():
    nuisances = {"side": Sideband(0, {"b": [0.5, 0]}), "all": Scale({"s": 2})}
    model = Model.from_processes({"s": 1}, {"b": [0, 3]}, nuisances)
    assert_allclose(rates(model, 1, [4, 1]), [2 + 2, 2 + 3])
    assert_array_equal(Model.from_processes({"s": 1}, {}).background, [0])


def test_a_shape_on_a_sideband_gives_its_own_yields():
    nuisances = {"shape": Shape({"b": 3}, {"b": 1.5}), "side": Sideband(4, {"b": 0.5})}
    model = Model.from_processes({"s": 1}, {"b": 2}, nuisances)
    assert_allclose([rates(model, 0, [1, 4]), rates(model, 0, [-1, 8])], [[3], [3]])


def test_similar_models_have_one_shape():
    def shapes(names):
        nuisances = {name: Scale({"b": 1.1}) for name in names}
        joint = Model.from_processes({"s": [1, 2]}, {"b": 3}, nuisances)._joint()
        return jax.tree.structure(joint), [x.shape for x in jax.tree.leaves(joint)]

    assert shapes("abc") == shapes("wxyz")


THETA = np.array([0.3, -0.2, 0.6, 2.5, 1.2])


def total(model):
    """As the public calls do it: in float64, inside the caller's 32-bit transform."""
    with jax.enable_x64(True):
        joint = model._joint()
        theta = jnp.asarray(joint.parameters.nominal).at[:5].set(THETA)
        value = joint.rates(2.0, theta).sum().astype(jnp.float32)
        return value, checks.failures(model._faults())


def test_traced_yields_and_factors():
    def traced(x):
        return total(build(x[:2], x[2]))

    points = np.array([[7.6, 4.9, 1.025], [-9, 4.9, 1.025], [7.6, 4.9, 0]], np.float32)
    gradient, bad = jax.jit(jax.vmap(jax.grad(traced, has_aux=True)))(points)
    assert_array_equal(bad, [False, True, True])
    for step, slope in zip(1e-5 * np.eye(3), gradient[0], strict=True):
        high, low = (by_hand(THETA, 1, x[:2], x[2]).sum() for x in points[0] + [step, -step])
        assert slope == pytest.approx((high - low) / 2e-5, rel=1e-4)


def test_a_model_as_an_argument_of_jit():
    value, bad = jax.jit(total)(build())
    assert value == pytest.approx(by_hand(THETA, 1).sum()) and not bad


@pytest.mark.slow
def test_a_traced_bad_factor_spoils_its_own_result_alone():
    def result(lumi):
        return cls(build(lumi=lumi), [9, 4], 1.0, method=Asymptotic())

    found = jax.jit(jax.vmap(result))(np.array([1.025, -1, np.nan]))
    assert_array_equal(found.status, [Status.OK, Status.BAD_INPUT, Status.BAD_INPUT])
    assert_array_equal(np.isnan(found.value), [False, True, True])


def test_negative_bins_are_a_workspaces():
    def models(fakes):
        samples = [
            ("s", [2, 3], "mu", "normfactor", None),
            ("b", [5, 0.5], "stat", "staterror", [1, 0.2]),
            ("fakes", fakes, "x", "histosys", {"hi_data": [1.5, -0.3], "lo_data": [0.8, 0.1]}),
        ]
        samples = [
            {"name": name, "data": data, "modifiers": [{"name": x, "type": kind, "data": y}]}
            for name, data, x, kind, y in samples
        ]
        workspace = {
            "channels": [{"name": "sr", "samples": samples}],
            "observations": [{"name": "sr", "data": [7, 1]}],
            "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
            "version": "1.0.0",
        }
        shape = Shape({"fakes": [1.5, -0.3]}, {"fakes": [0.8, 0.1]})
        nuisances = {"x": shape, "stat": PerChannel({"b": [1, 0.2]})}
        built = Model.from_processes({"s": [2, 3]}, {"b": [5, 0.5], "fakes": fakes}, nuisances)
        return built, read(workspace)[0]

    limits = [upper_limit(model, [7, 1], method=Asymptotic()).value for model in models([1, -0.1])]
    assert_allclose(*limits, rtol=1e-7)
    with pytest.warns(UserWarning, match="add up to less than zero") as caught:
        built, _ = models([1, -0.7])
    assert caught[0].message.channels == ("1",)
    assert_allclose(rates(built, 0), [6, 0], atol=1e-12)


def moved(nuisance, **others):
    return Model.from_processes({"s": [1, 2]}, {"b": [2, 4]}, {"x": nuisance, **others})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Model.from_processes([1], {"b": 1}), "signal is .*give a dict"),
        (lambda: Model.from_processes({}, {}), "background is .*give a dict"),
        (lambda: Model.from_processes({1: 1}, {"b": 1}), "name is a string"),
        (lambda: Model.from_processes({"b": 1}, {"b": 1}), "both a signal and a background"),
        (lambda: Model.from_processes({"s": 0}, {"b": 1}), "no signal"),
        (lambda: Model.from_processes({"s": 1}, {"b": [1, -2]}), "channel 1 is -2: the backg"),
        (lambda: Model.from_processes({"s": []}, {"b": 1}), "0 channels"),
        (lambda: Model.from_processes({"s": [[1]]}, {"b": 1}), "jax.vmap"),
        (lambda: Model.from_processes({"s": 1}, {"b": 6e9}), "the limit is 1,000,000,000"),
        (lambda: Model.from_processes({"s": 1}, {"b": 1}, names=["a", "b"]), "names has length"),
        (lambda: Model.from_processes({"s": 1}, {"b": 1}, [Free("b")]), "nuisances is .*dict"),
        (lambda: Model.from_processes({"s": np.ones(2001)}, {}), "2,001 channels"),
        (lambda: moved(Free("b"), **dict.fromkeys(map(str, range(2000)), Free("b"))), "2,001 nuis"),
        (lambda: build([7.6, np.nan]), r"background\['WW'\] in channel 1 \('1 jet'\) is nan"),
        (lambda: build(lumi=-0.1), r"nuisances\['lumi'\].up\['ggH'\] is -0.1: .*above zero"),
        (lambda: moved(1.1), "give a Scale"),
        (lambda: moved(Scale({"c": 1.1})), "'c', which is not a process; .* s, b"),
        (lambda: moved(Free(["b", "c"])), "'c', which is not a process"),
        (lambda: moved(Scale({"b": [1.1] * 3})), r"lengths differ.*up\['b'\] has 3"),
        (lambda: moved(Shape({"b": -1}, {"b": 1})), "not negative"),
        (lambda: moved(PerChannel({"b": [1, np.inf]})), "in channel 1 is inf"),
        (lambda: moved(Sideband(4, {"b": 0.5})), "channel 1 is 0.5: the nominal yield"),
        (lambda: moved(Sideband(2, {"b": [1, 2]}), y=Sideband(4, {"b": [0, 1]})), "another side"),
        (lambda: Scale(1.1), "up is 1.1"),
        (lambda: Scale({"b": "1.1"}), "give a real number"),
        (lambda: Scale({"b": 1.1}, {"s": 0.9}), "only one of up and down"),
        (lambda: Sideband(2.5, {"b": 1}), "whole number"),
        (lambda: Free([]), "give a name"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()
