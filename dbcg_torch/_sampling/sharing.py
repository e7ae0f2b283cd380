"""What the ranks that share a run tell each other. Each has its own groups of chains.

Tensors with groups have them as their second axis. Alone, every method is the identity.
"""

from typing import NamedTuple

from torch import Tensor

from .._runtime.ranks import Ranks
from .estimates.averages import Averages
from .estimates.moments import Moments


class Sharing(NamedTuple):
    ranks: Ranks

    @property
    def place(self) -> int:
        return self.ranks.rank

    @property
    def sharers(self) -> int:
        return self.ranks.size

    def everyones(self, own: Tensor) -> Tensor:
        return self.ranks.concatenate(own, 1)

    def own(self, everyones: Tensor) -> Tensor:
        return everyones.chunk(self.sharers, 1)[self.place]

    def total(self, own: Tensor) -> Tensor:
        return self.ranks.sum(own)

    def mean(self, own: float) -> float:
        """Of a count, which differs between the ranks in a run against the clock."""
        return sum(self.ranks.gather(own)) / self.sharers

    def averages(self, own: Averages) -> Averages:
        """As a run's arrival leaves them."""
        assert own.log_z is not None
        bias = None if own.log_z_bias is None else self.total(own.log_z_bias) / self.sharers
        return own._replace(log_z=self.everyones(own.log_z), log_z_bias=bias)

    def moments(self, own: Moments) -> Moments:
        return Moments(
            self.mean(own.draws),
            self.everyones(own.means),
            self.total(own.variances) / self.sharers,
            self.everyones(own.least[:, None]).amin(1),
            self.everyones(own.most[:, None]).amax(1),
        )
