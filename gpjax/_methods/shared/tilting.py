"""Quasi-random toys of both hypotheses, tilted towards the thresholds and ranked by Laplace's Q.

A toy's weight is that of its (z, n), which is exact. So an error in Q only puts some toys in the
wrong order, and the relative accuracy is the same however small the tail is. A few toys are
audited with the true Q, which measures that error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import Thresholds
from gpjax._methods.shared import ranking
from gpjax._methods.shared.aiming import Aim, aimed
from gpjax._methods.shared.draws import aligned, counts_at, normals, parts
from gpjax._methods.shared.likelihood import log_likelihood
from gpjax._methods.shared.ranking import Ranks
from gpjax._methods.shared.sums import REPLICATES, Audit, Outcomes, nearby, scattered
from gpjax._numerics.loops import loop
from gpjax._numerics.poisson import log
from gpjax._numerics.programs import program

# Toys aimed at no events still expect this many in all, so that they see past the threshold.
_FEWEST_EVENTS = 0.3


class _Effort(NamedTuple):
    toys: int  # for each threshold, hypothesis and replicate
    audits: int


def _effort(joint: Joint) -> _Effort:
    """Less where the yields take more products, so that an s takes seconds and not minutes."""
    products = (joint.shared + joint.layers) * joint.yields.base.size
    if products < 2**14:
        return _Effort(512, 40)
    return _Effort(256, 20) if products < 2**18 else _Effort(64, 10)


@program(quick=False)
def _draw(
    joint: Joint, aim: Aim, observed: Array, s: Array, replicate: Array
) -> tuple[Array, Array]:
    """Toys from an even mixture of the aims, with `observed` after them, and their log weights."""
    _, aims, channels = aim.counts.shape
    number = _effort(joint).toys
    x = normals(3 + replicate, channels + joint.size, jnp.arange(number), aims)
    x = jnp.moveaxis(jax.vmap(lambda d: jax.vmap(aligned, (1, 0))(x, d))(aim.direction), 2, 3)
    z = (x[..., channels:] + aim.z[:, :, None]).reshape(2, aims * number, joint.size)
    rates = parts(joint, z).at(jnp.stack([0 * s, s])[:, None, None])

    share = jnp.abs(joint.signal) / jnp.sum(jnp.abs(joint.signal))
    wanted = jnp.maximum(aim.counts, jnp.minimum(aim.rates, _FEWEST_EVENTS * share[None, None]))
    # A rise is added, since a factor could be boundless where the aim's rate is nothing.
    factor, added = jnp.minimum(wanted / aim.rates, 1.0), jnp.maximum(wanted - aim.rates, 0.0)
    own = rates * jnp.repeat(factor, number, axis=1) + jnp.repeat(added, number, axis=1)
    counts = counts_at(own, x[..., :channels].reshape(rates.shape))

    ratio = factor[:, :, None] + added[:, :, None] / rates[:, None]
    odds = jnp.sum(counts[:, None] * log(ratio + 1e-300) - rates[:, None] * (ratio - 1), axis=-1)
    odds += jnp.sum(aim.z[:, :, None] * (z[:, None] - aim.z[:, :, None] / 2), axis=-1)
    log_weight = -jax.nn.logsumexp(odds, axis=1) - jnp.log(number * REPLICATES)
    return jnp.concatenate([*counts, observed[None, :]]), log_weight


class _Toys(NamedTuple):
    log_weight: Array  # [REPLICATES, 2, toys]
    y: Array  # the same: log Q less the observed one
    failed: Array  # the same
    counts: Array  # the last replicate's
    replicates: Array  # how many are done


@program("toys")
def _no_toys(observed: Array, *, toys: int) -> _Toys:
    blank, counts = jnp.zeros((REPLICATES, 2, toys)), jnp.zeros((2 * toys + 1, len(observed)))
    return _Toys(blank, blank, blank > 0, counts, jnp.int64(0))


@program()
def _record(toys: _Toys, counts: Array, log_weight: Array, ranks: Ranks) -> _Toys:
    new = log_weight, ranks.log_q[:-1] - ranks.log_q[-1], ranks.failed[:-1] | ranks.failed[-1]
    filled = (
        x.at[toys.replicates].set(row.reshape(2, -1)) for x, row in zip(toys, new, strict=False)
    )
    return _Toys._make([*filled, counts, toys.replicates + 1])


@program("audits")
def _to_audit(toys: _Toys, s: Array, *, audits: int) -> tuple[Array, Array, Array]:
    """Some toys of every aim, and their rows with the observed one's: at 0, and then at s."""
    # The step is odd, as points of a lattice that are a power of two apart are close together.
    picked = jnp.arange(audits) * ((len(toys.counts) // audits - 1) | 1)
    counts = toys.counts[jnp.append(picked, -1)]
    return picked, jnp.concatenate([counts, counts]), jnp.repeat(jnp.stack([0 * s, s]), audits + 1)


@program()
def _outcomes(toys: _Toys, picked: Array, log_p: Array, tie: Array, side: Array) -> Outcomes:
    """The audit moves the observed outcome to its true place among the toys."""
    background, signal = jnp.split(log_p, 2)
    log_q, audited = signal - background, toys.y[-1].ravel()[picked]
    errors = log_q[:-1] - log_q[-1] - audited
    # An event without background makes the true Q infinite, and leaves nothing to compare.
    share = jnp.isfinite(errors).astype(float)
    shift, noise = nearby(audited, jnp.where(share > 0, errors, 0.0)[None, :], share, tie)
    doubt = jnp.hypot(2 * noise / jnp.sqrt(jnp.sum(share) + 1), shift[0] / 3)

    y = toys.y.ravel()
    y = side * jnp.where(jnp.abs(y) > tie, y + shift[0], y)
    replicate, hypothesis, _ = jnp.indices(toys.y.shape).reshape(3, -1)
    own = hypothesis[None, :] == jnp.arange(2)[:, None]
    luck = scattered(REPLICATES * (replicate[None, :] == jnp.arange(REPLICATES)[:, None]))
    return Outcomes(
        y=jnp.where(jnp.isnan(y), jnp.inf, y),
        log_weight=jnp.where(own, toys.log_weight.reshape(1, -1), -jnp.inf),
        factors=jnp.stack([luck, luck]),
        draws=jnp.ones_like(y),
        tie=tie,
        failed=toys.failed.ravel(),
        doubts=Audit(doubt, noise),
    )


def outcomes(
    joint: Joint, observed: Array, thresholds: Thresholds, s: Array, side: Array
) -> Outcomes:
    aim, guide = aimed(joint, observed, thresholds, s)

    def add(toys: _Toys) -> _Toys:
        counts, log_weight = _draw(joint, aim, observed, s, toys.replicates)
        return _record(toys, counts, log_weight, ranking.rank(joint, guide, counts))

    effort = _effort(joint)
    nothing = _no_toys(observed, toys=len(thresholds.sigmas) * effort.toys)
    toys = loop(lambda toys: toys.replicates < REPLICATES, add, nothing)
    picked, counts, strengths = _to_audit(toys, s, audits=effort.audits)
    return _outcomes(toys, picked, log_likelihood(joint, counts, strengths), guide.tie, side)
