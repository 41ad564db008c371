"""A TH1 from the bytes in which ROOT stores it.

uproot would build some thirty objects for each histogram, which takes fifteen times as long.
"""

import struct
from typing import NamedTuple

import numpy as np

CONTENTS = {
    "TH1C": "i1",
    "TH1S": ">i2",
    "TH1I": ">i4",
    "TH1L": ">i8",
    "TH1F": ">f4",
    "TH1D": ">f8",
}
# Bits of a TObject: whether an axis's range applies, and whether a process's id follows the bits.
_AXIS_RANGE, _REFERENCED = 1 << 11, 1 << 4


class SavedAxis(NamedTuple):
    """`uneven` has the edges, unless the bins are equal. `shown` is the range that was set."""

    title: str
    size: int
    low: float
    high: float
    uneven: np.ndarray
    shown: slice

    def edges(self) -> tuple[float, ...] | None:
        """None unless they rise, as they need not in a histogram that only counts by index."""
        edges = self.uneven.astype(float)
        with np.errstate(all="ignore"):
            if len(edges) != self.size + 1:
                edges = np.linspace(self.low, self.high, self.size + 1)
            return tuple(edges.tolist()) if (np.diff(edges) > 0).all() else None


class _Cursor:
    def __init__(self, data: bytes, at: int, end: int) -> None:
        self.data, self.at, self.end = data, at, end

    def take(self, layout: str) -> tuple:
        start, self.at = self.at, self.at + struct.calcsize(f">{layout}")
        return struct.unpack_from(f">{layout}", self.data, start)

    def array(self, dtype: str) -> np.ndarray:
        values = np.frombuffer(self.data, dtype, self.take("I")[0], self.at)
        self.at += values.nbytes
        return values

    def text(self) -> str:
        (size,) = self.take("B")
        (size,) = self.take("I") if size == 255 else (size,)
        return self.take(f"{size}s")[0].decode(errors="replace")

    def inner(self) -> "_Cursor":
        """Skips an object, and points into it. It starts with a 30-bit length and a version."""
        start = self.at
        self.at = start + 4 + self.take("I")[0] % 2**30
        return _Cursor(self.data, start + 6, self.at)


def unpack(data: bytes, kind: str) -> tuple[np.ndarray, np.ndarray, SavedAxis, float]:
    """The values, their variances, the axis, and the number of entries that are in no bin yet."""
    # A TH1D is a TH1 and then an array.
    outer = _Cursor(data, 6, len(data))
    own, values = outer.inner(), outer.array(CONTENTS[kind])
    for _ in ("TNamed", "TAttLine", "TAttFill", "TAttMarker"):
        own.inner()
    (cells,) = own.take("i")
    x, *_ = (own.inner() for _ in ("fXaxis", "fYaxis", "fZaxis"))
    # Two short integers and eight doubles lie before fContour, and fSumw2 follows it.
    own.take("2h8d")
    _, squares = own.array(">f8"), own.array(">f8")
    if len(values) != cells or len(squares) not in (0, cells) or cells < 3:
        raise ValueError("its arrays do not match its number of bins")
    # fOption and fFunctions lie before fBuffer, whose first number is negative once it is emptied.
    own.text()
    own.inner()
    size, _ = own.take("iB")
    buffered = own.take("d")[0] if 0 < size <= (own.end - own.at) // 8 else 0.0
    values = values[1:-1].astype(float)
    # Without stored weights, ROOT takes a bin's size for its variance.
    variances = np.fmax(squares[1:-1], 0.0) if len(squares) else abs(values)
    return values, variances, _axis(x, len(values)), buffered


def _axis(cursor: _Cursor, size: int) -> SavedAxis:
    named, _ = cursor.inner(), cursor.inner()
    *_, bits = named.take("hII")
    named.take("H" if bits & _REFERENCED else "")
    _, title = named.text(), named.text()
    _, low, high = cursor.take("idd")
    uneven, (first, last) = cursor.array(">f8"), cursor.take("ii")
    shown = slice(max(first, 1) - 1, last) if bits & _AXIS_RANGE else slice(None)
    return SavedAxis(title, size, low, high, uneven, shown)
