import sys

import hist
import numpy as np
import pytest
import uproot
from by_hand import blend, log_normal, rates
from numpy.testing import assert_allclose, assert_array_equal

from gpjax import read

CARD = """shapes * * shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC
shapes S a shapes.root a/S$MASS
shapes * c FAKE
bin a c
observation -1 5
bin      a  a   a   c  c
process  S  B   C   S  B
process  0  1   2   0  1
rate     -1 20.1 -1 1  4
"""
S, B, C = np.array([[1.0, 2, 3], [12, 6, 2], [30, 2, 0.5]])
# The errors make 16, 1 and 4 unweighted events of B, and 9, 4 and a quarter of one of C.
ERRORS = {"S125": [0.1, 0.2, 0], "B": [3, 6, 1], "C": [10, 1, 1]}
HISTOGRAMS = {
    "S125": S,
    "B": B,
    "C": C,
    "data_obs": [40, 9, 2],
    "B_jetsUp": [15, 6, 3],
    "B_jetsDown": [11, 7, 0.5],
    "B_tiltUp": [13, 6, 1.01],
    "B_tiltDown": [10, 7, 3],
    "B_emptyUp": [0, 0, 0],
    "B_emptyDown": B,
    "B_shortUp": [1, 2],
    "B_nanUp": [1, 2, np.nan],
}
THETAS = [(0.0, 0.0), (0.3, -0.6), (1.0, -1.0), (-1.7, 0.2), (-3.5, 3.9)]


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    folder = tmp_path_factory.mktemp("templates")
    with uproot.recreate(folder / "shapes.root") as file:
        for name, values in HISTOGRAMS.items():
            edges = [0, 1, 3, 10][: len(values) + 1]
            histogram = hist.Hist(hist.axis.Variable(edges), storage=hist.storage.Weight())
            histogram[...] = np.stack([values, np.square(ERRORS.get(name, values))], axis=1)
            histogram.fill([-1, 20])
            file[f"a/{name}"] = histogram
        file["a/B_planeUp"] = np.histogram2d([1], [1])
        for name, value in (("S", 1.0), ("B", 4.0)):
            file[f"one/{name}"] = np.array([value]), np.array([0.0, 1.0])
    (folder / "broken.root").write_bytes((folder / "shapes.root").read_bytes()[:300])

    def written(block="", old="", new="", mass=125.0, header=CARD):
        (folder / "card.txt").write_text(header.replace(old, new) + block)
        return read(folder / "card.txt", mass=mass)

    return written


def sides(name):
    return (np.array(HISTOGRAMS[f"B_{name}{side}"], float) for side in ("Up", "Down"))


def fractions(name):
    return (x / x.sum() for x in sides(name))


def normalised(x):
    return np.maximum(x, 1e-9) / np.maximum(x, 1e-9).sum()


def test_bins_become_channels(card):
    model, observed = card()
    assert model.names == ("a[0]", "a[1]", "a[2]", "c")
    assert_array_equal(observed, [40, 9, 2, 5])
    assert_allclose([model.signal, model.background], [[*S, 1], [*(B * 20.1 / 20 + C), 4]])


@pytest.mark.parametrize("theta", THETAS)
def test_shape(card, theta):
    model, _ = card("jets shape - 0.5 - - 1\ntilt shape - 1 - - -\n")
    f = morphed = B / 20
    for name, x in (("jets", 0.5 * theta[0]), ("tilt", theta[1])):
        up, down = fractions(name)
        morphed = morphed + blend(x, up - f, down - f, 0.5)
    # The integrals of tilt are within 0.1% of the nominal one, so it leaves the total alone.
    total = 20.1 * log_normal(theta[0], (18.5 / 20) ** 0.5, (24 / 20) ** 0.5)
    assert_allclose(rates(model, 2, theta), [*(2 * S + total * normalised(morphed) + C), 6])
    assert (morphed < 0).any() == (theta == THETAS[-1])


@pytest.mark.parametrize("theta", THETAS)
def test_shape_of_logarithms(card, theta):
    model, _ = card("jets shapeN - 2 - - -\n")
    f, (up, down) = B / 20, fractions("jets")
    morphed = f * np.exp(blend(2 * theta[0], np.log(up / f), np.log(down / f), 1))
    total = 20.1 * log_normal(theta[0], (18.5 / 20) ** 2, (24 / 20) ** 2)
    assert_allclose(rates(model, 0, theta[:1])[:3], total * normalised(morphed) + C, rtol=1e-7)


def test_shape_or_log_normal_and_renaming(card):
    model, _ = card("jets shape? 1.3 1 0.9/1.2 - 1.5\nnuisance edit rename jets other\n")
    expected = 1.3 * S + 20.1 / 20 * np.array(HISTOGRAMS["B_jetsUp"]) + 1.2 * C
    assert_allclose(rates(model, 1, [1]), [*expected, 1 + 4 * 1.5])


def test_shape_or_log_normal_where_each_variation_has_its_own_file(card):
    header = CARD.replace("a/S$MASS", "a/S$MASS a/S$MASS").replace(
        "S a shapes", "S a shapes$SYSTEMATIC"
    )
    model, _ = card("jets shape? 1.3 - - - -\n", header=header)
    assert_allclose(rates(model, 1, [1]) - rates(model, 0, [1]), [*(1.3 * S), 1])


def test_the_shapes_line_of_a_bin_comes_before_that_of_a_process(card):
    model, _ = card(
        "", "* c FAKE", "* c FAKE\nshapes B * shapes.root a/B\nshapes C * shapes.root a/C"
    )
    assert_allclose(model.background, [*(B * 20.1 / 20 + C), 4])


def test_a_sideband_sets_a_histograms_total(card):
    model, _ = card("side gmN 10 - 2 - - -\n")
    assert_allclose(rates(model, 0, [7])[:3], 14 * B / 20 + C)


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize("mode", [1, 2])
def test_morphing_under_simulation_errors(card, theta, mode):
    model, _ = card(f"tilt shape - 1 - - -\njets shape - 1 - - -\na autoMCStats -1 0 {mode}\n")
    morphed = B
    for name, x in zip(("tilt", "jets"), theta, strict=True):
        up, down = sides(name) if mode == 2 else (20 * f for f in fractions(name))
        morphed = morphed + blend(x, up - B, down - B, 1)
    factor = log_normal(theta[1], 18.5 / 20, 24 / 20) if mode == 1 else 1
    assert model._joint().layers == 0
    assert_allclose(rates(model, 0, theta)[:3], factor * np.maximum(morphed, 1e-9) + C)


def test_simulation_errors(card):
    """The backgrounds are worth 16, 2 and 3 events, so only the first bin is over the threshold."""
    model, _ = card("k lnN 1.2 1.5 - - -\n* autoMCStats 5\n")
    local = [[0.7, -0.5, 1.3, 0], [0, 0.8, 0.4, 0], [0, 1.1, 0, 0]]
    k, s = 1.5, 2 * 1.2
    expected = [
        s * 1 + k * 12 + 30 + 0.7 * np.sqrt((s * 0.1) ** 2 + (k * 3) ** 2 + 10**2),
        s * (2 - 0.5 * 0.2) + k * 6 * 0.8 + 2 * 1.1,
        s * 3 + k * 2 * 1.3 + (0.5 + 0.4 * 1),
        6,
    ]
    assert_allclose(rates(model, 2, [1], local), expected)
    joint = model._joint()
    p = joint.parameters
    assert_array_equal(joint.split(p.fixed)[1], np.equal(local, 0))
    counts = joint.split(p.auxiliary * p.poisson)[1]
    assert_allclose(counts, [[0, 0, 4, 0], [0, 1, 0, 0], [0, 4, 0, 0]])
    assert_allclose((p.width * p.auxiliary)[p.poisson], 1)


def test_simulation_errors_follow_a_nuisance_of_one_bin_among_many(card):
    bins = 70
    rows = [
        "shapes * * shapes.root one/$PROCESS",
        "bin" + "".join(f" c{i} c{i}" for i in range(bins)),
    ]
    rows += [f"process{' S B' * bins}", f"process{' 0 1' * bins}", f"rate{' -1 -1' * bins}"]
    rows += [f"x{i} lnN{' - -' * i} - 1.5{' - -' * bins}" for i in range(bins)]
    joint = card("\n* autoMCStats 0 0 1 a description", header="\n".join(rows))[0]._joint()
    assert_allclose(joint.rates(0.0, np.ones(joint.size)), 1.5 * (4 + np.sqrt(4)))


def test_the_signal_may_count_towards_the_threshold(card):
    """With it the last bin is worth 15 events, and gets one parameter in place of two."""
    joint = card("* autoMCStats 5 1\n")[0]._joint()
    assert_array_equal(np.sum(~joint.split(joint.parameters.fixed)[1], axis=0), [1, 3, 1, 0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"mass": None}, "line 2: .*needs a mass"),
        ({"mass": 125.5}, "line 2: .*no histogram 'a/S125.5'"),
        ({"mass": "heavy"}, "mass is 'heavy'"),
        ({"old": "20.1", "new": "21"}, "line 9: .*the rate 21, .*integral 20"),
        ({"old": "-1 5", "new": "50 5"}, "line 5: .*observation 50, .*integral 51"),
        ({"old": "shapes.root", "new": "broken.root"}, "line 2: .*cannot be read"),
        ({"old": "shapes.root", "new": "card.txt"}, "line 2: .*cannot be read"),
        ({"old": "* c FAKE", "new": "* c FAKE\nshapes B a FAKE"}, "line 10: .*has no histogram"),
        ({"block": "other shape - 1 - - -"}, "line 1: .*no histogram 'a/B_otherUp'"),
        ({"block": "jets shape 1 - - - -"}, r"line 2: .*\$SYSTEMATIC"),
        ({"block": "empty shape - 1 - - -"}, "line 1: .*integral of 0"),
        ({"block": "short shape - 1 - - -"}, "line 1: .*has 2 bins"),
        ({"block": "nan shape - 1 - - -"}, "line 1: .*not finite"),
        ({"block": "plane shape - 1 - - -"}, "line 1: .*is a TH2D"),
        ({"block": "jets shape? - 0.9/1.1 - - -"}, "line 10: .*pair"),
        ({"block": "jets shape - 1 - - -\ntilt shapeN - 1 - - -"}, "line 11: .*both shape and"),
    ],
)
def test_refusals(card, arguments, words):
    with pytest.raises(ValueError, match=rf"card\.txt: {words}"):
        card(**arguments)


def test_a_missing_uproot_names_its_extra(card, monkeypatch):
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(ModuleNotFoundError, match=r"gpjax-limits\[root\]"):
        card()
