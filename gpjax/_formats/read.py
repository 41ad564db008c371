"""One way in for tables, datacards and workspaces, which are told apart by their content."""

import os
from numbers import Real
from typing import Any

import numpy as np

from gpjax._formats import json_text, members
from gpjax._formats.datacard.card import parse_card, read_card
from gpjax._formats.datacard.parameters import Neighbours
from gpjax._formats.hs3.analysis import read_hs3
from gpjax._formats.notes import located, warn_of
from gpjax._formats.sources import Readable, Source, load
from gpjax._formats.table.rows import table_from
from gpjax._formats.table.text import decode
from gpjax._formats.workspace import parsed, patches
from gpjax._formats.workspace.padding import leave_room
from gpjax._formats.workspace.workspace import read_workspace
from gpjax._model import checks
from gpjax._model.constraints import Room
from gpjax._model.model import Model, Rooms, from_description


def read(
    path: Readable,
    *,
    patch: patches.PatchLike | patches.PointKey | None = None,
    mass: float | None = None,
    measurement: str | None = None,
    member: str | None = None,
) -> tuple[Model, np.ndarray | None]:
    """A model and its observed counts, from a table, a datacard, a workspace or an HS3 file.

    A file without a signal opens too, for `combine` or for a fit at s = 0.

    Arguments:
        path: The file, whose content tells its format, or a workspace as a dict. It may be packed
            by gzip, or be in a tar or zip archive.
        patch: For a workspace: a JSON patch or its file, or a pair of a patchset or its file and
            a point's name or values. For an archive that holds a patchset: the name or the values.
        mass: For a datacard: the value of `$MASS`, and of `MH` in a formula.
        measurement: For a workspace: the name of the measurement. The default is the first.
            For an HS3 file: the name of the analysis. The default is that of the observed data.
        member: For an archive of several likelihoods: the path of one, or a part of that path.

    Returns:
        The model, and the observed counts, which are None if the file has none.

    >>> model, observed = gpjax.read("examples/datacard.txt")
    >>> model.names, observed
    (('ee', 'mumu', 'control'), array([ 4,  7, 52]))
    """
    return read_alike({}, path, patch=patch, mass=mass, measurement=measurement, member=member)


def read_alike(
    rooms: Rooms,
    path: Readable,
    *,
    patch: patches.PatchLike | patches.PointKey | None = None,
    mass: float | None = None,
    measurement: str | None = None,
    member: str | None = None,
    neighbours: Neighbours | None = None,
) -> tuple[Model, np.ndarray | None]:
    """`read`, with the model padded to the largest that `rooms` has seen with the same channels.

    So the points of a scan share compiled code, whatever processes and nuisances some lack.
    A card in a combination has `neighbours`.
    """
    source = load(path)
    if source.kind == "archive":
        source, patch = _unpacked(source, member, patch)
    elif member is not None:
        raise ValueError(
            f"{source.path}: this is {_in_words(source.kind)}; only an archive has members"
        )
    for name, value, kinds in (
        ("patch", patch, ("workspace",)),
        ("measurement", measurement, ("workspace", "hs3")),
        ("mass", mass, ("datacard",)),
    ):
        if value is not None and source.kind not in kinds:
            first, *others = map(_in_words, kinds)
            raise ValueError(
                f"{source.path}: this is {_in_words(source.kind)}; only {first} takes a {name}"
                + "".join(f", as does {other}" for other in others)
            )
    if source.kind == "table":
        return table_from(source.data, source.path)

    chosen = None if patch is None else patches.chosen(patch)  # type: ignore[arg-type]
    where, notes = source.path, list[str]()
    if source.kind == "workspace":
        with located(where):
            original = parsed.kept(source.data) if chosen else parsed.ParsedWorkspace(source.data)
            content, notes = original.content, [*original.notes]
            if chosen is not None:
                content, where = patches.apply(chosen, original), f"{where}, once patched"
    with located(where):
        if source.kind == "datacard":
            card = parse_card(decode(source.data, notes), notes)
            folder = os.path.dirname(source.path) if source.beside is None else source.beside
            description, observed = read_card(
                card, folder, _mass_text(mass), neighbours or Neighbours(), notes
            )
        elif source.kind == "hs3":
            content = json_text.parse(decode(source.data, notes))
            description, observed = read_hs3(content, measurement, notes)
        else:
            description, observed = read_workspace(content, original, measurement, notes)
        if chosen is not None:
            sizes = tuple(len(region.channels) for region in description.regions)
            leave_room(rooms.setdefault((sizes, None), Room()), description)
        model = from_description(description, rooms)
    warn_of(where, notes)
    return model, None if observed is None else _counts(observed)


def _in_words(kind: str) -> str:
    return "an HS3 file" if kind == "hs3" else f"a {kind}"


def _unpacked(archive: Source, member: str | None, patch: Any) -> tuple[Source, Any]:
    """The model's file and its patch, which is a point of the archive's or else the user's own."""
    words = patch if isinstance(patch, list | tuple) and patch else [patch]
    is_point = all(isinstance(x, Real) for x in words) or (
        isinstance(patch, str)
        and (
            not os.path.exists(patch)
            or any(x.patchset and x.patchset.matching(patch) for x in members.members(archive))
        )
    )
    name, source, patchset = members.pick(archive, member, patch if is_point else None)
    if is_point and patchset is None:
        raise ValueError(
            f"{archive.path}: {name} has no patchset, so it has no point {patch!r:.80}, and no"
            " file has that name"
        )
    return source, (patchset, patch) if is_point else patch


def _counts(observed: np.ndarray) -> np.ndarray:
    """As integers if they are whole but for rounding, as after a histogram was scaled and back."""
    whole = np.round(observed)
    if np.allclose(observed, whole, rtol=1e-9, atol=0) and (whole < 2**53).all():
        return whole.astype(int)
    return observed


def _mass_text(mass: float | None) -> str | None:
    if mass is None:
        return None
    value = checks.array("mass", mass)
    if checks.traced(value) or value.ndim or not np.isfinite(value):
        raise ValueError(f"mass is {mass!r:.80}; give one finite number")
    return repr(float(value)).removesuffix(".0")
