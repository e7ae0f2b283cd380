"""A call of the layer that samples: it goes on from the chains of the last one."""

import contextlib
import hashlib
from collections.abc import Set
from dataclasses import dataclass, replace

from ...._runtime.randomness import Randomness
from ...._sampling.scheme import Scheme
from ...._sampling.training.persistent import Chains, PersistentSampler
from ...._storage.layer_state import WITH_TOTALS, LayerState, SavedChains
from ...._storage.snapshots import Damage, checked_states
from ...problems.problem import Problem
from ...problems.questions import LayerCall, Question
from ...problems.simplifying import pruned, unpruned
from ...problems.states import started_states, users_states
from ..answer import BeliefsAnswer, beliefs_by_part
from ..method import Ability, Ask, Method, Solver
from .planning import piece_size, sampling_plan


@dataclass(frozen=True)
class PersistentMethod(Method):
    scheme: Scheme

    @property
    def abilities(self) -> Set[Ability]:
        return {"gradient steps", "lasting chains"}

    def ignores(self, kind: type[Question]) -> Set[str]:
        return self.scheme.ignores

    def prepare(self, problem: Problem, ask: Ask) -> Solver:
        return _solver(problem, self.scheme, problem.question.state or LayerState())


def _solver(problem: Problem, scheme: Scheme, state: LayerState) -> Solver:
    # Chains need pruning only where constraints would freeze them; evidence is just values.
    problem = pruned(problem) if problem.values.has_constraints else unpruned(problem)
    simplifier, size, dtype = problem.simplifier, piece_size(problem), problem.model._score_dtype

    def plan() -> PersistentSampler:
        first_piece = sampling_plan(
            replace(problem.piece(0, size, None), start=None), scheme, dtype
        )
        return PersistentSampler(first_piece, problem.settings.sweeps or 1)

    sampler = state.kept(
        (simplifier, size, problem.question.all_tables, problem.engine, problem.settings.chains),
        plan,
    )
    numbering = simplifier.network.cardinalities.tobytes() + simplifier.variables.tobytes()
    signature = hashlib.sha256(numbering).hexdigest() + (
        WITH_TOTALS if problem.network.totals else ""
    )
    last = _last_chains(problem, state, signature, sampler)
    randomness = Randomness.derived(problem.engine.device, problem.seed, state.calls + 1)

    estimates = not isinstance(problem.question, LayerCall) or problem.question.estimates

    def answer(piece: Problem) -> BeliefsAnswer:
        before = last and last.of_models(piece.first_row, piece.models, sampler.chains)
        if (start := started_states(piece, sampler.chains)) is not None:
            before = Chains(start, None, is_given=True)
        values, first = piece.simplified_values(dtype), not state.chains
        estimate, beliefs, chains, whole = sampler.advance(
            values, before, randomness, first, estimates
        )
        shown = whole.unflatten(1, (piece.models, -1))
        if not simplifier.is_whole or piece.values.leaves:
            shown = users_states(piece, shown, randomness.generator)
        shown = shown[: len(problem.decomposition.model.cardinalities)]
        return BeliefsAnswer(
            problem=piece,
            method=scheme.name,
            log_z=estimate.log_z,
            beliefs=beliefs_by_part(piece, beliefs, piece.question.wanted, dtype),
            log_z_error_bound=estimate.worst,
            saved_chains=(
                SavedChains(signature, chains.states, chains.unary, shown.to(problem.model.device)),
            ),
        )

    return Solver(problem, size, answer)


def _last_chains(
    problem: Problem, state: LayerState, signature: str, sampler: PersistentSampler
) -> Chains | None:
    """None if there are none for this model. Damaged ones are set aside in the same way."""
    simplifier, device = problem.simplifier, problem.engine.device
    states, unary = state.chains.get("states"), state.chains.get("own")
    if states is None:
        return None
    with contextlib.suppress(Damage, RuntimeError, TypeError, AttributeError):
        if "signature" not in state.chains:  # version 1 numbered them after pruning
            old = pruned(problem).simplifier
            states = checked_states(states, old.network.cardinalities).to(device)
            states = states if old is simplifier else old.joint_states(states)[simplifier.variables]
        elif state.chains["signature"] != signature:
            return None
        if not state.trusted:
            states = checked_states(states, simplifier.network.cardinalities)
        if states.shape[1] == problem.models * sampler.chains:
            fits = unary is not None and unary.shape == (problem.models, sampler.states)
            return Chains(
                states.to(device), unary.to(device) if unary is not None and fits else None
            )
    return None
