"""Chains that follow a model whose tables keep changing, as in training."""

import random
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array
from .._planning.dependence import Dependence
from .._planning.partition import Bounds, Layout
from .._settings import PAPER_METHODS
from .moves import Moves, Randomness
from .plan import SamplingPlan
from .population import Bridge
from .reference import Independent
from .starts import uniform_states, valid_states
from .value import TOLERANCE, Value, by_round_trip, from_the_ends, log_reference

_CHAINS = 64
_PASSES = 2
_FIRST_STEPS, _FIRST_SECONDS = 200, 0.3
_STALE = 0.002  # squared nats a variable; a larger change in their own tables ends the chains
_TRIPS = (16, 48, 192)  # steps; all but the first are on blocks
_TRIP_SECONDS = 0.2  # for each model, and between these for a whole batch:
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 1.0


class Chains(NamedTuple):
    """What one call leaves for the next."""

    states: Tensor  # (variables, models × chains)
    own: Tensor | None  # (models, states): the log values of the variables' own tables in that call


class Outcome(NamedTuple):
    value: Value
    beliefs: Tensor  # (models, cells)
    chains: Chains


class Follower:
    """Plans once. A call's value depends on its own tables alone, so errors never add up."""

    def __init__(self, plan: SamplingPlan, sweeps: int) -> None:
        self._plan, self._sweeps, settings = plan, sweeps, plan.settings
        self.chains, self._paper = plan.chains(_CHAINS), settings.method in PAPER_METHODS
        # A call has few sweeps, so the paper's widths serve better than wide ones, and unless they
        # are asked for, blocks wait until a value needs them.
        alpha, beta, gamma = (
            settings if self._paper else replace(settings, method="dbcg")
        ).widths()
        asked = (
            alpha * (self._paper or settings.alpha is not None),
            beta * (self._paper or settings.beta is not None),
        )
        bounds = plan.bounds((*asked, gamma), self.chains, passes=_PASSES)
        self._wider = replace(
            bounds, beta=beta, sweep_cells=min(bounds.sweep_cells, 1.5 * plan.least_cells)
        )
        if plan.first_layout:
            plan.check_fits(plan.first_layout, self.chains)
        self._moves = plan.moves(plan.first_layout or self._layout(bounds, None))
        self._blocked = self._moves if bounds.beta or self._paper else None
        self.states = self._moves.network.constant  # of the variables that are not collapsed
        self._reference = Independent(self._moves.network, plan.engine)

    def advance(
        self, values: Tensor, last: Chains | None, randomness: Randomness, first: bool
    ) -> Outcome:
        """Half of the sweeps settle the chains, and half give the gradient."""
        moves, settling = self._moves, self._sweeps // 2
        moves.load(values)
        if last is None or self._is_stale(last):
            longer = int(min(_FIRST_STEPS, _FIRST_SECONDS / self._step_seconds(moves, len(values))))
            states = self._restart(values, max(settling, longer * first, 1), randomness)
        else:
            states = last.states.clone()
            moves.sweep(states, range(settling), randomness)
        means, beliefs, seen = self._measure(states, randomness)
        if moves.independent:
            value = Value(moves.exact_log_z(), torch.zeros_like(moves.log_offset))
        else:
            value = from_the_ends(moves, self._reference, means, seen, randomness)
        if value.worst > TOLERANCE and (
            better := self._round_trips(values, means, states, value, randomness)
        ):
            value, states = better
            beliefs = self._measure(states, randomness)[1]
        network = self._plan.network
        cells = network.size if self._plan.all_tables else network.constant
        beliefs = moves.push_down(beliefs[:, None], cells)[:, 0]
        return Outcome(value, beliefs, Chains(states, self._own()))

    def _is_stale(self, last: Chains) -> bool:
        """Whether these tables have little to do with the last ones, as with a fresh minibatch."""
        moves = self._moves
        if moves.has_zeros and not (moves.scores(last.states) > IMPOSSIBLE).all():
            return True
        change = 0 if last.own is None else float((self._own() - last.own).square().sum(1).max())
        return change * len(last.states) / max(moves.network.constant, 1) > 2 + _STALE * len(
            last.states
        )

    def _own(self) -> Tensor:
        return self._moves.tables.values[:, : self._moves.network.constant].clamp(min=-30).float()

    def _restart(self, values: Tensor, steps: int, randomness: Randomness) -> Tensor:
        """Anneals from the variables' own tables."""
        moves, plan = self._moves, self._plan
        bridge = Bridge(moves, moves.tables.values[:, : moves.network.constant])
        states = uniform_states(plan.network, len(values) * self.chains, randomness.generator)
        for step in range(steps):
            bridge.sweep(states, ((step + 1) / steps) ** (1 if steps < 20 else 2), step, randomness)
        valid = self._valid(states, randomness)
        return (
            valid_states(plan.network, values, self.chains, randomness, plan.pulse)
            if valid is None
            else valid
        )

    def _valid(self, states: Tensor, randomness: Randomness) -> Tensor | None:
        """Replaces the chains that break a constraint by others, if each model has any."""
        moves = self._moves
        if (
            not moves.has_zeros
            or (valid := moves.scores(states).view(-1, self.chains) > IMPOSSIBLE).all()
        ):
            return states
        weights = torch.zeros_like(valid, dtype=torch.float64)
        return Bridge(moves).harden(states, weights, randomness)[0] if valid.any(1).all() else None

    def _measure(
        self, states: Tensor, randomness: Randomness
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The marginals that each half of the chains shows, (models, halves, states); the beliefs
        of all together, (models, cells); and the states after the first sweep and the last.
        """
        moves, sweeps, halves = self._moves, self._sweeps - self._sweeps // 2, 2 - self.chains % 2
        models = len(moves.log_offset)
        beliefs = moves.new_beliefs(models * halves)
        moves.sweep(states, range(1), randomness, beliefs)
        seen = [states.clone(), states][sweeps == 1 :]
        moves.sweep(states, range(1, sweeps), randomness, beliefs)
        own = beliefs.cells[:, : moves.network.constant].unflatten(0, (models, halves))
        draws = sweeps * self.chains
        return own / (draws / halves), beliefs.pooled(models).div_(draws), seen

    def _round_trips(
        self, values: Tensor, means: Tensor, like: Tensor, rough: Value, randomness: Randomness
    ) -> tuple[Value, Tensor] | None:
        """Ever longer ones, while they are affordable and may still reach the tolerance."""
        moves, best = self._moves, None
        if moves.has_products:  # each temperature would need matrices of its own
            return None
        log_q = log_reference(moves, means.mean(1, keepdim=True))
        seconds = (
            min(max(_TRIP_SECONDS * len(values), _LEAST_SECONDS), _MOST_SECONDS) * self._sweeps / 10
        )
        for steps in _TRIPS:
            if 2.25 * steps * self._step_seconds(moves, len(values)) > seconds:
                break
            if best:
                moves = self._on_blocks(values)
            best = by_round_trip(moves, self._reference, log_q, like, steps, randomness)
            if not TOLERANCE < best[0].worst < 8 * TOLERANCE:
                break
        if best is None or (states := self._valid(best[1], randomness)) is None:
            return None
        return min(rough, best[0], key=lambda value: value.worst), states

    def _on_blocks(self, values: Tensor) -> Moves:
        plan, reduction = self._plan, self._moves.reduction
        if self._blocked is None:
            self._blocked = Moves(reduction, plan.engine, plan.settings, plan.all_tables)
            self._blocked.load(values)
            self._blocked.set_passes(self._layout(self._wider, self._collapsed).passes)
        self._blocked.load(values)
        return self._blocked

    def _layout(self, bounds: Bounds, collapsed: Array | None) -> Layout:
        plan, rng = self._plan, random.Random(0)
        partitioner = plan.partitioner(bounds, 1.0)
        unknown = Dependence.unknown(len(plan.network.cardinalities))
        self._collapsed = partitioner.collapse(unknown, rng) if collapsed is None else collapsed
        left = plan.reduction(self._collapsed).network
        passes = [partitioner.block(left, unknown, rng, None if self._paper else [])]
        while not self._paper and bounds.beta and len(passes) < _PASSES:
            passes.append(partitioner.block(left, unknown, rng, passes))
        return Layout(self._collapsed, passes)

    def _step_seconds(self, moves: Moves, models: int) -> float:
        """Of a sweep at a new temperature, and the chains' scores."""
        costs = self._plan.costs
        return (
            models * (1.5 * moves.cells * self.chains + 10 * moves.network.size) * costs.sweep_cell
            + 4e-4
        )
