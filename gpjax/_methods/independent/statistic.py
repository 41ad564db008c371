"""The distribution of log Q, as the methods get it: a sum of independent table entries.

Every entry is measured from an anchor, the observed count where there is one, so that the
observed outcome sits at exactly zero. The probabilities are tilted by Q^θ, with θ chosen to
centre them on the threshold. One well-scaled distribution then serves both hypotheses, however
far out in their tails the threshold lies.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.priors import poisson
from gpjax._likelihood.tables import NEVER
from gpjax._numerics.loops import largest
from gpjax._numerics.quadrature import log_phi
from gpjax._numerics.roots import newton
from gpjax._numerics.status import Status

# A tail with fewer toys than this has no meaningful standard deviation.
FEWEST_TOYS = 5


class Tails(NamedTuple):
    """A method's answer. Errors are relative: on CLs, and on the worse of the two tails."""

    log_clsb: Array
    log_clb: Array
    error: Array
    tail_error: Array
    noise: Array  # the change in log CLs that is not worth resolving by a search
    gap: Array  # log Q of the outcome nearest to a tie, where the method knows it
    grain: Array  # the CLs that one toy stands for
    status: Array

    @classmethod
    def of(cls, logs: Array, status: Array | Status = Status.OK, **known: Array | float) -> "Tails":
        """From [log CLb, log CLs+b]. Fields left out are zero, or NaN for `gap`."""
        known = {"gap": jnp.nan} | known
        rest = {name: jnp.float64(known.get(name, 0.0)) for name in cls._fields[2:-1]}
        return cls(logs[1], logs[0], status=jnp.int64(status), **rest)


class Statistic(NamedTuple):
    """y = Σᵢ y[i, nᵢ], whose lower tail is wanted. Pairs are [background, signal+background].

    Under each hypothesis, P(y) = tilted P(y) × exp(log_scale + rate × y).
    """

    y: Array  # [channels, width]: ±(log Q - log Q at the anchor)
    log_weight: Array  # [channels, width]: tilted, and normalised in each channel
    log_p: Array  # [2, channels, width]: untilted
    rate: Array  # [2]
    log_scale: Array  # [2]
    log_total: Array  # [2]: the probability of all outcomes with a finite Q
    sign: Array  # -1 turns the upper tail of Q into the lower tail of y
    sigma: Array  # NaN: the threshold is y = 0. Else it is the background's quantile Φ(sigma).
    log_quantile: Array  # log Φ(sigma)
    tie: Array  # values of y this close are equal
    log_floor: Array  # [2]: the probability of the smallest Q
    on_floor: Array  # whether the threshold is the smallest Q
    missing: Array  # the tilted probability at the tables' ends, or inf if they do not serve

    @property
    def observed(self) -> Array:
        return jnp.isnan(self.sigma)

    def log_tails(self, sums: Array, threshold: Array) -> tuple[Array, Array]:
        """log P(y ≤ threshold), and how a small change in `sums` changes it.

        `sums` is Σ tilted P(y) exp(rate (y - threshold)) on the side where the exponential
        decays: up to the threshold if rate ≥ 0, and above it otherwise.
        """
        log_unit = self.log_scale + self.rate * threshold
        part = log_unit + jnp.log(jnp.maximum(sums, 1e-300))
        other = jnp.where(self.rate < 0, jnp.minimum(part - self.log_total, -1e-15), -1.0)
        logs = jnp.where(self.rate < 0, self.log_total + jnp.log1p(-jnp.exp(other)), part)
        return jnp.minimum(logs, 0.0), jnp.exp(jnp.minimum(log_unit - logs, 700.0))


def tilt(y: Array, log_p: Array, theta: Array) -> tuple[Array, Array]:
    """log weights ∝ P exp(θy), normalised in each channel, and the log of the normalisation."""
    raw = log_p + theta * y
    log_norm = jax.nn.logsumexp(raw, axis=1, keepdims=True)
    return raw - log_norm, jnp.sum(log_norm)


def _solve_tilt(x: Array, log_p: Array, target: Array, sigma: Array) -> tuple[Array, Array]:
    """The θ that puts the mean of x ≥ 0 at `target`, or about `sigma` deviations up."""

    def residual(theta: Array) -> tuple[Array, Array]:
        log_weight, log_norm = tilt(x, log_p, theta)
        weight = jnp.exp(log_weight)
        means = jnp.sum(weight * x, axis=1, keepdims=True)
        mean, variance = jnp.sum(means), jnp.sum(weight * (x - means) ** 2)
        deviation = jnp.sqrt(variance)
        # For Poisson counts log(mean) is linear in θ.
        ratio = jnp.log(mean / target)
        # In units of the deviation when close, so that the tolerance means the same for any model.
        unit = jnp.where(jnp.abs(ratio) < 0.1, mean / deviation, 1e3)
        by_mean = unit * ratio, unit * variance / mean
        z = jnp.sign(theta) * jnp.sqrt(jnp.maximum(2 * (theta * mean - log_norm), 0.0))
        by_sigma = z - sigma, jnp.where(jnp.abs(z) > 0.1, theta * variance / z, deviation)
        return jax.tree.map(partial(jnp.where, jnp.isnan(sigma)), by_mean, by_sigma)

    # No count changes x by more than the steepest step, which makes it the natural unit of 1/θ.
    step = jnp.max(jnp.where(log_p[:, 1:] > NEVER, jnp.abs(jnp.diff(x, axis=1)), 0.0))
    theta, found = newton(residual, jnp.zeros(()), 2 / (step + 1e-300), 0.1)
    # Derivatives treat θ as a constant, and the lattice depends on it slightly. Rounding it, by
    # a fraction of a deviation, makes it one.
    grid = 2 ** jnp.floor(-2 - jnp.log2(jnp.fmax(residual(theta)[1], step + 1e-300)))
    return jnp.where(grid > 0, jnp.round(theta / grid) * grid, theta), found


def _without_background(
    log_p: Array, empty: Array, index: Array, signal: Array
) -> tuple[Array, Array]:
    """Take the limit b → 0⁺ in `empty` channels. Returns the new tables and `log_total`.

    An event there outweighs everything else in Q. If none was seen, outcomes that have one lie
    above the threshold and are dropped. Otherwise b is set small enough to act as the limit,
    and no smaller, since it stretches the range of log Q.
    """
    n = jnp.arange(float(log_p.shape[2]))
    seen = jnp.any(empty & (index > 0))
    silent = (signal == 0)[:, None]
    log_b = jnp.log(jnp.max(jnp.where(empty, signal, 0.0)) + 1e-300)
    rare = n * log_b + poisson(n, 1.0) + 1
    fixed = lax.stop_gradient(log_p)
    x = fixed[1] - jnp.where(empty[:, None], lax.stop_gradient(rare), fixed[0])
    x = jnp.where(silent, 0.0, x - jnp.take_along_axis(x, index[:, None], axis=1))
    weight = jnp.exp(fixed[1])
    means = jnp.sum(weight * x, axis=1, keepdims=True)
    spread = jnp.abs(jnp.sum(means)) + 10 * jnp.sqrt(jnp.sum(weight * (x - means) ** 2))
    background = jnp.where(empty[:, None], rare - n * (40 + spread), log_p[0])
    dropped = empty[:, None] & (n > 0) & (~seen | silent)
    log_total = jnp.sum(jnp.where(empty & ~seen, log_p[1, :, 0], 0.0))
    return jnp.where(dropped, NEVER, jnp.stack([background, log_p[1]])), jnp.array([0, log_total])


@jax.jit
def statistic(
    channels: Channels,
    s: Array,
    log_p: Array,
    first: Array,
    observed: Array,
    sigma: Array,
    sign: Array,
) -> Statistic:
    """Build the statistic from the two hypotheses' tables `log_p`, which start at `first`."""
    width = log_p.shape[2]
    by_count = jnp.isnan(sigma)
    place = jnp.where(by_count, observed - first, 0.0)
    usable = jnp.all((place >= 0) & (place < width)) & ~jnp.any(jnp.isnan(log_p))
    index = jnp.clip(place, 0, width - 1).astype(int)
    signal = s * (channels.signal + channels.signal_sigma)
    log_p, log_total = _without_background(jnp.nan_to_num(log_p), channels.empty, index, signal)

    def at(values: Array, index: Array) -> Array:
        return jnp.take_along_axis(values, index[:, None], axis=1)

    # Q is smallest at n = 0, which also stands in for the dropped entries.
    log_q = log_p[1] - log_p[0]
    log_q = jnp.where(log_p[0] > NEVER, log_q, log_q[:, :1])
    x = lax.stop_gradient(log_q - jnp.min(log_q, axis=1, keepdims=True))
    null, height = lax.stop_gradient(log_p[0]), jnp.sum(at(x, index))
    tie = 1e-10 + 1e-12 * len(x) + 1e-14 * (height - by_count * jnp.sum(at(null, index)))
    log_floor = jnp.sum(jax.nn.logsumexp(jnp.where(x <= tie, log_p[0], NEVER), axis=1))
    log_quantile = log_phi(jnp.where(by_count, 0.0, sigma))
    on_floor = jnp.where(by_count, height <= tie, log_floor >= log_quantile)
    on_floor &= jnp.all((first == 0) | (jnp.max(x, axis=1) <= tie))

    theta, found = _solve_tilt(
        x, null, height + tie, jnp.where(on_floor, 0.0, lax.stop_gradient(sigma))
    )
    theta = jnp.where(on_floor, 0.0, theta)
    anchor = at(log_q, jnp.where(by_count, index, largest(null + theta * x)))
    log_weight, log_norm = tilt(log_q - anchor, log_p[0], theta)

    rim = max(1, width // 16)
    weight = jnp.exp(lax.stop_gradient(log_weight))
    missing = jnp.sum(weight[:, -rim:]) + jnp.sum(weight[:, :rim] * (first > 0)[:, None])
    return Statistic(
        y=sign * (log_q - anchor),
        log_weight=log_weight,
        log_p=log_p,
        rate=sign * (jnp.arange(2.0) - theta),
        log_scale=log_norm + jnp.arange(2.0) * jnp.sum(anchor),
        log_total=log_total,
        sign=sign,
        sigma=sigma,
        log_quantile=log_quantile,
        tie=tie,
        log_floor=log_floor + jnp.arange(2.0) * jnp.sum(log_q[:, 0]),
        on_floor=on_floor,
        missing=jnp.where(usable & (found | on_floor), missing, jnp.inf),
    )
