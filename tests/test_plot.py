import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from oracle import CASES, ROOT, close, slow
from scipy import stats

import gpjax

MODEL = gpjax.Model(1, 5.5, names=[r"$\oops_$"])
BAND = np.array(CASES["one channel"]["expected"])[:, 0]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def curves(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_neg2logq_with_the_overlay():
    drawn = curves(gpjax.plot.neg2logq(gpjax.Model(1, 5.5, 2), 11, without_uncertainty=True))
    s, plain = drawn["without uncertainty"]
    close(plain, 2 * (s - 11 * np.log1p(s / 5.5)), 1e-9, 1e-12)
    assert plain.min() < drawn["with uncertainty"][1].min() < 0


def test_cls_with_its_band_and_limit():
    given = plt.subplots()[1]
    assert gpjax.plot.cls(MODEL, 6, np.linspace(0, 14, 8), ax=given) is given
    drawn = curves(given)
    for label, n in (("observed", 6), ("expected", 5)):
        s, value = drawn[label]
        close(value, stats.poisson.cdf(n, 5.5 + s) / stats.poisson.cdf(n, 5.5), 1e-8)
    close(drawn["95% CL limit: 7.01"][0], 7.0134988, 1e-7)
    assert len(given.collections) == 2
    assert given.get_title() == MODEL.names[0]


def test_distributions():
    ax = gpjax.plot.distributions(MODEL, 6, 7.0, n=5000)
    close(curves(ax)["observed"][0], 2 * (7 - 6 * np.log1p(7 / 5.5)), 1e-9)
    for patch, mean in zip(ax.patches, (5.5, 12.5), strict=True):
        heights, edges, _ = patch.get_data()
        close(heights @ (edges[1:] + edges[:-1]) / 2, 2 * (7 - mean * np.log1p(7 / 5.5)), 0, 0.5)


def test_brazil_from_results_or_arrays():
    band = gpjax.expected_limit(MODEL)
    for expected in ([band, band], [BAND, BAND]):
        drawn = curves(gpjax.plot.brazil([200, 100], expected, [1, 2]))
        close(drawn["expected"], [[100, 200], [BAND[2]] * 2], 1e-8)
        close(drawn["observed"][1], [2, 1], 0)
    with pytest.raises(ValueError, match="shapes"):
        gpjax.plot.brazil([1, 2, 3], [BAND, BAND])


FIGURES = {
    "neg2logq": lambda ax: gpjax.plot.neg2logq(MODEL, 6, ax=ax),
    "cls": lambda ax: gpjax.plot.cls(MODEL, 6, ax=ax),
    "distributions": lambda ax: gpjax.plot.distributions(MODEL, 6, 7.0, n=5000, ax=ax),
    "brazil": lambda ax: gpjax.plot.brazil([100, 200], [BAND, 2 * BAND], [5, 9], ax=ax),
}


@pytest.mark.parametrize("draw", FIGURES.values(), ids=FIGURES)
def test_axes_that_the_user_has_set_up(draw):
    custom, logarithmic = plt.subplots(2)[1]
    for axis in (custom.xaxis, custom.yaxis):
        axis.set_major_formatter(lambda x, _: "tick")
    logarithmic.set(xscale="log", yscale="log")
    for ax in (custom, logarithmic):
        curves(draw(ax))
    assert (
        custom.get_xticklabels()[0].get_text() == custom.get_yticklabels()[0].get_text() == "tick"
    )
    assert logarithmic.get_yscale() == "log"


@pytest.mark.parametrize("style", ["CMS", "ATLAS"])
def test_an_experiments_style_and_label_are_kept(style):
    with plt.style.context(getattr(mplhep.style, style)):
        ax = plt.subplots()[1]
        getattr(mplhep, style.lower()).label(ax=ax, data=True)
        size = ax.xaxis.label.get_fontsize()
        curves(FIGURES["cls"](ax))
    assert (ax.xaxis.label.get_fontsize(), ax.get_title()) == (size, "")


@pytest.mark.parametrize("method", [slow(gpjax.Exact()), gpjax.Asymptotic()], ids=repr)
def test_the_curves_of_a_shared_model_cross_at_its_limits(method):
    model, observed = gpjax.read(ROOT / "examples/datacard.txt")
    drawn = curves(gpjax.plot.cls(model, observed, method=method))
    limits = {
        "observed": gpjax.upper_limit(model, observed, method=method).value,
        "expected": gpjax.expected_limit(model, observed=observed, method=method).value[2],
    }
    for label, limit in limits.items():
        close(np.interp(float(limit), *drawn[label]), 0.05, 0.05)


def test_toys_draw_as_far_as_they_reach():
    s, value = curves(gpjax.plot.cls(MODEL, 6, method=gpjax.Toys(4000, 0)))["observed"]
    assert np.isfinite(value[s < 8]).all()
    close(value[s < 8], stats.poisson.cdf(6, 5.5 + s[s < 8]) / stats.poisson.cdf(6, 5.5), 0, 0.05)


def test_the_overlay_matches_an_observed_histogram_by_name():
    def histogram(**contents):
        made = hist.Hist.new.StrCat(list(contents)).Double()
        made[...] = list(contents.values())
        return made

    model = gpjax.Model.from_histograms(histogram(a=1, b=0), histogram(a=4, b=9), signal_sigma=0)
    ax = gpjax.plot.neg2logq(model, histogram(b=1, a=11), without_uncertainty=True)
    s, plain = curves(ax)["without uncertainty"]
    close(plain, 2 * (s - 11 * np.log1p(s / 4)), 1e-9, 1e-12)


def test_a_scan_shades_where_it_is_under_each_level():
    x = np.linspace(3, -3, 601)
    ax = gpjax.plot.scan(x, np.where(x < -1.5, np.inf, 4 * (x**2 - 1) ** 2), name="$c_$")
    ax.figure.canvas.draw()
    ends = [
        sorted(np.round(path.get_extents().intervalx, 3).tolist() for path in shade.get_paths())
        for shade in ax.collections
    ]
    for pieces, level in zip(ends, (1, 3.8415), strict=True):
        low, high = np.sqrt(1 + np.array([-1, 1]) * np.sqrt(level) / 2)
        close(pieces, [[-high, -low], [low, high]], 0, 2e-3)


@pytest.mark.parametrize("form", ["grid", "rows", "columns"])
def test_contours_are_those_of_two_degrees_of_freedom(form):
    x, y = np.linspace(-4, 4, 81), np.linspace(-5, 7, 61)
    across, up = np.meshgrid(x, y, indexing="ij" if form == "columns" else "xy")
    given = (across, up) if form == "grid" else (x, y)
    ax = gpjax.plot.contours(*given, across**2 + (up - 1) ** 2 / 4)
    for path, cl in zip(ax.collections[-1].get_paths(), (0.682689, 0.95), strict=True):
        a, b = path.vertices.T
        close(a**2 + (b - 1) ** 2 / 4, -2 * np.log1p(-cl), 5e-3)
    with pytest.raises(ValueError, match="each point of a grid"):
        gpjax.plot.contours(x, x, across)


@pytest.mark.slow
def test_profile_toys_of_many_events_lie_on_the_formulaes_curves():
    n, model = 4000, gpjax.Model(1, 10_000, 100)
    ax = gpjax.plot.distributions(model, 10_050, 250, n=n, statistic="profile")
    close(ax.lines[0].get_xdata()[0], 200**2 / 20_150, 0.01)
    for toys, curve in zip(ax.patches, ax.lines[1:3], strict=True):
        close(np.cumsum(toys.get_data().values), np.cumsum(curve.get_ydata()), 0, 2 / np.sqrt(n))
