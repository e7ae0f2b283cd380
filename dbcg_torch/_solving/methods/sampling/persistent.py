"""A call of the layer that samples: it goes on from the chains of the last one."""

import contextlib
import hashlib

from ...._runtime.randomness import Randomness
from ...._sampling.scheme import Scheme
from ...._sampling.training.persistent import Chains, PersistentSampler
from ...._storage.layer_state import LayerState, SavedChains
from ...._storage.snapshots import Damage, checked_states
from ...problems.problem import Problem
from ...problems.questions import LayerCall
from ...problems.simplifying import pruned, unpruned
from ..answer import Answer, beliefs_by_part
from ..method import Solver
from .planning import piece_size, sampling_plan


def persistent_solver(problem: Problem, scheme: Scheme, call: LayerCall) -> Solver:
    # Chains need pruning only where constraints would freeze them; evidence is just values.
    problem = pruned(problem) if problem.values.has_constraints else unpruned(problem)
    simplifier, size, dtype = problem.simplifier, piece_size(problem), problem.model._score_dtype

    def plan() -> PersistentSampler:
        first_piece = sampling_plan(problem.piece(0, size, None), scheme, dtype)
        return PersistentSampler(first_piece, problem.settings.sweeps or 1)

    sampler = call.state.kept((simplifier, size, call.all_tables, problem.engine), plan)
    numbering = simplifier.network.cardinalities.tobytes() + simplifier.variables.tobytes()
    signature = hashlib.sha256(numbering).hexdigest()
    last = _last_chains(problem, call.state, signature, sampler)
    randomness = Randomness.derived(problem.engine.device, problem.seed, call.state.calls + 1)

    def answer(piece: Problem) -> Answer:
        before = last and last.of_models(piece.first_row, piece.models, sampler.chains)
        values, first = piece.simplified_values(dtype), not call.state.chains
        estimate, beliefs, chains = sampler.advance(values, before, randomness, first)
        return Answer(
            problem=piece,
            method=scheme.name,
            exact=False,
            log_z=estimate.log_z,
            beliefs=beliefs_by_part(piece, beliefs, call.wanted, dtype),
            log_z_error_bound=estimate.worst,
            saved_chains=(SavedChains(signature, *chains),),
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
