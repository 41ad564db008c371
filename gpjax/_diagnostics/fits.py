"""Profile fits with any entries of x = (s, θ) held, in which s may be negative.

s may fall until a channel's yield reaches zero. A channel with events keeps its own yield positive.
An empty one is given a tiny count, whose logarithm does the same: a barrier, as in an
interior-point method.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from gpjax._likelihood.joint.fit import bounds, global_minimum, local_minimum
from gpjax._likelihood.joint.joint import Joint
from gpjax._likelihood.joint.newton import Minimum
from gpjax._likelihood.joint.objective import EMPTY, Data, constraints, deviance
from gpjax._numerics.arrays import AnyArray, namespace, to_numpy_if_concrete
from gpjax._numerics.compilation import jit, tracing

T = TypeVar("T")

# The fitter gets so many fits at a time, whatever their number, so that all the diagnostics share
# one compiled program. A longer block would save calls, but take longer to compile.
BLOCK = 24
FIRST = np.arange(BLOCK) == 0
# The barrier's count. A smaller one biases the fit less, and makes the Hessian harder to invert.
_BARRIER = 1e-7
# A channel with less than this share of the signal holds only a template's floor, and gets none.
_FLOOR = 1e-8
# A yield is zero if so small a fraction of the resolution on s would make it so.
_TOUCHING = 1e-4
# A yield under this cannot have made an event.
_NO_YIELD = 1e-25


class Refit(NamedTuple):
    """Finished fits. The batch is the last axis, or is absent.

    x          [1 + N]: (s, θ)
    totals     [C]: the yields
    counts     [C]: those that were fitted, with any barrier's
    ratio      [C]: count / yield, as the fitter has it
    nll        -log L above the saturated model's; infinite if the data are impossible
    slope      its derivative in s
    emptied    [C]: whether the barrier holds the yield at zero
    feasible   whether no channel in `counts` has a negative yield
    """

    x: Array
    totals: Array
    counts: Array
    ratio: Array
    nll: Array
    slope: Array
    emptied: Array
    s_at_bound: Array
    feasible: Array
    converged: Array


def refit(
    joint: Joint,
    data: Data,
    held: AnyArray,
    start: Array,
    tolerance: float,
    wanted: AnyArray,
    *,
    ratio: Array | None = None,
    local: bool = False,
) -> Refit:
    """Fit from `start` [1 + N, B], where the `held` entries stay, with their constraints kept.

    Only the `wanted` [B] fits are made. A `local` fit stays in the minimum that it starts in.
    `ratio` may come from a fit to the same counts.
    """
    fitted, lower, upper = _posed(joint, data, held, start)
    minimum = local_minimum if local else global_minimum
    given = joint, fitted, lower, upper, start
    fit = minimum(*given, tolerance=np.float64(tolerance), ratio=ratio, wanted=wanted)
    return _finished(joint, data, fitted.counts, held, fit)


@jit()
def _posed(joint: Joint, data: Data, held: AnyArray, start: AnyArray) -> tuple[Data, Array, Array]:
    """The data with the barrier's counts, and the bounds."""
    unbounded = jnp.full(start.shape[1], jnp.inf)
    lower, upper = (jnp.where(held, start, end) for end in bounds(joint, -unbounded, unbounded))
    signal = joint.signal[:, None]
    matters = (abs(signal) > _FLOOR * jnp.sum(abs(signal))) & (joint.background[:, None] >= 0)
    may_empty = matters & jnp.where(signal > 0, lower[:1] < 0, upper[:1] > 0)
    counts = jnp.where(may_empty & (data.counts <= EMPTY), _BARRIER, data.counts)
    return data._replace(counts=counts), lower, upper


@jit()
def _finished(joint: Joint, data: Data, counts: Array, held: AnyArray, fit: Minimum) -> Refit:
    assert data.auxiliary is not None
    parts, s = joint.parts(fit.x[1:].T), fit.x[0]
    totals, by_s = (y.T for y in jax.jvp(parts.total, (s[:, None],), (jnp.ones((len(s), 1)),)))
    reach = _TOUCHING * joint.resolution(0.0) * abs(by_s)
    emptied = (counts > data.counts) & (totals < reach)
    # The barrier stops s just short of its bound. A yield that others have emptied is no bound.
    gaps = jnp.where(emptied & (s[None] * by_s < reach) & ~held[:1], totals / by_s, jnp.inf)
    nearest = jnp.min(abs(gaps), axis=0)
    shift = jnp.where(jnp.any(gaps == nearest[None], axis=0), -nearest, nearest)
    shift = jnp.where(nearest < jnp.inf, shift, 0.0)
    totals += shift[None] * by_s

    nll = jnp.sum(deviance(totals, data.counts), axis=0)
    nll += constraints(joint.parameters, fit.x[1:], data.auxiliary)[0]
    feasible = ~jnp.any((counts > EMPTY) & (totals < -_BARRIER), axis=0)
    possible = feasible & ~jnp.any((data.counts > EMPTY) & (totals < _NO_YIELD), axis=0)
    return Refit(
        x=fit.x.at[0].add(shift),
        totals=totals,
        counts=counts,
        ratio=fit.ratio,
        nll=jnp.where(possible, nll, jnp.inf),
        slope=jnp.sum((1 - fit.ratio) * by_s, axis=0),
        emptied=emptied,
        s_at_bound=nearest < jnp.inf,
        feasible=feasible,
        converged=fit.converged,
    )


def best_fit(joint: Joint, observed: Array, s: ArrayLike) -> Refit:
    """The one fit to the observed counts, at this s, or with s floating if it is NaN."""
    data, held, start = _first_guess(joint, observed, s)
    # θ is then good to 1e-7 of its error.
    return only(refit(joint, data, held, start, 1e-14, FIRST))


@jit()
def _first_guess(joint: Joint, observed: Array, s: ArrayLike) -> tuple[Data, Array, Array]:
    p, floats = joint.parameters, jnp.isnan(s)
    # With some signal, an event on no background is possible. It must not empty any channel.
    room = jnp.where(joint.signal < 0, joint.background / -joint.signal, jnp.inf)
    some = jnp.minimum(joint.resolution(0.0), jnp.min(abs(room)) / 2)
    start = jnp.concatenate([jnp.where(floats, some, s)[None], p.start])
    held = (jnp.arange(len(start)) == 0) & ~floats
    return repeated((Data(observed, p.auxiliary), held, start))


def only(fits: T) -> T:
    """The first of a batch."""
    return jax.tree.map(lambda y: y[..., 0], to_numpy_if_concrete(fits))


def repeated(tree: T, size: int = BLOCK) -> T:
    """A batch of copies."""
    return jax.tree.map(lambda y: namespace(y).repeat(y[..., None], size, axis=-1), tree)


def map_blocks(f: Callable[[AnyArray, AnyArray], T], size: int, inputs: object) -> T:
    """Call `f(index, wanted)` on the numbers under `size`, a block at a time, and join the results.

    What fills up the last block is not `wanted`. `inputs` holds the arrays that `f` uses.
    """
    numbers = np.arange(-(-size // BLOCK) * BLOCK, dtype=np.int32).reshape(-1, BLOCK)
    blocks = np.minimum(numbers, size - 1), numbers < size
    if tracing(inputs):
        return jax.tree.map(lambda y: y.ravel()[:size], lax.map(lambda one: f(*one), blocks))
    return jax.tree.map(lambda *y: np.concatenate(y)[:size], *map(f, *blocks))


def scan(joint: Joint, observed: Array, place: int, values: AnyArray) -> tuple[Array, Array]:
    """-2Δ log L with entry `place` of x held at each of `values` [V], and whether it was found."""
    best = best_fit(joint, observed, np.float64(np.nan))
    xp, p = namespace(joint, best, values), joint.parameters
    data, held = repeated((Data(observed, p.auxiliary), np.arange(1 + joint.size) == place))
    low, high = (p.lower[place - 1], p.upper[place - 1]) if place else (-np.inf, np.inf)
    inside = xp.clip(values, low, high)

    def block(index: AnyArray, wanted: AnyArray) -> tuple[Array, Array]:
        xp = namespace(best, inside, index)
        start = xp.where(held, xp.take(inside, index)[None], best.x[:, None])
        found = refit(joint, data, held, start, 1e-10, wanted)
        return found.nll, found.converged

    nll, converged = map_blocks(block, len(values), (joint, best, values))
    xp = namespace(nll, values, inside)
    nll = xp.where(values == inside, nll, np.inf)
    sound = best.converged & (best.nll < np.inf)
    rise = 2 * (nll - xp.where(sound, best.nll, 0.0))
    # Rounding must not put a point under the minimum.
    return xp.where(rise > -1e-6, abs(rise), rise), sound & (converged | (nll == np.inf))
