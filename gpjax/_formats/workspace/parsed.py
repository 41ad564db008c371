"""The last workspace that was read, kept so that a loop over its patches parses it once.

It is known by its content, and nothing changes it: a patch copies what it touches.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from gpjax._formats import json_text
from gpjax._formats.table.text import decode
from gpjax._formats.workspace.document import Node, dump
from gpjax._formats.workspace.systematics import SampleModifiers, sample_modifiers


class ParsedWorkspace:
    """A file's JSON, with what has been worked out from it so far."""

    def __init__(self, data: bytes) -> None:
        self.data, self.notes = data, list[str]()
        content: Any = json_text.parse(decode(data, self.notes))
        self.content = content
        self._digests: dict[str, str] = {}
        self._modifiers: dict[tuple[int, int], SampleModifiers] = {}
        try:
            channels = self.content["channels"]
            self._own = {id(x["modifiers"]) for channel in channels for x in channel["samples"]}
        except (LookupError, TypeError):
            self._own = set()

    def digest(self, algorithm: str) -> str:
        """As pyhf takes it."""
        if algorithm not in self._digests:
            text = json.dumps(self.content, sort_keys=True, ensure_ascii=False)
            found = hashlib.new(algorithm, text.encode(errors="replace"), usedforsecurity=False)
            self._digests[algorithm] = found.hexdigest()
        return self._digests[algorithm]

    def modifiers(self, node: Node, size: int) -> SampleModifiers:
        """A list that no patch has touched is still the same object, and is read once."""
        if id(node.value) not in self._own:
            return sample_modifiers(node, size)
        if (key := (id(node.value), size)) not in self._modifiers:
            self._modifiers[key] = sample_modifiers(node, size)
        return self._modifiers[key]


_last: list[ParsedWorkspace] = []


def kept(data: bytes) -> ParsedWorkspace:
    found = next((x for x in _last[:] if x.data == data), None) or ParsedWorkspace(data)
    _last[:] = [found]
    return found


def as_bytes(content: Mapping[str, object]) -> bytes:
    """A dict as JSON. To compare it with the last is ten times as quick as to write it."""
    for last in _last[:]:
        try:
            if dict(content) == last.content:
                return last.data
        except (ValueError, RecursionError):
            pass  # It holds arrays, which do not compare as a whole.
    return dump(dict(content)).encode()
