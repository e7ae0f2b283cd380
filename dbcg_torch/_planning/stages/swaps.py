"""What a swap of two variables' states reads, and which pairs are worth proposing."""

import random
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ragged, boundaries, integers, positions
from ..._model.network import Network
from ..elimination import randoms


class Swaps(NamedTuple):
    """Lists, with a row for each variable.

    Pruning numbers each variable's states anew, so it is their *labels* that are swapped.
    """

    tables_of: Ragged
    totals_of: Ragged  # the unary table of each total that it is a member of
    labels: Ragged
    numbers: Ragged  # the state with each label, or -1


def plan_swaps(network: Network) -> Swaps:
    sizes, rows, totals = network.cardinalities, integers([]), integers([])
    if network.totals:
        variables, members = network.totals
        rows, totals = members.values, np.searchsorted(network.variables, variables)[members.owners]
    states = positions(sizes)
    labels = Ragged(states if network.labels is None else network.labels, network.state_starts)
    bounds = boundaries(labels.values[labels.bounds[1:] - 1] + 1)
    numbers = np.full(bounds[-1], -1)
    numbers[bounds[labels.owners] + labels.values] = states
    totals_of = Ragged.grouped(rows, totals, len(sizes))
    return Swaps(network.tables_of, totals_of, labels, Ragged(numbers, bounds))


def random_pairs(network: Network, count: int, rng: random.Random) -> Array:
    """(count, 2): members of one total if there are totals, and otherwise neighbours."""
    lists = network.totals.members if network.totals else network.neighbours
    luck = randoms(rng, 2 * count).reshape(2, count)
    places = (luck[0] * len(lists.values)).astype(np.int64)
    others = np.searchsorted(lists.bounds, places, side="right") - 1
    if network.totals:
        others = lists.values[lists.bounds[others] + (luck[1] * lists.lengths[others]).astype(int)]
    return np.stack([lists.values[places], others], 1)


def are_links(network: Network) -> Array:
    """Flags the tables over two binary variables, which are far quicker to read."""
    return (network.scopes.lengths == 2) & (network.sizes == 4)


def swap_cells(network: Network) -> float:
    """The work of one variable's side of a swap for one chain, in the cells of a stage."""
    tables = np.where(are_links(network), 1 / 4, network.scopes.lengths)
    return float(tables @ network.scopes.lengths) / len(network.variables) + 3
