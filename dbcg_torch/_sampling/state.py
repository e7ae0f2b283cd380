"""Where a run stands. A round takes one state and returns the next; a checkpoint stores one."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from .._arrays import Array
from .._planning.partition.dependence import Dependence
from .._planning.partition.partitioner import Bounds, Partitioning
from .annealing.selection import Reading
from .estimates.averages import Averages

Move = Literal["single sites", "clusters", "blocks"]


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
    move: Move | None = None
    chains: int | None = None
    reason: str | None = None


class Annealing(NamedTuple):
    """One annealing run."""

    inverse_temperatures: list[float]  # from 0 to 1
    lengths: list[float]  # the thermodynamic length up to each
    end: float  # the share of the budget at which it is to be over
    log_weights: Tensor  # (models × groups, chains in each); their mean weight estimates Z
    readings: list[Reading]  # of some of its steps
    pool_size: int = 0  # the chains among which clusters are selected; 0 to weigh whole chains
    sweeps_per_step: int = 1
    rise: float = 0.0  # in inverse temperature, at the last step
    position: float = 0.0  # along the length, from 0 to 1
    sweeps: int = 0  # and seconds, so far
    seconds: float = 0.0
    lag: Tensor | None = None  # (models,): what log Z has gained for chains that were behind

    def inverse_temperatures_at(self, positions: Array) -> list[float]:
        return np.interp(
            positions * self.lengths[-1], self.lengths, self.inverse_temperatures
        ).tolist()

    @property
    def inverse_temperature(self) -> float:
        return self.inverse_temperatures_at(np.array([self.position]))[0]

    @property
    def pooled(self) -> bool:
        """Whether chains select from those of other groups."""
        return self.pool_size > self.log_weights.shape[1]

    def sweeps_to_judge(self, sampling_cost: int) -> int:
        """That its chains get before another run may replace them."""
        return -(-max(9, self.sweeps // 8) // sampling_cost)


@dataclass(frozen=True, eq=False)
class State:
    bounds: Bounds
    partitioning: Partitioning
    states: Tensor  # (variables, models × chains); the annealer leaves collapsed variables stale
    groups: int  # for each model on this rank; they never interact
    pair_counts: Tensor | None
    dependence: Dependence
    averages: Averages | None = None
    annealing: Annealing | None = None
    unvisited: Tensor | None = None  # (models, states) that no chain started in
    cut_short: bool = False  # whether the time cut the planning of the partitioning short
    counted: float | None = None  # log Z by counting models; NaN once that has been tried in vain
    records: tuple[Record, ...] = ()
    rounds: int = 0
    reason: str | None = None  # why the annealer chose as it did

    @property
    def move(self) -> Move:
        if self.partitioning.turns_clusters:
            return "clusters"
        return "blocks" if self.bounds.beta or self.bounds.gamma else "single sites"

    @property
    def run(self) -> Annealing:
        assert self.annealing is not None
        return self.annealing
