"""The one place where a file's bytes become text."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from dataclasses import dataclass
from decimal import Decimal, DecimalException

import numpy as np

from ..._arrays import Array
from ..._display import byte_size
from ..._errors import InputError

Path = str | os.PathLike[str]

MAX_BYTES = 128_000_000
MAX_CELLS, MAX_SCOPE = 2**25, 10_000
_FREELY_UNPACKED = 16_000_000  # beyond this a gzip file may grow by `_MAX_GROWTH` at most
_MAX_GROWTH = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,6})?")


@dataclass(frozen=True)
class Source:
    """A file's text, with \\n line ends. Messages about it name the file and the line."""

    name: str
    text: str

    def error(self, position: int, cause: str) -> InputError:
        return InputError(self._located(position, cause))

    def warn(self, position: int, cause: str) -> None:
        warnings.warn(self._located(position, cause), stacklevel=2)

    def _located(self, position: int, cause: str) -> str:
        return f"{self.name}, line {self.text.count(chr(10), 0, position) + 1}: {cause}"


def read_source(path: Path, encoding: str | None = None) -> Source:
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{name} is larger than the limit of {byte_size(MAX_BYTES)}")
    if data.startswith(b"\x1f\x8b"):
        data = _unpack(name, data)
    text = _decode(name, data, encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    return Source(name, re.sub("\r\r?\n|[\r\x85\u2028]", "\n", text))


def _unpack(name: str, packed: bytes) -> bytes:
    limit = min(MAX_BYTES, max(_FREELY_UNPACKED, _MAX_GROWTH * len(packed)))
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            if file.seek(limit + 1) <= limit:  # measures without keeping anything
                file.seek(0)
                return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}") from None
    raise InputError(
        f"{name} unpacks to more than {byte_size(limit)}, the limit for a gzip file of its size"
    )


def _decode(name: str, data: bytes, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if not marked and b"\0" in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = re.match(rb"(?i)\s*<\?xml[^>]*encoding=[\"']((?:iso|windows|cp)[\w-]+)", data)
    chosen = encoding or marked
    try:
        return data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown text encoding {encoding!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    if chosen:
        raise InputError(f"{name}, line {line}: not valid {chosen} text")
    if declared:
        return _decode(name, data, declared[1].decode())
    warnings.warn(
        f"{name}, line {line}: not UTF-8, so read as Windows-1252; "
        "give the encoding if names look wrong",
        stacklevel=2,
    )
    return data.decode("cp1252", errors="replace")


class BadEntry(Exception):
    """The word at `index` is not a valid table entry."""

    def __init__(self, index: int, cause: str) -> None:
        self.index, self.cause = index, cause


def read_logs(words: list[str]) -> Array:
    """Table entries that are logs already; -inf is a zero."""
    logs = _numbers(words)
    for index in np.flatnonzero(~(logs <= 1e20)).tolist():
        if not (number := _numbers(words[index : index + 1])[0]) <= 1e20:
            raise BadEntry(index, _not_a_number(words[index], "logarithm"))
        logs[index] = number
    return logs


def _numbers(words: list[str]) -> Array:
    """All NaN if any word is no number."""
    try:
        if "_" in "".join(words):  # Python would read 1_0 as ten
            raise ValueError
        return np.array(words, np.float64)
    except ValueError:
        return np.full(len(words), np.nan)


def _not_a_number(word: str, kind: str) -> str:
    hint = "; decimals take a point, not a comma" if "," in word else ""
    return f"{shown(word)} is not a finite {kind}{hint}"


def log_entries(words: list[str]) -> Array:
    """The logs of table entries, even of those like 1e-400 that float64 cannot hold."""
    values = _numbers(words)
    with np.errstate(all="ignore"):
        logs = np.log(values)
    for index in np.flatnonzero(~(np.abs(logs) < 700)).tolist():
        word = words[index]
        if word.strip("0.") or values[index] != 0:
            logs[index] = _exact_log(index, word)
    return logs


def _exact_log(index: int, word: str) -> float:
    if len(word) > 1000 or not _NUMBER.fullmatch(word):
        raise BadEntry(index, _not_a_number(word, "number"))
    number = Decimal(word)
    if number < 0:
        raise BadEntry(index, f"the entry {word} is negative")
    if number == 0 or 1e-300 < float(word) < 1e300:
        return float(np.log(float(word))) if number else -np.inf
    try:
        return float(number.ln())
    except DecimalException:
        raise BadEntry(index, f"{shown(word)} is out of range") from None


def shown(word: str) -> str:
    return repr(word if len(word) <= 40 else word[:40] + "...") if word else "the end of the file"
