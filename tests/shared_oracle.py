"""Models with shared uncertainties, and their answers by brute force in NumPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

import gpjax
from gpjax import nuisances

REACH = 5.5


def blend(x, up, down, width=1.0):
    t = np.clip(x / width, -1, 1)
    return x / 2 * (up - down + (up + down) * (15 * t - 10 * t**3 + 3 * t**5) / 8)


@dataclass
class Case:
    """A signal and two backgrounds, with one nuisance of each of three kinds.

    A luminosity scales the signal and `main`, a shape moves `main`, and a sideband gives the rest.
    """

    signal: np.ndarray
    main: np.ndarray
    lumi: tuple[float, float]
    shifts: np.ndarray  # [2, channels]: up and down
    count: int
    factors: np.ndarray

    def model(self):
        up, down = ({"signal": k, "main": k} for k in self.lumi)
        return gpjax.Model.from_processes(
            {"signal": self.signal},
            {"main": self.main, "rest": self.count * self.factors},
            {
                "lumi": nuisances.Scale(up, down),
                "shape": nuisances.Shape(*({"main": self.main + x} for x in self.shifts)),
                "sideband": nuisances.Sideband(self.count, {"rest": self.factors}),
            },
        )

    def yields(self, z):
        """Signal and background [points, channels], at normals [3, points]."""
        lumi = np.exp(blend(z[0], *np.log(self.lumi), 0.5))[:, None]
        main = self.main + blend(np.clip(z[1], -5, 5)[:, None], *self.shifts)
        rest = stats.gamma.isf(special.ndtr(-z[2]), self.count + 1)[:, None] * self.factors
        return lumi * self.signal, lumi * main + rest

    @cached_property
    def grid(self):
        """The trapezoid rule in the normals, with steps finer than the counts can resolve."""
        _, moved = self.yields(np.hstack([np.zeros((3, 1)), np.eye(3)]))
        pinned = np.sum((moved[1:] - moved[0]) ** 2 / (moved[0] + 1), axis=1)
        steps = np.minimum(0.7 / np.sqrt(1 + pinned), [0.25, 0.4, 0.6])
        axes = [step * np.arange(-(REACH // step), REACH // step + 1) for step in steps]
        z = np.stack(np.meshgrid(*axes)).reshape(3, -1)
        z = z[:, np.sum(z**2, axis=0) < REACH**2]
        weights = np.exp(-np.sum(z**2, axis=0) / 2)
        return *self.yields(z), weights / weights.sum()

    def rates(self, s):
        signal, background, _ = self.grid
        return np.maximum(s * signal + background, 0) + 1e-60

    def log_likelihood(self, counts, s):
        terms = stats.poisson.logpmf(counts, self.rates(s)).sum(axis=1)
        return special.logsumexp(terms, b=self.grid[2])

    def table(self, s, most):
        """P(n | s) for every n below `most` in each channel."""
        rates = self.rates(s)
        rows = [
            np.exp(n * np.log(rate[:, None]) - rate[:, None] - special.gammaln(n + 1))
            for n, rate in zip(map(np.arange, most), rates.T, strict=True)
        ]
        table = self.grid[2][:, None] * rows[0]
        if len(rows) < 3:
            return table.sum(axis=0) if len(rows) == 1 else table.T @ rows[1]
        return np.stack([(column[:, None] * rows[1]).T @ rows[2] for column in table.T])

    def tables(self, s, observed):
        """P(n | 0), P(n | s) and Q, as far as any count matters."""
        mean = self.grid[2] @ self.rates(s)
        spread = np.sqrt(mean + self.grid[2] @ (self.rates(s) - mean) ** 2)
        most = np.maximum(mean + 5 * spread + 5, 1.5 * observed + 10).astype(int)
        background, signal = self.table(0.0, most), self.table(s, most)
        return background, signal, signal / np.maximum(background, 1e-300)

    def cls(self, s, observed, sigma=None):
        background, signal, q = self.tables(s, observed)
        if sigma is None:
            cut = q[tuple(observed)]
        else:
            order = np.argsort(q, axis=None)
            cut = q.flat[
                order[np.searchsorted(np.cumsum(background.flat[order]), special.ndtr(sigma))]
            ]
        inside = q <= cut * (1 + 1e-10)
        return signal[inside].sum() / background[inside].sum()

    def p_value(self, s, observed):
        background, _, q = self.tables(s, observed)
        return background[q >= q[tuple(observed)] * (1 - 1e-10)].sum()

    def brackets(self, limit, distance, observed, sigma=None):
        """Whether CLs passes 0.05 within `distance` of the limit."""
        low, high = (self.cls(limit + x, observed, sigma) - 0.05 for x in (-distance, distance))
        return low * high <= 0


def random_case(seed, channels):
    """Returns a case and counts from it, which may be a deficit or an excess."""
    rng = np.random.default_rng([seed, channels])
    most = {1: 500, 2: 60, 3: 8}[channels]
    main = np.exp(rng.uniform(np.log(0.05), np.log(most), channels))
    signal = np.sqrt(main + 1) * rng.uniform(0.2, 1.5, channels) * (rng.random(channels) > 0.2)
    signal[0] = max(signal[0], 0.5)
    up = 1 + rng.uniform(0.02, 0.3)
    tilt = rng.uniform(-0.18, 0.18, channels) * main
    count = int(rng.choice([0, 2, 10, 50]))
    case = Case(
        signal=signal,
        main=main,
        lumi=(up, up ** -rng.uniform(0.5, 1.2)),
        shifts=np.stack([tilt, -tilt * rng.uniform(0.5, 1.1, channels)]),
        count=count,
        factors=rng.uniform(0.05, 0.4, channels) * np.sqrt(main) / np.sqrt(count + 1),
    )
    signal, background = case.yields(rng.normal(size=(3, 1)))
    return case, rng.poisson(background[0] + rng.choice([0, 0, 0, 1, 3]) * signal[0])


def twins(seed, channels):
    """A shared model whose nuisances each touch one channel, its independent twin, and counts."""
    rng = np.random.default_rng([seed, channels])
    background = np.exp(rng.uniform(-1, 1.5, channels) + rng.uniform(-1, 6))
    signal = np.sqrt(background + 1) * rng.uniform(0.1, 1, channels)
    kappa = 1 + rng.uniform(0.02, 0.3, channels)
    own = np.where(np.eye(channels) > 0, kappa, 1.0)
    scales = {f"channel {i}": nuisances.Scale({"b": row}) for i, row in enumerate(own)}
    shared = gpjax.Model.from_processes({"s": signal}, {"b": background}, scales)
    alone = gpjax.Model(signal, background, (kappa - 1) * background, prior="lognormal")
    return shared, alone, rng.poisson(background * kappa ** rng.normal(size=channels))
