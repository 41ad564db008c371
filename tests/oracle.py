"""Right answers by brute force, sharing no code with the package."""

import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

ROOT = Path(__file__).parent.parent
# Computed by quadrature and enumeration. `lattice` marks tail sums good to only 2e-4.
CASES = {case["name"]: case for case in json.loads((ROOT / "tests/reference.json").read_text())}
TIE = 1e-10

_X, _W = np.polynomial.legendre.leggauss(400)


def smeared_poisson(size, centre, sigma, prior):
    """P(0), ..., P(size - 1) for a Poisson count whose rate is uncertain."""
    n = np.arange(size)
    if sigma == 0:
        return stats.poisson.pmf(n, centre)
    if prior == "gamma":
        return stats.nbinom.pmf(n, (centre / sigma) ** 2, centre / (centre + sigma**2))
    if prior == "normal":
        pairs = np.where(n % 2, 0, stats.poisson.pmf(n // 2, sigma**2 / 2))
        return np.convolve(stats.poisson.pmf(n, centre - sigma**2), pairs)[:size]
    low = -14 if prior == "lognormal" else max(-14, -centre / sigma)
    z = low + (14 - low) * (_X + 1) / 2
    weight = _W * stats.norm.pdf(z)
    rate = centre * (1 + sigma / centre) ** z if prior == "lognormal" else centre + sigma * z
    return stats.poisson.pmf(n[:, None], rate) @ weight / weight.sum()


def probabilities(model, s, size=140):
    """P(n | s) for each channel. No background stands for very little."""
    signal_prior = "truncated_normal" if model.prior == "normal" else model.prior
    rows = zip(
        model.signal, model.signal_sigma, model.background, model.background_sigma, strict=True
    )
    return np.array(
        [
            np.convolve(
                smeared_poisson(size, s * signal, s * smear, signal_prior),
                smeared_poisson(size, b if b + sigma else 1e-300, sigma, model.prior),
            )[:size]
            for signal, smear, b, sigma in rows
        ]
    )


class Outcomes:
    """Every outcome of a model at s, as two halves."""

    def __init__(self, model, s, size=140, negligible=1e-14):
        p = np.stack([probabilities(model, 0, size), probabilities(model, s, size)])
        with np.errstate(divide="ignore", invalid="ignore"):
            null = np.log(p[0])
            empty = model.background + model.background_sigma == 0
            null[empty] = stats.poisson.logpmf(np.arange(size), 1e-300)
            self.log_q = np.log(p[1]) - null

        def join(a, b):
            x, w = (
                np.add.outer(a[0], b[0]).ravel(),
                (a[1][:, :, None] * b[1][:, None]).reshape(2, -1),
            )
            keep = w.max(axis=0) > negligible
            return x[keep], w[:, keep]

        rows, nothing = (
            list(zip(self.log_q, p.swapaxes(0, 1), strict=True)),
            (np.zeros(1), np.ones((2, 1))),
        )
        with np.errstate(invalid="ignore"):
            self.left, (x, w) = (reduce(join, rows[i::2], nothing) for i in range(2))
        order = np.argsort(x)
        self.right, self.below = x[order], np.pad(np.cumsum(w[:, order], axis=1), ((0, 0), (1, 0)))
        self.above = np.pad(np.cumsum(w[0, order][::-1])[::-1], (0, 1))

    def value(self, observed):
        return self.log_q[np.arange(len(self.log_q)), observed].sum()

    def tails(self, threshold):
        """CLb and CLs+b."""
        index = np.searchsorted(self.right, threshold + TIE - self.left[0], side="right")
        return np.sum(self.left[1] * self.below[:, index], axis=1)

    def p_value(self, threshold):
        return (
            self.left[1][0]
            @ self.above[np.searchsorted(self.right, threshold - TIE - self.left[0])]
        )

    def quantile(self, sigma):
        low, high = -1e4, 1e4
        while high - low > TIE / 10:
            middle = (low + high) / 2
            low, high = (
                (low, middle) if self.tails(middle)[0] >= stats.norm.cdf(sigma) else (middle, high)
            )
        return high + TIE


def cls(model, s, observed=None, sigma=None):
    outcomes = Outcomes(model, s)
    clb, clsb = outcomes.tails(
        outcomes.value(observed) if sigma is None else outcomes.quantile(sigma)
    )
    return clsb / clb


def lone_cls(model, s, observed=None, sigma=None):
    """For one channel of any width whose Q rises with the count: a ratio of two integrals."""
    b, spread, signal = model.background[0], model.background_sigma[0], model.signal[0]
    if spread == 0:
        prior = None
    elif model.prior == "gamma":
        prior = stats.gamma((b / spread) ** 2, scale=spread**2 / b)
    else:
        prior = stats.truncnorm(-b / spread, np.inf, b, spread)

    def below(n, known):
        """P(count ≤ n) is the chance that the rate is under a gamma variable of shape n + 1."""
        if prior is None:
            return stats.poisson.cdf(n, b + known)
        root = (n + 1) ** 0.5
        if spread < root:
            ends = max(b - 12 * spread, 0), b + 40 * spread
            rate = ends[0] + (ends[1] - ends[0]) * (_X + 1) / 2
            weight = _W * prior.pdf(rate)
            return weight @ stats.poisson.cdf(n, rate + known) / weight.sum()
        ends = max(n + 1 - 12 * root, known), max(n + 40 + 12 * root, known)
        x = ends[0] + (ends[1] - ends[0]) * (_X + 1) / 2
        density = np.exp(n * np.log1p(x / (n + 1) - 1) - (x - n - 1)) * stats.gamma.pdf(
            n + 1, n + 1
        )
        return (ends[1] - ends[0]) / 2 * (_W * density) @ prior.cdf(x - known)

    if sigma is None:
        n = observed[0]
    else:
        low, n = -1, int(b + 30 * (b + spread**2) ** 0.5 + 30)
        while n - low > 1:
            middle = (low + n) // 2
            low, n = (low, middle) if below(middle, 0) >= stats.norm.cdf(sigma) else (middle, n)
    return below(n, s * signal) / below(n, 0)


def ways_to_cls(model, s, observed):
    """The references that can handle this model near s."""
    rate = model.background + s * model.signal
    deviation = np.sqrt(rate + model.background_sigma**2 + (s * model.signal_sigma) ** 2)
    heavy = 6 * (model.prior in ("gamma", "lognormal")) * (deviation**2 - rate) / (rate + 1e-9)
    top = np.maximum(rate + 9 * deviation + 8 + 9 * heavy, observed + 1)
    if model.prior == "lognormal":
        top = np.maximum(
            top, 1.2 * model.background * (1 + model.background_sigma / model.background) ** 6.5
        )
    if top.max() < 140 and max(np.prod(top[::2]), np.prod(top[1::2])) < 2e6:
        yield "brute force", cls
    # A gamma prior as wide as its mean leaves Q level, so that large counts tie.
    rising = model.prior == "truncated_normal" or np.all(
        model.background_sigma <= 0.9 * model.background * (model.prior == "gamma")
    )
    if len(rate) == 1 and rising and not model.signal_sigma.any():
        yield "integration", lone_cls


def crosses(model, limit, error, level, cls=cls, **threshold):
    """Whether the true CLs passes `level` within `error` of `limit`."""
    signs = set()
    for shift in (-1, 1, 0, -0.5, 0.5, -0.25, 0.25, -0.75, 0.75):
        signs.add(cls(model, float(limit) + shift * float(error), **threshold) > level)
        if len(signs) == 2:
            return True
    return False


def poisson_limit(b, n, cl=0.95):
    """The limit for one channel with no uncertainty."""

    def excess(s):
        return stats.poisson.cdf(n, b + s) / stats.poisson.cdf(n, b) - (1 - cl)

    return optimize.brentq(excess, 0, 50 + 2 * n, xtol=1e-12)


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def close(actual, expected, rtol, atol=0.0):
    assert np.all(np.isfinite(np.asarray(actual))), actual
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=rtol, atol=atol)
