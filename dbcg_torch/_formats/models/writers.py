"""Bayesian networks as BIF, XMLBIF and NET, in the dialects that pgmpy and pyAgrum both read."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from ..._arrays import Array
from ..._errors import InputError
from ..._model.model import Model

_WORD = r"[A-Za-z_][A-Za-z0-9_]*"
_XML_TEXT = r"[^\s\x00-\x1f\ud800-\udfff\ufffe\uffff]+( [^\s\x00-\x1f\ud800-\udfff\ufffe\uffff]+)*"
_BIF_WORDS = "default|discrete|network|probability|property|table|type|variable"
_NET_WORDS = "data|net|node|potential|states"


class Family(NamedTuple):
    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...]
    table: Array  # probabilities, (*parents, child)


class Dialect(NamedTuple):
    title: str
    variable: str  # the pattern of the names that it can hold
    state: str
    lines: Callable[[dict[str, Family]], Iterator[str]]


def write_network(model: Model, dialect: Dialect) -> str:
    if model.batch_shape:
        raise InputError(f"a {dialect.title} file holds one model, not a batch")
    if model._tables_of is None:
        raise InputError(
            f"{dialect.title} holds Bayesian networks, and this model is not one; save it as .uai"
        )
    families = {name: _family(model, name) for name in model.variables}
    for name, states, _, _ in families.values():
        wrong = [f"variable {name!r}"] * (not re.fullmatch(dialect.variable, name))
        wrong += [f"state {s!r} of {name!r}" for s in states if not re.fullmatch(dialect.state, s)]
        if wrong:
            advice = "" if dialect.title == "XMLBIF" else "; XMLBIF (.xmlbif) holds more names"
            raise InputError(f"{dialect.title} cannot hold the name of {wrong[0]}{advice}")
    return "\n".join(dialect.lines(families)) + "\n"


def _family(model: Model, name: str) -> Family:
    variable = model._names.index(name)
    assert model._tables_of is not None
    factor = model.factors[model._tables_of[variable]]
    table = factor.log_values.detach().cpu().double().exp().numpy()
    scope = model._family_of(variable)
    table = table.reshape(table.shape[-len(scope) :])  # a stack has an axis for its shared table
    table = np.moveaxis(table, scope.index(variable), -1)
    if not np.abs(table.sum(-1) - 1).max() <= 0.01:
        raise InputError(
            f"a row of {name!r} does not sum to 1, so this is no Bayesian network; save it as .uai"
        )
    return Family(name, model.states(name), model.parents(name), table)


def _numbers(values: Array, separator: str = " ") -> str:
    """Without exponents, which some readers refuse, and without the last digit's noise of exp."""
    return separator.join(
        np.format_float_positional(value, 15, fractional=False, trim="0") for value in values.flat
    )


def _bif(families: dict[str, Family]) -> Iterator[str]:
    yield "network unknown {\n}"
    for name, states, _, _ in families.values():
        kind = f"discrete [ {len(states)} ] {{ {', '.join(states)} }}"
        yield f"variable {name} {{\n  type {kind};\n}}"
    for name, states, parents, table in families.values():
        yield f"probability ( {name}{' | ' * bool(parents)}{', '.join(parents)} ) {{"
        conditions = itertools.product(*(families[parent].states for parent in parents))
        for given, row in zip(conditions, table.reshape(-1, len(states)), strict=True):
            start = f"({', '.join(given)})" if parents else "table"
            yield f"  {start} {_numbers(row, ', ')};"
        yield "}"


def _xmlbif(families: dict[str, Family]) -> Iterator[str]:
    def tags(tag: str, *texts: str) -> Iterator[str]:
        return (f"  <{tag}>{escape(text)}</{tag}>" for text in texts)

    yield '<?xml version="1.0" encoding="UTF-8"?>\n<BIF VERSION="0.3">\n<NETWORK>'
    yield "<NAME>unknown</NAME>"
    for name, states, _, _ in families.values():
        yield '<VARIABLE TYPE="nature">'
        yield from (*tags("NAME", name), *tags("OUTCOME", *states), "</VARIABLE>")
    for name, _, parents, table in families.values():
        yield from ("<DEFINITION>", *tags("FOR", name), *tags("GIVEN", *parents))
        yield from (*tags("TABLE", _numbers(table)), "</DEFINITION>")
    yield "</NETWORK>\n</BIF>"


def _net(families: dict[str, Family]) -> Iterator[str]:
    def nested(table: Array) -> str:
        return (
            "(" + (_numbers(table) if table.ndim == 1 else "\n    ".join(map(nested, table))) + ")"
        )

    yield "net {\n}"
    for name, states, _, _ in families.values():
        listed = " ".join(f'"{state}"' for state in states)
        yield f"node {name} {{\n  states = ({listed});\n}}"
    for name, _, parents, table in families.values():
        given = f" | {' '.join(parents)}" * bool(parents)
        yield f"potential ({name}{given}) {{\n  data = {nested(table)};\n}}"


_BIF_NAME = f"(?!({_BIF_WORDS})$){_WORD}"
_XMLBIF = Dialect("XMLBIF", _XML_TEXT, _XML_TEXT, _xmlbif)
DIALECTS = {
    ".bif": Dialect("BIF", _BIF_NAME, f"{_BIF_NAME}|[0-9]+", _bif),
    ".net": Dialect("NET", f"(?!({_NET_WORDS})$){_WORD}", r"[A-Za-z0-9_-]+", _net),
    **dict.fromkeys((".xmlbif", ".bifxml", ".xml"), _XMLBIF),
}
