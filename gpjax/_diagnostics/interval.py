"""The values of one parameter at which -2Δ log L is under a level, with all else refitted.

They lie about the best fit, and about any other minimum that is low enough. Two neighbouring minima
are in separate pieces if the likelihood passes the level between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._diagnostics.fits import Refit, best_fit, block_for, refit
from gpjax._likelihood.interval import IntervalEnds, ends
from gpjax._likelihood.joint import spread
from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.fit_derivatives import best_point, least_nll
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import choose
from gpjax._likelihood.joint.objective import EMPTY, nll, step_scale
from gpjax._numerics.arrays import (
    AnyArray,
    columns,
    namespace,
    repeated,
    stop_gradient,
    to_numpy_if_concrete,
)
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import first_true, largest, while_loop
from gpjax._numerics.roots import implicit

# The ridge between two minima is sought at these fractions of a stretch, which then narrows about
# the highest. After so many rounds its height is good to 0.1%.
_PROBES, _ROUNDS = np.array([0.2, 0.4, 0.6, 0.8]), 3
# Two fits within this fraction of a standard deviation have found the same minimum.
_SAME = 1e-2


class Pieces(NamedTuple):
    """The best fit, and [K, 2] the ends of the pieces, in ascending order and then NaN."""

    best: Array
    pieces: Array


class PiecesQuality(NamedTuple):
    """Whether every fit was `found`, and the x [1 + N, any] of the best fit and at the ends."""

    found: Array
    x: Array


class _Question(NamedTuple):
    joint: Joint
    data: DataSets
    place: AnyArray
    level: AnyArray

    def fit(self, start: AnyArray, wanted: AnyArray, held: bool = True) -> Refit:
        """From `start` [1 + N, K], with the parameter held there or free to find a minimum."""
        xp, size = namespace(start, wanted), len(wanted)
        block = max(block_for(self.joint, size, (self, start, wanted)), size)
        index, mark = np.minimum(np.arange(block), size - 1), self.joint.marking(self.place)
        wanted = xp.take(wanted, index) & (np.arange(block) < size)
        given = repeated(mark[:, 0] & held, block), xp.take(start, index, axis=1), 1e-12, wanted
        found = refit(self.joint, self.data, *given, local=not held)
        return columns(to_numpy_if_concrete(found), slice(size))

    def at(self, x: AnyArray, values: AnyArray) -> Array:
        """x [1 + N, K or 1] with the parameter at `values` [K]."""
        return namespace(self.place, x, values).where(self.joint.marking(self.place), values, x)

    def rise(self, fits: Refit, best: Refit) -> Array:
        """In units of the level. It is NaN where a fit has failed."""
        rise = 2 * (fits.nll - best.nll) / self.level
        xp = namespace(fits)
        beyond = (fits.nll == np.inf) | ((fits.counts > EMPTY) & (fits.totals < 0)).any(axis=0)
        return xp.where(fits.converged, rise, xp.where(beyond, np.inf, np.nan))


class _Walked(NamedTuple):
    """The lower end of each minimum's piece, and then the upper, with the `last` fit on the way.

    An end is not `wanted` where two minima share a piece. `sound` says if every fit was found.
    """

    best: Refit
    ends: IntervalEnds
    last: Refit
    wanted: Array
    sound: Array


@np.errstate(all="ignore")
def region(joint: Joint, data: DataSets, place: int, level: Array) -> tuple[Pieces, PiecesQuality]:
    """Of entry `place` of x. The region has derivatives in the model, the data and the level."""
    asked = _Question(joint, data, np.array(place, np.int32), level)
    fixed = stop_gradient(asked)
    best, found, last, wanted, sound = _walk(fixed, best_fit(fixed.joint, fixed.data), place == 0)
    xp, value, values = namespace(best, found), best.x[place], found.value
    if tracing(asked):
        value, values = _with_derivatives(asked, best, last, found)
    sides = zip(values.reshape(2, -1), wanted.reshape(2, -1), strict=True)
    pieces = xp.stack([_first(*side) for side in sides], axis=1)
    fitted = xp.hstack([best.x[:, None], xp.where(abs(found.value) < np.inf, last.x, np.nan)])
    return Pieces(value, pieces), PiecesQuality(sound, fitted)


@np.errstate(all="ignore")
def fits_at_ends(joint: Joint, data: DataSets, best: Refit, place: AnyArray) -> Array:
    """x [1 + N, 2] at the outer ends of a θ's interval of 1σ. It is NaN if one is not found."""
    walked = _walk(_Question(joint, data, place, np.ones(())), best, linear=False)
    outer = np.array([0, len(walked.wanted) - 1])
    found = walked.sound & (abs(walked.ends.value[outer]) < np.inf)
    return namespace(walked).where(found[None], walked.last.x[:, outer], np.nan)


def _walk(asked: _Question, best: Refit, linear: bool) -> _Walked:
    """From each minimum that is under the level, to either side."""
    joint, stride = asked.joint, to_numpy_if_concrete(_stride(asked, best.x))
    minima = repeated(best, 1)
    # A `linear` s, or a nuisance whose effects are monotonic, has one minimum.
    if not linear and (joint.yields.formulas or joint.yields.has_even_part):
        others = asked.fit(_starts(asked, best.x), np.ones(len(spread.FRACTIONS), bool), held=False)
        best, minima = to_numpy_if_concrete(_low_minima(asked, best, others))
    xp = namespace(minima, asked.place)
    inside, lower, upper = (xp.take(y, asked.place, axis=0) for y in (minima.x, *joint.ranges))
    heights, ridges, *_ = _ridges(asked, best, minima, stride)
    apart, outermost = ~(heights <= 1), np.ones(1, bool)

    def rise(values: AnyArray, wanted: AnyArray, last: Refit) -> tuple[Array, Array, Refit]:
        found = asked.fit(asked.at(last.x, values), wanted)
        return asked.rise(found, best), *_slopes_and_starts(asked, found, wanted, last)

    wanted = xp.concatenate([outermost, apart, apart, outermost])
    limits = xp.concatenate([lower[None], ridges, ridges, upper[None]])
    starts = jax.tree.map(lambda y: xp.concatenate([y, y], axis=-1), minima)
    found, last = ends(rise, starts, xp.tile(inside, 2), limits, stride + 0 * wanted, wanted)
    sound = best.converged & (best.nll < np.inf) & ~xp.isnan(heights).any()
    sound &= (~wanted | ~xp.isnan(found.value)).all()
    return _Walked(best, found, last, wanted, sound)


def _first(values: Array, wanted: Array) -> Array:
    """The `wanted` values, and then NaN."""
    xp = namespace(values, wanted)
    nth = wanted[None] & (xp.cumsum(wanted)[None] == 1 + np.arange(len(wanted))[:, None])
    return xp.where(nth.any(axis=1), values[first_true(nth)], np.nan)


@jit(quick=True)
def _stride(asked: _Question, x: Array) -> Array:
    joint, data, place, level = asked
    lower, upper = (end[place] for end in joint.ranges)
    limit = jnp.where(upper - x[place] >= x[place] - lower, upper, lower)
    return jnp.sqrt(level) * step_scale(joint, data, x, place, limit)


@jit(quick=True)
def _starts(asked: _Question, x: Array) -> Array:
    lower, upper = (end[asked.place] for end in asked.joint.ranges)
    return asked.at(x[:, None], spread.across(lower, upper, x[asked.place], spread.FRACTIONS))


@jit(quick=True)
def _low_minima(asked: _Question, best: Refit, others: Refit) -> tuple[Refit, Refit]:
    """The lowest of all, and each that is under the level, in ascending order of the parameter."""
    rise = jnp.nan_to_num(asked.rise(others, best), nan=jnp.inf)
    lower = jax.tree.map(lambda y: y[..., largest(-rise)], others)
    best = choose(jnp.min(rise) < -1e-6, lower, best)
    low = choose(asked.rise(others, best) < 1, others, repeated(best, len(rise)))
    low = jax.tree.map(lambda y, z: jnp.concatenate([y[..., None], z], -1), best, low)
    order = lax.sort((low.x[asked.place], jnp.arange(1 + len(rise))), num_keys=1)[1]
    return best, jax.tree.map(lambda y: y[..., order], low)


class _Ridges(NamedTuple):
    """Between each two minima: the highest rise seen, where it is, and a stretch that holds it."""

    height: Array
    value: Array
    low: Array
    high: Array
    rounds: Array


def _ridges(asked: _Question, best: Refit, minima: Refit, stride: Array) -> _Ridges:
    xp, inside = namespace(minima), minima.x[asked.place]
    low, high = inside[:-1], inside[1:]
    first = _Ridges(0 * low, low, low, high, xp.zeros((), int))
    if not len(low):
        return first
    distinct, probes = high - low > _SAME * stride, len(_PROBES)

    def narrow(last: _Ridges) -> _Ridges:
        width = last.high - last.low
        values = last.low[:, None] + width[:, None] * _PROBES[None]
        start = asked.at(xp.repeat(minima.x[:, :-1], probes, axis=1), values.ravel())
        rise = asked.rise(asked.fit(start, xp.repeat(distinct, probes)), best).reshape(values.shape)
        height, step = xp.where(distinct, rise.max(axis=1), 0.0), width * _PROBES[0]
        value = last.low + step * (1 + first_true(rise == height[:, None]))
        return _Ridges(height, value, value - step, value + step, last.rounds + 1)

    def go_on(last: _Ridges) -> Array:
        return (last.rounds < _ROUNDS) & (distinct & (last.height <= 1)).any()

    return while_loop(go_on, narrow, first)


@jit(quick=True)
def _slopes_and_starts(
    asked: _Question, found: Refit, wanted: AnyArray, last: Refit
) -> tuple[Array, Refit]:
    """At a minimum the others' motion leaves the nll alone, so its slope needs no refit."""
    data = repeated(asked.data, len(wanted))._replace(counts=found.counts)
    direction = jnp.broadcast_to(1.0 * asked.joint.marking(asked.place), found.x.shape)
    slope = jax.jvp(lambda x: nll(asked.joint, data, x, found.ratio), (found.x,), (direction,))[1]
    usable = jnp.logical_and(wanted, found.converged & (found.nll < jnp.inf))
    return 2 * slope / asked.level, choose(usable, found, last)


def _with_derivatives(
    asked: _Question, best: Refit, last: Refit, found: IntervalEnds
) -> tuple[Array, Array]:
    joint, one, best = asked.joint, repeated(asked.data, 1), repeated(best, 1)
    inputs, finite = best.inputs(joint, one, joint.bounds), abs(found.value) < jnp.inf
    least = least_nll(inputs, best.minimum())[0]

    def end(given: tuple[Array, Refit, IntervalEnds]) -> Array:
        value, fit, kind = given
        return implicit(_residual, value, (asked, least, repeated(fit, 1), kind))

    along = jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), last)
    values = lax.map(end, (jnp.where(finite, found.value, last.x[asked.place]), along, found))
    value = best_point(inputs, best.minimum())[asked.place, 0]
    return value, jnp.where(finite, values, found.value)


def _residual(value: Array, given: tuple[_Question, Array, Refit, IntervalEnds]) -> Array:
    """Zero at an end: at the level, at a bound, or where a yield is zero."""
    asked, least, fit, kind = given
    joint, place = asked.joint, asked.place
    bounds = joint.bounds.holding(joint.marking(place), value)
    inputs = fit.inputs(joint, repeated(asked.data, 1), bounds)
    crossing = 2 * (least_nll(inputs, fit.minimum())[0] - least) - asked.level
    totals = jnp.where(fit.counts > EMPTY, joint.totals(asked.at(fit.x, value)), jnp.inf)
    lower, upper = (end[place] for end in joint.ranges)
    bound = jnp.where(value <= lower, lower, jnp.where(value >= upper, upper, 0.0))
    at_bound = kind.at_limit | jnp.isnan(kind.value)
    return jnp.where(at_bound, value - bound, jnp.where(kind.at_cliff, jnp.min(totals), crossing))
