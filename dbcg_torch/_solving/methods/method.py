"""The one interface of a method."""

from collections.abc import Callable, Set
from typing import Literal, NamedTuple, Protocol, TypeVar

from ..._planning.exact.search import ExactCost
from ..._settings import Partition
from ..problems.problem import Problem
from ..problems.questions import Need, Question
from .answer import Answer

A = TypeVar("A", bound=Answer)

Ability = (
    Need
    | Literal[
        "log Z",  # beside its marginals
        "partition",  # to follow one that is given
        "start",  # to begin at states that are given
        "lasting chains",  # from one call of the layer to the next
        "bond",  # to cut a frontier to one
        "only tables",  # it can answer for no leaf that is left out
        "hidden variables",  # to sum out or move a wide factor's together
        "lone counts",  # to sum them out as totals, if no table ties their variables
        "totals",  # to keep the running total of a count
        "parity",  # to pass a parity table in time linear in its variables
    ]
)

# The options that only chains have a use for.
WIDTHS = frozenset({"alpha", "beta", "gamma"})
CHAIN_OPTIONS = WIDTHS | {"chains", "estimator", "scan", "round_sweeps", "round_growth"}
CHAIN_OPTIONS |= {"checkpoint", "callback"}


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


class Report(NamedTuple):
    """What a method would do about the marginals."""

    problem: Problem  # simplified as it would be
    method: str
    verb: str | None  # that completes "it would"; None if it would decline
    lines: dict[str, str]
    cost: ExactCost | None = None
    partition: Partition | None = None


class Ask(Protocol):
    def __call__(self, problem: Problem, kind: type[A]) -> A:
        """The dispatch, for a method that poses problems of its own."""


class Method:
    @property
    def abilities(self) -> Set[Ability]:
        """The dispatch gives it only the questions whose need is among these."""
        raise NotImplementedError

    def ignores(self, kind: type[Question]) -> Set[str]:
        """The options that make no difference to it."""
        return set()

    def heeds(self, option: str, kind: type[Question]) -> bool:
        return option not in self.ignores(kind) and (option != "bond" or "bond" in self.abilities)

    def prepare(self, problem: Problem, ask: Ask) -> Solver | Declined:
        """Simplifies and plans for `problem.question`."""
        raise NotImplementedError

    def report(self, problem: Problem) -> Report:
        """Plans, but runs nothing. Only a method that gives marginals needs it."""
        raise NotImplementedError
