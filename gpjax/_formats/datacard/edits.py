"""`nuisance edit` lines, which change the lines above them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpjax._formats.datacard.header import Header
from gpjax._formats.datacard.nuisances import (
    LOG_NORMALS,
    SHAPES,
    UNCONSTRAINED,
    WITH_COLUMNS,
    Block,
    Effect,
    entry,
    parameter_name,
)
from gpjax._formats.datacard.text import Line
from gpjax._model.names import abridged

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

    def chosen(process: str, bins: str) -> np.ndarray:
        processes = line.matches(process, header.process_of, notes)
        return processes & line.matches(bins, header.bin_of, notes)

    def named(pattern: str) -> list[Effect]:
        found = line.matches(parameter_name(pattern), [e.name for e in block.effects], notes)
        return [block.effects[i] for i in np.flatnonzero(found)]

    # An add, or a drop in every bin, may match nothing. Cards that Combine has combined rely on it.
    required = verb != "add"
    match verb, words:
        case "add", [process, bins, name, kind, value]:
            columns = np.flatnonzero(chosen(process, bins))
            _add(line, block, columns, parameter_name(name), kind, value, option, notes)
            found = bool(len(columns))
        case "drop", [process, bins, name]:
            mask, matched = chosen(process, bins), named(name)
            effects = [effect for effect in matched if effect.kind not in UNCONSTRAINED]
            for effect in effects:
                effect.keep(~mask[effect.columns])
            if matched and not effects and option != "ifexists":
                notes.append(f"line {line.number}: a drop has no effect on a {matched[0].kind}")
            found, required = bool(matched) and bool(mask.any()), bins != "*"
        case "rename", [old, new]:
            found = _rename(line, block, parameter_name(old), parameter_name(new), notes)
        case "rename", [process, bins, old, new]:
            mask = chosen(process, bins)
            found = _move(
                line, header, block, mask, parameter_name(old), parameter_name(new), notes
            )
        case "freeze", [name]:
            matched = named(name)
            # As in Combine, the constrained ones count only if no free one matches.
            for effect in [e for e in matched if e.kind in UNCONSTRAINED] or matched:
                effect.frozen = True
            found = bool(matched)
        case _:
            raise line.error(f"write this as: nuisance edit {verb} {_FORMS[verb]}")
    if found or option == "ifexists":
        return
    if required:
        raise line.error(f"nuisance edit {verb} matches nothing; correct it, or add ifexists")
    notes.append(f"line {line.number}: nuisance edit {verb} matches nothing")


def _add(
    line: Line,
    block: Block,
    columns: np.ndarray,
    name: str,
    kind: str,
    value: str,
    option: str,
    notes: list[str],
) -> None:
    if kind not in (*LOG_NORMALS, *SHAPES, "gmM"):
        raise line.error(f"nuisance edit add takes lnN, lnU, gmM or a shape, and not {kind!r:.60}")
    up, down = entry(line, kind, value)
    if up in (0, 1) and not down:
        if up or option == "overwrite":
            notes.append(f"line {line.number}: as in Combine, adding {value} has no effect")
        columns = columns[:0]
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
    block.add(Effect(line.brief(), name, kind, columns, ups, downs, name))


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


def _rename(line: Line, block: Block, old: str, new: str, notes: list[str]) -> bool:
    """In every column, and in the formulas and groups above."""

    def renamed(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(new if name == old else name for name in names)

    effects = [effect for effect in block.effects if effect.name == old]
    if not effects or old == new:
        return bool(effects)
    taken = [i for effect in block.effects if effect.name == new for i in effect.columns]
    if any(np.isin(effect.columns, taken).any() for effect in effects):
        notes.append(
            f"line {line.number}: a column has both {old!r} and {new!r}, and keeps both effects;"
            f" to replace one, write: nuisance edit rename * * {old} {new}"
        )
    for effect in effects:
        effect.name, effect.line = new, line.brief()
    block.kinds.setdefault(new, block.kinds[old].copy())
    for effect in block.effects:
        if expression := effect.expression:
            effect.arguments = renamed(effect.arguments)
            effect.expression = expression._replace(arguments=renamed(expression.arguments))
    for members in (members for lines in block.groups.values() for members in lines):
        members.words[:] = renamed(members.words)
    return True


def _move(
    line: Line,
    header: Header,
    block: Block,
    chosen: np.ndarray,
    old: str,
    new: str,
    notes: list[str],
) -> bool:
    """Gives the chosen columns' entries to `new`, in place of any that it has there."""
    effects = [effect for effect in block.effects if effect.name == old]
    targets = [effect for effect in block.effects if effect.name == new]
    if any(effect.kind == "param" for effect in effects):
        effects = [effect for effect in effects if effect.kind in WITH_COLUMNS]
        if not effects:
            notes.append(
                f"line {line.number}: as in Combine, a rename in chosen columns has no effect on"
                f" the param {old!r}, nor on its rateParam"
            )
            return True
    if old != new and any(effect.kind in WITH_COLUMNS for effect in effects):
        # Combine copies the dashes too.
        dashes = chosen & (header.rates != 0)
        dashes[np.concatenate([effect.columns for effect in effects])] = False
        for target in (target for target in targets if target.kind in WITH_COLUMNS):
            if erased := [header.label(i) for i in target.columns[dashes[target.columns]]]:
                notes.append(
                    f"line {line.number}: as in Combine, this rename erases {new!r} where {old!r}"
                    f" has a dash: {abridged(erased, 3)}; to keep both, write: nuisance edit"
                    f" rename {old} {new}"
                )
            target.keep(~dashes[target.columns])
    for effect in effects:
        moved = replace(effect, name=new, line=line.brief())
        moved.keep(chosen[effect.columns])
        effect.keep(~chosen[effect.columns])
        for target in targets:
            target.keep(~np.isin(target.columns, moved.columns))
        block.effects.append(moved)
        block.kinds.setdefault(new, block.kinds[old].copy())
    return bool(effects) and bool(chosen.any())
