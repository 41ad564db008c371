"""Quasi-random toys of both hypotheses, tilted towards the thresholds and ranked by Laplace's Q.

A toy's weight is that of its (z, n), which is exact. So an error in Q only puts some toys in the
wrong order, and the relative accuracy is the same however small the tail is. A few toys are
audited with the true Q, which measures that error.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import ranking
from gpjax._methods.shared.design_points import Aim, aimed
from gpjax._methods.shared.draws import aligned, counts_at, normals, yields_at
from gpjax._methods.shared.likelihood import log_likelihood
from gpjax._methods.shared.ranking import Ranks
from gpjax._methods.shared.tail_sums import REPLICATES, Audit, WeightedOutcomes, nearby, scattered
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.poisson import log

# Toys aimed at no events still expect this many in all, so that they see past the threshold.
_FEWEST_EVENTS = 0.3


class _Effort(NamedTuple):
    toys: int  # for each threshold, hypothesis and replicate
    audits: int


# By the products that the yields take, so that one s takes seconds and not minutes.
_EFFORTS = (
    (2**9, _Effort(512, 40)),
    (2**14, _Effort(256, 40)),
    (2**18, _Effort(128, 20)),
    (math.inf, _Effort(64, 10)),
)


def _effort(joint: Joint) -> _Effort:
    products = (joint.shared + joint.layers) * joint.yields.base.size
    return next(effort for most, effort in _EFFORTS if products < most)


def _rates(joint: Joint, z: Array, s: Array) -> Array:
    """For z [2, toys, size]: at 0 and at s."""
    return yields_at(joint, z).at(jnp.stack([0 * s, s])[:, None, None])


def _tilts(joint: Joint, aim: Aim) -> tuple[Array, Array]:
    """An aim's factor on a toy's rates, and what it adds: a factor could be boundless upwards."""
    share = jnp.abs(joint.signal) / jnp.sum(jnp.abs(joint.signal))
    wanted = jnp.maximum(aim.counts, jnp.minimum(aim.rates, _FEWEST_EVENTS * share[None, None]))
    return jnp.minimum(wanted / aim.rates, 1.0), jnp.maximum(wanted - aim.rates, 0.0)


@jit(quick=False)
def _draw(joint: Joint, aim: Aim, observed: Array, s: Array, use: Array) -> tuple[Array, Array]:
    """The counts of toys from every aim, with `observed` after them, and the toys' z."""
    _, aims, channels = aim.counts.shape
    number = _effort(joint).toys
    x = normals(3 + use, channels + joint.size, jnp.arange(number), aims)
    x = jnp.moveaxis(jax.vmap(lambda d: jax.vmap(aligned, (1, 0))(x, d))(aim.direction), 2, 3)
    z = (x[..., channels:] + aim.z[:, :, None]).reshape(2, aims * number, joint.size)
    factor, added = (jnp.repeat(tilt, number, axis=1) for tilt in _tilts(joint, aim))
    counts = counts_at(_rates(joint, z, s) * factor + added, x[..., :channels].reshape(added.shape))
    return jnp.concatenate([*counts, observed[None, :]]), jnp.concatenate(z)


@jit(quick=False)
def _log_weights(joint: Joint, aim: Aim, s: Array, counts: Array, z: Array, peaks: Array) -> Array:
    """[2, toys]. A toy serves the other hypothesis too, with its z moved as the peak moves.

    That move keeps volumes. So each weight is a density over the sum of all the aims' densities.
    """
    counts, move = counts[:-1], (peaks[1] - peaks[0])[:-1]
    with_signal = (jnp.arange(len(z)) >= len(z) // 2)[:, None]
    z = jnp.stack([z - with_signal * move, z + ~with_signal * move])
    rates, (factor, added) = _rates(joint, z, s), _tilts(joint, aim)

    def log_density(z: Array, rates: Array) -> Array:
        """But for a term in the counts alone."""
        poisson = counts[None] * log(rates / (counts[None] + 1) + 1e-300) - (rates - counts[None])
        return jnp.sum(poisson, axis=-1) - jnp.sum(z**2, axis=-1) / 2

    def aimed_at(one: tuple[Array, ...]) -> Array:
        centre, factor, added = (x[:, None] for x in one)
        return log_density(z - centre, rates * factor + added)

    drawn = lax.map(aimed_at, tuple(x.swapaxes(0, 1) for x in (aim.z, factor, added)))
    total = jax.nn.logsumexp(drawn, axis=(0, 1)) + jnp.log(_effort(joint).toys * REPLICATES)
    return log_density(z, rates) - total[None, :]


class _Toys(NamedTuple):
    log_weight: Array  # [REPLICATES, 2, toys]
    y: Array  # [REPLICATES, toys]: log Q less the observed one
    failed: Array  # the same
    counts: Array  # the last replicate's
    replicates: Array  # how many are done


@jit("toys")
def _no_toys(observed: Array, *, toys: int) -> _Toys:
    blank, counts = jnp.zeros((REPLICATES, toys)), jnp.zeros((toys + 1, len(observed)))
    return _Toys(jnp.stack([blank, blank], axis=1), blank, blank > 0, counts, jnp.int64(0))


@jit()
def _record(toys: _Toys, counts: Array, log_weight: Array, ranks: Ranks) -> _Toys:
    new = log_weight, ranks.log_q[:-1] - ranks.log_q[-1], ranks.failed[:-1] | ranks.failed[-1]
    filled = (x.at[toys.replicates].set(row) for x, row in zip(toys, new, strict=False))
    return _Toys._make([*filled, counts, toys.replicates + 1])


@jit("audits")
def _to_audit(toys: _Toys, s: Array, *, audits: int) -> tuple[Array, Array, Array]:
    """Some toys of every aim, and their rows with the observed one's: at 0, and then at s."""
    # The step is odd, as points of a lattice that are a power of two apart are close together.
    picked = jnp.arange(audits) * ((len(toys.counts) // audits - 1) | 1)
    counts = toys.counts[jnp.append(picked, -1)]
    return picked, jnp.concatenate([counts, counts]), jnp.repeat(jnp.stack([0 * s, s]), audits + 1)


@jit()
def _outcomes(
    toys: _Toys, picked: Array, log_p: Array, tie: Array, side: Array
) -> WeightedOutcomes:
    """The audit moves the observed outcome to its true place among the toys."""
    background, signal = jnp.split(log_p, 2)
    log_q, audited = signal - background, toys.y[-1, picked]
    errors = log_q[:-1] - log_q[-1] - audited
    # An event without background makes the true Q infinite, and leaves nothing to compare.
    share = jnp.isfinite(errors).astype(float)
    shift, noise = nearby(audited, jnp.where(share > 0, errors, 0.0)[None, :], share, tie)
    doubt = jnp.hypot(2 * noise / jnp.sqrt(jnp.sum(share) + 1), shift[0] / 3)

    y = toys.y.ravel()
    y = side * jnp.where(jnp.abs(y) > tie, y + shift[0], y)
    replicate = jnp.indices(toys.y.shape)[0].ravel()
    luck = scattered(REPLICATES * (replicate[None, :] == jnp.arange(REPLICATES)[:, None]))
    return WeightedOutcomes(
        y=jnp.where(jnp.isnan(y), jnp.inf, y),
        log_weight=toys.log_weight.swapaxes(0, 1).reshape(2, -1),
        factors=jnp.stack([luck, luck]),
        draws=jnp.ones_like(y),
        tie=tie,
        failed=toys.failed.ravel(),
        doubts=Audit(doubt, noise),
    )


def outcomes(
    joint: Joint, observed: Array, thresholds: Thresholds, s: Array, side: Array
) -> WeightedOutcomes:
    aim, guide = aimed(joint, observed, thresholds, s)

    def add(toys: _Toys) -> _Toys:
        counts, z = _draw(joint, aim, observed, s, toys.replicates)
        ranks = ranking.rank(joint, guide, counts)
        return _record(toys, counts, _log_weights(joint, aim, s, counts, z, ranks.z), ranks)

    effort = _effort(joint)
    nothing = _no_toys(observed, toys=2 * len(thresholds.sigmas) * effort.toys)
    toys = while_loop(lambda toys: toys.replicates < REPLICATES, add, nothing)
    picked, counts, strengths = _to_audit(toys, s, audits=effort.audits)
    return _outcomes(toys, picked, log_likelihood(joint, counts, strengths), guide.tie, side)
