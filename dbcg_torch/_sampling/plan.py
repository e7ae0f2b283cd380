"""How a sampler will do its work: on what, within which sizes, and with which compiled moves."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from .._arrays import Array
from .._contraction.engines.engine import Engine
from .._contraction.engines.job import Scorer
from .._display import byte_size
from .._errors import BudgetError
from .._model.network import Network
from .._planning import costs
from .._planning.costs import Costs
from .._planning.elimination import Steps
from .._planning.logic.sat import Undecided
from .._planning.partition.partitioner import Bounds, Partitioner, Partitioning, pass_cells
from .._planning.stages.stage import CollapsePlan, plan_collapse
from .._runtime.clock import Clock
from .._runtime.randomness import Randomness
from .._runtime.ranks import Ranks
from .._settings import DEFAULT_SECONDS, Settings
from .chains.descendants import Descendants
from .chains.histograms import AllPairs, NearPairs
from .chains.kernel import Kernel
from .chains.solutions import MOST_SOLUTIONS, Guide, NoStart, valid_states
from .estimates.averages import Averages
from .estimates.diagnostics import Estimate, estimate
from .estimates.observer import Observer
from .scheme import Scheme

STEPS_PER_STOP = 2  # that each further temperature adds to a run at least, to sample there
_GROUPS = 16
_TILE = 8  # chains that the compiled engine runs together
_LEAST_SWEEPS = 100  # that a time budget should allow
_MOST_CELLS = 2**24  # in one sweep; keeps every index exact in float32
_MOST_PAIRED_STATES = 2200
_LAST_START, _LEAST_SEARCH = 0.95, 0.2  # of the time, for a first state; and in seconds
_CHUNK_SECONDS = 0.05  # between looks at the clock


def group_count(chains: int, wanted: int = _GROUPS) -> int:
    """About so many equal groups, fewer where that keeps them whole tiles."""
    wanted = min(wanted, max(chains // _TILE, 8))
    divisors = [count for count in range(1, min(chains, 4096) + 1) if chains % count == 0]
    return min(divisors, key=lambda count: (count < min(4, chains), abs(math.log(count / wanted))))


def least_bytes(network: Network, models: int, chains: int, cells: int) -> float:
    """For chains, and for estimates of `cells` cells, without blocks."""
    states = chains * (24 * len(network.cardinalities) + 64)
    estimates = 8 * group_count(chains) * (20 * network.constant + 2 * cells)
    return models * (states + estimates + 40 * network.size) + 30 * network.gibbs_cells


@dataclass(eq=False)
class SamplingPlan:
    descendants: Descendants
    scheme: Scheme
    settings: Settings
    first_partitioning: Partitioning | None  # the user's partition
    engine: Engine
    memory: float
    seed: int
    ranks: Ranks
    clock: Clock
    all_tables: bool  # whether beliefs are wanted beyond the unary tables
    maximises: bool
    stops: Array  # the inverse temperature of each model's rows; see `annealing/stops.py`
    observer: Observer | None  # of a function whose mean is wanted
    guide: Guide | None = None
    _collapse_plan: tuple[bytes, CollapsePlan] | None = field(default=None, init=False)
    _estimate: tuple[Averages, Estimate] | None = field(default=None, init=False)
    _kernel: Kernel | None = field(default=None, init=False)

    @property
    def network(self) -> Network:
        """What the chains sample."""
        return self.descendants.descent.ancestors

    @property
    def whole(self) -> Network:
        """What is estimated."""
        return self.descendants.descent.whole

    @property
    def values(self) -> Tensor:
        """Of `network`, (models, cells)."""
        return self.descendants.ancestors_values

    @property
    def models(self) -> int:
        return len(self.values)

    @property
    def averages_a_function(self) -> bool:
        """Whether its mean is the answer, and not the marginals."""
        return self.observer is not None and self.observer.is_answer

    @property
    def sampling_cost(self) -> int:
        """Of a sweep of all rows to the budget, in sweeps of annealing, which has one stop's."""
        return len(self.stops) if self.clock.seconds else 1

    @property
    def widths(self) -> tuple[int, int, int]:
        """α, β and γ."""
        return self.scheme.widths(self.settings)

    @functools.cached_property
    def costs(self) -> Costs:
        return self.engine.costs(repeatable=not self.clock.seconds)

    @property
    def least_cells(self) -> int:
        return self.network.gibbs_cells

    @functools.cached_property
    def histograms(self) -> AllPairs | NearPairs:
        """Of all pairs of variables if memory and time allow, or else of near ones."""
        cells = int(self.network.cardinalities.sum()) ** 2
        in_time = 1.5e6 * (self.clock.seconds or math.inf)
        fit = 0 < cells <= min(_MOST_PAIRED_STATES**2, self.memory / 160, in_time)
        return (AllPairs if fit else NearPairs)(self.network, self.engine.device)

    def coldest(self) -> "SamplingPlan":
        """For the last stop's rows alone."""
        if (count := len(self.stops)) == 1:
            return self
        values = self.descendants.values[count - 1 :: count].contiguous()
        descendants = Descendants(self.descendants.descent, values, self.engine)
        guide = self.guide and Guide(*(each[..., count - 1 :: count] for each in self.guide))
        return replace(
            self, descendants=descendants, stops=self.stops[-1:], observer=None, guide=guide
        )

    def randomness(self, number: int) -> Randomness:
        """All that is random in a round derives from its number, so a restored run repeats."""
        return Randomness.derived(self.engine.device, self.seed, self.ranks.rank, number)

    def valid_states(
        self,
        chains: int,
        randomness: Randomness,
        most_solutions: int = MOST_SOLUTIONS,
        values: Tensor | None = None,
    ) -> Tensor:
        """Under these `values`, if not the plan's own."""
        clock, values = self.clock, self.values if values is None else values

        def gives_up(seconds: float) -> bool:
            is_late = clock.past(_LAST_START) if clock.seconds else seconds > DEFAULT_SECONDS
            return clock.interrupted or (is_late and seconds > _LEAST_SEARCH)

        try:
            given = self.network, values, chains, randomness, gives_up
            return valid_states(*given, most_solutions, self.guide)
        except Undecided:
            if clock.interrupted:
                raise KeyboardInterrupt from None
            cause = "found no state that meets the model's constraints in the time given"
            raise NoStart(cause) from None

    def chains(self, wanted: int | None = None) -> int:
        """For each model on this rank: the user's, or `wanted` halved until it fits."""
        if self.settings.chains:
            chains = math.ceil(self.settings.chains / self.ranks.size)
        else:
            chains = wanted or self.costs.usual_chains(self.least_cells * self.models)
            while chains > 16 and (
                self._least_bytes(chains) > self.memory / 2
                or self._cells_in_time(chains, _LEAST_SWEEPS if chains > 64 else 30)
                < self.least_cells
            ):
                chains //= 2
        if (needed := self._least_bytes(chains)) > self.memory:
            raise BudgetError(
                f"sampling with {chains * self.ranks.size:,} chains needs {byte_size(needed)} even "
                f"without blocks, and the memory budget is {byte_size(self.memory)}"
            )
        return chains

    def most_chains(self) -> int:
        """For each model on this rank, that leave half of the memory to all else."""
        fixed, with_more = self._least_bytes(256), self._least_bytes(512)
        return max(16, int(256 + 256 * (self.memory / 2 - fixed) / (with_more - fixed)))

    def bounds(
        self,
        widths: tuple[int, int, int],
        chains: int,
        sweeps: float = _LEAST_SWEEPS,
        passes: int = 1,
    ) -> Bounds:
        """Table sizes at which `passes` compiled passes fit in memory, and `sweeps` in the time."""
        collapse, sweep = self._cells_in_memory(chains, passes)
        if self.clock.seconds:
            collapse = min(
                collapse, max(3e4 * self.clock.seconds / self.models, 2 * self.least_cells)
            )
        in_time = max(self._cells_in_time(chains, sweeps), self.least_cells)
        return Bounds(*widths, collapse_cells=collapse, sweep_cells=min(sweep, in_time))

    def check_fits(self, partitioning: Partitioning, chains: int) -> None:
        """A given partition cannot be narrowed, so it is refused if it is too large."""
        collapse, sweep = self._cells_in_memory(chains, 1)
        if Steps(self.network, partitioning.collapsed, False).total > collapse or any(
            pass_cells(self.collapse_plan(partitioning.collapsed).network, blocks) > sweep
            for blocks in partitioning.passes
        ):
            raise BudgetError(
                f"the partition's tables do not fit in {byte_size(self.memory)} "
                f"and {_MOST_CELLS:,} cells"
            )

    def partitioner(self, bounds: Bounds, deadline: float) -> Partitioner:
        """It stops early once that share of the time has passed."""
        uses = (self.clock.seconds or 0) * 5e3 or (self.clock.sweeps or 0) * 25
        return Partitioner(
            self.network, bounds, uses * self.models, lambda: self.clock.past(deadline)
        )

    def collapse_plan(self, collapsed: Array) -> CollapsePlan:
        if self._collapse_plan is None or self._collapse_plan[0] != collapsed.tobytes():
            self._collapse_plan = collapsed.tobytes(), plan_collapse(self.network, collapsed)
        return self._collapse_plan[1]

    def moves(self, partitioning: Partitioning) -> Kernel:
        """The partitioning, compiled. What it shares with the last one is kept."""
        with self.clock.planning():
            collapse_plan = self.collapse_plan(partitioning.collapsed)
            if self._kernel is None or self._kernel.collapse_plan is not collapse_plan:
                self._kernel = None  # frees the old tables first
                self._kernel = self.new_kernel(collapse_plan, self.values)
            self._kernel.set_passes(partitioning.passes, partitioning.turns_clusters)
        return self._kernel

    def new_kernel(self, collapse_plan: CollapsePlan, values: Tensor) -> Kernel:
        """The paper's samplers are Gibbs's; the annealer may flip more eagerly."""
        flags = self.all_tables, self.maximises, self.scheme.anneals
        kernel = Kernel(collapse_plan, self.engine, self.settings, *flags)
        kernel.load(values)
        return kernel

    def scores(self, states: Tensor) -> Tensor:
        """Of whole states of `network`."""
        return self._scorer(self.values, states)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return self.engine.scorer(self.network, np.arange(len(self.network.scopes)))

    def estimate(self, averages: Averages) -> Estimate:
        if self._estimate is None or self._estimate[0] is not averages:
            self._estimate = averages, estimate(averages, self.whole.cardinalities)
        return self._estimate[1]

    def sweep_seconds(self, cells: float, chains: int) -> float:
        return (cells + 100) * chains * self.models * self.costs.sweep_cell

    def chunk(self, kernel: Kernel, chains: int) -> int:
        """How many sweeps to run in one call. Fixed by the plan, so that seeded runs repeat."""
        step = kernel.sweeps_per_step(exchanges=False)
        if self.observer:  # it looks at the chains after each call
            return step
        seconds = self.sweep_seconds(kernel.cells + self.descendants.cells, chains)
        count = (
            max(1, min(int(_CHUNK_SECONDS / seconds), 1000)) if self.engine.name != "torch" else 1
        )
        return max(count, step) if self.clock.seconds else count  # fewer do not repay the call

    def first_chunk(self, kernel: Kernel, chains: int) -> int:
        """A whole step, unless that is predicted to take much of the time left."""
        sweeps = self.clock.left_seconds / 4 / self.sweep_seconds(kernel.cells, chains)
        return int(max(1, min(sweeps, kernel.sweeps_per_step(exchanges=False))))

    def _cells_in_time(self, chains: int, sweeps: float) -> float:
        stops = len(self.stops)
        rows_swept = self.models / stops * (sweeps + STEPS_PER_STOP * (stops - 1))
        return self.clock.left_seconds / (rows_swept * chains * self.costs.sweep_cell)

    def _cells_in_memory(self, chains: int, passes: int) -> tuple[float, float]:
        """Of a collapse, which is pushed down for every group, and of one pass."""
        room = (self.memory - self._least_bytes(chains)) / 2
        beliefs = 16 * self.models * group_count(chains)
        per_cell = passes * costs.INDEX_BYTES_PER_CELL + self.costs.sweep_bytes(
            self.models * chains
        )
        collapse = room / (
            costs.INDEX_BYTES_PER_CELL + costs.LEVEL_BYTES_PER_CELL * self.models + beliefs
        )
        return min(collapse, _MOST_CELLS), min(self.least_cells + room / per_cell, _MOST_CELLS)

    def _least_bytes(self, chains: int) -> float:
        cells = self.whole.size if self.all_tables else self.whole.constant
        return least_bytes(self.whole, self.models, chains, cells * self.ranks.size)
