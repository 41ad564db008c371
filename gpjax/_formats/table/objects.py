"""A JSON table: one object with a list for each column, and perhaps a matrix."""

import re
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from gpjax._formats import json_text
from gpjax._formats.table.cells import EITHER, tidy
from gpjax._formats.table.columns import column_of, plain
from gpjax._formats.table.text import Sheet, check_size

_MOST_KEYS = 100
# Published errors and matrices are each rounded, to two digits at worst.
_ROUNDING = 0.05


class JsonSettings(NamedTuple):
    """What a JSON table holds beside its columns."""

    prior: object = None
    correlation: object = None
    covariance: object = None


_KEYS = {"prior": "prior", "correlation": "corr|correlations?", "covariance": "cov|covariance"}


def sheet_from_json(text: str, signal: str | None) -> tuple[Sheet, JsonSettings]:
    """`signal` picks one of several signals that stand under their names."""
    content = _parsed(text)
    settings = {}
    for name, pattern in _KEYS.items():
        keys = [key for key in content if re.fullmatch(f"({pattern})(matrix)?", plain(key))]
        if len(keys) > 1:
            raise ValueError(f"the keys {keys[0]!r} and {keys[1]!r} both mean {name}; keep one")
        settings[name] = content.pop(keys[0]) if keys else None
    named = [k for k, v in content.items() if column_of(k) == "signal" and isinstance(v, dict)]
    if named or signal is not None:
        key = named[0] if named else "signal"
        content[key] = _chosen(content[key] if named else {}, signal)
    content = {
        key: value
        for key, value in content.items()
        if key and (value is not None or column_of(key) not in ("observed", "name"))
    }
    lengths = {k: len(v) for k, v in content.items() if isinstance(v, list) and column_of(k)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{key!r} has {length}" for key, length in lengths.items())
        raise ValueError(f"the lists differ in length ({listed}); give one entry per channel")
    size = max(lengths.values(), default=1)
    if size > 1 and any(
        plain(key) in ("observed", "obs", "names") and key not in lengths for key in content
    ):
        raise ValueError("'observed' and 'names' must be lists, with one entry per channel")
    check_size(size)
    columns = [
        [_text(key, x) for x in value] if key in lengths else [_text(key, value)] * size
        for key, value in content.items()
    ]
    rows = {i: list(row) for i, row in enumerate(zip(*columns, strict=True), 1)}
    return Sheet(list(content), rows), JsonSettings(**settings)


def _parsed(text: str) -> dict[str, Any]:
    content = json_text.parse(text, object_pairs_hook=_no_repeats)
    if not isinstance(content, dict):
        raise ValueError("JSON must be one object, with lists under 'signal' and 'background'")
    if len(content) > _MOST_KEYS:
        raise ValueError(f"the JSON has over {_MOST_KEYS} keys; give a list for each column")
    return content


def _no_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    seen: dict[str, object] = {}
    for key, value in pairs:
        if key in seen:
            raise ValueError(f"the key {key!r} stands twice; keep one")
        seen[key] = value
    return seen


def _chosen(signals: dict[str, object], name: str | None) -> object:
    if name is None and len(signals) == 1:
        name = next(iter(signals))
    if name not in signals:
        problem = "there are several signals" if name is None else f"there is no signal {name!r}"
        choices = f"choose one of {', '.join(signals):.300}" if signals else "none has a name"
        raise ValueError(f"{problem}; {choices} (--point NAME, or read_table's signal=)")
    return signals[name]


def _text(key: str, value: object) -> str:
    if value is None or isinstance(value, str):
        return tidy(value or "")
    text = repr(value)
    # A JSON number's point is decimal, whatever the text in other cells suggests.
    return text + "0" if EITHER.fullmatch(text.lstrip("-")) and column_of(key) != "name" else text


def correlated(settings: JsonSettings, sigma: np.ndarray) -> dict[str, np.ndarray]:
    """`Model`'s arguments from a correlation or a covariance. `sigma` is the table's own error."""
    if settings.covariance is None:
        if settings.correlation is None:
            return {}
        if not sigma.any():
            raise ValueError("'correlation' needs the errors too; add 'background_sigma'")
        return {"correlation": _matrix("correlation", settings.correlation, len(sigma))}
    if settings.correlation is not None:
        raise ValueError("there is both a 'correlation' and a 'covariance'; keep one")
    matrix = _matrix("covariance", settings.covariance, len(sigma))
    variances = np.diag(matrix)
    if (bad := (variances < 0) | ((variances == 0) & matrix.any(axis=1))).any():
        at = np.argmax(bad)
        raise ValueError(f"'covariance' has {variances[at]:g} on its diagonal, in row {at + 1}")
    root = np.sqrt(variances)
    if sigma.any() and (bad := ~np.isclose(sigma, root, rtol=_ROUNDING, atol=0)).any():
        at = np.argmax(bad)
        raise ValueError(
            f"row {at + 1} has an error of {sigma[at]:g}, but 'covariance' gives {root[at]:g};"
            " put the whole error in the matrix, and leave the other out"
        )
    scale = np.where(root > 0, root, 1)
    correlation = matrix / scale[:, None] / scale[None, :]
    np.fill_diagonal(correlation, 1)
    return {"background_sigma": root, "correlation": correlation}


def _matrix(name: str, rows: object, size: int) -> np.ndarray:
    def is_line(x: object) -> TypeGuard[list[list[float]]]:
        return isinstance(x, list) and len(x) == size

    if not (is_line(rows) and all(map(is_line, rows))):
        raise ValueError(f"{name!r} must be {size} lists of {size} numbers, one for each channel")
    for i, row in enumerate(rows, 1):
        for x in row:
            if type(x) not in (int, float) or not abs(x) < 1e300:
                raise ValueError(f"{name!r} has {x!r:.40} in row {i}; give a finite number")
    return np.array(rows, float)
