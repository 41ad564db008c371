"""Models of several histograms: from processes, and from axes of processes and variations."""

import hist
import jax
import numpy as np
import pytest
import uproot
from by_hand import assert_same_model, log_normal, rates_at
from numpy.testing import assert_allclose, assert_array_equal

import gpjax
from gpjax import Model, read_histograms, select
from gpjax.nuisances import Free, PerChannel, Scale, Shape

AXES = {
    "sr": hist.axis.Variable([100, 200, 400, 900], name="met", label="Missing energy [GeV]"),
    "cr": hist.axis.Regular(2, 0, 2, name="jets"),
}
TEMPLATES = {
    "sr": {
        ("stop", "nominal"): [1.5, 4, 5.5],
        ("stop", "jes_up"): [1.4, 4.5, 6.2],
        ("stop", "jes_down"): [1.7, 3.6, 5],
        ("top", "nominal"): [40, 16, 4],
        ("top", "jes_up"): [42, 19, 5.5],
        ("top", "jes_down"): [39, 14, 3],
        ("top", "showerUp"): [46, 17, 3.2],
        ("fakes", "nominal"): [6, 1.5, -0.2],
        ("data", "nominal"): [50, 15, 6],
    },
    "cr": {
        ("top", "nominal"): [200, 120],
        ("top", "jes_up"): [196, 135],
        ("top", "jes_down"): [207, 110],
        ("top", "showerUp"): [215, 118],
        ("fakes", "nominal"): [20, 5],
        ("data", "nominal"): [231, 119],
    },
}


def variances(values):
    return 0.2 * np.abs(values)


def one(region, process, variation="nominal", axis=None):
    filled = hist.Hist(axis or AXES[region], storage=hist.storage.Weight())
    values = TEMPLATES[region][process, variation]
    filled[...] = np.stack([values, variances(values)], axis=1)
    return filled


def by_region(process, variation="nominal"):
    return {
        r: one(r, process, variation) for r in TEMPLATES if (process, variation) in TEMPLATES[r]
    }


def coffea(region, rename=lambda label: label):
    templates = TEMPLATES[region]
    processes, labels = (list(dict.fromkeys(column)) for column in zip(*templates, strict=True))
    filled = hist.Hist(
        AXES[region],
        hist.axis.StrCategory(processes, name="process"),
        hist.axis.StrCategory(list(map(rename, labels)), name="variation"),
        storage=hist.storage.Weight(),
    )
    for (process, label), values in templates.items():
        filled[:, process, rename(label)] = np.stack([values, variances(values)], axis=1)
    return filled


def flat(process, variation="nominal"):
    parts = (x.get((process, variation), [0, 0]) for x in TEMPLATES.values())
    return np.concatenate(list(parts)).astype(float)


def test_regions_of_histograms_are_their_arrays(tmp_path):
    with uproot.recreate(tmp_path / "top.root") as file:
        file.update(by_region("top"))
        top = {region: file[region] for region in TEMPLATES}
    factors = np.array([1.1, 1.1, 1.3, 1, 1])
    nuisances = {
        "jes": Shape({"top": dict(reversed(by_region("top", "jes_up").items()))}),
        "stop": Shape({"top": {"sr": one("sr", "top", "showerUp")}}, {"top": {"sr": [40, 15, 4]}}),
        "stat": PerChannel({"top": top}),
        "rate": Scale({"top": {"sr": factors[:3]}}, {"top": 0.9}),
    }
    model = Model.from_processes({"stop": by_region("stop")}, {"top": top}, nuisances)
    assert model.names == ("sr[0]", "sr[1]", "sr[2]", "cr[0]", "cr[1]")
    nuisances = {
        "jes": Shape(
            {"top": flat("top", "jes_up")}, {"top": 2 * flat("top") - flat("top", "jes_up")}
        ),
        "stop": Shape({"top": [46, 17, 3.2, 200, 120]}, {"top": [40, 15, 4, 200, 120]}),
        "stat": PerChannel({"top": np.sqrt(variances(flat("top")))}),
        "rate": Scale({"top": factors}, {"top": 0.9}),
    }
    assert_same_model(
        model, Model.from_processes({"stop": flat("stop")}, {"top": flat("top")}, nuisances)
    )
    assert_allclose(rates_at(model, 0, {"rate": 0.2}), flat("top") * log_normal(0.2, 0.9, factors))

    part, counts = select(model, dict(reversed(by_region("data").items())), "sr")
    assert counts.tolist() == [50, 15, 6]
    for each in (model, part, jax.device_put(model).freeze("jes")):
        assert each._description().regions[0][2:] == ((100, 200, 400, 900), "Missing energy [GeV]")
    assert_allclose(model.with_signal({"cr": one("cr", "fakes")}).signal, [0, 0, 0, 20, 5])


def test_one_histogram_has_channels_without_names():
    model = Model.from_processes({"s": one("sr", "stop")}, {"b": one("sr", "top"), "c": 1})
    assert model.names is None and model._description().regions[0].edges == (100, 200, 400, 900)
    assert_array_equal(select(model, one("sr", "data"), "2")[1], [6])
    plain = Model.from_histograms(one("sr", "stop"), one("sr", "top"))
    assert plain.freeze("background")._description().regions[0].label == "Missing energy [GeV]"


def test_the_limit_of_cabinetrys_workspace():
    """cabinetry 0.6.0 built a workspace from `TEMPLATES`, and pyhf 0.7.6 set its limit."""
    regions = {region: coffea(region) for region in TEMPLATES}
    model, observed = read_histograms(regions, signal="stop", nuisances={"norm": Free("top")})
    assert observed.tolist() == [50, 15, 6, 231, 119]
    assert model.groups["per_channel"][2:4] == ("staterror_sr[2]", "staterror_cr[0]")
    assert_allclose(
        rates_at(model, 1, {"jes": 1}),
        flat("stop", "jes_up") + flat("top", "jes_up") + flat("fakes"),
    )
    limit = gpjax.upper_limit(model, observed, method=gpjax.Asymptotic())
    assert float(limit.value) == pytest.approx(1.376882, rel=1e-4)


def test_spellings_of_variations(tmp_path):
    model, _ = read_histograms(coffea("sr"), signal="st*")
    with uproot.recreate(tmp_path / "sr.root") as file:
        file["sr"] = coffea("sr", lambda x: x.replace("_up", "Up").replace("_down", "_Down"))
        assert_same_model(read_histograms(file["sr"], signal=["stop"])[0], model)
    lone, _ = read_histograms(coffea("sr", lambda x: x.replace("Up", "_down")), signal="stop")
    for value in (-1, 0.4, 1):
        assert_allclose(
            rates_at(lone, 1, {"shower": -value}), rates_at(model, 1, {"shower": value})
        )
    assert read_histograms(coffea("sr")[:, 0:2, "nominal"], signal="stop")[1] is None


def test_weights_without_their_squares_give_no_errors():
    filled = hist.Hist.new.StrCat(["s", "b"], name="process").Reg(1, 0, 1).Double()
    filled.fill(["s", "b"], [0.5, 0.5], weight=[1.5, 2.5])
    with pytest.warns(UserWarning, match="'b' .* no error"):
        assert not read_histograms(filled, signal="s")[0].parameters


def test_variations_as_channels_get_a_warning():
    with pytest.warns(UserWarning, match="nominal, jes_up.*read_histograms"):
        model = Model.from_histograms(coffea("sr")[:, "stop", :], coffea("sr")[:, "top", :])
    assert len(model.signal) == 12


SHIFTED = one("cr", "top", axis=hist.axis.Regular(2, 0, 3))


def built(**nuisances):
    return Model.from_processes({"stop": by_region("stop")}, {"top": by_region("top")}, nuisances)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Model.from_processes({"s": SHIFTED}, {"b": one("cr", "top")}), "different bins"),
        (lambda: Model.from_processes({"s": SHIFTED}, {"b": [1, 2, 3]}), "lengths differ"),
        (lambda: Model.from_processes({"s": {}}, {"b": 1}), "names of regions"),
        (lambda: built(x=Shape({"top": {"cr": SHIFTED}})), r"up\['top'\]\['cr'\] and .* different"),
        (lambda: built(x=Shape({"top": {"vr": SHIFTED}})), "key 'vr'; the model has sr, cr"),
        (lambda: built(x=PerChannel({"top": SHIFTED})), "one histogram; give a dict"),
        (lambda: Shape({"a": 1}, {"b": 1}), "only one of up and down"),
        (lambda: select(built(), by_region("data") | {"cr": SHIFTED}, "sr"), "different bins"),
        (lambda: select(built(), {"sr": one("sr", "data")}, "sr"), "lacks some channels"),
        (lambda: read_histograms(SHIFTED, signal="stop"), "axis named 'process'"),
        (lambda: read_histograms([SHIFTED], signal="stop"), "give a UHI histogram"),
        (lambda: read_histograms(coffea("sr"), signal="Stop"), "no process matches 'Stop'"),
        (lambda: read_histograms(coffea("sr"), signal="stop", data="obs"), "data is 'obs'"),
        (lambda: read_histograms(coffea("sr", str.upper), signal="stop"), "called 'nominal'"),
        (
            lambda: read_histograms(coffea("sr", lambda x: x.replace("Up", "")), signal="stop"),
            "the variation 'shower'",
        ),
        (
            lambda: read_histograms(
                {"sr": coffea("sr")[:, 0:2, :], "cr": coffea("cr")}, signal="stop"
            ),
            r"histograms\['sr'\] has no process 'data'",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()
