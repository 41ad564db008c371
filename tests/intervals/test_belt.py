"""The confidence belt, and the example that plots its coverage."""

import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import ROOT, close

import gpjax
from gpjax import Model


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_belt_holds_each_counts_interval():
    ax = gpjax.plot.belt(Model(1, 3), 6, cl=0.9)
    ten = gpjax.interval(Model(1, 3), 10, cl=0.9)
    inside = ax.collections[0].get_paths()[0].contains_point
    for n, lower, upper in [(6, 0.15, 8.47), (10, float(ten.lower), float(ten.upper))]:
        points = [lower - 0.02, lower + 0.02, upper - 0.02, upper + 0.02]
        assert [inside((n, s)) for s in points] == [False, True, True, False]
    close(ax.lines[0].get_xydata(), [[6, 0.15], [6, 8.47]], 0, 0.005)


def test_a_shared_model_takes_the_formulae():
    sideband = gpjax.nuisances.Sideband(6, {"b": 1 / 3})
    ax = gpjax.plot.belt(Model.from_processes({"s": 1.0}, {"b": 2.0}, {"off": sideband}))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["95% belt, asymptotic"]


def test_a_belt_is_for_one_channel():
    with pytest.raises(ValueError, match="one channel"):
        gpjax.plot.belt(Model([1, 1], 3))


@pytest.mark.slow
def test_the_coverage_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["interval_coverage.py", str(tmp_path / "out.png")])
    found = runpy.run_path(str(ROOT / "examples/interval_coverage.py"))
    assert capsys.readouterr().out in (ROOT / "docs/statistics.md").read_text()
    assert np.all(found["curves"][0] >= 0.9)
    assert (tmp_path / "out.png").stat().st_size > 10_000
