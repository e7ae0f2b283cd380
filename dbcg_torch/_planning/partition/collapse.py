"""Algorithm 1 of the paper."""

import math
import random

import numpy as np

from ..._arrays import Array
from ..._model.network import Network
from ..elimination import Deadline, Elimination, Limit, never, randoms
from .dependence import Dependence

_EXACTLY_GREEDY = 1000  # variables; with more left, ψ is renewed after each sixteenth of them


def greedy_collapse(
    network: Network,
    alpha: Limit,
    gamma: int,
    dependence: Dependence,
    rng: random.Random,
    past_deadline: Deadline = never,
) -> Array:
    """The variables to collapse, in order. They never add more than `gamma` edges.

    Without measured dependence this is min-fill constrained by α.
    """
    if alpha.width == 0:
        return network.variables[:0]
    remaining = Elimination(network.neighbours, network.cardinalities, network.variables)
    most_edges = max(math.comb(alpha.width, 2), 1)
    partners, values = dependence.rows()
    total_dependence = np.bincount(partners.owners, values, dependence.variables).astype(float)
    tie_break = 1e-9 * randoms(rng, dependence.variables)

    left = len(network.variables)
    while left and not past_deadline():
        psi = total_dependence / left  # Eq. 3
        count = left // 16 if left > _EXACTLY_GREEDY else 1
        count = count if len(values) else left
        # Eq. 4: the largest χ = ψ + 1 − fill / most_edges.
        taken = remaining.take_best(alpha, 1 / most_edges, tie_break - psi, count, gamma)
        if len(taken) < count:
            break
        places = partners.places(taken)
        np.subtract.at(total_dependence, partners.values[places], values[places])
        left -= count
    return remaining.order
