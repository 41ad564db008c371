"""One parameter's constraint as a nuisance states it, and all of them as arrays."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gpjax._likelihood.joint.parameters import Correlation, Gammas, Parameters
from gpjax._numerics import gamma
from gpjax._numerics.arrays import AnyArray, dot, erf, namespace

GAUSSIAN, POISSON, GAMMA, UNIFORM, FREE = range(5)
# A bound with less of the prior beyond it (5σ) only clips the draws, which is far quicker.
_NEGLIGIBLE = 3e-7
# A yield or an error this small is a stand-in for zero, and its ratios would overflow.
_NOTHING = 1e-30
# Added to the eigenvalues of a correlation matrix, so that a singular one has an inverse.
_JITTER = 1e-8

Values = float | AnyArray


class Constraint(NamedTuple):
    """The fields of `Parameters`, as scalars, or as one entry per channel.

    A Poisson constraint on a count m makes the prior Gamma(m + 1), of scale `width`. A `GAMMA` is
    the same, but is stated by its mean, 1. `lift` is how far a fit starts above `nominal`, and
    `skew` how much wider a Gaussian is below its centre.
    """

    kind: int | np.ndarray = GAUSSIAN
    auxiliary: Values = 0.0
    width: Values = 1.0
    nominal: Values = 0.0
    lower: Values = -np.inf
    upper: Values = np.inf
    fixed: bool | AnyArray = False
    nofloat: bool | AnyArray = False
    lift: Values = 0.0
    skew: Values = 0.0


PADDING = Constraint(fixed=True)
# Combine's bounds for a log-normal and for a template, and HistFactory's for either.
LOG_NORMAL = Constraint(lower=-7.0, upper=7.0)
TEMPLATE = Constraint(lower=-4.0, upper=4.0)
HISTFACTORY = Constraint(lower=-5.0, upper=5.0)
# HistFactory's bounds for a factor on one bin.
BIN_FACTOR = Constraint(auxiliary=1.0, nominal=1.0, lower=1e-10, upper=10.0)


def sideband(count: Values) -> Constraint:
    """The rate in a sideband that saw `count` events."""
    return Constraint(POISSON, auxiliary=count, nominal=count, lower=0.0, lift=1.0)


def bin_factor(total: Values, variance: Values) -> Constraint:
    """A Gaussian factor on a yield of this variance. It is fixed where either is zero."""
    xp = namespace(total, variance)
    moves = (total > _NOTHING) & (variance > _NOTHING**2)
    width = xp.sqrt(xp.where(moves, variance, 1.0)) / xp.where(moves, total, 1.0)
    return BIN_FACTOR._replace(width=width, fixed=xp.logical_not(moves))


def gamma_factor(shape: Values) -> Constraint:
    """A factor of mean 1 and variance 1 / shape."""
    return Constraint(GAMMA, auxiliary=shape - 1, width=1 / shape, nominal=1.0, lower=0.0)


def bucket(size: int, step: int = 4) -> int:
    """Round up by at most a quarter, or a step, so that similar models share compiled code."""
    step = max(step, 2 ** (size.bit_length() - 3))
    return -(-size // step) * step


class Room(dict[str, int]):
    """The largest size that each axis has had. Models built in one room have the same shapes."""

    def size(self, name: str, needed: int) -> int:
        self[name] = max(self.get(name, 0), int(needed))
        return self[name]


def parameters(stacked: Constraint, room: Room, correlation: AnyArray | None = None) -> Parameters:
    """From a constraint whose fields are [N]. Its `kind` and `skew` must be known."""
    given: Any = stacked  # Its fields are arrays here, which its type cannot say.
    xp = namespace(given)
    poisson = (given.kind == POISSON) | (given.kind == GAMMA)
    two_sided = room.size("two-sided", given.skew.any())
    kept = xp.stack([_gaussian_below(given, bound) for bound in (given.lower, given.upper)])
    gammas = None
    if count := room.size("gammas", bucket(int(poisson.sum()), 2)):
        index, rank = np.resize(np.flatnonzero(poisson), count), np.cumsum(poisson) - poisson
        shape, rank = xp.where(poisson, given.auxiliary + 1, 1.0)[index], rank % count
        mean = shape * given.width[index]
        gammas = Gammas(index, rank, mean, gamma.quantile_table(shape))  # type: ignore[arg-type]
        # Only a file bounds a gamma prior, so traced bounds are 0 and infinity.
        cuts = np.repeat([[0.0], [1.0]], len(index), axis=1)
        if namespace(mean, given.lower, given.upper) is np:
            cuts = np.stack(
                [gamma.below(shape, x[index] / mean) for x in (given.lower, given.upper)]
            )
        kept = xp.where(poisson[None, :], cuts[:, rank], kept)
    whole = ((given.kind >= UNIFORM) | given.fixed)[None, :]
    kept = xp.where(whole, np.array([[0.0], [1.0]]), kept)
    cut = namespace(kept) is jnp or np.maximum(kept[0], 1 - kept[1]).max(initial=0) > _NEGLIGIBLE
    cut = room.size("kept", cut or two_sided or (given.kind == UNIFORM).any())
    return Parameters(
        nominal=given.nominal,
        start=given.nominal + given.lift,
        lower=given.lower,
        upper=given.upper,
        fixed=given.fixed,
        nofloat=given.nofloat if room.size("nofloat", given.nofloat.any()) else None,
        free=(given.kind == FREE) & ~given.fixed,
        gaussian=given.kind == GAUSSIAN,
        poisson=poisson,
        # A gamma prior wider than its mean would need a sideband of under no events.
        auxiliary=xp.where(poisson & (given.auxiliary < 0), 0.0, given.auxiliary),
        width=given.width,
        width_below=given.width + given.skew if two_sided else None,
        kept=kept if cut else None,
        gammas=gammas,
        correlation=None if correlation is None else _factorised(correlation, given.fixed),
    )


def _gaussian_below(given: Constraint, bound: AnyArray) -> AnyArray:
    xp = namespace(given)
    finite = xp.isfinite(bound)
    offset = xp.where(finite, bound, 0.0) - given.auxiliary
    below, above = given.width + given.skew, given.width
    width = xp.where(offset < 0, below, above)
    inside = (below + width * erf(offset / (math.sqrt(2) * width))) / (below + above)
    return xp.where(finite, inside, xp.where(bound > 0, 1.0, 0.0))


def held(p: Parameters, where: np.ndarray, values: AnyArray) -> Parameters:
    """With the parameters `where` [N] frozen at `values` [N]. No array changes its shape."""
    xp, correlation = namespace(p, where, values), p.correlation
    fixed = p.fixed | where
    if correlation is not None:
        correlation = _factorised(dot(correlation.root, correlation.root.T), fixed)
    return p._replace(
        nominal=xp.where(where, values, p.nominal),
        start=xp.where(where, values, p.start),
        fixed=fixed,
        free=p.free & ~where,
        correlation=correlation,
    )


def _factorised(correlation: AnyArray, fixed: AnyArray) -> Correlation:
    """A fixed parameter has no constraint, so it leaves the others' as they are without it."""
    xp, fixed = namespace(correlation, fixed), fixed[: len(correlation)]
    identity = np.eye(len(correlation))
    correlation = xp.where(fixed[:, None] | fixed[None, :], identity, correlation)
    root = xp.linalg.cholesky((correlation + _JITTER * identity) / (1 + _JITTER))
    inverse = xp.linalg.inv(root)
    return Correlation(root, dot(inverse.T, inverse))
