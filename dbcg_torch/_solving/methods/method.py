"""The one interface of a method."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from ..problems.problem import Problem
from .answer import Answer

Ability = Literal[
    "log Z",
    "best state",
    "top states",
    "partition",  # to follow one that is given
    "hidden variables",  # to sum out or move a wide factor's together
    "parity",  # to pass a parity table in time linear in its variables
]


class Declined(NamedTuple):
    """A method cannot answer within the budget. The next one starts from its simplification."""

    problem: Problem
    reason: str


class Solver(NamedTuple):
    """A method, ready to answer one problem piece by piece."""

    problem: Problem  # simplified as the method needs it
    piece_size: int  # models
    answer: Callable[[Problem], Answer | Declined]
    # Set if it reports its progress to the clock, and can stop early when that is interrupted.
    progress_label: str | None = None


class Method(Protocol):
    @property
    def abilities(self) -> set[Ability]:
        """What it can do beyond marginals and samples."""

    def prepare(self, problem: Problem) -> Solver | Declined:
        """Simplifies and plans for `problem.question`."""
