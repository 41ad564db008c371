"""Finds and reads the histograms that a card's `shapes` lines point to."""

import io
import os
import posixpath
from collections.abc import Mapping
from contextlib import ExitStack
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpjax._formats.datacard import th1
from gpjax._formats.datacard.header import Header
from gpjax._formats.datacard.text import Line
from gpjax._model.description import check_size

if TYPE_CHECKING:
    from uproot import ReadOnlyDirectory

DATA = "data_obs"
# The card's folder, or the files of its archive by their paths from there.
Folder = str | Mapping[str, bytes]
_DATA_FRAMES = (".csv", ".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")


class Histogram(NamedTuple):
    """Without its flow bins. `label` names it, and `line` is the `shapes` line that led to it."""

    values: np.ndarray
    variances: np.ndarray
    label: str
    line: Line
    axis: th1.SavedAxis

    @property
    def integral(self) -> float:
        return float(self.values.sum())

    @property
    def shown_integral(self) -> float:
        """ROOT's own, which leaves out the bins that a saved range hides."""
        return float(self.values[self.axis.shown].sum())


class Histograms(ExitStack):
    """Keeps each ROOT file open until it exits."""

    def __init__(self, header: Header, folder: Folder, mass: str | None, notes: list[str]) -> None:
        super().__init__()
        self._header, self._folder, self._mass, self._notes = header, folder, mass, notes
        self._files: dict[str, ReadOnlyDirectory] = {}
        self._sizes: dict[str, Histogram] = {}
        self._narrowed = False

    def source(self, process: str, bin_name: str) -> Line | None:
        """The `shapes` line that serves, or None for plain counting."""
        shapes = self._header.shapes
        for key in ((process, bin_name), ("*", bin_name), (process, "*"), ("*", "*")):
            if key in shapes:
                return None if shapes[key].words[0] == "FAKE" else shapes[key]
        if shapes and process != DATA:
            raise self._header.lines["shapes"].error(
                f"no shapes line covers process {process!r} in bin {bin_name!r};"
                f" for a counting bin, add: shapes * {bin_name} FAKE"
            )
        return None

    def find(
        self, process: str, bin_name: str, variation: str = "", optional: bool = False
    ) -> Histogram | None:
        """None for plain counting, or if an `optional` variation is not there."""
        line = self.source(process, bin_name)
        if line is None or (optional and len(line.words) < 3):
            return None
        if variation and len(line.words) < 3:
            raise line.error(
                f"{variation} needs a pattern with $SYSTEMATIC at the end of this line"
            )
        words = {"$PROCESS": process, "$CHANNEL": bin_name, "$SYSTEMATIC": variation}
        path, name = (self._filled(line, line.words[i], words) for i in (0, 2 if variation else 1))
        if path.lower().partition(":")[0].endswith(_DATA_FRAMES):
            raise line.error(f"{path} is a data frame; only TH1 histograms are modelled")
        if ":" in name:
            raise line.error(
                f"{name} is in a RooWorkspace or a TTree; only TH1 histograms are modelled"
            )
        file = self._open(line, path)
        histogram = None if file is None else _read(line, file, name, f"{name!r} in {path}")
        if histogram is None:
            if optional:
                return None
            if file is None:
                raise line.error(f"there is no file {path}, here or beside the card")
            raise line.error(f"{path} has no histogram {name!r}")
        first = self._sizes.setdefault(bin_name, histogram)
        if len(first.values) != len(histogram.values):
            raise line.error(
                f"{histogram.label} has {len(histogram.values)} bins,"
                f" and {first.label} has {len(first.values)}"
            )
        shown, size = len(histogram.values[histogram.axis.shown]), len(histogram.values)
        if shown < size and not self._narrowed:
            self._narrowed = True
            self._notes.append(
                f"line {line.number}: {histogram.label} was saved with a range on its axis. All its"
                f" {size} bins count here, but Combine's integral would have only {shown}; clear"
                " the range of each histogram before saving it"
            )
        return histogram

    def axis(self, bin_name: str) -> tuple[tuple[float, ...] | None, str]:
        """The edges and the title of the first histogram that was found for this bin."""
        first = self._sizes.get(bin_name)
        return (None, "") if first is None else (first.axis.edges(), first.axis.title)

    def _filled(self, line: Line, pattern: str, words: dict[str, str]) -> str:
        if "$MASS" in pattern and self._mass is None:
            raise line.error(f"{pattern} needs a mass; give --mass, or mass= in Python")
        for key, word in {**words, "$MASS": self._mass or ""}.items():
            pattern = pattern.replace(key, word)
        return pattern

    def _open(self, line: Line, path: str) -> "ReadOnlyDirectory | None":
        """None if there is no such file."""
        if path not in self._files:
            place: str | bytes | None
            if isinstance(self._folder, str):
                place = next(filter(os.path.isfile, (path, os.path.join(self._folder, path))), None)
            else:
                place = self._folder.get(posixpath.normpath(path))
            if place is None:
                return None
            uproot = import_uproot()
            try:
                # Given a name, uproot would also take it for an address or for an object's path.
                file = open(place, "rb") if isinstance(place, str) else io.BytesIO(place)  # noqa: SIM115
                self.enter_context(file)
                self._files[path] = self.enter_context(uproot.open(file, use_threads=False))
            except Exception as error:
                raise line.error(f"{path} cannot be read as a ROOT file: {_why(error)}") from None
        return self._files[path]


def import_uproot() -> ModuleType:
    try:
        import uproot
    except ImportError:
        raise ModuleNotFoundError(
            "a datacard's histograms need uproot, from the extra gpjax-limits[root]: "
            "pip install uproot",
            name="uproot",
        ) from None
    return uproot


def _why(error: Exception) -> str:
    """uproot raises errors of many types, and of many lines, for a damaged file."""
    return str(error).strip().partition("\n")[0][:100] or type(error).__name__


def _read(line: Line, file: "ReadOnlyDirectory", name: str, label: str) -> Histogram | None:
    try:
        key = file.key(name)
        if (kind := key.classname()) in th1.CONTENTS:
            chunk, _ = key.get_uncompressed_chunk_cursor()
            values, variances, axis, buffered = th1.unpack(bytes(chunk.raw_data), kind)
    except KeyError:
        return None
    except Exception as error:
        raise line.error(f"{label} cannot be read: {_why(error)}") from None
    if kind not in th1.CONTENTS:
        raise line.error(f"{label} is a {kind}; only TH1 histograms are modelled")
    if not (np.isfinite(values).all() and np.isfinite(variances).all()):
        raise line.error(f"{label} holds a value or an error that is not finite")
    if buffered > 0:
        raise line.error(
            f"{label} was saved with {buffered:g} entries still in its buffer, and not in its bins;"
            " call its BufferEmpty(1) before you write it"
        )
    check_size(len(values))
    return Histogram(values, variances, label, line, axis)
