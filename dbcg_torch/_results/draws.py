"""Draws for an exact or compressed result, made when they are first asked for."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO
from .._contraction.compressed.contraction import Compressed
from .._contraction.compressed.draws import accepted
from .._contraction.engines.engine import Engine
from .._contraction.exact.contraction import Exact
from .._contraction.simplifier import Simplifier
from .._errors import BudgetError
from .._model.decomposition import Decomposition, Wishes, decompose, possible_states
from .._model.model import Model
from .._model.network import Network
from .._planning.compressed.plan import plan_compressed
from .._planning.exact.search import Allowance, plan_exact
from .._planning.simplification.simplify import live_axes, live_states, simplify

_CHAINS, _DRAWS = 4, 250
_SECONDS, _SEARCHING, _MEMORY = 600.0, 20.0, 4e9


class ExactDraws(NamedTuple):
    model: Model
    # (1, cells) each. The evidence, and the tables as they were if the model has no wide factors.
    parts: list[Tensor]
    seed: int
    bond: int | None = None  # if the contraction was compressed; weights then correct the draws

    @classmethod
    def of(cls, decomposition: Decomposition, parts: list[Tensor], seed: int) -> "ExactDraws":
        model = decomposition.model
        return cls(model, [parts[0][:, : sum(model.cardinalities)]] if model._wide else parts, seed)

    @torch.no_grad()
    def __call__(self) -> Tensor:
        """(variables, chains, draws)"""
        evidence, engine = self.parts[0], Engine.choose(torch.device("cpu"))
        decomposition = decompose(self.model, possible_states(evidence), Wishes())
        structure, parts = decomposition.tables._structure, self.parts
        if len(parts) == 1:
            parts = [part.reshape(1, -1) for part in decomposition.with_evidence(evidence)]
        network = structure.network
        values = torch.cat([part.cpu().double() for part in parts], 1).clamp(min=LOG_ZERO)
        alive = live_states(network, (values[0] > IMPOSSIBLE).numpy())
        plan = simplify(network, alive, live_axes(network, alive, values.numpy()))
        simplifier = Simplifier(structure, plan, engine.device)
        generator = torch.Generator().manual_seed(self.seed)
        states = self._drawn(plan.network, simplifier.push(*parts), engine, generator)
        states = simplifier.joint_states(states)[: len(self.model.cardinalities), None]
        if leaves := decomposition.leaves:
            leaves = leaves.flattened(torch.Size(), engine.device)
            states = leaves.drawn(states, network.state_starts, generator)
        return states.view(-1, _CHAINS, _DRAWS)

    def _drawn(
        self, network: Network, values: Tensor, engine: Engine, generator: torch.Generator
    ) -> Tensor:
        count = _CHAINS * _DRAWS
        if self.bond and (plan := plan_compressed(network, math.inf)):
            compressed = Compressed(plan.directions[0], engine.device)
            swept = compressed.forwards(values, self.bond, lambda: None)
            return accepted(compressed, swept, values, count, generator, lambda: False)[0][:, 0]
        allowance = Allowance(
            _SECONDS, _SEARCHING, _MEMORY, 1, False, engine.costs(repeatable=True)
        )
        if (found := plan_exact(network, allowance, False, random.Random(0)).plan) is None:
            raise BudgetError("exact draws from this model take too long here; use dbcg.sample")
        return Exact(found, engine).draw(values, count, generator)[0]
