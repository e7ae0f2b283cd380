"""Hugin's NET language, for discrete chance nodes."""

import math
from itertools import pairwise

import numpy as np

from ..._model.model import Model
from ..text.scanner import Scanner, items, unquoted
from ..text.source import Source, shown
from .bayes import NetworkBuilder

_UNSUPPORTED = ("continuous", "decision", "utility", "function", "instance", "temporal")
_READ = ("states", "subtype", "state_values", "data", "model_data")

Attributes = dict[str, list[str]]


def read_hugin(source: Source, keep_rows: bool) -> Model:
    scanner = Scanner(source, r"%.*", "{}();,|=")
    builder = NetworkBuilder(source, normalise=not keep_rows)
    in_class = scanner.accept("class") and bool(scanner.until("{"))
    potentials = []
    while (keyword := scanner.next()) != ("}" if in_class else ""):
        at = scanner.at
        match keyword.lower():
            case "net":
                scanner.until("{")
                _attributes(scanner)
            case "discrete":
                pass
            case "node":
                name = " ".join(map(unquoted, scanner.until("{")[0]))
                builder.declare(at, name, _states(scanner, name, _attributes(scanner)))
            case "potential":
                scanner.expect("(")
                children, closer = scanner.until(")", "|")
                parents = items(scanner.until(")")[0]) if closer == "|" else []
                if len(children) != 1:
                    raise scanner.error("a potential needs exactly one node before the bar")
                scanner.expect("{")
                potentials.append((at, unquoted(children[0]), parents, _attributes(scanner)))
            case word if word in _UNSUPPORTED:
                raise scanner.error(f"{keyword!r} is not supported: only discrete chance nodes are")
            case _ if in_class and scanner.accept("="):
                scanner.until(";")
            case _:
                raise scanner.error(f"expected 'node' or 'potential', not {shown(keyword)}")
    if in_class and scanner.next():
        raise scanner.error("only a file with one class is supported; save it as a flat network")
    for at, child, parents, attributes in potentials:
        if "data" in attributes:
            logs = builder.table(at, child, parents, attributes["data"])
        elif any(attributes.get("model_data", ())):
            raise source.error(at, f"{child!r} has expressions but no data; save it with tables")
        else:
            shape = builder.shape(at, child, parents)
            logs = np.full(shape, -math.log(shape[1]))
            builder.warn_once(at, "{child} has no data, so it is uniform", child)
        builder.add(at, child, parents, logs)
    return builder.build()


def _attributes(scanner: Scanner) -> Attributes:
    """Reads `name = value;` pairs to the closing brace."""
    found: Attributes = {}
    while (name := scanner.next().lower()) != "}":
        if not name:
            raise scanner.error("expected '}' but found the end of the file")
        scanner.expect("=")
        if name in found and name in _READ:
            raise scanner.error(f"{name!r} is given twice")
        found[name] = scanner.numbers("(),") if name == "data" else items(scanner.until(";")[0])
    return found


def _states(scanner: Scanner, name: str, attributes: Attributes) -> list[str]:
    """Numbered and interval nodes mostly have blank labels, and their values name the states."""
    labels, values = attributes.get("states", []), attributes.get("state_values", [])
    subtype = "".join(attributes.get("subtype", ())).lower()
    if subtype == "boolean" and labels == ["", ""]:
        return ["false", "true"]
    if subtype == "interval" and values:
        values = [f"{low} - {high}" for low, high in pairwise(values)]
    elif subtype not in ("number", ""):
        values = []
    if values and labels and len(values) != len(labels):
        raise scanner.error(f"the state_values of {name!r} do not fit its {len(labels)} states")
    if values and not (labels and all(map(_agrees, labels, values))):
        return values
    states = list(labels)
    for number, label in enumerate(labels):
        if not label:
            states[number] = str(number)
            while states[number] in labels:
                states[number] += "_"
    return states


def _agrees(label: str, value: str) -> bool:
    """Whether a label can stand for a value: it is a word, or that same number."""
    try:
        return float(label) == float(value)
    except ValueError:
        return bool(label.strip())
