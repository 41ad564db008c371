"""Tests by the two-sided profile statistic t̃ₛ of Cowan et al. (arXiv:1007.1727, section 2.2)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._methods.calculator import Estimate
from gpjax._methods.counting import Stream
from gpjax._methods.profile.statistic import Baseline, Profile, Tested, baseline, tested
from gpjax._methods.profile.toy_source import ProfileToySource, holding_nofloat, toy_source
from gpjax._methods.two_sided.acceptance import Acceptance, counted
from gpjax._numerics.compilation import jit
from gpjax._numerics.quadrature import log_phi

_DATA_ALONE = np.array([True, False])


class Fits(NamedTuple):
    profile: Profile
    base: Baseline

    def of_data(self, s: Array) -> Tested:
        return tested(self.profile, self.base, s, wanted=_DATA_ALONE)


def fitted(profile: Profile, observed: Array) -> tuple[Fits, Estimate]:
    fits = Fits(profile, baseline(profile, observed))
    return fits, _estimate(fits)


@jit(quick=True)
def _estimate(fits: Fits) -> Estimate:
    best = fits.base.best[0]
    resolution = fits.profile.resolution(best + fits.profile.resolution(best))
    return Estimate(best, resolution, jnp.int64(fits.base.status))


class Formulae(NamedTuple):
    """The asymptotic distribution of t̃ₛ. It is smooth, so its accepted set has no gaps."""

    fits: Fits

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        return _by_formulae(tested(*self.fits, s))


@jit(quick=True)
def _by_formulae(at: Tested) -> Acceptance:
    """The background's Asimov data give s² / σ², past which a deficit has its best fit at zero."""
    t, asimov_q = at.t, at.asimov_q[0]
    root, separation = jnp.sqrt(t), jnp.sqrt(asimov_q)
    deficit = jnp.where(t <= asimov_q, root, (t + asimov_q) / (2 * separation))
    p = jnp.sum(jnp.exp(log_phi(-jnp.minimum(jnp.stack([root, deficit]), 40.0))))
    return Acceptance.of(p, p, status=at.status[0])


class ProfileRank(NamedTuple):
    """The data's own likelihood ratio in place of p. It shows where toys are worth drawing."""

    fits: Fits

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        return _ratio(self.fits.of_data(s))


@jit(quick=True)
def _ratio(at: Tested) -> Acceptance:
    return Acceptance.of(jnp.exp(-at.t / 2), 0.0, status=at.status[0])


class ProfileRankToys(NamedTuple):
    """Toys of t̃ₛ, drawn at the θ fitted to the data at each strength.

    The statistic's `fits` hold any nofloat parameters. The truths then come from `floating` ones.
    """

    fits: Fits
    floating: Fits | None
    stream: Stream

    @classmethod
    def of(
        cls, profile: Profile, observed: Array, stream: Stream
    ) -> tuple["ProfileRankToys", Estimate]:
        fits, estimate = fitted(holding_nofloat(profile), observed)
        floating = None if fits.profile is profile else fitted(profile, observed)[0]
        return cls(fits, floating, stream), estimate

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        data, floating = self.fits.of_data(s), self.floating or self.fits
        here = data if self.floating is None else floating.of_data(s)
        source = _source(floating.profile, data, here, floating.of_data(beyond))
        return _unless_failed(counted(source, self.stream, source.tie), data, here)


@jit(quick=True)
def _source(profile: Profile, data: Tested, here: Tested, there: Tested) -> ProfileToySource:
    s = data.x[profile.place]
    ends = jnp.array([[s, s], [0.0, jnp.inf]])
    return toy_source(profile, jnp.stack([here.x, there.x]), data.x, ends, data.t, data.t)


@jit(quick=True)
def _unless_failed(found: Acceptance, first: Tested, second: Tested) -> Acceptance:
    return found._replace(status=jnp.int64(jnp.maximum(first.status[0], second.status[0])))
