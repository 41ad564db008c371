"""HTML in which every string is text, unless it is marked as markup."""

import html
import re
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree

from gpjax._analysis.text import printable


class Markup(str):
    """HTML that is safe as it stands."""


Content = str | None | Iterable["Content"]


def join(*contents: Content) -> Markup:
    """None is left out."""

    def one(content: Content) -> str:
        if isinstance(content, str):
            return content if isinstance(content, Markup) else html.escape(printable(content))
        return "" if content is None else join(*content)

    return Markup("".join(map(one, contents)))


def tag(name: str, *contents: Content, **attributes: str) -> Markup:
    """`name` may end in classes, as "div.wide" does."""
    name, *classes = name.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    listed = "".join(f' {key}="{join(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{listed}>{join(*contents)}</{name}>")


def table(rows: Sequence[Sequence[Content]]) -> Markup:
    """The first row heads the columns. On a narrow screen the table scrolls, and not the page."""
    head = tag("thead", tag("tr", (tag("th", cell, scope="col") for cell in rows[0])))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows[1:]))
    return tag("div.scroll", tag("table", head, body))


def inline_svg(document: str, prefix: str, description: str) -> Markup:
    """One of matplotlib's SVG files as a part of a page, with `prefix` on each of its ids.

    The page sets its size and fonts. Its style sheet goes, since that would reach the whole page.
    """
    root = ElementTree.fromstring(document)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element[:] = [x for x in element if not x.tag.endswith(("}metadata", "}style"))]
        attributes = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
        for key, value in attributes.items():
            if key == "id":
                value = f"{prefix}-{value}"
            attributes[key] = re.sub(
                r"^#(?=\w)" if key == "href" else r"(?<=url\()#", f"#{prefix}-", value
            )
        element.attrib = attributes
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img"}
    root.set("aria-label", printable(description))
    return Markup(re.sub(r">\s*\n\s*<", "><", ElementTree.tostring(root, encoding="unicode")))
