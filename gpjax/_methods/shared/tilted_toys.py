"""Importance sampling: quasi-random toys about the design points, ranked by Laplace's Q.

A toy's weight is that of its (z, n), which is exact. So an error in Q only puts some toys in the
wrong order, and the relative accuracy is the same however small the tail is. For a few toys the
true Q is computed too, which measures that error.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import design_points, laplace
from gpjax._methods.shared.design_points import DesignPoints
from gpjax._methods.shared.draws import TailRequest, aligned, counts_at, normals, yields_at
from gpjax._methods.shared.laplace import Modes
from gpjax._methods.shared.likelihood import DRAWS, log_likelihood
from gpjax._methods.shared.tail_sums import (
    REPLICATES,
    StatisticError,
    WeightedOutcomes,
    error_at_threshold,
    scattered,
)
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.poisson import half_deviance

# Toys about an outcome of no events still expect this many in all, so that some pass the threshold.
# More would leave fewer toys in the tail.
_FEWEST_EVENTS = 0.3


class _SampleSize(NamedTuple):
    toys: int  # for each design point and replicate
    checks: int  # the toys whose true Q is computed
    band_draws: int  # for the true Q in a band; an observed tail has `DRAWS`


# By the multiplications that the yields take. A large model gives up accuracy, so that one s takes
# seconds and not minutes.
_SAMPLE_SIZES = (
    (2**5, _SampleSize(1024, 40, DRAWS)),
    (2**9, _SampleSize(512, 40, DRAWS)),
    (2**14, _SampleSize(256, 40, DRAWS)),
    (2**18, _SampleSize(64, 40, DRAWS // 4)),
    (math.inf, _SampleSize(64, 10, DRAWS // 4)),
)
# An error that all toys share does not move a quantile. The band needs only the scatter about it,
# which counts at second order, so this many checks will do.
_BAND_CHECKS = 10


def _sample_size(joint: Joint) -> _SampleSize:
    products = (joint.shared + joint.layers) * joint.yields.base.size
    return next(size for most, size in _SAMPLE_SIZES if products < most)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Checks:
    """The places in a replicate of the toys whose true Q is computed, and the draws for each."""

    toys: np.ndarray
    draws: int = field(metadata={"static": True})

    @classmethod
    def of(cls, joint: Joint, thresholds: Thresholds) -> "Checks":
        """Some toys from every design point."""
        toys, checks, band_draws = _sample_size(joint)
        checks, draws = (_BAND_CHECKS, band_draws) if thresholds.expected else (checks, DRAWS)
        # The step is odd, as points of a lattice that are a power of two apart are close together.
        step = (2 * len(thresholds.sigmas) * toys // checks - 1) | 1
        return cls(np.arange(checks) * step, draws)


def _rates(joint: Joint, z: Array, s: Array) -> Array:
    """For z [2, toys, size]: at 0 and at s."""
    return yields_at(joint, z).at(jnp.stack([0 * s, s])[:, None, None])


def _tilts(joint: Joint, points: DesignPoints) -> tuple[Array, Array]:
    """A toy is drawn at rates × factor + added, which takes a point's rates to its counts.

    Rates are lowered by the factor, and raised by adding, since a factor could be unbounded.
    """
    share = jnp.abs(joint.signal) / jnp.sum(jnp.abs(joint.signal))
    least = jnp.minimum(points.rates, _FEWEST_EVENTS * share[None, None])
    wanted = jnp.maximum(points.counts, least)
    return jnp.minimum(wanted / points.rates, 1.0), jnp.maximum(wanted - points.rates, 0.0)


@jit(quick=False, serial=True)
def _draw(
    joint: Joint, points: DesignPoints, observed: Array, s: Array, replicate: AnyArray
) -> tuple[Array, Array]:
    """Counts [toys + 1, channels], for every point's toys and then `observed`, and the toys' z."""
    _, thresholds, channels = points.counts.shape
    number = _sample_size(joint).toys
    # The design points lie close together. Each takes its own run of one lattice, so that their
    # toys fill one another's gaps.
    x = normals(3 + replicate, channels + joint.size, jnp.arange(2 * thresholds * number), 1)
    x = x.reshape(len(x), 2 * thresholds, number)
    x = jax.vmap(aligned, (1, 0))(x, jnp.concatenate(points.direction))
    x = x.swapaxes(1, 2).reshape(2, thresholds * number, -1)
    centre, factor, added = (
        jnp.repeat(y, number, axis=1) for y in (points.z, *_tilts(joint, points))
    )
    z = centre + x[..., channels:]
    counts = counts_at(_rates(joint, z, s) * factor + added, x[..., :channels])
    return jnp.concatenate([*counts, observed[None, :]]), jnp.concatenate(z)


def _log_weights(
    joint: Joint, points: DesignPoints, s: Array, counts: Array, z: Array, shift: Array
) -> Array:
    """[2, toys]. A toy serves the other hypothesis too, with its z moved by the mode's `shift`.

    That move keeps volumes. So each weight is a density over the sum of all the points' densities:
    the balance heuristic of multiple importance sampling.
    """
    with_signal = (jnp.arange(len(z)) >= len(z) // 2)[:, None]
    z = jnp.stack([z - with_signal * shift, z + ~with_signal * shift])
    rates = _rates(joint, z, s)

    def log_density(z: Array, rates: Array) -> Array:
        """But for a term in the counts alone."""
        return -jnp.sum(half_deviance(counts[None], rates), axis=-1) - jnp.sum(z**2, axis=-1) / 2

    def about(point: tuple[Array, ...]) -> Array:
        centre, factor, added = (x[:, None] for x in point)
        return log_density(z - centre, rates * factor + added)

    drawn = lax.map(about, tuple(x.swapaxes(0, 1) for x in (points.z, *_tilts(joint, points))))
    total = jax.nn.logsumexp(drawn, axis=(0, 1)) + math.log(_sample_size(joint).toys * REPLICATES)
    return log_density(z, rates) - total[None, :]


class _Replicates(NamedTuple):
    log_weight: AnyArray  # [REPLICATES, 2, toys]
    y: AnyArray  # [REPLICATES, toys]: log Q less the observed one
    failed: AnyArray  # [REPLICATES, toys]
    counts: AnyArray  # the last replicate's, from `_draw`
    done: AnyArray  # how many replicates are filled in


@jit(quick=False, serial=True)
def _weigh(
    joint: Joint,
    points: DesignPoints,
    s: Array,
    so_far: _Replicates,
    counts: Array,
    z: Array,
    modes: Modes,
) -> _Replicates:
    """Fill in one more replicate."""
    log_weight = _log_weights(joint, points, s, counts[:-1], z, modes.z[:-1, 1] - modes.z[:-1, 0])
    log_q, failed = modes.log_q(joint, counts), modes.failed
    new = log_weight, log_q[:-1] - log_q[-1], failed[:-1] | failed[-1]
    filled = (jnp.asarray(x).at[so_far.done].set(row) for x, row in zip(so_far, new, strict=False))
    return _Replicates._make([*filled, counts, so_far.done + 1])


@jit(quick=True)
def _corrected(
    toys: _Replicates, checked: np.ndarray, log_p: Array, tie: Array, side: AnyArray
) -> WeightedOutcomes:
    """The toys, with the observed outcome moved to its true place among them.

    `log_p` is that of the `_rows_to_check`.
    """
    background, signal = jnp.split(log_p, 2)
    log_q, approximate = signal - background, jnp.asarray(toys.y)[-1, checked]
    errors = log_q[:-1] - log_q[-1] - approximate
    # An event without background makes the true Q infinite, and leaves nothing to compare.
    share = jnp.isfinite(errors).astype(float)
    errors = jnp.where(share > 0, errors, 0.0)[None, :]
    (shift,), noise = error_at_threshold(approximate, errors, share, tie)
    shift_error = jnp.hypot(2 * noise / jnp.sqrt(jnp.sum(share) + 1), shift / 3)

    y = toys.y.ravel()
    y = side * jnp.where(jnp.abs(y) > tie, y + shift, y)
    replicate = jnp.indices(toys.y.shape)[0].ravel()
    factors = scattered(REPLICATES * (replicate[None, :] == jnp.arange(REPLICATES)[:, None]))
    return WeightedOutcomes(
        y=jnp.where(jnp.isnan(y), jnp.inf, y),
        log_weight=jnp.swapaxes(toys.log_weight, 0, 1).reshape(2, -1),
        factors=jnp.stack([factors, factors]),
        draws=jnp.ones_like(y),
        tie=tie,
        failed=jnp.ravel(toys.failed),
        y_error=StatisticError(shift_error, noise),
    )


@jit(quick=True)
def _rows_to_check(counts: AnyArray, checked: np.ndarray, s: Array) -> tuple[Array, Array]:
    """The counts of the `checked` toys and the observed ones, and their s: first 0, and then s."""
    rows = jnp.asarray(counts)[jnp.append(checked, -1)]
    return jnp.concatenate([rows, rows]), jnp.repeat(jnp.stack([0 * s, s]), len(rows))


def outcomes(joint: Joint, request: TailRequest, checks: Checks, s: Array) -> WeightedOutcomes:
    """Toys for the tails at s."""
    observed, thresholds, side = request
    number = 2 * len(thresholds.sigmas) * _sample_size(joint).toys
    points, near = design_points.find(joint, observed, thresholds, s, number + 1)

    def add(so_far: _Replicates) -> _Replicates:
        counts, z = _draw(joint, points, observed, s, so_far.done)
        modes = laplace.modes(joint, near, counts, number + 1)
        return _weigh(joint, points, s, so_far, counts, z, modes)

    blank, no_counts = np.zeros((REPLICATES, number)), np.zeros((number + 1, len(observed)))
    none = _Replicates(np.stack([blank, blank], 1), blank, blank > 0, no_counts, np.zeros((), int))
    toys = while_loop(lambda so_far: so_far.done < REPLICATES, add, none)
    log_p = log_likelihood(joint, *_rows_to_check(toys.counts, checks.toys, s), checks.draws)
    return _corrected(toys, checks.toys, log_p, near.tie, side)
