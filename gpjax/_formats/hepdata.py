"""Limits as a HEPData submission."""

import importlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from gpjax._formats.band import Band, Limits, band_from

_SUBMISSION, _TABLE = "submission.yaml", "limits.yaml"
# The first line of both files. It tells a folder of ours from someone's own submission.
_MARK = "# Written by gpjax.\n"
# HEPData's sign for a missing value.
_MISSING = "-"
# HEPData refuses text that reads as a range, such as "90-110", and wants its two ends instead.
_END = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RANGE = re.compile(rf"\s*({_END})\s*[-–]\s*({_END})\s*")


def write_hepdata(
    folder: str | os.PathLike[str],
    x: ArrayLike,
    expected: Limits,
    observed: Limits | None = None,
    *,
    label: str = "Mass",
) -> None:
    """Write limits against `x` as a HEPData submission. It needs the `hepdata` extra.

    Arguments:
        folder: Where to write. It must be new, or empty, or hold only a submission that this
            function wrote before.
        x: The mass, or other value, of each point.
        expected: Each point's band from -2σ to 2σ: a list of results of `expected_limit`, one
            result of its `vmap`, or an array [points, 5].
        observed: Each point's observed limit, in any of those forms. None for a blind analysis.
        label: The name of x, with any unit in square brackets.

    Returns:
        None. The folder then holds `submission.yaml` and `limits.yaml`.

    >>> import tempfile, os
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gpjax.write_hepdata(folder, [200], [[1, 2, 3, 4, 5]], [2.5], label="Mass [GeV]")
    ...     sorted(os.listdir(folder))
    ['limits.yaml', 'submission.yaml']
    """
    if not isinstance(label, str) or not label.strip():
        raise ValueError(f"label is {label!r:.80}; give a name such as 'Mass [GeV]'")
    band = band_from(x, expected, observed)
    write(Path(folder), [(label, band.x)], band)


def check_folder(folder: Path) -> None:
    """Raise whatever would stop `write`."""
    _yaml()
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"{str(nearest)!r} is not a folder that a submission can be written in")
    for path in sorted(folder.iterdir()) if folder.exists() else ():
        ours = path.name in (_SUBMISSION, _TABLE) and path.is_file() and not path.is_symlink()
        if not (ours and path.read_bytes().startswith(_MARK.encode())):
            raise ValueError(
                f"the folder {str(folder)!r} holds other files, such as {path.name!r};"
                " give a new or empty one"
            )


def write(
    folder: Path,
    axes: Sequence[tuple[str, Sequence[float | str] | np.ndarray]],
    band: Band,
    how: str = "",
) -> None:
    """`axes` pairs each independent variable's label with its values. `how` names the method."""
    check_folder(folder)
    order = np.argsort(band.x, kind="stable")
    independent = [
        {"header": _header(label), "values": [_independent(values[i]) for i in order]}
        for label, values in axes
    ]
    columns: dict[str, Sequence[object]]
    columns = {"Expected": [_with_errors(row) for row in band.expected[order]]}
    if band.observed is not None:
        columns = {"Observed": [{"value": _value(x)} for x in band.observed[order]], **columns}
    level = [] if band.cl is None else [{"name": "CL", "value": band.level.removesuffix(" CL ")}]
    dependent = [
        {
            "header": {"name": f"{band.level}upper limit on s"},
            "qualifiers": [{"name": "Limit", "value": kind}, *map(dict, level)],
            "values": values,
        }
        for kind, values in columns.items()
    ]
    against = " and ".join(label for label, _ in axes)
    table = {
        "name": "Upper limits",
        "description": f"{' and '.join(columns).capitalize()} {band.level}upper limits on s against"
        f" {against}, by the CLs method{how and f' ({how})'}. The errors on the expected limit are"
        " its bands of one and two standard deviations.",
        "data_file": _TABLE,
        "keywords": [],
    }
    files: dict[str, list[object]] = {
        _TABLE: [{"independent_variables": independent, "dependent_variables": dependent}],
        _SUBMISSION: [{"comment": "CLs upper limits."}, table],
    }
    texts = {
        name: _MARK + _yaml().safe_dump_all(documents, sort_keys=False, default_flow_style=None)
        for name, documents in files.items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode())


def _yaml() -> ModuleType:
    try:
        return importlib.import_module("yaml")
    except ImportError:
        raise ImportError(
            "HEPData needs PyYAML, from the extra gpjax-limits[hepdata]: pip install pyyaml"
        ) from None


def _header(label: str) -> dict[str, str]:
    with_units = re.fullmatch(r"(.*\S)\s*\[([^\[\]$]+)\]", label.strip())
    return {"name": with_units[1], "units": with_units[2]} if with_units else {"name": str(label)}


def _independent(x: float | str) -> dict[str, float | str]:
    if not isinstance(x, str):
        return {"value": _value(x)}
    if not (ends := _RANGE.fullmatch(x)):
        return {"value": x}
    low, high = map(float, ends.groups())
    if -np.inf < low <= high < np.inf:
        return {"low": low, "high": high}
    # Such as "600-100", which may be two masses. HEPData lets a dash pass where a hyphen does not.
    return {"value": f"{ends[1]}–{ends[2]}"}


def _value(x: float) -> float | str:
    """Twelve digits drop the noise that a subtraction leaves."""
    return float(f"{x:.12g}") if np.isfinite(x) else _MISSING


def _with_errors(row: np.ndarray) -> dict[str, object]:
    """Errors are offsets from the median. HEPData refuses them if all are zero."""
    errors = {
        f"{k} s.d.": {"minus": _value(row[2 - k] - row[2]), "plus": _value(row[2 + k] - row[2])}
        for k in (1, 2)
        if np.isfinite(row[[2 - k, 2, 2 + k]]).all()
    }
    entry: dict[str, object] = {"value": _value(row[2])}
    if any(any(sides.values()) for sides in errors.values()):
        entry["errors"] = [{"label": label, "asymerror": sides} for label, sides in errors.items()]
    return entry
