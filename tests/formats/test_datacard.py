import codecs
import re

import jax
import numpy as np
import pytest
from by_hand import assert_same_model, rates_at
from numpy.testing import assert_allclose, assert_array_equal

from gpjax import read, upper_limit
from gpjax._formats.read import read_alike

HEADER = """A title, with words
imax 2 bins
jmax 2
kmax *
----
bin a b
observation 3 8
bin      a  a    a    b  b
process  S  B    C    S  B
process  0  1    2    0  1
rate     1  2.0  0.5  3  6
----
"""
LUMI = "lumi lnN 1.1 1.1 - 1.1 1.2\n"


@pytest.fixture
def card(tmp_path):
    def written(block="", *changes, header=HEADER, **options):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in header
            header = header.replace(old, new)
        (tmp_path / "card.txt").write_text(header + block)
        return read(tmp_path / "card.txt", **options)

    return written


def test_the_columns_add_up_by_bin(card):
    model, observed = card(LUMI)
    assert model.names == ("a", "b") and model._shared and not model._free
    assert_allclose([model.signal, model.background], [[1, 3], [2.5, 6]])
    assert_array_equal(observed, [3, 8], strict=True)
    assert all(word in str(model) for word in ("a, b", "S", "B, C", "lumi (lnN)"))


def test_a_card_without_nuisances_is_an_independent_model(card):
    model, _ = card("idle lnN - 1 0 --- 1.0\n", "kmax *", "kmax 1")
    assert not model._shared and not model.background_sigma.any()
    assert_allclose(model.background, [2.5, 6])


def bounds(model):
    return {p.name: (p.lower, p.upper) for p in model.parameters}


@pytest.mark.parametrize(
    ("line", "theta", "factor"),
    [
        ("lnN - - - - 1.5", 2, 2.25),
        ("lnN - - - - 0.8 and a description", -1, 1.25),
        ("lnU - - - - 2 # a comment\nword", -1, 0.5),
        ("lnN - - - - 0.9/1.4", 1, 1.4),
        ("lnN - - - - 0.9/1.4", -2, 0.81),
        # Between the sides, Combine's asymPow has this value.
        ("lnN - - - - 0.9/1.4", 0.3, 1.1017787),
        ("lnN - - - - 1.5\nx lnN - - - - 1.2", 1, 1.8),
        ("lnN - - - - 1.5\nx param 0 1", 1, 1.5),
        ("gmM 0 0 0 0 0.3", 1.2, 1.2),
        ("gmN 4 - - - - 1.5", 2, 0.5),
        ("rateParam b B 2", 3, 3),
        ("rateParam b [A-C]* 2\nx rateParam b B 2", 3, 9),
    ],
)
def test_the_factor_of_each_type(card, line, theta, factor):
    assert_allclose(rates_at(card(f"x {line}")[0], 2, {"x": theta}), [4.5, 6 + 6 * factor], 1e-7)


def test_sidebands_and_start_values(card):
    model, _ = card(
        "side gmN 4 - 0.5 - - 1.5\nnone gmN 0 - - 0.7 - -\nscale gmM 0.3 0 - 0.3 -\n"
        "free rateParam * B 2 [0,10]\nheld rateParam b S* 1\nheld param 1.5 -0.1/+0.2\n",
        *("0.5  3", "0  3"),
    )
    assert model._free == ("free",)
    assert_allclose([model.signal, model.background], [[1, 4.5], [4, 12]])
    assert_allclose(rates_at(model, 0, {"side": 6, "none": 2, "free": 1}), [3 + 1.4, 9])
    assert_allclose(model._joint().parameters.start[model._index().theta], [5, 1, 1, 2, 1.5])
    assert_allclose([*bounds(model).values()][2:], [(0.01, 2.5), (0, 10), (1.1, 2.3)])


@pytest.mark.parametrize(
    "changes",
    [
        ("bin a b\n", "", "observation", "Observation"),
        ("process  0  1    2    0  1\n", "", "process  S", "process -1 1 7 0 2\nprocess  S"),
        ("imax 2 bins\njmax 2\nkmax *\n", ""),
        ("bin a b", "bin 1 2j", "a  a    a    b  b", "1 1 1 2j 2j"),
        ("process  S  B    C    S  B", "process 2HDM 4top 5 2HDM 4top"),
        ("rate  ", "#rate 9 9 9 9 9\n\trate\t"),
    ],
)
def test_other_spellings_of_the_header(card, changes):
    model, observed = card(LUMI, *changes)
    assert_allclose([model.signal, model.background, observed], [[1, 3], [2.5, 6], [3, 8]])


def test_observations_follow_their_bin_line_and_may_be_fractional_or_absent(card):
    model, observed = card(LUMI, "bin a b", "bin b a", "3 8", "8.5 3")
    assert model.names == ("b", "a")
    assert_allclose([model.signal, observed], [[3, 1], [8.5, 3]])
    assert card(LUMI, "observation 3 8\n", "")[1] is None


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: codecs.BOM_UTF8 + text.partition("\n")[2].encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(" ", "\xa0").encode() + b"\x1a",
    ],
)
def test_cards_as_windows_saves_them(card, tmp_path, saved):
    (tmp_path / "saved.txt").write_bytes(saved(HEADER + LUMI))
    model, observed = read(tmp_path / "saved.txt")
    assert_same_model(model, card(LUMI)[0])
    assert_array_equal(observed, [3, 8])


@pytest.mark.parametrize(
    ("edits", "same"),
    [
        ("add C a lumi lnN 1.3", "lumi lnN 1.1 1.1 1.3 1.1 1.2"),
        ("add B * lumi lnN 0.8/1.3 overwrite", "lumi lnN 1.1 0.8/1.3 - 1.1 0.8/1.3"),
        ("add B a lumi lnN - addq", LUMI),
        ("add S b lumi lnN 1.1 addq", f"lumi lnN 1.1 1.1 - {1.1 ** np.sqrt(2)} 1.2"),
        ("add B|C a new lnU 1.5", LUMI + "new lnU - 1.5 1.5 - -"),
        ("drop B [ab] lu.*", "lumi lnN 1.1 - - 1.1 -"),
        ("drop B a other ifexists", LUMI),
        ("rename S * lumi eff", "lumi lnN - 1.1 - - 1.2\neff lnN 1.1 - - 1.1 -"),
        ("rename S * lumi lumi", LUMI),
        ("add B * x lnN 2\nnuisance edit rename B b x lumi", LUMI[:-4] + "2\nx lnN - 2 - - -"),
        ("add C a 1c lnN 2\nnuisance edit rename 1c lumi", "lumi lnN 1.1 1.1 2 1.1 1.2"),
        ("rename lumi eff\nlumi lnN - - 2 - -", "eff lnN 1.1 1.1 - 1.1 1.2\nlumi lnN - - 2 - -"),
    ],
)
def test_an_edit_is_the_card_written_out(card, edits, same):
    edited, _ = card(f"{LUMI}nuisance edit {edits}\n", "kmax *", "kmax 7")
    assert_same_model(edited, card(same)[0])


@pytest.mark.parametrize(
    ("edit", "words", "same"),
    [
        ("add B a lumi lnN 1 overwrite", "adding 1 has no effect", ""),
        ("add B a x shape 1", "adding 1 has no effect", ""),
        ("drop B a k", "no effect on a rateParam", ""),
        ("drop * * l|lumi", "matches lumi here, but not in Combine", "nuisance edit drop * * lumi"),
        ("add B a x lnN 2\nnuisance edit rename x lumi", "keeps both", "lumi lnN - 2 - - -"),
        (
            "add B b x lnN 2\nnuisance edit rename * b x lumi",
            "erases 'lumi' where 'x' has a dash: process 'S' in bin 'b'",
            "nuisance edit drop * b lumi\nlumi lnN - - - - 2",
        ),
    ],
)
def test_an_edit_that_may_not_do_what_was_meant_warns(card, edit, words, same):
    block = LUMI + "k rateParam * B 1\n"
    with pytest.warns(UserWarning, match=rf"card\.txt: line 1[56]: .*{words}"):
        edited, _ = card(f"{block}nuisance edit {edit}")
    assert_same_model(edited, card(block + same)[0])


def test_frozen_nofloat_and_groups(card):
    model, _ = card(
        "lumi[nofloat] lnN 1.1 - - - -\n7 lnN - 1.1 - - -\nk rateParam a C 3\nidle lnN - - - - -\n"
        "g group = lumi 7 idle\ng group += k\nnuisance edit rename k free\n"
        "nuisance edit freeze fr.*\n",
        *("kmax *", "kmax 2"),
    )
    assert not model._free and model.groups["g"] == ("lumi", "theta7", "free")
    assert [p.frozen for p in model.parameters] == [False, False, True]
    assert_array_equal(model._joint().parameters.nofloat[model._index().theta], [1, 0, 0])
    assert_allclose(model.background, [3.5, 6])


def test_kmax_counts_no_free_parameter(card):
    block = "k flatParam\nk rateParam a B 1\nc extArg 1\nt param 0 1\nm rateParam b B @0+@1 c,t"
    assert card(block, "kmax *", "kmax 1")[0]._free == ("k", "c")


def test_a_rate_parameter_called_r_is_the_signal_strength(card):
    model, _ = card(LUMI + "r rateParam a B 5 [0,20]\ng group = r lumi")
    assert_allclose([model.signal, model.background], [[3, 3], [0.5, 6]])
    assert [p.name for p in model.parameters] == ["lumi"]


@pytest.mark.parametrize("block", ["", LUMI])
@pytest.mark.parametrize(
    "changes", [("0  1    2    0", "3  1    2    3"), ("1  2.0  0.5  3", "0  3.0  0.5  0")]
)
def test_a_card_without_signal_opens_and_has_no_limit(card, block, changes):
    model, observed = card(block, *changes)
    assert not model.signal.any() and model.background[0] == 3.5
    with pytest.raises(ValueError, match="signal"):
        upper_limit(model, observed)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ("x lnN 1.1 1.1", "2 entries for 5 columns"),
        ("x lnN 1.1 -1.1 - - -", "negative"),
        ("x lnN 1,1 - - - -", "'1,1'; give a number"),
        ("x lnN nan - - - -", "give a number"),
        ("x lnN 1e999 - - - -", "give a number"),
        ("x lnN 0/1.1 - - - -", "above zero"),
        ("x gmM 0.9/1.1 - - - -", "pair"),
        ("x gmM 0.2 0.3 - - -", "must be equal"),
        ("x gmN 2.5 - 0.8 - - -", "whole number"),
        ("x gmN -2 - 1 - - -", "count is -2"),
        ("x gmN 10 - 0.5 - - -", "predicts 10 × 0.5"),
        ("x gmN 4 - 0.5 - - -\ny gmN 2 - 1 - - -", "gmN already"),
        ("x gmN 4 - 0.5 - - -\nx gmN 2 - - - - 3", "another prior"),
        ("lumi shape 1 - - - -", "one name has one type"),
        ("lumi rateParam a B 1", "one name has one type"),
        ("some free text", "'free' is not a type"),
        ("shapes * * f.root $PROCESS", "before the rate line"),
        *((f"x {kind} 0.1 - - - -", f"type {kind}") for kind in ("trG", "unif", "dFD", "shapeL")),
        *((f"x {kind} 1", f"type {kind}") for kind in ("constr", "discrete")),
        ("r rateParam a B 1\nr param 1 0.1", "r is the signal strength"),
        ("lumi param 0 2", "another prior"),
        ("x rateParam a B f.root:w", "a RooWorkspace"),
        ("x rateParam a B", "write this as"),
        ("x rateParam a Z 1", "no column"),
        ("x rateParam a B 5 [0,2]", "outside its range"),
        ("x rateParam a B 1 [2,0]", "backwards"),
        ("x rateParam a B 1 0,2", "not a range"),
        ("x rateParam a B 1 [0,nan]", "give a number"),
        ("x param 3 1 [0,2]", "outside its range"),
        ("x param 1 0", "above zero"),
        ("x param 1", "write this as"),
        ("c autoMCStats 0", "no bin"),
        ("* autoMCStats 0 0 3", "hist-mode"),
        ("g group = lumi\ng group = lumi", "defined already"),
        ("g group += lumi", "not defined yet"),
        ("g group = lumi other", "'other'"),
        *(
            (f"nuisance edit {verb} * * lumi", f"{verb} is not modelled")
            for verb in ("merge", "split", "flip", "changepdf")
        ),
        ("nuisance edit add S a lumi lnN 1.2", "overwrite"),
        ("nuisance edit add S a lumi lnN 0.9 addq", "opposite ways"),
        ("nuisance edit add S a x trG 0.2", "'trG'"),
        ("nuisance edit add S a", "write this as"),
        ("nuisance edit drop S a other", "matches nothing"),
        ("nuisance edit rename other new", "matches nothing"),
        ("nuisance edit freeze other", "matches nothing"),
        ("nuisance edit freeze (", "not a regular expression"),
        ("nuisance edit freeze (.*)*x", "for ever"),
        ("x lnU 2 - - - -\nnuisance edit rename x lumi", "another prior"),
    ],
)
def test_a_bad_nuisance_is_refused_with_its_line(card, block, words):
    number = (HEADER + LUMI + block).count("\n") + 1
    with pytest.raises(ValueError, match=rf"card\.txt: line {number}: .*{re.escape(words)}"):
        card(LUMI + block)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("imax 2", "imax 3", "line 2: imax is 3"),
        ("imax 2 bins", "imax", "line 2: imax is ''"),
        ("jmax 2", "jmax 1", "line 3: jmax is 1"),
        ("kmax *", "kmax 2", "line 4: kmax is 2"),
        ("bin a b", "bin a a", "line 6: a bin is named twice"),
        ("bin a b", "bin a c", "line 8: the bin 'b' is not among"),
        ("bin a b", "bin a b # two", "line 6: .*# comment"),
        ("3 8", "3", "line 7: there are 1 observations for 2"),
        ("3 8", "3 -2", "line 7: .*negative"),
        ("3 8", "3 -1", "line 7: .*needs a histogram"),
        ("3 8", "3 8\nobservation 3 8", "line 8: .*too many"),
        ("S  B    C", "S  B    B", "line 9: .*two columns"),
        ("2    0  1", "2    1  1", "line 10: 'S' is signal in one bin"),
        ("0  1    2", "0  1    x", "line 10: .*whole number"),
        ("process  0  1    2    0  1\n", "", "line 10: .*two process lines"),
        ("3  6", "3  6 # note", "line 8: .*# comment"),
        ("3  6", "3  0", "line 11: the bin 'b' has no background"),
        ("3  6", "3  -1", "line 11: .*no histogram"),
        ("3  6", "3  -6", "line 11: .*negative"),
        ("3  6", "3  6e9", "background in channel 1 .*limit"),
        ("rate ", "Rate ", "the datacard has no rate line"),
        ("kmax *", "shapes * a FAKE", "line 4: no shapes line covers"),
        ("kmax *", "shapes * * f.root", "line 4: write this as"),
        ("kmax *", "shapes * * f.root w:$PROCESS", "line 4: .*RooWorkspace"),
        ("kmax *", "shapes * * f.csv $PROCESS", "line 4: .*data frame"),
        ("kmax *", "shapes * * missing.root $PROCESS", "line 4: there is no file missing.root"),
        ("kmax *", "shapes * * f$MASS.root $PROCESS", "line 4: .*--mass"),
    ],
)
def test_a_bad_header_is_refused_with_its_line(card, old, new, words):
    with pytest.raises(ValueError, match=rf"card\.txt: {words}"):
        card(LUMI, old, new)


@pytest.mark.parametrize(
    ("block", "changes"),
    [
        ("x param 0 1", ()),
        ("x extArg 1", ()),
        ("x flatParam", ()),
        ("lumi flatParam", ()),
        ("nuisance edit add Z * x lnN 1.1", ()),
        ("", ("kmax *", "x lnN 1.1 - - - -")),
    ],
)
def test_a_line_that_does_nothing_warns(card, block, changes):
    with pytest.warns(UserWarning, match=r"card\.txt: line \d+: .*(no effect|nothing)"):
        card(LUMI + block, *changes)


def test_a_bin_without_signal_warns_unless_it_is_a_control_region(card):
    for block in (LUMI, "k rateParam * B 1", "k rateParam b B 1\nm rateParam a B @0 k"):
        assert_allclose(card(block, "3  6", "0  6")[0].signal, [1, 0])
    for block in ("", "x lnN - 1.1 - 1.1 -\ny lnN - - - - 1.1\n"):
        with pytest.warns(UserWarning, match=r"card\.txt: line 11: the bin 'b' has no signal"):
            assert_allclose(card(block, "3  6", "0  6")[0].background, [2.5, 6])


def test_several_signals_share_one_strength(card):
    model, _ = card(LUMI, "0  1    2    0  1", "0  1   -3    0  7")
    assert_allclose([model.signal, model.background], [[1.5, 3], [2, 6]])


def test_ranges_and_descriptions_of_parameters(card):
    model, _ = card(
        "x rateParam a B 1 [0,inf] the top rate\ny rateParam a C 1 free\nx rateParam b B 1\n"
        "z rateParam b S 1 [1,1]\nz param 1 0.25 from theory\ny param 1 0.1 [0,3] wide\n",
        *("kmax *", "kmax 2"),
    )
    assert bounds(model) == {"x": (0, np.inf), "y": (0, 3), "z": (0, 2)}
    assert not any(p.frozen for p in model.parameters)


@pytest.mark.parametrize(
    ("block", "words", "ends"),
    [
        ("k rateParam a B 1 [0,4]\nk rateParam b B 1 [0.5,2]", r"\[0.5,2\] of 'k' has no", (0, 4)),
        ("k rateParam a B 1\nk rateParam b B 1 [0,2]", "of 'k' has no effect", (-np.inf, np.inf)),
        ("k rateParam * B 1\nk param 1 0.1 [0,2]\nk param 1 0.1 [0,3]", "of 'k' has no", (0, 2)),
        ("k rateParam * B 1 [0, 4]", "of 'k' applies here, but Combine", (0, 4)),
        ("k rateParam * B 1\nk param 1 0.1 [ 0.5,3]", "'k' .* holds a space", (0.5, 3)),
        ("k rateParam * B 1\nk param 1 0.25\nnuisance edit rename B a k j", "param 'k'", (0, 2)),
    ],
)
def test_a_line_on_a_factor_that_does_not_do_what_it_says_warns(card, block, words, ends):
    with pytest.warns(UserWarning, match=words):
        model, _ = card(block)
    assert bounds(model) == {"k": ends}
    assert_allclose(rates_at(model, 0, {"k": 2}), [4.5, 12])


def wide(bins, *block):
    names = " ".join(f"c{i} c{i}" for i in range(bins))
    rows = [f"process{' S B' * bins}", f"process{' 0 1' * bins}", f"rate{' 1 4' * bins}"]
    return "\n".join([f"bin {names}", *rows, *block])


def own_lines(bins, name, kind, entry):
    return [f"{name}{i} {kind}{' -' * (2 * i + 1)} {entry}{' - -' * bins}" for i in range(bins)]


def test_many_nuisances_of_one_channel_each_are_per_channel(card):
    lines = own_lines(40, "x", "lnN", 1.5) + own_lines(40, "y", "gmN 8", 0.5)
    model, _ = card(header=wide(40, f"lumi lnN{' 1.1 1.1' * 40}", *lines))
    assert (model._joint().shared, model._joint().layers) == (4, 2)
    x, y = np.linspace(-1, 1, 40), np.linspace(5, 9, 40)
    values = {f"{name}{i}": v[i] for name, v in (("x", x), ("y", y)) for i in range(40)}
    assert_allclose(rates_at(model, 2, values | {"lumi": 1}), 1.1 * (2 + 1.5**x * 0.5 * y))


def test_the_stated_limits(card, tmp_path):
    with pytest.raises(ValueError, match="2,001 channels.*2,000"):
        card(header=wide(2001))
    with pytest.raises(ValueError, match="2,001 nuisances.*2,000"):
        card(header=wide(2, *(f"x{i} lnN - 1.1 - 1.1" for i in range(2001))))
    with open(tmp_path / "large.txt", "w") as file:
        file.write(HEADER)
        file.truncate(50_000_001)
    with pytest.raises(ValueError, match="large.txt: .*50 MB"):
        read(tmp_path / "large.txt")


def test_the_points_of_a_scan_have_one_shape(tmp_path):
    full = "".join(f"x{i} lnN 1.1 0.9/1.2 1.3 - 1.1\n" for i in range(5)) + "y gmN 4 - 0.5 - - -\n"
    texts = [HEADER + full + "z lnU - 2 - - -", "bin a a b b\nprocess S B S B\nprocess 0 1 0 1\n"]
    texts[1] += "rate 1 2 3 4\nx lnN 1.5 - - 1.2\n"
    rooms, joints = {}, []
    for text in texts:
        (tmp_path / "card.txt").write_text(text)
        model, _ = read_alike(rooms, tmp_path / "card.txt")
        joints.append(model._joint())
    first, second = (
        jax.tree.map(lambda x: (np.shape(x), np.result_type(x)), vars(j) | {"layers": ()})
        for j in joints
    )
    assert first == second
    with jax.enable_x64(True):
        theta = joints[1].parameters.from_normals(np.ones(joints[1].size))
        assert_allclose(joints[1].rates(1.0, theta), [3.5, 7.8])
