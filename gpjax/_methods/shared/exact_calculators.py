"""`Exact()`: listed outcomes weighed by a cloud, or tilted toys where that is not enough."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods.calculator import WORST_LIMIT, Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.shared import listing, prior_sample, tail_sums, tilted_toys
from gpjax._methods.shared.best_fit import estimate
from gpjax._methods.shared.draws import counts_for, zero_background_weight
from gpjax._methods.shared.likelihood import log_likelihood
from gpjax._numerics.compilation import jit
from gpjax._numerics.status import Status

# Tilted toys are tried past these relative errors. `_INNER` is for the band within 2σ.
_LIMIT, _INNER, _PROBABILITY = 0.01, 0.015, 0.05
# If the listed tails are better than this, such an error on an expected limit is the step to the
# next outcome, which tilted toys seldom mend.
_FINE = 0.015
# In units of the resolution without uncertainties. Below it rounding would blur the order of Q.
_FAINTEST = 0.01


@dataclass(frozen=True)
class Shared(Calculator):
    """What the calculators here have in common. `side` is -1 for a p-value: Q's upper tail."""

    joint: Joint
    together: ClassVar[int] = 5

    @property
    def jump_error(self) -> Any:
        return np.float64(1e-3)

    def min_resolvable_s(self, observed: Array) -> Array:
        return _FAINTEST * replace(self.joint, spread=0 * self.joint.spread).resolution(0.0)

    def estimate(self, observed: Array, thresholds: Thresholds) -> Estimate:
        if thresholds.expected:
            return _without_data(self.joint)
        return self._fitted(observed)

    def _fitted(self, observed: Array) -> Estimate:
        return estimate(log_likelihood, self.joint, observed)

    def prepare(self, observed: Array, thresholds: Thresholds, side: float = 1.0) -> Any:
        return counts_for(self.joint, observed, thresholds.expected), thresholds, np.float64(side)

    def p_value(self, observed: Array, s: Array) -> PValue:
        prepared = self.prepare(observed, Thresholds(np.False_, np.zeros(self.together)), -1.0)
        return _background_tail(self.joint, observed, self.tails(prepared, s)[0])


@jit()
def _without_data(joint: Joint) -> Estimate:
    """The resolution by least squares, which sees what control channels measure."""
    resolution = joint.resolution(2 * joint.resolution(0.0))
    if prior_sample.suits(joint):
        resolution = listing.locate(
            joint, prior_sample.probe(joint), joint.background, True
        ).resolution
    return Estimate(jnp.zeros(()), resolution, jnp.int64(Status.OK))


@jit()
def _background_tail(joint: Joint, observed: Array, tails: Tails) -> PValue:
    """An event where there can be no background is proof of signal."""
    proven = jnp.any(zero_background_weight(joint) * observed > 0)
    found = PValue(tails.log_clb[0], tails.tail_error[0], tails.status[0])
    return PValue(*(jnp.where(proven, x, y) for x, y in zip((-jnp.inf, 0, 0), found, strict=True)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Listed(Shared):
    def prepare(self, observed: Array, thresholds: Thresholds, side: float = 1.0) -> Any:
        return listing.prepare(self.joint, *super().prepare(observed, thresholds, side)), thresholds

    def tails(self, prepared: Any, s: Array) -> tuple[Tails, Any]:
        listed, thresholds = prepared
        return tail_sums.tails(
            listing.outcomes(self.joint, listed, s), thresholds, listed.side
        ), prepared


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tilted(Shared):
    def aim(self, aim: float, is_limit: bool, sigmas: Any, tail_error: Any) -> Any:
        if not is_limit:
            return _PROBABILITY
        if sigmas is None:
            return _LIMIT
        lenient = (abs(sigmas) >= 2) | (tail_error < _FINE)
        return _INNER + (WORST_LIMIT - _INNER) * lenient

    def tails(self, prepared: Any, s: Array) -> tuple[Tails, Any]:
        observed, thresholds, side = prepared
        outcomes = tilted_toys.outcomes(self.joint, observed, thresholds, s, side)
        return tail_sums.tails(outcomes, thresholds, side), prepared


def exact(joint: Joint) -> tuple[Calculator, ...]:
    """The calculators to try in turn. No size depends on a value, so `jit` changes no answer."""
    return (Listed(joint), Tilted(joint)) if prior_sample.suits(joint) else (Tilted(joint),)
