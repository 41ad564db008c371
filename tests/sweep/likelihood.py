"""A profile likelihood in plain NumPy, fitted by SciPy. It imports nothing from gpjax."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# A channel with a smaller yield holds nothing but a template's floor.
NOTHING = 1e-5


class Parameter(NamedTuple):
    """A Gaussian constraint peaks at `datum`. A Poisson one counts `datum`, and expects θ/width."""

    start: float
    lower: float = -np.inf
    upper: float = np.inf
    constraint: str | None = None
    datum: float = 0.0
    width: float = 1.0
    width_below: float | None = None

    @property
    def peak(self):
        peaks = {"gaussian": self.datum, "poisson": self.datum * self.width, None: self.start}
        return peaks[self.constraint]


class Part(NamedTuple):
    """Some channels. `yields` takes a dict of values [points], and gives [points, channels]."""

    channels: list[str]
    observed: np.ndarray
    parameters: dict[str, Parameter]
    yields: Callable
    frozen: dict[str, float]


class Data(NamedTuple):
    counts: np.ndarray
    auxiliary: np.ndarray


class Fit(NamedTuple):
    nll: float
    x: np.ndarray


def bin_names(region, size):
    return [f"{region}[{i}]" for i in range(size)] if size > 1 else [region]


def deviance(mean, count):
    """-log Poisson(count; mean) above its least value, and its slope. A negative mean is zero.

    Near a mean of zero it goes on as a steep line, from which a minimiser can find its way back.
    """
    seen = count > 1e-7
    count = np.where(seen, count, 1.0)
    safe = np.maximum(mean, 1e-6 * count)
    slope = 1 - count / safe
    value = safe - count - count * np.log(safe / count) + slope * (mean - safe)
    return np.where(seen, value, np.maximum(mean, 0)), np.where(seen, slope, mean >= 0)


@dataclass(frozen=True)
class Likelihood:
    """A point x has an entry for each of `names`. Only the `counted` channels are fitted."""

    parts: list[Part]
    parameters: dict[str, Parameter]
    frozen: dict[str, float] = field(default_factory=dict)
    dropped: frozenset[str] = frozenset()
    pois: tuple[str, ...] = ("s",)

    @classmethod
    def of(cls, parts, pois=("s",)):
        """One name is one parameter, within the narrowest bounds."""
        parameters, frozen = {}, {}
        for part in parts:
            frozen |= part.frozen
            for name, new in part.parameters.items():
                old = parameters.get(name, new)
                lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
                parameters[name] = old._replace(lower=lower, upper=upper)
        return cls(parts, parameters, frozen, pois=tuple(pois))

    def freeze(self, values):
        return replace(self, frozen=self.frozen | values)

    def with_ranges(self, ranges):
        changed = {
            name: self.parameters[name]._replace(
                start=np.clip(self.parameters[name].start, lower, upper), lower=lower, upper=upper
            )
            for name, (lower, upper) in ranges.items()
        }
        return replace(self, parameters=self.parameters | changed)

    def without(self, channels):
        return replace(self, dropped=self.dropped | set(channels))

    @cached_property
    def names(self):
        return list(self.parameters)

    @cached_property
    def channels(self):
        return [name for part in self.parts for name in part.channels]

    @cached_property
    def counted(self):
        return np.array([name not in self.dropped for name in self.channels])

    @cached_property
    def table(self):
        """The parameters' fields as arrays. A frozen one is a point without a constraint."""
        rows = [
            Parameter(*[self.frozen[name]] * 3) if name in self.frozen else p
            for name, p in self.parameters.items()
        ]
        rows = [p._replace(width_below=p.width_below or p.width) for p in rows]
        return Parameter(*map(np.array, zip(*rows, strict=True)))

    @cached_property
    def gaussian(self):
        return self.table.constraint == "gaussian"

    @cached_property
    def poisson(self):
        return self.table.constraint == "poisson"

    @cached_property
    def observed(self):
        counts = np.concatenate([part.observed for part in self.parts])
        return Data(counts[self.counted], self.table.datum)

    def point(self, values):
        """From a dict, in which what is missing is where its constraint peaks."""
        peaks = {name: p.peak for name, p in self.parameters.items()}
        return np.array([(peaks | values | self.frozen)[name] for name in self.names], float)

    def all_yields(self, points):
        values = dict(zip(self.names, np.transpose(points), strict=True))
        with np.errstate(all="ignore"):
            return np.concatenate([part.yields(values) for part in self.parts], axis=1)

    def linearised(self, x):
        """The counted yields, and their slopes [parameters, channels] by finite differences."""
        step = np.diag(1e-6 * np.maximum(abs(x), 1e-2))
        up, down = np.minimum(x + step, self.table.upper), np.maximum(x - step, self.table.lower)
        found = self.all_yields(np.vstack([x, up, down]))[:, self.counted]
        found = np.where(abs(found) < 1e30, found, 1e30)
        span = np.diagonal(up - down)[:, None]
        span = np.where(span > 0, span, np.inf)
        return found[0], (found[1 : 1 + len(x)] - found[1 + len(x) :]) / span

    def _nll(self, x, data, yields, slopes):
        p = self.table
        main, by_yield = deviance(yields, data.counts)
        width = np.where(x < data.auxiliary, p.width_below, p.width)
        pull = self.gaussian * (x - data.auxiliary) / width
        side, by_rate = deviance(x / p.width, data.auxiliary)
        value = main.sum() + pull @ pull / 2 + side @ self.poisson
        return value, slopes @ by_yield + pull / width + self.poisson * by_rate / p.width

    def nll(self, x, data=None):
        """Above that of the saturated model."""
        return self._nll(x, data or self.observed, *self.linearised(x))[0]

    def asimov(self, x):
        counts = np.maximum(self.linearised(x)[0], 0)
        return Data(counts, np.where(self.poisson, x / self.table.width, x))

    def random_point(self, rng):
        p = self.table
        spread = np.where(self.poisson, p.width * np.sqrt(p.datum + 1), p.width)
        z = rng.normal(size=len(spread))
        free = np.where(p.start > 0, p.start * np.exp(z / 2), p.start + 2 * z)
        x = np.where(self.gaussian | self.poisson, p.start + 1.2 * spread * z, free)
        inside = (p.lower < x) & (x < p.upper)
        low, high = np.maximum(p.lower, p.start - 3 * spread), np.minimum(p.upper, p.start + 3)
        return np.where(inside, x, low + (high - low) * rng.random(len(x)))

    @cached_property
    def probes(self):
        """The yields and their slopes at a few points, which show what can move what."""
        rng = np.random.default_rng(0)
        found = [self.linearised(self.random_point(rng)) for _ in range(4)]
        return tuple(map(np.array, zip(*found, strict=True)))

    @cached_property
    def moves(self):
        """[parameters, channels]: whether the one changes the other's yield."""
        return (abs(self.probes[1]) > NOTHING).any(axis=0)

    @cached_property
    def nuisances(self):
        """Those that float, and move a yield."""
        moving = np.array(self.names)[self.moves.any(axis=1)]
        return [name for name in moving.tolist() if name not in self.pois]

    def degrees_of_freedom(self):
        holding = (self.probes[0] > NOTHING).any(axis=0)
        return holding.sum() - (self.moves.any(axis=1) & ~self.gaussian & ~self.poisson).sum()

    def is_flat_at(self, x):
        """Whether some parameters without a constraint can move and leave every yield alone."""
        free = self.moves.any(axis=1) & ~self.gaussian & ~self.poisson
        slopes = self.linearised(x)[1][free]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        return np.linalg.matrix_rank(slopes, tol=1e-6) < len(slopes)

    def fit(self, data, ranges, starts, patience=1):
        """The lowest minimum from these starts. `ranges` maps names to narrower bounds.

        A negative strength may not take a channel's yield below zero. Each start is run up to
        `patience` times in a row, since a kink or a cusp may stop the minimiser early.
        """
        lower, upper = self.table.lower.copy(), self.table.upper.copy()
        for name, ends in ranges.items():
            i = self.names.index(name)
            lower[i], upper[i] = max(lower[i], ends[0]), min(upper[i], ends[1])
        if (lower > upper).any():
            return Fit(np.inf, starts[0])
        negative = np.isin(self.names, self.pois) & (lower < 0)
        guarded = self.moves[negative].any(axis=0) & (data.counts == 0)
        fits = []
        for start in starts:
            fit = self._descend(data, lower, upper, guarded, np.clip(start, lower, upper))
            for _ in range(patience - 1):
                last, fit = fit, self._descend(data, lower, upper, guarded, fit.x)
                if not fit.nll < last.nll - 1e-9:
                    break
            fits.append(fit)
        return min(fits, key=lambda fit: fit.nll)

    def _descend(self, data, lower, upper, guarded, start):
        """SLSQP, on parameters in units of their errors. It gives the best point that it saw."""
        free, p = lower < upper, self.table
        yields, slopes = self.linearised(start)
        prior = np.where(self.poisson, 1 / (abs(data.auxiliary) + 1), self.gaussian) / p.width**2
        information = slopes**2 @ (1 / np.maximum(data.counts, 1)) + prior
        size = np.maximum(abs(start), 1)
        unit = np.clip(np.maximum(information, 1e-300) ** -0.5, 1e-4 * size, 3 * size)[free]
        seen, best = {}, [Fit(np.inf, start)]

        def at(u):
            if (key := u.tobytes()) not in seen:
                x = start.copy()
                x[free] += unit * u
                x = np.clip(x, lower, upper)
                yields, slopes = self.linearised(x)
                value, slope = self._nll(x, data, yields, slopes)
                possible = (yields[guarded] > -1e-6).all() and (yields[data.counts > 0.1] > 0).all()
                if possible and value < best[0].nll:
                    best[0] = Fit(value, x)
                seen[key] = value, slope[free] * unit, yields, slopes[free].T * unit
            return seen[key]

        positive = {
            "type": "ineq",
            "fun": lambda u: at(u)[2][guarded],
            "jac": lambda u: at(u)[3][guarded],
        }
        at(np.zeros(free.sum()))
        if free.any():
            optimize.minimize(
                lambda u: at(u)[0],
                np.zeros(free.sum()),
                jac=lambda u: at(u)[1].copy(),
                method="SLSQP",
                bounds=optimize.Bounds((lower - start)[free] / unit, (upper - start)[free] / unit),
                constraints=[positive] if guarded.any() else [],
                options={"ftol": 1e-10, "maxiter": 100},
            )
        return best[0]


def log_cls(q, asimov_q):
    """Equations 65 to 67 of arXiv:1007.1727."""
    root = np.sqrt(max(asimov_q, 1e-300))
    sigmas = root - np.sqrt(max(q, 0)) if q <= asimov_q else (asimov_q - q) / (2 * root)
    return expected_log_cls(sigmas, asimov_q)


def expected_log_cls(sigmas, asimov_q):
    return special.log_ndtr(sigmas - np.sqrt(max(asimov_q, 0))) - special.log_ndtr(sigmas)
