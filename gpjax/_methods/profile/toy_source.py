"""Toys of a profile likelihood ratio: counts and auxiliary data, and two fits to each."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import scoring
from gpjax._likelihood.joint.fit import block_size, bounds, global_minimum
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Minimum, Problem, choose
from gpjax._likelihood.joint.objective import Data
from gpjax._numerics.compilation import jit
from gpjax._numerics.poisson import poisson
from gpjax._numerics.random import uniform

# Values of q this close are tied, or closer where q is small. Finer ties take more steps.
_TIE, _LEAST_TIE = 1e-4, 1e-12
# A chunk has at least this many toys, so that the few fits that need a restart fill a block.
_LEAST_CHUNK = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProfileToySource:
    """A `counting` source of observed q - q, where q = 2 (first fit's nll - second fit's).

    truths      [hypotheses, 1 + N]: the (s, θ) at which toys are drawn, the background first
    start       [1 + N]: where the first fit starts
    ends        [2, 2]: the bounds on s in the two fits; the second pair must hold the first
    tie         values of q that are this close count as equal
    covariance  of the fits, if they begin by Fisher's scoring
    """

    joint: Joint
    truths: Array
    start: Array
    ends: Array
    observed_q: Array
    tie: Array
    covariance: Array | None

    @property
    def chunk(self) -> int:
        return max(block_size(self.joint), _LEAST_CHUNK)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        data = self._draw(seed, start)

        # The second fit starts where the first ends, so that it cannot be the worse.
        def fit(last: tuple[Array, Array], ends: Array) -> tuple[tuple[Array, Array], Minimum]:
            found = self._fit(data, ends, *last)
            return (found.x, found.ratio), found

        x = jnp.broadcast_to(self.start[:, None], (len(self.start), data.counts.shape[1]))
        _, fits = lax.scan(fit, (x, jnp.ones_like(data.counts)), self.ends)
        q = jnp.maximum(2 * (fits.nll[0] - fits.nll[1]), 0.0)
        q = jnp.where(fits.x[0, 0] == fits.x[1, 0], 0.0, q)
        y = jnp.where(fits.converged[0] & fits.converged[1], self.observed_q - q, jnp.nan)
        return y[: self.chunk], y[-self.chunk :]

    def _draw(self, seed: Array, start: Array) -> Data:
        """A chunk for each hypothesis, side by side. They share their random numbers."""
        joint, channels = self.joint, len(self.joint.signal)
        variables = jnp.arange(channels + joint.size)[:, None]
        u = uniform(seed, variables, start, jnp.arange(self.chunk)[None, :])

        def draw(truth: Array) -> Data:
            counts = poisson(joint.rates(truth[0], truth[1:])[:, None], u[:channels])
            return Data(counts, joint.parameters.draw_auxiliary(truth[1:], u[channels:]))

        return jax.tree.map(jnp.hstack, lax.map(draw, self.truths))

    def _fit(self, data: Data, ends: Array, x: Array, ratio: Array) -> Minimum:
        joint, p, size = self.joint, self.joint.parameters, x.shape[1]
        lower, upper = bounds(joint, jnp.full(size, ends[0]), jnp.full(size, ends[1]))
        if p.nofloat is not None and data.auxiliary is not None:
            # Each toy holds such a parameter at its own constraint's peak.
            peak, held = p.peak(data.auxiliary.T).T, (p.nofloat & ~p.fixed)[:, None]
            lower, upper = (y.at[1:].set(jnp.where(held, peak, y[1:])) for y in (lower, upper))
        tolerance = jnp.full(size, self.tie / 3)
        if self.covariance is None:
            return global_minimum(joint, data, lower, upper, x, tolerance, ratio)
        problem = Problem(data, lower, upper, tolerance / 3)
        scored = scoring.minimise(joint, problem, x, self.covariance)
        left = ~scored.converged | jnp.any(scored.ambiguous, axis=0)
        x, ratio = choose(scored.converged, (scored.x, scored.ratio), (x, ratio))
        rest = global_minimum(joint, data, lower, upper, x, tolerance, ratio, wanted=left)
        return choose(left, rest, scored)


@jit(quick=True)
def toy_source(
    joint: Joint, truths: Array, start: Array, ends: Array, observed_q: Array, typical_q: Array
) -> ProfileToySource:
    """`typical_q` is about where the toys' distribution will be cut."""
    # Where that is zero every toy counts, and none needs a fine fit.
    tie = jnp.where(typical_q > 0, _LEAST_TIE + _TIE * jnp.sqrt(jnp.minimum(typical_q, 1.0)), _TIE)
    covariance = None
    if scoring.pays(joint):
        covariance = scoring.covariance(holding_nofloat(joint), jnp.mean(truths, axis=0))
    return ProfileToySource(joint, truths, start, ends, observed_q, tie, covariance)


def holding_nofloat(joint: Joint) -> Joint:
    """The likelihood that the toys' statistic fits to the observed data."""
    p = joint.parameters
    if p.nofloat is None:
        return joint
    start = jnp.where(p.nofloat & ~p.fixed, p.peak(p.auxiliary), p.start)
    return replace(joint, parameters=p._replace(start=start, fixed=p.fixed | p.nofloat))
