"""Where limits against one mass or two cross s = 1. Their logarithm is what is interpolated."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

# A point without acceptance has an infinite limit, and counts as the weakest finite one or as this.
_NOT_EXCLUDED = 10.0

_Edge = tuple[int, int]


class Surface(NamedTuple):
    """Triangles between the points that have a limit, and its logarithm at their corners."""

    xy: np.ndarray  # [points, 2]
    triangles: np.ndarray  # [triangles, 3]
    height: np.ndarray


def crossings(x: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Along one mass, in ascending order."""
    order = np.argsort(x, kind="stable")
    known = order[limits[order] > 0]
    x, height = x[known], _heights(limits[known])
    i = np.flatnonzero((height[:-1] < 0) != (height[1:] < 0))
    return x[i] + height[i] / (height[i] - height[i + 1]) * (x[i + 1] - x[i])


def _heights(limits: np.ndarray) -> np.ndarray:
    return np.log(np.minimum(limits, np.max(limits[np.isfinite(limits)], initial=_NOT_EXCLUDED)))


def fills_plane(xy: np.ndarray) -> bool:
    """False for under three points, or for points on a line."""
    return len(xy) > 2 and np.linalg.matrix_rank(_even(xy) - _even(xy)[:1], tol=1e-9) == 2


def _even(xy: np.ndarray) -> np.ndarray:
    """In a unit square, as axes of unlike size would make slivers."""
    span = np.ptp(xy, axis=0)
    return (xy - xy.min(axis=0)) / np.where(span > 0, span, 1)


def surface(xy: np.ndarray, limits: np.ndarray) -> Surface | None:
    from scipy.spatial import Delaunay  # type: ignore[import-untyped]

    xy, limits = xy[limits > 0], limits[limits > 0]
    if not fills_plane(xy):
        return None
    return Surface(xy, Delaunay(_even(xy)).simplices, _heights(limits))


def contour(xy: np.ndarray, limits: np.ndarray) -> list[np.ndarray]:
    """Each piece as its corners in order, [corners, 2]. A closed one ends where it starts."""
    if (found := surface(xy, limits)) is None:
        return []
    # The line crosses two edges of each triangle that has corners on both sides.
    joined = defaultdict[_Edge, list[_Edge]](list)
    excluded = found.height < 0
    for a, b, c in np.sort(found.triangles, axis=1).tolist():
        if crossed := [(i, j) for i, j in ((a, b), (a, c), (b, c)) if excluded[i] != excluded[j]]:
            joined[crossed[0]].append(crossed[1])
            joined[crossed[1]].append(crossed[0])
    pieces = []
    # Open pieces come first, so that each is followed from one of its ends.
    for edge in sorted(joined, key=lambda edge: len(joined[edge])):
        path = [edge]
        while joined[path[-1]]:
            path.append(joined[path[-1]].pop())
            joined[path[-1]].remove(path[-2])
        if len(path) > 1:
            i, j = np.transpose(path)
            share = found.height[i] / (found.height[i] - found.height[j])
            pieces.append(found.xy[i] + share[:, None] * (found.xy[j] - found.xy[i]))
    return pieces
