"""Fits from across the range of a parameter of interest, along which there may be several minima.

A quadratic has two as a rule, so a parameter that acts through a formula is always tried. One that
scales a signal has several only if the nuisances must strain to fit the data, as they can reshape a
large signal and not a small one. It is tried if the fit is poor, or presses a nuisance to a bound.

Each trial holds the parameter while the others settle, and then lets it go. The lowest point that
any trial reaches is fitted once more, in full.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._numerics.compilation import jit

# Where starts lie in a parameter's range. An end that is open lies so many times its value away.
FRACTIONS, _OPEN_END = np.array([0.03, 0.2, 0.4, 0.6, 0.8, 0.97]), 10.0
# The tolerances of a trial while the parameter is held, and once it is free.
_SETTLED, _ROUGH = 0.1, 1e-5
# Of two minima that are equal but for this much, the one that was found first stays.
_EQUAL = 1e-6


def across(
    lower: Array, upper: Array, value: Array, fraction: ArrayLike, unit: ArrayLike = 1.0
) -> Array:
    """A start at this fraction of the range of a parameter that is now at `value`."""
    reach = _OPEN_END * jnp.maximum(abs(value), unit)
    low = jnp.where(lower > -jnp.inf, lower, value - reach)
    high = jnp.where(upper < jnp.inf, upper, value + reach)
    return low + fraction * (high - low)


class Spread(NamedTuple):
    """The `best` full fits and the `lowest` points so far, and the next fits to make.

    Those are `full` on the first and the last `turn`, and trials between. `doubted` [pois, B] says
    which parameters each fit is tried along.
    """

    best: Minimum
    lowest: Minimum
    problem: Problem
    start: Iterate
    wanted: Array
    full: Array
    doubted: Array
    turn: Array
    unfinished: Array


@jit(quick=True)
def begin(joint: Joint, problem: Problem, start: Iterate, wanted: Array) -> Spread:
    none, doubted = Minimum.none(joint, start), jnp.zeros((len(joint.pois), len(wanted)), bool)
    full, turn = jnp.bool(True), jnp.int64(0)
    return Spread(none, none, problem, start, wanted, full, doubted, turn, jnp.any(wanted))


@jit("thorough", quick=True)
def advance(
    joint: Joint, state: Spread, problem: Problem, new: Minimum, *, thorough: bool
) -> Spread:
    """Take in the fits from `state.start`, and choose the next."""
    places, first = jnp.asarray(joint.pois), state.turn == 0
    floats, trials = problem.lower < problem.upper, 2 * len(FRACTIONS) * len(places)
    always = np.isin(joint.pois, joint.curved)[:, None]
    doubted = (
        floats[places] & state.wanted[None] & (always | (thorough & _strained(joint, problem, new)))
    )
    doubted = jnp.where(first, doubted, state.doubted)
    lower = new.nll < state.lowest.nll - _EQUAL
    better = new.converged & ((new.nll < state.best.nll) | ~state.best.converged)
    best = choose(first | (state.full & better), new, state.best)
    lowest = choose(first | lower, new, state.lowest)

    (which, fraction), let_go = jnp.divmod(state.turn // 2, len(FRACTIONS)), state.turn % 2 == 1
    last, which = state.turn >= trials, jnp.minimum(which, len(places) - 1)
    place = places[which]
    unit = jnp.where(place == 0, 2 * joint.resolution(0.0), 1.0)
    ends = problem.lower[place], problem.upper[place]
    value = across(*ends, best.x[place], jnp.asarray(FRACTIONS)[fraction], unit)
    held = joint.marking(place) & ~let_go & ~last
    x = jnp.where(last, lowest.x, jnp.where(let_go, new.x, jnp.where(held, value, best.x)))
    rough = jnp.maximum(problem.tolerance, jnp.where(let_go, _ROUGH, _SETTLED))
    wanted = jnp.where(last, lowest.nll < best.nll - _EQUAL, doubted[which])
    return Spread(
        best=best,
        lowest=lowest,
        problem=Problem(
            problem.data,
            jnp.where(held, value, problem.lower),
            jnp.where(held, value, problem.upper),
            jnp.where(last, problem.tolerance, rough),
        ),
        start=Iterate(x, jnp.ones_like(new.ratio), state.start.stopped),
        wanted=wanted,
        full=last,
        doubted=doubted,
        turn=state.turn + 1,
        unfinished=(state.turn <= trials) & jnp.any(doubted),
    )


def _strained(joint: Joint, problem: Problem, found: Minimum) -> Array:
    """[B]: whether a χ² is well above the number of channels, or a shared nuisance at a bound."""
    channels, shared = len(found.ratio), slice(1, 1 + joint.shared)
    x, lower, upper = (y[shared] for y in (found.x, problem.lower, problem.upper))
    nuisances = ~joint.marking(*joint.pois)[shared] & (lower < upper)
    pressed = jnp.any(nuisances & ((x <= lower) | (x >= upper)), axis=0)
    return pressed | (2 * found.nll > channels + 2 * np.sqrt(channels))
