"""How many chains, and how large tables, fit the memory and the time."""

import functools
import math
from dataclasses import dataclass

from .._display import byte_size
from .._errors import BudgetError
from .._model.network import Network
from .._planning import costs
from .._planning.costs import Costs
from .._planning.elimination import Steps
from .._planning.partition.partitioner import Bounds, Partitioning, pass_cells
from .._runtime.clock import Clock
from .target import Target

_STEPS_PER_STOP = 2  # that each further temperature adds to a run at least (long curves)
LEAST_CHAINS = 16
TILE = 8  # chains that the compiled engine runs together
_FEW_GROUPS = 8
_LEAST_SWEEPS = 100  # that a time budget should allow
_MOST_CELLS = 2**24  # in one sweep; keeps every index exact in float32


def group_count(chains: int, size: int = TILE) -> int:
    """Equal groups of about that size, as long as that makes 8 to 16 of them."""
    wanted = min(max(chains // size, _FEW_GROUPS), 2 * _FEW_GROUPS)
    divisors = [count for count in range(1, min(chains, 4096) + 1) if chains % count == 0]
    return min(divisors, key=lambda count: (count < min(4, chains), abs(math.log(count / wanted))))


def least_bytes(network: Network, models: int, chains: int, cells: int) -> float:
    """For chains, and for estimates of `cells` cells, without blocks."""
    states = chains * (24 * len(network.cardinalities) + 64)
    estimates = 8 * group_count(chains) * (20 * network.constant + 2 * cells)
    return models * (states + estimates + 40 * network.size) + 30 * network.gibbs_cells


@dataclass(frozen=True, eq=False)
class Sizes:
    target: Target
    clock: Clock
    memory: float
    given_chains: int | None
    sharers: int  # the processes among which those are divided

    @functools.cached_property
    def costs(self) -> Costs:
        return self.target.engine.costs(repeatable=not self.clock.seconds)

    @property
    def least_cells(self) -> int:
        return self.target.network.gibbs_cells

    def chains(self, wanted: int | None = None) -> int:
        """For each model on this rank: the user's, or `wanted` halved until it fits."""
        if self.given_chains:
            chains = math.ceil(self.given_chains / self.sharers)
        else:
            usual = self.costs.usual_chains(self.least_cells * self.target.models)
            chains = self.in_memory(wanted or usual)
            while chains > LEAST_CHAINS and self.least_cells > self._cells_in_time(
                chains, _LEAST_SWEEPS if chains > 64 else 30
            ):
                chains //= 2
        if (needed := self._least_bytes(chains)) > self.memory:
            raise BudgetError(
                f"sampling with {chains * self.sharers:,} chains needs {byte_size(needed)} even "
                f"without blocks, and the memory budget is {byte_size(self.memory)}"
            )
        return chains

    def in_memory(self, chains: int) -> int:
        """So many, halved until they leave half of the memory to all else."""
        while chains > LEAST_CHAINS and self._least_bytes(chains) > self.memory / 2:
            chains //= 2
        return chains

    def bounds(
        self,
        widths: tuple[int, int, int],
        chains: int,
        sweeps: float = _LEAST_SWEEPS,
        passes: int = 1,
    ) -> Bounds:
        """Table sizes at which `passes` compiled passes fit in memory, and `sweeps` in the time."""
        collapse, sweep = self._cells_in_memory(chains, passes)
        widths = (
            (0, 0, 0) if self.target.network.totals else widths
        )  # tables do not show their ties
        if self.clock.seconds:
            collapse = min(
                collapse, max(3e4 * self.clock.seconds / self.target.models, 2 * self.least_cells)
            )
        in_time = max(self._cells_in_time(chains, sweeps), self.least_cells)
        return Bounds(*widths, collapse_cells=collapse, sweep_cells=min(sweep, in_time))

    def check_fits(self, partitioning: Partitioning, chains: int) -> None:
        """A given partition cannot be narrowed, so it is refused if it is too large."""
        collapse, sweep = self._cells_in_memory(chains, 1)
        steps = Steps(self.target.network, partitioning.collapsed, False)
        if steps.total > collapse or any(
            pass_cells(steps.remainder(), blocks) > sweep for blocks in partitioning.passes
        ):
            raise BudgetError(
                f"the partition's tables do not fit in {byte_size(self.memory)} "
                f"and {_MOST_CELLS:,} cells"
            )

    def sweep_seconds(self, cells: float, chains: int) -> float:
        return (cells + 100) * chains * self.target.models * self.costs.sweep_cell

    def _cells_in_time(self, chains: int, sweeps: float) -> float:
        stops = len(self.target.stops)
        rows_swept = self.target.models / stops * (sweeps + _STEPS_PER_STOP * (stops - 1))
        return self.clock.left_seconds / (rows_swept * chains * self.costs.sweep_cell)

    def _cells_in_memory(self, chains: int, passes: int) -> tuple[float, float]:
        """Of a collapse, which is pushed down for every group, and of one pass."""
        room = (self.memory - self._least_bytes(chains)) / 2
        beliefs = 16 * self.target.models * group_count(chains)
        per_cell = passes * costs.INDEX_BYTES_PER_CELL + self.costs.sweep_bytes(
            self.target.models * chains
        )
        collapse = room / (
            costs.INDEX_BYTES_PER_CELL + costs.LEVEL_BYTES_PER_CELL * self.target.models + beliefs
        )
        return min(collapse, _MOST_CELLS), min(self.least_cells + room / per_cell, _MOST_CELLS)

    def _least_bytes(self, chains: int) -> float:
        cells = self.target.whole.size if self.target.all_tables else self.target.whole.constant
        return least_bytes(self.target.whole, self.target.models, chains, cells * self.sharers)
