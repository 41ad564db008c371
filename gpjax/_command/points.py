"""The points of a scan, from its files, masses and patches."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpjax._command.messages import say
from gpjax._formats.workspace.patches import Patchset, load_patch

# 125p5 is how 125.5 is often spelt in a file's name. A hyphen there is no minus.
_NUMBER = re.compile(r"[0-9]+(?:[.p][0-9]+)?(?:e[+-]?[0-9]{1,2}(?![0-9a-z]))?")


class Point(NamedTuple):
    x: float
    file: str
    mass: float | None = None
    patch: Any = None  # a patch's path, or a patchset that has been read
    name: str | None = None  # in the patchset
    values: tuple[float | str, ...] = ()  # likewise

    @property
    def path(self) -> str:
        """The file that is this point's own."""
        return self.patch if isinstance(self.patch, str) else self.file

    def __str__(self) -> str:
        if self.mass is not None:
            return f"{self.path} at mass {self.mass:.10g}"
        return self.path if self.name is None else self.name


class Scan(NamedTuple):
    points: list[Point]  # in order of x
    labels: tuple[str, ...]  # for x, and for any other values


def scan_of(options: argparse.Namespace) -> Scan:
    files, masses, patches = options.files, options.mass or [], options.patch or []
    if masses and patches:
        raise ValueError("--mass is for datacards and --patch for workspaces; give one of them")
    if len(patches) > 1:
        if len(files) > 1 or options.point:
            raise ValueError("several patches need one workspace, and no --point")
        points = [Point(0, files[0], patch=patch) for patch in patches]
        return _numbered(points, patches, "paths")
    loaded = load_patch(patches[0]) if patches else None
    if isinstance(loaded, Patchset) and len(files) == 1:
        return _of_patchset(files[0], loaded, options.point)
    if len(files) == 1 and options.point:
        points = [Point(0, files[0], patch=loaded, name=name) for name in options.point]
        return _numbered(points, options.point, "names")
    if options.point or isinstance(loaded, Patchset):
        raise ValueError("a patchset and --point need one file, and several are given")
    if len(files) == 1 and masses:
        files = files * len(masses)
    if len(masses) == len(files):
        points = [Point(mass, file, mass) for file, mass in zip(files, masses, strict=True)]
        return Scan(sorted(points, key=lambda point: point.x), ("Mass",))
    if len(masses) > 1:
        raise ValueError(
            f"--mass has {len(masses)} values for {len(files)} files; give one file, or a mass each"
        )
    if len(files) == 1 and patches:
        return _numbered([Point(0, files[0], patch=patches[0])], patches, "paths")
    points = [Point(0, file, masses[0] if masses else None, loaded) for file in files]
    return _numbered(points, files, "paths")


def _of_patchset(file: str, patchset: Patchset, wanted: list[str] | None) -> Scan:
    chosen = [patchset.choose(key).operations for key in wanted or ()]
    points = [
        Point(0, file, patch=patchset, name=point.name, values=point.values)
        for point in patchset.points
        if not chosen or any(point.operations is operations for operations in chosen)
    ]
    if not patchset.labels or any(isinstance(point.values[0], str) for point in points):
        return _numbered(points, [str(point) for point in points], "points' names")
    # A column may mix numbers with text, which do not compare.
    points.sort(key=lambda point: [(isinstance(x, str), x) for x in point.values])
    return Scan([point._replace(x=float(point.values[0])) for point in points], patchset.labels)


def _numbered(points: list[Point], texts: Sequence[str], what: str) -> Scan:
    """Each point's x is the last number in its text, if that tells them apart."""
    found = [_NUMBER.findall(text) for text in texts]
    xs = [float(numbers[-1].replace("p", ".")) for numbers in found if numbers]
    label = "Mass"
    if len(set(xs)) < len(points) or not all(map(math.isfinite, xs)):
        say("note", f"the {what} give no distinct numbers, so x is their order, from 1")
        xs, label = [float(i + 1) for i in range(len(points))], "Point"
    points = [point._replace(x=x) for point, x in zip(points, xs, strict=True)]
    return Scan(sorted(points, key=lambda point: point.x), (label,))
