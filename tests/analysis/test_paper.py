"""The expected significance and the breakdown of the error, against closed forms."""

import jax
import numpy as np
import pytest
from oracle import close
from scipy import optimize

import gpjax

SIDEBAND = """bin sr cr
observation 31 230
bin sr sr cr
process sig top top
process 0 1 1
rate 8 20 200
norm rateParam * top 1 [0,5]
"""
# One count, which a signal and a background of 100 with two errors can always match.
TWO_ERRORS = """bin sr
observation 150
bin sr sr sr
process sig a b
process 0 1 2
rate 2 60 40
one rateParam sr a 1
one param 1 0.1
two gmN 25 - - 1.6
first group = one
second group = two
"""


@pytest.fixture
def card(tmp_path):
    def card(text):
        (tmp_path / "card.txt").write_text(text)
        return gpjax.read(tmp_path / "card.txt")

    return card


def with_sideband(s, b, tau=10):
    """Li and Ma's formula, at the expected counts."""
    n, m = s + b, tau * b
    return np.sqrt(
        2 * (n * np.log(n * (1 + tau) / (n + m)) + m * np.log(m * (1 + tau) / (n + m) / tau))
    )


def test_the_expected_significance_of_a_bin_with_a_sideband(card):
    model, observed = card(SIDEBAND)
    close(gpjax.expected_significance(model, 2).z, with_sideband(16, 20), 1e-6)
    # At s = 2 the fit has 31 / (16 + b) * 1 + 230 / b = 1 + 10.
    b = optimize.brentq(lambda b: 31 / (16 + b) + 230 / b - 11, 1, 99)
    close(gpjax.expected_significance(model, 2, observed=observed).z, with_sideband(16, b), 1e-6)
    with pytest.raises(ValueError, match="Asymptotic"):
        gpjax.expected_significance(model, method=gpjax.Exact())


@pytest.mark.slow
def test_the_expected_significance_has_a_gradient(x64):
    def z(signal):
        return gpjax.expected_significance(gpjax.Model(signal, 25.0)).z

    true = np.sqrt(2 * (35 * np.log(35 / 25) - 10))
    close(jax.jit(jax.value_and_grad(z))(10.0), [true, np.log(35 / 25) / true], 1e-6)


def test_a_breakdown_of_one_count(card):
    model, observed = card(TWO_ERRORS)
    found = gpjax.breakdown(model, observed)
    assert found.names == ("total", "statistical", "systematic", "first", "second", "per_channel")
    close(found.share, np.sqrt([250, 150, 100, 36, 64, 0]) / 2, 1e-5, 1e-9)

    def rise(rate):
        return 2 * (rate - 150 - 150 * np.log(rate / 150)) - 1

    ends = np.array([optimize.brentq(rise, *side) for side in ((150, 200), (100, 150))])
    close([found.up[1], found.down[1]], abs(ends - 150) / 2, 1e-5)
    rest = gpjax.likelihood_interval(model.freeze("one"), observed)
    close(np.hypot(float(found.up[3]), float(rest.upper) - 25), found.up[0], 1e-5)

    in_turn = gpjax.breakdown(model, observed, {"a": "o*", "b": ["two"]}, cumulative=True)
    for side in (in_turn.up, in_turn.down):
        close(np.linalg.norm(np.asarray(side)[[1, 3, 4]]), side[0], 1e-9)
    assert "statistical" in repr(found)
