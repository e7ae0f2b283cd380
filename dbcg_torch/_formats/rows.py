"""Evidence as CSV: a header of variables, then a row of state names for each case."""

import contextlib
import csv
import functools
import io
import re
import unicodedata
from typing import NamedTuple

from .._errors import InputError
from .._model.frames import LabelledRows, empty_rows, left_out, other_columns
from .._model.model import Model
from .._model.names import Names
from .text.source import Source

_DELIMITERS = ",;\t|"
_MOST_TITLES = 200  # lines above the header
_GAPS = {"", "?", "na", "n/a", "#n/a", "<na>", "nan", "none", "null", "\\n"}
_PREAMBLE = re.compile(r'\s*(?:"?sep=(.)"?\n)?')  # by which Excel is told the delimiter


class _Header(NamedTuple):
    line: int  # from 0
    delimiter: str
    variables: list[str]  # the fields that name one


def has_header(source: Source, model: Model) -> bool:
    """Whether a file has a header with a variable's name that a UAI evidence file could not."""
    if source.text.lstrip().startswith(("{", "[", "/", "c ")):
        return False
    if source.text.startswith(("sep=", '"sep=')):
        return True
    names = _header(source, model).variables
    return any(not name.isdecimal() and name != "c" for name in names)


def read_rows(source: Source, model: Model) -> LabelledRows:
    (line, header), *records = _records(source, model)

    def error(line: int, cause: object) -> InputError:
        return InputError(f"{source.name}, line {line}: {cause}")

    named = [n for n, name in enumerate(header) if _is_named(name)]
    find = functools.partial(_find, model._names)
    others = [named[n] for n in other_columns(model._names, [header[n] for n in named], find)]
    try:
        columns = {n: find(header[n]) for n in named if n not in others}
    except InputError as unknown:
        raise error(line, unknown) from None
    if len(set(columns.values())) < len(columns):
        raise error(line, "a variable has two columns")
    if not records or not columns:
        raise error(line, "the file needs a header of variables, and a row of states under it")

    @functools.cache
    def state(variable: int, text: str) -> str | None:
        names = model._states_of(variable)
        if text.strip().lower() in _GAPS and not {text, text.strip()} & set(names.labels):
            return None
        return names.labels[_find(names, text)]

    rows = LabelledRows()
    for line, fields in records:
        stray = any(text.strip() for n, text in enumerate(fields) if n and n not in named)
        if stray or len(fields) <= max(columns):
            raise error(line, f"the row's {len(fields)} fields do not match the header's columns")
        try:
            found = {model.variables[v]: state(v, fields[n]) for n, v in columns.items()}
        except InputError as unknown:
            raise error(line, unknown) from None
        rows.append({name: label for name, label in found.items() if label is not None})
    if others:
        source.warn(source.text.find(header[others[0]]), left_out([header[n] for n in others]))
    is_filled = [any(map(str.strip, fields)) for _, fields in records[::-1]]
    if any(is_filled) and (count := is_filled.index(True)):
        source.warn(len(source.text.rstrip()), empty_rows(count))
    if 0 not in named:  # as pandas and R write an index
        rows.labels = [fields[0] for _, fields in records]
    return rows


def _header(source: Source, model: Model) -> _Header:
    """The first line in which at least half of the names are variables. Titles may precede it."""
    known = {_folded(name) for name in model.variables}
    preamble = _PREAMBLE.match(source.text)
    assert preamble is not None  # the pattern can be empty
    delimiters = preamble[1] if preamble[1] and preamble[1] in _DELIMITERS else _DELIMITERS
    start = source.text.count("\n", 0, preamble.end())
    lines = source.text.split("\n", start + _MOST_TITLES)[start : start + _MOST_TITLES]

    def names_in(line: str, delimiter: str) -> list[str]:
        return [*filter(_is_named, (field.strip('" \t') for field in line.split(delimiter)))]

    def among_variables(names: list[str]) -> list[str]:
        return [name for name in names if _folded(name.removeprefix("'")) in known]

    passed: list[tuple[_Header, int]] = []
    for number, line in enumerate(lines, start):
        delimiter = max(
            delimiters, key=lambda d: (len(among_variables(names_in(line, d))), line.count(d))
        )
        names = names_in(line, delimiter)
        header = _Header(number, delimiter, among_variables(names))
        if not names or (names[0].startswith("#") and names[0] not in header.variables):
            continue
        if 2 * len(header.variables) >= len(names):
            # Numbers under a line of as many words are more likely states under a wrong header.
            numbered = all(name.isdecimal() for name in names)
            return next((h for h, count in passed if numbered and count == len(names)), header)
        passed.append((header, len(names)))
    # None qualifies, so the error will be about the line that comes closest.
    headers = [header for header, _ in passed] or [_Header(start, ",", [])]
    return max(headers, key=lambda header: len(header.variables))


def _records(source: Source, model: Model) -> list[tuple[int, list[str]]]:
    """The header and the rows under it, each with the number of its line."""
    before, delimiter, _ = _header(source, model)
    lines = source.text.split("\n")[before:]
    text = io.StringIO("\n".join(lines))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        records = [(reader.line_num, row or [""]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{source.name}, line {before + reader.line_num}: {error}") from None
    # A blank line is nothing, except within a single column, where it is an empty cell.
    filled = [n for n, (line, row) in enumerate(records) if row[1:] or lines[line - 1].strip()]
    if filled and len(records[filled[0]][1]) == 1:
        filled = [*range(filled[0], filled[-1] + 1)]
    return [(before + records[n][0], records[n][1]) for n in filled] or [(1, [])]


def _is_named(column: str) -> bool:
    return not re.fullmatch(r"\s*|Unnamed: \d+", column)


def _find(names: Names, text: str) -> int:
    """Allows for what spreadsheets do to text: spaces, 1.0 or 1,0 for 1, another case."""
    bare = text.strip()
    readings: list[str | float] = [text, bare, bare.removeprefix("'")]
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d{1,3})?", bare):
        readings.append(float(bare.replace(",", ".")))
    if bare.lower() in ("true", "false"):
        readings.append(bare.lower() == "true")
    for reading in readings:
        with contextlib.suppress(InputError):
            return names.spelt(reading)
    alike = [label for label in names.labels if _folded(label) == _folded(bare)]
    return names.spelt(alike[0] if len(alike) == 1 else bare)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()
