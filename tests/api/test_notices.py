"""What a limit says of a model that cannot mean what it seems to."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpjax
from gpjax.nuisances import Free, Scale

pytestmark = pytest.mark.usefixtures("x64")
ASYMPTOTIC = gpjax.Asymptotic()
METHODS = {
    "asymptotic": ASYMPTOTIC,
    "exact": pytest.param(gpjax.Exact(), marks=pytest.mark.slow),
    "profile toys": pytest.param(gpjax.Toys(4000, 0, statistic="profile"), marks=pytest.mark.slow),
    "nominal toys": gpjax.Toys(4000, 0, statistic="nominal"),
}


def with_an_empty_bin():
    effects = {"rate": Scale({"b": 1.2}, {"b": 0.8})}
    return gpjax.Model.from_processes({"s": [2, 0]}, {"b": [30, 0]}, effects, names=["a", "empty"])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_an_event_where_nothing_is_expected_is_left_out(method):
    model = with_an_empty_bin()
    with pytest.warns(UserWarning, match="channel 'empty'.*left out") as heard:
        found = gpjax.upper_limit(model, [29, 1], method=method)
    assert heard[0].filename == __file__
    assert found.value == gpjax.upper_limit(model, [29, 0], method=method).value > 0


def test_it_is_left_out_of_independent_channels_and_of_traced_counts():
    model, alone = gpjax.Model([2, 0], [30, 0]), gpjax.upper_limit(gpjax.Model(2, 30), 29).value
    with pytest.warns(UserWarning, match="channel 1:"):
        assert_allclose(gpjax.upper_limit(model, [29, 1]).value, alone, rtol=1e-7)
    values = jax.jit(lambda n: gpjax.neg2logq(model, n, 1.0))(np.array([29, 1]))
    assert_allclose(values, 4 - 58 * np.log(32 / 30), rtol=1e-6)
    assert gpjax.log_likelihood(model, [29, 1], 1.0) == -np.inf


def scaled(*free):
    signals = {"ggH": [2, 1], "VBF": [0, 5]}
    effects = {f"{name} rate": Free(name.split("+")) for name in free}
    return gpjax.Model.from_processes(signals, {"b": [30, 11], "fakes": [0, 3]}, effects)


@pytest.mark.parametrize("free", [["ggH+VBF"], ["ggH", "VBF"]])
def test_a_free_factor_on_the_whole_signal_leaves_no_limit(free):
    names = ", ".join(f"'{name} rate'" for name in free).replace("+", ".")
    with pytest.warns(RuntimeWarning, match=f"no finite limit.*{names} can scale"):
        limit = gpjax.upper_limit(scaled(*free, "fakes"), [29, 16], method=ASYMPTOTIC)
    with pytest.warns(RuntimeWarning, match="no finite limit"):
        band = gpjax.expected_limit(scaled(*free, "fakes"), method=ASYMPTOTIC)
    for result in (limit, band):
        assert np.isnan(result.value).all() and np.all(result.status == gpjax.Status.NOT_CONVERGED)


def test_a_signal_region_without_its_control_region_has_no_limit(tmp_path):
    card = tmp_path / "card.txt"
    card.write_text(
        "bin SR CR\nobservation 12 50\nbin SR SR CR\nprocess sig top W\nprocess 0 1 2\n"
        "rate 4 9 45\nlumi lnN 1.02 1.02 1.02\ntop_rate rateParam SR top 1\n"
        "W_rate rateParam CR W 1\n"
    )
    with pytest.warns(RuntimeWarning, match="no finite limit.*factor 'top_rate' can take from"):
        assert np.isnan(gpjax.upper_limit(*gpjax.read(card), method=ASYMPTOTIC).value)


def test_a_free_factor_at_its_bound():
    model = scaled("fakes")
    with pytest.warns(UserWarning, match="at a bound: 'fakes rate' at 0"):
        found = gpjax.upper_limit(model, [29, 6], method=ASYMPTOTIC)
    assert found.value > 0
    assert gpjax.upper_limit(model, [29, 16], method=ASYMPTOTIC).value > found.value
