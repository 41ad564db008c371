"""One way in for tables, datacards and workspaces, which are told apart by their content."""

import os
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpjax._formats import json_text
from gpjax._formats.datacard.card import parse_card, read_card
from gpjax._formats.datacard.header import KEYWORDS
from gpjax._formats.datacard.parameters import Neighbours
from gpjax._formats.notes import located, warn_of
from gpjax._formats.table.rows import table_from
from gpjax._formats.table.text import decode
from gpjax._formats.workspace import document, patches
from gpjax._formats.workspace.workspace import read_workspace
from gpjax._model import checks
from gpjax._model.model import Model, Rooms, from_description

MAX_CARD_BYTES = 50_000_000
_KEYWORD = re.compile(rf"(?:\A|[\r\n])[^\S\r\n]*({'|'.join(KEYWORDS)}|Observation)[^\S\r\n]")
# A card has at least this many different keywords: bin, process and rate.
_LEAST_KEYWORDS = 3
# Enough of a file to see how it starts, in whole characters of UTF-16 and UTF-32.
_HEAD = 4096


class Source(NamedTuple):
    """A file that has been read once, as a pipe must be. `kind` is its format."""

    kind: str
    data: bytes
    path: str


Readable = str | os.PathLike[str] | Mapping[str, object] | Source


def read(
    path: Readable,
    *,
    patch: patches.PatchLike | None = None,
    mass: float | None = None,
    measurement: str | None = None,
) -> tuple[Model, np.ndarray | None]:
    """A model and its observed counts, from a table, a Combine datacard or a pyhf workspace.

    A file without a signal opens too, for `combine` or for a fit at s = 0.

    Arguments:
        path: The file, whose content tells its format, or a workspace as a dict.
        patch: For a workspace: a JSON patch or its file, or a pair of a patchset or its file and
            a point's name or values.
        mass: For a datacard: the value of `$MASS`, and of `MH` in a formula.
        measurement: For a workspace: the name of the measurement. The default is the first.

    Returns:
        The model, and the observed counts, which are None if the file has none.

    >>> model, observed = gpjax.read("examples/datacard.txt")
    >>> model.names, observed
    (('ee', 'mumu', 'control'), array([ 4,  7, 52]))
    """
    return read_alike({}, path, patch=patch, mass=mass, measurement=measurement)


def read_alike(
    rooms: Rooms,
    path: Readable,
    *,
    patch: patches.PatchLike | None = None,
    mass: float | None = None,
    measurement: str | None = None,
    neighbours: Neighbours | None = None,
) -> tuple[Model, np.ndarray | None]:
    """`read`, with the model padded to the largest that `rooms` has seen with the same channels.

    So the points of a scan share compiled code, whatever processes and nuisances some lack.
    A card in a combination has `neighbours`.
    """
    source = load(path)
    for name, value, kind in (
        ("patch", patch, "workspace"),
        ("measurement", measurement, "workspace"),
        ("mass", mass, "datacard"),
    ):
        if value is not None and source.kind != kind:
            raise ValueError(
                f"{source.path}: this is a {source.kind}; only a {kind} takes a {name}"
            )
    if source.kind == "table":
        return table_from(source.data, source.path)

    chosen = None if patch is None else patches.chosen(patch)
    where, notes = source.path, list[str]()
    with located(where):
        text = decode(source.data, notes)
        if source.kind == "workspace":
            content = json_text.parse(text)
        if chosen is not None:
            content, where = patches.apply(chosen, content), f"{where}, once patched"
    with located(where):
        if source.kind == "datacard":
            card, folder = parse_card(text, notes), os.path.dirname(source.path)
            description, observed = read_card(
                card, folder, _mass_text(mass), neighbours or Neighbours(), notes
            )
        else:
            description, observed = read_workspace(content, measurement, notes)
        model = from_description(description, rooms)
    warn_of(where, notes)
    return model, None if observed is None else _counts(observed)


def _counts(observed: np.ndarray) -> np.ndarray:
    """As integers if they are whole but for rounding, as after a histogram was scaled and back."""
    whole = np.round(observed)
    if np.allclose(observed, whole, rtol=1e-9, atol=0) and (whole < 2**53).all():
        return whole.astype(int)
    return observed


def load(path: Readable) -> Source:
    if isinstance(path, Source):
        return path
    if not isinstance(path, Mapping | str | bytes | os.PathLike):
        raise ValueError(f"path is {path!r:.80}; give a file's path, or a workspace as a dict")
    name = "workspace" if isinstance(path, Mapping) else os.fsdecode(path)
    with located(name):
        if isinstance(path, Mapping):
            return Source("workspace", document.dump(dict(path)).encode(), name)
        data = _contents(name)
        return Source(_kind(data), data, name)


def _contents(path: str) -> bytes:
    with open(path, "rb") as file:
        head = file.read(_HEAD)
        is_json = re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*\{", head)
        limit, kind = (patches.MAX_BYTES, "workspace") if is_json else (MAX_CARD_BYTES, "datacard")
        too_large = os.fstat(file.fileno()).st_size > limit
        data = head if too_large else head + file.read(limit + 1 - len(head))
    if too_large or len(data) > limit:
        raise ValueError(f"the file is over the limit of {limit // 10**6:,} MB for a {kind}")
    return data


def _kind(data: bytes) -> str:
    """Whatever is neither a card nor a workspace is left to the reader of tables."""
    if data.startswith(b"root\0"):
        raise ValueError("this is a ROOT file; give the datacard that points to it")
    text = decode(data, [])
    if re.match(r"\s*[{\[]", text):
        if re.search(r'"channels"\s*:\s*\[\s*\{', text):
            return "workspace"
        if re.search(r'"op"\s*:', text) and re.search(r'"path"\s*:', text):
            raise ValueError("this is a patch; give its workspace, and this file as the patch")
        if re.search(r'"poi"\s*:|"modifiers"\s*:', text):
            return "workspace"
    seen = set()
    for match in _KEYWORD.finditer(text):
        seen.add(match[1])
        if len(seen) >= _LEAST_KEYWORDS:
            return "datacard"
    return "table"


def _mass_text(mass: float | None) -> str | None:
    if mass is None:
        return None
    value = checks.array("mass", mass)
    if checks.traced(value) or value.ndim or not np.isfinite(value):
        raise ValueError(f"mass is {mass!r:.80}; give one finite number")
    return repr(float(value)).removesuffix(".0")
