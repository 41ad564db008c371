"""Toys of a profile likelihood ratio: counts and auxiliary data, and two fits to each."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.joint import scoring
from gpjax._likelihood.joint.data import draw
from gpjax._likelihood.joint.descent import block_size
from gpjax._likelihood.joint.fit import fit
from gpjax._likelihood.joint.joint import Bounds
from gpjax._likelihood.joint.newton import Minimum
from gpjax._methods.profile.statistic import Profile
from gpjax._numerics.arrays import repeated
from gpjax._numerics.compilation import jit

# Values of q this close are tied, or closer where q is small. Finer ties take more steps.
_TIE, _LEAST_TIE = 1e-4, 1e-12
# A chunk has at least this many toys, so that the few fits that need a restart fill a block.
_LEAST_CHUNK = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProfileToySource:
    """A `counting` source of observed q - q, where q = 2 (first fit's nll - second fit's).

    truths      [hypotheses, 1 + N]: the x at which toys are drawn, the background first
    start       [1 + N]: where the first fit starts
    ends        [2, 2]: the bounds on s in the two fits; the second pair must hold the first
    tie         values of q that are this close count as equal
    expected    the fits' Hessian, if they begin by Fisher's scoring
    """

    profile: Profile
    truths: Array
    start: Array
    ends: Array
    observed_q: Array
    tie: Array
    expected: scoring.Expectation | None

    @property
    def chunk(self) -> int:
        return max(block_size(self.profile.joint), _LEAST_CHUNK)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        joint, place = self.profile.joint, self.profile.place
        toys = lax.map(lambda truth: draw(joint, truth, seed, start, self.chunk), self.truths)
        data = jax.tree.map(jnp.hstack, toys)

        # The second fit starts where the first ends, so that it cannot be the worse.
        def refit(last: tuple[Array, Array], ends: Array) -> tuple[tuple[Array, Array], Minimum]:
            bounds, (x, ratio) = self._bounds(data.auxiliary, ends), last
            found = fit(
                joint,
                data,
                bounds,
                x,
                self.tie / 3,
                ratio=ratio,
                search="usual",
                expected=self.expected,
            )
            return (found.x, found.ratio), found

        first = repeated(self.start, data.counts.shape[1]), jnp.ones_like(data.counts)
        _, fits = lax.scan(refit, first, self.ends)
        q = jnp.maximum(2 * (fits.nll[0] - fits.nll[1]), 0.0)
        q = jnp.where(fits.x[0, place] == fits.x[1, place], 0.0, q)
        y = jnp.where(fits.converged[0] & fits.converged[1], self.observed_q - q, jnp.nan)
        return y[: self.chunk], y[-self.chunk :]

    def for_another(self, profile: Profile) -> "ProfileToySource":
        """The same toys and the same observed q, for a model that differs in its signal."""
        given = self.truths, self.start, self.ends, self.observed_q
        return toy_source(profile, *given, self.observed_q)

    def _bounds(self, auxiliary: Array, ends: Array) -> Bounds:
        p, bounds = (
            self.profile.joint.parameters,
            self.profile.bounds(*repeated(ends, auxiliary.shape[1])),
        )
        if p.nofloat is None:
            return bounds
        # Each toy holds such a parameter at its own constraint's peak.
        held, peak = (p.nofloat & ~p.fixed)[:, None], p.peak(auxiliary.T).T
        return bounds.holding(*(jnp.pad(y, ((1, 0), (0, 0))) for y in (held, peak)))


@jit(quick=True)
def toy_source(
    profile: Profile, truths: Array, start: Array, ends: Array, observed_q: Array, typical_q: Array
) -> ProfileToySource:
    """`typical_q` is about where the toys' distribution will be cut."""
    # Where that is zero every toy counts, and none needs a fine fit.
    tie = jnp.where(typical_q > 0, _LEAST_TIE + _TIE * jnp.sqrt(jnp.minimum(typical_q, 1.0)), _TIE)
    expected = None
    if scoring.pays(profile.joint):
        joint = holding_nofloat(profile).joint
        expected = scoring.expectation(joint, jnp.mean(truths, axis=0), profile.place)
    return ProfileToySource(profile, truths, start, ends, observed_q, tie, expected)


def holding_nofloat(profile: Profile) -> Profile:
    """The likelihood that the toys' statistic fits to the observed data."""
    p = profile.joint.parameters
    if p.nofloat is None:
        return profile
    start = jnp.where(p.nofloat & ~p.fixed, p.peak(profile.auxiliary), p.start)
    held = p._replace(start=start, fixed=p.fixed | p.nofloat)
    return profile._replace(joint=replace(profile.joint, parameters=held))
