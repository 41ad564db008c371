import sys

import numpy as np
import pyhf
import pytest
import uproot
from by_hand import assert_same_model, rates_at
from cards import write_histograms
from numpy.testing import assert_allclose, assert_array_equal
from workspaces import modifier

from gpjax import read
from gpjax._formats.datacard import histograms
from gpjax._formats.datacard.text import Line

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
    contents, errors = ({f"a/{k}": v for k, v in x.items()} for x in (HISTOGRAMS, ERRORS))
    write_histograms(folder / "shapes.root", contents, errors)
    with uproot.update(folder / "shapes.root") as file:
        file["a/B_planeUp"] = np.histogram2d([1], [1])
        for name, value in (("S", 1.0), ("B", 4.0)):
            file[f"one/{name}"] = np.array([value]), np.array([0.0, 1.0])
    (folder / "broken.root").write_bytes((folder / "shapes.root").read_bytes()[:300])

    def written(block="", old="", new="", mass=125.0, header=CARD):
        (folder / "card.txt").write_text(header.replace(old, new) + block)
        return read(folder / "card.txt", mass=mass)

    return written


def sides(name):
    return [np.array(HISTOGRAMS[f"B_{name}{side}"], float) for side in ("Up", "Down")]


def normalised(x):
    return np.maximum(x, 1e-9) / np.maximum(x, 1e-9).sum()


def shift(x, nominal, up, down):
    """By pyhf's code4p, which is Combine's vertical morphing where the smooth region is ±1."""
    return pyhf.interpolators.code4p([[[down, nominal, up]]])(np.array([[x]]))[0, 0, 0]


def of_b(model, **values):
    return rates_at(model, 0, values)[:3] - C


def test_bins_become_channels(card):
    model, observed = card()
    assert model.names == ("a[0]", "a[1]", "a[2]", "c")
    assert_array_equal(observed, [40, 9, 2, 5])
    assert_allclose([model.signal, model.background], [[*S, 1], [*(B * 20.1 / 20 + C), 4]])


@pytest.mark.parametrize("kind", ["shape", "shapeN", "shape?", "shape2", "shapeN2", "shapeU"])
@pytest.mark.parametrize("scale", [0.5, 1, 2])
def test_a_nuisance_reaches_its_histograms(card, kind, scale):
    model, _ = card(f"jets {kind} - {scale} - - -\n", "20.1", "-1")
    for theta, expected in zip((1 / scale, -1 / scale, 0), (*sides("jets"), B), strict=True):
        assert_allclose(of_b(model, jets=theta), expected)
    assert model.parameters[0].upper == {"shape": 4, "shapeU": 1}.get(kind, 7)


@pytest.mark.parametrize(("jets", "tilt"), THETAS)
def test_shape(card, jets, tilt):
    model, _ = card("jets shape - 0.5 - - 1\ntilt shape - 1 - - -\n")
    # The smallest scale, 0.5, narrows the smooth region, which for tilt then ends at θ = ±0.5.
    f = B / 20
    morphed = f + 0.5 * shift(jets, f, *map(normalised, sides("jets")))
    morphed += 0.5 * shift(2 * tilt, f, *map(normalised, sides("tilt")))
    found = of_b(model, jets=jets, tilt=tilt)
    assert_allclose(found / found.sum(), normalised(morphed), atol=1e-12)
    assert (morphed < 0).any() == ((jets, tilt) == THETAS[-1])
    # The integrals of tilt are within 0.1% of the nominal one, so it leaves the total alone.
    plain, _ = card(f"jets lnN - {(18.5 / 20) ** 0.5}/{(24 / 20) ** 0.5} - - -\n")
    assert_allclose(found.sum(), of_b(plain, jets=jets).sum())
    assert rates_at(model, 0, {"jets": jets})[3] == 4


@pytest.mark.parametrize("theta", [0.15, -0.4, 1.3])
def test_shape_of_logarithms(card, theta):
    found = of_b(card("jets shapeN - 2 - - -\n")[0], jets=theta)
    logs = np.log([normalised(x) for x in (B, *sides("jets"))])
    assert_allclose(found / found.sum(), normalised(B * np.exp(shift(2 * theta, *logs))))


def test_shape_or_log_normal_and_renaming(card):
    model, _ = card("jets shape? 1.3 1 0.9/1.2 - 1.5\nnuisance edit rename jets other\n")
    expected = 1.3 * S + 20.1 / 20 * np.array(HISTOGRAMS["B_jetsUp"]) + 1.2 * C
    assert_allclose(rates_at(model, 1, {"other": 1}), [*expected, 1 + 4 * 1.5])


def test_shape_or_log_normal_where_each_variation_has_its_own_file(card):
    header = CARD.replace("a/S$MASS", "a/S$MASS a/S$MASS").replace(
        "S a shapes", "S a shapes$SYSTEMATIC"
    )
    model, _ = card("jets shape? 1.3 - - - -\n", header=header)
    assert_allclose(rates_at(model, 1, {"jets": 1}) - model.background, [*(1.3 * S), 1])


def test_the_shapes_line_of_a_bin_comes_before_that_of_a_process(card):
    model, _ = card(
        "", "* c FAKE", "* c FAKE\nshapes B * shapes.root a/B\nshapes C * shapes.root a/C"
    )
    assert_allclose(model.background, [*(B * 20.1 / 20 + C), 4])


def test_a_sideband_sets_a_histograms_total(card):
    model, _ = card("side gmN 10 - 2 - - -\n")
    assert_allclose(of_b(model, side=7), 14 * B / 20)


@pytest.mark.parametrize(("jets", "tilt"), THETAS)
def test_raw_morphing_is_histosys(card, jets, tilt):
    model, _ = card("tilt shape - 1 - - -\njets shape - 1 - - -\na autoMCStats -1 0 2\n")
    morphed = B + shift(jets, B, *sides("jets")) + shift(tilt, B, *sides("tilt"))
    assert not model.groups["per_channel"]
    assert_allclose(of_b(model, jets=jets, tilt=tilt), np.maximum(morphed, 1e-9), atol=1e-12)


def test_under_simulation_errors_a_floor_is_not_renormalised(card):
    plain, simulated = (
        of_b(card(f"jets shape - 1 - - -\n{line}", "20.1", "-1")[0], jets=-3.5)
        for line in ("", "a autoMCStats -1")
    )
    assert simulated[2] < 1e-8 and simulated.sum() > 1.05 * plain.sum()
    assert_allclose(simulated[0] / simulated[1], plain[0] / plain[1])


def own(model):
    return sorted(name.removeprefix("prop_bina_bin") for name in model.groups["per_channel"])


SEPARATE = ["1_B", "1_C", "1_S", "2_B", "2_C"]


@pytest.mark.parametrize(
    ("block", "names"),
    [
        # The backgrounds are worth 16, 2 and 3 events, and with the signal 17, 3 and 15.
        ("* autoMCStats 5", ["0", *SEPARATE]),
        ("* autoMCStats 1", ["0", "1", "2"]),
        ("* autoMCStats 2", ["0", "1_B", "1_C", "1_S", "2"]),
        ("* autoMCStats 16", ["0_B", "0_C", "0_S", *SEPARATE]),
        ("* autoMCStats 5 1", ["0", "1_B", "1_C", "1_S", "2"]),
        # With ten times as much of C they are worth 10, 5 and 0.
        *(
            (f"{lines}\n* autoMCStats 4", ["0", "1", "2_B", "2_C"])
            for lines in (
                "k rateParam a C 10",
                "k rateParam a C 1\nk param 10 1",
                "k rateParam a C @0*@1 x,y\nx extArg 2\ny extArg 5",
            )
        ),
    ],
)
def test_which_bins_pool_their_errors(card, block, names):
    assert own(card(block)[0]) == names


@pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
def test_simulation_errors_are_histfactorys(card):
    """Pooled they are a staterror, and for few events a shapesys, at the same number of σ."""

    def pdf(kind, name):
        samples = [{"name": "S", "data": [*S], "modifiers": [modifier("mu", "normfactor")]}] + [
            {"name": x, "data": [*values], "modifiers": [modifier(name or x, kind, ERRORS[x])]}
            for x, values in (("B", B), ("C", C))
        ]
        return pyhf.Model({"channels": [{"name": "a", "samples": samples}]}, poi_name="mu")

    pooled, theta = pdf("staterror", "all"), np.array([0.7, -0.5, 0.3])
    factors = 1 + theta * pooled.config.param_set("all").width()
    values = {f"prop_bina_bin{i}": x for i, x in enumerate(theta)}
    found = rates_at(card("* autoMCStats 0")[0], 0, values)
    assert_allclose(found[:3], pooled.expected_actualdata([0, *factors]))

    model, _ = card("* autoMCStats 100")
    p, names = model._joint().parameters, [p.name for p in model.parameters]
    places = model._index().theta[[names.index(f"prop_bina_bin{i}_B") for i in range(3)]]
    counts = pdf("shapesys", None).config.param_set("B").auxdata
    assert p.poisson[places].all()
    assert_allclose([p.auxiliary[places], 1 / p.width[places]], [counts, counts])
    # C has under one event in its last bin, which makes its error Gaussian.
    values = {"prop_bina_bin1_B": 0.5, "prop_bina_bin2_C": 0.4}
    assert_allclose(rates_at(model, 0, values)[:3], [42, 3 + 2, 2 + 0.5 + 0.4])


def test_a_pooled_error_holds_the_signals_and_follows_the_factors(card):
    model, _ = card("k lnN 15 4 - - -\n* autoMCStats 5\n")
    low, high = (rates_at(model, 6, {"k": 1, "prop_bina_bin0": x})[0] for x in (0, 1))
    # The errors of S, B and C have become 9, 12 and 10.
    assert high - low == pytest.approx(np.linalg.norm([9, 12, 10]))


def test_a_histogram_of_one_bin_is_a_counting_column(card):
    header = "bin a a\nprocess S B\nprocess 0 1\nrate 1 4\nx lnN 1.1 0.8/1.3\n"
    with_shapes, _ = card(header="shapes * * shapes.root one/$PROCESS\n" + header)
    assert_same_model(with_shapes, card(header=header, mass=None)[0])


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_type_of_histogram_reads_as_in_uproot(tmp_path, dtype, weighted):
    axis = uproot.writing.identify.to_TAxis("xaxis", "title" * 99, 3, 0, 3)
    squares = np.array([9, 0.5, 2, 0, 9] * weighted, ">f8")
    values = np.array([7, 3, -1, 100, 7], f">{dtype}")
    with uproot.recreate(
        tmp_path / "one.root", compression=None if weighted else uproot.ZLIB(1)
    ) as f:
        f["h"] = uproot.writing.identify.to_TH1x("h", "", values, 1, 1, 1, 1, 1, squares, axis)
    with uproot.open(tmp_path / "one.root") as file:
        found = histograms._read(Line(1, []), file, "h", "h")
        assert_array_equal(found.values, file["h"].values())
        assert_array_equal(found.variances, abs(file["h"].variances()))
        assert found.axis.edges() == (0, 1, 2, 3) and found.axis.title == "title" * 99


def saved(folder, values, block="", rate=-1, signal=(1.0, 2.0, 3.0), axis=None, **members):
    """A card whose histograms have no Sumw2. `members` are the background's."""
    to = uproot.writing.identify
    with uproot.recreate(folder / "own.root") as file:
        for name, bins in {"S": signal, "B": values}.items():
            x = axis if name == "B" and axis else to.to_TAxis("xaxis", "", 3, 0, 3)
            contents, own = np.array([0, *bins, 0], ">f8"), members if name == "B" else {}
            file[name] = to.to_TH1x(name, "", contents, *[1] * 5, np.zeros(0), x, **own)
    header = f"shapes * * own.root $PROCESS\nbin a a\nprocess S B\nprocess 0 1\nrate -1 {rate}\n"
    (folder / "card.txt").write_text(header + block)
    return read(folder / "card.txt")[0]


def test_entries_in_a_buffer_are_refused_unless_the_bins_have_them(tmp_path):
    def buffer(entries):
        return {"fBufferSize": 5, "fBuffer": np.array([entries, 1, 0.5, 1, 1.5], ">f8")}

    with pytest.raises(ValueError, match="'B' in own.root was saved with 2 entries .* buffer"):
        saved(tmp_path, [0, 0, 0], **buffer(2))
    assert_allclose(saved(tmp_path, [1, 1, 0], **buffer(-2)).background, [1, 1, 0], atol=1e-8)


@pytest.mark.parametrize(("rate", "total"), [(-1, 15), (11, 11)])
def test_a_range_on_an_axis_warns(tmp_path, monkeypatch, rate, total):
    unpack = histograms.th1.unpack
    # uproot cannot write the bit that turns a range on, so it is set in the bytes that are read.
    plain = b"\x05xaxis\x05range"

    def with_range(data, kind):
        at, data = data.find(plain), bytearray(data)
        data[at - 2] |= 0x08 * (at > 0)
        return unpack(bytes(data), kind)

    monkeypatch.setattr(histograms.th1, "unpack", with_range)
    axis = uproot.writing.identify.to_TAxis("xaxis", "range", 3, 0, 3, fFirst=2, fLast=3)
    with pytest.warns(UserWarning, match="'B' in own.root .* range .* 3 bins .* only 2"):
        assert saved(tmp_path, [4, 5, 6], rate=rate, axis=axis).background.sum() == pytest.approx(
            total
        )


def test_weighted_contents_without_their_squares_warn_where_the_errors_count(tmp_path):
    with pytest.warns(UserWarning, match="no Sumw2 was saved with the weighted 'B' in own.root;"):
        saved(tmp_path, [4.5, 5, 6], "a autoMCStats 0")
    saved(tmp_path, [4.5, 5, 6])
    model = saved(tmp_path, [4, 5, 6], "a autoMCStats 0\nx lnN 1.1 -\nk rateParam a B 1")
    assert [p.frozen for p in model.freeze("autoMCStats").parameters] == [0, 0, 1, 1, 1]


def test_a_signals_negative_bins_warn(tmp_path):
    with pytest.warns(UserWarning, match="a signal has negative bins.*'S' in own.root"):
        model = saved(tmp_path, [4, 5, 6], signal=[6, 2, -4])
    assert_allclose(model.signal, [3, 1, 0], atol=1e-8)


def test_a_region_keeps_its_edges(card):
    first, counting = card()[0]._description().regions
    assert (first.edges, counting.edges) == ((0, 1, 3, 10), None)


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
