"""Netica's DNET language, for networks of chance nodes."""

import bisect
import math
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._model.model import Model
from ..._model.names import quoted
from ..._model.structure import MAX_STATES
from ..text.scanner import Scanner, items, unquoted
from ..text.source import Source, shown
from .bayes import NetworkBuilder

_COMMENT = r"//.*|/\*(?s:.*?)(?:\*/|\Z)"
_TABLES = ("probs", "functable", "numcases")
_FINDINGS = ("evidence", "likelihood")
_READ = ("kind", "discrete", "states", "levels", "parents", "probs", "functable")
_IMPOSSIBLE, _UNDEFINED = "@imposs", ("@undef", "*")
_ESCAPE = re.compile(r"\\\n[ \t]*|(\\.)")  # a string goes on after a backslash and a line break

Fields = dict[str, list[str]]


class _Node(NamedTuple):
    at: int
    name: str
    fields: Fields

    def word(self, field: str, default: str = "") -> str:
        return "".join(self.fields.get(field, [default])).lower()


def read_netica(source: Source) -> Model:
    nodes = _nodes(Scanner(source, _COMMENT, "{}();,="))
    nodes = [node for node in nodes if node.word("kind") not in ("constant", "assume")]
    builder, declared = NetworkBuilder(source), {node.name for node in nodes}
    for node in nodes:
        if (kind := node.word("kind", "nature")) != "nature":
            cause = f"{node.name!r} is a {shown(kind)} node, but only nature nodes are supported"
            raise source.error(node.at, cause)
        if set(node.fields.get("delays", ())) - {"0"}:
            cause = f"{node.name!r} has links with a time delay; expand the network in Netica first"
            raise source.error(node.at, cause)
        loose = {"DISCONNECTED", *node.fields.get("disconnected", ())} - declared
        if links := [name for name in node.fields.get("parents", ()) if name in loose]:
            cause = f"the link {links[0]!r} into {node.name!r} is disconnected; join or delete it"
            raise source.error(node.at, cause)
        builder.declare(node.at, node.name, _states(source, node))
    for node in nodes:
        parents = node.fields.get("parents", [])
        builder.add(node.at, node.name, parents, _table(source, builder, node, parents))
    model = builder.build()
    _point_out_findings(source, model, nodes)
    return model


def _nodes(scanner: Scanner) -> list[_Node]:
    """A node starts with the fields of the classes that it names, which `define` declares."""
    scanner.expect("bnet")
    scanner.until("{")
    nodes: list[_Node] = []
    classes: dict[str, Fields] = {}
    while not scanner.accept("}"):
        is_class = scanner.accept("define")
        if not scanner.accept("node"):
            _skip_statement(scanner)
            continue
        at, (name, *bases) = scanner.at, items(scanner.until("{")[0]) or [""]
        fields: Fields = {}
        for base in bases:
            if base not in classes:
                raise scanner.error(f"{name!r} is of the class {shown(base)}, which is not defined")
            fields |= classes[base]
        fields |= _fields(scanner)
        if is_class:
            classes[name] = fields
        else:
            nodes.append(_Node(at, name, fields))
    scanner.accept(";")
    if rest := scanner.next():
        raise scanner.error(f"expected the end of the file after one network, not {shown(rest)}")
    return nodes


def _fields(scanner: Scanner) -> Fields:
    """Reads `name = value;` pairs to the closing brace, and skips the blocks among them."""
    found: Fields = {}
    while not scanner.accept("}"):
        if scanner.accept(";"):
            continue
        name = scanner.next().lower()
        if not scanner.accept("="):
            if name == "node":  # one inside another stands for a parent whose link was cut
                found.setdefault("disconnected", []).append(scanner.peek())
            _skip_statement(scanner)
        elif name in found and name in _READ:
            raise scanner.error(f"{name!r} is given twice")
        elif name in _TABLES:
            found[name] = scanner.numbers("(),")
        else:
            entries = _entries(_skip_statement(scanner))
            found[name] = entries if name == "statetitles" else [*filter(None, entries)]
    return found


def _entries(tokens: list[str]) -> list[str]:
    """Of a list, with an empty one wherever two commas have nothing between them."""
    entries = []
    for before, token in pairwise(["", *tokens]):
        if (before, token) in (("(", ","), (",", ","), (",", ")")):
            entries.append("")
        if token not in ("(", ")", ","):
            entries.append(unquoted(_ESCAPE.sub(lambda escape: escape[1] or "", token)))
    return entries


def _skip_statement(scanner: Scanner) -> list[str]:
    """Up to a semicolon, or the end of a block. Returns the tokens outside the block."""
    tokens, depth = [], 0
    while (token := scanner.next()) != ";" or depth:
        depth += (token == "{") - (token == "}")
        if not token or depth < 0:
            raise scanner.error(f"expected {'}' if depth > 0 else ';'!r} but found {shown(token)}")
        if not depth and token == "}":
            break
        tokens += [token] * (not depth)
    return tokens


def _states(source: Source, node: _Node) -> list[str]:
    """By their names, or else their titles, their levels or their numbers."""
    levels, titles = node.fields.get("levels", []), node.fields.get("statetitles", [])
    if node.word("discrete") == "false":
        levels = [f"{low} to {high}" for low, high in pairwise(levels)]
    if names := node.fields.get("states"):
        return names
    count = node.word("numstates", str(len(levels or titles)))
    if not (count.isdecimal() and len(count) < 19 and 0 < int(count) <= MAX_STATES):
        cause = f"{node.name!r} needs 1 to {MAX_STATES:,} states; a continuous node needs levels"
        raise source.error(node.at, cause)
    for labels in (titles, levels):
        if all(labels) and len(set(labels)) == len(labels) == int(count):
            return labels
    return [*map(str, range(int(count)))]


def _table(source: Source, builder: NetworkBuilder, node: _Node, parents: list[str]) -> Array:
    at, name = node.at, node.name
    rows, columns = builder.shape(at, name, parents)
    logs = np.full((rows, columns), -np.inf)
    is_undefined: Any = np.ones(rows, bool)
    if words := node.fields.get("probs"):
        words = _written_out(words, _known_states(node, columns), columns, logs.size)
        builder.check_count(at, name, words, logs.size)
        is_undefined = np.reshape([word in _UNDEFINED for word in words], logs.shape).all(1)
        is_zero = is_undefined.repeat(columns) | [word == _IMPOSSIBLE for word in words]
        words = ["0" if zero else word for word, zero in zip(words, is_zero, strict=True)]
        logs = builder.logs(at, name, words).reshape(logs.shape)
    elif words := node.fields.get("functable"):
        builder.check_count(at, name, words, rows)
        is_undefined = np.array([word in _UNDEFINED for word in words])
        values = set(words) - {_IMPOSSIBLE, *_UNDEFINED}
        states = _states_of(source, node, builder.states[name], values)
        for row, word in enumerate(words):
            if word in states:
                logs[row, states[word]] = 0
    if is_undefined.any():
        logs[is_undefined] = -math.log(columns)
        cause = "{child} has no table, or rows without numbers, so it is uniform there"
        hint = "; Netica can turn its equation into a table" * ("equation" in node.fields)
        builder.warn_once(at, cause + hint, name)
    return logs


def _known_states(node: _Node, count: int) -> dict[str, int]:
    known = {f"#{number}": number for number in range(count)}
    return known | {name: number for number, name in enumerate(node.fields.get("states", ()))}


def _written_out(words: list[str], known: dict[str, int], columns: int, most: int) -> list[str]:
    """A row that is certain may be given as its state alone."""
    numbers: list[str] = []
    for word in words:
        is_state = word in known and not word[0].isdigit() and len(numbers) % columns == 0
        if is_state and len(numbers) < most:
            numbers += (str(int(state == known[word])) for state in range(columns))
        else:
            numbers.append(word)
    return numbers


def _states_of(source: Source, node: _Node, names: list[str], words: set[str]) -> dict[str, int]:
    """A function's value is a state's name, its number after a #, or a number among the levels."""
    known, found = _known_states(node, len(names)), {}
    for word in sorted(words):
        state = known[word] if word in known else _at_level(node, word)
        if state is None or state >= len(names):
            raise source.error(node.at, f"{node.name!r} has no state for the value {shown(word)}")
        found[word] = state
    return found


def _at_level(node: _Node, word: str) -> int | None:
    try:
        value, levels = float(word), [*map(float, node.fields.get("levels", ()))]
    except ValueError:
        return None
    if node.word("discrete") != "false":
        return levels.index(value) if value in levels else None
    if len(levels) < 2 or not min(levels) <= value <= max(levels):
        return None
    if (value, value) in (intervals := [*pairwise(levels)]):
        return intervals.index((value, value))
    # An interval holds its lower end, and the highest one both ends.
    rising = bisect.bisect_right(sorted(levels)[1:-1], value)
    return rising if levels[0] <= levels[-1] else len(levels) - 2 - rising


def _point_out_findings(source: Source, model: Model, nodes: list[_Node]) -> None:
    def described(node: _Node) -> str:
        states, word = model.states(node.name), "".join(node.fields.get("evidence", ()))
        numbered = {f"#{number}": state for number, state in enumerate(states)}
        return f"{node.name}={numbered.get(word, word)}" if word else f"a likelihood on {node.name}"

    if found := [node for node in nodes if any(map(node.fields.get, _FINDINGS))]:
        listed = quoted([*map(described, found)])
        source.warn(found[0].at, f"stored evidence is not applied unless you pass it: {listed}")
