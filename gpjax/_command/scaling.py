"""--scale and --unit: what s = 1 is, as one number or as a theory's table against mass."""

import argparse
from collections.abc import Mapping, Sequence

import numpy as np

from gpjax._analysis.text import printable
from gpjax._formats.table.numbers import read_numbers

# The keys of --json that are values of s.
_SCALED = "limit", "error", "expected", "best_fit", "lower", "upper"


def table_path(options: argparse.Namespace) -> str | None:
    """The file after --scale, if that is no number."""
    return options.scale if isinstance(vars(options).get("scale"), str) else None


def at_points(options: argparse.Namespace, x: Sequence[float]) -> np.ndarray | None:
    """A scan's scale at each x. A table is interpolated linearly in its logarithm."""
    if (path := table_path(options)) is None:
        return None if options.scale is None else np.full(len(x), options.scale)
    mass, value = _table(path)
    for outside in (y for y in x if not mass[0] <= y <= mass[-1]):
        raise ValueError(
            f"--scale: {path} runs from {mass[0]:.10g} to {mass[-1]:.10g}, and a point is at"
            f" {outside:.10g}"
        )
    return np.exp(np.interp(x, mass, np.log(value)))


def _table(path: str) -> np.ndarray:
    """Its first two columns, by ascending mass."""
    rows = read_numbers(path).values[:, :2]
    if len(np.unique(rows[:, 0])) < len(rows) or not np.all(rows[:, 1] > 0):
        raise ValueError(f"--scale: {path} must give each mass once, with a positive value")
    return rows[np.argsort(rows[:, 0])].T


def scaled_json(
    values: Mapping[str, object], scale: float | None, unit: str | None
) -> dict[str, object]:
    """The keys that the flags add beside `values`."""
    if scale is None:
        return {}

    def times(x: object) -> object:
        return list(map(times, x)) if isinstance(x, list) else x and x * scale  # type: ignore[operator]

    scaled = {key: times(values[key]) for key in _SCALED if key in values}
    return {"scale": float(scale), "unit": unit, "scaled": scaled}


def lines(options: argparse.Namespace, entries: Mapping[str, object]) -> list[tuple[str, str]]:
    """Labelled lines with the `entries` in the unit, if there is a scale."""
    if options.scale is None:
        return []
    unit = f" {printable(options.unit)}" if options.unit else ""
    values = ((name, np.ravel(np.asarray(x)) * options.scale) for name, x in entries.items())
    return [("scale", f"s = 1 is {options.scale:.6g}{unit}")] + [
        (f"scaled {name}", ", ".join(f"{y:z.4g}" for y in x) + unit) for name, x in values
    ]
