"""Patches, which add a signal to a workspace, and patchsets, which hold one for each point."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from gpjax._formats.json_text import parse
from gpjax._formats.table.text import decode
from gpjax._formats.workspace.document import Node, dump
from gpjax._model.names import abridged

MAX_BYTES = 1_000_000_000
# Each `copy` can double the workspace, so their sum is capped.
_MOST_COPIED = 50_000_000

# A point's name, or its values.
PointKey = str | float | Sequence[float | str]


class Patch(NamedTuple):
    """RFC 6902 operations, their origin for messages, and the digests of their workspace."""

    operations: Node
    origin: str
    digests: Mapping[str, str] = {}


class PatchsetPoint(NamedTuple):
    name: str
    values: tuple[float | str, ...]
    operations: Node


class Patchset(NamedTuple):
    """Each point has one value for each of `labels`."""

    labels: tuple[str, ...]
    points: list[PatchsetPoint]
    origin: str
    digests: Mapping[str, str]

    def listing(self) -> str:
        return abridged([point.name for point in self.points])

    def choose(self, key: PointKey) -> Patch:
        """By a point's name, or by its values."""
        found = [point for point in self.points if isinstance(key, str) and point.name == key]
        found = found or [point for point in self.points if _has_values(point, key)]
        if len(found) != 1:
            raise ValueError(
                f"{self.origin}: {len(found) or 'no'} points are {key!r:.80};"
                f" the points are {self.listing()}"
            )
        return Patch(found[0].operations, self.origin, self.digests)


# A file, or what such a file holds: a list of operations, or a patchset.
Loadable = str | os.PathLike[str] | Sequence[object] | Mapping[str, object] | Patch | Patchset
PatchLike = Loadable | tuple[Loadable, PointKey]


def _has_values(point: PatchsetPoint, key: PointKey) -> bool:
    wanted = key.split(",") if isinstance(key, str) else np.ravel(np.array(key, object))
    try:
        pairs = zip(point.values, wanted, strict=True)
        return all(x == (y if isinstance(x, str) else float(y)) for x, y in pairs)
    except (TypeError, ValueError):
        return False


def load_patch(given: Loadable) -> Patch | Patchset:
    """From a file, or from what such a file holds."""
    if isinstance(given, Patch | Patchset):
        return given
    is_path = isinstance(given, str | os.PathLike)
    origin = os.fspath(given) if isinstance(given, str | os.PathLike) else "patch"
    try:
        if is_path:
            with open(origin, "rb") as file:
                data = file.read(MAX_BYTES + 1)
            if len(data) > MAX_BYTES:
                raise ValueError(f"the file is over the limit of {MAX_BYTES // 10**6:,} MB")
        # The patch objects of jsonpatch and of pyhf keep their operations in `patch`.
        root = Node(parse(decode(data, []) if is_path else dump(getattr(given, "patch", given))))
        if isinstance(root.value, list):
            return Patch(root, origin)
        if not isinstance(root.value, dict) or "patches" not in root.value:
            raise root.wrong("a patch, which is a list of operations, or a patchset")
        return _patchset(root, origin)
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None


def _metadata(node: Node, *required: str) -> dict[str, Node]:
    """It may hold any keys besides."""
    return node.fields(required, node.value if isinstance(node.value, dict) else ())


def _patchset(root: Node, origin: str) -> Patchset:
    top = root.fields(("metadata", "patches"), ("version",))
    metadata = _metadata(top["metadata"], "digests", "labels")
    labels = tuple(label.text() for label in metadata["labels"].items())
    digests = {k: v.text() for k, v in metadata["digests"].fields((), ("sha256", "md5")).items()}
    if not digests:
        raise metadata["digests"].wrong("the workspace's sha256 or md5")
    points: dict[str, PatchsetPoint] = {}
    for item in top["patches"].items():
        fields = item.fields(("metadata", "patch"))
        own = _metadata(fields["metadata"], "name", "values")
        name, given = own["name"].text(), own["values"].items()
        if name in points:
            raise own["name"].error(f"two patches are called {name!r}")
        if len(given) != len(labels):
            raise own["values"].wrong(f"one value for each of the labels {', '.join(labels)}")
        values = tuple(x.value if isinstance(x.value, str) else x.number() for x in given)
        points[name] = PatchsetPoint(name, values, fields["patch"])
    return Patchset(labels, list(points.values()), origin, digests)


def chosen(given: PatchLike) -> Patch:
    """The patch that `read`'s argument stands for."""
    key = None
    match given:
        case [first, second] if type(given) in (tuple, list) and not isinstance(second, dict):
            given, key = cast(tuple[Loadable, PointKey], (first, second))
    loaded = load_patch(given)
    if isinstance(loaded, Patch):
        if key is not None:
            raise ValueError(f"{loaded.origin}: this is a single patch, so it has no points")
        return loaded
    if key is None:
        raise ValueError(
            f"{loaded.origin}: this is a patchset; choose a point with --point, or with"
            f" patch=(patchset, name) in Python. The points are {loaded.listing()}"
        )
    return loaded.choose(key)


def apply(patch: Patch, workspace: object) -> object:
    """Changes `workspace` in place."""
    import jsonpatch

    if patch.digests:
        text = json.dumps(workspace, sort_keys=True, ensure_ascii=False).encode(errors="replace")
    for algorithm, stated in patch.digests.items():
        digest = hashlib.new(algorithm, text, usedforsecurity=False).hexdigest()
        if digest != stated.lower():
            raise ValueError(
                f"{patch.origin} was made for another workspace: its {algorithm} digest is"
                f" {stated:.64}, and this workspace's is {digest}"
            )
    copied = 0
    # What an operation adds becomes part of the workspace, where a later one may change it.
    for node in Node(parse(dump(patch.operations.value)), patch.operations.place).items(True):
        try:
            if not isinstance(node.value, dict):
                raise TypeError("an operation is an object with op and path")
            if node.value.get("op") == "copy":
                copied += len(dump(jsonpatch.JsonPointer(node.value["from"]).resolve(workspace)))
            if copied > _MOST_COPIED:
                raise ValueError(f"it copies over {_MOST_COPIED // 10**6} MB")
            workspace = jsonpatch.apply_patch(workspace, [node.value], in_place=True)
        except (
            jsonpatch.JsonPatchException,
            jsonpatch.JsonPointerException,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            target = node.value.get("path") if isinstance(node.value, dict) else None
            raise ValueError(
                f"the operation at {node.place} of {patch.origin} cannot be applied"
                f"{f' to {target!s:.100}' if target else ''}: {error!s:.100}"
            ) from None
    return workspace
