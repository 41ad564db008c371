"""`nuisance edit` lines, which change the lines above them."""

import math
from dataclasses import replace

import numpy as np

from gpjax._formats.datacard.header import Header
from gpjax._formats.datacard.nuisances import (
    LOG_NORMALS,
    SHAPES,
    Block,
    Effect,
    entry,
    parameter_name,
)
from gpjax._formats.datacard.text import Line

_FORMS = {
    "add": "process bin name type value [addq|overwrite]",
    "drop": "process bin name [ifexists]",
    "rename": "[process bin] old new [ifexists]",
    "freeze": "name [ifexists]",
}


def edit(line: Line, header: Header, block: Block, notes: list[str]) -> None:
    verb, *words = line.words[2:] or [""]
    if verb not in _FORMS:
        raise line.error(
            f"nuisance edit {verb:.60} is not modelled; the edits are {', '.join(_FORMS)}"
        )
    option = words.pop() if words[-1:] in (["ifexists"], ["addq"], ["overwrite"]) else ""
    match verb, words:
        case "add", [process, bins, name, kind, value]:
            columns = np.flatnonzero(_chosen(line, header, process, bins))
            _add(line, block, columns, parameter_name(name), kind, value, option)
            found = bool(len(columns))
        case "drop", [process, bins, name]:
            chosen, effects = _chosen(line, header, process, bins), _named(line, block, name)
            for effect in effects:
                effect.keep(~chosen[effect.columns])
            found = bool(effects) and bool(chosen.any())
        case "rename", [old, new]:
            found = _rename(line, block, None, parameter_name(old), parameter_name(new))
        case "rename", [process, bins, old, new]:
            chosen = _chosen(line, header, process, bins)
            found = _rename(line, block, chosen, parameter_name(old), parameter_name(new))
        case "freeze", [name]:
            effects = _named(line, block, name)
            for effect in effects:
                effect.frozen = True
            found = bool(effects)
        case _:
            raise line.error(f"write this as: nuisance edit {verb} {_FORMS[verb]}")
    if found or option == "ifexists":
        return
    # Combine lets these two pass, and cards that it has combined rely on that.
    if verb == "add" or (verb == "drop" and words[1] == "*"):
        notes.append(f"line {line.number}: nuisance edit {verb} matches nothing")
    else:
        raise line.error(f"nuisance edit {verb} matches nothing; mend it, or add ifexists")


def _chosen(line: Line, header: Header, process: str, bins: str) -> np.ndarray:
    return line.matches(process, header.process_of) & line.matches(bins, header.bin_of)


def _named(line: Line, block: Block, pattern: str) -> list[Effect]:
    found = line.matches(parameter_name(pattern), [effect.name for effect in block.effects])
    return [block.effects[i] for i in np.flatnonzero(found)]


def _add(
    line: Line, block: Block, columns: np.ndarray, name: str, kind: str, value: str, option: str
) -> None:
    if kind not in (*LOG_NORMALS, *SHAPES, "gmM"):
        raise line.error(f"nuisance edit add takes lnN, lnU, gmM or a shape, and not {kind!r:.60}")
    up, down = entry(line, kind, value)
    columns = columns if up or option == "overwrite" else columns[:0]
    ups, downs = np.full(len(columns), up), np.full(len(columns), down)
    for earlier in (effect for effect in block.effects if effect.name == name):
        clash = np.isin(earlier.columns, columns)
        if clash.any() and option != "overwrite":
            if option != "addq" or kind not in LOG_NORMALS:
                raise line.error(
                    f"{name!r} has an entry there already; add overwrite, or addq for lnN and lnU"
                )
            for i in np.flatnonzero(clash):
                j = np.searchsorted(columns, earlier.columns[i])
                ups[j], downs[j] = _quadrature(line, earlier.up[i], earlier.down[i], up, down)
        earlier.keep(~clash)
    kept = ups > 0
    block.add(Effect(line.brief(), name, kind, columns[kept], ups[kept], downs[kept], name))


def _quadrature(
    line: Line, up: float, down: float, other_up: float, other_down: float
) -> tuple[float, float]:
    def combined(first: float, second: float) -> float:
        a, b = math.log(first), math.log(second)
        if a * b < 0:
            raise line.error(f"addq cannot add {first:g} and {second:g}, which pull opposite ways")
        return math.exp(math.copysign(math.hypot(a, b), a + b))

    if not down and not other_down:
        return combined(up, other_up), 0.0
    return combined(up, other_up), combined(down or 1 / up, other_down or 1 / other_up)


def _rename(line: Line, block: Block, chosen: np.ndarray | None, old: str, new: str) -> bool:
    effects = [effect for effect in block.effects if effect.name == old]
    for effect in effects:
        block.kinds.setdefault(new, effect.kind)
        if chosen is None:
            effect.name, effect.line = new, line.brief()
        else:
            moved = replace(effect, name=new, line=line.brief())
            moved.keep(chosen[effect.columns])
            effect.keep(~chosen[effect.columns])
            block.effects.append(moved)
    return bool(effects) and (chosen is None or bool(chosen.any()))
