"""Where a run stands. A round takes one state and returns the next; a checkpoint stores one."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._planning.partition.dependence import Dependence
from .._planning.partition.partitioner import Partitioning
from .annealing.readings import Reading
from .annealing.schedule import Schedule
from .annealing.selection import ByWeight, Selection
from .estimates.averages import Averages
from .moves.move import Layout, Move

JUDGED_SWEEPS = 8  # the fewest from which mixing can be judged


class Record(NamedTuple):
    """A finished round. Totals are those of the run so far."""

    partitioning: Partitioning
    omega: float
    psi: float
    sweeps: int
    seconds: float
    planning_seconds: float
    marginals: Tensor | None  # (models, states)
    standard_error: float | None  # the largest
    move: str | None = None
    chains: int | None = None
    reason: str | None = None


class Annealing(NamedTuple):
    """One annealing run."""

    schedule: Schedule
    end: float  # the share of the budget at which it is to be over
    log_weights: Tensor  # (models × groups, chains in each); their mean weight estimates Z
    readings: list[Reading]  # of some of its steps
    selection: type[Selection] = ByWeight
    pooled: bool = False  # whether chains select from those of other groups
    sweeps_per_step: int = 1
    rise: float = 0.0  # in inverse temperature, at the last step
    position: float = 0.0  # along the schedule, from 0 to 1
    sweeps: int = 0  # and seconds, so far
    seconds: float = 0.0
    penalty: float | None = None  # on its path; once it has arrived, for the next run's
    lag: Tensor | None = None  # (models,): what log Z has gained for chains that were behind

    @property
    def inverse_temperature(self) -> float:
        return self.schedule.at([self.position])[0]

    def sweeps_to_judge(self, sampling_cost: int) -> int:
        """That its chains get before another run may replace them."""
        return -(-max(JUDGED_SWEEPS + 1, self.sweeps // 8) // sampling_cost)


@dataclass(frozen=True, eq=False)
class State:
    move: Move
    layout: Layout
    states: Tensor  # (variables, models × chains); the annealer leaves collapsed variables stale
    groups: int  # for each model in this process; they never interact
    pair_counts: Tensor | None
    dependence: Dependence
    averages: Averages | None = None
    annealing: Annealing | None = None
    unvisited: Tensor | None = None  # (models, states) that no chain started in
    cut_short: bool = False  # whether the time cut the planning of a move short
    counted: float | None = None  # log Z by counting models; NaN once that has been tried in vain
    records: tuple[Record, ...] = ()
    rounds: int = 0
    reason: str | None = None  # why the annealer chose as it did
    earlier: "State | None" = None  # the best run before this one

    @property
    def partitioning(self) -> Partitioning:
        return self.layout.partitioning

    @property
    def run(self) -> Annealing:
        assert self.annealing is not None
        return self.annealing
