"""A file's bytes, and its format, which its content tells."""

import os
import re
from collections.abc import Mapping
from typing import NamedTuple

from gpjax._formats import archives
from gpjax._formats.datacard.header import KEYWORDS
from gpjax._formats.notes import located
from gpjax._formats.table.text import decode
from gpjax._formats.workspace import parsed

MAX_CARD_BYTES = 50_000_000
_KEYWORD = re.compile(rf"(?:\A|[\r\n])[^\S\r\n]*({'|'.join(KEYWORDS)}|Observation)[^\S\r\n]")
# A card has at least this many different keywords: bin, process and rate.
_LEAST_KEYWORDS = 3
# Enough of a file to see how it starts, in whole characters of UTF-16 and UTF-32.
_HEAD = 4096
_LARGE_KINDS = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*\{|\x1f\x8b|PK\x03\x04|.{257}ustar", re.S)


class Source(NamedTuple):
    """A file that has been read once, as a pipe must be. `kind` is its format.

    An archive's `data` are still packed. A card from one has the files `beside` it, by their paths
    from the card's folder.
    """

    kind: str
    data: bytes
    path: str
    beside: Mapping[str, bytes] | None = None


Readable = str | os.PathLike[str] | Mapping[str, object] | Source


def load(path: Readable) -> Source:
    if isinstance(path, Source):
        return path
    if not isinstance(path, Mapping | str | bytes | os.PathLike):
        raise ValueError(f"path is {path!r:.80}; give a file's path, or a workspace as a dict")
    if isinstance(path, Mapping):
        metadata = path.get("metadata")
        kind = "hs3" if isinstance(metadata, Mapping) and "hs3_version" in metadata else "workspace"
        with located(kind):
            return Source(kind, parsed.as_bytes(path), kind)
    name = os.fsdecode(path)
    with located(name):
        data = _contents(name)
        if archives.is_archive(data):
            return Source("archive", data, name)
        if archives.is_gzip(data):
            data = archives.gunzipped(data)
            _check_size(data[:_HEAD], len(data))
        kind = kind_of(data)
        if kind == "root":
            raise ValueError("this is a ROOT file; give the datacard that points to it")
        if kind == "patch":
            raise ValueError("this is a patch; give its workspace, and this file as the patch")
        return Source(kind, data, name)


def _contents(path: str) -> bytes:
    with open(path, "rb") as file:
        head = file.read(_HEAD)
        limit = _check_size(head, os.fstat(file.fileno()).st_size)
        data = head + archives.read_at_most(file, limit + 1 - len(head))
    _check_size(head, len(data))
    return data


def _check_size(head: bytes, size: int) -> int:
    """Gives the limit for a file that starts so."""
    large = _LARGE_KINDS.match(head)
    limit, kind = (archives.MAX_BYTES, "workspace") if large else (MAX_CARD_BYTES, "datacard")
    if size > limit:
        raise ValueError(f"the file is over the limit of {limit // 10**6:,} MB for a {kind}")
    return limit


def kind_of(data: bytes) -> str:
    """Whatever is no other format is left to the reader of tables."""
    if data.startswith(b"root\0"):
        return "root"
    text = decode(data, [])
    if re.match(r"\s*[{\[]", text):
        if re.search(r'"channels"\s*:\s*\[\s*\{', text):
            return "workspace"
        if re.search(r'"op"\s*:', text) and re.search(r'"path"\s*:', text):
            return "patch"
        if re.search(r'"hs3_version"\s*:|"histfactory_dist"|"analyses"\s*:', text):
            return "hs3"
        if re.search(r'"poi"\s*:|"modifiers"\s*:', text):
            return "workspace"
    seen = set()
    for match in _KEYWORD.finditer(text):
        seen.add(match[1])
        if len(seen) >= _LEAST_KEYWORDS:
            _check_size(data[:_HEAD], len(data))
            return "datacard"
    return "table"
