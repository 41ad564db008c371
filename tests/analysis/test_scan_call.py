"""`gpjax.scan`, and what takes its result."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml
from oracle import close, poisson_limit
from scipy import stats
from submissions import accepted

import gpjax
from gpjax._formats import contours

EVENTS = poisson_limit(5.5, 9, 0.95)


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    plt.close("all")


def test_each_field_is_that_of_one_poisson_count(tmp_path):
    (file := tmp_path / "t.csv").write_text("signal,background,observed\n2,5.5,9\n")
    (empty := tmp_path / "card.txt").write_text(
        "bin a\nobservation 9\nbin a a\nprocess s b\nprocess 0 1\nrate 0 5.5\n"
    )
    model = gpjax.Model(4, 5.5)
    found = gpjax.scan({300: file, 100: (model, 9), 200: (model, None), 400: empty})
    signal, nan = np.array([2, 4, np.nan]), np.nan
    np.testing.assert_allclose(found.limit, [*EVENTS / signal, np.inf], 1e-6)
    np.testing.assert_allclose(found.best_fit, [*3.5 / signal, 0], 1e-5)
    tails = stats.poisson.cdf(9, 5.5 + signal) / stats.poisson.cdf(9, 5.5)
    np.testing.assert_allclose(found.cls, [*tails, 1], 1e-6)
    z = stats.norm.isf(stats.poisson.sf(8, 5.5))
    np.testing.assert_allclose(found.z, [z, z, nan, 0], 1e-6)
    # The median count is 5.
    median = poisson_limit(5.5, 5, 0.95)
    np.testing.assert_allclose(
        found.expected[:, 2], [median / 2, median / 4, median / 4, np.inf], 1e-6
    )
    close(found.expected_cls[1, 2], stats.poisson.cdf(5, 9.5) / stats.poisson.cdf(5, 5.5), 1e-6)
    assert (found.x.tolist(), found.status.tolist()) == ([300, 100, 200, 400], [0] * 4)
    assert "exact; marginal likelihood ratio" in repr(jax.tree.map(lambda x: x, found))

    gpjax.write_hepdata(tmp_path / "out", found)
    observed = accepted(tmp_path / "out")["dependent_variables"][0]["values"]
    assert [row["value"] for row in observed][1::2] == ["-", "-"]
    for draw in (gpjax.plot.brazil, gpjax.plot.exclusion):
        ax = draw(found)
        close(ax.lines[0].get_ydata()[[0, 2]], [EVENTS / 4, EVENTS / 2], 1e-6)
        assert ax.get_ylabel() == "95% CL upper limit on $s$"


def test_a_map_has_its_contours_in_the_figure_and_in_hepdata(tmp_path):
    # The limit doubles with each 100 in x + y, and is 1 where that is 250.
    grid = [(x, y) for x in (0, 200, 400) for y in (0, 200)]
    points = {xy: (gpjax.Model(EVENTS * 2 ** (2.5 - sum(xy) / 100), 5.5), 9) for xy in grid}
    found = gpjax.scan(points)
    drawn = gpjax.plot.exclusion(found).collections
    line = next(x for x in drawn if list(getattr(x, "levels", ())) == [0])
    close(line.get_paths()[0].vertices.sum(axis=1), 250, 1e-5)

    gpjax.write_hepdata(tmp_path, found, label=("m1 [GeV]", "m2 [GeV]"))
    accepted(tmp_path)
    shift = 100 * np.log2(EVENTS / poisson_limit(5.5, 5, 0.95))
    for kind, total in (("observed", 250), ("expected", 250 + shift)):
        table = yaml.safe_load((tmp_path / f"{kind}_contour.yaml").read_text())
        x, y = ([row["value"] for row in column["values"]] for (column,) in table.values())
        close(np.add(x, y), total, 1e-5)
        assert sorted(y) in (y, y[::-1]) and {0, 200} <= set(y)
    with pytest.raises(ValueError, match="plot.exclusion"):
        gpjax.plot.brazil(found)

    gpjax.write_hepdata(tmp_path, [1], [[1, 2, 3, 4, 5]])
    assert {x.name for x in tmp_path.iterdir()} == {"limits.yaml", "submission.yaml"}


def test_two_islands_are_two_closed_pieces():
    xy = np.array([(x, y) for x in np.linspace(-4, 4, 41) for y in np.linspace(-2, 2, 21)])
    distance = np.hypot(abs(xy[:, 0]) - 2, xy[:, 1])
    pieces = contours.contour(xy, np.where(distance > 1.9, np.inf, np.exp(distance - 1.05)))
    assert sorted(round(piece[:, 0].mean()) for piece in pieces) == [-2, 2]
    for piece in pieces:
        close(np.hypot(abs(piece[:, 0]) - 2, piece[:, 1]), 1.05, 0.01)
        assert (piece[0] == piece[-1]).all() and abs(np.diff(piece, axis=0)).max() < 0.3


def test_a_point_fails_alone_and_its_warning_names_it():
    points = {1: (gpjax.Model(1, 5.5), 6), 2: (gpjax.Model(1, 30), 2)}
    with pytest.warns(RuntimeWarning, match="TOO_FEW_TOYS.*at x = 2 is NaN"):
        found = gpjax.scan(points, method=gpjax.Toys(100_000, 0))
    assert found.status.tolist() == [gpjax.Status.OK, gpjax.Status.TOO_FEW_TOYS]
    assert np.isnan(found.limit).tolist() == [False, True]


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ({}, {}, "give a dict"),
        ({"low": "a.txt"}, {}, "finite numbers"),
        ({1: "a.txt", (1, 2): "b.txt"}, {}, "finite numbers"),
        ({1: gpjax.Model(1, 5.5)}, {}, r"pair \(model, observed\)"),
        ({1: (gpjax.Model(1, 5.5), [1, 2])}, {}, "observed has length 2"),
        ({1: (gpjax.Model(1, 5.5), 6.5)}, {"method": gpjax.Exact()}, "Asymptotic"),
        ({1: (gpjax.Model(1, 5.5), 6)}, {"cl": 95}, "cl is 95"),
    ],
)
def test_bad_input(points, options, message):
    with pytest.raises(ValueError, match=message):
        gpjax.scan(points, **options)
