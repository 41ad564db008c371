"""q̃ₛ and q₀ on the observed and the Asimov data (Cowan et al., arXiv:1007.1727).

Here s is the value of the tested parameter, whichever that is. Every batch of fits has one column
for the observed data and one for each edge of a band, so that all share one compiled program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gpjax._likelihood.joint.data import DataSets, asimov
from gpjax._likelihood.joint.fit import fit
from gpjax._likelihood.joint.fit_derivatives import FitInputs, best_point
from gpjax._likelihood.joint.joint import Bounds, Joint, Place
from gpjax._likelihood.joint.newton import Minimum, choose
from gpjax._likelihood.joint.objective import LEAST_RATE, nll, step_scale
from gpjax._likelihood.joint.spread import fits_poorly
from gpjax._numerics.arrays import AnyArray, columns, namespace, repeated
from gpjax._numerics.compilation import jit, tracing
from gpjax._numerics.loops import first_true, maybe_true
from gpjax._numerics.status import Status

EDGES = 5
WIDTH = 1 + EDGES
# The fitted θ is then good to 1e-7 of a deviation, and so is the Asimov data set.
_TOLERANCE = 1e-14
# At a tested s only the nll matters, so fewer steps will do. For a small s it is scaled down.
_NLL_TOLERANCE = 1e-8
# Only events where the yield is negative have an nll this large.
_IMPOSSIBLE = 1e15
# A search that has passed this many signal events in a channel will find no limit.
_RUNAWAY = 1e12
# Which of the pair of data sets each column has.
_PAIRED = np.minimum(np.arange(WIDTH), 1)
_BOTH = np.ones(2, bool)


class Profile(NamedTuple):
    """A likelihood with its `auxiliary` data, and the `place` in x of the parameter to test.

    `unit` is roughly the error on that parameter. A linear strength needs none. A limit is good to
    about `precision`, relatively.
    """

    joint: Joint
    auxiliary: Array
    place: Place
    unit: Array | None
    precision: np.float64 = np.float64(_NLL_TOLERANCE)

    @classmethod
    def of(cls, joint: Joint, auxiliary: Array, place: int) -> "Profile":
        # Otherwise each step of an eager call would copy the model's arrays.
        joint = joint if tracing(joint) else jax.device_put(joint)
        return cls(joint, auxiliary, np.int32(place), _unit(joint, place) if place else None)

    def resolution(self, s: Array | float) -> Array:
        """Roughly, the error on a measurement of s. It sets the scale of every search."""
        return self.joint.resolution(s) if self.unit is None else self.unit

    def bounds(self, low: AnyArray, high: AnyArray) -> Bounds:
        """With s from `low` to `high` [B]. If `high` is infinite, s keeps its own upper bound."""
        own = jnp.maximum(self.joint.ranges.upper[self.place], low)
        high = jnp.where(high < jnp.inf, high, own)
        return self.joint.bounds.within(self.joint.marking(self.place), low[None], high[None])


@jit(quick=True)
def _unit(joint: Joint, place: int) -> Array:
    joint = jax.lax.stop_gradient(joint)
    x = joint.nominal.at[place].set(0.0)
    return step_scale(joint, asimov(joint, x), x, place, jnp.inf)


class Baseline(NamedTuple):
    """What the fits that are not tied to a tested s have found. The last axes are pairs.

    data     the observed data, and the Asimov data of the background fitted to them
    x        the best fit to each: the first has s ≥ 0, and the second is the background
    best     the s of each
    nll      the least nll of each
    q0       the statistic for discovery
    strained whether even the best fit is poor, so that later fits may have several minima too
    """

    data: DataSets
    x: Array
    best: Array
    nll: Array
    q0: Array
    strained: Array
    blind: Array
    status: Array


class Tested(NamedTuple):
    """What the fits at a tested s have found.

    q, t          q̃ₛ and the two-sided t̃ₛ of the observed data
    asimov_q      [EDGES]: q̃ₛ of the Asimov data, and `status` has that shape too
    fitted        [1 + N, WIDTH]: each column's x, where fits at a nearby s should start
    """

    q: Array
    t: Array
    asimov_q: Array
    fitted: Array
    status: Array

    @property
    def x(self) -> Array:
        """The fit to the observed data."""
        return self.fitted[:, 0]


def baseline(profile: Profile, observed: Array, background: Array | None = None) -> Baseline:
    """Where `observed` is NaN, the nominal background stands in for it.

    `background` is the x of the fit at s = 0, if that is known already.
    """
    data, bounds, start = _first_fits(profile, observed, background)
    wanted = np.arange(WIDTH) < (2 if background is None else 1)
    tolerance = namespace(profile.precision).maximum(profile.precision**2, _TOLERANCE)
    found = fit(profile.joint, data, bounds, start, tolerance, wanted=wanted)
    if background is not None:
        least = nll(profile.joint, *columns((data, found.x), slice(1, 2)))
        found = choose(wanted, found, found._replace(nll=least, converged=least == least))
    return _baseline(profile, observed, data, bounds, found)


def tested(
    profile: Profile,
    base: Baseline,
    s: ArrayLike,
    start: Array | None = None,
    wanted: AnyArray = _BOTH,
) -> Tested:
    """At one s, or at one for each edge, which is NaN if that needs no fit.

    The observed data take the first. `wanted` says of each data set whether it is fitted.
    """
    s, data, bounds, tolerance, needed = _later_fits(profile, base, s, wanted)
    start = spread_out(base) if start is None else start
    given = profile.joint, data, bounds, start, tolerance
    if maybe_true(base.strained):
        found = fit(*given, wanted=needed, strained=base.strained)
    else:
        found = fit(*given, wanted=needed, search="usual")
    return _tested(profile, base, s, start, needed, found)


@jit(quick=True)
def spread_out(base: Baseline) -> Array:
    """The first start of each column."""
    return base.x[:, _PAIRED]


def held_at(profile: Profile, s: Array) -> tuple[Bounds, Array]:
    """The bounds and the tolerances of fits at s [B]."""
    tolerance = profile.precision * jnp.minimum(s / profile.resolution(0.0), 1.0) ** 2
    return profile.bounds(s, s), jnp.fmax(tolerance, _TOLERANCE)


def succeeded(found: Minimum) -> Array:
    return found.converged & (found.nll < _IMPOSSIBLE)


def _status(converged: Array) -> Array:
    return jnp.where(converged, Status.OK, Status.NOT_CONVERGED)


@jit(quick=True)
def _first_fits(
    profile: Profile, observed: Array, start: Array | None
) -> tuple[DataSets, Bounds, Array]:
    """For a fit in which s floats, and one in which it is zero."""
    joint, place = profile.joint, profile.place
    nominal = asimov(joint, joint.nominal.at[place].set(0.0))
    data = choose(jnp.isnan(observed[0]), nominal, DataSets(observed, profile.auxiliary))
    start = (joint.start if start is None else start).at[place].set(2 * profile.resolution(0.0))
    data, start = repeated((data, start), WIDTH)
    return data, profile.bounds(jnp.zeros(WIDTH), jnp.where(_PAIRED, 0.0, jnp.inf)), start


@jit(quick=True)
def _baseline(
    profile: Profile, observed: Array, data: DataSets, bounds: Bounds, found: Minimum
) -> Baseline:
    data, bounds, found = columns((data, bounds, found), slice(2))
    x, blind = best_point(FitInputs(profile.joint, data, bounds), found), jnp.isnan(observed[0])
    # With several minima, the fit at s = 0 may be the better of the two.
    at_zero = (found.nll[1] < found.nll[0]) | (x[profile.place, 0] <= 0) | blind
    best, least = choose(at_zero, (x[:, 1], found.nll[1]), (x[:, 0], found.nll[0]))
    expected, x = asimov(profile.joint, x[:, 1]), jnp.stack([best, x[:, 1]], -1)
    # An event where only the signal can make one rules out the background alone.
    unexplained = (data.counts[:, 0] > LEAST_RATE) & (expected.counts < LEAST_RATE)
    ruled_out = jnp.any(unexplained & (found.ratio[:, 0] * LEAST_RATE < 1e-6) & ~at_zero)
    return Baseline(
        data=jax.tree.map(lambda y, z: jnp.stack([y[:, 0], z], -1), data, expected),
        x=x,
        best=x[profile.place],
        nll=jnp.stack([least, 0.0]),
        q0=jnp.where(ruled_out, jnp.inf, 2 * (found.nll[1] - least)),
        strained=fits_poorly(least, len(observed)),
        blind=blind,
        status=_status(jnp.all(succeeded(found))),
    )


def _first_alike(s: Array) -> Array:
    """For each column, the first with the same data and the same s. Only that one is fitted."""
    same = (s[:, None] == s[None]) & (_PAIRED[:, None] == _PAIRED[None])
    return first_true(same | np.eye(WIDTH, dtype=bool)).astype(jnp.int32)


@jit(quick=True)
def _later_fits(
    profile: Profile, base: Baseline, s: ArrayLike, wanted: AnyArray
) -> tuple[Array, DataSets, Bounds, Array, Array]:
    s = jnp.broadcast_to(s, EDGES).astype(float)
    s = jnp.concatenate([s[:1], s])
    needed = jnp.asarray(wanted)[_PAIRED] & ~jnp.isnan(s) & (_first_alike(s) == np.arange(WIDTH))
    data = jax.tree.map(lambda y: y[:, _PAIRED], base.data)
    return s, data, *held_at(profile, jnp.where(needed, s, profile.resolution(0.0))), needed


@jit(quick=True)
def _tested(
    profile: Profile, base: Baseline, s: Array, start: Array, needed: Array, found: Minimum
) -> Tested:
    alike, least = _first_alike(s), base.nll[_PAIRED]
    fitted = choose(found.converged, found.x, choose(needed, spread_out(base), start))
    held, failed = jnp.where(needed, found.nll, 0.0)[alike], (needed & ~succeeded(found))[alike]
    t = jnp.where(held > least, 2 * (held - least), 0.0)
    events = jnp.max(abs(profile.joint.signal)) if profile.unit is None else 1 / profile.unit
    runaway = s * events > _RUNAWAY
    q = jnp.where(runaway, jnp.nan, jnp.where(base.best[_PAIRED] < s, t, 0.0))
    status = jnp.maximum(base.status, _status(~(failed[0] | failed | runaway)[1:]))
    return Tested(q[0], t[0], q[1:], fitted[:, alike], status)
