"""What the layer keeps between calls, and a call that samples."""

import contextlib
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...._contraction.simplifier import Simplifier
from ...._errors import InputError
from ...._planning.simplification.simplify import Contradiction
from ...._runtime.randomness import Randomness
from ...._sampling.training.persistent import Chains, PersistentSampler
from ...._storage.snapshots import Damage, checked_states
from ...problems.problem import Problem
from ..exact.choosing import Solver, choose_exact
from .planning import piece_rows, sampling_plan

T = TypeVar("T")

_EXACT_SECONDS = 1.0  # `auto` contracts exactly if a call is predicted to take about this or less
_KEPT = 8  # plans, so that a short last batch or a validation set replans nothing
_VERSION = 2


class Memory:
    """Chains, and plans that may be too large for the shared cache."""

    def __init__(self) -> None:
        self.calls = 0
        self.saved: dict[str, Any] = {}
        self.trusted = True  # whether the chains are this process's own
        self._plans: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self._plans.pop(key) if key in self._plans else make()
        self._plans = dict([*self._plans.items(), (key, value)][-_KEPT:])
        return value

    def route(self, problem: Problem) -> tuple[Solver | None, Simplifier]:
        """An exact solver if there is one, and the simplification for chains.

        What is kept is found by the pattern of zeros, so it must depend on no other values.
        """
        assert problem.whole_scopes
        structure, support = problem.model._structure, problem.support
        general = self.kept((structure, problem.device), lambda: problem.general)
        problem.general = general
        # Chains need pruning only where constraints would freeze them; evidence is just values.
        own = support is not None and not support[structure.joint_cells].all()
        key = general, problem.models, problem.all_tables, problem.engine
        pattern = None if support is None else np.packbits(support).tobytes()
        sampled = self._plans.get((*key, "sampled")) and not own
        solver = (
            None
            if sampled
            else self.kept((*key, pattern), lambda: choose_exact(problem, _EXACT_SECONDS))
        )
        if solver is None and not own:
            self.kept((*key, "sampled"), lambda: True)
        return solver, problem.simplifier if own and not solver else general

    def plain(self) -> dict[str, Any]:
        return {"version": _VERSION, "calls": self.calls, "chains": self.saved}

    def load(self, state: Any) -> None:
        version = state.get("version") if isinstance(state, dict) else None
        if type(version) is int and version > _VERSION:
            raise InputError(f"chains of format {version} need a later release")
        whole = type(version) is int and version > 0 and isinstance(state.get("chains"), dict)
        if not whole or type(state.get("calls")) is not int or not 0 <= state["calls"] < 2**62:
            raise InputError("the layer's saved state is damaged")
        # Version 1's signature cannot be computed again; its chains are known by their shape.
        chains = state["chains"] if version != 1 else {"states": state["chains"].get("states")}
        self.calls, self.saved, self.trusted = state["calls"], chains, False


def follow(
    problem: Problem, simplifier: Simplifier, memory: Memory
) -> tuple[Tensor, Tensor, Tensor]:
    """log Z, its error and the beliefs on the simplified network, from the layer's chains."""
    dtype = problem.model._score_dtype
    pieces = piece_rows(problem, simplifier)

    def plan() -> PersistentSampler:
        first = problem.piece(pieces[0], None, simplifier)
        return PersistentSampler(
            sampling_plan(first, simplifier, dtype), problem.settings.sweeps or 1
        )

    key = simplifier, pieces[0].stop, problem.all_tables, problem.engine
    sampler = memory.kept(key, plan)
    sizes = simplifier.network.cardinalities
    signature = hashlib.sha256(sizes.tobytes() + simplifier.variables.tobytes()).hexdigest()
    last = _last_chains(problem, simplifier, memory, signature, sampler)
    randomness = Randomness.derived(problem.device, problem.seed, memory.calls + 1)
    outcomes = []
    for rows in pieces:
        own = slice(rows.start * sampler.chains, rows.stop * sampler.chains)
        before = last and Chains(
            last.states[:, own].contiguous(), None if last.own is None else last.own[rows]
        )
        values = simplifier.push(*problem.rows(rows), dtype=dtype)
        try:
            outcomes.append(sampler.advance(values, before, randomness, first=not memory.saved))
        except Contradiction as contradiction:
            raise Contradiction(rows.start + contradiction.row) from None
    found, beliefs, chains = zip(*outcomes, strict=True)
    log_z, error = zip(*found, strict=True)
    states, tables = zip(*chains, strict=True)
    memory.saved = {"signature": signature, "states": _joined(states, 1), "own": _joined(tables, 0)}
    memory.calls, memory.trusted = memory.calls + 1, True
    return _joined(log_z, 0), _joined(error, 0), _joined(beliefs, 0)


def _last_chains(
    problem: Problem,
    simplifier: Simplifier,
    memory: Memory,
    signature: str,
    sampler: PersistentSampler,
) -> Chains | None:
    """None if there are none for this model. Damaged ones are set aside in the same way."""
    states, own = memory.saved.get("states"), memory.saved.get("own")
    with contextlib.suppress(Damage, RuntimeError, TypeError, AttributeError):
        if "signature" not in memory.saved:  # version 1 numbered them after pruning
            pruned = problem.simplifier
            old = checked_states(states, pruned.network.cardinalities).to(problem.device)
            states = old if pruned is simplifier else pruned.joint_states(old)[simplifier.variables]
        elif memory.saved["signature"] != signature:
            return None
        if not memory.trusted:
            states = checked_states(states, simplifier.network.cardinalities)
        if states is not None and states.shape[1] == problem.models * sampler.chains:
            fits = own is not None and own.shape == (problem.models, sampler.states)
            return Chains(
                states.to(problem.device),
                own.to(problem.device) if own is not None and fits else None,
            )
    return None


def _joined(tensors: Any, axis: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, axis)
