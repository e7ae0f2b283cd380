"""The public readers and the model writer."""

import contextlib
import gc
import gzip
import os
import re
from collections.abc import Iterator

from .._errors import InputError
from .._model.model import Model
from .atomic import write_atomically
from .bif import read_bif
from .evidence import Observations, read_evidence
from .hugin import read_hugin
from .source import Path, read_source, shown
from .uai import read_uai, write_uai
from .xmlbif import read_xmlbif

_FIRST_WORD = re.compile(r"(?:\s|[#%].*|//.*|/\*(?s:.*?)\*/|[cC](?![^\s]).*)*+(<|\w+|\S*)")
_READERS = {
    "<": read_xmlbif,
    **dict.fromkeys(("markov", "bayes"), read_uai),
    **dict.fromkeys(("network", "variable", "probability"), read_bif),
    **dict.fromkeys(("net", "node", "discrete", "potential", "class"), read_hugin),
}


def load(path: Path, *, encoding: str | None = None) -> Model:
    """Reads a UAI, BIF, XMLBIF or Hugin NET file, plain or gzipped, recognised by its content."""
    source = read_source(path, encoding)
    first = _FIRST_WORD.match(source.text)
    assert first is not None  # the pattern can be empty
    if reader := _READERS.get(first[1].lower()):
        with _without_collection():
            return reader(source)
    found = f"starts with {shown(first[1])}" if first[1] else "is empty"
    raise source.error(first.start(1), f"not a UAI, BIF, XMLBIF or Hugin NET model: it {found}")


def load_evidence(
    path: Path, model: Model, *, encoding: str | None = None
) -> Observations | list[Observations]:
    """Reads a UAI or JSON evidence file as {variable: state}; several samples give a list."""
    return read_evidence(read_source(path, encoding), model)


def save(model: Model, path: Path) -> None:
    """Writes a UAI file, gzipped if the name ends in .gz. The format has no place for names."""
    name = os.fspath(path).lower()
    if name.removesuffix(".gz").endswith((".bif", ".xmlbif", ".bifxml", ".xml", ".net")):
        raise InputError(f"cannot write {os.fspath(path)}: models are written in UAI format only")
    data = write_uai(model).encode()
    write_atomically(path, gzip.compress(data) if name.endswith(".gz") else data)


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
