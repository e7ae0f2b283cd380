"""Answers any question by one contraction, if that is affordable."""

import functools
import math
import os
from collections.abc import Callable, Set
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...._contraction.exact.contraction import Exact
from ...._contraction.exact.pairwise import Poll
from ...._planning.exact.search import ExactCost
from ...._planning.simplification.simplify import Contradiction
from ...._runtime.randomness import Randomness
from ...._storage.layer_state import LayerState
from ...problems.problem import Problem
from ...problems.questions import (
    Beliefs,
    Question,
    Samples,
    TopStates,
)
from ...problems.simplifying import without_dominated_states
from ...problems.states import users_states
from ..answer import Answer, StatesAnswer, joined
from ..graphs import exact_entropies
from ..leaves.estimates import asked_leaves, with_leaves
from ..leaves.exact import LeafPlan
from ..method import CHAIN_OPTIONS, Ability, Ask, Declined, Method, Report, Solver
from .answers import exact_answer, recomputation
from .averaging import Averaging
from .choosing import Choice, ExactBudget, choose, describe
from .counts import counting_solver
from .margin import with_margin

_AUTOGRAD_MEMORY = 4  # times more than without
_LEAVES = "exact marginals of the unobserved noisy nodes {}; method 'auto' would sample instead"
_COUNTS = "a contraction through the model's counts is out of reach"


class _Late(Exception):
    """The contraction is taking longer than predicted."""


@dataclass(frozen=True)
class ExactMethod(Method):
    has_fallback: bool

    @property
    def abilities(self) -> Set[Ability]:
        answers: set[Ability] = {"marginals", "gradient steps", "draws", "best state", "top states"}
        return answers | {"log Z", "hidden variables", "lone counts"}

    def ignores(self, kind: type[Question]) -> Set[str]:
        return CHAIN_OPTIONS - {"chains"} if kind.is_endless else CHAIN_OPTIONS

    def prepare(self, problem: Problem, ask: Ask) -> Solver | Declined:
        path, question = problem.settings.checkpoint, problem.question
        if problem.network.totals:
            return counting_solver(problem) or Declined(problem, _COUNTS)
        if self.has_fallback and path and problem.clock.agreed(lambda: os.path.exists(path)):
            return Declined(problem, "a saved run is to go on")
        if self.has_fallback and path and question.is_endless:
            return Declined(problem, "the draws go on for long, and only a sampler's can be saved")
        if question.margin is None:
            if isinstance(
                bounded := with_margin(lambda p: self.prepare(p, ask), problem), Declined
            ):
                return bounded
            problem = bounded
        return self._planned(without_dominated_states(problem) if question.maximises else problem)[
            0
        ]

    def report(self, problem: Problem) -> Report:
        if problem.network.totals and counting_solver(problem):
            lines = {"exact": "an exact answer multiplies the polynomials of the counts"}
            return Report(problem, "exact", "answer exactly", lines, ExactCost(0, 0, 0, 0, None))
        if problem.network.totals:
            cost = ExactCost(math.inf, math.inf, math.inf, math.inf, None, lower_bound=True)
            return Report(problem, "exact", None, {"exact": _COUNTS}, cost)
        outcome, cost = self._planned(problem)
        verb = "answer exactly" if isinstance(outcome, Solver) else None
        return Report(
            outcome.problem, "exact", verb, {"exact": describe(cost, problem.memory)}, cost
        )

    def _planned(self, problem: Problem) -> tuple[Solver | Declined, ExactCost]:
        budget, state = ExactBudget(problem, self.has_fallback), problem.question.state
        choice, affordable = _kept_choice(budget, state) if state else _judged_choice(budget)
        if affordable or not state:
            problem = replace(problem, simplification=choice.simplification)
        budget, cost, leaves = replace(budget, problem=problem), choice.cost, None
        if not affordable or choice.exact is None:
            needs = describe(cost, problem.memory)
            return Declined(problem, f"{needs}; method 'auto' would sample instead"), cost
        if asked_leaves(problem):
            leaves = LeafPlan.of(problem)
            cost = replace(cost, seconds=cost.seconds + (leaves.seconds if leaves else math.inf))
            if not problem.clock.agreed(lambda: budget.affords(cost)):
                return Declined(problem, _LEAVES.format("would take too long")), choice.cost
        answer = _Contraction(budget, cost, choice.exact, leaves).answer
        if problem.question.is_endless:
            return Solver(problem, problem.models, answer, "exact"), cost
        return Solver(problem, choice.exact.plan.piece, answer), cost


def _judged_choice(budget: ExactBudget) -> tuple[Choice, bool]:
    choice = choose(budget)
    affordable = budget.problem.clock.agreed(lambda: budget.affords(choice.cost))
    return choice if affordable else choice._replace(exact=None), affordable


def _kept_choice(budget: ExactBudget, state: LayerState) -> tuple[Choice, bool]:
    """The layer chooses once for each pattern of zeros, so a choice may depend on no other values.

    Once it samples a model without constraints, new evidence is not worth another search.
    """
    problem, question = budget.problem, budget.problem.question
    key = problem.model._structure, problem.models, question.all_tables, problem.engine
    is_final = budget.has_fallback and not problem.values.has_constraints
    if is_final and (declined := state.plans.get((*key, "declined"))):
        return declined
    judged = state.kept((*key, problem.values.pattern), lambda: _judged_choice(budget))
    if is_final and not judged[1]:
        state.kept((*key, "declined"), lambda: judged)
    return judged


class _Contraction:
    """Runs a plan on the pieces of a batch, and watches its pace over all of them."""

    def __init__(
        self, budget: ExactBudget, cost: ExactCost, exact: Exact, leaves: LeafPlan | None
    ) -> None:
        self._leaves = leaves
        self._budget, self._cost, self._exact, self._whole = budget, cost, exact, budget.problem
        self._started, settings = self._whole.clock.elapsed, self._whole.settings
        limited = budget.has_fallback or settings.time
        self._watched = self._whole.clock.seconds and limited and not budget.beats_sampling(cost)

    def answer(self, piece: Problem) -> Answer | Declined:
        try:
            if mean := piece.mean:
                return Averaging(self._exact, self._cost.seconds, self._poll).answer(piece, mean)
            return self._answer(piece, functools.partial(self._poll, piece))
        except _Late:
            seconds = piece.settings.time or 0
            return Declined(piece, f"the exact answer took longer than the {seconds:g} s given")
        except torch.OutOfMemoryError:
            pass  # another process took what was free; leaving the handler frees the failed pass
        if piece.models == 1 or piece.question.is_endless:
            return Declined(piece, f"the exact answer ran out of memory on {piece.engine.device}")
        return self._in_halves(piece)

    def _in_halves(self, piece: Problem) -> Answer | Declined:
        size, answers = -(-piece.models // 2), []
        for first in (0, size):
            half = replace(piece.piece(first, size, None), first_row=piece.first_row + first)
            try:
                outcome = self.answer(half)
            except Contradiction as contradiction:
                raise Contradiction(first + contradiction.row) from None
            if isinstance(outcome, Declined):
                return outcome
            answers.append(outcome)
        return joined(piece, answers)

    def _answer(self, piece: Problem, poll: Poll) -> Answer | Declined:
        poll(0)
        exact, simplifier, values = self._exact, piece.simplifier, piece.simplified_values()
        answer: Callable[..., Answer] = functools.partial(
            StatesAnswer, problem=piece, method="exact", exact=True
        )
        match piece.question:
            case Beliefs(wanted=wanted):
                return self._beliefs(piece, values, wanted, poll)
            case TopStates(count=count):
                states, exist = exact.top(values, count, poll)
                states = simplifier.joint_states(states).masked_fill(~exist, -1)
                return answer(states=states.permute(1, 2, 0))
            case Samples(count=count):
                drawn, _ = exact.draw(values, count, self._generator, poll)
                drawn = drawn.view(len(drawn), piece.models, count)
                return answer(states=users_states(piece, drawn, self._generator).permute(1, 2, 0))
        return answer(states=simplifier.joint_states(exact.best(values, poll)).T)

    def _beliefs(
        self, piece: Problem, values: Tensor, wanted: tuple[bool, ...], poll: Poll
    ) -> Answer | Declined:
        first = 1 - (self._leaves.seconds / self._cost.seconds if self._leaves else 0)
        if any(wanted):
            log_z, beliefs = self._exact.beliefs(
                values, lambda share: poll(first * share), self._whole.values.support is not None
            )
        else:
            log_z, beliefs = self._exact.log_z(values, poll), values
        exact, size = self._exact, max(1, self._exact.plan.piece // _AUTOGRAD_MEMORY)
        answer = replace(
            exact_answer(piece, log_z, beliefs),
            recomputation=recomputation(lambda own: exact.beliefs(own)[1], piece, size),
            entropies=exact_entropies(piece, exact, values, beliefs),
        )
        if not self._leaves:
            return answer
        found = self._leaves.probabilities(
            piece, values, log_z, lambda share: poll(first + (1 - first) * share)
        )
        if found is None:
            return Declined(piece, _LEAVES.format("would lose entries to rounding"))
        return with_leaves(answer, found)

    @functools.cached_property
    def _generator(self) -> torch.Generator:
        return Randomness.derived(self._whole.engine.device, self._whole.seed).generator

    def _poll(self, piece: Problem, share: float) -> None:
        """Gives up as soon as the pace so far shows that the time will not do."""
        clock = self._whole.clock
        if clock.seconds and self._watched:
            done = (piece.first_row + share * piece.models) / self._whole.models
            taken = clock.elapsed - self._started
            allowed = (clock.seconds - self._started) * self._budget.share
            expected = taken / done if done > 0.1 and taken > 0.1 * allowed else taken
            if expected > 1.05 * allowed + 0.3:
                raise _Late
