"""Finds and reads the histograms that a card's `shapes` lines point to."""

import os
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from gpjax._formats.datacard.header import Header
from gpjax._formats.datacard.text import Line
from gpjax._model.builder import check_size

DATA = "data_obs"
_DATA_FRAMES = (".csv", ".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")


class Histogram(NamedTuple):
    """Without its flow bins. `label` names it, and `line` is the `shapes` line that led to it."""

    values: np.ndarray
    variances: np.ndarray
    label: str
    line: Line

    @property
    def integral(self) -> float:
        return float(self.values.sum())


class Histograms(ExitStack):
    """Keeps each ROOT file open until it exits."""

    def __init__(self, header: Header, folder: str, mass: str | None) -> None:
        super().__init__()
        self._header, self._folder, self._mass = header, folder, mass
        self._files: dict[str, Any] = {}
        self._sizes: dict[str, Histogram] = {}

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
        return histogram

    def _filled(self, line: Line, pattern: str, words: dict[str, str]) -> str:
        if "$MASS" in pattern and self._mass is None:
            raise line.error(f"{pattern} needs a mass; give --mass, or mass= in Python")
        for key, word in {**words, "$MASS": self._mass or ""}.items():
            pattern = pattern.replace(key, word)
        return pattern

    def _open(self, line: Line, path: str) -> Any:
        """None if there is no such file."""
        place = next(filter(os.path.isfile, (path, os.path.join(self._folder, path))), None)
        if place is not None and path not in self._files:
            uproot = _uproot()
            try:
                # Given a name, uproot would also take it for an address or for an object's path.
                file = self.enter_context(open(place, "rb"))  # noqa: SIM115
                self._files[path] = self.enter_context(uproot.open(file))
            except Exception as error:
                raise line.error(f"{path} cannot be read as a ROOT file: {_why(error)}") from None
        return self._files.get(path)


def _uproot() -> Any:
    try:
        import uproot
    except ImportError:
        raise ModuleNotFoundError(
            "a datacard's histograms need uproot: pip install 'gpjax-limits[root]'", name="uproot"
        ) from None
    return uproot


def _why(error: Exception) -> str:
    """uproot raises errors of many types, and of many lines, for a damaged file."""
    return str(error).strip().partition("\n")[0][:100] or type(error).__name__


def _read(line: Line, file: Any, name: str, label: str) -> Histogram | None:
    try:
        kind = file.classname_of(name)
        if kind.startswith("TH1"):
            found = file[name]
            values, variances = (np.array(x, float) for x in (found.values(), found.variances()))
    except KeyError:
        return None
    except Exception as error:
        raise line.error(f"{label} cannot be read: {_why(error)}") from None
    if not kind.startswith("TH1"):
        raise line.error(f"{label} is a {kind}; only TH1 histograms are modelled")
    if not (np.isfinite(values).all() and np.isfinite(variances).all()):
        raise line.error(f"{label} holds a value or an error that is not finite")
    check_size(len(values))
    # Without stored weights, ROOT takes a bin's size for its variance.
    return Histogram(values, abs(variances), label, line)
