"""Toys whose θ comes from its prior, ranked by the marginal or the nominal likelihood ratio."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods import counting
from gpjax._methods.calculator import Calculator, Estimate, Tails
from gpjax._methods.counting import Stream
from gpjax._methods.shared import laplace, prior_sample
from gpjax._methods.shared.draws import (
    TailRequest,
    chunk_size,
    distinct,
    yields_at,
    zero_background_weight,
)
from gpjax._methods.shared.exact_calculators import SharedCalculator
from gpjax._methods.shared.likelihood import best_fit
from gpjax._methods.shared.prior_sample import PrincipalAxes, PriorSample
from gpjax._methods.shared.tail_sums import REPLICATES
from gpjax._numerics.arrays import AnyArray, dot
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import in_blocks
from gpjax._numerics.poisson import half_deviance, normal, poisson
from gpjax._numerics.random import uniform

# A prior sample ranks the toys if its noise in log Q is under `_MOST_NOISE`; a noisier one is no
# better than Laplace's approximation. Values within `_NOISY_TIE` times that noise count as ties.
_MOST_NOISE, _NOISY_TIE = 1e-3, 5.0
# The nominal statistic has no error but rounding.
_NOMINAL_TIE = np.float64(1e-10)


def _counts(joint: Joint, strengths: Array, seed: Array, start: Array, toys: Array) -> Array:
    """Counts [strengths, toys, channels]. Every strength has the same random numbers."""

    def uniforms(first: int, count: int) -> Array:
        return uniform(seed, first + jnp.arange(count)[:, None], start, toys[None, :])

    channels = len(joint.signal)
    yields = yields_at(joint, normal(uniforms(channels, joint.size)).T)
    rates = jnp.stack([yields.at(s).T for s in strengths])
    return poisson(rates, uniforms(0, channels)[None]).swapaxes(1, 2)


@jit("n", quick=False)
def sample(joint: Joint, s: Array, seed: Array, *, n: int) -> Array:
    """Counts [n, channels], each with its own θ from the prior."""

    def draw(toys: Array) -> Array:
        return _counts(joint, s[None], seed, jnp.int64(0), toys)[0].astype(jnp.int64)

    return in_blocks(draw, jnp.arange(n), block=chunk_size(joint))


class _Test(NamedTuple):
    """A test of s against the background. `side` is as in `TailRequest`."""

    joint: Joint
    observed: Array
    s: Array
    side: AnyArray

    def outcomes(self, seed: Array, start: Array, chunk: int) -> Array:
        """The background's toys, those with signal, and last the observed counts."""
        strengths = jnp.stack([0 * self.s, self.s])
        toys = _counts(self.joint, strengths, seed, start, jnp.arange(chunk))
        return jnp.concatenate([*toys, self.observed[None, :]])

    def relative(self, log_q: Array) -> tuple[Array, Array]:
        """What `counting.ToySource.values` returns, from log Q of the `outcomes`."""
        background, signal = jnp.split(self.side * (log_q[:-1] - log_q[-1]), 2)
        return background, signal


class _NominalSource(NamedTuple):
    """Toys of the likelihood ratio at nominal θ, whose logarithm is linear in the counts."""

    test: _Test

    @property
    def chunk(self) -> int:
        return chunk_size(self.test.joint)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        joint, observed, s, side = self.test
        nominal = joint.parts(joint.parameters.start)
        weights = side * (jnp.log(nominal.at(s) / nominal.at(0.0)) + zero_background_weight(joint))
        toys = _counts(joint, jnp.stack([0 * s, s]), seed, start, jnp.arange(self.chunk))
        background, signal = jnp.sum((toys - observed[None, None]) * weights[None, None], axis=2)
        return background, signal


@jit()
def _nominal_likelihood(joint: Joint, counts: Array, s: Array) -> Array:
    """As `log_likelihood`, at nominal θ and but for a constant."""
    rates = joint.parts(joint.parameters.start[None, :]).at(s[:, None])
    return -jnp.sum(half_deviance(counts, rates), axis=1)


class _LaplaceSource(NamedTuple):
    """Toys of Q by Laplace's approximation."""

    test: _Test
    near: laplace.Preconditioner

    @property
    def chunk(self) -> int:
        return min(4 * chunk_size(self.test.joint), 2**14)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        counts = self.test.outcomes(seed, start, self.chunk)
        modes = laplace.modes(self.test.joint, self.near, counts, len(counts))
        log_q = modes.log_q(self.test.joint, counts)
        return self.test.relative(jnp.where(modes.failed, jnp.nan, log_q))


class _PriorSampleSource(NamedTuple):
    """Toys of Q from a prior sample, which weighs each distinct outcome once."""

    test: _Test
    frame: PrincipalAxes
    rounds: Array

    @property
    def chunk(self) -> int:
        return 2**14

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        return self.test.relative(self.log_q(seed, start)[0])

    def log_q(self, seed: Array, start: Array) -> tuple[Array, Array, Array]:
        """For each outcome log Q and its variance, and the number of distinct outcomes."""
        joint, _, s, _ = self.test
        counts, in_use, place = distinct(self.test.outcomes(seed, start, self.chunk))
        counts = jnp.pad(counts, ((0, -len(counts) % prior_sample.BLOCK), (0, 0)))

        def at(s: Array) -> prior_sample.Marginal:
            sample = PriorSample(s, self.rounds, at_mode=np.False_)
            return prior_sample.marginal(joint, self.frame, sample, counts, in_use)

        log_p, ratios = lax.map(at, jnp.stack([0 * s, s]))
        variance = jnp.var(ratios[1] - ratios[0], axis=0) / (REPLICATES - 1)
        return (
            (log_p[1] - log_p[0] + dot(counts, zero_background_weight(joint)))[place],
            variance[place],
            in_use,
        )


@jit(quick=True)
def _pilot_run(test: _Test) -> tuple[PrincipalAxes, Array, Array, Array]:
    """The axes and rounds of a prior sample, whether it is accurate enough, and its tie tolerance.

    A first chunk of toys counts the distinct outcomes, and a second measures the noise.
    """
    steps = prior_sample.unit_steps(test.joint)
    frame = PrincipalAxes.of(steps, steps.at(test.s / 2)[0], test.s)

    def attempt(rounds: Array, _: None) -> tuple[Array, Array]:
        variance, in_use = _PriorSampleSource(test, frame, rounds).log_q(
            jnp.uint64(0), jnp.int64(0)
        )[1:]
        background = variance[: len(variance) // 2]
        return prior_sample.affordable_rounds(in_use // 2), jnp.sqrt(
            jnp.maximum(jnp.mean(background), variance[-1])
        )

    rounds, noise = lax.scan(attempt, jnp.int64(0), length=2)
    return frame, rounds, noise[1] < _MOST_NOISE, prior_sample.TIE + _NOISY_TIE * noise[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NominalToyCalculator(SharedCalculator):
    stream: Stream

    def _fitted(self, observed: Array) -> Estimate:
        return _with_uncertainties(
            self.joint, Estimate(*best_fit(_nominal_likelihood, self.joint, observed))
        )

    def tails(self, prepared: TailRequest, s: Array) -> tuple[Tails, TailRequest]:
        observed, thresholds, side = prepared
        source = _NominalSource(_Test(self.joint, observed, s, side))
        return counting.tails(source, self.stream, thresholds, _NOMINAL_TIE, costly=True), prepared


@jit()
def _with_uncertainties(joint: Joint, found: Estimate) -> Estimate:
    """Widen the resolution: the nominal statistic ignores θ, but its toys scatter with it."""
    return found._replace(resolution=jnp.maximum(found.resolution, joint.resolution(found.value)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarginalToyCalculator(SharedCalculator):
    stream: Stream

    def tails(self, prepared: TailRequest, s: Array) -> tuple[Tails, TailRequest]:
        observed, thresholds, side = prepared
        test = _Test(self.joint, observed, s, side)

        def count(source: counting.ToySource, tie: Array) -> Tails:
            return counting.tails(source, self.stream, thresholds, tie, costly=True)

        def by_laplace() -> Tails:
            near = laplace.preconditioner(self.joint, s, np.zeros((2, 1, self.joint.size)))
            return count(_LaplaceSource(test, near), near.tie)

        def by_prior_sample() -> Tails:
            return count(_PriorSampleSource(test, frame, rounds), tie)

        if not prior_sample.suits(self.joint):
            return by_laplace(), prepared
        frame, rounds, accurate, tie = _pilot_run(test)
        if tracing(accurate):
            return lax.cond(accurate, by_prior_sample, by_laplace), prepared
        return (by_prior_sample if accurate else by_laplace)(), prepared


def toys(joint: Joint, stream: Stream, statistic: str) -> Calculator:
    return {"marginal": MarginalToyCalculator, "nominal": NominalToyCalculator}[statistic](
        joint, stream
    )
