"""Fits from across the range of a parameter of interest, along which there may be several minima.

A quadratic has two as a rule, so a parameter that acts through a formula is always tried. One that
scales a signal has several only if the nuisances must strain to fit the data, as they can reshape a
large signal and not a small one. It is tried if the fit is poor, or presses a nuisance to a bound.

Each trial holds the parameter while the others settle, and then lets it go. A strained fit is also
tried from starts that are scattered in every parameter. The lowest point that any trial reaches is
fitted once more, in full.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.joint import Bounds, Joint
from gpjax._likelihood.joint.newton import Iterate, Minimum, Problem, choose
from gpjax._numerics.arrays import repeated
from gpjax._numerics.compilation import jit
from gpjax._numerics.poisson import normal
from gpjax._numerics.random import uniform

# Where starts lie in a parameter's range. An end that is open lies so many times its value away.
FRACTIONS, _OPEN_END = np.array([0.03, 0.2, 0.4, 0.6, 0.8, 0.97]), 10.0
# A series has so many fits. Scattered starts lie about so many widths out.
_TRIALS, _SCATTER = 2 * len(FRACTIONS), 1.5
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

    Those are `full` on the first and the last `turn`, and trials between. `doubted` [series, B]
    says which trials each fit gets.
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
    none, doubted = Minimum.none(joint, start), jnp.zeros((len(joint.pois) + 1, len(wanted)), bool)
    full, turn = jnp.bool(True), jnp.int64(0)
    return Spread(none, none, problem, start, wanted, full, doubted, turn, jnp.any(wanted))


@jit("thorough", quick=True)
def advance(
    joint: Joint,
    state: Spread,
    problem: Problem,
    new: Minimum,
    strained: Array | None,
    *,
    thorough: bool,
) -> Spread:
    """Take in the fits from `state.start`, and choose the next."""
    places, first = jnp.asarray(joint.pois), state.turn == 0
    if strained is None:
        strained = (fits_poorly(new.nll, len(new.ratio)) | _pressed(joint, problem, new)) & thorough
    suspect = np.isin(joint.pois, joint.curved)[:, None] | strained[None]
    doubted = jnp.vstack([suspect & (problem.lower < problem.upper)[places], strained])
    doubted = jnp.where(first, doubted & state.wanted[None], state.doubted)
    better = new.converged & ((new.nll < state.best.nll) | ~state.best.converged)
    best = choose(first | (state.full & better), new, state.best)
    lowest = choose(first | (new.nll < state.lowest.nll - _EQUAL), new, state.lowest)

    # A series of trials for each parameter, then one of scattered starts, and then the last fit.
    series, trial = jnp.divmod(state.turn, _TRIALS)
    along, last = series < len(places), series == len(places) + thorough
    place, holds = places[jnp.minimum(series, len(places) - 1)], along & (trial % 2 == 0)
    unit = jnp.where(place == 0, 2 * joint.resolution(0.0), 1.0)
    ends = problem.lower[place], problem.upper[place]
    value = across(*ends, best.x[place], jnp.asarray(FRACTIONS)[trial // 2], unit)
    bounds = Bounds(problem.lower, problem.upper).holding(joint.marking(place) & holds, value)
    x = jnp.where(along, jnp.where(holds, best.x, new.x), _scattered(joint, best.x, trial))
    rough = jnp.maximum(problem.tolerance, jnp.where(holds, _SETTLED, _ROUGH))
    x = jnp.clip(jnp.where(last, lowest.x, x), *bounds)
    return Spread(
        best=best,
        lowest=lowest,
        problem=Problem(problem.data, *bounds, jnp.where(last, problem.tolerance, rough)),
        start=Iterate(x, jnp.ones_like(new.ratio), state.start.stopped),
        wanted=jnp.where(last, lowest.nll < best.nll - _EQUAL, doubted[series]),
        full=last,
        doubted=doubted,
        turn=state.turn + 1,
        unfinished=(first | ~state.full) & jnp.any(doubted),
    )


def _scattered(joint: Joint, best: Array, trial: Array) -> Array:
    """A start with every entry a few of its own widths from the usual one."""
    p, number = joint.parameters, jnp.arange(1 + joint.size)
    z = _SCATTER * normal(uniform(jnp.uint64(0), number, trial, 0 * number))
    width = jnp.where(p.poisson, p.width * jnp.sqrt(p.auxiliary + 1), p.width)
    width = jnp.where(joint.unconstrained[1:], jnp.where(p.free, abs(p.start), 0.5), width)
    # A factor stays positive.
    scaled = p.start * jnp.exp(jnp.clip(z[1:] * width / p.start, -3.0, 3.0))
    theta = jnp.where((p.lower >= 0) & (p.start > 0), scaled, p.start + z[1:] * width)
    s = jnp.where(joint.fixed[0], best[0], best[0] + 3 * z[0] * joint.resolution(0.0))
    return jnp.vstack([s, repeated(theta, best.shape[1])])


def fits_poorly(nll: Array, channels: int) -> Array:
    """Whether the χ² is well above the number of channels."""
    return 2 * nll > channels + 2 * np.sqrt(channels)


def _pressed(joint: Joint, problem: Problem, found: Minimum) -> Array:
    """[B]: whether a shared nuisance is at a bound."""
    shared = slice(1, 1 + joint.shared)
    x, lower, upper = (y[shared] for y in (found.x, problem.lower, problem.upper))
    nuisances = ~joint.marking(*joint.pois)[shared] & (lower < upper)
    return jnp.any(nuisances & ((x <= lower) | (x >= upper)), axis=0)
