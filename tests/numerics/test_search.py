"""The limit search, on curves of CLs whose crossings are known."""

import numpy as np
import pytest
from scipy import stats

from gpjax import Status
from gpjax._inference.search import search
from gpjax._methods.calculator import Calculator, Estimate, Tails, Thresholds

pytestmark = pytest.mark.usefixtures("x64")


class Curve(Calculator):
    def __init__(self, log_cls, error=0.0):
        self.log_cls, self.error, self.evaluations = log_cls, error, 0

    def tails(self, prepared, s):
        self.evaluations += 1
        log_cls = np.atleast_1d(self.log_cls(float(s)))
        return Tails.of(np.zeros_like(log_cls), log_cls, error=self.error), prepared

    def crossing(self, resolution=1.0, sigmas=(0.0,)):
        estimate = Estimate(np.float64(0), np.float64(resolution), np.int64(0))
        thresholds = Thresholds(np.True_, np.array(sigmas))
        return search(self, None, thresholds, np.float64(0.95), estimate, np.zeros(1))


@pytest.mark.parametrize("resolution", [1e-6, 0.3, 1, 5, 1e6])
def test_a_gaussian_band_from_any_guess(resolution):
    z = np.arange(-2.0, 3.0)
    curve = Curve(lambda s: stats.norm.logcdf(z - s) - stats.norm.logcdf(z))
    found = curve.crossing(resolution, z)
    np.testing.assert_allclose(found.s, z - stats.norm.ppf(0.05 * stats.norm.cdf(z)), rtol=1e-10)
    assert not found.status.any()
    assert curve.evaluations <= (25 if resolution == 1 else 40)


@pytest.mark.parametrize("after", [np.log(0.04), -np.inf])
def test_a_cliff_is_placed_within_its_error(after):
    found = Curve(lambda s: np.log(0.2) if s < np.pi else after).crossing()
    assert found.status == Status.OK
    assert abs(found.s - np.pi) <= found.error < 1e-5


def test_a_lucky_guess_does_not_hide_a_flat_curve():
    """The guess is the limit, but CLs falls far more slowly there than a Gaussian's."""
    seen = []
    assert Curve(lambda s: seen.append(s) or np.nan).crossing().status == Status.NOT_CONVERGED
    found = Curve(lambda s: np.log(0.05) * (s / seen[0]) ** 0.2, error=0.01).crossing()
    np.testing.assert_allclose(found.s, seen[0], rtol=1e-9)
    np.testing.assert_allclose(found.error / found.s, 0.01 / (0.2 * np.log(20)), rtol=1e-3)


def test_a_curve_that_never_falls_is_a_failure():
    assert Curve(lambda s: np.log(0.5)).crossing().status == Status.NOT_CONVERGED
