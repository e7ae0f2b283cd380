"""Selection on regions, in torch.

Where two chains differ, the differing variables fall into regions that share no table. Either
chain can take the other's side of a region without touching the rest. With probability
`strength × |difference in score|` both take the better side; otherwise they swap sides on a fair
coin, which changes nothing in distribution.
"""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._model.network import Network
from ..cells import Locator, add_at
from .job import Labeller, origins
from .torch_engine import piece_width


class TorchLabeller:
    """Finds regions by hooking roots and jumping pointers, until nothing changes."""

    def __init__(self, edges: Array, count: int, device: torch.device) -> None:
        self._edges, self._count = index_on(device, edges), count

    def __call__(self, bonds: Tensor) -> Tensor:
        labels = torch.arange(self._count, device=bonds.device)[:, None].repeat(1, bonds.shape[1])
        while True:
            first, second = (labels.index_select(0, ends) for ends in self._edges)
            if not (bonds & (first != second)).any():
                return labels
            higher, lower = first.maximum(second), first.minimum(second)
            labels.scatter_reduce_(0, higher, lower.where(bonds, higher), "amin")
            while not torch.equal(jumped := labels.gather(0, labels), labels):
                labels = jumped


class TorchExchanger:
    def __init__(self, network: Network, device: torch.device, labeller: type[Labeller]) -> None:
        self._locate = Locator(network, np.arange(len(network.scopes)), device)
        self._members, self._tables = (
            index_on(device, a) for a in (network.scopes.values, network.scopes.owners)
        )
        edges = np.stack([network.neighbours.owners, network.neighbours.values])
        edges = edges[:, edges[0] > edges[1]]
        self._edges = index_on(device, edges)
        self._label = labeller(edges, len(network.cardinalities), device)

    def __call__(
        self,
        values: Tensor,
        states: Tensor,
        pairs: Tensor,
        strength: float,
        generator: torch.Generator,
    ) -> None:
        at, count = origins(values, states.shape[1]), len(states)
        for some in pairs.split(piece_width(4 * len(self._members), states.device)):
            first, second = (states.index_select(1, side) for side in some.T)
            labels, table_labels = self._regions(first != second)
            one, other = (
                values.take(self._locate(side) + at[some[:, 0]]).double()
                for side in (first, second)
            )
            columns = torch.arange(len(some), device=states.device)
            gains = one.new_zeros(count + 1, len(some))
            add_at(
                gains.view(-1),
                0,
                (table_labels * len(some) + columns).flatten(),
                (one - other).flatten(),
            )
            luck, coin = torch.rand(2, *gains.shape, generator=generator, device=gains.device)
            copies = luck < strength * gains.abs()
            for side, present, taken, worse in (
                (0, first, second, gains < 0),
                (1, second, first, gains > 0),
            ):
                changes = worse.where(copies, coin < 0.5).gather(0, labels) & (labels < count)
                states.index_copy_(1, some[:, side], taken.where(changes, present))

    def _regions(self, differ: Tensor) -> tuple[Tensor, Tensor]:
        """The least variable of each variable's region, and each table's; the count if none."""
        count, width = differ.shape
        first, second = (differ.index_select(0, ends) for ends in self._edges)
        labels = self._label(first & second).where(differ, count)
        of_tables = labels.new_full((self._locate.tables, width), count)
        tables = self._tables[:, None].expand(-1, width)
        return labels, of_tables.scatter_reduce_(0, tables, labels[self._members], "amin")
