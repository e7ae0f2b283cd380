"""States that meet a model's constraints. Annealing and the SAT solver take ever longer turns.

Annealing finds a permutation at once, where the solver is lost in a pigeonhole argument. The solver
is quicker on circuits, and it alone can show that there is no solution.
"""

import itertools
import time

import numpy as np

from .._arrays import IMPOSSIBLE, Array, flags, index_on
from .._errors import BudgetError
from .._planning.logic.constraints import Constraints, zero_counts
from .._planning.logic.sat import Undecided
from .._planning.simplification.simplify import Contradiction
from .._runtime.randomness import Randomness
from .._settings import DEFAULT_SECONDS
from .plan import LAST_CALL, SamplingPlan
from .repair import Repair
from .sizes import LEAST_CHAINS

_SOLVER_WORK = 1.5e6  # clauses and variables, times the solutions (diagnosis networks need many)
_CLAUSE_SECONDS, _SEARCH_SECONDS = 1e-6, 0.05  # to state one, and between two looks at the clock
_LEAST_SEARCH = 0.2  # seconds, for a first state
_CONTENT = 0.25  # of the time; from then on fewer solutions will do


class NoStart(BudgetError):
    """The search for a first state ran out of time."""


def solutions(
    plan: SamplingPlan, models: list[int], most: int, randomness: Randomness
) -> list[list[Array]]:
    """Some random ones for each of these models, with no regard to their scores."""
    clock, started, allowed = plan.clock, time.monotonic(), plan.values[models] > IMPOSSIBLE
    searches = [
        _Search(plan, *each, most) for each in zip(models, allowed.cpu().numpy(), strict=True)
    ]
    repair = Repair(plan, allowed, 2 * max(search.wanted for search in searches))

    def is_late() -> bool:
        taken = time.monotonic() - started
        is_past = clock.past(LAST_CALL) if clock.seconds else taken > DEFAULT_SECONDS
        return clock.interrupted or (is_past and taken > _LEAST_SEARCH)

    for effort in itertools.count():
        lacking = np.flatnonzero([search.lacks for search in searches])
        rows = index_on(allowed.device, flags(len(models), lacking)).bool()
        states, are_valid = repair.attempt(rows, effort, LAST_CALL, randomness)
        for row, chains, valid in zip(
            lacking, states.cpu().unbind(1), are_valid.cpu(), strict=True
        ):
            searches[row].found += list(chains[:, valid].T.numpy())
            searches[row].solve(repair.seconds(effort), randomness)
        if all(search.found for search in searches):
            is_long = clock.past(_CONTENT) or repair.seconds(effort) > _CONTENT * DEFAULT_SECONDS
            if is_long or not any(search.lacks for search in searches):
                break
        elif is_late():
            cause = "found no state that meets the model's constraints in the time given"
            raise KeyboardInterrupt if clock.interrupted else NoStart(cause)
    return [search.found for search in searches]


class _Search:
    """The solver's part in one model. It keeps what it has learnt from turn to turn."""

    def __init__(self, plan: SamplingPlan, model: int, support: Array, most: int) -> None:
        self._plan, self._model, self._support = plan, model, support
        self._clauses = int(zero_counts(plan.network, support).sum())
        work = plan.models * (self._clauses + len(plan.network.cardinalities))
        affordable = 2 ** int(np.log2(max(_SOLVER_WORK / work, LEAST_CHAINS / plan.models, 4)))
        self.wanted, self._credit = min(most, affordable), 0.0
        self.found: list[Array] = []
        self._constraints: Constraints | None = None

    @property
    def lacks(self) -> bool:
        return len(self.found) < self.wanted

    def solve(self, seconds: float, randomness: Randomness) -> None:
        """For about so long, by counts of its work, so that a seeded run repeats."""
        self._credit += seconds
        if self.lacks and (self._constraints or self._credit > self._clauses * _CLAUSE_SECONDS):
            network = self._plan.network
            self._constraints = self._constraints or Constraints(
                network, self._support, self._gives_up
            )
        try:
            while self._constraints and self.lacks and self._credit > 0:
                if (solution := self._constraints.solve(randomness.rng)) is None:
                    raise Contradiction(self._model)
                self.found.append(solution)
                self._credit *= not self._plan.clock.past(LAST_CALL)
            self._constraints = self._constraints if self.lacks else None
        except Undecided:
            pass

    def _gives_up(self, _: float) -> bool:
        self._credit -= _SEARCH_SECONDS
        return self._credit <= 0 or self._plan.clock.past(LAST_CALL)
