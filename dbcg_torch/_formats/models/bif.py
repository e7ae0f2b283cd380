"""The Bayesian Interchange Format."""

import re
from itertools import groupby

import numpy as np

from ..._model.model import Model
from ..._model.names import quoted
from ..text.scanner import Scanner, unquoted
from ..text.source import Source, shown
from .bayes import NetworkBuilder

_COMMENT = r"//.*|/\*(?s:.*?)(?:\*/|\Z)|(?<!\S)#[ \t].*"
# Free text, which may hold lone quotes and what looks like a comment.
_PROPERTY = re.compile(r'(?:"[^"\n]*+"|[^;])*+;')

Family = tuple[int, list[str], list[str], list[tuple[int, str, list[str], list[str]]]]


def read_bif(source: Source) -> Model:
    scanner, builder = Scanner(source, _COMMENT, "{}();,|"), NetworkBuilder(source)
    families = []
    in_network = False  # some writers put all the blocks inside it
    while (keyword := scanner.next()) or in_network:
        match keyword.lower():
            case "network" if not in_network:
                in_network = bool(scanner.until("{"))
            case "property" if in_network:
                _skip_property(scanner)
            case "}" if in_network:
                in_network = False
            case "variable":
                _variable(scanner, builder)
            case "probability":
                families.append(_family(scanner))
            case ";":
                pass
            case _:
                raise scanner.error(f"expected 'variable' or 'probability', not {shown(keyword)}")
    for family in families:  # last, since a table may stand before its variables
        _add_table(source, builder, family)
    return builder.build()


def _skip_properties(scanner: Scanner) -> None:
    while scanner.accept("property"):
        _skip_property(scanner)


def _skip_property(scanner: Scanner) -> None:
    if not scanner.skip(_PROPERTY):
        raise scanner.error("a property has no closing ';'")


def _names(tokens: list[str], count: int) -> list[str]:
    """Names may lack commas between them, or quotes around their spaces; `count` tells which."""
    words = [unquoted(token) for token in tokens if token != ","]
    if len(words) == count:
        return words
    runs = (run for comma, run in groupby(tokens, ",".__eq__) if not comma)
    joined = [" ".join(map(unquoted, run)) for run in runs]
    return joined if len(joined) == count or "," in tokens else words


def _variable(scanner: Scanner, builder: NetworkBuilder) -> None:
    at = scanner.at
    name = " ".join(map(unquoted, scanner.until("{")[0]))
    _skip_properties(scanner)
    scanner.expect("type")
    # Brackets are no tokens, since the names of binned states hold them.
    kind = "".join(scanner.until("{")[0])
    if not (size := re.fullmatch(r"discrete\[(.*)\]", kind, re.IGNORECASE)):
        raise scanner.error(f"expected 'discrete [ n ]' for {name!r} but found {shown(kind)}")
    count = size[1]
    declared = int(count) if count.isdecimal() and len(count) < 19 else -1
    states = _names(scanner.until("}")[0], declared)
    if len(states) != declared:
        raise scanner.error(f"{name!r} declares {shown(count)} states but lists {len(states)}")
    scanner.accept(";")
    _skip_properties(scanner)
    scanner.expect("}")
    builder.declare(at, name, states)


def _family(scanner: Scanner) -> Family:
    """The position, the tokens on both sides of the bar, and the entries."""
    at = scanner.at
    scanner.expect("(")
    child, closer = scanner.until(")", "|")
    parents = scanner.until(")")[0] if closer == "|" else []
    scanner.expect("{")
    entries = []
    while (kind := scanner.next().lower()) != "}":
        entry_at = scanner.at
        if kind in ("(", "table", "default"):
            labels = scanner.until(")")[0] if kind == "(" else []
            entries.append((entry_at, kind, labels, scanner.numbers(",")))
        elif kind != "property" or not scanner.skip(_PROPERTY):
            raise scanner.error(f"expected a row, 'table', 'default' or '}}', not {shown(kind)}")
    return at, child, parents, entries


def _add_table(source: Source, builder: NetworkBuilder, family: Family) -> None:
    at, before, after, entries = family

    def variables(tokens: list[str]) -> list[str]:
        grouped = _names(tokens, tokens.count(",") + 1)
        known = all(name in builder.states for name in grouped)
        return grouped if known else [unquoted(token) for token in tokens if token != ","]

    # Without a bar, the child comes first.
    child, *parents = [*variables(before), *variables(after)] or [""]
    rows, columns = builder.shape(at, child, parents)
    indices = [{state: i for i, state in enumerate(builder.states[name])} for name in parents]
    whole: dict[str, list[str]] = {}
    labelled: dict[int, list[str]] = {}
    for entry_at, kind, tokens, words in entries:
        builder.check_count(entry_at, child, words, columns * (rows if kind == "table" else 1))
        row = (
            _row(source, entry_at, _names(tokens, len(parents)), parents, indices)
            if kind == "("
            else -1
        )
        if kind in whole or row in labelled:
            raise source.error(entry_at, f"the table of {child!r} gives this entry twice")
        if kind == "(":
            labelled[row] = words
        else:
            whole[kind] = words

    if not whole and len(labelled) < rows:
        raise source.error(at, f"the table of {child!r} has {len(labelled)} of its {rows} rows")
    logs = np.empty((rows, columns))
    if whole:
        words = whole.get("table") or whole["default"]
        logs[:] = builder.logs(at, child, words).reshape(columns, -1).T  # the child is slowest
    words = [word for row_words in labelled.values() for word in row_words]
    logs[list(labelled)] = builder.logs(at, child, words).reshape(-1, columns)
    builder.add(at, child, parents, logs)


def _row(
    source: Source, at: int, labels: list[str], parents: list[str], indices: list[dict[str, int]]
) -> int:
    if len(labels) != len(parents):
        raise source.error(at, f"a row names {len(labels)} states for {len(parents)} parents")
    row = 0
    for label, parent, index in zip(labels, parents, indices, strict=True):
        if label not in index:
            valid = quoted(list(index))
            raise source.error(at, f"{parent!r} has no state {label!r}; valid names: {valid}")
        row = row * len(index) + index[label]
    return row
