"""What a sampler is given, and the sizes that follow from its time and memory."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from .._contraction.engine import Engine
from .._display import byte_size
from .._errors import BudgetError
from .._planning.elimination import Limit, follow
from .._planning.network import Network
from .._planning.partition import Bounds, Layout, Partitioner, block_cells
from .._planning.stage import Reduction, plan_reduction
from .._settings import Settings
from .budget import Budget
from .moves import Moves
from .team import Team

_GROUPS = 16
_TILE = 8  # chains that the compiled engine runs together
_LEAST_SWEEPS = 100  # that a time budget should allow
_MOST_CELLS = 2**24  # in one sweep; keeps every index exact in float32
_MOST_PAIRED_STATES = 2200
_CHUNK_SECONDS = 0.05  # between looks at the clock


def group_count(chains: int) -> int:
    """About 16 equal groups, fewer where that keeps them whole tiles."""
    wanted = min(_GROUPS, max(chains // _TILE, 8))
    divisors = [count for count in range(1, min(chains, 4096) + 1) if chains % count == 0]
    return min(divisors, key=lambda count: (count < min(4, chains), abs(math.log(count / wanted))))


@dataclass(frozen=True, eq=False)
class Task:
    network: Network
    values: Tensor  # (cells, models), float64
    settings: Settings
    first_layout: Layout | None  # the user's partition
    engine: Engine
    memory: float
    seed: int
    team: Team
    budget: Budget
    report: Callable[[], None]  # called often, for a progress bar

    @property
    def models(self) -> int:
        return self.values.shape[1]

    @property
    def all_pairs_fit(self) -> bool:
        """Whether to measure the dependence of all pairs of variables, or only of near ones."""
        cells = sum(self.network.cardinalities) ** 2
        in_time = 1.5e6 * (self.budget.seconds or math.inf)
        return 0 < cells <= min(_MOST_PAIRED_STATES**2, self.memory / 160, in_time)

    def pulse(self) -> None:
        """Stops a search for first states that cannot end in time."""
        if self.budget.interrupted:
            raise KeyboardInterrupt
        if self.budget.seconds and self.budget.elapsed > 1.1 * self.budget.seconds + 0.5:
            raise BudgetError("found no state that meets the model's constraints in the time given")

    def chains(self, wanted: int | None = None) -> int:
        """For each model on this rank: the user's, or `wanted` halved until it fits."""
        if self.settings.chains:
            chains = math.ceil(self.settings.chains / self.team.size)
        else:
            # The C kernel is at full speed with few chains, and longer chains mix better.
            chains = wanted or (128 if self.engine.kernel else 256)
            while chains > 16 and (
                self._least_bytes(chains) > self.memory / 2
                or (chains > 64 and self._cells_in_time(chains, _LEAST_SWEEPS) < self.least_cells)
            ):
                chains //= 2
        if (needed := self._least_bytes(chains)) > self.memory:
            raise BudgetError(
                f"sampling with {chains * self.team.size:,} chains needs {byte_size(needed)} even "
                f"without blocks, and the memory budget is {byte_size(self.memory)}"
            )
        return chains

    def bounds(
        self,
        widths: tuple[int, int, int],
        chains: int,
        sweeps: float = _LEAST_SWEEPS,
        passes: int = 1,
    ) -> Bounds:
        """Table sizes at which `passes` compiled passes fit in memory, and `sweeps` in the time."""
        room = (self.memory - self._least_bytes(chains)) / 2
        beliefs = 16 * self.models * group_count(chains)
        per_cell = passes * self.engine.bytes_per_cell(self.models * chains) + beliefs
        in_memory = min(self.least_cells + room / per_cell, _MOST_CELLS)
        # A collapse is made anew in each round, and pushed down for every group.
        collapse = min(room / (300 + beliefs), _MOST_CELLS)
        if self.budget.seconds:
            collapse = min(
                collapse, max(2e4 * self.budget.seconds / self.models, 2 * self.least_cells)
            )
        in_time = max(self._cells_in_time(chains, sweeps), self.least_cells)
        return Bounds(*widths, collapse_cells=collapse, sweep_cells=min(in_memory, in_time))

    def check_fits(self, layout: Layout, chains: int) -> None:
        """The user's partition cannot be narrowed, so it is refused if it is too large."""
        room = replace(self, budget=Budget(Settings(sweeps=1))).bounds((0, 0, 0), chains)
        sizes = Limit(self.network.cardinalities)
        fits = sizes.total(follow(self.network.graph, layout.collapsed)) <= room.collapse_cells
        if fits:
            left = plan_reduction(self.network, layout.collapsed).network
            fits = sum(block_cells(left, block) for block in layout.passes[0]) <= room.sweep_cells
        if not fits:
            raise BudgetError(
                f"the partition's tables do not fit in {byte_size(self.memory)} "
                f"and {_MOST_CELLS:,} cells"
            )

    def partitioner(self, bounds: Bounds) -> Partitioner:
        uses = (self.budget.seconds or 0) * 5e3 or (self.budget.sweeps or 0) * 25
        return Partitioner(self.network, bounds, uses * self.models, self._hurry)

    def _hurry(self) -> bool:
        """Even on a huge model, the first partition must leave time to sample."""
        return self.budget.past(0.97 if self.budget.swept else 0.5)

    def moves(self, reduction: Reduction) -> Moves:
        settings = self.settings
        moves = Moves(
            reduction,
            self.engine,
            settings.chosen_estimator,
            settings.scan,
            settings.factor_marginals,
        )
        moves.load(self.values)
        return moves

    def chunk(self, moves: Moves, chains: int) -> int:
        """How many sweeps to run in one call. Fixed by the plan, so that seeded runs repeat."""
        seconds = (moves.cells + 100) * chains * self.models * self.engine.seconds_per_cell
        return max(1, min(int(_CHUNK_SECONDS / seconds), 1000)) if self.engine.kernel else 1

    @functools.cached_property
    def least_cells(self) -> int:
        """The work of plain Gibbs, which no narrowing reduces."""
        sizes = self.network.cardinalities
        return sum(len(tables) * sizes[v] for v, tables in self.network.tables_of.items()) + 1

    def _cells_in_time(self, chains: int, sweeps: float) -> float:
        seconds = self.budget.seconds or math.inf
        return seconds / (sweeps * chains * self.models * self.engine.seconds_per_cell)

    def _least_bytes(self, chains: int) -> float:
        network, columns = self.network, self.models * chains
        states = columns * (48 * len(network.cardinalities) + 64)
        groups = self.models * group_count(chains)
        estimates = 8 * groups * (20 * self.team.size * network.constant + 2 * network.size)
        return states + estimates + self.least_cells * self.engine.bytes_per_cell(columns)
