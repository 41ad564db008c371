"""The examples of docs/signals.md print what the page says."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import ROOT, close

import gpjax


@pytest.mark.slow
def test_the_page_on_many_signals(capsys, monkeypatch, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/signals.md").read_text(), {}
    for code, printed in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page, re.S):
        exec(code, names)
        assert capsys.readouterr().out == printed
    plt.close("all")

    assert not np.any(names["found"].status) and (names["weaker"] > 1).all()
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert (tmp_path / "submission/submission.yaml").exists()
    best = names["background"].with_signal(names["signals"][names["result"].index])
    alone = gpjax.significance(best, names["excess"], method=gpjax.Asymptotic())
    close(names["local_z"], alone.z, 1e-6)
    assert 1 < float(names["global_z"]) < float(names["local_z"])
