"""The result of a scan over signal points, and how it prints."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from gpjax._model import checks
from gpjax._numerics.arrays import AnyArray
from gpjax._numerics.status import Status

_STATIC = {"static": True}
# A printed table has at most so many rows.
_MOST_ROWS = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Scan:
    """Limits at many signal points. Every array has a row for each.

    At a point without observed counts, `limit`, `cls`, `best_fit` and `z` are NaN. A point whose
    signal is all zero is not excluded: its limits are infinite, its CLs is 1, and it is OK.

    Attributes:
        x: Each point's mass or other value, or its pair of them.
        limit: The observed upper limit on s.
        expected: The expected limits, [points, 5] from -2σ to 2σ.
        cls: The observed CLs at s = 1.
        expected_cls: The expected CLs at s = 1, [points, 5].
        best_fit: The best s ≥ 0.
        z: The local significance. The marginal likelihood ratio takes it at s = 1.
        status: A `Status`. Where it is not OK, the numbers that failed are NaN.
    """

    x: Array
    limit: Array
    expected: Array
    cls: Array
    expected_cls: Array
    best_fit: Array
    z: Array
    status: Array
    # For figures and tables: the confidence level, and the method in words.
    _cl: float | None = field(default=None, kw_only=True, metadata=_STATIC)
    _how: str = field(default="", kw_only=True, metadata=_STATIC)

    def __repr__(self) -> str:
        status = self.status
        if not isinstance(status, AnyArray) or checks.traced(status) or status.ndim != 1:
            shown = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
            return f"Scan({', '.join(shown)})"
        columns = self.x, self.limit, np.asarray(self.expected)[:, 2], self.cls, self.z
        *values, codes = (np.asarray(x)[:_MOST_ROWS] for x in (*columns, status))
        table = [["x", "limit", "median", "CLs", "z", "status"]] + [
            [", ".join(f"{y:.10g}" for y in np.ravel(x)), *(f"{y:z.4g}" for y in row)]
            + [Status(int(code)).name]
            for x, *row, code in zip(*values, codes, strict=True)
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if len(status) > _MOST_ROWS:
            lines.append(f"and {len(status) - _MOST_ROWS:,} more")
        level = "" if self._cl is None else f" at {100 * self._cl:g}% CL"
        title = f"Scan of {len(status):,} point{'s' * (len(status) != 1)}{level}"
        return "\n".join([title + (self._how and f" ({self._how})"), *lines])
