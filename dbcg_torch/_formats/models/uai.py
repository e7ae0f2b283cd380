"""UAI models. The last variable of a scope changes fastest."""

import math
import re
from decimal import Decimal

import numpy as np
import torch

from ..._arrays import IMPOSSIBLE, Array, boundaries
from ..._errors import InputError
from ..._model.factors import Factor
from ..._model.model import Model
from ..._model.structure import MAX_STATES
from ..text.source import MAX_CELLS, BadEntry, Source, log_entries, read_logs
from ..text.words import Words


def read_uai(source: Source, logarithms: bool) -> Model:
    """With `logarithms` the entries are natural logs, as in a file whose name ends in .LG."""
    words = Words(source)
    bayes = words.take(1, "the header")[0].upper() == "BAYES"
    sizes = words.counts(words.count("the number of variables"), "a variable's number of states")
    if not sizes or min(sizes) < 1 or sum(sizes) > MAX_STATES:
        raise words.error(f"a model needs variables of 1 state or more, and {MAX_STATES:,} at most")
    count = words.count("the number of factors")
    first_scope = words.at
    scopes = [_scope(words, number, sizes) for number in range(count)]
    last_scope = words.at - 1
    shapes = [[sizes[variable] for variable in scope] for scope in scopes]

    entries: list[str] = []
    firsts = []
    for number, shape in enumerate(shapes):
        cells = words.count(f"the table size of factor {number}")
        if len(entries) + cells > MAX_CELLS:
            raise words.error(
                f"factor {number} takes the model past {MAX_CELLS:,} cells, the limit"
            )
        if cells != math.prod(shape):
            needed = min(math.prod(shape), 10**18)
            raise words.error(f"factor {number} has {cells} entries, but its scope needs {needed}")
        firsts.append(words.at)
        entries += words.take(cells, f"the table of factor {number}")
    lengths = [math.prod(shape) for shape in shapes]
    starts = boundaries(lengths)
    try:
        logs = read_logs(entries) if logarithms else log_entries(entries)
    except BadEntry as bad:
        number = int(np.searchsorted(starts, bad.index, side="right")) - 1
        index = firsts[number] + bad.index - int(starts[number])
        raise words.error(f"factor {number}: {bad.cause}", index) from None
    if count and (empty := np.maximum.reduceat(logs, starts[:-1]) == -np.inf).any():
        raise words.error(f"factor {empty.argmax()} is all zeros", firsts[empty.argmax()])
    words.warn_of_rest()

    if bayes and _from_pyagrum(words, first_scope, last_scope, shapes):
        raise words.error(
            "a '# name' after each scope marks a file written by pyAgrum, which orders tables "
            "differently from the UAI format; use dbcg.from_pyagrum, or save it as BIF "
            "(if the order is the specified one, delete those comments)",
            first_scope,
        )
    if "# nbr Nodes" in source.text and any(len(shape) > 1 for shape in shapes):
        raise words.error(
            "'# nbr Nodes' marks a Markov file written by pyAgrum, whose scopes do not give the "
            "order of its tables; use dbcg.from_pyagrum",
            1,
        )
    if bayes and _from_pgmpy(np.split(logs, starts[1:-1]), shapes):
        raise words.error(
            "these BAYES tables sum to 1 over their slowest axis, as pgmpy writes them, and not "
            "over the fastest, as the UAI format has it; use dbcg.from_pgmpy, or save it as BIF "
            "(if the order is the specified one, change BAYES to MARKOV)",
            firsts[0],
        )
    tables = torch.from_numpy(logs).split(lengths) if count else ()
    model = Model(sizes, map(Factor, scopes, map(torch.Tensor.view, tables, shapes)))
    return model._directed(scope[-1] for scope in scopes if scope) if bayes else model


def _scope(words: Words, number: int, sizes: list[int]) -> list[int]:
    scope = words.scope(f"factor {number}")
    if max(scope, default=0) >= len(sizes):
        raise words.error(
            f"factor {number} names variable {max(scope)}; valid are 0 to {len(sizes) - 1}"
        )
    return scope


def _from_pyagrum(words: Words, first: int, last: int, shapes: list[list[int]]) -> bool:
    """Whether the file bears pyAgrum's mark, and its other order would change a table."""
    text = words.source.text
    if "#" not in text or all(sum(size > 1 for size in shape[:-1]) < 2 for shape in shapes):
        return False
    start = words.position(first)
    lines = text[start:].split("\n", text.count("\n", start, words.position(last)) + 1)
    scopes = [line for line in lines[:-1] if line.strip()]
    # A person who comments every scope line tends to comment the header too.
    return not re.search(r"\d[ \t]*#", text[:start]) and all(
        re.search(r"\d[ \t]+#[ \t]*\S", line) for line in scopes
    )


def _from_pgmpy(tables: list[Array], shapes: list[list[int]]) -> bool:
    def normalised(child_slowest: bool) -> bool:
        for table, shape in zip(tables, shapes, strict=False):
            states, values = (shape or [1])[-1], np.exp(table.clip(max=1))
            rows = values.reshape(states, -1).T if child_slowest else values.reshape(-1, states)
            if np.abs(rows.sum(1) - 1).max() > 1e-3:
                return False
        return True

    return normalised(child_slowest=True) and not normalised(child_slowest=False)


def write_uai(model: Model, logarithms: bool) -> str:
    if model.batch_shape:
        raise InputError("a UAI file holds one model, not a batch")
    structure, network = model._structure, model._structure.network
    parts = [part.detach().cpu().double().numpy() for part in model._parts()]
    logs = np.concatenate([np.zeros(structure.part_starts[1]), *parts])
    lines = ["MARKOV", str(len(model.cardinalities)), " ".join(map(str, model.cardinalities))]
    lines.append(str(len(structure.scopes)))
    lines += [" ".join(map(str, (len(scope), *scope))) for scope in structure.scopes.tolist()]
    for table in range(len(model.cardinalities), len(network.scopes)):
        entries = logs[network.starts[table] :][: network.sizes[table]].tolist()
        lines += ["", str(len(entries)), " ".join(map(repr if logarithms else _entry, entries))]
    return "\n".join(lines) + "\n"


def _entry(log: float) -> str:
    if log < IMPOSSIBLE:
        return "0"
    if abs(log) > 2e6:
        raise InputError(f"a log value of {log:g} cannot be written as a UAI table entry")
    return repr(math.exp(log)) if abs(log) < 700 else f"{Decimal(log).exp():.16e}"
