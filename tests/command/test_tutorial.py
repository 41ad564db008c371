"""The tutorial's commands, from blind to published."""

import re
import shlex

import pytest
from oracle import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text()


@pytest.mark.slow
def test_each_command_prints_the_lines_shown(run, write):
    write("analysis.json", re.search(r"```json\n(.*?)```", PAGE, re.S)[1])
    steps = re.findall(r"^\$ gpjax (.*)\n((?:[^$`].*\n)+)", PAGE, re.M)
    assert len(steps) == 8
    for command, shown in steps:
        code, out, err = run(*shlex.split(command))
        assert (code, "warning" in err) == (0, False)
        assert set(shown.splitlines()) <= set(out.splitlines()), out
