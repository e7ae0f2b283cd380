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
from .value import TOLERANCE, annealed_value, bridged_value

_CHAINS = 64
_PASSES = 2
_FIRST_STEPS, _FIRST_SECONDS = 200, 0.5
_REFINING_SECONDS = 0.7  # that a call may spend on a better value
_REFINING_CELLS = 40  # for each variable, in the blocks that it then uses
_STALE = 0.1  # nats a variable, by which new tables must disfavour the chains to end them


class Chains(NamedTuple):
    """What one call leaves for the next."""

    states: Tensor  # (variables, models × chains)
    scores: Tensor | None  # (models × chains,), under that call's tables


class Outcome(NamedTuple):
    log_z: Tensor  # (models,)
    error: Tensor  # (models,): how far off that may be
    beliefs: Tensor  # (models, cells)
    chains: Chains


class Follower:
    """Plans once. A call's value depends on its own tables alone, so errors never add up."""

    def __init__(self, plan: SamplingPlan, sweeps: int) -> None:
        self._plan, self._sweeps, settings = plan, sweeps, plan.settings
        self.chains = plan.chains(_CHAINS)
        # A call has few sweeps, so the paper's widths serve better than wide ones, and unless they
        # are asked for, blocks wait until a value needs them.
        paper = settings.method in PAPER_METHODS
        widths = (settings if paper else replace(settings, method="dbcg")).widths()
        asked = (
            widths
            if paper
            else (
                widths[0] * (settings.alpha is not None),
                widths[1] * (settings.beta is not None),
                widths[2],
            )
        )
        self._bounds = plan.bounds(asked, self.chains, passes=_PASSES)
        self._wider = replace(
            self._bounds,
            beta=widths[1],
            sweep_cells=_REFINING_CELLS * len(plan.network.cardinalities),
        )
        if plan.first_layout:
            plan.check_fits(plan.first_layout, self.chains)
        self._layout = plan.first_layout or self._choose(self._bounds, None)
        self._blocks = self._layout if paper or self._bounds.beta else None
        self._moves = plan.moves(self._layout)
        self._reference = Independent(self._moves.network, plan.engine)
        self._refining: Moves | None = None

    def advance(
        self, values: Tensor, last: Chains | None, randomness: Randomness, first: bool
    ) -> Outcome:
        """Half of the sweeps settle the chains, and half give the gradient."""
        moves, settling = self._moves, self._sweeps // 2
        moves.load(values)
        if last is None or self._is_stale(last):
            affordable = _FIRST_SECONDS / self._sweep_seconds(moves)
            states = self._restart(
                values, max(settling, int(min(_FIRST_STEPS, affordable)) * first, 1), randomness
            )
        else:
            states = last.states.clone()
            moves.sweep(states, range(settling), randomness)
        outcome = self._measure(moves, states, randomness)
        if float(outcome.error.max()) > TOLERANCE:
            return self._refine(values, outcome, randomness)
        return outcome

    def _is_stale(self, last: Chains) -> bool:
        """Whether these tables have little to do with the last ones, as with a fresh minibatch."""
        now = self._scores(self._moves, last.states).view(-1, self.chains)
        if not (now > IMPOSSIBLE).all():
            return True
        change = now - (now if last.scores is None else last.scores.view_as(now))
        drop = change.var(1, correction=0) - change.mean(1)
        return float(drop.max()) > _STALE * len(last.states) + 2

    def _restart(self, values: Tensor, steps: int, randomness: Randomness) -> Tensor:
        """Anneals from the variables' own tables."""
        moves, plan = self._moves, self._plan
        bridge = Bridge(moves, own=True)
        states = uniform_states(plan.network, len(values) * self.chains, randomness.generator)
        for number in range(steps):
            bridge.sweep(
                states, ((number + 1) / steps) ** (1 if steps < 20 else 2), number, randomness
            )
        valid = moves.scores(states).view(-1, self.chains) > IMPOSSIBLE
        if not valid.any(1).all():
            return valid_states(plan.network, values, self.chains, randomness, plan.pulse)
        if not valid.all():
            states = bridge.harden(
                states, torch.zeros_like(valid, dtype=torch.float64), randomness
            )[0]
        return states

    def _measure(self, moves: Moves, states: Tensor, randomness: Randomness) -> Outcome:
        plan, models, sweeps = self._plan, len(moves.log_offset), self._sweeps - self._sweeps // 2
        halves = 2 - self.chains % 2
        beliefs, seen = moves.new_beliefs(models * halves), []
        for number in range(sweeps):
            moves.sweep(states, range(number, number + 1), randomness, beliefs)
            if (sweeps - 1 - number) % max(2, sweeps // 3) == 0:
                seen.append((states.clone(), moves.scores(states)))
        means = beliefs.total().view(models, halves, -1).div_(sweeps * self.chains / halves)
        if moves.independent:
            log_z, error = moves.exact_log_z(), torch.zeros_like(moves.log_offset)
        else:
            log_z, error = bridged_value(moves, self._reference, means, seen, randomness)
        cells = plan.network.size if plan.all_tables else plan.network.constant
        marginals = moves.push_down(means.mean(1, keepdim=True), cells)[:, 0]
        scores = seen[-1][1] + moves.log_offset.repeat_interleave(self.chains)
        return Outcome(log_z, error, marginals, Chains(states, scores))

    def _refine(self, values: Tensor, rough: Outcome, randomness: Randomness) -> Outcome:
        """Anneals for the value, if the time that a call may take can bring it within tolerance."""
        plan = self._plan
        if 50 * self._sweep_seconds(self._moves) > _REFINING_SECONDS:
            return rough
        if self._refining is None:
            dense = (
                self._moves.largest_stage < len(self._moves.network.variables) / 8
                or self._moves.has_products
            )
            layout = self._blocks or (
                self._layout if dense else self._choose(self._wider, self._layout.collapsed)
            )
            self._refining = Moves(
                self._moves.reduction, plan.engine, plan.settings, plan.all_tables
            )
            self._refining.load(values)
            self._refining.set_passes(layout.passes)
        moves = self._refining
        moves.load(values)
        most = int(_REFINING_SECONDS / self._sweep_seconds(moves))
        found = annealed_value(moves, self.chains, most, randomness)
        if found is None or float(found[1].max()) >= float(rough.error.max()):
            return rough
        return self._measure(moves, found[2], randomness)._replace(log_z=found[0], error=found[1])

    def _choose(self, bounds: Bounds, collapsed: Array | None) -> Layout:
        plan, rng = self._plan, random.Random(0)
        partitioner = plan.partitioner(bounds, 1.0)
        unknown = Dependence.unknown(len(plan.network.cardinalities))
        collapsed = partitioner.collapse(unknown, rng) if collapsed is None else collapsed
        left, paper = plan.reduction(collapsed).network, plan.settings.method in PAPER_METHODS
        passes = [partitioner.block(left, unknown, rng, None if paper else [])]
        while not paper and bounds.beta and len(passes) < _PASSES:
            passes.append(partitioner.block(left, unknown, rng, passes))
        return Layout(collapsed, passes)

    def _scores(self, moves: Moves, states: Tensor) -> Tensor:
        return moves.scores(states) + moves.log_offset.repeat_interleave(self.chains)

    def _sweep_seconds(self, moves: Moves) -> float:
        return self._plan.sweep_seconds(moves.cells, self.chains) + 3e-4
