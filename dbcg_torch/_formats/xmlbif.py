"""XMLBIF."""

from dataclasses import dataclass, field
from xml.parsers import expat

from .._arrays import boundaries
from .._model.model import Model
from .bayes import NetworkBuilder
from .source import Source

_MAX_DEPTH = 32


@dataclass
class _Element:
    tag: str
    at: int
    attributes: dict[str, str]
    pieces: list[str] = field(default_factory=list)
    children: list["_Element"] = field(default_factory=list)

    def texts(self, *tags: str) -> list[str]:
        return ["".join(child.pieces).strip() for child in self.children if child.tag in tags]

    def only(self, tag: str, source: Source) -> str:
        if len(texts := self.texts(tag)) != 1:
            raise source.error(self.at, f"<{self.tag}> needs one <{tag}>, and has {len(texts)}")
        return texts[0]


def read_xmlbif(source: Source) -> Model:
    root = _parse(source)
    networks = [element for element in (root, *root.children) if element.tag == "NETWORK"]
    if len(networks) != 1:
        raise source.error(root.at, f"XMLBIF needs one <NETWORK>, and this has {len(networks)}")
    builder = NetworkBuilder(source)
    for element in networks[0].children:
        if element.tag == "VARIABLE":
            name, kind = element.only("NAME", source), element.attributes.get("TYPE", "nature")
            if kind.lower() in ("decision", "utility"):
                raise source.error(element.at, f"{name!r} is a {kind} node, not a chance node")
            builder.declare(element.at, name, element.texts("OUTCOME", "VALUE"))
    for element in networks[0].children:
        if element.tag in ("DEFINITION", "PROBABILITY"):
            child, table = element.only("FOR", source), element.only("TABLE", source)
            builder.add_flat(element.at, child, element.texts("GIVEN"), table.split())
    return builder.build()


def _parse(source: Source) -> _Element:
    """Uses expat directly, which gives line numbers and lets entities be refused."""
    text = source.text.lstrip()
    skipped = len(source.text) - len(text)
    line_starts = (skipped + boundaries([len(line) + 1 for line in text.split("\n")])).tolist()
    parser = expat.ParserCreate("utf-8")
    stack = [_Element("", 0, {})]

    def here() -> int:
        return line_starts[min(parser.CurrentLineNumber, len(line_starts)) - 1]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > _MAX_DEPTH:
            raise source.error(here(), f"elements nest deeper than the limit of {_MAX_DEPTH}")
        upper = {name.upper(): value for name, value in attributes.items()}
        stack[-1].children.append(_Element(tag.rpartition(":")[2].upper(), here(), upper))
        stack.append(stack[-1].children[-1])

    def refuse(name: str, *_: object) -> None:
        raise source.error(here(), f"XML entities are not allowed, and this file uses {name!r}")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise source.error(here(), f"not valid XML: {expat.ErrorString(error.code)}") from None
    return stack[0].children[0]
