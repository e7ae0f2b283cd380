"""XML as a tree of elements that know their place in the source."""

import re
from dataclasses import dataclass, field
from xml.parsers import expat

from ..._arrays import boundaries
from .source import Source

_MAX_DEPTH = 32
# The declaration says nothing that decoding has not used, and old files write it in capitals.
_DECLARATION = re.compile(r"\A(?:\s*<\?xml\b[^>]*>)+", re.IGNORECASE)
_ONE_DASH_COMMENT = re.compile(r"<!-[^<>]*->")  # as aGrUM 2.1 writes them


@dataclass
class Element:
    """Tags and attribute names are in upper case."""

    tag: str
    at: int
    attributes: dict[str, str]
    pieces: list[str] = field(default_factory=list)
    children: list["Element"] = field(default_factory=list)

    def find(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def texts(self, *tags: str) -> list[str]:
        return ["".join(child.pieces).strip() for child in self.find(*tags)]

    def only(self, tag: str, source: Source) -> str:
        if len(texts := self.texts(tag)) != 1:
            raise source.error(self.at, f"<{self.tag}> needs one <{tag}>, and has {len(texts)}")
        return texts[0]


def parse_xml(source: Source) -> Element:
    text = _DECLARATION.sub(_line_breaks, source.text)
    try:
        try:
            return _parse(source, text)
        except expat.ExpatError:
            return _parse(source, _ONE_DASH_COMMENT.sub(_line_breaks, text))
    except expat.ExpatError as error:
        at = len("\n".join(source.text.split("\n")[: error.lineno]))
        raise source.error(at, f"not valid XML: {expat.ErrorString(error.code)}") from None


def _line_breaks(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def _parse(source: Source, text: str) -> Element:
    """Uses expat directly, which gives line numbers and lets entities be refused."""
    line_starts = boundaries([len(line) + 1 for line in source.text.split("\n")]).tolist()
    parser = expat.ParserCreate("utf-8")
    stack = [Element("", 0, {})]

    def here() -> int:
        return line_starts[min(parser.CurrentLineNumber, len(line_starts)) - 1]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > _MAX_DEPTH:
            raise source.error(here(), f"elements nest deeper than the limit of {_MAX_DEPTH}")
        upper = {name.upper(): value for name, value in attributes.items()}
        stack[-1].children.append(Element(tag.rpartition(":")[2].upper(), here(), upper))
        stack.append(stack[-1].children[-1])

    def refuse(name: str, *_: object) -> None:
        raise source.error(here(), f"XML entities are not allowed, and this file uses {name!r}")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.Parse(text.encode(errors="replace"), True)
    return stack[0].children[0]
