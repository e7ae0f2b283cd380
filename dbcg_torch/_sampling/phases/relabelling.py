"""Phases that differ only in their labels, as the two of a magnet and the many of a Potts model.

A *relabelling* by k moves each variable with the most states k states on, and around. These undo
each other, so one phase's chains can stand for all its relabellings.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._arrays import index_on
from ..._model.network import Network
from ..chains.fresh import with_totals

_MOST_STATES = 2**22  # that are scored at a time


def label_count(network: Network) -> int:
    return int(network.cardinalities[network.free].max(initial=1))


def relabelled(network: Network, states: Tensor, by: Tensor) -> Tensor:
    """`by` broadcasts with all but the first axis of `states`."""
    count, moved = label_count(network), states + by.int()
    moved.sub_((moved >= count).int(), alpha=count)  # far quicker than a remainder
    if (is_moved := network.cardinalities == count).all():
        return with_totals(network, moved)
    rows = index_on(states.device, is_moved).bool()
    return with_totals(network, moved.where(rows.view(-1, *[1] * (moved.dim() - 1)), states))


def of_relabellings(network: Network, score: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
    """(chains, relabellings): the score of each relabelling of (variables, chains) states."""
    relabellings = torch.arange(label_count(network), device=states.device)
    scores = [
        score(relabelled(network, states[..., None], some).flatten(1)).view(-1, len(some))
        for some in relabellings.split(max(1, _MOST_STATES // states.numel()))
    ]
    return torch.cat(scores, 1)
