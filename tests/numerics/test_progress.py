import sys

import pytest

from gpjax._numerics import progress


def screen(written):
    """The lines that a terminal would show."""
    lines = []
    for line in written.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_stages_share_one_line_and_messages_go_above_it(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with progress.stage("points", 10) as points, progress.stage("toys", 2000) as toys:
        points.update(3)
        with progress.paused():
            print("warning", file=sys.stderr)
        with progress.stage("toys", 2000):
            toys.update(500)
        written = capsys.readouterr().err
    assert screen(written) == ["warning", "points 3/10 | toys [#####               ]  25% of 2,000"]
    assert screen(written + capsys.readouterr().err) == ["warning", ""]


def test_the_line_fits_the_terminal_and_is_cleared_after_an_error(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    with pytest.raises(KeyError), progress.stage("a long label " * 5, 4):
        raise KeyError
    written = capsys.readouterr().err
    assert max(map(len, written.split("\r"))) == 19
    assert screen(written) == [""]


def test_a_hidden_stage_writes_nothing(capsys):
    with progress.stage("toys", 10, shown=False) as toys:
        toys.update(5)
    assert not capsys.readouterr().err
