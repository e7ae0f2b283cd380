"""Many graphs joined into one model, with a vector that gives each variable's graph."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._arrays import Array, Ragged
from .._errors import InputError
from .._runtime.transforms import as_array
from .structure import Structure
from .tensors import with_gaps
from .wide.factor import WideFactor


def checked_graphs(
    given: Any, structure: Structure, wide: Mapping[int, WideFactor], name: Callable[[int], str]
) -> Array:
    """No factor may span two graphs."""
    numbers, gaps = with_gaps(given, "graphs")
    count = len(structure.network.cardinalities)
    if numbers.is_floating_point() or gaps is not None or numbers.shape != (count,):
        raise InputError(f"graphs must be integers of shape ({count},), one for each variable")
    if (graphs := as_array(numbers).astype(np.int64)).min() < 0:
        raise InputError("graphs are numbered from 0")
    scopes = structure.scopes
    if not scopes.lengths.all():
        table = count + int(scopes.lengths.argmin())
        raise InputError(f"{structure.describe(table, name)} belongs to no graph")
    if (
        spans := graphs[scopes.values] != np.repeat(graphs_of(scopes, graphs), scopes.lengths)
    ).any():
        table = int(scopes.owners[spans.argmax()])
        raise _spanning(structure.describe(count + table, name), graphs[scopes[table]])
    for number, factor in wide.items():
        if not (members := graphs[factor._scopes]).shape[1]:
            raise InputError(f"factor {number} (over no variable) belongs to no graph")
        if (spans := (members != members[:, :1]).any(1)).any():
            raise _spanning(f"factor {number}, row {spans.argmax()}", members[spans.argmax()])
    return graphs


def graphs_of(scopes: Ragged, graphs: Array) -> Array:
    """Of tables, each over one variable or more."""
    return graphs[scopes.values[scopes.bounds[:-1]]]


def _spanning(factor: str, members: Array) -> InputError:
    return InputError(f"{factor} spans the graphs {members.min()} and {members.max()}")
