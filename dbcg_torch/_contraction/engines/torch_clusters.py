"""Selection on clusters, in torch.

Where two chains differ, the differing variables fall into clusters that share no table. Either
chain can take the other's side of a cluster without touching the rest. With probability
`strength × |difference in score|` both take the better side; otherwise they swap sides on a fair
coin, which changes nothing in distribution.
"""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import index_on
from ..._model.network import Network
from ..cells import Locator, add_at
from .job import origins
from .torch_engine import piece_width


class TorchExchanger:
    def __init__(self, network: Network, device: torch.device) -> None:
        self._locate = Locator(network, np.arange(len(network.scopes)), device)
        self._members, self._tables = (
            index_on(device, a) for a in (network.scopes.values, network.scopes.owners)
        )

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
            labels, table_labels = self._clusters(first != second)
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

    def _clusters(self, differ: Tensor) -> tuple[Tensor, Tensor]:
        """The least variable of each variable's cluster, and each table's; the count if none."""
        count, width = differ.shape
        labels = torch.arange(count + 1, device=differ.device)[:, None].repeat(1, width)
        labels[:count].masked_fill_(~differ, count)
        members, tables = (
            index[:, None].expand(-1, width) for index in (self._members, self._tables)
        )
        while True:
            member_labels = labels.gather(0, members)
            least = labels.new_full((self._locate.tables, width), count).scatter_reduce_(
                0, tables, member_labels, "amin"
            )
            # A cluster's root takes the least label that any member meets, and the rest follow.
            joined = labels.scatter_reduce(
                0,
                member_labels,
                least.gather(0, tables).where(member_labels < count, count),
                "amin",
            )
            for _ in range(3):
                joined = joined.gather(0, joined)
            if torch.equal(joined, labels):
                return labels[:count], least
            labels = joined
