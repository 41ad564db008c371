"""Several files, --freeze, --only and --separate. Each answer is that of a file edited by hand."""

import json
import re
from pathlib import Path

import pytest
from oracle import ROOT, close, poisson_limit

from gpjax._command import inputs
from gpjax._command.flags import parse

WORKSPACE = ROOT / "examples/workspace.json"
SEARCH = """bin sr
observation 12
bin sr sr
process sig top
process 0 1
rate 4 10
lumi lnN 1.1 1.1
norm lnN - 1.5
"""
CONTROL = """bin cr
observation 90
bin cr
process top
process 1
rate 100
lumi lnN 1.1
norm lnN 1.5
"""
WHOLE = """bin sr cr
observation 12 90
bin sr sr cr
process sig top top
process 0 1 1
rate 4 10 100
lumi lnN 1.1 1.1 1.1
norm lnN - 1.5 1.5
"""


@pytest.fixture
def cards(write):
    return write("sr.txt", SEARCH), write("cr.txt", CONTROL)


@pytest.fixture
def table(write):
    def table(name, *rows, heading="name,signal,background,background_sigma,observed"):
        return write(name, "\n".join([heading, *rows]))

    return table


def read(*arguments):
    return inputs.read(parse(["limit", *map(str, arguments)]))


def limits(result):
    code, printed, _ = result
    assert code == 0
    return [printed["limit"], *printed["expected"]]


def test_a_card_in_two_parts_gives_the_whole_cards_limits(run, cards, write):
    parts = run("limit", *cards, "--asymptotic", "--json")
    whole = run("limit", write("whole.txt", WHOLE), "--asymptotic", "--json")
    close(limits(parts), limits(whole), 1e-6)
    assert parts[1]["shared"] == {"lumi": ["ch1", "ch2"], "norm": ["ch1", "ch2"]}


def test_freezing_at_a_value_scales_the_rates(run, cards, write):
    scaled = WHOLE.replace("4 10 100", "4.4 11 110").replace("1.1", "1.0000001")
    frozen = run("limit", *cards, "--freeze", "lu*=1", "--asymptotic", "--json")
    close(
        limits(frozen), limits(run("limit", write("a.txt", scaled), "--asymptotic", "--json")), 1e-5
    )
    assert frozen[1]["frozen"] == {"lumi": 1}


def test_the_text_says_what_was_shared_frozen_and_kept(run, cards):
    flags = "--separate", "lumi", "--freeze", "norm=0.5,cms/lumi", "--only", "*/sr,ch2/*"
    code, out, _ = run("limit", f"cms={cards[0]}", *flags, cards[1], "--asymptotic")
    lines = [" ".join(line.split()) for line in out.split("\n\n")[-2].splitlines()]
    assert (code, lines[:4]) == (
        0,
        [
            "part cms = sr.txt (datacard)",
            "part ch2 = cr.txt (datacard)",
            "shared by cms, ch2: norm",
            "separate lumi",
        ],
    )
    assert set(lines[4].removeprefix("frozen ").split(", ")) == {"cms/lumi = 0", "norm = 0.5"}
    assert lines[5:] == ["kept cms/sr, ch2/cr"]


@pytest.mark.parametrize("command", ["limit", "scan"])
def test_only_and_freeze_leave_one_poisson_count(run, table, command):
    path = table("m1.csv", "a,1,5.5,2,6", "b,3,2,1,0")
    code, printed, _ = run(command, path, "--only", "a", "--freeze", "constrained", "--json")
    printed = printed[0] if command == "scan" else printed
    close(printed["limit"], poisson_limit(5.5, 6, 0.95), 1e-6)
    assert (code, printed["kept"], list(printed["frozen"])) == (0, ["a"], ["background[a]"])


@pytest.mark.parametrize("command", ["limit", "scan"])
def test_a_masked_channel_has_no_effect(run, table, command):
    path = table("m1.csv", "a,1,5.5,0,6", "b,3,2,0,9")
    code, printed, _ = run(command, path, "--mask", "b", "--json")
    printed = printed[0] if command == "scan" else printed
    close(printed["limit"], poisson_limit(5.5, 6, 0.95), 1e-6)
    assert (code, printed["masked"], printed["method"]) == (0, ["b"], "exact")


def test_a_range_binds_the_fit(run, cards):
    # The control region alone would pull both below zero.
    flags = "--range", "lumi=0,", "--range", "no*=0.5,2", "--background-only"
    code, printed, _ = run("fit", *cards, *flags, "--json")
    assert {x["name"]: x["value"] for x in printed["parameters"]} == {
        "s": 0,
        "lumi": 0,
        "norm": 0.5,
    }
    assert (code, printed["ranges"]) == (0, {"lumi": [0, 7], "norm": [0.5, 2]})
    assert (
        "ranges             lumi from 0 to 7, norm from 0.5 to 2" in run("fit", *cards, *flags)[1]
    )


def test_convert_writes_what_the_flags_made(run, cards):
    flags = "--freeze", "lumi=1"
    assert run("convert", *cards, *flags, "-o", "both.txt")[:2] == (0, "Wrote both.txt\n")
    true = limits(run("limit", *cards, *flags, "--asymptotic", "--json"))
    close(limits(run("limit", "both.txt", "--asymptotic", "--json")), true, 1e-6)
    code, _, err = run("convert", *cards, "-o", cards[0])
    assert (code, "would overwrite" in err, Path(cards[0]).read_text()) == (2, True, SEARCH)


def test_a_workspaces_bound_on_s_is_mentioned_only_with_a_limit(run, write):
    workspace = json.loads(WORKSPACE.read_text())
    settings = workspace["measurements"][0]["config"]["parameters"]
    settings[:] = [x for x in settings if x["name"] != "mu"] + [{"name": "mu", "bounds": [[-5, 9]]}]
    path = write("bounded.json", json.dumps(workspace))
    said = ["may differ" in run(command, path)[2] for command in ("limit", "fit", "significance")]
    assert said == [True, False, False]


def test_tables_combine_into_independent_channels(run, table):
    parts = table("a.csv", "a,1,3.6,0.7,2"), table("b=1.csv", "b,2,13.9,5,10")
    both = run("limit", *parts, "--json")
    whole = table("whole.csv", "a,1,3.6,0.7,2", "b,2,13.9,5,10")
    assert both[1] == run("limit", whole, "--json")[1] | {"shared": {}}


def test_a_scans_point_may_lack_what_is_frozen(run, table):
    files = table("m1.csv", "a,1,5.5,0,6"), table("m2.csv", "b,1,5.5,2,6")
    code, out, err = run("scan", *files, "--freeze", "background[b]")
    assert (code, err, out.count(" 7.0135 ")) == (0, "", 2)
    assert re.search(r"m1.csv\nfrozen +background\[b\] = .*\n.*m2.csv", out)
    code, _, err = run("scan", *files, "--freeze", "backgrund[b]")
    assert (code, "--freeze: no parameter matches" in err) == (2, True)


def test_each_flag_goes_to_the_parts_that_take_it(cards, table, write):
    double = [{"op": "replace", "path": "/channels/0/samples/0/data", "value": [5, 8, 3]}]
    patch = write("patch.json", json.dumps(double))
    other = write("other.json", WORKSPACE.read_text())
    files = cards[0], table("t.csv", "t,1,2,1,3"), f"new={WORKSPACE}", other
    flags = "--mass", "200", "--prior", "lognormal", "--measurement", "search"
    given = read(*files, *flags, "--patch", f"new={patch}")
    assert given.model.signal.tolist() == [4, 1, 5, 8, 3, 0, 2.5, 4, 1.5, 0]
    assert [str(file).partition(" (")[2] for file in given.files] == [
        "datacard, mass 200)",
        "table, prior lognormal)",
        "workspace, patch patch.json, measurement search)",
        "workspace, measurement search)",
    ]
    assert read(cards[0], other, "--patch", patch).model.signal.tolist() == [4, 5, 8, 3, 0]


def test_a_file_given_twice_and_a_blind_part_get_warnings(cards, table):
    with pytest.warns(UserWarning, match="ch1 and ch2 are one file"):
        read(cards[0], f"./{cards[0]}")
    with pytest.warns(UserWarning, match="blind, as there are no counts in ch2"):
        assert read(cards[0], table("t.csv", "1,2", heading="signal,background")).observed is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cr.txt", "cr.txt has no signal. Combine a control region with its signal region:"),
        ("cr.txt", "gpjax limit SIGNAL_REGION cr.txt"),
        ("background.json", "with --patch FILE"),
        ("sr.txt cr.txt --only ch2/cr", "that --only keeps have no signal"),
        ("sr.txt --only signal", "--only: no channel matches 'signal'"),
        (
            "sr.txt --freeze lumy",
            "--freeze: no parameter matches 'lumy'; the nearest names are lumi",
        ),
        ("sr.txt --freeze lumi=high", "'high' is not a finite number"),
        ("sr.txt cr.txt --mask ch1/*", "--mask leaves no channel that has a signal"),
        ("sr.txt --mask cr", "--mask: no channel matches 'cr'"),
        ("sr.txt --range lumi=1", "not NAME=LOW,HIGH"),
        ("sr.txt --range lumi=2,1", "--range: "),
        ("sr.txt --member a", "no file is one"),
        ("sr.txt --freeze ,", "separated by commas"),
        ("sr.txt --separate lumi", "several files"),
        ("sr.txt cr.txt --separate lumy", "--separate: no parameter matches 'lumy'"),
        ("sr.txt gamma.txt", "--separate 'norm'"),
        ("a=sr.txt a=cr.txt", "two files have the label 'a'"),
        ("a=sr.txt b=missing.txt", "missing.txt: No such file"),
        ("sr.txt cr.txt --prior gamma", "--prior is for a table"),
        ("sr.txt cr.txt --patch sr.txt", "--patch is for a workspace"),
        ("sr.txt cr.txt --patch ws=p.json", "neither a file nor a part"),
        ("sr.txt cr.txt --point a", "add --patch"),
        ("sr.txt cr.txt --frieze a", "unrecognized arguments: --frieze"),
    ],
)
def test_bad_input_gets_one_line(run, cards, write, arguments, message):
    write("background.json", WORKSPACE.read_text().replace('"poi": "mu"', '"poi": "absent"'))
    write("gamma.txt", CONTROL.replace("lnN 1.5", "gmN 50 2"))
    code, out, err = run("limit", *arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_figure_does_not_overwrite_a_labelled_input(run, table):
    text = Path(table("t.svg", "a,1,2,1,3")).read_text()
    code, _, err = run("limit", "a=t.svg", "--plot", "t.svg")
    assert (code, "would overwrite" in err, Path("t.svg").read_text()) == (2, True, text)
