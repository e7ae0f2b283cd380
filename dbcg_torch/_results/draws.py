"""Draws for an exact result, made when they are first asked for."""

import random
from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO
from .._contraction.engines.engine import Engine
from .._contraction.exact.contraction import Exact
from .._contraction.simplifier import Simplifier
from .._errors import BudgetError
from .._model.model import Model
from .._planning.exact.search import Allowance, plan_exact
from .._planning.simplification.simplify import live_axes, live_states, simplify

_CHAINS, _DRAWS = 4, 250
_SECONDS, _SEARCHING, _MEMORY = 600.0, 20.0, 4e9


class ExactDraws(NamedTuple):
    model: Model
    parts: list[Tensor]  # (1, cells) each, as they were when the result was computed
    seed: int

    def __call__(self) -> Tensor:
        """(variables, chains, draws)"""
        network, engine = self.model._structure.network, Engine.choose(torch.device("cpu"))
        values = torch.cat([part.cpu().double() for part in self.parts], 1).clamp(min=LOG_ZERO)
        alive = live_states(network, (values[0] > IMPOSSIBLE).numpy())
        plan = simplify(network, alive, live_axes(network, alive, values.numpy()))
        simplifier = Simplifier(self.model._structure, plan, engine.device)
        allowance = Allowance(
            _SECONDS, _SEARCHING, _MEMORY, 1, False, engine.costs(repeatable=True)
        )
        if (found := plan_exact(plan.network, allowance, False, random.Random(0)).plan) is None:
            raise BudgetError("exact draws from this model take too long here; use dbcg.sample")
        generator = torch.Generator().manual_seed(self.seed)
        states, _ = Exact(found, engine).draw(
            simplifier.push(*self.parts), _CHAINS * _DRAWS, generator
        )
        return simplifier.joint_states(states).view(-1, _CHAINS, _DRAWS)
