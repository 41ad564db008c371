"""Toys of the profile statistic: counts and auxiliary data, drawn at the θ fitted to the data."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._likelihood.joint.fit import block_size, minimise
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import Data
from gpjax._methods import counting
from gpjax._methods.calculator import Calculator, Estimate, PValue, Tails, Thresholds
from gpjax._methods.counting import Stream
from gpjax._methods.profile.statistic import Baseline, ProfileCalculator, Tested, baseline, tested
from gpjax._numerics.compilation import jit
from gpjax._numerics.loops import while_loop
from gpjax._numerics.poisson import poisson
from gpjax._numerics.random import uniform
from gpjax._numerics.status import Status

# Values of q this close are tied, or closer where q is small. Fits are asked for a third of that.
_TIE, _LEAST_TIE = 1e-4, 1e-12
# A few asymptotic steps put the first toys near the limit, which lies about where q is 3.
_AIMS, _AIM = 4, 3.0


def toys(joint: Joint, stream: Stream, blind: bool) -> Calculator:
    """Whether it is `blind` also shows in the observed counts, which are then NaN."""
    p = joint.parameters
    return ProfileToys(replace(joint, parameters=p._replace(fixed=p.fixed | p.nofloat)), stream)


class _Setting(NamedTuple):
    """All that toys need of the data.

    truths  [hypotheses, 1 + N]: the (s, θ) at which they are drawn, the background first
    start   [1 + N]: the fit to the data at the tested s
    ends    [2, 2]: the bounds on s in the fits of the numerator and of the denominator
    """

    truths: Array
    start: Array
    ends: Array
    q: Array
    tie: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Toys:
    """A `counting.Source` of -q."""

    joint: Joint
    setting: _Setting

    @property
    def chunk(self) -> int:
        return block_size(self.joint)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        joint, (truths, x, ends, observed, tie) = self.joint, self.setting
        channels, size = len(joint.signal), len(truths) * self.chunk
        variables = jnp.arange(channels + joint.size)[:, None]
        u = uniform(seed, variables, start, jnp.arange(self.chunk)[None, :])

        def draw(truth: Array) -> Data:
            counts = poisson(joint.rates(truth[0], truth[1:])[:, None], u[:channels])
            return Data(counts, joint.parameters.draw_auxiliary(truth[1:], u[channels:]))

        data = Data._make(jnp.hstack(y) for y in lax.map(draw, truths))

        # The second fit starts where the first ends, so that it cannot be the worse.
        def fit(last: tuple[Array, Array], ends: Array) -> Any:
            low, high = jnp.full(size, ends[0]), jnp.full(size, ends[1])
            found = minimise(joint, data, low, high, *last, tolerance=tie / 3)
            return (found.x, found.ratio), (found.x[0], found.nll, found.converged)

        first = jnp.broadcast_to(x[:, None], (len(x), size)), jnp.ones_like(data.counts)
        fits: Any = lax.scan(fit, first, ends)[1]
        s, nll, converged = fits
        q = jnp.where(s[0] == s[1], 0.0, jnp.maximum(2 * (nll[0] - nll[1]), 0.0))
        y = jnp.where(converged[0] & converged[1], observed - q, jnp.nan)
        return y[: self.chunk], y[-self.chunk :]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProfileToys(ProfileCalculator):
    joint: Joint
    stream: Stream

    def estimate(self, observed: Array, thresholds: Thresholds) -> Estimate:
        base = baseline(self.joint, observed)

        def aim(state: tuple[Estimate, Array, Any]) -> tuple[Estimate, Array, Any]:
            estimate, s, turn = state
            return *_aim(estimate, s, tested(self.joint, base, s), thresholds), turn + 1

        state = *_first_aim(self.joint, base, thresholds), np.int64(0)
        return while_loop(lambda state: state[2] < _AIMS, aim, state)[0]

    def tails(self, prepared: tuple[Baseline, Thresholds], s: Array) -> tuple[Tails, Any]:
        base, thresholds = prepared
        at = tested(self.joint, base, s)
        setting = _exclusion(base, at, thresholds)
        source = _Toys(self.joint, setting)
        found = counting.tails(source, self.stream, thresholds, setting.tie, costly=True)
        return _unless_failed(found, at.status), prepared

    def p_value(self, observed: Array, s: Array) -> PValue:
        base = baseline(self.joint, observed)
        setting = _discovery(base)
        found = counting.p_value(_Toys(self.joint, setting), self.stream, setting.tie)
        return _unless_failed(_unless_proved(found, base.q0), base.status)


@jit()
def _first_aim(joint: Joint, base: Baseline, thresholds: Thresholds) -> tuple[Estimate, Array]:
    value = jnp.where(thresholds.expected, 0.0, base.x[0, 0])
    resolution = joint.resolution(value)
    return Estimate(value, resolution, base.status), value + np.sqrt(_AIM) * resolution


@jit()
def _aim(last: Estimate, s: Array, at: Tested, thresholds: Thresholds) -> tuple[Estimate, Array]:
    """The resolution with which a parabola about the best fit reaches q at s, and the next s."""
    q = jnp.where(thresholds.expected | (last.value == 0), at.asimov_q, at.q)
    resolution = (s - last.value) / jnp.sqrt(jnp.clip(jnp.nan_to_num(q, nan=_AIM), 1e-2, 1e4))
    return last._replace(resolution=resolution), last.value + np.sqrt(_AIM) * resolution


def _tie(q: Array) -> Array:
    """Where the observed q is zero every toy counts, and none needs a fine fit."""
    return jnp.where(q > 0, _LEAST_TIE + _TIE * jnp.sqrt(jnp.minimum(q, 1.0)), _TIE)


@jit()
def _exclusion(base: Baseline, at: Tested, thresholds: Thresholds) -> _Setting:
    s, background = at.x[0], base.x[:, 1]
    signal = jnp.where(base.blind, background.at[0].set(s), at.x)
    tie = _tie(jnp.where(thresholds.expected, at.asimov_q, at.q))
    return _Setting(jnp.stack([background, signal]), at.x, jnp.array([[s, s], [0, s]]), at.q, tie)


@jit()
def _discovery(base: Baseline) -> _Setting:
    background, ends = base.x[:, 1], jnp.array([[0, 0], [0, jnp.inf]])
    return _Setting(background[None], background, ends, base.q0, _tie(base.q0))


@jit()
def _unless_proved(found: PValue, q0: Array) -> PValue:
    proof = PValue._make((-jnp.inf, 0.0, Status.OK))
    return jax.tree.map(lambda x, y: jnp.where(q0 == jnp.inf, x, y), proof, found)


@jit()
def _unless_failed(found: Any, status: Array) -> Any:
    return found._replace(status=jnp.where(status == Status.OK, found.status, status))
