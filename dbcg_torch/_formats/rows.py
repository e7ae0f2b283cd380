"""Evidence as CSV: a header of variables, then a row of state names for each case."""

import contextlib
import csv
import functools
import io
import re
import unicodedata

from .._errors import InputError
from .._model.frames import LabelledRows
from .._model.model import Model
from .._model.names import Names
from .source import Source

_DELIMITERS = ",;\t|"
_GAPS = {"", "?", "na", "n/a", "#n/a", "<na>", "nan", "none", "null", "\\n"}
_PREAMBLE = re.compile(r'\s*(?:"?sep=(.)"?\n)?')  # by which Excel is told the delimiter


def has_header(source: Source, model: Model) -> bool:
    """Whether a file starts with a variable's name that a UAI evidence file could not."""
    if source.text.lstrip().startswith(("{", "[", "#", "/", "c ")):
        return False
    if source.text.startswith(("sep=", '"sep=')):
        return True
    fields = re.split(f"[{_DELIMITERS}]", source.text[:4096].lstrip().partition("\n")[0])
    names = {field.strip('" ') for field in fields}
    return any(not name.isdecimal() and name != "c" for name in names & set(model.variables))


def read_rows(source: Source, model: Model) -> LabelledRows:
    (line, header), *records = _records(source, model)

    def error(line: int, cause: object) -> InputError:
        return InputError(f"{source.name}, line {line}: {cause}")

    try:
        columns = {n: _find(model._names, name) for n, name in enumerate(header) if _is_named(name)}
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
        stray = any(text.strip() for n, text in enumerate(fields) if n and n not in columns)
        if stray or len(fields) <= max(columns):
            raise error(line, f"the row's {len(fields)} fields do not match the header's columns")
        try:
            found = {model.variables[v]: state(v, fields[n]) for n, v in columns.items()}
        except InputError as unknown:
            raise error(line, unknown) from None
        rows.append({name: own for name, own in found.items() if own is not None})
    if len(rows) > 1 and not any(records[-1][1]):
        source.warn(
            len(source.text.rstrip()), "the last row is empty; it is a case with no evidence"
        )
    if 0 not in columns:  # as pandas and R write an index
        rows.labels = [fields[0] for _, fields in records]
    return rows


def _records(source: Source, model: Model) -> list[tuple[int, list[str]]]:
    """Each with its line. The delimiter is the one that finds the most variables in the header."""
    preamble, known = _PREAMBLE.match(source.text), set(model.variables)
    assert preamble is not None  # the pattern can be empty
    skipped = source.text.rfind("\n", 0, preamble.end()) + 1
    text, before = source.text[skipped:], source.text.count("\n", 0, skipped)

    def recognised(delimiter: str) -> tuple[int, int]:
        fields = text.partition("\n")[0].split(delimiter)
        return sum(field.strip('" ') in known for field in fields), len(fields)

    delimiter = max(_DELIMITERS, key=recognised)
    if preamble[1] and preamble[1] in _DELIMITERS:
        delimiter = preamble[1]
    lines = text.split("\n")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        # A line of spaces is nothing, but `""` is a row with a gap.
        records = [
            (before + reader.line_num, row)
            for row in reader
            if row[1:] or lines[reader.line_num - 1].strip()
        ]
    except csv.Error as error:
        raise InputError(f"{source.name}, line {before + reader.line_num}: {error}") from None
    return records or [(1, [])]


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
