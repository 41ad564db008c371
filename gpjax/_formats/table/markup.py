"""Markdown and LaTeX tables as tab-separated lines, each where it stood in the file.

What surrounds the table becomes a comment, so that a row lost there is still warned of.
"""

import re

_LONGEST = 1000  # So much of a line is enough to tell what it is.
_FENCE = re.compile(r"\s*(```|~~~)")
_RULE = re.compile(r"[\s|│+:,;]*[-=_─━═]{2}[-=_\s|+:,;─-╿]*|\s*[┌├└╒╞╘][─-╿]*\s*")

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # Braces, three deep.
_OPTION = r"(?:\[[^\]\n]*\])?"
_BEGIN = re.compile(
    rf"\\begin\{{(?:tabular[*xy]|(?:tabular|longtable|array)(?=\}}))\}}(?:\s*{_OPTION}{_GROUP}){{0,2}}"
)
_LATEX_ROW = re.compile(r"(?=.*&)(?:[^,;|\\]|\\[^\\])*\\\\\s*(?:\\\w+\s*)*")
_END = re.compile(r"\\end\{(?:tabular[*xy]?|longtable|array)\}")
_ROW_END = re.compile(rf"(\\\\\*?{_OPTION}|\\tabularnewline|\\cr\b)")
_DECORATION = re.compile(
    rf"\\(?:hline|hdashline|(?:top|mid|bottom|col|bot)rule|addlinespace|end[a-z]*(?:head|foot))"
    rf"{_OPTION}|\\(?:cline|cmidrule|noalign|rule|rowcolor|cellcolor|vspace|caption|label)\*?"
    rf"{_OPTION}(?:\([a-z]*\))?(?:{_GROUP})+"
)
_SPAN = re.compile(rf"\\multicolumn\s*\{{(\d{{1,2}})\}}\s*{_GROUP}\s*({_GROUP})")
# A per cent sign straight after a number was not meant to start a comment.
_COMMENT = re.compile(r"(?<![\\0-9(\[])(?<![0-9] )%")


def plain_lines(lines: list[str]) -> list[str]:
    """`lines` without fences and rules, and with tabs between the cells of a marked-up table."""
    content = [line[-_LONGEST:] for line in lines if "\\" in line and line.lstrip()[0] != "#"]
    if any(map(_BEGIN.search, content)) or any(map(_LATEX_ROW.fullmatch, content)):
        return _latex(lines)
    rules = [i for i, line in enumerate(lines) if _is_rule(line)]
    lines = _markdown(lines, rules[0]) if rules else _unfenced(lines)
    return ["" if _RULE.fullmatch(line[:_LONGEST]) else line for line in lines]


def _is_rule(line: str) -> bool:
    return "|" in line and "-" in line and not line.strip("-|:+ \t\xa0")


def _joined(cells: list[str]) -> str:
    return "\t".join('"{}"'.format(" ".join(cell.split()).replace('"', '""')) for cell in cells)


def _unfenced(lines: list[str]) -> list[str]:
    fences, result = 0, []
    for line in lines:
        if _FENCE.match(line):
            fences, line = fences + 1, ""
        result.append(f"# {line}" if fences and fences % 2 == 0 else line)
    return result


def _markdown(lines: list[str], rule: int) -> list[str]:
    result, ended = [], False
    bordered = lines[rule].lstrip().startswith("|")
    for i, line in enumerate(map(str.strip, lines)):
        if not line or _FENCE.match(line) or _is_rule(line):
            ended = ended or (i > rule and "-" not in line)
            result.append("")
            continue
        remark = re.match("#|//|<!--", line)
        inner = line[remark.end() if remark else 0 :].removesuffix("-->").strip()
        cells = re.split(r"(?<!\\)\|", inner.removeprefix("|").removesuffix("|"))
        cells = [re.sub(r"\\([|_*#])", r"\1", cell).strip() for cell in cells]
        cells = [re.sub(r"^(\*\*|__|[*`])(.+)\1$", r"\2", cell) for cell in cells]
        if remark:
            result.append(
                ("#" if remark[0] == "#" and line[1:2] != " " else "# ") + "\t".join(cells)
            )
        elif ended and ("|" not in line or (bordered and line[0] != "|")):
            result.append("# " + "\t".join(cells))
        else:
            result.append(_joined(cells))
    return result


def _latex(lines: list[str]) -> list[str]:
    result, code = [], []
    for line in lines:
        kept, *remark = _COMMENT.split(line, maxsplit=1)
        if _FENCE.match(line) or line.lstrip().startswith("# "):
            kept = ""
        code.append(kept)
        row = _ROW_END.split("".join(remark))[0]
        result.append("# " + "\t".join(_latex_cells(row)) if "&" in row else "")
    text = "\n".join(code)
    starts = [match.end() for match in _BEGIN.finditer(text)] or [0]
    at, above, counted = -1, 0, 0
    for start, bound in zip(starts, [*starts[1:], len(text)], strict=True):
        end = _END.search(text, start, bound)
        number = above = above + text.count("\n", counted, start)
        counted = start
        for row in _ROW_END.split(text[start : end.start() if end else bound])[::2]:
            row = _DECORATION.sub(lambda match: "\n" * match[0].count("\n"), row)
            # A row of one cell is the title of a section.
            if "&" in row:
                at = max(at + 1, number + row[: len(row) - len(row.lstrip())].count("\n"))
                result[at : at + 1] = [_joined(_latex_cells(row))]
            number += row.count("\n")
    return result


def _latex_cells(row: str) -> list[str]:
    row = _SPAN.sub(lambda span: span[2][1:-1] + "&" * (int(span[1]) - 1), row)
    cells = [cell.strip() for cell in re.split(r"(?<!\\)&", row)]
    cells = [re.sub(r"^\\text[a-z]*\{([^{}]*)\}$", r"\1", cell) for cell in cells]
    return [re.sub(r"\\([_&#])", r"\1", cell) for cell in cells]
