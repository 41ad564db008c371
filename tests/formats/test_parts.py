"""Files in a combination, against the one file that holds them all."""

import warnings

import jax
import numpy as np
import pyhf
import pytest
from by_hand import assert_same_model, rates_at
from cards import counting, rates_by_name
from numpy.testing import assert_allclose
from workspaces import modifier

import gpjax
from gpjax._notices import Refusal

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver")
SEARCH, CONTROL = ["sr sig 4", "sr top 10"], ["cr sig 0.1", "cr top 50", "cr other 5"]


@pytest.fixture
def cards(tmp_path):
    """The paths of a search and of a control region, and the model of their joined text."""

    def written(search, control, joined=True):
        texts = {
            "sr": counting({"sr": 12}, SEARCH, *search),
            "cr": counting({"cr": 55}, CONTROL, *control),
            "all": counting({"sr": 12, "cr": 55}, SEARCH + CONTROL, *search, *control),
        }
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
        return [tmp_path / "sr", tmp_path / "cr"], joined and gpjax.read(tmp_path / "all")[0]

    return written


def alone(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no effect")
        return gpjax.read(path)


@pytest.mark.parametrize(
    ("search", "control"),
    [
        (["k rateParam sr top 2 [0,9]"], ["k param 1.1 0.05"]),
        (["k param 1 -0.1/+0.2 [0.5,3]"], ["k rateParam cr top 1"]),
        (["k rateParam sr top 1 [0.9,1.1]"], ["k rateParam cr top 1", "k param 1 0.5"]),
        (["k rateParam sr top 1 [0,9]"], ["k extArg 2 [const]"]),
        (["c extArg 1 [0,9]", "k rateParam sr top 2*@0 c"], ["c param 1 0.1"]),
    ],
)
def test_a_cards_constraint_reaches_the_others_factor(cards, search, control):
    paths, joined = cards(search, control)
    assert_same_model(gpjax.combine(paths)[0], joined)
    assert_same_model(gpjax.combine([alone(path) for path in paths])[0], joined)
    assert_same_model(gpjax.combine([paths[0], alone(paths[1])])[0], joined)


def test_a_spare_constraint_lasts_through_a_combination(cards):
    paths, joined = cards(["k rateParam sr top 2"], ["k param 1 0.05"])
    inner = gpjax.combine([alone(paths[1]), alone(paths[1])])
    assert gpjax.combine([paths[0], inner])[0].parameters == joined.parameters


def test_a_formula_takes_its_arguments_from_another_part(cards):
    control = "n rateParam cr top 1 [0,5]", "c extArg 3 [0,9]", "m rateParam cr other @0*@1 c,n"
    paths, joined = cards(["k rateParam sr top @0/@1+@2 m,n,t"], [*control, "t param 0 1"])
    assert_same_model(gpjax.combine(paths)[0], joined)
    assert_same_model(gpjax.combine([paths[0], alone(paths[1])])[0], joined)
    with pytest.raises(ValueError, match="sr: line 7: the formula 'k' takes 'n'"):
        gpjax.combine(paths, separate="n*")


def test_a_separate_factor_stays_free(cards):
    paths, _ = cards(["k rateParam sr top 1"], ["k param 1 0.05"])
    with pytest.warns(UserWarning, match="the param 'k' has no effect"):
        model, _ = gpjax.combine(paths, separate="k")
    assert model.groups["free"] == ("ch1/k",)


def test_two_constraints_are_refused_in_pythons_words_and_the_commands(cards):
    lines = [["k rateParam * top 1", f"k param 1 {sigma}"] for sigma in (0.1, 0.2)]
    with pytest.raises(Refusal, match=r"1 ± 0.1 in 'ch1' .* separate=\['k'\]") as caught:
        gpjax.combine(cards(*lines, joined=False)[0])
    assert caught.value.flags.endswith("--separate 'k'")


def test_ranges_that_differ_between_cards_warn(cards):
    paths, _ = cards(["k rateParam * top 1 [0,5]"], ["k rateParam * top 1 [0.5,9]"], joined=False)
    with pytest.warns(UserWarning, match=r"'k' has different ranges .* \[0.5,5\]; .* \[0,5\]"):
        gpjax.combine(paths)


def test_a_signal_that_is_a_background_elsewhere_warns(cards):
    paths, _ = cards([], [])
    paths[1].write_text(paths[1].read_text().replace("sig", "vh").replace("other", "sig"))
    with pytest.warns(UserWarning, match="'sig' is a signal in 'ch1' and a background in 'ch2'"):
        gpjax.combine(paths)


def test_a_linear_card_shares_r_with_one_that_is_not(cards):
    paths, joined = cards(["m rateParam sr top 1+@0^2 r"], [])
    linear = gpjax.Model([2], [3], names=["own"]), [1]
    model, _ = gpjax.combine(paths)
    assert [p.name for p in model.pois] == ["r"]
    assert_allclose(rates_by_name(model, {"r": 3}), rates_by_name(joined, {"r": 3}))
    mixed, _ = gpjax.combine([paths[0], linear])
    assert [p.name for p in mixed.pois] == ["r", "s"]
    assert_allclose(rates_by_name(mixed, {"r": 3, "s": 5}), [12 + 100, 13])
    assert [p.name for p in gpjax.select(mixed, None, "ch2/*")[0].pois] == ["s"]


def test_masks_and_the_strengths_range_are_carried(cards):
    search, control = map(gpjax.read, cards([], [], joined=False)[0])
    first = search[0].with_ranges({"s": (-1, 9)}), search[1]
    pair, counts = gpjax.combine({"a": control, "b": control})
    second = pair.with_ranges({"s": (-3, 4)}).mask("a/*"), counts
    model, observed = gpjax.combine([first, second])
    assert [(p.lower, p.upper) for p in model.pois] == [(-1, 4)]
    assert_allclose(model._joint().yields.counted, [1, 0, 1])
    assert_allclose(gpjax.select(model, observed, "*cr")[0]._joint().yields.counted, [0, 1])


def workspace(channel, poi, **samples):
    """Each sample is its yields, and then the names of its factors; `shape` is a shapefactor."""
    kinds, size = {"shape": "shapefactor"}, len(next(iter(samples.values()))[0])
    listed = [
        {
            "name": name,
            "data": data,
            "modifiers": [modifier(x, kinds.get(x, "normfactor")) for x in factors],
        }
        for name, (data, *factors) in samples.items()
    ]
    return {
        "channels": [{"name": channel, "samples": listed}],
        "observations": [{"name": channel, "data": [40] * size}],
        "measurements": [{"name": channel, "config": {"poi": poi, "parameters": []}}],
        "version": "1.0.0",
    }


def assert_pyhfs(model, parts):
    peer = pyhf.Workspace.combine(*map(pyhf.Workspace, parts)).model()
    point = np.random.default_rng(0).uniform(0.5, 2, peer.config.npars)
    values = dict(zip(peer.config.par_names, point, strict=True))
    s = values.pop(peer.config.poi_name)
    names = {p.name.removeprefix("ch1/"): p.name for p in model.parameters}
    assert set(names) == set(values)
    values = {names[name]: value for name, value in values.items()}
    assert_allclose(rates_at(model, s, values), peer.expected_actualdata(point))


SR = workspace("a", "mu", sig=([4, 6], "mu"), top=([30, 20], "k"), fakes=([8, 3], "shape"))


def test_a_shapefactor_ties_the_bins_of_two_workspaces():
    parts = [SR, workspace("b", "mu", fakes=([80, 30], "shape"))]
    assert_pyhfs(gpjax.combine(parts)[0], parts)
    assert_pyhfs(gpjax.combine(list(map(gpjax.read, parts)))[0], parts)
    apart, _ = gpjax.combine(parts, separate="shape")
    assert len(apart.parameters) == 5
    thrice, _ = gpjax.combine([gpjax.combine(parts), gpjax.select(*gpjax.read(parts[1]), "b[1]")])
    assert_allclose(rates_at(thrice, 0, {"shape[1]": 2}), [38, 26, 80, 60, 60])
    with pytest.warns(UserWarning, match="'shape' is a shapefactor on different numbers of bins"):
        gpjax.combine([SR, workspace("b", "mu", fakes=([1, 2, 3], "shape"))])


@pytest.mark.parametrize(
    ("control", "words"),
    [
        (workspace("b", "k", top=([50], "k"), other=([5],)), "'k' .* not the signal strength"),
        (workspace("b", "k", top=([50], "k"), sig=([1], "mu")), "'k' .* not|'mu' .* in 'ch2' too"),
        (workspace("b", "", top=([50], "k"), sig=([1], "mu")), "'mu' .* in 'ch2' too"),
    ],
)
def test_the_first_workspace_names_the_signal_strength(control, words):
    with pytest.warns(UserWarning, match=words):
        model, _ = gpjax.combine([SR, control])
    assert_pyhfs(model, [SR, control])


def test_two_searches_share_the_strength_whatever_they_call_it():
    with pytest.warns(UserWarning, match="'nu' of 'ch2' and 'mu' of 'ch1' are both"):
        model, _ = gpjax.combine([SR, workspace("b", "nu", sig=([2], "nu"), top=([5],))])
    assert_allclose(model.signal, [4, 6, 2])


def test_cards_combine_as_arguments_of_a_jit(cards):
    paths, _ = cards(
        ["k rateParam sr top 2", "l lnN 1.1 -"], ["k param 1.5 0.1", "l lnN 1.2 - -"], False
    )
    models = [alone(path)[0] for path in paths]

    @jax.jit
    def background(first, second):
        return gpjax.combine([(first, None), (second, None)])[0].background

    assert_allclose(background(*models), [15, 55], 1e-6)
    clash = models[0].freeze({"l": 1.0}), models[1].freeze({"l": -1.0})
    assert np.isnan(
        jax.jit(lambda *x: gpjax.combine([(y, None) for y in x])[0].signal)(*clash)
    ).all()
