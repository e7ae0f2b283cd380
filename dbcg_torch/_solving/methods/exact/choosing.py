"""Decides whether an exact answer is affordable, and computes it within the budget."""

import math
import os
import random
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...._contraction.exact.contraction import Exact
from ...._contraction.exact.pairwise import Poll
from ...._contraction.simplifier import Simplifier
from ...._display import byte_size
from ...._errors import BudgetError
from ...._planning.costs import PLAN_SECONDS_PER_TABLE
from ...._planning.exact.reuse import Outline, outline, pruning_repays
from ...._planning.exact.search import Allowance, ExactCost, plan_exact
from ...._planning.simplification.simplify import Contradiction
from ...._runtime.cache import CACHE
from ...._sampling.plan import least_cells
from ...._settings import DEFAULT_SECONDS
from ...problems.problem import Problem
from ...problems.simplifying import may_prove, use_constraints

T = TypeVar("T")

_PATIENT_SECONDS = 600.0  # what `exact` accepts when no time is given
_SEARCH_SECONDS = 20.0  # and the time by which it then sizes its search
_PLANNED_SHARE = 0.8  # of the time left; predictions are rough, and `auto` needs a way out
# A step on huge tables cannot be stopped midway, so such a plan must leave a wider margin.
_UNWATCHED_BYTES, _RISKED_SHARE = 2e9, 0.65
_PROVING_SHARE = 0.5  # a search mostly finds the same state, if it is left the time
_SEARCH_DEADLINE = 0.5  # of the time
_LEAST_CHAIN_SWEEPS = {True: 500, False: 20_000}  # that sampling takes, by whether time is given


class _Late(Exception):
    """The contraction is taking longer than predicted."""


class Solver(NamedTuple):
    """A plan for some structure, with the simplification that it starts from."""

    simplifier: Simplifier
    cost: ExactCost
    exact: Exact | None


def find_solver(problem: Problem, usual: float = DEFAULT_SECONDS) -> Solver:
    """The cheapest exact plan that `usual` seconds, or those given, make it worth looking for."""
    settings, clock, allowance = problem.settings, problem.clock, _allowance(problem, usual)
    patient, simplifier = _is_patient(problem), _simplifier(problem, allowance)

    def past_deadline() -> bool:
        """`auto` must be left the time to prepare a sampler."""
        preparing = (
            PLAN_SECONDS_PER_TABLE * len(problem.network.scopes) * (settings.method == "auto")
        )
        late = clock.past(_SEARCH_DEADLINE) or clock.left_seconds < preparing
        return not patient and late and clock.elapsed > 0.3

    def plan() -> ExactCost:
        return plan_exact(
            simplifier.network, allowance, problem.all_tables, random.Random(0), past_deadline
        )

    def make(cost: ExactCost) -> Solver:
        return Solver(simplifier, cost, Exact(cost.plan, problem.engine) if cost.plan else None)

    key = simplifier, problem.engine, allowance, problem.all_tables
    if problem.ranks.size > 1:  # the ranks' caches may differ, and all must take one plan
        return make(problem.ranks.decide(lambda: CACHE.get(key, lambda: make(plan())).cost))
    return CACHE.get(key, lambda: make(plan()))


def is_affordable(problem: Problem, cost: ExactCost, usual: float = DEFAULT_SECONDS) -> bool:
    settings = problem.settings
    if _is_patient(problem):
        return cost.plan is not None and cost.seconds <= _PATIENT_SECONDS
    left = problem.clock.left_seconds if problem.clock.seconds else usual
    if settings.method == "auto" and cost.bytes > _UNWATCHED_BYTES:
        left *= _RISKED_SHARE
    left *= _share(problem)
    allowed = max(min(_PLANNED_SHARE * (settings.time or usual), left), 0.1)
    return cost.plan is not None and (cost.seconds <= allowed or _beats_sampling(problem, cost))


def choose_exact(problem: Problem, usual: float = DEFAULT_SECONDS) -> Solver | None:
    """None if the method is a sampler, or if `auto` should use one within `usual` seconds."""
    settings, ranks = problem.settings, problem.ranks
    if settings.method not in ("auto", "exact"):
        return None
    saved = settings.checkpoint
    if settings.method == "auto" and saved and ranks.decide(lambda: os.path.exists(saved)):
        return None
    solver = find_solver(problem, usual)
    if ranks.decide(lambda: is_affordable(problem, solver.cost, usual)):
        return solver
    if settings.method == "exact":
        raise BudgetError(f"{describe(solver.cost, problem)}; method 'auto' would sample instead")
    return None


def run_exact(
    problem: Problem, solver: Solver, query: Callable[[Exact, Tensor, Poll], tuple[Tensor, ...]]
) -> list[Tensor] | None:
    """Joins the query's answers for each piece of the batch, whose first axis is the models.

    None if the time ran short, and `auto` should sample in what is left.
    """
    settings, clock, exact = problem.settings, problem.clock, solver.exact
    assert exact is not None
    auto, started = settings.method == "auto", clock.elapsed
    watched = (auto or settings.time) and not _beats_sampling(problem, solver.cost)
    piece = exact.plan.piece

    def poll(share: float) -> None:
        """Gives up as soon as the pace so far shows that the time will not do."""
        if clock.seconds and watched:
            done = (first + share * min(piece, problem.models - first)) / problem.models
            taken, left = clock.elapsed - started, (clock.seconds - started) * _share(problem)
            expected = taken / done if done > 0.1 and taken > 0.1 * left else taken
            if expected > 1.05 * left + 0.3:
                raise _Late

    answers: list[Tensor] | None = []
    first, cause = 0, f"took longer than the {settings.time or 0:g} s given"
    while answers is not None and first < problem.models:
        try:
            poll(0)
            found = query(
                exact, solver.simplifier.push(*problem.rows(slice(first, first + piece))), poll
            )
        except Contradiction as contradiction:
            raise Contradiction(first + contradiction.row) from None
        except _Late:
            answers = None
        except torch.OutOfMemoryError:  # another process took what was free
            piece, cause = min(piece, problem.models) // 2, f"ran out of memory on {problem.device}"
            answers = answers if piece else None
        else:
            if piece >= problem.models:
                answers = list(found)
            else:
                answers = answers or [
                    own.new_empty(problem.models, *own.shape[1:]) for own in found
                ]
                for answer, own in zip(answers, found, strict=True):
                    answer[first : first + piece] = own
            first += piece
    if not problem.ranks.any(answers is None):
        return answers
    if not auto:
        raise BudgetError(f"the exact answer {cause}")
    return None


def describe(cost: ExactCost, problem: Problem) -> str:
    about = "more than" if cost.lower_bound else "about"
    size = byte_size(cost.whole_bytes)
    text = f"an exact answer needs {about} {size} and {cost.whole_seconds:.2g} s"
    if cost.whole_bytes <= problem.memory:
        return text
    budget = f"the memory budget of {byte_size(problem.memory)}"
    if cost.bytes <= problem.memory:
        return f"{text}, or {cost.seconds:.2g} s sliced to fit {budget}"
    return f"{text}, and slicing it to fit {budget} would take too long"


def is_quick(problem: Problem, seconds: float) -> bool:
    """Whether the plan that serves any evidence takes less."""
    known, allowance = _outline(problem), _allowance(problem, DEFAULT_SECONDS)
    return known is not None and known.cells * allowance.costs.small_cell(problem.models) < seconds


def _share(problem: Problem) -> float:
    """Of the time left, what an exact answer may take."""
    may_search = problem.maximises and problem.models == 1 and problem.settings.method == "auto"
    return _PROVING_SHARE if may_search else 1.0


def _is_patient(problem: Problem) -> bool:
    return problem.settings.method == "exact" and not problem.settings.time


def _allowance(problem: Problem, usual: float) -> Allowance:
    settings, patient = problem.settings, _is_patient(problem)
    seconds = _PATIENT_SECONDS if patient else _PLANNED_SHARE * (settings.time or usual)
    rates = problem.engine.costs(repeatable=not problem.clock.seconds)
    return Allowance(
        seconds,
        _SEARCH_SECONDS if patient else seconds,
        problem.memory,
        2 ** round(math.log2(problem.models)),  # so that batches of about one size share a plan
        bool(settings.time),
        rates.maximising() if problem.maximises else rates,
    )


def _outline(problem: Problem) -> Outline | None:
    general, clock = problem.general, problem.clock
    return CACHE.get(
        (general, "outline"),
        lambda: outline(general.network, lambda: clock.past(0.2) and clock.elapsed > 0.3),
    )


def _simplifier(problem: Problem, allowance: Allowance) -> Simplifier:
    """Evidence and zeros are only values to the general plan. Pruning them must repay a new one."""
    planning = PLAN_SECONDS_PER_TABLE * len(problem.network.scopes)
    if (
        problem.support is None
        or problem.proved
        or planning > 0.1 * problem.clock.left_seconds + 0.1
    ):
        return problem.simplifier  # there is little to prune, or no time for two plans
    general, known = problem.general, _outline(problem)

    def counts() -> np.ndarray:
        return np.add.reduceat(problem.alive, problem.network.state_starts[:-1])[general.variables]

    if known is None and may_prove(problem):
        use_constraints(problem)
    if known is None or problem.ranks.decide(lambda: pruning_repays(known, counts, allowance)):
        return problem.simplifier
    return general


def _beats_sampling(problem: Problem, cost: ExactCost) -> bool:
    """A large batch may overrun the time exactly, if sampling it would take longer still."""
    rates = problem.engine.costs(repeatable=True)
    cells = CACHE.get((problem.model._structure, "cells"), lambda: least_cells(problem.network))
    cut_short = bool(problem.settings.time or problem.settings.sweeps)
    return cost.seconds < problem.models * cells * rates.sweep_cell * _LEAST_CHAIN_SWEEPS[cut_short]
