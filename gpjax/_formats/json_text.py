"""JSON, with errors that say where the text went wrong."""

import json
from typing import Any


def parse(text: str, **options: Any) -> Any:
    """`json.loads`, raising only ValueError."""
    try:
        return json.loads(text, **options)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: bad JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
