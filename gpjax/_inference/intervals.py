"""Feldman and Cousins' interval by each method: where to look, and with which test."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._inference.neyman import Ends, Search, deviate, outer_ends, plan
from gpjax._methods.calculator import FEWEST_TOYS, Estimate
from gpjax._methods.counting import Stream
from gpjax._methods.marginal import IndependentMarginal
from gpjax._methods.profile.statistic import Profile
from gpjax._methods.two_sided import profile
from gpjax._methods.two_sided.acceptance import Acceptance
from gpjax._methods.two_sided.independent import MarginalToys, OutcomeList, outcome_list
from gpjax._methods.two_sided.ranking import Grid, Ranking, tabulated
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import cond, while_loop
from gpjax._numerics.status import Status

# In an exponential family p < 2 R, by Chernoff's bound on either tail. So nothing is accepted where
# the data's rank R is under this fraction of 1 - cl. Other families may need a second look, each
# time with a fraction this much smaller.
_LEAST_RANK, _DEEPER, _MOST_LOOKS = 0.3, 0.03, 4
# The edge of that range needs no more than this precision.
_ROUGHLY = 0.05
# The precision of an end, relative to its distance from the best fit: six digits, or for a sample
# a tenth of its error. Each factor of ten costs three steps at a jump.
_PRECISION, _SAMPLED_PRECISION = 1e-7, 2e-4
# An interval this many times as wide as a Gaussian's is taken to have no upper end.
_UNBOUNDED = 1e6
# With a Gaussian error on the efficiency the profile's R may level off before it gets that low.
# Toys then start from this many times a Gaussian's range.
_LEVELS_OFF = 30.0
# The grid for the outcomes' fits reaches this many times as far out as a Gaussian would need.
_GRID_REACH = 1.6


class Limits(NamedTuple):
    lower: Array
    upper: Array
    best_fit: Array


class LimitsQuality(NamedTuple):
    error: Array
    status: Array


Found = tuple[Limits, LimitsQuality]


def marginal(given: tuple[IndependentMarginal, Stream | None, Array]) -> Found:
    """Given (likelihood, toys, cl), with the uncertainties integrated out. No toys means exact."""
    likelihood, stream, cl = given
    estimate = likelihood.estimate()

    def look(state: tuple[Ends, Array, Array]) -> tuple[Ends, Array, Array]:
        turn = state[1]
        rank = _least_rank(cl, turn)
        likely = _likely_range(likelihood, estimate, rank)
        ranking, grid = _tables(likelihood, estimate.value, likely, rank)
        if stream is None:
            ends = _listed_ends(outcome_list(ranking, grid, cl), estimate.value, likely, cl)
        else:
            search = _toy_search(estimate.value, likely.distance, likely.distance, cl, stream.stop)
            ends = outer_ends(MarginalToys(ranking, grid, stream), search)
        return _after_look(likely, ends, turn)

    ends = while_loop(lambda state: state[2], look, _before_looks(estimate, cl, stream))[0]
    return _found(estimate, ends)


def asymptotic(given: tuple[Profile, Array, Array]) -> Found:
    """Given (likelihood, observed, cl), by the formulae for the profile statistic."""
    likelihood, observed, cl = given
    fits, estimate = profile.fitted(likelihood, observed)
    search = plan(estimate, 1 - cl, _PRECISION, _UNBOUNDED)
    return _found(estimate, outer_ends(profile.Formulae(fits), search))


def profile_toys(given: tuple[Profile, Array, Stream, Array]) -> Found:
    """Given (likelihood, observed, toys, cl), by toys of the profile statistic."""
    likelihood, observed, stream, cl = given
    toys, estimate = profile.ProfileRankToys.of(likelihood, observed, stream)

    def look(_: Ends) -> Ends:
        rough = plan(estimate, _least_rank(cl, np.int64(0)), _ROUGHLY, _LEVELS_OFF)
        guess = outer_ends(profile.ProfileRank(toys.fits), rough).distance
        farthest = plan(estimate, 1 - cl, _ROUGHLY, _UNBOUNDED).farthest
        search = _toy_search(estimate.value, guess, farthest, cl, stream.stop)
        return outer_ends(toys, search)

    nothing, _, wanted = _before_looks(estimate, cl, stream)
    return _found(estimate, cond(wanted, look, nothing))


class _MarginalRank(NamedTuple):
    """The data's own R in place of p. It shows where p is worth working out."""

    likelihood: IndependentMarginal
    highest: Array

    def acceptance(self, s: Array, beyond: Array) -> Acceptance:
        rank = jnp.exp(self.likelihood.log_likelihood(s[None])[0] - self.highest)
        status = jnp.where(jnp.isnan(rank), self.likelihood.failure, Status.OK)
        return Acceptance.of(rank, rank, status=status)


@jit()
def _least_rank(cl: Array, turn: ArrayLike) -> Array:
    # Normal deviates are tabulated no further out.
    return jnp.maximum(_LEAST_RANK * (1 - cl) * _DEEPER**turn, 1e-15)


@jit()
def _likely_range(likelihood: IndependentMarginal, estimate: Estimate, rank: Array) -> Ends:
    test = _MarginalRank(likelihood, likelihood.log_likelihood(estimate.value[None])[0])
    return outer_ends(test, plan(estimate, rank, _ROUGHLY, _UNBOUNDED))


@jit(quick=False, serial=True)
def _tables(
    likelihood: IndependentMarginal, best: Array, likely: Ends, rank: Array
) -> tuple[Ranking, Grid]:
    ends = best + np.array([-1.0, 1.0]) * likely.distance
    given = likelihood.channels, likelihood.observed, likelihood.layout
    return tabulated(*given, best, ends, _GRID_REACH * deviate(rank))


@jit(quick=False, serial=True)
def _listed_ends(outcomes: OutcomeList, best: Array, likely: Ends, cl: Array) -> Ends:
    precision = jnp.where(outcomes.sampled, _SAMPLED_PRECISION, _PRECISION)
    search = Search(best, likely.distance, likely.distance, 1 - cl, precision, jnp.ones(()))
    return outer_ends(outcomes, search)


@jit()
def _toy_search(best: Array, guess: Array, farthest: Array, cl: Array, toys: ArrayLike) -> Search:
    """Its precision is about a sixth of the error. Two deviations show the error more steadily."""
    precision = 0.05 / jnp.sqrt(toys * (1 - cl))
    return Search(best, guess, farthest, 1 - cl, precision, jnp.float64(2))


@jit()
def _before_looks(
    estimate: Estimate, cl: Array, stream: Stream | None
) -> tuple[Ends, Array, Array]:
    status = estimate.status
    if stream is not None:
        few = stream.stop * jnp.minimum(cl, 1 - cl) < FEWEST_TOYS
        status = jnp.where(few, Status.TOO_FEW_TOYS, status)
    ends = Ends(jnp.zeros(2), jnp.zeros(()), jnp.bool(False), jnp.int64(status))
    return ends, jnp.int64(0), (status == Status.OK) & (cl > 0) & (cl < 1)


@jit()
def _after_look(likely: Ends, ends: Ends, turn: Array) -> tuple[Ends, Array, Array]:
    status = jnp.where(likely.status == Status.OK, ends.status, likely.status)
    again = ends.cut_short & (status == Status.OK) & (turn + 1 < _MOST_LOOKS)
    return ends._replace(status=status), turn + 1, again


@jit()
def _found(estimate: Estimate, ends: Ends) -> Found:
    lower, upper = estimate.value + np.array([-1.0, 1.0]) * ends.distance
    status = jnp.where(ends.cut_short, Status.NOT_CONVERGED, Status.OK)
    status = jnp.where(ends.status == Status.OK, status, ends.status)
    fitted = estimate.status == Status.OK
    best = jnp.where(fitted, estimate.value, jnp.nan)
    return Limits(lower, upper, best), LimitsQuality(
        ends.error, jnp.where(fitted, status, estimate.status)
    )
