"""The last crossing of a CLs that may rise again, as it can where a formula sets the yields.

The formulae are evaluated on a grid, and at every minimum of the likelihood that the fits can find.
A stretch that is not excluded lies about such a minimum, however narrow it is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpjax._likelihood.joint.data import DataSets
from gpjax._likelihood.joint.fit import fit
from gpjax._likelihood.joint.joint import Bounds
from gpjax._methods.calculator import Survey, Thresholds
from gpjax._methods.profile import formulae
from gpjax._methods.profile.statistic import WIDTH, Baseline, Profile, held_at, succeeded
from gpjax._numerics.arrays import AnyArray, columns, repeated
from gpjax._numerics.batching import map_blocks
from gpjax._numerics.compilation import jit

# The grid has so many points, evenly in the logarithm, from the least to the most of these many
# units. It ends sooner at the parameter's upper bound.
_POINTS, _LEAST, _MOST = 24, 1 / 8, 512.0
# A minimum is sought in each of so many parts of it.
_PARTS = 12


def survey(profile: Profile, base: Baseline, thresholds: Thresholds, cl: Array) -> Survey | None:
    """None if the parameter only scales yields."""
    if profile.unit is None or not profile.joint.yields.formulas:
        return None

    def minima(index: AnyArray, wanted: AnyArray) -> Array:
        data, bounds, start = _free_fits(profile, base, index)
        found = fit(
            profile.joint, data, bounds, start, np.float64(1e-6), wanted=wanted, search="usual"
        )
        return jnp.where(found.converged, found.x[profile.place], jnp.nan)

    s = _points(profile, map_blocks(minima, 2 * _PARTS, WIDTH, (profile, base)))

    def least(index: AnyArray, wanted: AnyArray) -> Array:
        data, bounds, start, tolerance = _held_fits(profile, base, s, index)
        found = fit(profile.joint, data, bounds, start, tolerance, wanted=wanted, search="usual")
        return jnp.where(succeeded(found), found.nll, jnp.nan)

    nll = map_blocks(least, 2 * len(s), WIDTH, (profile, base))
    return _last_crossing(base, s, nll, thresholds, cl)


def _of_pair(base: Baseline, index: AnyArray) -> tuple[DataSets, Array]:
    return jax.tree.map(lambda y: y[:, index % 2], (base.data, base.x))


def _top(profile: Profile) -> Array:
    return jnp.minimum(_MOST * profile.resolution(0.0), profile.joint.ranges.upper[profile.place])


@jit(quick=True)
def _free_fits(profile: Profile, base: Baseline, index: AnyArray) -> tuple[DataSets, Bounds, Array]:
    """Each is kept to its own part of the range, so that it does not end at the lowest minimum."""
    edges = _grid(profile)[:: _POINTS // _PARTS].at[0].set(0.0)
    edges = jnp.append(edges, profile.joint.ranges.upper[profile.place])
    low, high = edges[index // 2], edges[index // 2 + 1]
    data, start = _of_pair(base, index)
    middle = (low + jnp.minimum(high, 4 * _top(profile))) / 2
    return data, profile.bounds(low, high), start.at[profile.place].set(middle)


def _grid(profile: Profile) -> Array:
    top = _top(profile)
    bottom = _LEAST * jnp.minimum(profile.resolution(0.0), top)
    return bottom * (top / bottom) ** np.linspace(0, 1, _POINTS)


@jit(quick=True)
def _points(profile: Profile, minima: Array) -> Array:
    grid = _grid(profile)
    return jax.lax.sort(jnp.concatenate([grid, jnp.fmax(minima, grid[0])]))


@jit(quick=True)
def _held_fits(
    profile: Profile, base: Baseline, s: Array, index: AnyArray
) -> tuple[DataSets, Bounds, Array, Array]:
    (data, start), (bounds, tolerance) = _of_pair(base, index), held_at(profile, s[index // 2])
    return data, bounds, start, tolerance


@jit(quick=True)
def _last_crossing(
    base: Baseline, s: Array, nll: Array, thresholds: Thresholds, cl: Array
) -> Survey:
    """A fit fails only far from the data, so a point without one counts as excluded."""
    rise = 2 * (nll.reshape(-1, 2) - base.nll[None])
    q = jnp.where(base.best[None] < s[:, None], jnp.maximum(rise, 0.0), 0.0)
    observed, expected = (repeated(columns(q, i), len(thresholds.sigmas)) for i in (0, 1))
    found = formulae.tails(observed, expected, thresholds, base.status)
    allowed = found.log_clsb - found.log_clb > jnp.log1p(-cl)
    allowed &= thresholds.expected | ~jnp.isnan(observed)
    s = s[:, None]
    low = jnp.max(jnp.where(allowed, s, 0.0), axis=0)
    high = jnp.min(jnp.where(s > low[None], s, jnp.inf), axis=0)
    guess = jnp.where(high < jnp.inf, (low + high) / 2, 2 * low)
    return Survey(guess, (low, high), jnp.any(~allowed & (s < low[None])))
