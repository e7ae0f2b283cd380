"""Dead-end elimination: states that no most probable state needs."""

import numpy as np

from ..._arrays import Array
from ..._model.network import Network
from ..elimination import Deadline
from ..loops.dominating import Dominance

_BETWEEN_LOOKS = 200  # variables
_WORTH_ANOTHER_PASS = 0.01  # of the live states, removed by the last


def undominated(
    network: Network, values: Array, alive: Array, margin: float, past_deadline: Deadline
) -> Array:
    """Removes each state that another of its variable beats by the `margin` whatever the rest are
    (Goldstein's criterion). `values` is one model's.

    A best joint state is left, and so is each that falls short of it by less than the margin.
    """
    alive, count = alive.astype(np.uint8), len(network.cardinalities)
    search = Dominance(network, values, alive, margin)
    while True:
        before = int(alive.sum())
        for first in range(0, count, _BETWEEN_LOOKS):
            if past_deadline():
                return alive.view(bool)
            search.prune(first, min(first + _BETWEEN_LOOKS, count))
        if before - int(alive.sum()) <= _WORTH_ANOTHER_PASS * (before - count):
            return alive.view(bool)
