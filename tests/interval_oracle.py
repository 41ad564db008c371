"""Feldman and Cousins' construction by brute force, sharing no code with the package."""

from functools import reduce

import numpy as np
from oracle import smeared_poisson
from scipy import integrate, optimize


class Construction:
    """Every outcome with counts under `sizes`. Each is fitted on a fine grid of s up to `most`."""

    def __init__(self, model, sizes, most, points=1500):
        self.model, self.sizes = model, np.broadcast_to(sizes, len(model.signal))
        rows = zip(self.sizes, model.background, model.background_sigma, strict=True)
        self.backgrounds = [smeared_poisson(*row, model.prior) for row in rows]
        roots = np.linspace(0, np.sqrt(most), points)
        last = [self.log_p(roots[1] ** 2), self.log_p(0.0)]
        self.peak = last[1].copy()
        for root in roots[1:]:
            before, middle, after = *last, self.log_p(root**2)
            # The top of the parabola through a local maximum and its two neighbours.
            top = (middle > before) & (middle >= after) & (np.minimum(before, after) > -600)
            gain = (after - before) ** 2 / np.where(top, 8 * (2 * middle - before - after), np.inf)
            self.peak = np.maximum(self.peak, np.maximum(middle + gain, after))
            last = [middle, after]

    def log_p(self, s):
        prior = "truncated_normal" if self.model.prior == "normal" else self.model.prior
        rows = zip(self.backgrounds, self.model.signal, self.model.signal_sigma, strict=True)
        tables = [
            np.convolve(smeared_poisson(len(b), s * signal, s * sigma, prior), b)[: len(b)]
            for b, signal, sigma in rows
        ]
        return reduce(np.add.outer, [np.log(np.maximum(table, 1e-300)) for table in tables])

    def p_value(self, observed, s):
        log_p = self.log_p(s)
        rank = log_p - self.peak
        return 1 - np.sum(np.exp(log_p[rank > rank[tuple(observed)] + 1e-9]))

    def accepted(self, observed, strengths, cl):
        return np.array([self.p_value(observed, s) > 1 - cl for s in strengths])

    def credible_limit(self, observed, cl):
        def area(low, high):
            def likelihood(s):
                return np.exp(self.log_p(s)[tuple(observed)] - self.peak[tuple(observed)])

            return integrate.quad(likelihood, low, high, epsrel=1e-8, limit=200)[0]

        total = area(0, 50) + area(50, np.inf)
        return optimize.brentq(lambda s: area(0, s) - cl * total, 0, 200, xtol=1e-8)
