"""The public readers and the model writer."""

import gzip
import os
import re

from .._model.decomposition import as_tables
from .._model.model import Model
from .._runtime.overheads import without_collection
from .evidence import Observations, read_evidence
from .models.bif import read_bif
from .models.hugin import read_hugin
from .models.libdai import read_libdai
from .models.netica import read_netica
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
    """Reads a `Model` from a file, whose format is recognised by its content.

    The formats are UAI, BIF, XMLBIF, Hugin's NET, GeNIe's XDSL, Netica's DNE and libDAI's FG.

    Args:
        path: The file, plain or gzipped.
        encoding: Its text encoding, if that is not a form of Unicode.
        keep_rows: Whether to use the rows of a NET file as written. Hugin takes them as counts, so
            by default they are normalised.

    Example:
        >>> _ = Path("coin.uai").write_text("MARKOV 1 2 1 1 0 2 0.4 0.6")
        >>> dbcg.load("coin.uai")
        Model(variables=1, factors=1, cells=2)
    """
    source = read_source(path, encoding)
    first = _FIRST_WORD.match(source.text)
    assert first is not None  # the pattern can be empty
    with without_collection():
        match first[1].lower():
            case "markov" | "bayes":
                return read_uai(source, logarithms=_ending(path) == ".lg")
            case "network" | "variable" | "probability":
                return read_bif(source)
            case "net" | "node" | "discrete" | "potential" | "class":
                return read_hugin(source, keep_rows)
            case "bnet":
                return read_netica(source)
            case word if word.isdecimal():
                return read_libdai(source)
            case "<":
                root = parse_xml(source)
                return (read_xdsl if root.tag == "SMILE" else read_xmlbif)(source, root)
    found = f"starts with {shown(first[1])}" if first[1] else "is empty"
    raise source.error(
        first.start(1), f"not a UAI, BIF, XMLBIF, NET, XDSL, DNE or FG model: it {found}"
    )


def load_evidence(
    path: Path, model: Model, *, encoding: str | None = None
) -> Observations | list[Observations]:
    """Reads evidence from a UAI, JSON or CSV file.

    Args:
        path: The file, plain or gzipped.
        model: The model whose variables and states it names.
        encoding: Its text encoding, if that is not a form of Unicode.

    Returns:
        A mapping from variables to states. Several samples, or CSV, give a list of them.

    Example:
        >>> model = dbcg.Model([2], [], variables=["Rain"], states=[["no", "yes"]])
        >>> _ = Path("cases.csv").write_text("Rain\\nyes\\nno\\n")
        >>> dbcg.load_evidence("cases.csv", model)
        [{'Rain': 'yes'}, {'Rain': 'no'}]
    """
    source = read_source(path, encoding)
    if _ending(path) in (".csv", ".tsv") or has_header(source, model):
        return read_rows(source, model)
    return read_evidence(source, model)


def save(model: Model, path: Path) -> None:
    """Writes a model to a file, atomically.

    Args:
        model: A single model. All formats but UAI need a Bayesian network.
        path: The ending chooses BIF (.bif), XMLBIF (.xmlbif) or NET (.net). Any other gives UAI,
            which has no place for names. A further .gz compresses the file.

    Example:
        >>> coin = dbcg.bayesian_network([dbcg.Node("Coin", ["heads", "tails"], [0.4, 0.6])])
        >>> dbcg.save(coin, "coin.bif")
        >>> dbcg.load("coin.bif").states("Coin")
        ('heads', 'tails')
    """
    write_atomically(path, model_bytes(model, path))


def model_bytes(model: Model, path: Path) -> bytes:
    """In the format that the name asks for."""
    if model._wide:
        model = as_tables(model, "a file")
    if dialect := DIALECTS.get(_ending(path)):
        data = write_network(model, dialect).encode()
    else:
        data = write_uai(model, logarithms=_ending(path) == ".lg").encode()
    return gzip.compress(data) if os.fspath(path).lower().endswith(".gz") else data


def _ending(path: Path) -> str:
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]
