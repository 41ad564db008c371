import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import CASES, close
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
