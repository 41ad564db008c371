"""P(n | s) as a mean over a quasi-random cloud of z: a matrix product and a `logsumexp`.

It is exact in the limit, and quick to get there unless the counts pin z down.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Parts
from gpjax._methods.shared.draws import normals, yields_at
from gpjax._methods.shared.tail_sums import REPLICATES
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.folds import stored
from gpjax._numerics.poisson import log

# A cloud grows by rounds of this many points for each replicate.
ROUND = 256
# Outcomes are taken this many at a time, so that their product with a round stays in the cache.
BLOCK = 128
# The cloud is up to this much wider than the prior. Weights that fade suit a lattice.
_WIDER = 0.5
# Equal effects are parted by this fraction of them all.
_PARTING = 1e-6
# Values of log Q from a cloud tie if rounding to float32 could have parted them.
TIE = 2e-5
# With more channels or parameters a cloud is seldom dense enough, and its axes are dear to find.
_MOST_CHANNELS, _MOST_PARAMETERS = 64, 512


def suits(joint: Joint) -> bool:
    return len(joint.signal) <= _MOST_CHANNELS and joint.size <= _MOST_PARAMETERS


def dimensions(joint: Joint) -> int:
    """The length of z. A model without parameters gets an idle one."""
    return max(joint.size, 1)


def solve(matrix: Array, vector: Array) -> Array:
    """For a positive definite matrix."""
    root = lax.linalg.cholesky(matrix)
    half = lax.linalg.triangular_solve(root, vector[:, None], left_side=True, lower=True)
    return lax.linalg.triangular_solve(root, half, left_side=True, lower=True, transpose_a=True)[
        :, 0
    ]


class Linear(NamedTuple):
    """The rates at z = 0, and the odd and even parts [dimensions, channels] of a step of ±1."""

    rates: Array
    slopes: Array
    bends: Array

    @classmethod
    def of(cls, probes: Parts, s: Array) -> "Linear":
        rates = probes.at(s)
        up, down = jnp.split(rates[1:], 2)
        return cls(rates[0], (up - down) / 2, (up + down) / 2 - rates[:1])

    def covariance(self, counting: Array) -> Array:
        """Of the counts, whose Poisson variance is `counting`."""
        return jnp.diag(counting) + dot(self.slopes.T, self.slopes)


def probe(joint: Joint) -> Parts:
    """The yields that `Linear` is made from."""
    steps = np.eye(dimensions(joint))
    return yields_at(joint, jnp.asarray(np.concatenate([0 * steps[:1], steps, -steps])))


class Frame(NamedTuple):
    """Where clouds go: about the outcome `centre`, with axes in the order of their effect."""

    probes: Parts
    centre: Array
    axes: Array  # [dimensions, dimensions], one in each row
    widths: Array

    @classmethod
    def of(cls, probes: Parts, centre: Array, s: Array) -> "Frame":
        steps = [x for at in (0 * s, s) for x in Linear.of(probes, at)[1:]]
        effects = jnp.concatenate([x / jnp.sqrt(centre + 1)[None, :] for x in steps], axis=1)
        matrix, ramp = dot(effects, effects.T), np.linspace(2.0, 1.0, len(effects))
        # Rounding must choose neither among axes of equal effect, nor an axis's sign.
        axes, sizes = lax.linalg.eigh(-matrix - jnp.diag(_PARTING * jnp.trace(matrix) * ramp))
        axes *= jnp.where(dot(np.sqrt(ramp), axes) < 0, -1.0, 1.0)[None, :]
        shares = jnp.abs(sizes) / (jnp.sum(jnp.abs(sizes)) + 1e-6)
        return cls(probes, centre, axes.T, 1 + _WIDER * jnp.sqrt(shares))

    def pull(self, s: Array) -> Array:
        """Roughly the z that makes `centre` likeliest at s."""
        linear = Linear.of(self.probes, s)
        excess = (linear.rates + 1) * jnp.log((self.centre + 1) / (linear.rates + 1))
        return dot(linear.slopes, solve(linear.covariance(linear.rates + 1), excess))


class PriorSample(NamedTuple):
    """A cloud for a signal strength that is Gaussian, of this mean and width."""

    s: Any
    width: Any
    pulled: Any  # whether it is moved towards the frame's centre, as the tails need
    rounds: Any
    floor: Any  # [channels]: the least rates

    def rates(self, yields: Parts, normals: Array) -> Array:
        return jnp.maximum(yields.at(self.s + self.width * normals), self.floor[None, :])


class Mean(NamedTuple):
    """log P(n) + log n!, and each replicate's ratio to that P."""

    log_p: Array  # [outcomes]
    ratios: Array  # [REPLICATES, outcomes]


@jit(quick=False)
def mean(joint: Joint, frame: Frame, prior_sample: PriorSample, counts: Array, live: Array) -> Mean:
    """For the first `live` rows of `counts` [outcomes, channels], a whole number of blocks."""
    pull = prior_sample.pulled * frame.pull(prior_sample.s)
    # A column of ones takes each point's own term into the product.
    offsets = jnp.pad(counts - frame.centre[None, :], ((0, 0), (0, 1)), constant_values=1.0)
    offsets = offsets.astype(jnp.float32)

    def add_round(number: Array, tail_sums: _Sums) -> _Sums:
        x = normals(1, len(pull) + 1, number * ROUND + jnp.arange(ROUND), REPLICATES)
        x = x.reshape(len(x), -1).T
        z = pull[None, :] + dot(x[:, 1:], frame.widths[:, None] * frame.axes)
        rates = prior_sample.rates(yields_at(joint, z), x[:, :1])
        log_weight = jnp.sum(x[:, 1:] ** 2 - z**2, axis=1) / 2 + jnp.sum(jnp.log(frame.widths))
        # Relative to typical rates the terms are small enough for float32, which is twice as fast.
        anchor = jnp.where(number == 0, jnp.mean(rates, axis=0), tail_sums.anchor)
        logs = log(rates / anchor[None, :])
        base = log_weight + dot(logs, frame.centre) - jnp.sum(rates - anchor[None, :], axis=1)
        logs = jnp.concatenate([stored(logs.T), stored(base[None, :])]).astype(jnp.float32)

        def add_block(block: Array, tail_sums: _Sums) -> _Sums:
            rows, peak, totals = (
                lax.dynamic_slice_in_dim(x, block * BLOCK, BLOCK) for x in (offsets, *tail_sums[1:])
            )
            terms = lax.dot(rows, logs, precision=lax.Precision.HIGHEST)
            higher = jnp.maximum(peak, jnp.max(terms, axis=1))
            terms = jnp.exp(terms - higher[:, None]).reshape(BLOCK, REPLICATES, ROUND)
            totals = totals * jnp.exp(peak - higher)[:, None] + jnp.sum(terms, axis=2)
            return _Sums(
                anchor,
                lax.dynamic_update_slice_in_dim(tail_sums.peak, higher, block * BLOCK, 0),
                lax.dynamic_update_slice_in_dim(tail_sums.totals, totals, block * BLOCK, 0),
            )

        return lax.fori_loop(0, (live + BLOCK - 1) // BLOCK, add_block, tail_sums)

    lowest = jnp.full(len(counts), -1e30, jnp.float32)
    nothing = _Sums(frame.centre, lowest, jnp.ones((len(counts), REPLICATES)))
    anchor, peak, totals = lax.fori_loop(0, prior_sample.rounds, add_round, nothing)
    total = jnp.mean(totals, axis=1)
    log_p = peak + jnp.log(total / (prior_sample.rounds * ROUND)) + dot(counts, jnp.log(anchor))
    return Mean(log_p - jnp.sum(anchor), totals.T / total[None, :])


class _Sums(NamedTuple):
    anchor: Array  # [channels]
    peak: Array  # [outcomes]: the largest exponent so far
    totals: Array  # [outcomes, REPLICATES], in units of exp(peak)
