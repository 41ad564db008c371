"""P(n | s) as a mean over a quasi-random sample of z: a matrix product and a `logsumexp`.

One sample serves thousands of outcomes. It is close to the prior, so it converges quickly unless
the counts confine z to a small part of that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.yields import Parts
from gpjax._methods.shared.draws import normals, yields_at
from gpjax._methods.shared.tail_sums import REPLICATES
from gpjax._numerics.arrays import AnyArray, dot
from gpjax._numerics.compilation import jit
from gpjax._numerics.definite import cholesky_solve
from gpjax._numerics.folds import stored
from gpjax._numerics.logarithm import log

# A sample grows by rounds of `_ROUND` points for each replicate, and outcomes are taken `BLOCK` at
# a time. The product of the two stays in a core's cache; smaller ones add overhead.
_ROUND, BLOCK = 256, 128
# The pairs of an outcome and a point that one s may cost at first, about 10 ms, and the most
# rounds. More would lower the error where outcomes are many, and slow every model down.
_BUDGET, _MOST_ROUNDS = 2**23, 16
# The sample is up to this much wider than the prior. Weights that fade towards the edges suit a
# lattice; a still wider sample would waste points.
_WIDENING = 0.5
# Equal eigenvalues are split by this fraction of their sum: more than rounding, yet harmless.
_SPLITTING = 1e-6
# Values of log Q tie if rounding to float32 could have separated them.
TIE = 2e-5
# With more channels or parameters a sample is seldom dense enough, and its axes are slow to find.
_MOST_CHANNELS, _MOST_PARAMETERS = 64, 512


def suits(joint: Joint) -> bool:
    return len(joint.signal) <= _MOST_CHANNELS and joint.size <= _MOST_PARAMETERS


def affordable_rounds(outcomes: Array) -> Array:
    """The rounds of a sample for so many outcomes: a power of two, as a lattice needs."""
    rounds = 2 ** jnp.arange(_MOST_ROUNDS.bit_length())
    return jnp.max(jnp.where(rounds * REPLICATES * _ROUND * outcomes <= _BUDGET, rounds, 1))


def unit_steps(joint: Joint) -> Parts:
    """The yields at z = 0, then with each entry at 1, and then with each at -1.

    A model without parameters gets one that does nothing.
    """
    steps = np.eye(max(joint.size, 1))
    return yields_at(joint, jnp.asarray(np.concatenate([0 * steps[:1], steps, -steps])))


class LinearRates(NamedTuple):
    """The rates at z = 0, and the odd and even parts [size, channels] of their `unit_steps`."""

    rates: Array
    odd: Array
    even: Array

    @classmethod
    def of(cls, steps: Parts, s: Array) -> "LinearRates":
        rates = steps.at(s)
        up, down = jnp.split(rates[1:], 2)
        return cls(rates[0], (up - down) / 2, (up + down) / 2 - rates[:1])

    def solve(self, poisson_variance: Array, vector: Array) -> Array:
        """The inverse of the counts' covariance, times a vector."""
        return cholesky_solve(jnp.diag(poisson_variance) + dot(self.odd.T, self.odd), vector)[0]


class PrincipalAxes(NamedTuple):
    """Axes of z in the order of their effect on outcomes near `centre` [channels].

    A lattice is most even in its first dimensions, so those go to the largest effects.
    """

    steps: Parts  # from `unit_steps`
    centre: Array
    axes: Array  # [size, size], one in each row
    widths: Array  # [size]: the sample's standard deviation along each

    @classmethod
    def of(cls, steps: Parts, centre: Array, s: Array) -> "PrincipalAxes":
        changes = [x for at in (0 * s, s) for x in LinearRates.of(steps, at)[1:]]
        effects = jnp.concatenate([x / jnp.sqrt(centre + 1)[None, :] for x in changes], axis=1)
        matrix, ramp = dot(effects, effects.T), np.linspace(2.0, 1.0, len(effects))
        # Rounding must choose neither among axes of equal effect, nor an axis's sign.
        axes, sizes = lax.linalg.eigh(-matrix - jnp.diag(_SPLITTING * jnp.trace(matrix) * ramp))
        axes *= jnp.where(dot(np.sqrt(ramp), axes) < 0, -1.0, 1.0)[None, :]
        shares = jnp.abs(sizes) / (jnp.sum(jnp.abs(sizes)) + 1e-6)
        return cls(steps, centre, axes.T, 1 + _WIDENING * jnp.sqrt(shares))

    def mode(self, s: ArrayLike) -> Array:
        """Roughly the posterior's mode at s, given the outcome `centre`."""
        linear = LinearRates.of(self.steps, jnp.asarray(s))
        excess = (linear.rates + 1) * jnp.log((self.centre + 1) / (linear.rates + 1))
        return dot(linear.odd, linear.solve(linear.rates + 1, excess))


class PriorSample(NamedTuple):
    """Which mean to take. The signal strength is itself drawn, from a Gaussian s ± `width`."""

    s: ArrayLike
    rounds: Array
    at_mode: ArrayLike  # whether the sample is centred on `PrincipalAxes.mode`, as far tails need
    width: ArrayLike = np.float64(0)
    floor: ArrayLike = np.float64(0)  # the least rate of a channel with signal

    def rates(self, joint: Joint, z: Array, normals: Array) -> Array:
        """[points, channels], at z [points, size] and the `normals` [points, 1] of the strength."""
        rates = yields_at(joint, z).at(jnp.asarray(self.s + self.width * normals))
        return jnp.maximum(rates, self.floor * (joint.signal != 0)[None, :])


class Marginal(NamedTuple):
    """log P(n) + log n!, and each replicate's ratio to that P."""

    log_p: AnyArray  # [outcomes]
    ratios: AnyArray  # [REPLICATES, outcomes]


class _RunningSums(NamedTuple):
    typical: Array  # [channels]: the rates that the exponents are relative to
    peak: Array  # [outcomes]: the largest exponent so far
    totals: Array  # [outcomes, REPLICATES], in units of exp(peak)


@jit(quick=False)
def marginal(
    joint: Joint, frame: PrincipalAxes, sample: PriorSample, counts: Array, in_use: Array
) -> Marginal:
    """For the first `in_use` rows of `counts` [outcomes, channels], a whole number of blocks."""
    centre = sample.at_mode * frame.mode(sample.s)
    # A column of ones takes each point's own term into the product.
    offsets = jnp.pad(counts - frame.centre[None, :], ((0, 0), (0, 1)), constant_values=1.0)
    offsets = offsets.astype(jnp.float32)

    def add_round(number: Array, sums: _RunningSums) -> _RunningSums:
        x = normals(1, len(centre) + 1, number * _ROUND + jnp.arange(_ROUND), REPLICATES)
        x = x.reshape(len(x), -1).T
        z = centre[None, :] + dot(x[:, 1:], frame.widths[:, None] * frame.axes)
        rates = sample.rates(joint, z, x[:, :1])
        log_weight = jnp.sum(x[:, 1:] ** 2 - z**2, axis=1) / 2 + jnp.sum(jnp.log(frame.widths))
        # Relative to typical rates the terms are small enough for float32, which is twice as fast.
        typical = jnp.where(number == 0, jnp.mean(rates, axis=0), sums.typical)
        logs = log(rates / typical[None, :])
        base = log_weight + dot(logs, frame.centre) - jnp.sum(rates - typical[None, :], axis=1)
        logs = jnp.concatenate([stored(logs.T), stored(base[None, :])]).astype(jnp.float32)

        def add_block(block: Array, sums: _RunningSums) -> _RunningSums:
            rows, peak, totals = (
                lax.dynamic_slice_in_dim(x, block * BLOCK, BLOCK) for x in (offsets, *sums[1:])
            )
            terms = lax.dot(rows, logs, precision=lax.Precision.HIGHEST)
            higher = jnp.maximum(peak, jnp.max(terms, axis=1))
            terms = jnp.exp(terms - higher[:, None]).reshape(BLOCK, REPLICATES, _ROUND)
            totals = totals * jnp.exp(peak - higher)[:, None] + jnp.sum(terms, axis=2)
            return _RunningSums(
                typical,
                lax.dynamic_update_slice_in_dim(sums.peak, higher, block * BLOCK, 0),
                lax.dynamic_update_slice_in_dim(sums.totals, totals, block * BLOCK, 0),
            )

        return lax.fori_loop(0, (in_use + BLOCK - 1) // BLOCK, add_block, sums)

    lowest = jnp.full(len(counts), -1e30, jnp.float32)
    nothing = _RunningSums(frame.centre, lowest, jnp.ones((len(counts), REPLICATES)))
    typical, peak, totals = lax.fori_loop(0, sample.rounds, add_round, nothing)
    total = jnp.mean(totals, axis=1)
    log_p = peak + jnp.log(total / (sample.rounds * _ROUND)) + dot(counts, jnp.log(typical))
    return Marginal(log_p - jnp.sum(typical), totals.T / total[None, :])
