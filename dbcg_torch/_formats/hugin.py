"""Hugin's NET language, for discrete chance nodes."""

from .._model.model import Model
from .bayes import NetworkBuilder
from .scanner import Scanner, unquoted
from .source import Source, shown

_UNSUPPORTED = ("continuous", "decision", "utility", "function", "class", "instance", "temporal")


def read_hugin(source: Source) -> Model:
    scanner, builder = Scanner(source, r"%.*", "{}();,|="), NetworkBuilder(source)
    potentials = []
    while keyword := scanner.next():
        at = scanner.at
        match keyword.lower():
            case "net":
                scanner.until("{")
                _attribute(scanner, "")
            case "discrete":
                pass
            case "node":
                name = " ".join(map(unquoted, scanner.until("{")[0]))
                states = _names(_attribute(scanner, "states"))
                # Hugin leaves the labels of numbered states empty.
                builder.declare(
                    at, name, states if any(states) else [*map(str, range(len(states)))]
                )
            case "potential":
                scanner.expect("(")
                children, closer = scanner.until(")", "|")
                parents = _names(scanner.until(")")[0]) if closer == "|" else []
                if len(children) != 1:
                    raise scanner.error("a potential needs exactly one node before the bar")
                scanner.expect("{")
                potentials.append((at, unquoted(children[0]), parents, _attribute(scanner, "data")))
            case word if word in _UNSUPPORTED:
                raise scanner.error(f"{keyword!r} is not supported: only discrete chance nodes are")
            case _:
                raise scanner.error(f"expected 'node' or 'potential', not {shown(keyword)}")
    for potential in potentials:
        builder.add_flat(*potential)
    return builder.build()


def _names(tokens: list[str]) -> list[str]:
    return [unquoted(token) for token in tokens if token not in ("(", ")", ",")]


def _attribute(scanner: Scanner, wanted: str) -> list[str]:
    """Reads `name = value;` pairs to the closing brace, and returns the value of one."""
    found = None
    while (name := scanner.next().lower()) != "}":
        if not name:
            raise scanner.error("expected '}' but found the end of the file")
        scanner.expect("=")
        value = scanner.numbers("(),") if name == "data" else scanner.until(";")[0]
        if name == wanted:
            if found is not None:
                raise scanner.error(f"{name!r} is given twice")
            found = value
    return found or []
