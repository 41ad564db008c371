"""The public scan: limits, CLs and the significance at each of many files or models."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import gpjax
from gpjax._analysis import blinding, choice, facts, scanning
from gpjax._analysis.facts import Analysis
from gpjax._analysis.limits import Question
from gpjax._api.scan_result import Scan
from gpjax._formats.read import load, read_alike
from gpjax._methods.method import Method
from gpjax._model.checks import Numbers
from gpjax._model.model import Rooms
from gpjax._notices import Failed, keeping, warn
from gpjax._numerics.settings import own_settings

Point = str | os.PathLike[str] | Mapping[str, Any] | tuple[gpjax.Model, Numbers | None]


def scan(
    points: Mapping[Any, Point],
    *,
    cl: float = 0.95,
    method: Method | None = None,
    parameter: str | None = None,
) -> Scan:
    """Set a limit and its band at each signal point. A point that fails does so alone.

    Arguments:
        points: A dict from each x, a number or a pair of them, to a file or to a pair
            `(model, observed)`. As for `report`, counts may be hidden.
        cl: The confidence level.
        method: As for `upper_limit`. By default each point's is its `default_method`, except
            that all get `Asymptotic()` if any does.
        parameter: As for `upper_limit`.

    Returns:
        A `Scan`, with its rows in the order of `points`.

    >>> found = gpjax.scan({m: (gpjax.Model(600 / m, 5.5), 6) for m in (100, 200)})
    >>> print(found.limit.round(3))
    [1.169 2.338]
    """
    x = _places(points)
    question, names = Question(cl, parameter), [f"x = {key}" for key in points]
    analyses = _read(list(points.values()), names)
    if method is not None:
        for analysis in analyses:
            choice.check(method, *analysis, parameter)
    chosen, _ = scanning.choose_for_all(zip(names, analyses, strict=True), method, parameter)
    signals = [
        scanning.Signal(name, functools.partial(analyses.__getitem__, place))
        for place, name in enumerate(names)
    ]
    rows: list[scanning.Row] = []
    with contextlib.closing(scanning.rows(signals, question, chosen)) as found:
        for row in found:
            if isinstance(row.error, ValueError):
                raise ValueError(f"at {names[row.place]}: {row.error}") from row.error
            rows[row.place :] = [row]

    table = []
    for name, row in zip(names, rows, strict=True):
        with keeping() as more:
            table.append(_entries(row, question))
        for warning in {str(x): x for x in row.warnings + more}.values():
            if isinstance(warning, Failed):
                warning = dataclasses.replace(warning, what=f"result at {name}")
            warn(warning)
    how = scanning.methods_in_words(rows)
    with own_settings():
        columns = [np.array([entries[key] for entries in table]) for key in table[0]]
        return jax.device_put(Scan(x, *columns, _cl=float(cl), _how=how))  # type: ignore[arg-type]


def _places(points: object) -> np.ndarray:
    if not isinstance(points, Mapping) or not points:
        raise ValueError(
            f"points is {points!r:.80}; give a dict from each mass to a file, or to a pair"
            " (model, observed)"
        )
    with contextlib.suppress(TypeError, ValueError):
        x = np.array(list(points), float)
        if x.shape[1:] in ((), (2,)) and np.isfinite(x).all():
            return x
    raise ValueError(
        f"the keys of points are {list(points)!r:.80}; give finite numbers, or pairs of them"
    )


def _read(points: list[Point], names: list[str]) -> list[Analysis]:
    """Files are padded alike, so that they share compiled code."""
    rooms, sources = Rooms(), {}
    for place, point in enumerate(points):
        if isinstance(point, str | os.PathLike | Mapping):
            sources[place] = source = load(point)
            # A workspace is slow to read twice, and its patches seldom differ in size.
            if source.kind == "datacard":
                with keeping():
                    read_alike(rooms, source)
        elif not (isinstance(point, tuple | list) and len(point) == 2) or not isinstance(
            point[0], gpjax.Model
        ):
            raise ValueError(
                f"the point at {names[place]} is a {type(point).__name__}; give a file, or a pair"
                " (model, observed) in which observed may be None"
            )
    return [
        read_alike(rooms, sources[place]) if place in sources else facts.checked(*point)  # type: ignore
        for place, point in enumerate(points)
    ]


def _entries(row: scanning.Row, question: Question) -> dict[str, object]:
    """A point's entry in each of the fields that follow `Scan.x`."""
    unknown = np.full(5, np.nan)
    entries: dict[str, object] = {"limit": np.nan, "expected": unknown, "cls": np.nan}
    entries |= {"expected_cls": unknown, "best_fit": np.nan, "z": np.nan}
    if row.limits is None or row.analysis is None:
        warn(Failed(gpjax.Status.NOT_CONVERGED.name, str(row.error)))
        return entries | {"status": np.int32(gpjax.Status.NOT_CONVERGED)}
    (model, observed), (limit, band, chosen) = row.analysis, row.limits
    entries["expected"] = band.value
    if limit is not None:
        entries |= {"limit": limit.value, "best_fit": limit.best_fit}
    if facts.has_no_acceptance(model):
        entries |= {} if limit is None else {"cls": 1.0, "z": 0.0}
        return entries | {"expected_cls": np.ones(5), "status": np.int32(gpjax.Status.OK)}

    how: dict[str, Any] = {"method": chosen.method, **question.naming}
    data = blinding.for_band(model, observed, question.parameter)
    expected = gpjax.expected_cls(model, 1.0, observed=data, **how)
    entries["expected_cls"], statuses = expected.value, [band.status, expected.status]
    if limit is not None and observed is not None:
        seen = gpjax.cls(model, observed, 1.0, **how)
        excess = gpjax.significance(model, observed, 1.0, **how)
        entries |= {"cls": seen.value, "z": excess.z}
        statuses = [limit.status, *statuses, seen.status, excess.status]
    codes = np.concatenate([np.ravel(np.asarray(status)) for status in statuses])
    return entries | {"status": np.int32(codes[np.argmax(codes > 0)])}
