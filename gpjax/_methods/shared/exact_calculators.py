"""The calculators of `Exact()`: listed outcomes, and tilted toys where those are not enough."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import WORST_LIMIT, Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.shared import listing, prior_sample, tail_sums, tilted_toys
from gpjax._methods.shared.draws import TailRequest, zero_background_weight
from gpjax._methods.shared.likelihood import best_fit, log_likelihood
from gpjax._methods.shared.listing import Listing
from gpjax._numerics.compilation import jit
from gpjax._numerics.status import Status

# Past these relative errors tilted toys are tried, which takes seconds: for an observed limit, an
# expected one within 2σ, and a probability.
_LIMIT, _INNER_BAND, _PROBABILITY = 0.01, 0.015, 0.05
# If the listed tails are better than this, a large error on an expected limit is the step to the
# next outcome, which tilted toys seldom reduce.
_GOOD_TAILS = 0.015
# The least s at which tails are computed, in resolutions without uncertainties. Below it rounding
# would spoil the order of Q, and log CLs is all but linear in s.
_LEAST_S = 0.01


@dataclass(frozen=True)
class SharedCalculator(Calculator):
    """What the calculators for shared uncertainties have in common."""

    joint: Joint
    together: ClassVar[int] = 5

    @property
    def jump_error(self) -> np.float64:
        return np.float64(1e-3)

    def min_resolvable_s(self, observed: Array) -> Array:
        return _LEAST_S * replace(self.joint, spread=0 * self.joint.spread).resolution(0.0)

    def estimate(self, observed: Array, thresholds: Thresholds) -> Estimate:
        if thresholds.expected:
            return _without_data(self.joint)
        return self._fitted(observed)

    def _fitted(self, observed: Array) -> Estimate:
        return Estimate(*best_fit(log_likelihood, self.joint, observed))

    def prepare(self, observed: Array, thresholds: Thresholds, side: float = 1.0) -> Any:
        counts = _background(self.joint) if thresholds.expected else observed
        return TailRequest(counts, thresholds, np.array(side))

    def p_value(self, observed: Array, s: Array) -> PValue:
        prepared = self.prepare(observed, Thresholds(np.False_, np.zeros(self.together)), -1.0)
        return _background_tail(self.joint, observed, self.tails(prepared, s)[0])


@jit()
def _background(joint: Joint) -> Array:
    return jnp.maximum(joint.background, 0.0)


@jit()
def _without_data(joint: Joint) -> Estimate:
    """The resolution by least squares, which sees what control channels measure."""
    resolution = joint.resolution(2 * joint.resolution(0.0))
    if prior_sample.suits(joint):
        steps = prior_sample.unit_steps(joint)
        resolution = listing.least_squares(steps, joint.background, True).resolution
    return Estimate(jnp.zeros(()), resolution, jnp.int64(Status.OK))


@jit()
def _background_tail(joint: Joint, observed: Array, tails: Tails) -> PValue:
    """The p-value. It is zero after an event where there can be no background."""
    impossible = jnp.any(zero_background_weight(joint) * observed > 0)
    return PValue(
        jnp.where(impossible, -jnp.inf, tails.log_clb[0]),
        jnp.where(impossible, 0.0, tails.tail_error[0]),
        jnp.where(impossible, Status.OK, tails.status[0]),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Listed(SharedCalculator):
    """Sums one list of outcomes at every s."""

    def prepare(self, observed: Array, thresholds: Thresholds, side: float = 1.0) -> Listing:
        return listing.prepare(self.joint, super().prepare(observed, thresholds, side))

    def tails(self, prepared: Listing, s: Array) -> tuple[Tails, Listing]:
        outcomes, (_, thresholds, side) = (
            listing.outcomes(self.joint, prepared, s),
            prepared.request,
        )
        return tail_sums.tails(outcomes, thresholds, side), prepared


_ToysRequest = tuple[TailRequest, tilted_toys.Checks]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tilted(SharedCalculator):
    """Draws toys about the thresholds at each s, always from the same random numbers."""

    def aim(
        self, usual: float, is_limit: bool, sigmas: Array | None, tail_error: Array
    ) -> Array | float:
        if not is_limit:
            return _PROBABILITY
        if sigmas is None:
            return _LIMIT
        lenient = (sigmas**2 >= 4) | (tail_error < _GOOD_TAILS)
        return _INNER_BAND + (WORST_LIMIT - _INNER_BAND) * lenient

    def prepare(self, observed: Array, thresholds: Thresholds, side: float = 1.0) -> _ToysRequest:
        request = super().prepare(observed, thresholds, side)
        return request, tilted_toys.Checks.of(self.joint, thresholds)

    def tails(self, prepared: _ToysRequest, s: Array) -> tuple[Tails, _ToysRequest]:
        request, checks = prepared
        outcomes = tilted_toys.outcomes(self.joint, request, checks, s)
        return tail_sums.tails(outcomes, request.thresholds, request.side), prepared


def exact(joint: Joint) -> tuple[Calculator, ...]:
    """The calculators to try in turn. No size depends on a value, so `jit` changes no answer."""
    return (Listed(joint), Tilted(joint)) if prior_sample.suits(joint) else (Tilted(joint),)
