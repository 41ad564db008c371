"""The figures of a fit draw the result's own numbers, and keep its names as text."""

import io
import itertools
from dataclasses import replace

import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from oracle import ROOT, close
from scipy import stats

import gpjax
from gpjax import plot

COUNTS = [30, 9, 2, 131]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def results():
    model, _ = gpjax.read(ROOT / "examples/workspace.json")
    return gpjax.postfit(model, COUNTS), gpjax.impacts(model, COUNTS)


def rows(fit, ax):
    return [fit.names.index(label.get_text()) for label in ax.get_yticklabels()]


def error_bars(ax):
    """The points [n, 2], and the two ends of each bar [n, 2, 2]."""
    points, _, (bars,) = ax.containers[0]
    return points.get_xydata(), np.array(bars.get_segments())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def figures(fit, impacts, axes):
    yield plot.pulls(fit, ax=next(axes))
    yield plot.impacts(fit, impacts, ax=next(axes))
    yield plot.correlations(fit, ax=next(axes))
    yield plot.yields(fit, COUNTS, ax=next(axes))


def test_pulls(results):
    fit = results[0]
    ax = plot.pulls(fit, top=3)
    (points, bars), pull = error_bars(ax), np.asarray(fit.pull)
    close(points[:, 0], pull[rows(fit, ax)], 1e-12)
    close(abs(points[:, 0]), np.sort(abs(pull[np.isfinite(pull)]))[:-4:-1], 1e-12)
    widths = {x.name: x.sigma for x in gpjax.read(ROOT / "examples/workspace.json")[0].parameters}
    errors = [np.asarray(fit.sigma)[i] / widths[fit.names[i]] for i in rows(fit, ax)]
    close(np.ptp(bars[..., 0], axis=1) / 2, errors, 1e-9)


def test_impacts(results):
    fit, impacts = results
    ax = plot.impacts(fit, impacts)
    order = np.array(rows(fit, ax)) - 1
    up, down = ([bar.get_width() for bar in bars] for bars in ax.figure.axes[-1].containers)
    close([up, down], [np.asarray(x)[order] for x in (impacts.up, impacts.down)], 1e-12)
    assert len(order) == len(impacts.names)
    assert (np.diff(np.abs([up, down]).max(axis=0)) <= 0).all()
    (note,) = ax.texts
    assert impacts.names[order[note.xy[1]]] == "top_rate"


def test_correlations(results):
    fit = results[0]
    ax = plot.correlations(fit, top=4)
    order = rows(fit, ax)
    assert len(order) == 4 and order[0] == 0
    close(ax.collections[0].get_array(), np.asarray(fit.correlation)[np.ix_(order, order)], 1e-12)


def test_yields(results):
    fit = results[0]
    ax = plot.yields(fit, COUNTS)
    ratio, total, sigma = ax.figure.axes[-1], np.asarray(fit.total), np.asarray(fit.total_sigma)
    stack = dict(zip(["fakes", "top"], ax.patches, strict=False))
    for name, patch in stack.items():
        close(patch.get_data().values - patch.get_data().baseline, fit.yields[name], 1e-9, 1e-12)
    garwood = stats.gamma.ppf(stats.norm.cdf([-1, 1]), np.add.outer(COUNTS, [0, 1]))
    close(error_bars(ax)[1][..., 1], garwood, 0.01)
    close(error_bars(ratio)[0][:, 1], COUNTS / total, 1e-12)
    close(ratio.patches[0].get_data().values, 1 + sigma / total, 1e-12)
    assert [label.get_text() for label in ratio.get_xticklabels()] == ["search", "control"]
    assert ax.get_yscale() == "log"


def test_one_region_blind_with_the_signal_outlined(results):
    ax = plot.yields(results[0], None, regions="sea*", s=10)
    assert not ax.containers and ax.get_yscale() == "linear"
    (outline,) = (patch for patch in ax.patches if patch.get_linestyle() == "--")
    close(outline.get_data().values, [25, 40, 15], 0.06)
    assert not any(
        "signal" in x for x in legend(plot.yields(results[0], COUNTS, regions="control"))
    )


def test_a_signal_too_small_to_see_is_enlarged():
    fit = gpjax.postfit(gpjax.Model([1e-4, 2e-4], [50, 90], 5), [50, 90], s=0)
    ax = plot.yields(fit, [50, 90])
    (outline,) = (patch for patch in ax.patches if patch.get_linestyle() == "--")
    assert 20 < outline.get_data().values.max() < 90


def test_names_stay_text_and_apart(results):
    fit, impacts = results
    odd = [r"$\oops_$", "a_b", "two\nlines", *(f"{'long' * 20}{i}" for i in range(9))]
    names = tuple(odd[: len(impacts.names)])
    labels = fit._labels._replace(regions=((odd[0], 0, 3), ("<b>", 3, 4)))
    yields = dict(zip([odd[0], "signal", "_hidden"], fit.yields.values(), strict=True))
    fit = replace(fit, names=("s", *names), yields=yields, _labels=labels)
    for ax in figures(fit, replace(impacts, names=names), itertools.repeat(None)):
        drawn = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(drawn, format="svg")
        assert odd[0] in drawn.getvalue()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        assert all(box.x0 >= 0 for box in boxes)
    assert "_hidden" in legend(ax)


def test_a_model_with_no_nuisance_and_no_event():
    model = gpjax.Model([1, 2], [0, 3])
    with pytest.warns(RuntimeWarning, match="at a bound"):
        fit, impacts = gpjax.postfit(model, [0, 0]), gpjax.impacts(model, [0, 0])
    for ax in (plot.pulls(fit), plot.impacts(fit, impacts), plot.correlations(fit)):
        ax.figure.canvas.draw()
        assert ax.texts[0].get_text().startswith("no ")
    plot.yields(fit, [0, 0]).figure.canvas.draw()


def test_given_axes_keep_to_their_place(results):
    with plt.style.context(mplhep.style.CMS):
        figure = plt.figure()
        given = [figure.add_subplot(2, 2, i) for i in (1, 2, 3)]
        given.append(figure.add_axes((0.55, 0.1, 0.4, 0.3)))
        assert list(figures(*results, iter(given))) == given
        figure.canvas.draw()
    ratio, stack = figure.axes[-1].get_position(), given[-1].get_position()
    close([ratio.y0, ratio.y1, stack.y1], [0.1, stack.y0, 0.4], 1e-9)


def test_wrong_arguments(results):
    fit, impacts = results
    calls = {
        "failed": lambda: plot.pulls(replace(fit, status=np.int32(4))),
        "batch": lambda: plot.pulls(replace(fit, status=np.zeros(2))),
        "gpjax.postfit": lambda: plot.correlations(impacts),
        "top": lambda: plot.pulls(fit, top=0),
        "gpjax.impacts": lambda: plot.impacts(fit, replace(impacts, names=("other",))),
        "4 channels": lambda: plot.yields(fit, [1, 2]),
        "search": lambda: plot.yields(fit, COUNTS, regions="serch"),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
