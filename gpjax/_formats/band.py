"""Limits against a mass, as plain arrays, from whatever the user collected them in."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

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


@runtime_checkable
class ScanResult(Protocol):
    """What `scan` returns."""

    @property
    def x(self) -> ArrayLike: ...

    @property
    def limit(self) -> ArrayLike: ...

    @property
    def expected(self) -> ArrayLike: ...

    @property
    def _cl(self) -> float | None: ...

    @property
    def _how(self) -> str: ...


class Band(NamedTuple):
    x: np.ndarray  # [points], or [points, 2] for a map
    expected: np.ndarray  # [points, 5], from -2σ to 2σ
    observed: np.ndarray | None  # [points]
    cl: float | None  # None if only arrays were given
    how: str = ""  # the method in words
    name: str = "s"  # of what the limits are on
    scale: np.ndarray | None = None  # [points]: what s = 1 is, in `unit`
    unit: str = ""

    @property
    def level(self) -> str:
        """Such as "95% CL ", or nothing."""
        return "" if self.cl is None else f"{100 * self.cl:g}% CL "

    def with_scale(self, scale: ArrayLike | None, unit: str | None) -> "Band":
        """With a caller's arguments, checked."""
        if scale is None:
            if unit:
                raise ValueError("unit is that of scale; give scale too")
            return self
        values = _values("scale", scale)
        if values.shape not in ((), self.x.shape[:1]) or not np.all(
            (values > 0) & (values < np.inf)
        ):
            raise ValueError(
                f"scale is {scale!r:.80}; give a positive number, or one for each point"
            )
        return self._replace(scale=np.broadcast_to(values, self.x.shape[:1]), unit=unit or "")

    def scaled(self) -> "Band":
        """With its limits in the unit."""
        if self.scale is None:
            return self
        observed = None if self.observed is None else self.observed * self.scale
        return self._replace(expected=self.expected * self.scale[:, None], observed=observed)


def band_from(x: ArrayLike | ScanResult, expected: Limits | None, observed: Limits | None) -> Band:
    """From a scan alone, or from limits: each an array, a `vmap`'s result or a list of results."""
    if isinstance(x, ScanResult):
        if expected is not None or observed is not None:
            raise ValueError("a Scan holds its own limits; leave expected and observed out")
        places, band, seen = (np.asarray(y, float) for y in (x.x, x.expected, x.limit))
        return Band(places, band, None if np.isnan(seen).all() else seen, x._cl, x._how)
    if expected is None:
        raise ValueError(
            "expected is None; give each mass's band, or a Scan in place of the masses"
        )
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
