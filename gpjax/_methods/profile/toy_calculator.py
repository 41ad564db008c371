"""CLs and p-values from toys of the profile statistic, drawn at the θ fitted to the data."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Joint
from gpjax._methods import counting
from gpjax._methods.calculator import Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.counting import Stream
from gpjax._methods.profile.statistic import (
    Baseline,
    ProfileCalculator,
    Tested,
    baseline,
    on_device,
    tested,
)
from gpjax._methods.profile.toy_source import holding_nofloat, toy_source
from gpjax._numerics.arrays import stop_gradient
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.status import Status

Found = TypeVar("Found", Tails, PValue)

# A few asymptotic steps, which cost nothing beside toys, put the first toys near the limit. That
# lies about where q is 3.
_FIRST_STEPS, _Q_AT_LIMIT = 4, 3.0


def toys(joint: Joint, stream: Stream) -> Calculator:
    return ProfileToys(on_device(joint), stream)


class _Prepared(NamedTuple):
    """Toys are drawn at the `floating` fits. The statistic's own have `nofloat` parameters held."""

    floating: Baseline
    held: Baseline
    thresholds: Thresholds


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProfileToys(ProfileCalculator):
    joint: Joint
    stream: Stream

    def prepare(self, observed: Array, thresholds: Thresholds) -> _Prepared:
        floating = held = baseline(self.joint, observed)
        if self.joint.parameters.nofloat is not None:
            held = baseline(holding_nofloat(self.joint), observed)
        return _Prepared(floating, held, thresholds)

    def start(self, observed: Array, thresholds: Thresholds) -> tuple[Estimate, _Prepared]:
        prepared = self.prepare(observed, thresholds)
        joint, base = stop_gradient((self.joint, prepared.floating))

        def step(state: tuple[Estimate, Array, np.int64]) -> tuple[Estimate, Array, np.int64]:
            estimate, s, turn = state
            return *_next_guess(estimate, s, tested(joint, base, s), thresholds), turn + 1

        state = *_first_guess(joint, base, thresholds), np.int64(0)
        estimate = while_loop(lambda state: state[2] < _FIRST_STEPS, step, state)[0]
        return estimate._replace(value=_best_fit(prepared.floating, thresholds)), prepared

    def tails(self, prepared: _Prepared, s: Array) -> tuple[Tails, _Prepared]:
        floating = held = tested(self.joint, prepared.floating, s)
        if self.joint.parameters.nofloat is not None:
            held = tested(holding_nofloat(self.joint), prepared.held, s)
        source = toy_source(self.joint, *_exclusion(prepared, floating, held))
        found = counting.tails(source, self.stream, prepared.thresholds, source.tie, costly=True)
        return _unless_failed(found, floating.status, held.status), prepared

    def p_value(self, observed: Array, s: Array) -> PValue:
        floating, held, _ = self.prepare(observed, Thresholds(np.False_, np.zeros(1)))
        source = toy_source(self.joint, *_discovery(floating, held))
        found = counting.p_value(source, self.stream, source.tie)
        return _unless_failed(_zero_if_infinite(found, held.q0), floating.status, held.status)


@jit()
def _best_fit(base: Baseline, thresholds: Thresholds) -> Array:
    return jnp.where(thresholds.expected, 0.0, base.x[0, 0])


@jit(quick=True)
def _first_guess(joint: Joint, base: Baseline, thresholds: Thresholds) -> tuple[Estimate, Array]:
    value = _best_fit(base, thresholds)
    resolution = joint.resolution(value)
    return Estimate(value, resolution, base.status), value + np.sqrt(_Q_AT_LIMIT) * resolution


@jit()
def _next_guess(
    last: Estimate, s: Array, at: Tested, thresholds: Thresholds
) -> tuple[Estimate, Array]:
    """The resolution with which a parabola about the best fit reaches q at s, and the next s."""
    q = jnp.where(thresholds.expected | (last.value == 0), at.asimov_q, at.q)
    q = jnp.clip(jnp.nan_to_num(q, nan=_Q_AT_LIMIT), 1e-2, 1e4)
    resolution = (s - last.value) / jnp.sqrt(q)
    return last._replace(resolution=resolution), last.value + np.sqrt(_Q_AT_LIMIT) * resolution


@jit()
def _exclusion(
    prepared: _Prepared, floating: Tested, held: Tested
) -> tuple[Array, Array, Array, Array, Array]:
    """The arguments of `toy_source` for q̃ₛ."""
    s, background = floating.x[0], prepared.floating.x[:, 1]
    signal = jnp.where(prepared.floating.blind, background.at[0].set(s), floating.x)
    typical = jnp.where(prepared.thresholds.expected, held.asimov_q, held.q)
    return jnp.stack([background, signal]), held.x, jnp.array([[s, s], [0, s]]), held.q, typical


@jit()
def _discovery(floating: Baseline, held: Baseline) -> tuple[Array, Array, Array, Array, Array]:
    """The arguments of `toy_source` for q₀."""
    ends = jnp.array([[0, 0], [0, jnp.inf]])
    return floating.x[None, :, 1], held.x[:, 1], ends, held.q0, held.q0


@jit()
def _zero_if_infinite(found: PValue, q0: Array) -> PValue:
    zero = PValue._make((-jnp.inf, 0.0, Status.OK))
    return jax.tree.map(lambda x, y: jnp.where(q0 == jnp.inf, x, y), zero, found)


@jit()
def _unless_failed(found: Found, first: ArrayLike, second: ArrayLike) -> Found:
    status = jnp.maximum(first, second)
    return found._replace(status=jnp.where(status == Status.OK, found.status, status))
