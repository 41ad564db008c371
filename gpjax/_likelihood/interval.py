"""Where -2 log L has risen to a level above its least: the ends of a likelihood interval."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpjax._numerics.arrays import AnyArray, namespace, to_numpy_if_concrete
from gpjax._numerics.loops import while_loop
from gpjax._numerics.roots import MAX_STEPS, Bracket, implicit, with_slope
from gpjax._numerics.status import Status

T = TypeVar("T")

# On the root of the rise. Less would cost steps, and the last one takes an end far closer anyway.
_TOLERANCE = 5e-7
# A bracket this narrow, in strides, has closed on a cliff. An end this many away is open.
_CLIFF, _OPEN = 1e-9, 1e6


class IntervalEnds(NamedTuple):
    """Each `value` is NaN if its search failed. It may be `at_limit`, or `at_cliff`."""

    value: Array
    at_limit: Array
    at_cliff: Array


class _Walk(NamedTuple):
    """Newton's steps in the distance from the inside."""

    distance: Array
    bracket: Bracket
    searching: Array
    steps: Array
    ends: IntervalEnds


def ends(
    rise: Callable[[AnyArray, AnyArray, T], tuple[Array, Array, T]],
    state: T,
    inside: Array,
    limit: Array,
    stride: Array,
    wanted: Array,
) -> tuple[IntervalEnds, T]:
    """Walk from each of `inside` [K] towards its `limit`, until the rise is 1.

    `rise(values, wanted, state)` gives the rise, its slope, and a state for the next call, such as
    the fits to start from. It may be infinite. `stride` is a guess at the distance.
    """
    given = to_numpy_if_concrete((inside, limit, stride, wanted))
    inside, limit, stride, wanted = given
    xp = namespace(given)
    side, room = xp.where(limit < inside, -1.0, 1.0), abs(limit - inside)

    def at(distance: Array) -> Array:
        return namespace(distance, side).where(distance < room, inside + side * distance, limit)

    @np.errstate(all="ignore")
    def advance(walk: _Walk, height: Array, slope: Array) -> _Walk:
        # The root of a parabola is straight.
        xp = namespace(walk, height, side)
        root = xp.sqrt(xp.maximum(height, 0.0))
        target, bracket = walk.bracket.advance(walk.distance, root - 1, side * slope / (2 * root))
        crossed = abs(root - 1) < _TOLERANCE
        at_limit = (root < 1) & ~crossed & (walk.distance >= xp.minimum(room, _OPEN * stride))
        at_cliff = ~crossed & (bracket.high - bracket.low < _CLIFF * stride)
        target = xp.where(
            crossed & (abs(target - walk.distance) > 1e-3 * stride), walk.distance, target
        )
        value = xp.where(at_limit, limit, at(xp.where(at_cliff, bracket.low, target)))
        found, was = crossed | at_limit | at_cliff, walk.searching
        new = xp.where(found, value, np.nan), at_limit, at_cliff
        searching = was & ~found & ~xp.isnan(root) & (walk.steps < MAX_STEPS)
        return _Walk(
            distance=xp.where(searching, xp.minimum(target, room), walk.distance),
            bracket=bracket,
            searching=searching,
            steps=walk.steps + 1,
            ends=IntervalEnds._make(
                xp.where(was, x, y) for x, y in zip(new, walk.ends, strict=True)
            ),
        )

    def step(carry: tuple[_Walk, T]) -> tuple[_Walk, T]:
        walk, state = carry
        height, slope, state = rise(at(walk.distance), walk.searching, state)
        return advance(walk, *to_numpy_if_concrete((height, slope))), state

    zero = xp.zeros(len(inside))
    bracket = Bracket(zero, zero + np.inf, 2 * stride, zero + np.inf)
    none = IntervalEnds(zero + np.nan, zero > 0, zero > 0)
    first = _Walk(xp.minimum(stride, room), bracket, wanted, xp.zeros((), int), none)
    walk, state = while_loop(lambda carry: carry[0].searching.any(), step, (first, state))
    return walk.ends, state


class FitInterval(NamedTuple):
    """The best fit of s, the ends of its interval, and -2 log Q at the best fit."""

    value: Array
    lower: Array
    upper: Array
    neg2logq: Array
    status: Array


def interval(
    nll: Callable[[Array, T], Array], given: T, best: Array, resolution: Array
) -> FitInterval:
    """Where `nll(s, given)`, which is -2 log L and least at `best`, rises by 1, cut at s = 0.

    The ends have derivatives in the pytree `given` and in `best`.
    """

    def residual(s: Array, at: tuple[T, Array]) -> Array:
        given, least = at
        return jnp.where(s > 0, nll(s, given) - least - 1, s)

    def rise(s: AnyArray, wanted: AnyArray, _: None) -> tuple[Array, Array, None]:
        def one(side: tuple[Array, Array]) -> tuple[Array, Array]:
            measure = with_slope(lambda s: nll(s, fixed) - lowest)
            return lax.cond(side[1], measure, lambda s: (s, s), side[0])

        height, slope = lax.map(one, (s, wanted))
        return height, slope, None

    at_zero, least = lax.map(lambda s: nll(s, given), jnp.stack([jnp.zeros(()), best]))
    fixed, lowest, centre, unit = lax.stop_gradient((given, least, best, resolution))
    wanted, limits = jnp.stack([at_zero - least > 1, True]), jnp.array([0.0, jnp.inf])
    strides = jnp.stack([centre * unit / (centre + unit), unit])
    found, _ = ends(rise, None, jnp.full(2, centre), limits, strides, wanted)
    values = jnp.where(wanted, found.value, 0.0)
    lower, upper = lax.map(lambda s: implicit(residual, s, (given, least)), values)
    status = jnp.where(jnp.all(values < jnp.inf), Status.OK, Status.NOT_CONVERGED)
    return FitInterval(best, lower, upper, least - at_zero, status)
