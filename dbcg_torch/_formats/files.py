"""The public readers and the model writer."""

import contextlib
import gc
import gzip
import os
import re
from collections.abc import Iterator

from .._model.model import Model
from .evidence import Observations, read_evidence
from .models.bif import read_bif
from .models.hugin import read_hugin
from .models.uai import read_uai, write_uai
from .models.writers import DIALECTS, write_network
from .models.xdsl import read_xdsl
from .models.xmlbif import read_xmlbif
from .rows import has_header, read_rows
from .text.atomic import write_atomically
from .text.source import Path, read_source, shown
from .text.xml import parse_xml

_FIRST_WORD = re.compile(r"(?:\s|[#%].*|//.*|/\*(?s:.*?)\*/|[cC](?![^\s]).*)*+(<|\w+|\S*)")


def load(path: Path, *, encoding: str | None = None, keep_rows: bool = False) -> Model:
    """Reads a UAI, BIF, XMLBIF, NET or XDSL file, plain or gzipped, recognised by its content.

    Hugin takes rows as counts, so those of a NET file are normalised unless `keep_rows` is set.
    """
    source = read_source(path, encoding)
    first = _FIRST_WORD.match(source.text)
    assert first is not None  # the pattern can be empty
    with _without_collection():
        match first[1].lower():
            case "markov" | "bayes":
                return read_uai(source, logarithms=_ending(path) == ".lg")
            case "network" | "variable" | "probability":
                return read_bif(source)
            case "net" | "node" | "discrete" | "potential" | "class":
                return read_hugin(source, keep_rows)
            case "<":
                root = parse_xml(source)
                return (read_xdsl if root.tag == "SMILE" else read_xmlbif)(source, root)
    found = f"starts with {shown(first[1])}" if first[1] else "is empty"
    raise source.error(first.start(1), f"not a UAI, BIF, XMLBIF, NET or XDSL model: it {found}")


def load_evidence(
    path: Path, model: Model, *, encoding: str | None = None
) -> Observations | list[Observations]:
    """Reads a UAI, JSON or CSV file as {variable: state}. Several samples, or CSV, give a list."""
    source = read_source(path, encoding)
    if _ending(path) in (".csv", ".tsv") or has_header(source, model):
        return read_rows(source, model)
    return read_evidence(source, model)


def save(model: Model, path: Path) -> None:
    """Writes BIF, XMLBIF or NET as the name ends, and otherwise UAI, which has no place for names.

    The file is gzipped if the name ends in .gz.
    """
    if dialect := DIALECTS.get(_ending(path)):
        data = write_network(model, dialect).encode()
    else:
        data = write_uai(model, logarithms=_ending(path) == ".lg").encode()
    write_atomically(path, gzip.compress(data) if os.fspath(path).lower().endswith(".gz") else data)


def _ending(path: Path) -> str:
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A large model is many small objects and no garbage; searching them doubles the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
