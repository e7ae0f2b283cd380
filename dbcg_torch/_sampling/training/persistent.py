"""Chains that follow a model whose tables keep changing, as in training."""

import functools
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._contraction.cells import expand_runs, reduce_runs
from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._runtime.randomness import Randomness
from ..annealing import loop
from ..annealing.path import ClippedModel, TemperedModel, hardened
from ..annealing.race import Trial, race
from ..annealing.sizing import BRIEF_STEPS, next_size
from ..chains.fresh import uniform_states
from ..chains.kernel import Kernel, Sweeps
from ..moves.move import Move
from ..moves.table import BLOCKS, SINGLE_SITES
from ..phases.phase import Phase
from ..phases.reference import Independent, log_reference
from ..plan import SamplingPlan
from ..scheme import DBCG
from ..starts import Valid
from .log_z import TOLERANCE, LogZEstimate, by_round_trip, from_the_ends
from .rivals import over_phases

_CHAINS = 64
_PASSES = 2
_FIRST_STEPS, _FIRST_SECONDS = 200, 0.3
_STALE = 0.002  # squared nats a variable; a larger change in the unary tables ends the chains
_CERTAIN = 1e-6  # a conditional probability below this is no chance to move
_TRIP_GROWTH, _LONGEST_TRIP = 4, 256  # steps
# Scouts go out in every call if a sweep is this quick, and otherwise in this share at least.
_SCOUTING_SECONDS, _LEAST_SCOUTING = 0.01, 0.2
_TRIP_SECONDS = 0.04  # that a trip may take, for each of the call's sweeps


class Chains(NamedTuple):
    """What one call leaves for the next."""

    states: Tensor  # (variables, models × chains)
    unary: Tensor | None  # (models, states): the log values of the unary tables in that call
    is_given: bool = False  # by the user, and so never replaced

    def of_models(self, first: int, count: int, chains: int) -> "Chains":
        states = self.states[:, first * chains : (first + count) * chains].contiguous()
        return Chains(states, None if self.unary is None else self.unary[first : first + count])


class Outcome(NamedTuple):
    value: LogZEstimate
    beliefs: Tensor  # (models, cells)
    chains: Chains
    states: Tensor  # of those, with the collapsed variables drawn


class PersistentSampler:
    """Plans once. A call's value depends on its own tables alone, so errors never add up."""

    def __init__(self, plan: SamplingPlan, sweeps: int) -> None:
        self._plan, self._sweeps, settings = plan, sweeps, plan.settings
        self.chains, self._paper = plan.sizes.chains(_CHAINS), not plan.scheme.anneals
        # A call has few sweeps, so the paper's widths serve better than wide ones, and unless they
        # are asked for, blocks wait until a value needs them.
        alpha, beta, gamma = (plan.scheme if self._paper else DBCG).widths(settings)
        asked = (
            alpha * (self._paper or settings.alpha is not None),
            beta * (self._paper or settings.beta is not None),
        )
        bounds = plan.sizes.bounds((*asked, gamma), self.chains, passes=_PASSES)
        self._wider = replace(
            bounds, beta=beta, sweep_cells=min(bounds.sweep_cells, 1.5 * plan.sizes.least_cells)
        )
        if plan.first_partitioning:
            plan.sizes.check_fits(plan.first_partitioning, self.chains)
        self._kernel = plan.kernels.of(plan.first_partitioning or self._partitioning(bounds, None))
        self._blocked = self._kernel if bounds.beta or self._paper else None
        self.states = self._kernel.network.constant  # of the variables that are not collapsed
        self._reference = Independent(self._kernel.network, plan.engine)

    def advance(
        self,
        values: Tensor,
        last: Chains | None,
        randomness: Randomness,
        first: bool,
        estimates: bool,
    ) -> Outcome:
        """Half of the sweeps settle the chains, and half give the gradient."""
        kernel, settling = self._kernel, self._sweeps // 2
        kernel.load(values)
        is_given = bool(last and last.is_given)
        thorough = int(min(_FIRST_STEPS, _FIRST_SECONDS / self._step_seconds(kernel, len(values))))
        steps = max(settling, thorough * first, 1)
        continues = last and (is_given or not self._is_stale(last))
        if last and continues:
            start, states = last.states, last.states.clone()
            kernel.sweep(states, Sweeps(range(settling)), randomness)
        else:
            states = self._restart(values, steps, randomness)
            start = states.clone()
        means, beliefs, seen = self._measure(states, randomness, estimates)
        if (
            not is_given
            and (continues or steps < thorough)
            and self._is_frozen(start, states, means)
        ):
            states = self._restart(values, max(steps, thorough), randomness)
            means, beliefs, seen = self._measure(states, randomness, estimates)
        value = None
        if estimates:
            value, dealt = self._over_phases(values, start, means, seen, randomness)
            if dealt is not None and not is_given:
                _, beliefs, _ = self._measure(states := dealt, randomness, estimates)
        whole = (
            kernel.complete(states, randomness)
            if len(self._kernel.collapse_plan.stage.steps)
            else states
        )
        value = value or self._mean_score(values, whole)
        network = self._plan.network
        cells = network.size if self._plan.all_tables else network.constant
        beliefs = kernel.push_down(beliefs[:, None], cells)[:, 0]
        return Outcome(value, beliefs, Chains(states, self._unary()), whole)

    def _mean_score(self, values: Tensor, states: Tensor) -> LogZEstimate:
        kernel = self._kernel
        if len(kernel.collapse_plan.stage.steps):
            means = self._plan.scores(states, values).view(len(values), -1).mean(1)
        else:  # it may have products, which are faster
            means = kernel.scores(states).view(len(values), -1).mean(1) + kernel.log_offset
        return LogZEstimate(means, means + math.inf)

    def _is_stale(self, last: Chains) -> bool:
        """Whether these tables have little to do with the last ones, as with a fresh minibatch."""
        kernel = self._kernel
        if kernel.has_zeros and not (kernel.scores(last.states) > IMPOSSIBLE).all():
            return True
        change = (
            0 if last.unary is None else float((self._unary() - last.unary).square().sum(1).max())
        )
        return change * len(last.states) / max(kernel.network.constant, 1) > 2 + _STALE * len(
            last.states
        )

    def _is_frozen(self, before: Tensor, after: Tensor, means: Tensor) -> bool:
        """Whether other variables hold some variable fast in every chain, as a constraint can.

        Such chains keep the modes' weights of their first call, whatever the tables become.
        """
        kernel = self._kernel
        if kernel.independent:
            return False
        variables = kernel.network.variables
        sizes, rows = kernel.network.cardinalities[variables], index_on(before.device, variables)
        moved = (before != after).index_select(0, rows).unflatten(1, (len(means), -1)).any(2).T
        if moved.all():
            return False
        # Where every conditional is certain, the beliefs are whole numbers of chains.
        counts = means.mean(1) * self.chains
        certain = (
            reduce_runs((counts - counts.round()).abs(), sizes, "amax") < _CERTAIN * self.chains
        )
        unary = kernel.tables.values[:, : kernel.network.constant]
        peaks = expand_runs(reduce_runs(unary, sizes, "amax"), sizes)
        open_states = reduce_runs((unary > peaks + math.log(_CERTAIN)).float(), sizes, "sum")
        return bool((~moved & certain & (open_states > 1)).any())

    def _unary(self) -> Tensor:
        return self._kernel.tables.values[:, : self._kernel.network.constant].clamp(min=-30).float()

    def _restart(self, values: Tensor, steps: int, randomness: Randomness) -> Tensor:
        """Anneals without selection, which would leave so few chains one ancestor."""
        kernel, plan = self._kernel, self._plan
        # Clipping would leave a count hard from the start, with nothing to lead chains to it.
        path = TemperedModel(Move(), kernel) if plan.network.totals else ClippedModel(kernel)
        states = uniform_states(plan.network, len(values) * self.chains, randomness.generator)
        shares = (np.arange(1, steps + 1) / steps) ** (1 if steps < 20 else 2)
        states = loop.last(loop.anneal(path, states, shares[:, None].tolist(), randomness))
        if path.is_complete:
            return states
        scores = kernel.scores(states).view(-1, self.chains)
        if not (scores > IMPOSSIBLE).any(1).all():
            return Valid().states(plan.with_values(values), self.chains, randomness)
        return hardened(kernel, path.hardening(), states, torch.zeros_like(scores), randomness)[0]

    def _measure(
        self, states: Tensor, randomness: Randomness, by_halves: bool
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The marginals that each half of the chains shows, (models, halves, states); the beliefs
        of all together, (models, cells); and the states after the first sweep and the last.
        """
        kernel, sweeps = self._kernel, self._sweeps - self._sweeps // 2
        halves = 2 if by_halves and self.chains % 2 == 0 else 1
        models = len(kernel.log_offset)
        beliefs = kernel.new_beliefs(models * halves)
        kernel.sweep(states, Sweeps(range(1), beliefs), randomness)
        seen = [states.clone(), states][sweeps == 1 :]
        kernel.sweep(states, Sweeps(range(1, sweeps), beliefs), randomness)
        unary = beliefs.cells[:, : kernel.network.constant].unflatten(0, (models, halves))
        draws = sweeps * self.chains
        return unary / (draws / halves), beliefs.pooled(models).div_(draws), seen

    def _over_phases(
        self,
        values: Tensor,
        start: Tensor,
        means: Tensor,
        seen: list[Tensor],
        randomness: Randomness,
    ) -> tuple[LogZEstimate, Tensor | None]:
        """log Z, and new chains if these have the phases in the wrong shares."""
        kernel, reference = self._kernel, self._reference
        if kernel.independent:
            return LogZEstimate(kernel.exact_log_z(), torch.zeros_like(kernel.log_offset)), None
        ends = from_the_ends(kernel, reference, means, seen, randomness)
        value = functools.partial(self._value, values, ends, means, seen[-1], randomness)
        seconds = self._step_seconds(kernel, len(values))
        if randomness.rng.random() > max(_SCOUTING_SECONDS / seconds, _LEAST_SCOUTING):
            return value(), None
        own = Phase(kernel, reference, log_reference(kernel, means.mean(1, keepdim=True)), seen[-1])
        return over_phases(own, start, ends, value, randomness)

    def _value(
        self,
        values: Tensor,
        ends: LogZEstimate,
        means: Tensor,
        like: Tensor,
        randomness: Randomness,
    ) -> LogZEstimate:
        """That from the ends. If it is too rough, it races against ever longer round trips."""
        kernel = self._kernel

        def estimates() -> Iterator[tuple[LogZEstimate, Trial]]:
            # With products, each temperature would need matrices of its own.
            yield ends, Trial("ends", ends.worst, ends.worst <= TOLERANCE or kernel.has_products)
            log_q = log_reference(kernel, means.mean(1, keepdim=True))
            for move, moving, steps in self._trips(values):
                value = by_round_trip(move, moving, self._reference, log_q, like, steps, randomness)
                is_in_reach = TOLERANCE < value.worst < 8 * TOLERANCE
                yield value, Trial(move.name, value.worst, not is_in_reach)

        return race(estimates(), self._plan.clock)[0]

    def _trips(self, values: Tensor) -> Iterator[tuple[Move, Kernel, int]]:
        """The move, the kernel and the steps of each that is affordable."""
        move: Move = SINGLE_SITES
        kernel, last = self._kernel, BRIEF_STEPS / 2
        while True:
            room = _TRIP_SECONDS * self._sweeps / (2 * self._step_seconds(kernel, len(values)))
            steps = next_size(min(room, _LONGEST_TRIP), last, _TRIP_GROWTH)
            if steps <= last or room < BRIEF_STEPS:  # or it would treble a large image's call
                return
            kernel = self._on_blocks(values) if move is BLOCKS else kernel
            yield move, kernel, int(steps)
            move, last = BLOCKS, 2 * steps

    def _on_blocks(self, values: Tensor) -> Kernel:
        plan, collapse_plan = self._plan, self._kernel.collapse_plan
        if self._blocked is None:
            self._blocked = plan.kernels.new(collapse_plan, values)
            self._blocked.set_passes(self._partitioning(self._wider, self._collapsed).passes)
        self._blocked.load(values)
        return self._blocked

    def _partitioning(self, bounds: Bounds, collapsed: Array | None) -> Partitioning:
        plan, rng = self._plan, random.Random(0)
        partitioner = plan.partitioner(bounds, 1.0)
        unknown = Dependence.unknown(len(plan.network.cardinalities))
        self._collapsed = partitioner.collapse(unknown, rng) if collapsed is None else collapsed
        left = plan.kernels.collapse_plan(self._collapsed).network
        passes = [partitioner.block(left, unknown, rng, None if self._paper else [])]
        while not self._paper and bounds.beta and len(passes) < _PASSES:
            passes.append(partitioner.block(left, unknown, rng, passes))
        return Partitioning(self._collapsed, passes)

    def _step_seconds(self, kernel: Kernel, models: int) -> float:
        """Of a sweep at a new temperature, and the chains' scores."""
        costs = self._plan.sizes.costs
        return (
            models
            * (1.5 * kernel.cells * self.chains + 10 * kernel.network.size)
            * costs.sweep_cell
            + 4e-4
        )
