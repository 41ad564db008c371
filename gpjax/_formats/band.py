"""Limits against a mass, as plain arrays, from whatever the user collected them in."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from numpy.typing import ArrayLike

SIGMAS = np.arange(-2.0, 3.0)


class LimitResult(Protocol):
    """What `upper_limit` and `expected_limit` return."""

    @property
    def value(self) -> ArrayLike: ...

    @property
    def cl(self) -> ArrayLike: ...


Limits = ArrayLike | LimitResult | Sequence[ArrayLike | LimitResult]


class Band(NamedTuple):
    x: np.ndarray  # [points]
    expected: np.ndarray  # [points, 5], from -2σ to 2σ
    observed: np.ndarray | None  # [points]
    cl: float | None  # None if only arrays were given

    @property
    def level(self) -> str:
        """Such as "95% CL ", or nothing."""
        return "" if self.cl is None else f"{100 * self.cl:g}% CL "


def band_from(x: ArrayLike, expected: Limits, observed: Limits | None) -> Band:
    """Each limit may be an array, the result of a `vmap`, or a list of results."""
    results = list(filter(_is_result, jax.tree.leaves((expected, observed), is_leaf=_is_result)))
    for sigmas in (np.asarray(r.sigmas) for r in results if hasattr(r, "sigmas")):
        if sigmas.shape[-1:] != SIGMAS.shape or np.any(
            sigmas - SIGMAS[(None,) * (sigmas.ndim - 1)]
        ):
            raise ValueError("expected has other sigmas than (-2, -1, 0, 1, 2), which a band needs")
    levels = {float(f"{cl:.6g}") for r in results for cl in np.ravel(np.asarray(r.cl))}
    if len(levels) > 1:
        raise ValueError(f"the limits are at different confidence levels: {sorted(levels)}")
    x, band = _values("mass", x), _values("expected", expected)
    limits = None if observed is None else _values("observed", observed)
    if x.ndim != 1 or band.shape != (x.size, 5) or (limits is not None and limits.shape != x.shape):
        shapes = f"mass {x.shape}, expected {band.shape}, observed {getattr(limits, 'shape', None)}"
        raise ValueError(f"the shapes are {shapes}; give [masses], [masses, 5] and [masses]")
    if not (x.size and np.isfinite(x).all()):
        raise ValueError(f"the masses are {x!s:.80}; give at least one, and finite numbers only")
    return Band(x, band, limits, levels.pop() if levels else None)


def _is_result(x: object) -> bool:
    return hasattr(x, "value") and hasattr(x, "cl")


def _values(name: str, given: Limits) -> np.ndarray:
    values = jax.tree.map(
        lambda x: np.asarray(x.value) if _is_result(x) else x, given, is_leaf=_is_result
    )
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {given!r:.80}; give numbers, one entry per mass") from None
