"""The saturated statistic's p-value, from the χ² distribution or from toys."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._diagnostics.fits import Refit, best_fit, held_pois, refit
from gpjax._diagnostics.postfit import idle_in, slopes_at
from gpjax._likelihood.channels import TINY
from gpjax._likelihood.joint.data import DataSets, draw
from gpjax._likelihood.joint.descent import block_size
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.objective import EMPTY
from gpjax._methods import counting
from gpjax._methods.calculator import PValue
from gpjax._methods.counting import Stream
from gpjax._numerics.arrays import repeated
from gpjax._numerics.compilation import jit
from gpjax._numerics.quadrature import log_phi
from gpjax._numerics.status import Status

# Values of the statistic this close are tied, as those of equal counts must be.
_TIE = 1e-4
# A smaller nll is what rounding leaves of a perfect fit.
_ROUNDING = 1e-12
# A yield that is this small, with all its slopes, is a stand-in for zero.
_NOTHING = 1e-25
# A longer block of toys would gain little, and waste more on a small number of them.
_MOST_AT_ONCE = 504


class SaturatedTest(NamedTuple):
    statistic: Array
    p: Array
    error: Array
    lost: Array  # the share of the error that comes from failed toys
    status: Array


class Freedom(NamedTuple):
    """The degrees of freedom, and the `idle` entries of x, which take none."""

    dof: Array
    idle: Array


def saturated_test(
    joint: Joint, data: DataSets, s: Array, stream: Stream | None
) -> tuple[SaturatedTest, Freedom]:
    """At this s, or with s floating if it is NaN. With a `stream`, p is counted in its toys."""
    best, held = best_fit(joint, data, s), held_pois(joint, s)
    freedom = _freedom(joint, data.counts, best, held)
    test = _chi_squared(best, freedom.dof)
    if stream is None:
        return test, freedom
    toys = _SaturatedToys(joint, best.x, test.statistic, held)
    return _counted(test, counting.p_value(toys, stream, np.float64(_TIE))), freedom


@jit()
def _freedom(joint: Joint, counts: Array, best: Refit, held: Array) -> Freedom:
    """The channels that can hold something, less the floating parameters without a constraint."""
    slopes, floats = slopes_at(joint, best.x), ~(joint.fixed | held[:, 0])
    idle, dense = idle_in(joint, slopes) & floats, len(slopes.shared)
    moved = jnp.concatenate([abs(slopes.shared) * floats[:dense, None], abs(slopes.local)])
    dead = (counts <= EMPTY) & (abs(best.totals) + jnp.sum(moved, axis=0) < _NOTHING)
    channels = jnp.sum(~(dead | joint.yields.always_empty()))
    return Freedom(channels - jnp.sum(joint.unconstrained & floats & ~idle), idle)


@jit()
def _chi_squared(best: Refit, dof: Array) -> SaturatedTest:
    """Without a degree of freedom, only a perfect fit has a p-value."""
    possible = best.nll < jnp.inf
    statistic = jnp.where(best.nll < _ROUNDING, 0.0, 2 * best.nll)
    statistic = jnp.where(best.converged | ~possible, statistic, jnp.nan)
    p = jnp.where(statistic < _TIE, 1.0, jnp.nan)
    p = jnp.where(dof > 0, _chi_squared_tail(statistic, dof, len(best.totals)), p)
    p = jnp.where(possible, p, 0.0)
    status = jnp.where(jnp.isnan(p), Status.INACCURATE, Status.OK)
    status = jnp.where(jnp.isnan(statistic), Status.NOT_CONVERGED, status)
    return SaturatedTest(statistic, p, jnp.zeros(()), jnp.zeros(()), status)


def _chi_squared_tail(x: Array, dof: Array, most: int) -> Array:
    """The finite series for a whole `dof` up to `most`: `igammac` fails under a 32-bit `jit`."""
    powers, half = dof / 2 - 1 - jnp.arange(most // 2), jnp.maximum(x / 2, TINY)
    terms = jnp.exp(powers * jnp.log(half) - half - lax.lgamma(abs(powers) + 1))
    first = jnp.where(dof % 2 == 1, 2 * jnp.exp(log_phi(-jnp.sqrt(x))), 0.0)
    return jnp.minimum(first + jnp.sum(jnp.where(powers >= 0, terms, 0.0)), 1.0)


@jit()
def _counted(test: SaturatedTest, tail: PValue) -> SaturatedTest:
    """Data that are impossible, or were not fitted, need no toys."""
    p = jnp.exp(tail.log_p)
    counted = SaturatedTest(test.statistic, p, p * tail.error, tail.lost / tail.error, tail.status)
    return jax.tree.map(lambda x, y: jnp.where(test.statistic < jnp.inf, x, y), counted, test)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SaturatedToys:
    """A `counting.ToySource` of minus the statistic, for counts and auxiliary data drawn at x."""

    joint: Joint
    x: Array
    statistic: Array
    held: Array

    @property
    def chunk(self) -> int:
        return min(block_size(self.joint), _MOST_AT_ONCE)

    def values(self, seed: Array, start: Array) -> tuple[Array, Array]:
        data = draw(self.joint, self.x, seed, start, self.chunk)
        first, wanted = repeated((self.x, np.array(True)), self.chunk)
        found = refit(self.joint, data, self.held, first, _TIE / 100, wanted, local=True)
        y = jnp.where(found.converged, self.statistic - 2 * found.nll, jnp.nan)
        return y, y
