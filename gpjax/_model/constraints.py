"""One parameter's constraint as a nuisance states it, and all of them as arrays."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gpjax._likelihood.joint.parameters import Correlation, Gammas, Parameters
from gpjax._numerics import gamma
from gpjax._numerics.arrays import AnyArray, constant, dot, erf, namespace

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


class PriorNeeds(NamedTuple):
    """Which of the optional parts of `Parameters` a model has. It is static, unlike their values.

    gammas    room for so many gamma priors; `bounded` if a bound may cut into one of them
    cut       whether a bound may cut into any prior
    """

    gammas: int
    bounded: bool
    cut: bool
    two_sided: bool
    nofloat: bool

    @classmethod
    def of(cls, stacked: Constraint, room: Room) -> "PriorNeeds":
        """From a constraint whose fields are [N]. What is traced may need anything."""
        given: Any = stacked._replace(nominal=0.0, lift=0.0)
        poisson = _is_poisson(given.kind)
        bounded = bool(poisson.any()) and _may(
            poisson & ((given.lower > 0) | (given.upper < np.inf))
        )
        two_sided = room.size("two_sided", _may(given.skew != 0))
        cut = two_sided or namespace(given) is jnp or (given.kind == UNIFORM).any()
        if not cut:
            below, above = _kept(given, bounded)
            cut = np.maximum(below, 1 - above).max(initial=0) > _NEGLIGIBLE
        needs = bucket(int(poisson.sum()), 2), bounded, cut, two_sided, _may(given.nofloat)
        gammas, *flags = map(room.size, cls._fields, needs)
        return cls(gammas, *map(bool, flags))


def _may(mask: AnyArray) -> bool:
    return namespace(mask) is jnp or bool(mask.any())


def _is_poisson(kind: np.ndarray) -> Any:
    return (kind == POISSON) | (kind == GAMMA)


def parameters(stacked: Constraint, needs: PriorNeeds, correlation: AnyArray | None) -> Parameters:
    """From a constraint whose fields are [N]. Its `kind` must be known."""
    given: Any = stacked  # Its fields are arrays here, which its type cannot say.
    xp, poisson, gammas = namespace(given), _is_poisson(given.kind), None
    if count := needs.gammas:
        index, rank = np.resize(np.flatnonzero(poisson), count), np.cumsum(poisson) - poisson
        shape = xp.where(poisson, given.auxiliary + 1, 1.0)[index]
        mean = shape * given.width[index]
        gammas = Gammas(index, rank % count, mean, gamma.quantile_table(shape))  # type: ignore[arg-type]
    return Parameters(
        nominal=given.nominal,
        start=given.nominal + given.lift,
        lower=given.lower,
        upper=given.upper,
        fixed=given.fixed,
        nofloat=given.nofloat if needs.nofloat else None,
        free=(given.kind == FREE) & ~given.fixed,
        gaussian=given.kind == GAUSSIAN,
        poisson=poisson,
        # A gamma prior wider than its mean would need a sideband of under no events.
        auxiliary=xp.where(poisson & (given.auxiliary < 0), 0.0, given.auxiliary),
        width=given.width,
        width_below=given.width + given.skew if needs.two_sided else None,
        kept=_kept(given, needs.bounded) if needs.cut else None,
        gammas=gammas,
        correlation=None if correlation is None else _factorised(correlation, given.fixed),
    )


def _kept(given: Any, bounded: bool) -> Any:
    """[2, ..., N]: each prior's probability below its two bounds."""
    xp, poisson = namespace(given), _is_poisson(given.kind)
    bounds = xp.stack([given.lower, given.upper])
    ends = np.arange(2.0).reshape(2, *[1] * given.lower.ndim)
    cuts: AnyArray = ends
    if bounded and poisson.any():
        own, rank = np.flatnonzero(poisson), np.maximum(np.cumsum(poisson) - 1, 0)
        shape, width = constant((given.auxiliary[..., own] + 1, given.width[..., own]))
        cuts = gamma.below(shape[None], constant(bounds[..., own]) / (shape * width))[..., rank]
    kept = xp.where(poisson, cuts, _gaussian_below(given, bounds))
    return xp.where((given.kind >= UNIFORM) | given.fixed, ends, kept)


def _gaussian_below(given: Constraint, bound: AnyArray) -> AnyArray:
    xp = namespace(given)
    finite = xp.isfinite(bound)
    offset = xp.where(finite, bound, 0.0) - given.auxiliary
    below, above = given.width + given.skew, given.width
    width = xp.where(offset < 0, below, above)
    inside = (below + width * erf(offset / (math.sqrt(2) * width))) / (below + above)
    return xp.where(finite, inside, xp.where(bound > 0, 1.0, 0.0))


def peak_and_sigma(stacked: Constraint) -> tuple[AnyArray, AnyArray]:
    """`Parameter`'s `nominal` and `sigma`, from fields [..., N]. A free factor's `sigma` is NaN."""
    given: Any = stacked
    xp, kinds = namespace(given), given.kind
    lower, upper = (xp.where(kinds == UNIFORM, x, 0.0) for x in (given.lower, given.upper))
    count, width = xp.where(kinds == POISSON, given.auxiliary, 0.0), given.width
    nominal, sigma = given.nominal + given.lift, np.array(np.nan)
    for kind, peak, spread in (
        (GAUSSIAN, given.auxiliary, width + given.skew / 2),
        (POISSON, count * width, xp.sqrt(count + 1) * width),
        (GAMMA, 1.0, xp.sqrt(width)),
        (UNIFORM, (lower + upper) / 2, (upper - lower) / np.sqrt(12)),
    ):
        nominal = xp.where(kinds == kind, peak, nominal)
        sigma = xp.where(kinds == kind, spread, sigma)
    return nominal, sigma


def within(given: Constraint, lower: Values, upper: Values) -> Constraint:
    """With these bounds, and its start inside them. Bounds that meet freeze it."""
    xp = namespace(given, lower, upper)
    nominal, start = (xp.clip(x, lower, upper) for x in (given.nominal, given.nominal + given.lift))
    fixed = given.fixed | (lower == upper)
    return given._replace(
        nominal=nominal, lift=start - nominal, lower=lower, upper=upper, fixed=fixed
    )


def _factorised(correlation: AnyArray, fixed: AnyArray) -> Correlation:
    """A fixed parameter has no constraint, so it leaves the others' as they are without it."""
    xp, fixed = namespace(correlation, fixed), fixed[: len(correlation)]
    identity = np.eye(len(correlation))
    correlation = xp.where(fixed[:, None] | fixed[None, :], identity, correlation)
    root = xp.linalg.cholesky((correlation + _JITTER * identity) / (1 + _JITTER))
    inverse = xp.linalg.inv(root)
    return Correlation(root, dot(inverse.T, inverse))
