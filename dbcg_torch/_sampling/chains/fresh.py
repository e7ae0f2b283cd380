"""States that no sweep has made. Their totals are set to match."""

import torch
from torch import Tensor

from ..._arrays import index_on
from ..._contraction.cells import add_at
from ..._model.network import Network


def uniform_states(network: Network, chains: int, generator: torch.Generator) -> Tensor:
    sizes = index_on(generator.device, network.cardinalities)[:, None]
    noise = torch.rand(
        len(sizes), chains, generator=generator, dtype=torch.float32, device=sizes.device
    )
    return with_totals(network, (noise * sizes).int())


def with_totals(network: Network, states: Tensor) -> Tensor:
    """Changes (variables, ...) states in place."""
    if network.totals:
        (variables, members), device = network.totals, states.device
        sums = states.new_zeros(len(variables), *states.shape[1:])
        add_at(sums, 0, index_on(device, members.owners), states[index_on(device, members.values)])
        states.index_copy_(0, index_on(device, variables), sums)
    return states
