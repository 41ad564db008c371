"""Toys whose θ comes from its prior, ranked by the paper's Q or by the nominal statistic."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods import counting
from gpjax._methods.calculator import Calculator, Estimate, Tails
from gpjax._methods.counting import Stream
from gpjax._methods.shared import prior_sample, ranking
from gpjax._methods.shared.best_fit import estimate
from gpjax._methods.shared.draws import chunk_size, distinct, yields_at, zero_background_weight
from gpjax._methods.shared.exact_calculators import Shared
from gpjax._methods.shared.listing import affordable
from gpjax._methods.shared.prior_sample import Frame, PriorSample
from gpjax._methods.shared.tail_sums import REPLICATES
from gpjax._numerics.arrays import dot
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import in_blocks
from gpjax._numerics.poisson import normal, poisson
from gpjax._numerics.random import uniform

# A cloud ranks the toys if it gives log Q to this. Then five times its noise can count as a tie.
_QUIET, _NOISY_TIE = 1e-3, 5.0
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


class _Question(NamedTuple):
    """`side` is 1 for CLs, and -1 for a p-value, whose tail is Q's upper one."""

    joint: Joint
    observed: Array
    s: Array
    side: Any

    def outcomes(self, seed: Array, start: Array, chunk: int) -> Array:
        """The background's toys, those with signal, and last the observed counts."""
        strengths = jnp.stack([0 * self.s, self.s])
        toys = _counts(self.joint, strengths, seed, start, jnp.arange(chunk))
        return jnp.concatenate([*toys, self.observed[None, :]])

    def relative(self, log_q: Array) -> tuple[Array, Array]:
        background, signal = jnp.split(self.side * (log_q[:-1] - log_q[-1]), 2)
        return background, signal


class _Nominal(NamedTuple):
    """The likelihood ratio at nominal θ, which is linear in the counts."""

    question: _Question

    @property
    def chunk(self) -> int:
        return chunk_size(self.question.joint)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        joint, observed, s, side = self.question
        nominal = joint.parts(joint.parameters.start)
        weights = side * (jnp.log(nominal.at(s) / nominal.at(0.0)) + zero_background_weight(joint))
        toys = _counts(joint, jnp.stack([0 * s, s]), seed, start, jnp.arange(self.chunk))
        background, signal = jnp.sum((toys - observed[None, None]) * weights[None, None], axis=2)
        return background, signal


@jit()
def _nominal_likelihood(joint: Joint, counts: Array, s: Array) -> Array:
    """As `log_likelihood`, at nominal θ and but for a constant."""
    rates = joint.parts(joint.parameters.start[None, :]).at(s[:, None])
    return jnp.sum(counts * jnp.log(rates / (counts + 1)) - (rates - counts), axis=1)


class _Fitted(NamedTuple):
    """Q by Laplace's approximation."""

    question: _Question
    guide: ranking.Preconditioner

    @property
    def chunk(self) -> int:
        return min(4 * chunk_size(self.question.joint), 2**14)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        counts = self.question.outcomes(seed, start, self.chunk)
        ranks = ranking.rank(self.question.joint, self.guide, counts)
        return self.question.relative(jnp.where(ranks.failed, jnp.nan, ranks.log_q))


class _Averaged(NamedTuple):
    """Q from a cloud, once for each distinct outcome."""

    question: _Question
    frame: Frame
    rounds: Array

    @property
    def chunk(self) -> int:
        return 2**14

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        return self.question.relative(self.log_q(seed, start)[0])

    def log_q(self, seed: Array, start: Array) -> tuple[Array, Array, Array]:
        """For each outcome log Q and its variance, and the number of distinct outcomes."""
        joint, _, s, _ = self.question
        counts, live, place = distinct(self.question.outcomes(seed, start, self.chunk))
        counts = jnp.pad(counts, ((0, -len(counts) % prior_sample.BLOCK), (0, 0)))

        def at(s: Array) -> prior_sample.Mean:
            at = PriorSample(s, 0.0, 0.0, self.rounds, jnp.zeros(len(joint.signal)))
            return prior_sample.mean(joint, self.frame, at, counts, live)

        log_p, ratios = lax.map(at, jnp.stack([0 * s, s]))
        variance = jnp.var(ratios[1] - ratios[0], axis=0) / (REPLICATES - 1)
        return (
            (log_p[1] - log_p[0] + dot(counts, zero_background_weight(joint)))[place],
            variance[place],
            live,
        )


@jit()
def _rehearse(question: _Question) -> tuple[Frame, Array, Array, Array]:
    """A cloud as dense as the distinct outcomes allow, whether it serves, and its tie."""
    probes = prior_sample.probe(question.joint)
    frame = Frame.of(probes, probes.at(question.s / 2)[0], question.s)

    def attempt(rounds: Array, _: None) -> tuple[Array, Array]:
        variance, live = _Averaged(question, frame, rounds).log_q(jnp.uint64(0), jnp.int64(0))[1:]
        background = variance[: len(variance) // 2]
        return affordable(live // 2), jnp.sqrt(jnp.maximum(jnp.mean(background), variance[-1]))

    rounds, noise = lax.scan(attempt, jnp.int64(0), length=2)
    return frame, rounds, noise[1] < _QUIET, prior_sample.TIE + _NOISY_TIE * noise[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NominalToys(Shared):
    stream: Stream

    def _fitted(self, observed: Array) -> Estimate:
        return _with_uncertainties(self.joint, estimate(_nominal_likelihood, self.joint, observed))

    def tails(self, prepared: Any, s: Array) -> tuple[Tails, Any]:
        observed, thresholds, side = prepared
        source = _Nominal(_Question(self.joint, observed, s, side))
        return counting.tails(source, self.stream, thresholds, _NOMINAL_TIE, costly=True), prepared


@jit()
def _with_uncertainties(joint: Joint, found: Estimate) -> Estimate:
    """The statistic knows nothing of θ, but its toys scatter with it."""
    return found._replace(resolution=jnp.maximum(found.resolution, joint.resolution(found.value)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarginalToys(Shared):
    stream: Stream

    def tails(self, prepared: Any, s: Array) -> tuple[Tails, Any]:
        observed, thresholds, side = prepared
        question = _Question(self.joint, observed, s, side)

        def count(source: counting.Source, tie: Any) -> Tails:
            return counting.tails(source, self.stream, thresholds, tie, costly=True)

        def fitted() -> Tails:
            guide = ranking.guide(self.joint, s, np.zeros((2, 1, self.joint.size)))
            return count(_Fitted(question, guide), guide.tie)

        def averaged() -> Tails:
            return count(_Averaged(question, frame, rounds), tie)

        if not prior_sample.suits(self.joint):
            return fitted(), prepared
        frame, rounds, quiet, tie = _rehearse(question)
        if tracing(quiet):
            return lax.cond(quiet, averaged, fitted), prepared
        return (averaged if quiet else fitted)(), prepared


def toys(joint: Joint, stream: Stream, statistic: str) -> Calculator:
    return {"marginal": MarginalToys, "nominal": NominalToys}[statistic](joint, stream)
