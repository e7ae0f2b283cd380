"""Chains that follow a model whose tables keep changing, as in training."""

import hashlib
import random
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE
from .._errors import BudgetError
from .._planning.dependence import Dependence
from .._planning.partition import Blocks
from .moves import Randomness
from .population import Bridge, Populations
from .starts import uniform_states, valid_states
from .task import Task

_PASSES = 2
_FIRST_STEPS = 200


class PersistentChains:
    """Plans once. Each call anneals from the last call's tables to the new ones, then samples.

    That keeps the chains in equilibrium after a large change, and gives the change in log Z.
    """

    def __init__(self, task: Task, sweeps: int) -> None:
        self._task, self._sweeps = task, sweeps
        self.chains = task.chains(64)
        overlapping = task.settings.method == "annealed"
        # A call has few sweeps, so the paper's widths serve better than wide ones.
        widths = (replace(task.settings, method="dbcg") if overlapping else task.settings).widths()
        partitioner = task.partitioner(task.bounds(widths, self.chains, passes=_PASSES))
        rng = random.Random(0)  # saved chains fit the plan only if every process makes the same
        unknown = Dependence.unknown(len(task.network.cardinalities))
        passes: list[Blocks] = []
        if task.first_layout:
            task.check_fits(task.first_layout, self.chains)
            collapsed, passes = task.first_layout
        else:
            collapsed = partitioner.collapse(unknown, rng)
            for _ in range(_PASSES if overlapping else 1):
                earlier = list(passes) if overlapping else None
                passes.append(partitioner.block(collapsed, unknown, rng, earlier))
        self._moves = task.moves(partitioner.reduction(collapsed))
        self._moves.set_passes(passes)
        left = self._moves.network
        shape = left.cardinalities, left.scopes, task.models, self.chains
        self._signature = hashlib.sha256(repr(shape).encode()).hexdigest()

    def advance(
        self, values: Tensor, last: dict[str, Any], call: int
    ) -> tuple[Tensor, Tensor, dict[str, Any]]:
        """Returns log Z, the tables' marginals, and what to pass as `last` next time."""
        task, moves = self._task, self._moves
        models, device = values.shape[1], values.device
        randomness = Randomness.derived(device, task.seed, call + 1)
        moves.load(values)
        populations = Populations.flat(moves.network, models, self.chains, device)
        if last.get("signature") == self._signature:
            bridge = Bridge(moves, last["tables"].to(moves.values))
            states = last["states"].to(device, torch.int32, copy=True)
            populations.log_weights.copy_(last["log_z"][:, None])
            temperatures = np.linspace(0, 1, max(1, self._sweeps // 2) + 1)
        else:
            bridge = Bridge(moves)
            states = uniform_states(task.network, models * self.chains, randomness.generator)
            temperatures = np.linspace(0, 1, max(_FIRST_STEPS, self._sweeps) + 1) ** 2
        for number, step in enumerate(pairwise(temperatures.tolist()), call):
            states = bridge.step(populations, states, step, number, randomness)
        states = bridge.harden(populations, states, randomness)
        if not (populations.log_z + moves.log_offset > IMPOSSIBLE).all():
            valid_states(task.network, values, 1, randomness, task.pulse)  # names a contradiction
            raise BudgetError("annealing met no state of positive probability; try a larger beta")

        sweeps = max(1, self._sweeps - self._sweeps // 2)
        groups = max(1, self.chains // 32) if self.chains % 32 == 0 else 1  # work for all threads
        beliefs = moves.new_beliefs(models * groups)
        moves.sweep(states, range(call, call + sweeps), randomness, beliefs)
        means = beliefs.view(models, groups, -1).sum(1, keepdim=True) / (sweeps * self.chains)
        marginals = moves.push_down(means, task.network.size)[:, 0].T
        log_z = moves.exact_log_z() - moves.log_offset if moves.independent else populations.log_z
        kept = {
            "signature": self._signature,
            "states": states,
            "tables": bridge.target,
            "log_z": log_z,
        }
        return log_z + moves.log_offset, marginals, kept
