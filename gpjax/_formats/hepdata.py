"""Limits as a HEPData submission."""

import importlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpjax._formats import contours, saving
from gpjax._formats.band import Band, Limits, ScanResult, band_from

_SUBMISSION, _TABLE = "submission.yaml", "limits.yaml"
_CONTOURS = {"Observed": "observed_contour.yaml", "Expected": "expected_contour.yaml"}
# The first line of every file. It tells a folder of ours from someone's own submission.
_MARK = "# Written by gpjax.\n"
# HEPData's sign for a missing value.
_MISSING = "-"
# HEPData refuses text that reads as a range, such as "90-110", and wants its two ends instead.
_END = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RANGE = re.compile(rf"\s*({_END})\s*[-–]\s*({_END})\s*")

# Each independent variable's label, and its values.
Axes = Sequence[tuple[str, Sequence[float | str] | np.ndarray]]


def write_hepdata(
    folder: str | os.PathLike[str],
    x: ArrayLike | ScanResult,
    expected: Limits | None = None,
    observed: Limits | None = None,
    *,
    label: str | tuple[str, str] = "Mass",
    scale: ArrayLike | None = None,
    unit: str | None = None,
) -> None:
    """Write limits against `x` as a HEPData submission. It needs the `hepdata` extra.

    Arguments:
        folder: Where to write. It must be new, or empty, or hold only a submission that this
            function wrote before.
        x: The mass, or other value, of each point; or a `Scan`, which holds its limits too.
        expected: Each point's band from -2σ to 2σ: a list of results of `expected_limit`, one
            result of its `vmap`, or an array [points, 5].
        observed: Each point's observed limit, in any of those forms. None for a blind analysis.
        label: The name of x, with any unit in square brackets. A scan over pairs takes two.
        scale: What s = 1 is, such as a cross section: one number, or one for each point. The table
            then has the limits times that, and that as the theory's prediction.
        unit: The unit of `scale`.

    Returns:
        None. The folder then holds `submission.yaml` and `limits.yaml`, and for a scan over pairs
        the observed and expected contours of s = 1, where there are any.

    >>> import tempfile, os
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gpjax.write_hepdata(folder, [200], [[1, 2, 3, 4, 5]], [2.5], label="Mass [GeV]")
    ...     sorted(os.listdir(folder))
    ['limits.yaml', 'submission.yaml']
    """
    labels = list(label) if isinstance(label, tuple | list) else [label]
    if not all(isinstance(text, str) and text.strip() for text in labels):
        raise ValueError(f"label is {label!r:.80}; give a name such as 'Mass [GeV]'")
    band = band_from(x, expected, observed).with_scale(scale, unit)
    columns = band.x.reshape(len(band.x), -1).T
    if len(columns) == 2 and isinstance(label, str):
        labels = [_numbered(label, 1), _numbered(label, 2)]
    if len(labels) != len(columns):
        raise ValueError(f"label is {label!r:.80}; give one name for each value of a point")
    axes = list(zip(labels, columns, strict=True))
    write(Path(folder), axes, band, labels if len(labels) == 2 else ())


def _numbered(label: str, number: int) -> str:
    name, *unit = _header(label).values()
    return " ".join([f"{name} {number}", *(f"[{x}]" for x in unit)])


def check_folder(folder: Path) -> None:
    """Raise whatever would stop `write`."""
    _yaml()
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"{str(nearest)!r} is not a folder that a submission can be written in")
    for path in sorted(folder.iterdir()) if folder.exists() else ():
        if not _is_ours(path):
            raise ValueError(
                f"the folder {str(folder)!r} holds other files, such as {path.name!r};"
                " give a new or empty one"
            )


def _is_ours(path: Path) -> bool:
    """A write that was cut short may have left a draft, or in earlier versions an empty file."""
    if not path.is_file() or path.is_symlink():
        return False
    if path.name in (_SUBMISSION, _TABLE, *_CONTOURS.values()):
        with path.open("rb") as file:
            return _MARK.encode().startswith(file.read(len(_MARK)))
    return path.name.startswith(saving.DRAFT)


def write(folder: Path, axes: Axes, band: Band, plane: Sequence[str] = ()) -> None:
    """A band over pairs gets its contours too, with the labels `plane`."""
    check_folder(folder)
    tables = [_limits(axes, band), *(_contours(band, plane) if plane else ())]
    files: dict[str, list[object]] = {x.about["data_file"]: [x.content] for x in tables}
    files[_SUBMISSION] = [{"comment": "CLs upper limits."}, *(x.about for x in tables)]
    texts = {
        name: _MARK + _yaml().safe_dump_all(documents, sort_keys=False, default_flow_style=None)
        for name, documents in files.items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    saving.replace({folder / name: text.encode() for name, text in texts.items()})
    for path in folder.iterdir():
        if path.name not in files and _is_ours(path):
            path.unlink()


class _Table(NamedTuple):
    about: dict[str, Any]  # its entry in the submission
    content: dict[str, object]

    @classmethod
    def of(cls, name: str, description: str, file: str, x: object, y: object) -> "_Table":
        about = {"name": name, "description": description, "data_file": file, "keywords": []}
        return cls(about, {"independent_variables": x, "dependent_variables": y})


def _limits(axes: Axes, band: Band) -> _Table:
    band, units = band.scaled(), {"units": band.unit} if band.unit else {}
    on = band.name if band.scale is None else "the signal's rate"
    order = np.argsort(band.x.reshape(len(band.x), -1)[:, 0], kind="stable")
    independent = [
        {"header": _header(label), "values": [_independent(values[i]) for i in order]}
        for label, values in axes
    ]
    columns: dict[str, Sequence[object]]
    columns = {"Expected": [_with_errors(row) for row in band.expected[order]]}
    if band.observed is not None:
        columns = {"Observed": [{"value": _value(x)} for x in band.observed[order]], **columns}
    dependent = [
        {
            "header": {"name": f"{band.level}upper limit on {on}", **units},
            "qualifiers": _qualifiers(kind, band),
            "values": values,
        }
        for kind, values in columns.items()
    ]
    if band.scale is not None:
        theory = [{"value": _value(x)} for x in band.scale[order]]
        dependent.append({"header": {"name": "Predicted rate", **units}, "values": theory})
    description = (
        f"{' and '.join(columns).capitalize()} {band.level}upper limits on {on} against"
        f" {' and '.join(label for label, _ in axes)}, by the CLs method"
        f"{band.how and f' ({band.how})'}. The errors on the expected limit are its bands of one"
        " and two standard deviations."
    )
    return _Table.of("Upper limits", description, _TABLE, independent, dependent)


def _contours(band: Band, plane: Sequence[str]) -> Iterator[_Table]:
    for kind, limits in (("Observed", band.observed), ("Expected", band.expected[:, 2])):
        if limits is None or not (pieces := contours.contour(band.x, limits)):
            continue
        x, y = ([{"value": _value(v)} for v in column] for column in np.concatenate(pieces).T)
        dependent = [
            {"header": _header(plane[1]), "qualifiers": _qualifiers(kind, band), "values": y}
        ]
        description = (
            f"{kind} {band.level}exclusion contour in {plane[0]} and {plane[1]}: where the upper"
            " limit equals the predicted signal, interpolated linearly in its logarithm."
        )
        if len(pieces) > 1:
            numbers = [{"value": k} for k, piece in enumerate(pieces, 1) for _ in piece]
            dependent.append({"header": {"name": "Piece"}, "values": numbers})
            description += f" It has {len(pieces)} pieces, which are numbered."
        independent = [{"header": _header(plane[0]), "values": x}]
        yield _Table.of(f"{kind} contour", description, _CONTOURS[kind], independent, dependent)


def _qualifiers(kind: str, band: Band) -> list[dict[str, str]]:
    level = [] if band.cl is None else [{"name": "CL", "value": band.level.removesuffix(" CL ")}]
    return [{"name": "Limit", "value": kind}, *level]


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
