import hashlib
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import tarfile
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import ROOT, close
from submissions import accepted

import gpjax
from gpjax._command import figures
from gpjax._command.flags import parse
from gpjax._command.main import main
from gpjax._command.points import scan_of
from gpjax._notices import warn

CARDS = sorted(map(str, (ROOT / "examples/masses").glob("m*.txt")))
WORKSPACE = str(ROOT / "examples/workspace.json")
# For 6 events on a background of 5.5, as Combine's validation has it.
EVENTS = 7.0135


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scan(capsys):
    def scan(*arguments):
        code = main(["scan", *arguments, "--json"])
        out, err = capsys.readouterr()
        return code, [json.loads(x, parse_constant=pytest.fail) for x in out.splitlines()], err

    return scan


@pytest.fixture
def drawn(monkeypatch):
    """The axes of the figures that were saved."""
    axes, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda f, path: (axes.extend(f.axes), save(f, path)))
    return axes


def table(name, signal=1, observed=",6"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"signal,background{observed and ',observed'}\n{signal},5.5{observed}\n")
    return name


def column(variable):
    return [row["value"] for row in variable["values"]]


def test_points_run_in_order_of_the_number_in_their_path(scan, drawn):
    files = [table("run2/m1000.csv", 4), table("m-125p5.csv", 1), table("300.5/card.csv", 20)]
    label = r"$\oops_$ [GeV]"
    code, rows, err = scan(*files, "--plot", "out.pdf", "--hepdata", "out", "--label", label)
    assert (code, err) == (0, "")
    assert [(row["x"], row["file"]) for row in rows] == [
        (125.5, files[1]),
        (300.5, files[2]),
        (1000, files[0]),
    ]
    limits = EVENTS / np.array([1, 20, 4])
    close([row["limit"] for row in rows], limits, 1e-5)
    lines = {line.get_label(): line.get_ydata() for line in drawn[0].lines}
    close(lines["observed"], limits, 1e-5)
    assert (list(lines["$s = 1$"]), drawn[0].get_xlabel()) == ([1, 1], label)
    close(column(accepted("out")["dependent_variables"][0]), limits, 1e-5)


def test_a_row_has_the_keys_and_values_of_limit(scan, capsys):
    main(["limit", table("m5.csv"), "--json", "--cl", "0.9"])
    alone = json.loads(capsys.readouterr().out)
    assert scan("m5.csv", "--cl", "0.9")[1] == [alone | {"x": 5, "file": "m5.csv"}]


def test_paths_without_distinct_numbers_keep_their_order(scan):
    code, rows, err = scan(table("b_13.csv"), table("a_13.csv"))
    assert [(row["x"], row["file"]) for row in rows] == [(1, "b_13.csv"), (2, "a_13.csv")]
    assert (code, "their order" in err) == (0, True)


@pytest.mark.parametrize(
    ("paths", "xs"),
    [
        ("M500_ctau10.txt M600_ctau10.txt", [500, 600]),
        ("M500_ctau100.txt M500_ctau10.txt", [10, 100]),
        ("m200_13TeV/v2.txt m1000_13TeV/v2.txt", [200, 1000]),
        ("200/card_200.txt 300/card_300.txt", [200, 300]),
        ("2018_m200.txt m300.txt", [200, 300]),
        ("/data7/run2/m1000.txt /data7/m-125p5.txt /data7/300.5/card.txt", [125.5, 300.5, 1000]),
        ("run2/m1e3.txt", [1000]),
    ],
)
def test_x_is_the_one_number_that_varies(paths, xs, capsys):
    assert [point.x for point in scan_of(parse(["scan", *paths.split()])).points] == xs
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    "paths",
    [
        "M500_ctau10.txt M600_ctau100.txt",
        "M500/ctau10.txt M600/ctau100.txt",
        "M500_ctau10.txt M600.txt",
        "M500_ctau10.txt M500_ctau100.txt M600_ctau1000.txt",
    ],
)
def test_two_numbers_that_vary_publish_nothing(paths, scan):
    code, rows, err = scan(*map(table, paths.split()), "--hepdata", "out")
    assert (code, rows, err.count("\n"), os.path.exists("out")) == (2, [], 1, False)
    assert "more than one number varies" in err and "--mass " in err


def test_the_message_for_two_numbers_can_be_followed(scan):
    files = table("M600_ctau100.txt", 2), table("M500_ctau10.txt")
    rows = scan(*files, *scan(*files)[2].rpartition(": ")[2].split())[1]
    assert [(row["x"], row["file"]) for row in rows] == [(500, files[1]), (600, files[0])]


def test_patches_that_end_alike_keep_their_order_unless_masses_give_x(capsys):
    patches = ["scan", WORKSPACE, "--patch", "p_1400_950_60.json", "p_1300_205_60.json"]
    assert [point.x for point in scan_of(parse(patches)).points] == [1, 2]
    assert "--mass 1400 1300" in capsys.readouterr().err
    points = scan_of(parse([*patches, "--mass", "1400", "1300"])).points
    assert [(point.x, point.path) for point in points] == [(1300, patches[4]), (1400, patches[3])]


def test_masses_give_x(scan):
    rows = scan(table("b.csv", 2), table("a.csv"), "--mass", "300", "200")[1]
    assert [(row["x"], row["file"]) for row in rows] == [(200, "a.csv"), (300, "b.csv")]


def test_the_others_go_on_after_a_bad_point(scan):
    files = table("m1.csv", "x"), "m2.csv", table("m3.csv", observed=""), table("m4.csv")
    code, rows, err = scan(*files, "--plot", "out.png", "--hepdata", "out")
    assert (code, [row["limit"] is None for row in rows]) == (1, [True, True, True, False])
    assert [row["expected"] == [None] * 5 for row in rows] == [True, True, False, False]
    assert [line.split()[2] for line in err.splitlines()] == ["m1.csv:", "m2.csv:"]
    assert column(accepted("out")["dependent_variables"][0])[:3] == ["-"] * 3
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_each_failed_status_names_its_point(scan):
    code, rows, err = scan(table("m1.csv"), table("m2.csv"), "--toys", "20", "--hepdata", "out")
    assert (code, rows[1]["limit"]) == (1, None)
    assert all(f"{name}: TOO_FEW_TOYS" in err for name in ("m1.csv", "m2.csv"))


def test_the_text_has_a_row_for_each_point(capsys):
    assert main(["scan", table("m1.csv"), table("m2.csv", observed="")]) == 0
    first, second = (line.split() for line in capsys.readouterr().out.splitlines()[2:])
    assert (first[:2], second[:2], first[2:7]) == (["1", "7.0135"], ["2", "blind"], second[2:7])


def test_a_row_shows_the_errors_of_toys(capsys):
    assert main(["scan", table("m1.csv"), "--toys", "20000"]) == 0
    median = capsys.readouterr().out.splitlines()[2].split()[6]
    value, units = map(float, median.rstrip(")").split("("))
    band = gpjax.expected_limit(gpjax.Model(1, 5.5), method=gpjax.Toys(20000, 0))
    close([value, units / 1000], [band.value[2], band.error[2]], 0, 5e-4)


def test_cards_share_compiled_code_though_some_lack_a_nuisance(scan, caplog):
    text = Path(CARDS[0]).read_text()
    Path("m1.txt").write_text(text[: text.index("electrons")])
    Path("m2.txt").write_text(text)
    assert scan("m2.txt", "--asymptotic")[0] == 0
    with jax.log_compiles():
        code, rows, _ = scan("m1.txt", "m2.txt", "--asymptotic")
    assert (code, [r.message for r in caplog.records if "tracing" in r.message]) == (0, [])
    alone = gpjax.upper_limit(*gpjax.read("m1.txt"), method=gpjax.Asymptotic())
    close(rows[0]["limit"], alone.value, 1e-6)


def patchset(points):
    """At (x, y), the signal is the workspace's times 2 ** (2 - x / 100 - y / 100)."""
    workspace = json.loads(Path(WORKSPACE).read_text())
    digest = hashlib.sha256(json.dumps(workspace, sort_keys=True).encode()).hexdigest()
    signal = np.array(workspace["channels"][0]["samples"][0]["data"])
    patches = [
        {
            "metadata": {"name": f"p_{x}_{y}", "values": [x, y]},
            "patch": [
                {
                    "op": "replace",
                    "path": "/channels/0/samples/0/data",
                    "value": list(signal * 2 ** (2 - x / 100 - y / 100)),
                }
            ],
        }
        for x, y in points
    ]
    metadata = {"digests": {"sha256": digest}, "labels": ["m1", "m2"]}
    Path("set.json").write_text(json.dumps({"metadata": metadata, "patches": patches}))
    return WORKSPACE, "--patch", "set.json"


def test_a_patchset_over_two_masses_gives_contours(scan, drawn):
    arguments = patchset([(300, 0), (0, 0), (0, 300), (300, 300)])
    code, rows, _ = scan(*arguments, "--asymptotic", "--plot", "map.svg", "--hepdata", "out")
    assert (code, [row["values"] for row in rows]) == (0, [[0, 0], [0, 300], [300, 0], [300, 300]])
    assert [row["x"] for row in rows] == [0, 0, 300, 300]
    # The limit doubles with each 100 in x + y, so its contours are straight.
    contours = [c for c in drawn[0].collections if list(getattr(c, "levels", ())) == [0]]
    for contour, limit in zip(
        contours[:2], (rows[0]["limit"], rows[0]["expected"][2]), strict=True
    ):
        close(contour.get_paths()[0].vertices.sum(axis=1), -100 * np.log2(limit), 1e-4)
    assert (drawn[0].get_xlabel(), drawn[0].get_ylabel()) == ("m1", "m2")
    assert list(map(column, accepted("out")["independent_variables"])) == [
        [0, 0, 300, 300],
        [0, 300, 0, 300],
    ]


def test_points_on_a_line_give_a_band_along_it(scan, drawn, capsys):
    arguments = (*patchset([(100, 0), (100, 50), (200, 0)]), "--asymptotic")
    rows = scan(*arguments, "--point", "p_100_50", "100,0", "--plot", "out.png")[1]
    assert [row["point"] for row in rows] == ["p_100_0", "p_100_50"]
    assert (len(drawn), drawn[0].get_xlabel()) == (1, "m2")
    assert main(["limit", *arguments, "--point", "p_100_50", "--json"]) == 0
    close(json.loads(capsys.readouterr().out)["limit"], rows[1]["limit"], 1e-9)


def test_ranges_in_a_patchset_are_published_as_ranges(scan, drawn):
    arguments = patchset([(100, 0), (120, 0)])
    text = Path("set.json").read_text().replace("[100,", '["90-110",')
    Path("set.json").write_text(text.replace("[120,", '["110-130",'))
    code, rows, _ = scan(*arguments, "--hepdata", "out", "--plot", "out.png")
    assert (code, [row["x"] for row in rows], drawn[0].get_xlabel()) == (0, [100, 120], "m1")
    ranges = accepted("out")["independent_variables"][0]["values"]
    assert ranges == [{"low": 90, "high": 110}, {"low": 110, "high": 130}]


def test_one_point_that_needs_the_formulae_gives_them_to_all(scan):
    code, rows, err = scan(table("m1.csv"), shutil.copy(WORKSPACE, "m2.json"))
    assert (code, [row["method"] for row in rows]) == (0, ["asymptotic"] * 2)
    assert err.count("using the asymptotic formulae at every point, as in m2.json 'top_") == 1
    close(rows[0]["limit"], 6.437, 1e-3)  # Combine's, for its card with the same numbers.


def test_a_free_factor_stops_toys_of_q_with_the_flag(scan):
    code, rows, err = scan(*patchset([(1, 2), (3, 4)]), "--toys", "100")
    assert (code, rows, err.count("add --asymptotic")) == (2, [], 1)


@pytest.mark.parametrize(
    ("flags", "hidden", "message"),
    [
        ("--hepdata .", None, "holds other files"),
        ("--hepdata out --plot out/a.png", None, "no other file"),
        ("--plot nowhere/a.png", None, "no folder"),
        ("m2.csv --mass 1 2 3", None, "3 values for 2 files"),
        ("--hepdata out", "yaml", "gpjax-limits[hepdata]"),
        ("--plot a.png", "matplotlib.figure", "gpjax-limits[plot]"),
    ],
)
def test_what_would_fail_at_the_end_fails_at_once(scan, flags, hidden, message, monkeypatch):
    if hidden:
        monkeypatch.setitem(sys.modules, hidden, None)
    code, rows, err = scan(table("m1.csv"), *flags.split())
    assert (code, rows, err.count("\n"), os.listdir()) == (2, [], 1, ["m1.csv"])
    assert message in err


def test_ctrl_c_keeps_the_rows_and_a_terminal_shows_progress():
    os.mkfifo("m2.csv")  # Nobody writes to it, so the second point never ends.
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "gpjax", "scan", table("m1.csv"), "m2.csv", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=writer) as process:
        os.close(writer)
        try:
            close(json.loads(process.stdout.readline())["limit"], EVENTS, 1e-5)
            shown = b""
            while b"1/2 points" not in shown:
                shown += os.read(reader, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()
            os.close(reader)


def test_a_slow_point_keeps_its_place_and_its_warning(scan, monkeypatch):
    compute, third_is_done = gpjax.expected_limit, threading.Event()

    def out_of_turn(model, **more):
        assert model.signal[0] != 2 or third_is_done.wait(60)
        results = compute(model, **more)
        warn(RuntimeWarning(f"signal {model.signal[0]:g}"))
        if model.signal[0] == 3:
            third_is_done.set()
        return results

    monkeypatch.setattr(gpjax, "expected_limit", out_of_turn)
    _, rows, err = scan(*(table(f"m{i}.csv", signal=i) for i in (1, 2, 3)))
    close([row["limit"] for row in rows], EVENTS / np.arange(1, 4), 1e-5)
    assert err.splitlines() == [f"gpjax: warning: m{i}.csv: signal {i}" for i in (1, 2, 3)]


def archive(*folders):
    """The workspace and its patchset in each folder."""
    patchset([(100, 0), (200, 0)])
    with tarfile.open("all.tar.gz", "w:gz") as packed:
        for folder in folders:
            packed.add(WORKSPACE, f"{folder}/BkgOnly.json")
            packed.add("set.json", f"{folder}/patchset.json")
    return "all.tar.gz"


def test_an_archive_is_scanned_as_its_files_are(scan, run):
    code, rows, _ = scan(archive("A"))
    loose = scan(WORKSPACE, "--patch", "set.json")[1]
    assert (code, rows) == (0, [row | {"file": "all.tar.gz"} for row in loose])
    code, out, _ = run("limit", "all.tar.gz", "--point", "200,0")
    assert (code, f"observed limit     {rows[1]['limit']:.6g}\n" in out) == (0, True)

    code, nothing, err = scan(archive("A", "B"))
    assert (code, nothing) == (2, [])
    assert "choose one with --member, from A/patchset.json, B/patchset.json" in err
    assert scan("all.tar.gz", "--member", "B/")[1] == rows

    Path("all.tar.gz").write_bytes(Path("all.tar.gz").read_bytes()[:-40])
    assert scan("all.tar.gz")[:2] == (2, [])


def test_a_folder_of_patches_gives_a_map_in_which_no_acceptance_is_not_excluded(scan, drawn):
    patchset(grid := [(100, 0), (100, 50), (200, 0), (200, 50), (300, 0)])
    patches = [entry["patch"] for entry in json.loads(Path("set.json").read_text())["patches"]]
    patches[-1][0]["value"] = [0, 0, 0]
    os.mkdir("mine")
    for (x, y), patch in zip(grid, patches, strict=True):
        Path(f"mine/m{x}_{y}.json").write_text(json.dumps(patch))
    outputs = "--plot", "map.png", "--hepdata", "out"
    code, rows, err = scan(shutil.copy(WORKSPACE, "mine"), "--patch", "mine", *outputs)
    assert (code, [(row["x"], row["values"][1]) for row in rows]) == (0, grid)
    close([row["limit"] / rows[0]["limit"] for row in rows[:4]], 2 ** np.arange(0, 2, 0.5), 1e-5)
    assert (rows[4]["limit"], rows[4]["expected"], "error" in err) == (None, [None] * 5, False)
    assert (drawn[0].get_ylabel(), os.path.exists("out/observed_contour.yaml")) == (
        "Second mass",
        True,
    )
    assert column(accepted("out")["dependent_variables"][0])[4] == "-"
