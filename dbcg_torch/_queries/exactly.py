"""Decides whether an exact answer is affordable, and computes it within the budget."""

import os
import random
from collections.abc import Callable
from typing import TypeVar

from .._contraction.exact import Exact
from .._contraction.pairwise import Pulse
from .._display import byte_size
from .._errors import BudgetError
from .._planning.search import Allowance, ExactCost, plan_exact
from .._settings import DEFAULT_SECONDS
from .session import Session

T = TypeVar("T")

_PATIENT_SECONDS = 600.0  # what `exact` accepts when no time is given
_SEARCH_SECONDS = 20.0  # and the time by which it then sizes its search
_PLANNED_SHARE = 0.8  # of the time left; predictions are rough, and `auto` needs a way out
_AUTOGRAD_MEMORY = 3  # times more


class _Late(Exception):
    """The contraction is taking longer than predicted."""


def exact_cost(session: Session, usual: float = DEFAULT_SECONDS) -> ExactCost:
    settings, problem, budget = session.settings, session.problem, session.budget
    network = problem.network
    patient = settings.method == "exact" and not settings.time
    left = (settings.time or usual) - (budget.elapsed if settings.time else 0)
    seconds = _PATIENT_SECONDS if patient else max(_PLANNED_SHARE * left, 0.1)
    memory = session.memory / (_AUTOGRAD_MEMORY if problem.raw.requires_grad else 1)
    searching = _SEARCH_SECONDS if patient else seconds
    allowance = Allowance(seconds, searching, memory, problem.models, timed=bool(settings.time))
    return session.team.decide(lambda: plan_exact(network, allowance, random.Random(0)))


def choose_exact(session: Session, usual: float = DEFAULT_SECONDS) -> Exact | None:
    """None if the method is a sampler, or if `auto` should use one within `usual` seconds."""
    settings = session.settings
    if settings.method not in ("auto", "exact"):
        return None
    saved = settings.checkpoint
    if settings.method == "auto" and saved and session.team.decide(lambda: os.path.exists(saved)):
        return None
    cost = exact_cost(session, usual)
    if cost.plan:
        return Exact(cost.plan, session.problem.device)
    if settings.method == "exact":
        raise BudgetError(f"{describe(cost, session)}; method 'auto' would sample instead")
    return None


def run_exact(session: Session, query: Callable[[Exact, Pulse], T]) -> T | None:
    """The query's answer, or None if the session should sample in the time left."""
    settings, budget = session.settings, session.budget
    auto = settings.method == "auto"

    def pulse(done: float) -> None:
        """Gives up as soon as the pace so far shows that the time will not do."""
        if budget.seconds and (auto or settings.time):
            taken, left = budget.elapsed - started, budget.seconds - started
            expected = taken / done if done > 0.1 and taken > 0.1 * left else taken
            if expected > 1.05 * left + 0.3:
                raise _Late

    with budget.running(), session.problem.explaining():
        if (exact := choose_exact(session)) is None:
            return None
        started = budget.elapsed
        try:
            answer = query(exact, pulse)
        except _Late:
            answer = None
        if any(session.team.gather(answer is None)):
            if not auto:
                raise BudgetError(
                    f"the exact answer took longer than the {settings.time:g} s given"
                )
            return None
        return answer


def describe(cost: ExactCost, session: Session) -> str:
    about = "more than" if cost.lower_bound else "about"
    size = byte_size(cost.whole_bytes)
    text = f"an exact answer needs {about} {size} and {cost.whole_seconds:.2g} s"
    if cost.whole_bytes <= session.memory:
        return text
    budget = f"the memory budget of {byte_size(session.memory)}"
    if cost.bytes <= session.memory:
        return f"{text}, or {cost.seconds:.2g} s sliced to fit {budget}"
    return f"{text}, and slicing it to fit {budget} would take too long"
