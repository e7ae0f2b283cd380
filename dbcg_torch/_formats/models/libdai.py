"""libDAI's factor graphs. The first variable of a scope changes fastest, and tables are sparse."""

import math

import numpy as np
import torch

from ..._arrays import Array
from ..._model.factors import Factor
from ..._model.model import Model
from ..._model.structure import MAX_STATES
from ..text.source import MAX_CELLS, BadEntry, Source, log_entries, shown
from ..text.words import Words


def read_libdai(source: Source) -> Model:
    """Variables are named by their labels, and come in the order of those."""
    words, cells = Words(source), 0
    sizes: dict[int, int] = {}
    tables = []
    for number in range(words.count("the number of factors")):
        what = f"libDAI factor {number}"
        labels = _scope(words, what, sizes)
        shape = [sizes[label] for label in labels]
        if (cells := cells + math.prod(shape)) > MAX_CELLS:
            raise words.error(f"{what} takes the model past {MAX_CELLS:,} cells, the limit")
        tables.append((labels, _table(words, what, math.prod(shape))))
    if not 0 < sum(sizes.values()) <= MAX_STATES:
        raise words.error(f"a libDAI factor graph needs 1 to {MAX_STATES:,} states in all")
    words.warn_of_rest()
    index = {label: variable for variable, label in enumerate(sorted(sizes))}
    factors = (
        Factor(
            [index[label] for label in labels[::-1]],
            torch.from_numpy(logs).view([sizes[label] for label in labels[::-1]]),
        )
        for labels, logs in tables
    )
    return Model(map(sizes.__getitem__, index), factors, variables=[*map(str, index)])


def _scope(words: Words, what: str, sizes: dict[int, int]) -> list[int]:
    """Its labels. Their numbers of states go into `sizes`."""
    labels = words.scope(what)
    shape = words.counts(len(labels), f"a number of states in {what}")
    for label, size in zip(labels, shape, strict=True):
        if not size:
            raise words.error(f"variable {label} has no states in {what}")
        if sizes.setdefault(label, size) != size:
            raise words.error(
                f"variable {label} has {size} states in {what}, {sizes[label]} before"
            )
    return labels


def _table(words: Words, what: str, cells: int) -> Array:
    count, first = words.count(f"the number of entries of {what}"), words.at
    pairs, logs = words.take(2 * count, f"the table of {what}"), np.full(cells, -np.inf)
    places: dict[int, None] = {}
    for number, word in enumerate(pairs[::2]):
        if not (word.isdecimal() and len(word) < 19 and int(word) < cells):
            cause = f"{what} has cells 0 to {cells - 1}, and no cell {shown(word)}"
            raise words.error(cause, first + 2 * number)
        if int(word) in places:
            raise words.error(f"{what} gives cell {word} twice", first + 2 * number)
        places[int(word)] = None
    try:
        logs[[*places]] = log_entries(pairs[1::2])
    except BadEntry as bad:
        raise words.error(f"{what}: {bad.cause}", first + 2 * bad.index + 1) from None
    if logs.max() == -np.inf:
        raise words.error(f"{what} is all zeros")
    return logs
