"""Each process's yield in each region, before and after the fit, with its error."""

from typing import NamedTuple

import jax
import numpy as np

import gpjax
from gpjax._analysis import facts
from gpjax._numerics.settings import own_settings

# An error is propagated from the change in a yield over this fraction of each parameter's own.
_STEP = 1e-4
# The table is left out past so many regions, or if its sums would take so many numbers.
_MOST_REGIONS, _MOST_NUMBERS = 40, 2e7


class RegionYields(NamedTuple):
    """The arrays are [processes + 1, regions], with the sum of all last."""

    processes: list[str]
    regions: list[str]
    before: np.ndarray
    after: np.ndarray
    sigma: np.ndarray


def yields_at(model: gpjax.Model, points: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The processes' names, and their yields [points, processes, channels]."""
    with own_settings():
        found = jax.vmap(gpjax.Likelihood(model).yields)(points)
    return list(found), np.stack(list(found.values()), axis=1)


def in_regions(model: gpjax.Model, fit: gpjax.PostFit) -> RegionYields | None:
    sizes, value, sigma = facts.region_sizes(model), np.asarray(fit.value), np.asarray(fit.sigma)
    numbers = len(value) * len(fit.yields) * len(model.signal)
    if len(sizes) > _MOST_REGIONS or numbers > _MOST_NUMBERS:
        return None
    start = np.asarray(gpjax.Likelihood(model).start)
    names, yields = yields_at(model, np.vstack([start, value, value + _STEP * np.diag(sigma)]))
    sums = np.add.reduceat(yields, np.cumsum([0, *sizes.values()])[:-1], axis=2)
    sums = np.concatenate([sums, sums.sum(axis=1, keepdims=True)], axis=1)
    shifts = (sums[2:] - sums[1]) / _STEP
    variance = np.einsum(
        "ipr,ipr->pr", shifts, np.tensordot(np.asarray(fit.correlation), shifts, 1)
    )
    return RegionYields(names, list(sizes), sums[0], sums[1], np.sqrt(np.maximum(variance, 0)))
