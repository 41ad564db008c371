"""JSON with its place, so that every error can say where."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

# Squares and ratios of numbers under this stay finite.
LARGEST = 1e100


class Node(NamedTuple):
    """A value of any JSON type, and its JSON pointer."""

    value: Any
    place: str = ""

    def error(self, reason: str) -> ValueError:
        return ValueError(f"{self.place}: {reason}" if self.place else reason)

    def wrong(self, wanted: str) -> ValueError:
        return self.error(f"found {json.dumps(self.value):.60}; give {wanted}")

    def fields(
        self, required: Collection[str], optional: Collection[str] | None = ()
    ) -> dict[str, "Node"]:
        """With `optional` None, the object may have any keys besides."""
        if not isinstance(self.value, dict):
            raise self.wrong(f"an object with {', '.join(required)}")
        for key in required:
            if key not in self.value:
                raise self.error(f"the key {key!r} is missing")
        for key in self.value:
            if optional is not None and key not in required and key not in optional:
                known = ", ".join([*required, *optional])
                raise self.error(f"the key {key!r:.60} is unknown; the keys are {known}")
        return {key: Node(value, f"{self.place}/{key}") for key, value in self.value.items()}

    def items(self, empty: bool = False) -> list["Node"]:
        if not isinstance(self.value, list) or not (self.value or empty):
            raise self.wrong("a list" if empty else "a list that is not empty")
        return [Node(value, f"{self.place}/{i}") for i, value in enumerate(self.value)]

    def item(self, place: int) -> "Node":
        return Node(self.value[place], f"{self.place}/{place}")

    def named(
        self, required: Collection[str], optional: Collection[str] | None = (), empty: bool = False
    ) -> dict[str, dict[str, "Node"]]:
        """A list of objects, by their names."""
        found: dict[str, dict[str, Node]] = {}
        for item in self.items(empty):
            fields = item.fields(("name", *required), optional)
            name = fields["name"].text()
            if name in found:
                raise item.error(f"the name {name!r} is at {found[name]['name'].place} already")
            found[name] = fields
        return found

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("a string")
        return self.value

    def number(self) -> float:
        if type(self.value) not in (int, float) or not abs(self.value) < LARGEST:
            raise self.wrong("a finite number")
        return float(self.value)

    def numbers(self, size: int | None = None, each: str = "bin") -> np.ndarray:
        values = self.value
        plain = isinstance(values, list) and all(type(x) is float for x in values)
        if not (plain and values and sum(map(abs, values)) < LARGEST):
            values = [item.number() for item in self.items()]
        if size is not None and len(values) != size:
            raise self.error(f"there are {len(values)} numbers; give {size}, one for each {each}")
        return np.array(values)

    def require(self, good: np.ndarray, wanted: str) -> None:
        """Of the items of a list."""
        if not good.all():
            raise self.items()[int(np.argmin(good))].wrong(wanted)


def dump(value: object) -> str:
    """Python's objects as JSON. NumPy's arrays and numbers may be among them."""

    def plain(x: object) -> object:
        if not hasattr(x, "tolist"):
            raise TypeError(f"{x!r:.60} is not a number, a string, a list or a dict")
        return x.tolist()

    try:
        return json.dumps(value, default=plain)
    except (TypeError, RecursionError) as error:
        raise ValueError(f"it cannot be written as JSON: {error}") from None
