"""Finds the cheapest exact plan that the budget makes worth looking for."""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._contraction.exact.contraction import Exact
from ...._display import byte_size
from ...._planning.costs import PLAN_SECONDS_PER_TABLE
from ...._planning.exact.reuse import pruning_repays
from ...._planning.exact.search import Allowance, ExactCost, plan_exact
from ...._runtime.cache import CACHE
from ...problems import simplifying
from ...problems.problem import Problem, Simplification

_PATIENT_SECONDS = 600.0  # what `exact` accepts when no time is given
_SEARCH_SECONDS = 20.0  # and the time by which it then sizes its search
_PLANNED_SHARE = 0.8  # of the time left; predictions are rough, and `auto` needs a way out
# A step on huge tables cannot be stopped midway, so such a plan must leave a wider margin.
_UNWATCHED_BYTES, _RISKED_SHARE = 2e9, 0.65
_PROVING_SHARE = 0.5  # a search mostly finds the same best state, if it is left the time
_AVERAGING_SHARE = 0.3  # the draws and the function need the rest
_SEARCH_DEADLINE = 0.5  # of the time
_LEAST_CHAIN_SWEEPS = {True: 500, False: 20_000}  # that sampling takes, by whether time is given


class Choice(NamedTuple):
    """A plan, with the simplification that it starts from. It holds no table's values."""

    simplification: Simplification
    cost: ExactCost
    exact: Exact | None  # None if nothing fits the memory


@dataclass(frozen=True)
class ExactBudget:
    """What an exact answer may spend. With a fallback, it must leave that some time."""

    problem: Problem
    has_fallback: bool

    @property
    def is_patient(self) -> bool:
        return not self.has_fallback and not self.problem.settings.time

    @property
    def share(self) -> float:
        """Of the time left."""
        problem = self.problem
        if problem.question.is_endless and self.has_fallback:
            return _AVERAGING_SHARE
        may_search = problem.question.maximises and problem.models == 1
        return _PROVING_SHARE if may_search and self.has_fallback else 1.0

    def allowance(self) -> Allowance:
        problem = self.problem
        seconds = _PATIENT_SECONDS if self.is_patient else self._planned_seconds
        costs = problem.engine.costs(repeatable=not problem.clock.seconds)
        return Allowance(
            seconds,
            _SEARCH_SECONDS if self.is_patient else seconds,
            problem.memory,
            2 ** round(math.log2(problem.models)),  # so that batches of about one size share a plan
            bool(problem.settings.time),
            costs.maximising() if problem.question.maximises else costs,
        )

    def ends_the_search(self) -> bool:
        """A fallback must be left the time to prepare a sampler."""
        clock = self.problem.clock
        preparing = PLAN_SECONDS_PER_TABLE * len(self.problem.network.scopes) * self.has_fallback
        late = clock.past(_SEARCH_DEADLINE) or clock.left_seconds < preparing
        return not self.is_patient and late and clock.elapsed > 0.3

    def affords(self, cost: ExactCost) -> bool:
        clock = self.problem.clock
        if cost.plan is None or self.is_patient:
            return cost.plan is not None and cost.seconds <= _PATIENT_SECONDS
        left = clock.left_seconds if clock.seconds else self.problem.question.usual_seconds
        if self.has_fallback and cost.bytes > _UNWATCHED_BYTES:
            left *= _RISKED_SHARE
        allowed = max(min(self._planned_seconds, left * self.share), 0.1)
        return cost.seconds <= allowed or self.beats_sampling(cost)

    def beats_sampling(self, cost: ExactCost) -> bool:
        """A large batch may overrun the time exactly, if sampling it would take longer still."""
        problem, settings = self.problem, self.problem.settings
        cells = CACHE.get((problem.model._structure, "cells"), lambda: problem.network.gibbs_cells)
        sweeps = _LEAST_CHAIN_SWEEPS[bool(settings.time or settings.sweeps)]
        sweep_cell = problem.engine.costs(repeatable=True).sweep_cell
        return cost.seconds < problem.models * cells * sweep_cell * sweeps

    @property
    def _planned_seconds(self) -> float:
        return _PLANNED_SHARE * (self.problem.settings.time or self.problem.question.usual_seconds)


def choose(budget: ExactBudget) -> Choice:
    allowance, ranks = budget.allowance(), budget.problem.ranks
    problem = _simplified(budget.problem, allowance)
    network, all_tables = problem.simplifier.network, problem.question.all_tables

    def on_device(cost: ExactCost) -> tuple[ExactCost, Exact | None]:
        return cost, Exact(cost.plan, problem.engine) if cost.plan else None

    def search() -> tuple[ExactCost, Exact | None]:
        rng = random.Random(0)
        return on_device(plan_exact(network, allowance, all_tables, rng, budget.ends_the_search))

    key = problem.simplifier, problem.engine, allowance, all_tables
    if ranks.size > 1:  # the ranks' caches may differ, and all must take one plan
        cost = ranks.decide(lambda: CACHE.get(key, search)[0])
        return Choice(problem.simplified, *on_device(cost))
    return Choice(problem.simplified, *CACHE.get(key, search))


def describe(cost: ExactCost, memory: float) -> str:
    about = "more than" if cost.lower_bound else "about"
    size = byte_size(cost.whole_bytes)
    text = f"an exact answer needs {about} {size} and {cost.whole_seconds:.2g} s"
    if cost.whole_bytes <= memory:
        return text
    budget = f"the memory budget of {byte_size(memory)}"
    if cost.bytes <= memory:
        return f"{text}, or {cost.seconds:.2g} s sliced to fit {budget}"
    return f"{text}, and slicing it to fit {budget} would take too long"


def _simplified(problem: Problem, allowance: Allowance) -> Problem:
    """Evidence and zeros are only values to an unpruned plan. Pruning must repay a new one."""
    planning = PLAN_SECONDS_PER_TABLE * len(problem.network.scopes)
    is_slow = planning > 0.1 * problem.clock.left_seconds + 0.1
    is_plain = problem.values.support is None and not len(problem.values.observed)
    if is_plain or simplifying.is_hard_won(problem) or is_slow:
        return simplifying.pruned(problem)  # there is little to prune, or no time for two plans
    if (outline := simplifying.unpruned_outline(problem)) is None:
        proved = simplifying.with_proof(problem) if simplifying.may_prove(problem) else problem
        return simplifying.pruned(proved)
    unpruned = simplifying.unpruned(problem)

    def live_counts() -> Array:
        counts = np.add.reduceat(problem.values.alive, problem.network.state_starts[:-1])
        counts[problem.values.observed] = 1
        return counts[unpruned.simplifier.variables]

    repays = problem.clock.agreed(lambda: pruning_repays(outline, live_counts, allowance))
    return simplifying.pruned(problem) if repays else unpruned
