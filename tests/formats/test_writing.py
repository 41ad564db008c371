"""Written files, read again by gpjax and by pyhf."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pyhf
import pytest
import uproot
from by_hand import log_constraint
from cards import counting, point_of, rates_by_name, write_histograms
from numpy.testing import assert_allclose, assert_array_equal
from workspaces import random_workspace

import gpjax
from gpjax._api.writing import write
from gpjax._formats.export.changes import Renamed, WrittenOtherwise
from gpjax.nuisances import Formula, Free, PerChannel, Scale, Shape, Sideband

pytestmark = pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
STORED = Path(__file__).parent / "written"

HISTOGRAMS = {
    "sig": [1, 3, 5],
    "top": [50, 30, 2],
    "dy": [4, -0.5, 1.5],
    "data_obs": [52, 28, 6],
    "top_xUp": [46, 31, 8],
    "top_xDown": [54, 29, 0.5],
    "top_yUp": [50.1, 30, 2],
    "top_yDown": [49.9, 30.1, 2],
    "dy_xUp": [4.4, -0.55, 1.65],
    "dy_xDown": [3.6, -0.45, 1.35],
    "sig_yUp": [1, 3, 5],
    "sig_yDown": [1, 3, 5],
}
ERRORS = {"sig": [0.1, 0.1, 0.3], "top": [2, 2, 1.1], "dy": [1, 1, 2]}
COLUMNS = ["a sig -1", "a top -1", "a dy -1", "b sig 0.5", "b top 20", "b dy 3"]
SHAPES = "shapes * a h.root $PROCESS $PROCESS_$SYSTEMATIC\nshapes * b FAKE\n"
BLOCKS = {
    "priors": """l[nofloat] lnN 1.1 0.8/1.3 - 1.1 - 1.2
        u lnU - - 2 - - 1.5
        n gmN 6 - - - - - 0.5
        m gmM - 0.2 - - 0.2 -
        g group = l u""",
    "scaled templates": "x shape - 1 0.5 - - -\ny shape - 0.9 - - - -",
    "idle template": "y shape 1 - - - - -",
    "logarithms": "x shapeN - 0.5 1 - - -",
    "flat template": "x shapeU - 1 1 - - -",
    "either": "x shape? - 1 - - 1.2 0.7/1.1",
    "errors": "x shape - 1 - - - -\nk rateParam * top 2 [0,9]\na autoMCStats 10",
    "errors with the signal": "x shapeN - 1 - - - -\na autoMCStats 3 1",
    "raw": "x shape - 0.5 1 - - -\na autoMCStats 0 0 2",
    "formulas": """c extArg 2 [const]
        t param 1 -0.1/+0.2 [0.2,3]
        k rateParam b top 1.5
        f rateParam a top -(1-@0-@1*2)/(@2/4)^2-min(@1,3.)+1 k,t,c
        h rateParam * dy @0*1e-1 f
        l lnN 1.1 - - - - -
        nuisance edit freeze l""",
    "of r": "f rateParam * top 1+sqrt(@0)/9 r\nr rateParam b sig 1",
}


@pytest.fixture
def card(tmp_path):
    write_histograms(tmp_path / "h.root", HISTOGRAMS, ERRORS)

    def read(block):
        (tmp_path / "in.txt").write_text(SHAPES + counting({"a": -1, "b": 25}, COLUMNS, block))
        return gpjax.read(tmp_path / "in.txt")

    return read


def written(path, model, observed):
    """The model as it is read again, its new names, and the names that were said to differ."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write(path, model, observed)
    told = [warning.message for warning in caught]
    with warnings.catch_warnings(action="ignore"):
        again, counts = gpjax.read(path)
    assert observed is None or np.array_equal(counts, observed)
    names = {old: new for x in told if isinstance(x, Renamed) for old, new in x.names}
    return again, names, {name for x in told if isinstance(x, WrittenOtherwise) for name in x.names}


def assert_same_likelihood(model, again, names=None, but=()):
    """At random points, at which the parameters in `but` stay where they start."""
    rng, names = np.random.default_rng(0), names or {}
    floating = [p for p in (*model.pois, *model.parameters) if not p.frozen and p.name not in but]
    constraints = []
    for _ in range(4):
        draws = [p.nominal + 1.5 * rng.normal() * (p.sigma or 0.2) for p in floating]
        old = {
            p.name: np.clip(x, p.lower + 1e-3, p.upper)
            for p, x in zip(floating, draws, strict=True)
        }
        new = {names.get(name, name): value for name, value in old.items()}
        assert_allclose(rates_by_name(again, new), rates_by_name(model, old), 1e-9, 1e-7)
        with jax.enable_x64(True):
            for own, values in ((model, old), (again, new)):
                p = own._joint().parameters
                constraints.append(log_constraint(p, point_of(own, values)[1:], p.auxiliary))
    assert_allclose(np.diff(constraints[::2]), np.diff(constraints[1::2]), atol=1e-8)


@pytest.mark.parametrize("name", BLOCKS)
def test_a_card_keeps_its_likelihood_and_all_its_settings(card, tmp_path, name):
    model, observed = card(BLOCKS[name])
    again, names, differing = written(tmp_path / "out.txt", model, observed)
    assert not names and not differing and again.groups == model.groups
    assert_same_likelihood(model, again)
    assert again._description().regions == model._description().regions
    if name != "idle template":
        assert [p.upper for p in again.parameters] == [p.upper for p in model.parameters]


@pytest.mark.parametrize("seed", range(2))
def test_a_workspace_keeps_its_likelihood_in_pyhf_too(tmp_path, seed):
    original = random_workspace(seed)
    model, observed = gpjax.read(original)
    again, names, differing = written(tmp_path / "out.json", model, observed)
    assert not names and not differing
    assert_same_likelihood(model, again)
    rng, found = np.random.default_rng(seed), []
    values = {p.name: p.nominal + rng.uniform(-0.3, 0.3) for p in model.parameters} | {"mu": 0.7}
    for content in (original, json.loads((tmp_path / "out.json").read_text())):
        pdf = (workspace := pyhf.Workspace(content)).model()
        found.append(pdf.logpdf([values[x] for x in pdf.config.par_names], workspace.data(pdf)))
    assert_allclose(*found, rtol=1e-10)


def built(names=("sr", "cr")):
    nuisances = {
        "jes": Shape({"top": [22, 49]}, {"top": [19, 52]}),
        "mc": PerChannel({"top": [1, 2], "dy": [0.5, 0.5]}),
        "k": Free("top"),
        "side": Sideband(4, {"fakes": [0.5, 0]}),
    }
    background = {"top": [20, 50], "dy": [3, -1], "fakes": [2, 0]}
    return gpjax.Model.from_processes({"sig": [6, 0]}, background, nuisances, names=names), [24, 55]


def independent(prior):
    return gpjax.Model([1, 2, 1], [5, 7, 3], [1, 2, 0], signal_sigma=[0.1, 0, 0], prior=prior), [
        5,
        6,
        2,
    ]


MODELS = {
    "built": built,
    "frozen": lambda: (built()[0].freeze("jes", {"k": 1.2, "side": 3}), built()[1]),
    "selected": lambda: gpjax.select(*built(), "sr"),
    "combined": lambda: gpjax.combine([built(), independent("truncated_normal")]),
    "gamma": lambda: independent("gamma"),
    "no background": lambda: (gpjax.Model([1, 2], [0, 0], [0, 1]), [0, 1]),
    "numbers": lambda: (
        built()[0].parametrize({"sig": "s", "dy": [2, -3]}, {"s": (1, 0, None)}),
        built()[1],
    ),
}


@pytest.mark.parametrize("suffix", [".txt", ".json"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_that_a_format_can_hold_keeps_its_likelihood(tmp_path, name, suffix):
    model, observed = MODELS[name]()
    again, names, differing = written(tmp_path / f"out{suffix}", model, observed)
    assert differing <= {"s", "background[0]", "background[1]", "signal[0]"}
    assert name in ("gamma", "numbers") or not differing
    assert_same_likelihood(model, again, names | {"s": "s"})


def test_what_differs_in_the_other_format_is_named(card, tmp_path):
    model, observed = card("l lnN 1.1 - - - - -\nx shape - 1 - - - -\nk rateParam * dy 1")
    again, names, differing = written(tmp_path / "out.json", model, observed)
    assert differing == {"l", "x"}
    assert_same_likelihood(model, again, names, but=differing)
    for values in ({"l": 1, "x": -1}, {"l": -2, "x": 1}):
        assert_allclose(rates_by_name(again, values), rates_by_name(model, values))

    model, observed = gpjax.read(random_workspace(0))
    again, names, differing = written(tmp_path / "out.txt", model, observed)
    assert {"jets", "theory", "sideband_search[0]"} <= differing
    assert not {"lumi", "top_rate", "simulation_search[0]", "fake_rate[1]"} & differing


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".txt", ".json"])
def test_the_other_format_keeps_the_limit(card, tmp_path, suffix):
    block = f"{BLOCKS['errors']}\nl lnN 1.1 1.2 - 1.1 1.2 -\nm gmM - - 0.2 - - 0.2"
    model, observed = card(block) if suffix == ".json" else gpjax.read(random_workspace(1))
    again = written(tmp_path / f"out{suffix}", model, observed)[0]
    limits = (
        gpjax.upper_limit(x, observed, method=gpjax.Asymptotic()).value for x in (model, again)
    )
    assert_allclose(*limits, rtol=0.01)


def test_pyhf_finds_our_cls_on_a_combination(tmp_path):
    model, observed = gpjax.combine([built(), built()], separate="side")
    assert not written(tmp_path / "out.json", model, observed)[2]
    workspace = pyhf.Workspace(json.loads((tmp_path / "out.json").read_text()))
    pdf = workspace.model()
    theirs = pyhf.infer.hypotest(1.5, workspace.data(pdf), pdf)
    assert_allclose(gpjax.cls(model, observed, 1.5, method=gpjax.Asymptotic()).value, theirs, 2e-3)


def test_correlated_backgrounds_keep_their_covariance(tmp_path):
    model = gpjax.Model([1, 2], [50, 70], [3, 2], correlation=[[1, -0.6], [-0.6, 1]])
    for suffix in (".txt", ".json"):
        again, _, differing = written(tmp_path / f"out{suffix}", model, [50, 66])
        root = [rates_by_name(again, {p.name: 1, "s": 0}) - [50, 70] for p in again.parameters]
        assert_allclose(np.transpose(root) @ root, [[9, -3.6], [-3.6, 4]], 1e-6)
        assert differing == {"background[0]", "background[1]"}


@pytest.mark.parametrize("theta", [-1.4, 0.3])
def test_a_systematic_that_is_frozen_off_its_centre_goes_into_a_cards_yields(card, tmp_path, theta):
    for (model, observed), name in (
        (card(BLOCKS["either"]), "x"),
        (gpjax.read(random_workspace(0)), "jets"),
    ):
        model = model.freeze(
            {name: theta}, *[p.name for p in model.parameters if "sideband" in p.name]
        )
        again, _, differing = written(tmp_path / "out.txt", model, observed)
        assert name in differing
        assert_allclose(again.background, model.background, atol=1e-6)


def test_names_never_break_a_card_or_become_one(tmp_path):
    odd = ["a b", "a_b", "a/b", "x\nrate 1", "#", "1", "data_obs", "r", "--", "é", "$MASS", "*"]
    nuisances = {name: Scale({name: 1.1 + i / 10}) for i, name in enumerate(odd)}
    background = {name: np.full(12, 1.0 + i) for i, name in enumerate(odd)}
    del background["*"], nuisances["*"]
    nuisances["shape"] = Shape({"#": np.full(12, 6)}, {"#": np.full(12, 4.5)})
    model = gpjax.Model.from_processes({"sig": np.ones(12)}, background, nuisances, names=odd)
    again, _, differing = written(tmp_path / "my card.txt", model, np.arange(12))
    assert not differing and len(set(again.names)) == 12 and again.names[1] == "a_b"
    new = {old.name: new.name for old, new in zip(model.parameters, again.parameters, strict=True)}
    assert_same_likelihood(model, again, new)


def test_masks_and_missing_counts_are_told(tmp_path):
    model, _ = built()
    with pytest.warns(UserWarning) as caught:
        write(tmp_path / "out.json", model.mask("cr"))
    reasons = {x.message.names: x.message.reason for x in caught if "reason" in vars(x.message)}
    assert "no masks" in reasons["cr",] and "background stands in" in reasons["sr",]
    assert_array_equal(gpjax.read(tmp_path / "out.json")[1], [25])
    written(tmp_path / "out.txt", model, None)
    assert gpjax.read(tmp_path / "out.txt")[1] is None


def test_what_would_be_another_model_is_refused(card, tmp_path):
    formula = {"k": Free(), "f": Formula(lambda k: k**2, "k", "b")}
    python = gpjax.Model.from_processes({"a": 1}, {"b": 2}, formula)
    for name, model, words in (
        ("out.json", card(BLOCKS["formulas"])[0], "cannot hold the formula 'f'; write a datacard"),
        ("out.json", card("r rateParam * sig 1\nl lnN 1.1 - - 1.1 - -")[0], "square of 'r'"),
        ("out.txt", python, "'f' is a Python function"),
        ("out.yaml", python, "tells no format"),
    ):
        with pytest.raises(ValueError, match=words):
            write(tmp_path / name, model)
    assert not list(tmp_path.glob("out*"))


def test_a_failed_write_leaves_the_card_and_its_histograms(card, tmp_path, monkeypatch):
    paths = write(tmp_path / "out.txt", *card(BLOCKS["either"]))
    assert [path.name for path in paths] == ["out.txt", "out.gpjax.root"]
    with uproot.open(paths[1]) as file:
        assert_allclose(file["a/top/xUp"].values(), HISTOGRAMS["top_xUp"])
    other, before = card(BLOCKS["errors"]), {x: x.read_bytes() for x in tmp_path.glob("*out*")}
    write_bytes = Path.write_bytes

    def full(path, data):
        if data.startswith(b"root"):
            raise OSError(28, "No space left on device")
        return write_bytes(path, data)

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space"):
        write(tmp_path / "out.txt", *other)
    assert before == {x: x.read_bytes() for x in paths} and not list(tmp_path.glob(".*"))


def test_files_that_were_written_earlier_keep_their_meaning(card):
    stored, observed = gpjax.read(STORED / "card.txt")
    assert_array_equal(observed, [52, 28, 6, 25])
    assert_same_likelihood(card(BLOCKS["errors"])[0], stored)
    stored, observed = gpjax.read(STORED / "workspace.json")
    assert_array_equal(observed, [24, 55])
    names = {"mc[0]": "mc_sr[0]", "mc[1]": "mc_cr[0]", "side": "side[0]"}
    assert_same_likelihood(built()[0], stored, names)
