"""JSON, with errors that say where the text went wrong."""

import json
from collections.abc import Callable


def parse(
    text: str, object_pairs_hook: Callable[[list[tuple[str, object]]], object] | None = None
) -> object:
    """`json.loads`, raising only ValueError."""
    try:
        return json.loads(text, object_pairs_hook=object_pairs_hook)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: bad JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
