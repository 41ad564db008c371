import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from oracle import CASES, ROOT, close

import gpjax
from gpjax._command.main import main

TAU, FIVE = (str(ROOT / "examples" / name) for name in ("tau_to_mu_gamma.csv", "five_channels.csv"))
CARD, WORKSPACE = (str(ROOT / "examples" / name) for name in ("datacard.txt", "workspace.json"))
COMMAND = [sys.executable, "-m", "gpjax", "limit"]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("path", [TAU, FIVE])
def test_json_holds_what_the_compiled_library_gives(path, capsys):
    assert main(["limit", path, "--cl", "0.9", "--json"]) == 0
    printed = strict(capsys.readouterr().out)
    model, observed = gpjax.read_table(path)
    limit = gpjax.upper_limit(model, observed, cl=0.9)
    close([printed.pop("limit"), printed.pop("best_fit")], [limit.value, limit.best_fit], 1e-9)
    close(printed.pop("error"), limit.error, 1e-3)
    close(printed.pop("expected"), gpjax.expected_limit(model, cl=0.9).value, 1e-8)
    assert printed == {
        "cl": 0.9,
        "method": "exact",
        "statistic": "marginal",
        "prior": "truncated_normal",
        "version": gpjax.__version__,
    }


def test_a_blind_table_with_another_prior_and_a_plot(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("name,signal,background,notes\n$x_$,1,5.5,hello\n")
    assert (
        main(
            [
                "limit",
                str(tmp_path / "t.csv"),
                "--json",
                "--prior",
                "gamma",
                "--plot",
                str(tmp_path / "t.png"),
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    assert (strict(out)["limit"], strict(out)["prior"]) == (None, "gamma")
    close(strict(out)["expected"], [x[0] for x in CASES["one channel"]["expected"]], 1e-8)
    assert "'notes' is unknown" in err
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: No such file"),
        ([str(ROOT)], "directory"),
        ([str(ROOT / "pyproject.toml")], "header row"),
        ([TAU, "--cl", "95"], "cl is 95"),
        ([TAU, "--cl", "high"], "--cl"),
        ([TAU, "--prior", "normal"], "'Belle'"),
        ([TAU, "--toys", "-5"], "whole number"),
        ([TAU, "--seed", "1"], "--toys"),
        ([TAU, "--statistic", "nominal"], "add --toys N"),
        ([TAU, "--statistic", "profile"], "add --toys N, or --asymptotic"),
        ([TAU, "--asymptotic", "--toys", "10"], "no toys"),
        ([TAU, "--asymptotic", "--statistic", "nominal"], "for the profile statistic"),
        ([TAU, "--mass", "200"], "only a datacard"),
        ([TAU, "--point", "a"], "no signal 'a'"),
        ([CARD, "--prior", "gamma"], "leave --prior out"),
        (
            [WORKSPACE, "--toys", "100"],
            "'top_rate' floats freely, with no prior to integrate over; add --asymptotic",
        ),
        ([WORKSPACE, "--statistic", "marginal"], "add --asymptotic"),
        ([WORKSPACE, "--asymptotic", "--point", "a"], "add --patch"),
        ([WORKSPACE, "--asymptotic", "--measurement", "other"], "other"),
        ([WORKSPACE, "--patch", "a", "--patch", "b"], "twice"),
        ([TAU, "--plot", "out.xyz"], ".png"),
        ([TAU, "--plot", "nowhere/out.png"], "no folder"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys):
    try:
        code = main(["limit", *arguments])
    except SystemExit as stop:
        code = stop.code
    out, err = capsys.readouterr()
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_failed_status_is_null_and_exit_code_one(capsys):
    assert main(["limit", TAU, "--toys", "20", "--seed", "1", "--json"]) == 1
    out, err = capsys.readouterr()
    assert strict(out)["limit"] is None
    assert "too few toys" in err


def test_the_best_fit_outlives_a_failed_limit(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("signal,background,observed\n1,5.5,11\n")
    assert main(["limit", str(tmp_path / "t.csv"), "--toys", "20"]) == 1
    assert "best fit           5.5\nobserved limit     failed" in capsys.readouterr().out


def test_a_datacard_is_echoed_with_its_nuisances_and_errors(capsys):
    assert main(["limit", CARD]) == 0
    out = capsys.readouterr().out
    limit = gpjax.upper_limit(*gpjax.read(CARD))
    assert re.search(r"lumi \(lnN\).*control +0 +48 +52\n.*\(sampled\)\nstatistic +marg", out, re.S)
    value, error = map(float, re.search(r"observed limit +(\S+) ± (\S+)", out).groups())
    close(value, limit.value, 0, error / 10)
    close(error, limit.error, 0.05)


@pytest.mark.parametrize(
    ("flags", "method", "names"),
    [
        ("--asymptotic", gpjax.Asymptotic(), ("asymptotic", "profile")),
        (
            "--statistic nominal --toys 4000 --seed 3",
            gpjax.Toys(4000, 3, statistic="nominal"),
            ("toys", "nominal"),
        ),
    ],
)
def test_the_flags_choose_the_method(flags, method, names, capsys):
    main(["limit", CARD, "--json", *flags.split()])
    printed = strict(capsys.readouterr().out)
    model, observed = gpjax.read(CARD)
    assert (printed["method"], printed["statistic"], printed["prior"]) == (*names, None)
    close(printed["limit"], gpjax.upper_limit(model, observed, method=method).value, 1e-9)
    band = gpjax.expected_limit(model, observed=observed, method=method)
    close(printed["expected"], band.value, 1e-9)


@pytest.mark.parametrize(
    ("rows", "noted"),
    [("5,300,310\n1,2,1", True), ("50,300,310\n0.01,2,1", False), ("5,300,310\n1,6,4", False)],
)
def test_few_events_are_noted_only_where_they_matter(rows, noted, tmp_path, capsys):
    (tmp_path / "t.csv").write_text(f"signal,background,observed\n{rows}\n")
    assert main(["limit", str(tmp_path / "t.csv"), "--asymptotic", "--json"]) == 0
    assert ("toys are the safer choice" in capsys.readouterr().err) == noted


@pytest.mark.parametrize("cause", ["'top_rate' floats freely", "'control' is 52.5"])
def test_where_q_does_not_apply_the_default_is_asymptotic(cause, tmp_path, capsys):
    path = WORKSPACE if "floats" in cause else str(tmp_path / "card.txt")
    (tmp_path / "card.txt").write_text(Path(CARD).read_text().replace("  52", "  52.5"))
    assert main(["limit", path, "--json", "--asymptotic"]) == 0
    asked = capsys.readouterr()
    assert main(["limit", path, "--json"]) == 0
    out, err = capsys.readouterr()
    note, rest = err.split("\n", 1)
    assert (out, rest, strict(out)["method"]) == (asked.out, asked.err, "asymptotic")
    assert note.startswith("gpjax: note: using the asymptotic formulae") and cause in note
    assert main(["limit", path, "--toys", "100"]) == 2
    assert cause in capsys.readouterr().err


def test_the_observed_limit_does_not_wait_for_the_band(monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(gpjax, "expected_limit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        main(["limit", TAU, "--cl", "0.9"])
    assert capsys.readouterr().out.endswith("observed limit     4.8129e-08\n")


@pytest.mark.parametrize(("channels", "noted"), [(3, False), (40, True)])
def test_a_note_comes_before_a_long_exact_sum(channels, noted, tmp_path, monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    bins = [f"b{i}" for i in range(channels)]
    lines = {"bin": bins * 2, "process": ["s"] * channels + ["b"] * channels}
    lines |= {"process ": [0] * channels + [1] * channels, "rate": [1] * channels + [9] * channels}
    lines = {"bin ": bins, "observation": [9] * channels, **lines, "x lnN": [1.1] * 2 * channels}
    text = "".join(f"{key} {' '.join(map(str, cells))}\n" for key, cells in lines.items())
    (tmp_path / "card.txt").write_text(text)
    monkeypatch.setattr(gpjax, "upper_limit", interrupted)
    for command in ("limit", "scan"):
        with pytest.raises(KeyboardInterrupt):
            main([command, str(tmp_path / "card.txt")])
        assert ("may take minutes; --asymptotic" in capsys.readouterr().err) == noted


def test_a_large_model_is_summarised(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("signal,background,observed\n" + "0.5,20,21\n" * 40)
    assert main(["limit", str(tmp_path / "t.csv"), "--asymptotic"]) == 0
    out = capsys.readouterr().out
    assert re.search(r"\(30 more\).*all 40 channels +20 +800 +840\n", out, re.S)
    assert out.count("\n") < 25


def test_pgf_without_latex_is_refused_before_the_work(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["limit", TAU, "--plot", str(tmp_path / "out.pgf")]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), "LaTeX" in err) == ("", 1, True)


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--toys" in done.stdout
    assert " jax" not in done.stderr


def test_a_limit_imports_no_more_than_it_uses():
    script = "import sys, gpjax._command.main as m; m.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, "limit", TAU, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = done.stdout.splitlines()[1].split()
    ours = "report|scan|figures|diagnostics|intervals|asymptotic"
    unused = re.compile(f"matplotlib|uproot|yaml|optax|gpjax.*({ours})")
    assert "gpjax._command.limit" in imported
    assert list(filter(unused.match, imported)) == []


def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run():
    reader, writer = pty.openpty()
    with subprocess.Popen([*COMMAND, TAU, "--toys", "1e12"], stderr=writer) as process:
        os.close(writer)
        try:
            shown = b""
            while not re.search(rb"\d s: the observed limit[^\r]*% of 1,000,000,000,000", shown):
                assert select.select([reader], [], [], 300)[0]
                shown += os.read(reader, 1000)
            assert b"\n" not in shown
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()
            os.close(reader)


def test_a_log_shows_signs_of_life_and_names_the_quicker_flag():
    script = "import gpjax._command.main as m, gpjax._command.terminal as t\n"
    script += "t._FIRST_SIGN = t._BETWEEN_SIGNS = 0.2; m.run()"
    command = [sys.executable, "-c", script, "limit", TAU, "--toys", "1e12"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stderr if "observed limit" in line)
        finally:
            process.kill()
    assert re.fullmatch(
        r"gpjax: working: \d+ s: the observed limit; --asymptotic is quicker\n", line
    )


@pytest.mark.parametrize("command", ["report", "limit", "scan"])
@pytest.mark.slow
def test_files_are_written_though_nobody_reads_the_output(command, tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    (table := tmp_path / "m1.csv").write_text("signal,background,observed\n1,5.5,6\n")
    out = tmp_path / ("page.html" if command == "report" else "figure.svg")
    flags = ["--check-toys", "0", "-o"] if command == "report" else ["--plot"]
    with open(writer, "w") as closed:
        monkeypatch.setattr(sys, "stdout", closed)
        assert main([command, str(table), *flags, str(out)]) == 0
    assert "</svg>" in out.read_text()
