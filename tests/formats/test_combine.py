"""Limits on small cards, against those that CMS's Combine prints for the same numbers.

The limits are from its AsymptoticLimits method, in version 10.6, and are good to 0.3%. Those on a
background of 5.5 are from test/validation/reference.json in HiggsAnalysis-CombinedLimit.
"""

import warnings

import pytest
from cards import counting, write_histograms

import gpjax
from gpjax._formats.read import read_alike


def diboson(*block):
    return counting({"a": 20}, ["a sig 10", "a WW 5", "a WZ 15"], *block)


def six_events(line):
    return counting({"a": 6}, ["a sig 1", "a bkg 5.5"], line)


def control(*block):
    return counting({"sr": 12, "cr": 55}, ["sr sig 4", "sr top 10", "cr top 50"], *block)


def shapes(folder, backgrounds, *block):
    line = f"shapes * * shapes.root {folder}/$PROCESS {folder}/$PROCESS_$SYSTEMATIC\n"
    return line + counting({"a": -1}, [f"a {x} -1" for x in ("sig", *backgrounds)], *block)


HISTOGRAMS = {
    **{f"{folder}/sig": [1, 3, 5] for folder in ("morph", "negative", "scaled")},
    **{f"{folder}/data_obs": [52, 28, 13] for folder in ("morph", "negative", "scaled")},
    "morph/bkg": [50, 30, 10],
    "morph/bkg_xUp": [46, 31, 13],
    "morph/bkg_xDown": [54, 29, 7],
    "negative/top": [50, 30, 12],
    "negative/dy": [4, 2, -1.5],
    "scaled/top": [5, 3, 0.7],
    "scaled/dy": [2, 1, 3],
}
ERRORS = {
    "negative/top": [2, 2, 1],
    "negative/dy": [2, 2, 4],
    "scaled/top": [0.5, 0.4, 0.4],
    "scaled/dy": [0.2, 0.1, 0.3],
}
LUMI, TOP, STATISTICS = "lumi lnN 1.05 - -", "n rateParam * top 1 [0,5]", "* autoMCStats 10"
IN_CONTROL = LUMI, "n rateParam cr top 1 [0,5]"

# Each has its observed limit, and the median expected one where that is known.
CARDS = {
    "lnN on both": (six_events("x lnN 1.3 1.3"), 8.749, None),
    "lnN wider above": (six_events("x lnN 1 0.9/1.4"), 6.590, None),
    "lnN wider below": (six_events("x lnN 1 0.6/1.1"), 7.633, None),
    "gmM": (six_events("x gmM 0 0.3"), 7.307, None),
    "gmM on both": (six_events("x gmM 0.3 0.3"), 11.324, None),
    "gmN": (six_events("x gmN 11 0 0.5"), 7.041, None),
    "a param's range replaces a rateParam's": (
        diboson("k rateParam a WW 1 [0.9,1.1]", "k param 1 0.5"),
        *(1.1103, 1.1102),
    ),
    "a rateParam called r": (diboson(LUMI, "r rateParam a WW 1 [0,20]"), 0.914, 0.5959),
    "adding 1 does nothing": (
        diboson("x lnN - 1.5 1.4", "nuisance edit add WZ a x lnN 1 overwrite"),
        *(1.467, 1.467),
    ),
    "a renaming overwrites": (
        diboson("x lnN - 1.5 -", "y lnN - 1.3 1.4", "nuisance edit rename WW a x y"),
        *(1.467, 1.467),
    ),
    "a drop spares a rateParam": (
        control("k lnN 1.1 - -", TOP, "nuisance edit drop top cr n ifexists"),
        *(2.3267, 2.1113),
    ),
    "a freeze takes rateParams alone": (
        control("n1 lnN - 1.3 -", TOP, "nuisance edit freeze n.*"),
        *(2.6432, 2.2659),
    ),
    "flatParam": (control(LUMI, TOP, "n flatParam"), 2.2991, 2.0881),
    "shape2": (shapes("morph", ["bkg"], "x shape2 - 1"), 1.9947, 1.623),
    "shapeN2": (shapes("morph", ["bkg"], "x shapeN2 - 1"), 2.0009, 1.6311),
    "shapeU": (shapes("morph", ["bkg"], "x shapeU - 1"), 2.2549, 1.9998),
    "autoMCStats, a negative bin": (shapes("negative", ["top", "dy"], STATISTICS), 1.8565, 1.9675),
    "autoMCStats, a rateParam": (
        shapes("scaled", ["top", "dy"], "k rateParam a top 10 [0,50]", STATISTICS),
        *(2.41, 2.1223),
    ),
}
FORMULAS = {
    "of a param": (
        control(*IN_CONTROL, "t param 0 1", "m rateParam sr top @0*TMath::Power(1.2,@1) n,t"),
        *(2.4581, 2.2673),
    ),
    "alias": (control(*IN_CONTROL, "m rateParam sr top (@0) n"), 2.2991, 2.0881),
    "of an extArg": (
        control(*IN_CONTROL, "c extArg 0.8 [const]", "m rateParam sr top (((1-@0)*0.5)+@0)*@1 n,c"),
        *(2.6846, 1.7959),
    ),
    "ABCD": (
        counting(
            {"A": 7, "B": 30, "C": 24, "D": 120},
            ["A sig 3", "A qcd 1", "B qcd 1", "C qcd 1", "D qcd 1"],
            "a rateParam A qcd (@0*@1/@2) b,c,d",
            "b rateParam B qcd 30 [0,500]",
            "c rateParam C qcd 24 [0,500]",
            "d rateParam D qcd 120 [0,500]",
        ),
        *(2.5885, 2.3167),
    ),
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Read twice as the points of a scan, so that those with the same bins compile once."""
    folder, rooms, found = tmp_path_factory.mktemp("combine"), {}, {}
    write_histograms(folder / "shapes.root", HISTOGRAMS, ERRORS)
    for name in [*CARDS] * 2:
        (folder / "card.txt").write_text(CARDS[name][0])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*adding 1 has no effect")
            found[name] = read_alike(rooms, folder / "card.txt")
    return found


def check(model, observed, limit, median):
    method = gpjax.Asymptotic()
    assert gpjax.upper_limit(model, observed, method=method).value == pytest.approx(limit, 3e-3)
    if median is not None:
        band = gpjax.expected_limit(model, observed=observed, method=method)
        assert band.value[2] == pytest.approx(median, 3e-3)


@pytest.mark.filterwarnings("ignore::gpjax._api.remarks.RestsOnBound")
@pytest.mark.parametrize("name", CARDS)
def test_a_rule(models, name):
    check(*models[name], *CARDS[name][1:])


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "of a param")) for x in FORMULAS]
)
def test_a_formula(tmp_path, name):
    (tmp_path / "card.txt").write_text(FORMULAS[name][0])
    check(*gpjax.read(tmp_path / "card.txt"), *FORMULAS[name][1:])
