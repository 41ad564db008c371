import json

import pytest

from gpjax._command.main import main


@pytest.fixture
def run(capsys):
    """The command's exit code, standard output and standard error. JSON is parsed, strictly."""

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        # The command prints every warning, so JAX's word on lost precision would not fail a test.
        assert "truncated to dtype" not in err
        if "--json" in arguments and out:
            rows = [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()]
            out = rows if arguments[0] == "scan" else rows[0]
        return code, out, err

    return run


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file in the test's own folder, which becomes the current one, and give its name."""
    monkeypatch.chdir(tmp_path)

    def write(name, text):
        (tmp_path / name).write_text(text)
        return name

    return write
