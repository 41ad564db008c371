"""The points of a scan, from its files, masses and patches."""

import argparse
import itertools
import math
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpjax._analysis.text import abridged, counted
from gpjax._command.terminal import say
from gpjax._formats import members
from gpjax._formats.contours import fills_plane
from gpjax._formats.sources import load
from gpjax._formats.workspace.patches import Patch, Patchset, load_patch

# A number and the word before it. In a file's name 125p5 is 125.5, and a hyphen is no minus.
_NUMBER = re.compile(r"([A-Za-z]*)[-_]?([0-9]+(?:[.p][0-9]+)?(?:e[+-]?[0-9]{1,2}(?![0-9a-z]))?)")
# One number from each point's name or path, or None where it has too few.
Column = tuple[float | None, ...]


class ScanPoint(NamedTuple):
    x: float
    file: str
    mass: float | None = None
    patch: str | Patch | Patchset | None = None
    name: str | None = None  # in the patchset
    values: tuple[float | str, ...] = ()  # likewise, or the two numbers in its name
    member: str | None = None  # of the archive that `file` is
    signal: np.ndarray | None = None  # if `file` is a table of signals

    @property
    def path(self) -> str:
        """The file that is this point's own."""
        return self.patch if isinstance(self.patch, str) else self.file

    @property
    def title(self) -> str:
        if self.signal is not None:
            return ", ".join(f"{x:.10g}" for x in self.values)
        return self.name or self.path

    def __str__(self) -> str:
        if self.mass is not None:
            return f"{self.path} at mass {self.mass:.10g}"
        return self.title


class ScanPoints(NamedTuple):
    points: list[ScanPoint]  # in order of x
    labels: tuple[str, ...]  # for x, and for any other values
    from_patchset: bool  # whether the labels are for the points' `values`


def patch_files(options: argparse.Namespace) -> list[str]:
    """The paths after --patch, with a folder's JSON files in place of the folder."""
    models, found = set(map(os.path.realpath, options.files)), []
    for path in options.patch or ():
        if not os.path.isdir(path):
            found.append(path)
            continue
        names = [x for x in sorted(os.listdir(path)) if re.fullmatch(r"[^.].*\.json(\.gz)?", x)]
        inside = [os.path.join(path, name) for name in names]
        if not (inside := [x for x in inside if os.path.realpath(x) not in models]):
            raise ValueError(f"--patch is the folder {path!r}, which holds no patch as .json")
        found += inside
    return found


def scan_of(options: argparse.Namespace) -> ScanPoints:
    member = _in_archive(options)
    scan = _points(options, member and member.patchset)
    return scan._replace(points=[x._replace(member=member and member.name) for x in scan.points])


def _in_archive(options: argparse.Namespace) -> members.Member | None:
    """The likelihood to scan, if the one file is an archive. Other faults are the points' own."""
    path, source = options.files[0], None
    if len(options.files) > 1:
        return None
    try:
        source = load(path) if os.path.isfile(path) else None
    except (OSError, ValueError):
        if path.endswith((".gz", ".tgz", ".tar", ".zip")):
            raise
    if source is not None and source.kind == "archive":
        return members.pick(source, options.member, options.point and options.point[0])
    if source is not None and options.member is not None:
        raise ValueError("--member picks a likelihood in an archive, and no file is one")
    return None


def _points(options: argparse.Namespace, published: Patchset | None) -> ScanPoints:
    files, masses, patches = options.files, options.mass or [], options.patch or []
    if len(patches) > 1:
        if len(files) > 1 or options.point:
            raise ValueError("several patches need one workspace, and no --point")
        points = [ScanPoint(0, files[0], patch=patch) for patch in patches]
        return _placed(points, masses, "patches")
    loaded = load_patch(patches[0]) if patches else published
    if isinstance(loaded, Patchset) and len(files) == 1:
        points = _of_patchset(files[0], loaded, options.point)
        first = [_middle(point.values[0]) for point in points if loaded.labels]
        if not first or None in first:
            return _placed(points, masses, "points")
        if masses:
            raise ValueError("a patchset's values give x; leave --mass out")
        # A column may mix numbers with text, which do not compare.
        points.sort(key=lambda point: [(isinstance(x, str), x) for x in point.values])
        return _sorted(points, [_middle(point.values[0]) for point in points], loaded.labels, True)
    if len(files) == 1 and options.point:
        points = [ScanPoint(0, files[0], patch=loaded, name=name) for name in options.point]
        return _placed(points, masses, "points")
    if options.point or isinstance(loaded, Patchset):
        raise ValueError("a patchset and --point need one file, and several are given")
    if len(files) == 1 and patches:
        return _placed([ScanPoint(0, files[0], patch=patches[0])], masses, "patches")
    if len(files) == 1 and masses:
        files = files * len(masses)
    if len(masses) == 1 and len(files) > 1 and not patches:
        return _placed([ScanPoint(0, file, masses[0]) for file in files], [], "files")
    return _placed([ScanPoint(0, file, patch=loaded) for file in files], masses, "files")


def _of_patchset(file: str, patchset: Patchset, wanted: list[str] | None) -> list[ScanPoint]:
    chosen = [patchset.choose(key).operations for key in wanted or ()]
    return [
        ScanPoint(0, file, patch=patchset, name=point.name, values=point.values)
        for point in patchset.points
        if not chosen or any(point.operations is operations for operations in chosen)
    ]


def _middle(value: float | str) -> float | None:
    """A patchset's value as a number, if it is one or a range such as "90-110"."""
    if not isinstance(value, str):
        return value
    ends = re.fullmatch(r"\s*(-?\d+\.?\d*)\s*(?:-\s*(-?\d+\.?\d*)\s*)?", value)
    return (float(ends[1]) + float(ends[2] or ends[1])) / 2 if ends else None


def _placed(points: list[ScanPoint], masses: list[float], what: str) -> ScanPoints:
    """x is each point's mass, or else the one or two numbers that vary among their paths."""
    if len(masses) == len(points):
        points = [point._replace(mass=mass) for point, mass in zip(points, masses, strict=True)]
        return _sorted(points, masses, ("Mass",))
    if masses:
        raise ValueError(
            f"--mass has {counted(len(masses), 'value')} for {len(points)} {what}; give one for"
            " each, or give one card"
        )
    texts = [point.name or os.path.abspath(point.path) for point in points]
    if len(points) > 1:
        folder = os.path.dirname(os.path.commonprefix(texts))
        texts = [text.removeprefix(folder + os.sep) for text in texts]
    else:
        texts = [points[0].name or points[0].path]
    columns, order = _varying(texts), [float(i + 1) for i in range(len(points))]
    usable = [xs for xs in columns if len(set(xs) - {None}) == len(points)]
    example = (usable[0] if usable else order)[:3]
    how = (
        f"give x for each of the {what}, in their order: --mass"
        f" {' '.join(f'{x:.10g}' for x in example)}{' ...' * (len(points) > 3)}"
    )
    if len(columns) == 1 and usable:
        return _sorted(points, usable[0], ("Mass",))
    # A script may count on the last number in files' names, and must not get another in its place.
    last_tells = bool(usable) and usable[-1] == _numbers_from_the_end(texts)[0]
    if (what != "files" or not last_tells) and (pairs := _over_a_plane(columns)):
        points = [x._replace(values=pair) for x, pair in zip(points, pairs, strict=True)]
        points.sort(key=lambda point: point.values)
        return _sorted(points, sorted(x for x, _ in pairs), ("First mass", "Second mass"))
    problem = f"more than one number varies among the {what} {abridged(texts, 3)}"
    if len(columns) < 2:
        problem = f"no number tells the {what} apart"
    elif last_tells:
        raise ValueError(f"{problem}; {how}")
    say("note", f"{problem}, so x is their order, from 1. Or {how}")
    return _sorted(points, order, ("Point",))


def _over_a_plane(columns: list[Column]) -> list[tuple[float, float]]:
    """Each point's two numbers, if just two vary, tell all apart, and do not lie on a line."""
    if len(columns) != 2:
        return []
    pairs = [(x, y) for x, y in zip(*columns, strict=True) if x is not None and y is not None]
    return pairs if len(set(pairs)) == len(columns[0]) and fills_plane(np.array(pairs)) else []


def _numbers_from_the_end(texts: Sequence[str]) -> list[Column]:
    """Each text's last number, then each one's last but one, and so on."""
    rows = [[float(x.replace("p", ".")) for _, x in _NUMBER.findall(text)] for text in texts]
    return list(itertools.zip_longest(*(filter(math.isfinite, row[::-1]) for row in rows)))


def _varying(texts: Sequence[str]) -> list[Column]:
    """The different columns of numbers that vary, from left to right. A lone text has its last."""
    columns = _numbers_from_the_end(texts)
    if len(texts) == 1:
        return columns[:1]
    # The last numbers of M500_ctau10 and M600 are not one quantity, and the words before them tell.
    names = [_NUMBER.findall(os.path.basename(text)) for text in texts]
    words = {found[-1][0].lower() for found in names if found}
    unlike = len(words) > 1 and len({len(found) for found in names if found}) > 1
    varying = (xs for xs in reversed(columns) if unlike or len(set(xs) - {None}) > 1)
    return list(dict.fromkeys(varying))


def _sorted(
    points: list[ScanPoint],
    xs: Sequence[float | None],
    labels: tuple[str, ...],
    from_patchset: bool = False,
) -> ScanPoints:
    points = [point._replace(x=x or 0.0) for point, x in zip(points, xs, strict=True)]
    return ScanPoints(sorted(points, key=lambda point: point.x), labels, from_patchset)
