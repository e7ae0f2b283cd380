"""Belief propagation as a method: exact on a forest, and elsewhere quick but without error bars."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Array, index_on
from ..._contraction.cells import best_states, positive_range, sum_of_peaks
from ..._contraction.propagation.loop import Propagated, Propagation
from ..._model.network import Network
from ..._planning.factor_graph import is_forest
from ..._planning.simplification.simplify import Contradiction, live_states
from ..._runtime.cache import CACHE
from ..problems.problem import Problem
from ..problems.questions import Question
from ..problems.simplifying import pruned, unpruned
from .answer import Answer, BeliefsAnswer, StatesAnswer, beliefs_by_part
from .exact.method import ExactMethod
from .graphs import bethe_entropies
from .leaves.estimates import as_if_independent, asked_leaves
from .method import CHAIN_OPTIONS, Ability, Ask, Declined, Method, Report, Solver

USUAL_SWEEPS = 200  # at most, unless a budget is given
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-7}
_FLOAT32_RANGE = 30.0  # nats within one table over several variables
_PIECE_CELLS, _CELL_BYTES = 2**25, 16
_TIE = 1e-3  # nats of noise, so that all variables lean to the same one of some equal best states


@dataclass(frozen=True)
class PropagationMethod(Method):
    @property
    def abilities(self) -> Set[Ability]:
        return {"marginals", "gradient steps", "best state", "log Z", "hidden variables", "parity"}

    def ignores(self, kind: type[Question]) -> Set[str]:
        return CHAIN_OPTIONS

    def prepare(self, problem: Problem, ask: Ask) -> Solver | Declined:
        problem = (unpruned if problem.question.state else pruned)(problem)
        if _is_exact(problem):
            return _renamed(ExactMethod(has_fallback=False).prepare(problem, ask))
        return Solver(problem, piece_size(problem), _answer, "bp")

    def report(self, problem: Problem) -> Report:
        problem = pruned(problem)
        outcome = "exactly, as there is no cycle" if _is_exact(problem) else "with no error bars"
        return Report(problem, "bp", f"pass messages, and answer {outcome}", {})


def _is_exact(problem: Problem) -> bool:
    """On a forest one pass of messages each way is the exact contraction."""
    network, key = problem.simplifier.network, (problem.simplifier, "forest")
    return not asked_leaves(problem) and CACHE.get(key, lambda: is_forest(network))


def planned(problem: Problem) -> Propagation:
    simplifier, decomposition = problem.simplifier, problem.decomposition

    def plan() -> Propagation:
        places = np.append(np.full(len(decomposition.model.variables), -1), decomposition.places)
        return Propagation(simplifier.network, places[simplifier.variables], problem.engine.device)

    return problem.question.kept((simplifier, decomposition.places.tobytes()), plan)


def piece_size(problem: Problem) -> int:
    cells = planned(problem).cells + 4 * problem.simplifier.network.size
    return max(1, int(min(_PIECE_CELLS, problem.memory / 2 / _CELL_BYTES) / cells))


def propagate(piece: Problem, goes_on: Callable[[int], bool], maximise: bool = False) -> Propagated:
    values, network = _consistent_values(piece), piece.simplifier.network
    if not network.constant:  # every variable is fixed
        return Propagated(values[:, 0].double(), torch.ones_like(values), 0 * values[:, 0], 0)
    if maximise:
        noise = np.random.default_rng(0).random(network.constant) * _TIE
        values[:, : network.constant] += torch.from_numpy(noise).to(values)
    return planned(piece).run(
        values, _tolerance(piece), goes_on, maximise, piece.question.all_tables
    )


def beliefs_answer(piece: Problem, found: Propagated, because: str = "") -> BeliefsAnswer:
    change = float(found.changes.max())
    has_settled = change <= _tolerance(piece)
    outcome = f"settled after {found.sweeps} sweeps"
    outcome = outcome if has_settled else f"had not {outcome} ({change:.1g} of change)"
    answer = BeliefsAnswer(
        problem=piece,
        method="bp",
        warning=f"not converged: {because}belief propagation has no error bars; "
        f"its messages {outcome}",
        gravity=1 if has_settled else 2,
        warns=not piece.question.is_gradient,  # or every training step would
        beliefs=beliefs_by_part(
            piece, found.beliefs, piece.question.wanted, piece.model._score_dtype
        ),
        log_z=found.log_z,
        log_z_error_bound=None,
        entropies=bethe_entropies(piece, found.beliefs),
        sweeps=found.sweeps,
    )
    return as_if_independent(answer)


def _answer(piece: Problem) -> Answer:
    clock, settings = piece.clock, piece.settings
    most = settings.sweeps or (math.inf if settings.time else USUAL_SWEEPS)

    def goes_on(sweeps: int) -> bool:
        more = sweeps - clock.swept
        clock.count(more, more * clock.elapsed / sweeps)
        clock.report()
        return (
            sweeps < most and not clock.interrupted and not (clock.seconds and clock.spent(2) >= 1)
        )

    if not piece.question.maximises:
        return beliefs_answer(piece, propagate(piece, goes_on))
    found, network = propagate(piece, goes_on, maximise=True), piece.simplifier.network
    states = best_states(found.beliefs, network.cardinalities).T
    return StatesAnswer(
        problem=piece,
        method="bp",
        states=piece.simplifier.joint_states(states).T,
        upper_bound=sum_of_peaks(piece.simplified_values(), network),
    )


def _tolerance(problem: Problem) -> float:
    return problem.settings.tolerance or _TOLERANCES[problem.model._score_dtype]


def _consistent_values(piece: Problem) -> Tensor:
    """Messages never reach zero, so each model's zeros are followed through beforehand."""
    values, network = piece.simplified_values(piece.model._score_dtype), piece.simplifier.network
    joint = network.stored_sizes[len(network.cardinalities) + 1 :]
    if len(joint) and values.dtype != torch.float64:
        low, high = positive_range(values[:, network.constant + 1 :], joint)
        values = values.double() if (high - low).max() > _FLOAT32_RANGE else values
    if piece.values.support is None:
        return values
    dead: dict[bytes, Tensor] = {}
    for row, support in enumerate((values > IMPOSSIBLE).cpu().numpy()):
        if (pattern := support.tobytes()) not in dead:
            try:
                dead[pattern] = index_on(values.device, _dead_states(network, support))
            except Contradiction:
                raise Contradiction(row) from None
        if len(dead[pattern]):
            values[row, dead[pattern]] = LOG_ZERO
    return values


def _dead_states(network: Network, support: Array) -> Array:
    if not support[network.constant]:
        raise Contradiction
    return np.flatnonzero(~live_states(network, support) if network.constant else [])


def _renamed(exact: Solver | Declined) -> Solver | Declined:
    if isinstance(exact, Declined):
        return exact

    def answer(piece: Problem) -> Answer | Declined:
        outcome = exact.answer(piece)
        return replace(outcome, method="bp") if isinstance(outcome, Answer) else outcome

    return exact._replace(answer=answer)
