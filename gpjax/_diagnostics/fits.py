"""Profile fits with any entries of x held, in which a parameter of interest may be negative.

It may move until a channel's yield reaches zero. A channel with events keeps its own yield
positive. An empty one is given a tiny count, whose logarithm does the same: a barrier, as in an
interior-point method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.descent import block_size
from gpjax._likelihood.joint.fit import Search, fit
from gpjax._likelihood.joint.fit_derivatives import FitInputs
from gpjax._likelihood.joint.joint import Bounds, Joint
from gpjax._likelihood.joint.newton import Minimum, choose
from gpjax._likelihood.joint.objective import EMPTY, nll
from gpjax._likelihood.joint.spread import fits_poorly
from gpjax._numerics.arrays import AnyArray, columns, namespace, repeated, to_numpy_if_concrete
from gpjax._numerics.batching import map_blocks
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import cond
from gpjax._numerics.roots import with_slope

# An eager call gives the fitter so many fits at a time, so that all the diagnostics share one
# compiled program. Only for `_MANY` or more is a longer block worth compiling.
_BLOCK, _MANY = 24, 500
# The barrier's count. A smaller one biases the fit less, and makes the Hessian harder to invert.
_BARRIER = 1e-7
# A channel with less than this share of the signal holds only a template's floor, and gets none.
_FLOOR = 1e-8
# A yield is zero if so small a fraction of the resolution on s would make it so.
_TOUCHING = 1e-4
# The value at which the parameters of interest are not held.
_FLOATS = np.array(np.nan)
# A yield under this cannot have made an event.
_NO_YIELD = 1e-25


class Refit(NamedTuple):
    """Finished fits. The batch is the last axis, or is absent.

    x          [1 + N]
    totals     [C]: the yields
    counts     [C]: those that were fitted, with any barrier's
    ratio      [C]: count / yield, as the fitter has it
    nll        -log L above the saturated model's; infinite if the data are impossible
    emptied    [C]: whether the barrier holds the yield at zero
    s_at_bound whether that bounds the model's one parameter of interest
    feasible   whether no channel in `counts` has a negative yield
    """

    x: Array
    totals: Array
    counts: Array
    ratio: Array
    nll: Array
    emptied: Array
    s_at_bound: Array
    feasible: Array
    converged: Array

    def inputs(self, joint: Joint, data: DataSets, bounds: Bounds) -> FitInputs:
        """For the derivatives of a batch that was fitted to `data`."""
        counts = data.counts + lax.stop_gradient(self.counts - data.counts)
        return FitInputs(joint, data._replace(counts=counts), bounds)

    def minimum(self) -> Minimum:
        return Minimum(self.x, self.ratio, self.nll, self.converged, self.converged)


def block_for(joint: Joint, size: int, inputs: object) -> int:
    """How many of `size` fits to give the fitter at once. `inputs` are what they depend on."""
    longest = max(block_size(joint), _BLOCK)
    if tracing(joint, inputs):
        return max(min(size, longest), 1)
    return _BLOCK if size < _MANY else min((1 << size.bit_length()) - 8, longest)


def refit(
    joint: Joint,
    data: DataSets,
    held: AnyArray,
    start: AnyArray,
    tolerance: float,
    wanted: AnyArray,
    *,
    ratio: Array | None = None,
    local: bool = False,
    strained: ArrayLike | None = None,
) -> Refit:
    """Fit one data set, or one each, from `start` [1 + N, B], where the `held` entries stay.

    Their constraints are kept. A `local` fit stays in the minimum that it starts in.
    """
    data, fitted, bounds = _posed(joint, data, held, start)
    given = joint, fitted, bounds, start, np.float64(tolerance)
    search: Search = "local" if local else "thorough"
    found = fit(*given, ratio=ratio, wanted=wanted, search=search, strained=strained)
    return _finished(joint, data, fitted.counts, bounds, found)


@jit()
def _posed(
    joint: Joint, data: DataSets, held: AnyArray, start: AnyArray
) -> tuple[DataSets, DataSets, Bounds]:
    """The batch of data, the same with the barrier's counts, and the bounds."""
    data = data if data.counts.ndim > 1 else repeated(data, start.shape[1])
    bounds = joint.bounds.holding(jnp.broadcast_to(held, start.shape), start)
    counts = jnp.where(_may_empty(joint, bounds) & (data.counts <= EMPTY), _BARRIER, data.counts)
    return data, data._replace(counts=counts), bounds


def _may_empty(joint: Joint, bounds: Bounds) -> Array:
    """[C, B]: the yields that a parameter of interest may lower within these bounds."""
    places, slopes, others = np.array(joint.pois), joint.signal[:, None], joint.background
    if joint.pois != (0,):
        start, (lower, upper) = joint.start, joint.ranges
        steps = jnp.where(
            start < upper, jnp.minimum(upper - start, 1), -jnp.minimum(start - lower, 1)
        )
        moves = jnp.hstack([joint.marking(i) * steps[:, None] / 3 for i in joint.pois])
        totals = joint.totals(start[:, None] + jnp.pad(moves, ((0, 0), (1, 0))))
        slopes, others = (totals[:, 1:] - totals[:, :1]) * jnp.sign(steps[places]), totals[:, 0]
    matters = (abs(slopes) > _FLOOR * jnp.sum(abs(slopes), axis=0)) & (others[:, None] >= 0)
    falls = jnp.where(slopes[..., None] > 0, bounds.lower[places] < 0, bounds.upper[places] > 0)
    falls |= np.isin(places, joint.curved)[:, None]
    return jnp.any(matters[..., None] & falls, axis=1)


@jit()
def _finished(joint: Joint, data: DataSets, counts: Array, bounds: Bounds, found: Minimum) -> Refit:
    x, place = found.x, joint.pois[0]
    if joint.pois == (0,):
        totals, by_s = (y.T for y in with_slope(joint.parts(x[1:].T).total)(x[:1].T))
        reach = _TOUCHING * joint.resolution(0.0) * abs(by_s)
    else:
        direction = jnp.broadcast_to(joint.marking(place) * float(len(joint.pois) == 1), x.shape)
        (totals, by_s), reach = jax.jvp(joint.totals, (x,), (direction,)), jnp.float64(_TOUCHING)
    emptied = (counts > data.counts) & (totals < reach)
    # The barrier stops s just short of its bound. A yield that others have emptied is no bound.
    floats = bounds.lower[place] < bounds.upper[place]
    stops = emptied & floats[None] & ((x[place] * by_s < reach) | bool(joint.curved))
    gaps = jnp.where(stops & (abs(by_s) > 0), totals / by_s, jnp.inf)
    nearest = jnp.min(abs(gaps), axis=0)
    shift = jnp.where(jnp.any(gaps == nearest[None], axis=0), -nearest, nearest)
    shift = jnp.where((nearest < jnp.inf) & (not joint.curved), shift, 0.0)
    x, totals = x.at[place].add(shift), totals + shift[None] * by_s

    feasible = ~jnp.any((counts > EMPTY) & (totals < -_BARRIER), axis=0)
    possible = feasible & ~jnp.any((data.counts > EMPTY) & (totals < _NO_YIELD), axis=0)
    return Refit(
        x=x,
        totals=totals,
        counts=counts,
        ratio=found.ratio,
        nll=jnp.where(possible, nll(joint, data, x), jnp.inf),
        emptied=emptied,
        s_at_bound=nearest < jnp.inf,
        feasible=feasible,
        converged=found.converged,
    )


def held_pois(joint: Joint, s: ArrayLike) -> Array:
    """[1 + N, 1]: the parameters of interest if they are held at s, and nothing if that is NaN."""
    return joint.marking(*joint.pois) & (s == s)


def best_fit(joint: Joint, data: DataSets, s: ArrayLike = _FLOATS) -> Refit:
    """The one fit to the data, with the parameters of interest held at s unless that is NaN."""
    block = block_for(joint, 1, (data, s))
    held, start = _first_guess(joint, s, block=block)
    # θ is then good to 1e-7 of its error.
    found = refit(joint, data, held, start, 1e-14, np.arange(block) == 0)
    return columns(to_numpy_if_concrete(found), 0)


@jit("block")
def _first_guess(joint: Joint, s: ArrayLike, *, block: int) -> tuple[Array, Array]:
    # With some signal, an event on no background is possible. It must not empty any channel.
    room = jnp.where(joint.signal < 0, joint.background / -joint.signal, jnp.inf)
    some = jnp.minimum(joint.resolution(0.0), jnp.min(abs(room)) / 2)
    start = joint.start.at[0].set(jnp.where(some < jnp.inf, some, joint.start[0]))
    held = held_pois(joint, s)[:, 0]
    return repeated((held, jnp.where(held, s, start)), block)


class Profiled(NamedTuple):
    """-2Δ log L [V], whether each was `found`, and the fits' x [1 + N, 1 + V], the best first."""

    rise: Array
    found: Array
    x: Array


def scan(joint: Joint, data: DataSets, places: tuple[int, ...], values: AnyArray) -> Profiled:
    """With these entries of x held at each column of `values` [places, V]."""
    best, size = best_fit(joint, data), values.shape[1]
    block, rows = block_for(joint, size, (data, values)), np.array(places)
    lower, upper = (end[rows, None] for end in joint.ranges)
    inside = namespace(values, lower).clip(values, lower, upper)
    held, row = repeated(joint.marking(*places)[:, 0], block), np.zeros(1 + joint.size, np.int32)
    row[rows] = np.arange(len(rows))
    # A point that holds every parameter of interest is meant to fit poorly. The best fit decides.
    strained = fits_poorly(best.nll, len(best.ratio)) if set(joint.pois) <= set(places) else None

    def some(index: AnyArray, wanted: AnyArray) -> tuple[Array, Array, Array]:
        xp = namespace(best, inside, index)
        start = xp.where(held, xp.take(inside, index, axis=1)[row], best.x[:, None])
        found = refit(joint, data, held, start, 1e-10, wanted, strained=strained)

        def afresh(found: Refit) -> Refit:
            first = xp.where(held, start, joint.start[:, None])
            return choose(lost, refit(joint, data, held, first, 1e-10, lost), found)

        # With the parameter moved, the best fit may be a start at which a yield is negative.
        lost = wanted & ~to_numpy_if_concrete(found.converged)
        found = cond(lost.any(), afresh, found)
        return found.nll, found.converged, found.x

    least, converged, x = map_blocks(some, size, block, (joint, best, values))
    xp = namespace(least, values, inside)
    least = xp.where((values == inside).all(axis=0), least, np.inf)
    sound = best.converged & (best.nll < np.inf)
    rise = 2 * (least - xp.where(sound, best.nll, 0.0))
    x = xp.hstack([best.x[:, None], xp.where(least < np.inf, x, np.nan)])
    # Rounding must not put a point under the minimum.
    rise = xp.where(rise > -1e-6, abs(rise), rise)
    return Profiled(rise, sound & (converged | (least == np.inf)), x)
