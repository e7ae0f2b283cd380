"""The one interface of a move."""

import random
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel, Sweeps
from ..plan import SamplingPlan

_COPYING_CELLS, _EXCHANGING_CELLS = 12, 3  # for each variable; and for each variable of each table


class Layout(NamedTuple):
    """What a move has planned, and within which bounds."""

    bounds: Bounds
    partitioning: Partitioning


class Request(NamedTuple):
    """What a move is to plan with."""

    bounds: Bounds  # the widest that it may use
    dependence: Dependence
    rng: random.Random
    deadline: float  # a share of the time


class Move:
    """A way to change chains that keeps their distribution. It holds no state of its own.

    What is here is a Gibbs sweep of the kernel's passes, on the layout of a cheaper move.
    """

    name: ClassVar[str]  # in rounds and in checkpoints
    learns: ClassVar[bool] = False  # whether its plans gain from what chains show of the dependence
    relabels: ClassVar[bool] = False  # whether it turns a phase into one with other labels

    def serves(self, cheapest: Kernel) -> bool:
        """Whether it can run on the model of which this is the first move's kernel."""
        return True

    def planned(self, plan: SamplingPlan, request: Request, cheapest: Layout) -> Layout | None:
        """None if the deadline passed."""
        return cheapest

    def renewed(self, plan: SamplingPlan, request: Request, layout: Layout) -> Layout:
        """For the next round of a run. The collapse stays, since the weights belong to it."""
        return layout

    def sweep(
        self, kernel: Kernel, states: Tensor, sweeps: Sweeps, randomness: Randomness
    ) -> Tensor | None:
        """As `Kernel.sweep`."""
        return kernel.sweep(states, sweeps, randomness)

    def cells(self, kernel: Kernel) -> float:
        """The work of a sweep for one chain."""
        return kernel.cells

    def sweeps_per_step(self, kernel: Kernel, exchanges: bool = False) -> int:
        """Of annealing: as many as cost no less than the selection between two steps."""
        if not kernel.sites:  # other sweeps give no energies, and so are steps
            return 1
        cells = _COPYING_CELLS * len(kernel.network.variables)
        cells += _EXCHANGING_CELLS * len(kernel.network.scopes.values) * exchanges
        return max(1, round(cells / kernel.cells))
