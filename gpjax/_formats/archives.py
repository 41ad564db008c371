"""Packed files, as likelihoods are published: gzip, tar and zip. Nothing is written to disk."""

import gzip
import io
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

MAX_BYTES = 1_000_000_000
MAX_MEMBERS = 10_000
# Past this size, data that shrank by more than this ratio are no model. JSON shrinks by about 25.
_LARGE, _MOST_RATIO = 100_000_000, 300
# A download may wrap an archive of packed files.
_MOST_LEVELS = 3
_GZIP, _ZIP, _TAR_BLOCK, _CHUNK = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06"), 512, 2**20
_ZIP_ENTRY = b"PK\x01\x02"
_TOO_MANY = f"the archive has over the limit of {MAX_MEMBERS:,} members"
_CUT_OFF = "the file is cut off or damaged, as by a download that stopped; fetch it again"


def read_at_most(file: IO[bytes], limit: int) -> bytes:
    """In pieces, since `file.read(limit)` would ask for that much memory at once."""
    data = io.BytesIO()
    while chunk := file.read(min(_CHUNK, limit - data.tell())):
        data.write(chunk)
    return data.getvalue()


def is_gzip(data: bytes) -> bool:
    return data.startswith(_GZIP)


def is_archive(data: bytes) -> bool:
    """Whether it holds several files by their names."""
    head = _head(data)
    return head.startswith(_ZIP) or head[257:263] in (b"ustar\0", b"ustar ")


def _head(data: bytes) -> bytes:
    if not is_gzip(data):
        return data[:_TAR_BLOCK]
    with _whole(), _Unpacking(data, MAX_BYTES) as file:
        return file.read(_TAR_BLOCK)


class _Unpacking(gzip.GzipFile):
    """Refuses a bomb as soon as it shows, however much is asked for at once."""

    def __init__(self, data: bytes, limit: int) -> None:
        self._packed, self._limit = io.BytesIO(data), limit
        super().__init__(fileobj=self._packed)

    def read(self, size: int | None = -1) -> bytes:
        plain, size = io.BytesIO(), self._limit + 1 if size is None or size < 0 else size
        while chunk := super().read(min(_CHUNK, size - plain.tell())):
            _check_size(self.tell(), self._packed.tell(), self._limit)
            plain.write(chunk)
        return plain.getvalue()


def gunzipped(data: bytes, limit: int = MAX_BYTES) -> bytes:
    with _whole(), _Unpacking(data, limit) as file:
        return file.read()


def files_in(data: bytes) -> dict[str, bytes]:
    """An archive's files by their paths, with packed ones unpacked, and without a Mac's own."""
    found: dict[str, bytes] = {}
    waiting, count, size = [("", data, 0)], 0, 0
    while waiting:
        path, content, level = waiting.pop()
        if level > _MOST_LEVELS:
            raise ValueError(f"{path:.100} is packed more than {_MOST_LEVELS} levels deep")
        archive = is_archive(content)
        if is_gzip(content) and (not archive or _head(content).startswith(_ZIP)):
            content = gunzipped(content, MAX_BYTES - size)
            size += len(content)
            waiting.append((path.removesuffix(".gz"), content, level + 1))
            continue
        if not archive:
            found[path] = content
            continue
        with _whole():
            for name, length, file in _entries(content):
                count, size = count + 1, size + length
                if count > MAX_MEMBERS:
                    raise ValueError(_TOO_MANY)
                _check_size(size, len(data), MAX_BYTES)
                name = posixpath.normpath(posixpath.join(path, name))
                if file is not None and not _is_a_macs(name):
                    waiting.append((name, read_at_most(file, length), level + 1))
    if "[Content_Types].xml" in found or "mimetype" in found:
        raise ValueError("the file is not text; save a workbook as CSV, TSV or JSON")
    return dict(sorted(found.items()))


def _entries(data: bytes) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    """Each member's name and size, and its contents unless it is a folder or a link."""
    if not data.startswith(_ZIP):
        stream = _Unpacking(data, MAX_BYTES) if is_gzip(data) else io.BytesIO(data)
        with stream, tarfile.open(fileobj=stream, mode="r:") as tar:
            for member in tar:
                yield member.name, member.size, tar.extractfile(member) if member.isreg() else None
            # tarfile takes a missing header for the end, which a whole archive marks with zeros.
            # gzip checks its sum only at the very end.
            whole = stream.tell() == tar.offset + _TAR_BLOCK
            if not whole or stream.read().strip(b"\0"):
                raise ValueError(_CUT_OFF)
        return
    # zipfile would list them all before it gave the first.
    if data.count(_ZIP_ENTRY) > MAX_MEMBERS:
        raise ValueError(_TOO_MANY)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for info in archive.infolist():
            # The other methods have no bound on what one step unpacks.
            if info.flag_bits & 1 or info.compress_type not in (0, zipfile.ZIP_DEFLATED):
                raise ValueError(
                    f"{info.filename!r:.100} is encrypted, or packed by a method other than zip's"
                    " usual one; unpack the archive first"
                )
            with archive.open(info) as file:
                yield info.filename, info.file_size, None if info.is_dir() else file


def _is_a_macs(path: str) -> bool:
    name = posixpath.basename(path)
    return name.startswith("._") or name == ".DS_Store" or "__MACOSX" in path.split("/")


def _check_size(unpacked: int, packed: int, limit: int) -> None:
    if unpacked > limit:
        raise ValueError(f"unpacked, the file is over the limit of {limit // 10**6:,} MB")
    if unpacked > max(_LARGE, _MOST_RATIO * packed):
        raise ValueError(
            f"unpacked, the file is over {_LARGE // 10**6} MB and over the limit of {_MOST_RATIO}"
            " times its packed size; if it is a model, unpack it first"
        )


@contextmanager
def _whole() -> Iterator[None]:
    try:
        yield
    except (
        EOFError,
        NotImplementedError,
        OSError,
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise ValueError(_CUT_OFF) from None
