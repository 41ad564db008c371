"""Files that are read as the parts of one combination."""

import os
from collections.abc import Mapping

from gpjax._formats.read import read


def read_parts(parts: Mapping[str, object], separate: object) -> dict[str, object]:
    """The parts by their labels, with a `(model, observed)` pair in place of each file."""
    return {
        label: read(part) if isinstance(part, str | os.PathLike | Mapping) else part
        for label, part in parts.items()
    }
