"""Patches, which add a signal to a workspace, and patchsets, which hold one for each point."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from gpjax._formats import archives
from gpjax._formats.archives import MAX_BYTES
from gpjax._formats.json_text import parse
from gpjax._formats.notes import located
from gpjax._formats.table.text import decode
from gpjax._formats.workspace.document import Node, dump
from gpjax._formats.workspace.parsed import ParsedWorkspace
from gpjax._model.names import abridged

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

    def matching(self, key: PointKey) -> list[PatchsetPoint]:
        """By a point's name, or by its values."""
        found = [point for point in self.points if isinstance(key, str) and point.name == key]
        return found or [point for point in self.points if _has_values(point, key)]

    def choose(self, key: PointKey) -> Patch:
        found = self.matching(key)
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
    if isinstance(given, str | os.PathLike):
        origin = os.fspath(given)
        with open(origin, "rb") as file:
            return _from_file(archives.read_at_most(file, MAX_BYTES + 1), origin)
    with located("patch"):
        # The patch objects of jsonpatch and of pyhf keep their operations in `patch`.
        return _loaded(parse(dump(getattr(given, "patch", given))), "patch")


# A loop over a patchset's points parses it once.
@lru_cache(maxsize=1)
def _from_file(data: bytes, origin: str) -> Patch | Patchset:
    with located(origin):
        if len(data) > MAX_BYTES:
            raise ValueError(f"the file is over the limit of {MAX_BYTES // 10**6:,} MB")
        if archives.is_archive(data):
            raise ValueError("this is an archive; give it in place of the workspace")
        data = archives.gunzipped(data) if archives.is_gzip(data) else data
    return from_bytes(data, origin)


def from_bytes(data: bytes, origin: str) -> Patch | Patchset:
    with located(origin):
        return _loaded(parse(decode(data, [])), origin)


def _loaded(content: object, origin: str) -> Patch | Patchset:
    root = Node(content)
    if isinstance(content, list):
        return Patch(root, origin)
    if not isinstance(content, dict) or "patches" not in content:
        raise root.wrong("a patch, which is a list of operations, or a patchset")
    return _patchset(root, origin)


def _with_one_patch(patchset: Any, key: PointKey) -> Any:
    """A patchset's dict without the other points' operations, which are slow to go through."""
    try:
        points = patchset["patches"]
        hollow = [{**point, "patch": []} for point in points]
        loaded = cast(Patchset, load_patch({**patchset, "patches": hollow}))
    except (LookupError, TypeError):
        return patchset
    for place in map(loaded.points.index, loaded.matching(key)):
        hollow[place] = points[place]
    return {**patchset, "patches": hollow}


def _patchset(root: Node, origin: str) -> Patchset:
    top = root.fields(("metadata", "patches"), ("version",))
    metadata = top["metadata"].fields(("digests", "labels"), None)
    labels = tuple(label.text() for label in metadata["labels"].items())
    digests = {k: v.text() for k, v in metadata["digests"].fields((), ("sha256", "md5")).items()}
    if not digests:
        raise metadata["digests"].wrong("the workspace's sha256 or md5")
    points: dict[str, PatchsetPoint] = {}
    for item in top["patches"].items():
        fields = item.fields(("metadata", "patch"))
        own = fields["metadata"].fields(("name", "values"), None)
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
    if key is not None and isinstance(given, Mapping):
        given = _with_one_patch(given, key)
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


class _Value(dict[str, object]):
    """What an operation adds. jsonpatch would copy all of it, and `_opened` copies enough."""

    def __deepcopy__(self, memo: object) -> "_Value":
        return self


def _opened(root: Any, parts: Sequence[str], own: dict[int, object]) -> Any:
    """`root`, with a copy of each container above the place `parts`, unless it is `own` already."""

    def owned(value: object) -> Any:
        if id(value) not in own and isinstance(value, dict | list):
            value = dict(value) if isinstance(value, dict) else list(value)
            own[id(value)] = value
        return value

    inner = root = owned(root)
    # jsonpatch says what is wrong with a place that does not exist.
    with contextlib.suppress(LookupError, TypeError, ValueError):
        for part in parts[:-1]:
            key = int(part) if isinstance(inner, list) else part
            inner[key] = inner = owned(inner[key])
    return root


def apply(patch: Patch, original: ParsedWorkspace) -> object:
    """The patched content. It shares what is unchanged with the original and with the patch."""
    import jsonpatch

    for algorithm, stated in patch.digests.items():
        if (digest := original.digest(algorithm)) != stated.lower():
            raise ValueError(
                f"{patch.origin} was made for another workspace: its {algorithm} digest is"
                f" {stated:.64}, and this workspace's is {digest}"
            )
    workspace, operations, own, copied = original.content, patch.operations, dict[int, object](), 0
    verbs = [x.value.get("op") for x in operations.items(True) if isinstance(x.value, dict)]
    # A move shifts places between its two steps, and a copy makes one object stand in two.
    if not (shared := "move" not in verbs and "copy" not in verbs):
        workspace = parse(dump(workspace))
        operations = operations._replace(value=parse(dump(operations.value)))
    for node in operations.items(True):
        try:
            if not isinstance(node.value, dict):
                raise TypeError("an operation is an object with op and path")
            operation = dict(node.value)
            if shared and isinstance(operation.get("path"), str):
                workspace = _opened(workspace, jsonpatch.JsonPointer(operation["path"]).parts, own)
                if isinstance(operation.get("value"), dict) and operation.get("op") != "test":
                    operation["value"] = _Value(operation["value"])
            if node.value.get("op") == "copy":
                copied += len(dump(jsonpatch.JsonPointer(node.value["from"]).resolve(workspace)))
            if copied > _MOST_COPIED:
                raise ValueError(f"it copies over {_MOST_COPIED // 10**6} MB")
            workspace = jsonpatch.apply_patch(workspace, [operation], in_place=True)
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
