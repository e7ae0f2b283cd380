"""A network's factor graph, as belief propagation takes it: in bundles of tables of one shape."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Ragged, distinct, owners
from .._model.network import Network
from .elimination import Elimination, Limit

_LEAST_SHARING = 16  # tables, from which one that they share gets a bundle of its own


class Bundle(NamedTuple):
    """Tables that send their messages at once."""

    shape: tuple[int, ...]
    starts: Array  # of each table; just one if they share it
    states: list[Array]  # for each axis, (its size, tables): among the states of all variables
    is_hidden: list[Array]  # for each axis, (tables,)
    place: int  # along the paths of wide factors; 0 for other tables


def bundles(network: Network, places: Array) -> list[Bundle]:
    """In the order of their places. `places` has each hidden variable's, and -1 for the others."""
    scopes, found = network.scopes, []
    for arity in distinct(scopes.lengths[scopes.lengths > 1]).tolist():
        tables = np.flatnonzero(scopes.lengths == arity)
        members, starts = scopes.take(tables).values.reshape(-1, arity), network.starts[tables]
        _, table, counts = np.unique(starts, return_inverse=True, return_counts=True)
        shared = np.where(counts[table] >= _LEAST_SHARING, starts, -1)
        keys = [places[members].max(1) + 1, shared, *network.cardinalities[members].T]
        order = np.lexsort(keys)
        cuts = np.flatnonzero(np.diff(np.stack(keys)[:, order]).any(0)) + 1
        for rows in np.split(order, cuts):
            place, start, *shape = (int(key[rows[0]]) for key in keys)
            firsts = network.state_starts[members[rows]].T
            states = [
                first + np.arange(size)[:, None] for first, size in zip(firsts, shape, strict=True)
            ]
            hidden = list(places[members[rows]].T >= 0)
            found.append(
                Bundle(
                    tuple(shape), starts[rows[: 1 if start >= 0 else None]], states, hidden, place
                )
            )
    return sorted(found, key=lambda bundle: bundle.place)


def is_forest(network: Network) -> bool:
    scopes = network.scopes.take(np.flatnonzero(network.scopes.lengths > 1))
    count = len(network.cardinalities)
    nodes = count + len(scopes)
    if len(scopes.values) >= nodes:
        return not nodes
    ends = scopes.values, count + owners(scopes.lengths)
    graph = Ragged.grouped(np.concatenate(ends), np.concatenate(ends[::-1]), nodes)
    return len(Elimination(graph, np.full(nodes, 2), np.arange(nodes)).min_fill(Limit(1))) == nodes
