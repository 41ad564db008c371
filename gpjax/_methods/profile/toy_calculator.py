"""CLs and p-values from toys of the profile statistic, drawn at the θ fitted to the data."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Place
from gpjax._methods import counting
from gpjax._methods.calculator import Estimate, PValue, Survey, Tails, Thresholds
from gpjax._methods.counting import Stream
from gpjax._methods.profile.calculator import ProfileCalculator
from gpjax._methods.profile.statistic import Baseline, Profile, Tested, baseline, spread_out, tested
from gpjax._methods.profile.toy_source import ProfileToySource, holding_nofloat, toy_source
from gpjax._numerics.arrays import stop_gradient
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.status import Status

Found = TypeVar("Found", Tails, PValue)

# A few asymptotic steps, which cost nothing beside toys, put the first toys near the limit. That
# lies about where q is 3.
_FIRST_STEPS, _Q_AT_LIMIT = 4, 3.0


class _Prepared(NamedTuple):
    """Toys are drawn at the `base` fits. The statistic's own have `nofloat` parameters `held`."""

    base: Baseline
    held: Baseline
    thresholds: Thresholds
    last: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProfileToys(ProfileCalculator):
    profile: Profile
    stream: Stream

    def prepare(self, observed: Array, thresholds: Thresholds) -> _Prepared:
        base = held = baseline(self.profile, observed)
        if self.profile.joint.parameters.nofloat is not None:
            held = baseline(holding_nofloat(self.profile), observed)
        return _Prepared(base, held, thresholds, spread_out(base))

    def start(self, observed: Array, thresholds: Thresholds) -> tuple[Estimate, _Prepared]:
        prepared = self.prepare(observed, thresholds)
        profile, base = stop_gradient((self.profile, prepared.base))

        def step(state: tuple[Estimate, Array, np.int64]) -> tuple[Estimate, Array, np.int64]:
            estimate, s, turn = state
            return *_next_guess(estimate, s, tested(profile, base, s), thresholds), turn + 1

        state = *_first_guess(profile, base, thresholds), np.int64(0)
        return while_loop(lambda state: state[2] < _FIRST_STEPS, step, state)[0], prepared

    def survey(self, prepared: _Prepared, cl: Array) -> Survey | None:
        """The formulae show which crossing to look for, but do not bracket that of the toys."""
        found = super().survey(prepared, cl)
        return found and found._replace(bracket=None)

    def tails(self, prepared: _Prepared, s: Array) -> tuple[Tails, _Prepared]:
        source, floating, held = self.exclusion(prepared, s)
        found = counting.tails(source, self.stream, prepared.thresholds, source.tie, costly=True)
        found = _unless_failed(found, floating.status, held.status)
        return found, prepared._replace(last=floating.fitted)

    def exclusion(self, prepared: _Prepared, s: Array) -> tuple[ProfileToySource, Tested, Tested]:
        """Toys of q̃ₛ, with the fits at s that they are drawn at, and the statistic's own."""
        floating = held = tested(self.profile, prepared.base, s)
        if self.profile.joint.parameters.nofloat is not None:
            held = tested(holding_nofloat(self.profile), prepared.held, s)
        given = _exclusion(prepared, self.profile.place, floating, held)
        return toy_source(self.profile, *given), floating, held

    def p_value(self, observed: Array, s: Array) -> PValue:
        source, status, fitted = self.discovery(observed)
        found = counting.p_value(source, self.stream, source.tie)
        found = _unless_failed(_zero_if_infinite(found, source.observed_q), status, status)
        return found._replace(fitted=fitted)

    def discovery(self, observed: Array) -> tuple[ProfileToySource, Array, Array]:
        """Toys of q₀, with the status and the x of the fits to the data."""
        base, held, *_ = self.prepare(observed, Thresholds(np.False_, np.zeros(1)))
        *given, status = _discovery(base, held)
        return toy_source(self.profile, *given), status, base.x


@jit(quick=True)
def _first_guess(
    profile: Profile, base: Baseline, thresholds: Thresholds
) -> tuple[Estimate, Array]:
    value = jnp.where(thresholds.expected, 0.0, base.best[0])
    resolution = profile.resolution(value)
    return Estimate(value, resolution, base.status), value + np.sqrt(_Q_AT_LIMIT) * resolution


@jit()
def _next_guess(
    last: Estimate, s: Array, at: Tested, thresholds: Thresholds
) -> tuple[Estimate, Array]:
    """The resolution with which a parabola about the best fit reaches q at s, and the next s."""
    q = jnp.where(thresholds.expected | (last.value == 0), at.asimov_q[0], at.q)
    q = jnp.clip(jnp.nan_to_num(q, nan=_Q_AT_LIMIT), 1e-2, 1e4)
    resolution = (s - last.value) / jnp.sqrt(q)
    return last._replace(resolution=resolution), last.value + np.sqrt(_Q_AT_LIMIT) * resolution


@jit()
def _exclusion(
    prepared: _Prepared, place: Place, floating: Tested, held: Tested
) -> tuple[Array, Array, Array, Array, Array]:
    """The arguments of `toy_source` for q̃ₛ."""
    s, background = floating.x[place], prepared.base.x[:, 1]
    signal = jnp.where(prepared.base.blind, background.at[place].set(s), floating.x)
    typical = jnp.where(prepared.thresholds.expected, held.asimov_q[0], held.q)
    return jnp.stack([background, signal]), held.x, jnp.array([[s, s], [0, s]]), held.q, typical


@jit()
def _discovery(floating: Baseline, held: Baseline) -> tuple[Array, ...]:
    """The arguments of `toy_source` for q₀, and the status of the fits."""
    ends = jnp.array([[0, 0], [0, jnp.inf]])
    status = jnp.maximum(floating.status, held.status)
    return floating.x[None, :, 1], held.x[:, 1], ends, held.q0, held.q0, status


@jit()
def _zero_if_infinite(found: PValue, q0: Array) -> PValue:
    zero = PValue(jnp.float64(-jnp.inf), jnp.zeros(()), jnp.int64(Status.OK))
    return jax.tree.map(lambda x, y: jnp.where(q0 == jnp.inf, x, y), zero, found)


@jit()
def _unless_failed(found: Found, first: ArrayLike, second: ArrayLike) -> Found:
    status = jnp.maximum(first, second)
    return found._replace(status=jnp.where(status == Status.OK, found.status, status))
