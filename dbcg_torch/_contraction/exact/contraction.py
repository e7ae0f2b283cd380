"""Exact inference: collapsing, taken to its limit."""

import functools

import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, index_on
from ..._planning.exact.search import ExactPlan
from ..._planning.simplification.simplify import Contradiction
from ..beam import Beam
from ..cells import Mapper
from ..collapsed import Collapsed, Collapser
from ..engines.engine import Engine
from ..engines.job import Job, Program
from .pairwise import Pairwise, Poll


class Exact:
    """A plan on a device. Log values are float64, (models, cells)."""

    def __init__(self, plan: ExactPlan, engine: Engine) -> None:
        self.plan, self._engine = plan, engine

    def beliefs(
        self, values: Tensor, poll: Poll = lambda _: None, has_zeros: bool = True
    ) -> tuple[Tensor, Tensor]:
        """log Z, and the marginal of each table that was planned for. Both are differentiable.

        Only with zeros can Z be 0, and looking waits for a GPU.
        """
        checked = possible if has_zeros else lambda log_z: log_z
        if self.plan.fused and not values.requires_grad:
            log_z, beliefs = self._fused(values)
            return checked(log_z), beliefs
        summed_out = Collapsed(self._collapser, values)
        log_z, beliefs = self._core.beliefs(self._to_core.push(summed_out.values), poll)
        return checked(log_z), summed_out.backward(self._to_core.pull(beliefs))

    def log_z(self, values: Tensor, poll: Poll) -> Tensor:
        """By the forward pass alone."""
        if self.plan.fused:
            return possible(self._fused(values, with_beliefs=False)[0])
        summed_out = Collapsed(self._collapser, values)
        return possible(self._core.log_z(self._to_core.push(summed_out.values), poll))

    def by_tree(self, values: Tensor) -> Tensor | None:
        """(models, variables): the log Z of each connected part, at one of its variables.

        None if a core is left, whose parts are multiplied together.
        """
        plan = self.plan.collapse_plan
        if len(plan.network.variables):
            return None
        sums = values.new_zeros(len(plan.source.cardinalities), len(values))
        if self.plan.fused and self._engine.name == "compiled":
            states = values.new_empty(0, len(values), dtype=torch.int32)
            self._program.run(Job(values, states, totals=sums), [0])
        elif len(sums):
            roots = plan.stage.step_field("variable")[plan.stage.trees[1:] - 1]
            sums[index_on(sums.device, roots)] = Collapsed(self._collapser, values).roots
        return sums.T

    def draw(
        self, values: Tensor, count: int, generator: torch.Generator, poll: Poll = lambda _: None
    ) -> tuple[Tensor, Tensor]:
        """Independent joint states, (variables, models × count), and log Z."""
        shape = len(self.plan.tree.core.cardinalities), len(values), count
        states = torch.zeros(shape, dtype=torch.int32, device=values.device)
        if len(values) * count <= self.plan.fused_draws:  # each draw is a chain of the kernel
            totals = values[:, self.plan.collapse_plan.source.constant].repeat_interleave(count)
            self._program.run(Job(values, states.flatten(1), generator, totals=totals), [0])
            return states.flatten(1), possible(totals[::count])
        summed_out = Collapsed(self._collapser, values)
        log_z = self._core.draw(self._to_core.push(summed_out.values), states, generator, poll)
        log_z = possible(log_z)
        return summed_out.draw(states.flatten(1), generator), log_z

    def best(self, values: Tensor, poll: Poll = lambda _: None) -> Tensor:
        """A best joint state, (variables, models): the same contraction, with max for sum."""
        source = self.plan.collapse_plan.source
        states = values.new_zeros(len(source.cardinalities), len(values), dtype=torch.int32)
        if self.plan.fused:
            scores = values[:, source.constant].clone()
            self._program.run(Job(values, states, maximise=True, totals=scores), [0])
            possible(scores)
            return states
        summed_out = Collapsed(self._collapser, values, maximise=True)
        core_values = self._to_core.push(summed_out.values)
        possible(self._core.best(core_values, states[..., None], poll)[:, 0])
        return summed_out.draw(states, None)

    def top(self, values: Tensor, count: int, poll: Poll) -> tuple[Tensor, Tensor]:
        """The best joint states in order, (variables, models, count), and which of them exist."""
        shape = len(self.plan.tree.core.cardinalities), len(values), count
        states = torch.zeros(shape, dtype=torch.int32, device=values.device)
        summed_out = Collapsed(self._collapser, values, maximise=True)
        scores = self._core.best(self._to_core.push(summed_out.values), states, poll)
        beam = Beam(possible(scores[:, 0])[:, None] - scores)
        return summed_out.draw(states.flatten(1), beam).view(shape), beam.regrets < -IMPOSSIBLE

    def _fused(self, values: Tensor, with_beliefs: bool = True) -> tuple[Tensor, Tensor]:
        """The whole model is one block, with one chain for each model."""
        constant = self.plan.collapse_plan.source.constant
        log_z, beliefs = values[:, constant].clone(), torch.zeros_like(values)
        beliefs[:, constant] = 1
        states = values.new_empty(0, len(values), dtype=torch.int32)
        self._program.run(
            Job(values, states, beliefs=beliefs if with_beliefs else None, totals=log_z), [0]
        )
        return log_z, beliefs

    @functools.cached_property
    def _program(self) -> Program:
        return self._engine.program([self.plan.collapse_plan.stage])

    @functools.cached_property
    def _collapser(self) -> Collapser:
        return Collapser(self.plan.collapse_plan, self._engine.device)

    @functools.cached_property
    def _to_core(self) -> Mapper:
        return Mapper(self.plan.core_map, self._engine.device)

    @functools.cached_property
    def _core(self) -> Pairwise:
        return Pairwise(self.plan.tree, self._engine.device, self._engine.costs(repeatable=True))


def possible(log_z: Tensor) -> Tensor:
    impossible = log_z.detach() < IMPOSSIBLE
    if impossible.any():
        raise Contradiction(int(impossible.nonzero()[0]))
    return log_z
