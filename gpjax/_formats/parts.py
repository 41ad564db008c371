"""Files that are read as the parts of one combination.

A card's formula may take its arguments from another part, and its `param` may constrain another
card's factor. So each card is read with what all the parts define.
"""

import contextlib
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gpjax._formats import members
from gpjax._formats.datacard.card import parse_card
from gpjax._formats.datacard.parameters import Definition, Neighbours, definitions
from gpjax._formats.notes import located
from gpjax._formats.read import read_alike
from gpjax._formats.sources import Readable, load
from gpjax._formats.table.text import decode
from gpjax._formats.workspace.patches import PatchLike
from gpjax._model import checks
from gpjax._model.arithmetic import Arithmetic
from gpjax._model.description import Expression, SharedParameter
from gpjax._model.joining import precedence
from gpjax._model.model import Model
from gpjax._model.names import matches
from gpjax._numerics.settings import own_settings


class FilePart(NamedTuple):
    """A file, with the arguments that `read` takes for it."""

    source: Readable
    patch: PatchLike | None = None
    mass: float | None = None
    measurement: str | None = None


class _Names(NamedTuple):
    """What one part defines, what it uses, and its groups."""

    defined: Mapping[str, Definition] = {}
    used: frozenset[str] = frozenset()
    groups: Mapping[str, list[str]] = {}


def read_parts(parts: Mapping[str, object], separate: object) -> dict[str, object]:
    """The parts by their labels, with a `(model, observed)` pair in place of each file."""
    found, cards = dict(parts), dict[str, FilePart]()
    for label, part in parts.items():
        part = FilePart(part) if isinstance(part, str | os.PathLike | Mapping) else part
        if isinstance(part, FilePart):
            source = load(part.source)
            if source.kind == "archive" and part.patch is None:
                source = members.pick(source).source
            if source.kind == "datacard":
                cards[label] = part._replace(source=source)
            else:
                found[label] = _read(part._replace(source=source), None)
    if not cards:
        return found

    names = {x: _of_card(cards[x]) if x in cards else _of_pair(found[x]) for x in parts}
    apart, defined = _separate(separate, list(names.values())), dict[str, Definition]()
    for own in names.values():
        for name, definition in own.defined.items():
            if name not in apart:
                defined[name] = max(defined.get(name, definition), definition, key=_precedence)
    for label, card in cards.items():
        used = {name for other in parts if other != label for name in names[other].used}
        found[label] = _read(card, Neighbours(defined, used - apart))
    return found


def _read(part: FilePart, neighbours: Neighbours | None) -> object:
    source, patch, mass, measurement = part
    return read_alike(
        {}, source, patch=patch, mass=mass, measurement=measurement, neighbours=neighbours
    )


def _precedence(definition: Definition) -> int:
    return precedence(definition) if isinstance(definition, SharedParameter) else 0


def _of_card(part: FilePart) -> _Names:
    source = load(part.source)
    with located(source.path):
        _, block = parse_card(decode(source.data, []), [])
    used = {name for effect in block.effects for name in effect.arguments}
    used.update(effect.name for effect in block.effects if len(effect.columns))
    groups = {name: [x for line in own for x in line.words] for name, own in block.groups.items()}
    return _Names(definitions(block), frozenset(used), groups)


def _of_pair(pair: object) -> _Names:
    """Nothing, unless it has a model whose numbers are known. `combine` checks the pair."""
    model = pair[0] if isinstance(pair, list | tuple) and pair else None
    if not isinstance(model, Model) or any(map(checks.traced, jax.tree.leaves(model))):
        return _Names()
    if np.ndim(model.signal) != 1:
        return _Names()
    with own_settings():
        description = model._description()
    formulas = {name: x for name, x in description.formulas.items() if _is_text(x)}
    defined: dict[str, Definition] = {**description.spare, **description.parameters, **formulas}
    if description.pois is None:
        defined.pop(description.strength_name or "", None)
    groups = {name: list(members) for name, members in description.groups.items()}
    return _Names(defined, frozenset(description.parameters), groups)


def _is_text(formula: Expression) -> bool:
    return isinstance(formula.function, Arithmetic) and bool(formula.arguments)


def _separate(separate: Any, parts: list[_Names]) -> set[str]:
    """The names that no part lends. `combine` reports a word that matches nothing."""
    names, groups = [name for part in parts for name in part.defined], dict[str, list[str]]()
    for part in parts:
        groups |= {name: groups.get(name, []) + own for name, own in part.groups.items()}
    found: set[str] = set()
    for word in separate if isinstance(separate, list | tuple | set | frozenset) else [separate]:
        with contextlib.suppress(ValueError):
            found.update(matches(word, names, groups, "parameter"))
    return found
