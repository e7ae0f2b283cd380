"""What every sampler does in a round: plan, sweep, and add to the estimate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import index_on, integers
from .._errors import InputError
from .._planning.dependence import Dependence
from .._planning.partition import Bounds, Layout, Partitioner
from .budget import Span
from .diagnostics import Doubt, Estimate, estimate, find_doubt
from .frozen import find_frozen
from .histograms import pair_histograms
from .moves import Moves, Randomness
from .starts import valid_states
from .tally import Segment, appended, halves
from .task import Task, group_count

_BURN_IN = 0.2  # of the sweeps, for chains that start unweighted
_PLANNING_SHARE = 0.11  # of the time; past it a round keeps the last partition
_LAST_PLAN = 0.85  # of the time; a later plan would be hurried, and so poor
_SNAPSHOTS = 8  # of the states in a round
_TRACED_CHAINS = 16
_MOST_RECORDS = 100


class Record(NamedTuple):
    """A finished round. Totals are those of the run so far."""

    layout: Layout
    omega: float
    psi: float
    sweeps: int
    seconds: float
    planning_seconds: float
    marginals: Tensor | None  # (models, states)
    standard_error: float | None  # the largest


class Loop(ABC):
    """Between rounds `states`, (variables, models × chains), holds all variables of every chain.

    Everything random in a round derives from the seed, the rank and the round's number, so a
    restored run repeats an unbroken one.
    """

    bounds: Bounds
    chains: int  # for each model, on this rank
    layout: Layout
    states: Tensor

    def __init__(self, task: Task) -> None:
        self.task, self.network, self.budget, self.team = task, task.network, task.budget, task.team
        self.histograms = pair_histograms(task.network, task.engine.device, task.all_pairs_fit)
        self.dependence = Dependence.unknown(len(task.network.cardinalities))
        self.segments: list[Segment] = []
        self.records: list[Record] = []
        self.rounds = 0
        self.planning_seconds = self._dearest_plan = 0.0
        self.log_z: Tensor | None = None  # (models, groups on all ranks), from annealing
        self.unvisited: Tensor | None = None  # (models, states) that no chain started in
        self._moves: Moves | None = None
        self._partitioner: Partitioner | None = None

    @abstractmethod
    def start(self) -> None:
        """Sets `bounds`, `chains`, `layout` and `states`."""

    @abstractmethod
    def replan(self) -> Layout:
        """The next round's layout."""

    @property
    @abstractmethod
    def dynamic(self) -> bool:
        """Whether the layout follows the measured dependence."""

    def advance(self, span: Span) -> None:
        self.sample(span)

    def conclude(self) -> None:
        """Makes sure that there is an estimate, in a run cut short."""
        if not self.segments:
            self.sample(Span(self.budget, 1, math.inf))

    @property
    def sweeps(self) -> int:
        """The mean over ranks, which differ in a run against the clock."""
        return round(sum(self.team.gather(self.budget.swept)) / self.team.size)

    def round(self, beyond_budget: bool = False) -> None:
        self.reseed()
        span = self.budget.round(self.rounds, beyond_budget)
        if not self.rounds:
            self.start()
        elif self.dynamic and not self.moves.independent and self.team.decide(self._may_plan):
            self.layout = self.planned(lambda: self.team.decide(self.replan))
            if self.moves.independent:  # exact draws need no help from earlier rounds
                self.segments = []
        self.advance(span)
        self._record()
        self.rounds += 1

    def reseed(self) -> None:
        keys = self.task.seed, self.team.rank, self.rounds
        self.randomness = Randomness.derived(self.task.engine.device, *keys)

    @property
    def groups(self) -> int:
        """For each model, on this rank."""
        return group_count(self.chains)

    @property
    def partitioner(self) -> Partitioner:
        if self._partitioner is None or self._partitioner.bounds != self.bounds:
            self._partitioner = self.task.partitioner(self.bounds)
        return self._partitioner

    @property
    def moves(self) -> Moves:
        """The current layout, compiled."""
        if self._moves is None or self._compiled != self.layout:
            started = self.budget.elapsed
            if self._moves is None or self._compiled.collapsed != self.layout.collapsed:
                self._moves = None  # frees the old tables first
                self._moves = self.task.moves(self.partitioner.reduction(self.layout.collapsed))
            self._moves.set_passes(self.layout.passes)
            self._compiled: Layout = self.layout
            self._charge_planning(started)
        return self._moves

    def planned(self, plan: Callable[[], Any]) -> Any:
        """Runs `plan`, and counts its time as planning."""
        started = self.budget.elapsed
        outcome = plan()
        self._charge_planning(started)
        return outcome

    def _charge_planning(self, started: float) -> None:
        self.planning_seconds += self.budget.elapsed - started

    def _may_plan(self) -> bool:
        seconds = self.budget.seconds or math.inf
        expected = self.planning_seconds + self._dearest_plan
        return expected < _PLANNING_SHARE * seconds and not self.budget.past(_LAST_PLAN)

    def unweighted_states(self, chains: int) -> Tensor:
        task = self.task
        return valid_states(self.network, task.values, chains, self.randomness, task.pulse)

    def sample(self, span: Span) -> None:
        """Sweeps the collapsed model for the rest of the round, and estimates by Eq. 6."""
        moves, task = self.moves, self.task
        beliefs = moves.new_beliefs(task.models * self.groups)
        first = self.budget.swept
        traces: list[Tensor] = []
        paired = (3, 5, 7) if self.chains <= 128 else (5,)  # the snapshots for the histograms
        traced = slice(0, _TRACED_CHAINS * (self.chains // self.groups), self.chains // self.groups)
        for numbers in span.chunks(task.chunk(moves, self.chains), _SNAPSHOTS):
            moves.sweep(self.states, numbers, self.randomness, beliefs)
            task.report()
            if span.progress * _SNAPSHOTS >= len(traces) and len(traces) < _SNAPSHOTS:
                traces.append(self.states[:, traced].clone())
                if self.dynamic and len(traces) in paired:
                    self.histograms.add(moves.complete(self.states, self.randomness))
            if self.solved and self.budget.seconds:
                break
        self.states = moves.complete(self.states, self.randomness)
        self.observe_pairs()

        sweeps = self.budget.swept - first
        means = beliefs.view(task.models, self.groups, -1).div_(sweeps * self.chains / self.groups)
        marginals = self.team.concatenate(moves.push_down(means, self.network.constant), 1)
        tables = marginals.new_zeros(0)
        if task.settings.factor_marginals:
            own = self.weights().chunk(self.team.size, 1)[self.team.rank]
            pooled = self.team.sum(own[:, None] @ means)
            tables = moves.push_down(pooled, self.network.size)[:, 0]
        mean_sweeps = sum(self.team.gather(sweeps)) / self.team.size
        segment = Segment(mean_sweeps, marginals, tables, self._trace(traces))
        self.segments = appended(self.segments, segment)

    def observe_pairs(self) -> None:
        """Adds the chains to the histograms, and measures D anew."""
        if self.layout.collapsed or any(len(block) > 1 for block in self.layout.passes[0]):
            self.histograms.add(self.states)
            counts = self.team.sum(self.histograms.counts)
            self.dependence = self.planned(lambda: self.histograms.dependence(counts))

    def _trace(self, snapshots: list[Tensor]) -> Tensor:
        """A few joint states for plots; none for a batch of models."""
        if self.task.models > 1:
            return self.states.new_zeros(0, dtype=torch.uint8)
        states = self.moves.complete(torch.cat(snapshots, 1), self.randomness)
        narrow = torch.uint8 if max(self.network.cardinalities, default=0) <= 256 else torch.int32
        return torch.stack(states.to(narrow).chunk(len(snapshots), 1))

    @property
    def solved(self) -> bool:
        """Whether one sweep gives the exact answer, since nothing is conditioned on."""
        rao_blackwell = self.task.settings.chosen_estimator == "rao-blackwell"
        return self.moves.independent and (rao_blackwell or not self.moves.network.variables)

    @property
    def weighted(self) -> bool:
        """Whether groups count by their estimates of Z, or equally."""
        return False

    def weights(self) -> Tensor:
        """Of all ranks' groups, (models, groups)."""
        if self.weighted and self.log_z is not None:
            return self.log_z.softmax(1)
        groups = self.groups * self.team.size
        return self.task.values.new_full((self.task.models, groups), 1 / groups)

    def estimate(self) -> Estimate:
        kept = halves(self.segments, 0 if self.weighted else _BURN_IN)
        sizes, size = integers(self.network.cardinalities), self.chains // self.groups
        return estimate(kept, self.weights(), sizes, size, self.weighted, self.solved)

    def doubt(self, result: Estimate) -> Doubt | None:
        if self.solved:
            return None
        found = find_doubt(result, self.weighted, self.moves.independent)
        if found or self.unvisited is None or self.moves.independent:
            return found
        return find_frozen(self.task, self.unvisited, result.marginals)

    def _record(self) -> None:
        layout, dependence = self.layout, self.dependence
        result = self.estimate() if self.segments else None
        before = self.records[-1].planning_seconds if self.records else 0.0
        self._dearest_plan = max(self._dearest_plan, self.planning_seconds - before)
        self.records.append(
            Record(
                layout,
                omega=sum(map(dependence.omega, layout.passes)) / len(layout.passes),
                psi=dependence.psi(layout.collapsed),
                sweeps=self.sweeps,
                seconds=self.budget.elapsed,
                planning_seconds=self.planning_seconds,
                marginals=result.marginals.float() if result else None,
                standard_error=result.largest_error if result else None,
            )
        )
        if len(self.records) > _MOST_RECORDS:
            self.records = self.records[::2]

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain data only, which later rounds leave as they are."""
        return {
            "bounds": vars(self.bounds),
            "chains": self.chains,
            "layout": tuple(self.layout),
            "states": self.states.clone(),
            "pair_counts": self.histograms.counts.clone(),
            "segments": [tuple(segment) for segment in self.segments],
            "records": [(tuple(record.layout), *record[1:]) for record in self.records],
            "rounds": self.rounds,
            "log_z": self.log_z,
            "unvisited": self.unvisited,
            "swept": self.budget.swept,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.bounds, self.chains = Bounds(**saved["bounds"]), saved["chains"]
        self.layout, self.states = Layout(*saved["layout"]), saved["states"].clone()
        self.segments = [Segment(*segment) for segment in saved["segments"]]
        self.records = [Record(Layout(*record[0]), *record[1:]) for record in saved["records"]]
        self.rounds, self.budget.swept = saved["rounds"], saved["swept"]
        self.log_z, self.unvisited = saved["log_z"], saved["unvisited"]
        self.planning_seconds = self.records[-1].planning_seconds
        self.reseed()
        sizes = index_on(self.states.device, integers(self.network.cardinalities))
        if ((self.states < 0) | (self.states >= sizes[:, None])).any():  # the C kernel trusts them
            raise InputError("the checkpoint is damaged: it holds states that do not exist")
        dense = saved["pair_counts"].dim() == 2
        self.histograms = pair_histograms(self.network, self.states.device, dense)
        self.histograms.counts = saved["pair_counts"].clone()
        if (counts := self.team.sum(self.histograms.counts)).any():
            self.dependence = self.histograms.dependence(counts)
