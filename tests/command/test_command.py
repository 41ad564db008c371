import json
import os
import pty
import select
import signal
import subprocess
import sys

import pytest
from oracle import CASES, ROOT, close

import gpjax
from gpjax._command.main import main

TAU, FIVE = (str(ROOT / "examples" / name) for name in ("tau_to_mu_gamma.csv", "five_channels.csv"))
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


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--toys" in done.stdout
    assert " jax" not in done.stderr


def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run():
    reader, writer = pty.openpty()
    with subprocess.Popen([*COMMAND, TAU, "--toys", "1e12"], stderr=writer) as process:
        try:
            assert select.select([reader], [], [], 300)[0]
            assert b"% of 1,000,000,000,000" in os.read(reader, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()
            os.close(reader)
            os.close(writer)
