"""The likelihoods in an archive: each model's file, with the patchset that was made for it."""

import os
import posixpath
import re
from functools import lru_cache
from typing import NamedTuple

from gpjax._formats import archives
from gpjax._formats.notes import located
from gpjax._formats.sources import Source, kind_of
from gpjax._formats.workspace import patches
from gpjax._formats.workspace.parsed import ParsedWorkspace
from gpjax._formats.workspace.patches import Patch, Patchset, PatchsetPoint, PointKey
from gpjax._model.names import abridged
from gpjax._notices import Refusal

_TABLES = (".csv", ".tsv")


class Member(NamedTuple):
    """`name` is the path in the archive of the patchset, or of the model's file if it has none."""

    name: str
    source: Source
    patchset: Patchset | None = None


def pick(archive: Source, member: str | None = None, point: PointKey | None = None) -> Member:
    """The one likelihood whose path is or holds `member`, and that has the `point`, if given."""
    found = every = members(archive)
    if member is not None:
        paths = [(x, (x.name, x.source.path.removeprefix(f"{archive.path}:"))) for x in found]
        found = [x for x, own in paths if member in own]
        found = found or [x for x, own in paths if any(str(member) in path for path in own)]
    if point is not None:
        found = [x for x in found if x.patchset and x.patchset.matching(point)] or found
    if len(found) == 1:
        return found[0]
    listed = abridged([x.name for x in found or every], 40)
    reason = f"it holds {len(found)} likelihoods" if found else f"nothing in it is {member!r:.80}"
    raise Refusal(
        f"{archive.path}: {reason}",
        f"choose one with member=, from {listed}",
        f"choose one with --member, from {listed}",
    )


def members(archive: Source) -> list[Member]:
    with located(archive.path):
        return _members(archive.data, archive.path)


# A loop over an archive's points unpacks it once.
@lru_cache(maxsize=1)
def _members(data: bytes, path: str) -> list[Member]:
    files = archives.files_in(data)
    kinds = {name: _kind(name, content) for name, content in files.items()}
    models = [name for name in files if kinds[name] in ("workspace", "hs3", "datacard")]
    tables = [name for name in files if kinds[name] == "table"]
    models = models or [name for name in tables if name.endswith(_TABLES) or len(files) == 1]
    if not models:
        listed = f", only {abridged(list(files))}" if files else ""
        raise ValueError(f"the archive holds no workspace, datacard or table{listed}")

    sources = {name: Source(kinds[name], files[name], f"{path}:{name}") for name in models}
    for name in (name for name in models if kinds[name] == "datacard"):
        folder = posixpath.dirname(name) or "."
        beside = {posixpath.relpath(f"/{x}", f"/{folder}"): files[x] for x in files}
        sources[name] = sources[name]._replace(beside=beside)
    given = {
        name: patches.from_bytes(files[name], name) for name in files if kinds[name] == "patch"
    }
    found = _paired({x: sources[x] for x in models if kinds[x] == "workspace"}, given)
    patched = {member.source.path for member in found}
    found += [Member(name, x) for name, x in sources.items() if x.path not in patched]
    return sorted(found, key=lambda member: member.name)


def _kind(name: str, content: bytes) -> str:
    """Empty for a README, whose examples may look like a model, and for what is not text."""
    if posixpath.basename(name).lower().startswith("readme"):
        return ""
    try:
        return kind_of(content)
    except ValueError:
        return ""


def _paired(workspaces: dict[str, Source], given: dict[str, Patch | Patchset]) -> list[Member]:
    """A patchset goes with the workspace of its digest, and plain patches with the one beside."""
    opened: dict[str, ParsedWorkspace] = {}

    def fits(name: str, patchset: Patchset) -> bool:
        with located(name):
            opened[name] = opened.get(name) or ParsedWorkspace(workspaces[name].data)
        return all(opened[name].digest(x) == y.lower() for x, y in patchset.digests.items())

    found, loose = [], dict[str, list[PatchsetPoint]]()
    for name, patch in given.items():
        near = [x for x in workspaces if posixpath.dirname(x) == posixpath.dirname(name)]
        lone = near if len(near) == 1 else [*workspaces] if len(workspaces) == 1 else []
        if isinstance(patch, Patchset):
            # Where no digest fits, the lone workspace's error says so when a point is read.
            fitting = (x for x in [*near, *workspaces] if len(workspaces) > 1 and fits(x, patch))
            if (owner := next(fitting, None) or next(iter(lone), None)) is not None:
                found.append(Member(name, workspaces[owner], patch))
        elif lone:
            point = re.sub(r"^patch[._-]", "", os.path.splitext(posixpath.basename(name))[0])
            loose.setdefault(lone[0], []).append(PatchsetPoint(point, (), patch.operations))
    patched = {member.source.path for member in found}
    for name, points in loose.items():
        if workspaces[name].path not in patched:
            found.append(Member(name, workspaces[name], Patchset((), points, name, {})))
    return found
