import numpy as np
import optax
import pytest
from oracle import CASES, close, probabilities
from scipy.optimize import brentq

import gpjax

KSTAR = CASES["tau to mu K*"]


@pytest.mark.parametrize(
    "optimizer", [None, optax.lbfgs(), optax.adam(0.1)], ids=["newton", "lbfgs", "adam"]
)
def test_optimizers_agree_at_any_scale(optimizer):
    for scale in (1, 1e-20, 1e4):
        arguments = KSTAR["model"] | {"signal": scale * np.array(KSTAR["model"]["signal"])}
        result = gpjax.fit(gpjax.Model(**arguments), KSTAR["observed"], optimizer=optimizer)
        close(scale * float(result.value), KSTAR["best_fit"], 3e-6)
    deficit = gpjax.fit(gpjax.Model(**KSTAR["model"]), [0, 0], optimizer=optimizer)
    assert float(deficit.value) == float(deficit.lower) == 0
    close(deficit.upper, 0.5 / sum(KSTAR["model"]["signal"]), 1e-9)
    close(gpjax.fit(gpjax.Model([1, 1], [0, 50]), [1, 0], optimizer=optimizer).value, 0.5, 1e-8)


@pytest.mark.parametrize(("b", "n"), [(5.5, 11), (5.5, 6), (5.5, 2), (0, 2), (3, 10**6)])
def test_interval_of_one_poisson_count(b, n):
    best = max(n - b, 0)

    def rise(s):
        return 2 * (s - best - n * np.log((s + b) / (best + b))) - 1

    lower = brentq(rise, 1e-9, best) if rise(1e-9) > 0 and best else 0
    result = gpjax.fit(gpjax.Model(1, b), n)
    close(
        [result.value, result.lower, result.upper],
        [best, lower, brentq(rise, best, 2 * n + 9)],
        1e-8,
    )
    if b:
        close(result.neg2logq, 2 * (best - n * np.log1p(best / b)), 1e-9)


def test_the_lower_of_two_minima_wins():
    """A long-tailed prior can take a large excess for background, or leave it to the signal."""
    model, n = gpjax.Model([1, 0.1], [0.5, 0.3], [1.0, 0], prior="gamma"), [30, 0]
    grid = np.linspace(0, 40, 801)
    likelihood = [np.prod(probabilities(model, s)[[0, 1], n]) for s in grid]
    close(gpjax.fit(model, n).value, grid[np.argmax(likelihood)], 0, 0.05)


def test_an_optimizer_that_stalls_says_so():
    with pytest.warns(RuntimeWarning, match="NOT_CONVERGED"):
        result = gpjax.fit(
            gpjax.Model(**KSTAR["model"]), KSTAR["observed"], optimizer=optax.sgd(1e-12)
        )
    assert np.isnan(np.asarray(result.value))
