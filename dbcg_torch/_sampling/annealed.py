"""The annealed sampler: a pilot, population annealing, then the paper's loop on weighted chains."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .._planning.blocks import MAX_BLOCK
from .._planning.partition import Bounds, Layout
from .budget import Span
from .diagnostics import Doubt, Estimate, degenerate
from .frozen import unvisited_states
from .loop import Loop
from .pilot import Pilot, run_pilot
from .population import Bridge, Populations
from .starts import uniform_states
from .task import Task

_PASSES = 8  # kept at a time
_FIRST_PASSES = 4
_CHAIN_SWEEPS = 2e5  # that the time should allow; blocks are as wide as that leaves room for
_LEAST_STEPS, _STEPS_PER_LENGTH = 150, 10
_ANNEALING_SHARE = {True: 0.2, False: 0.8}  # by whether the chains mix
_PLANNING_SECONDS = 3e-4  # for each variable, to make the first wide layout
_USEFUL_BLOCK = 0.25  # of the variables; a dense model is better served by cheap sweeps


class Schedule(NamedTuple):
    temperatures: list[float]
    lengths: list[float]
    share: float  # of the budget that is left after the pilot
    mixes: bool

    def temperature(self, position: float) -> float:
        return float(np.interp(position * self.lengths[-1], self.lengths, self.temperatures))


class AnnealedLoop(Loop):
    """`position` runs from 0 to 1 along the schedule, by the share of the budget spent."""

    schedule: Schedule

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._position = 0.0
        self._end = 0.0  # the share of the budget by which annealing is done
        self._rushed = False

    def start(self) -> None:
        self.unweighted_states(1)  # impossible evidence shows now, not after the annealing
        bounds, layout, self.chains, self.schedule = self.team.decide(self._choose)
        self.bounds, self.layout = bounds, layout
        models, device = self.task.models, self.task.engine.device
        size = self.chains // self.groups
        self._populations = Populations.flat(self.moves.network, models * self.groups, size, device)
        self.states = uniform_states(self.network, models * self.chains, self.randomness.generator)

    def _choose(self) -> tuple[Bounds, Layout, int, Schedule]:
        """Tries cheap sweeps first, and wide blocks if those do not mix."""
        task = self.task
        alpha, beta, gamma = task.settings.widths()
        chains = task.chains(1024 if self.budget.seconds else 256)
        wide = task.bounds((alpha, beta, gamma), chains, _CHAIN_SWEEPS / chains, _PASSES)
        self.bounds = replace(wide, beta=0, gamma=0)
        self.layout = self.planned(self._fresh_layout)
        pilot = self._pilot()
        planning = _PLANNING_SECONDS * len(self.network.cardinalities)
        in_time = not self.budget.past(0.7 - planning / (self.budget.seconds or math.inf))
        if not pilot.mixes and in_time:
            cheap = self.bounds, self.layout
            self.bounds = wide
            self.layout = self.planned(self._fresh_layout)
            left = len(self.network.cardinalities) - len(self.layout.collapsed)
            outside = left - max(map(len, self.layout.passes[0]), default=0)
            dense = outside > (1 - _USEFUL_BLOCK) * len(cheap[1].passes[0])
            if dense and left <= 2 * MAX_BLOCK:  # in larger models no block holds that many
                self.bounds, self.layout = cheap
            else:
                self.layout = self.planned(lambda: self._with_passes(1))
                pilot = self._pilot()
                self.layout = self.planned(lambda: self._with_passes(_FIRST_PASSES - 2))
        share = _ANNEALING_SHARE[pilot.mixes]
        if task.settings.tolerance and pilot.mixes:
            share /= 8
        schedule = Schedule(pilot.temperatures, pilot.lengths, share, pilot.mixes)
        return self.bounds, self.layout, self._chain_count(pilot, share, chains), schedule

    def _chain_count(self, pilot: Pilot, share: float, planned: int) -> int:
        """As many as leave the annealing enough steps."""
        if not self.budget.seconds or self.moves.independent:
            return min(planned, self.task.chains(256))
        steps = max(_LEAST_STEPS, _STEPS_PER_LENGTH * pilot.lengths[-1])
        affordable = share * (self.budget.seconds - self.budget.elapsed) / (steps * pilot.seconds)
        # The torch engine's blocks take memory for each chain, and were sized for `planned`.
        most = 2**14 if self.task.engine.kernel or not self.bounds.beta else planned
        wanted = 2 ** round(math.log2(min(max(affordable, 256), most)))
        return self.task.chains(wanted)

    def _pilot(self) -> Pilot:
        pilot = run_pilot(self.task, self.moves, self.randomness)
        self.histograms.counts.zero_()  # wide blocks know better than cheap sweeps did
        self.histograms.add(pilot.states)
        self.dependence = self.planned(lambda: self.histograms.dependence(self.histograms.counts))
        return pilot

    def _fresh_layout(self) -> Layout:
        self.layout = Layout(self.partitioner.collapse(self.dependence, self.randomness.rng), [])
        return self._with_passes(1)

    def _with_passes(self, count: int) -> Layout:
        """Adds passes that overlap the present ones, and retires the oldest."""
        collapsed, passes = self.layout
        for _ in range(count):
            if passes and (len(passes[0]) <= 1 or self.budget.past(0.25 if not self.rounds else 1)):
                break
            rng = self.randomness.rng
            # Two go at a time, so that cut and grown blocks keep alternating.
            passes = passes[2:] if len(passes) == _PASSES else passes
            blocks = self.partitioner.block(collapsed, self.dependence, rng, passes)
            passes = [*passes, blocks] if len(blocks) > 1 else [blocks]
        return Layout(collapsed, passes)

    def replan(self) -> Layout:
        """The collapsed set stays, since the weights belong to it; the blocks move on."""
        return self._with_passes(2)

    @property
    def dynamic(self) -> bool:
        return self.bounds.beta > 0

    @property
    def weighted(self) -> bool:
        """On a large, easy model the weights are noise, and chains that mix do not need them."""
        if self.log_z is None:
            return False
        return not (self.schedule.mixes and degenerate(self.log_z.softmax(1)))

    def advance(self, span: Span) -> None:
        if self._position < 1:
            self._anneal(span)
        else:
            self.sample(span)
        if not self.segments and self.team.decide(lambda: self.budget.spent() >= 1):
            self.conclude()

    def sample(self, span: Span) -> None:
        if self.moves.independent and not self.segments:
            self.log_z = self.moves.exact_log_z()[:, None].repeat(1, self.groups * self.team.size)
        super().sample(span)

    def _anneal(self, span: Span) -> None:
        budget, moves = self.budget, self.moves
        bridge = Bridge(moves)
        origin, spent = self._position, budget.spent()
        if not self.rounds or self._end <= spent:
            self._end = spent + (1 - spent) * self.schedule.share
        for numbers in span.chunks(1):
            ahead = budget.spent(1 if budget.seconds else 0)
            covered = (ahead - spent) / (self._end - spent) if self._end > spent else 1
            self._step(
                bridge, 1 if moves.independent else origin + (1 - origin) * covered, numbers[0]
            )
            self.task.report()
            if self._position == 1:
                break
        if any(self.team.gather(self._position == 1)):
            self._finish(bridge)
        elif self.team.decide(
            lambda: self.dynamic and self.schedule.temperature(self._position) > 0.3
        ):
            self.states = moves.complete(self.states, self.randomness)
            self.observe_pairs()

    def _step(self, bridge: Bridge, position: float, number: int) -> None:
        before, self._position = self._position, min(position, 1)
        temperatures = self.schedule.temperature(before), self.schedule.temperature(self._position)
        self.states = bridge.step(
            self._populations, self.states, temperatures, number, self.randomness
        )

    def _finish(self, bridge: Bridge) -> None:
        """Leaves equally weighted, valid chains in each population, and the populations' log Z."""
        if self._position < 1:
            self._step(bridge, 1, self.budget.swept)
        task, moves = self.task, self.moves
        states = bridge.harden(self._populations, self.states, self.randomness)
        log_z = self._populations.log_z.view(task.models, -1)
        alive = self._populations.alive.view(task.models, -1)
        if alive.any(1).all():
            # A population with no valid chain has no weight, but its sweeps must stay defined.
            by_group = states.view(len(states), *alive.shape, self.chains // self.groups)
            best = by_group[:, torch.arange(task.models, device=states.device), log_z.argmax(1)]
            states = by_group.where(alive[:, :, None], best[:, :, None]).flatten(1)
            self.states = moves.complete(states, self.randomness)
        else:
            self.states = self.unweighted_states(self.chains)
        if all(self.team.gather(bool(alive.any(1).all()))):
            self.log_z = self.team.concatenate(log_z, 1) + moves.log_offset[:, None]
        else:  # annealing met no valid state, so the chains go on unweighted, as the paper's do
            self.unvisited = unvisited_states(task, self.states)

    def conclude(self) -> None:
        if self._position < 1:
            self._rushed = not self.moves.independent
            bridge, origin = Bridge(self.moves), self._position
            for step in (1, 2):
                self._step(bridge, origin + (1 - origin) * step / 3, step)
            self._finish(bridge)
        super().conclude()

    def doubt(self, result: Estimate) -> Doubt | None:
        if self._rushed:
            return Doubt("the annealing was cut short", "more time or sweeps")
        return super().doubt(result)

    def snapshot(self) -> dict[str, Any]:
        own = tuple(self.schedule), self._position, self._end, self._rushed
        return super().snapshot() | {"annealing": (*own, self._populations.log_weights)}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        schedule, self._position, self._end, self._rushed, log_weights = saved["annealing"]
        self.schedule, self._populations = Schedule(*schedule), Populations(log_weights)
