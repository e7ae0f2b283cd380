"""A SAT solver: clingo's, with clauses written as integrity constraints.

Literals are numbered from 1, and a negative one is a negation.
"""

import _thread
import queue
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import clingo
import numpy as np

from ..._arrays import Array

_CONFLICTS = 2000  # between two looks at the clock
# Each search starts from new random signs, so that solutions lie far apart.
_OPTIONS = (
    "--sign-def=rnd",
    "--sign-fix",
    "--save-progress=1",
    "--forget-on-step=signs",
    "--eq=0",  # preprocessing for logic programs, which plain clauses do not repay
    f"--solve-limit={_CONFLICTS}",
)


Found = TypeVar("Found")
# It is asked during a long search, with the seconds that the search has taken.
GivesUp = Callable[[float], bool]


class Undecided(Exception):
    """A search was given up."""


class SatSolver:
    def __init__(self, variables: int, gives_up: GivesUp) -> None:
        self._control, self._gives_up = clingo.Control(_OPTIONS), gives_up
        self._variables = range(1, variables + 1)
        self.core: list[int] = []  # after a failure: some assumptions that cannot all hold
        self._running: object = None  # the lock of a search that its caller still waits for
        with self._control.backend() as program:
            program.add_rule([program.add_atom() for _ in self._variables], choice=True)

    def forbid(self, conjunctions: Iterable[Sequence[int]]) -> None:
        """The literals of each may not all hold."""
        with self._control.backend() as program:
            for literals in conjunctions:
                program.add_rule([], literals)

    def at_least(self, least: int, literals: Array, weights: Array) -> int:
        """A new literal, which holds if the weights of those that hold add up to so much."""
        with self._control.backend() as program:
            atom = program.add_atom()
            program.add_weight_rule(
                [atom], least, [*zip(literals.tolist(), weights.tolist(), strict=True)]
            )
        return atom

    def is_satisfiable(self, assumptions: Sequence[int]) -> bool:
        return self._apart(lambda: self._search(assumptions, lambda _: None))

    def are_satisfiable(self, questions: Iterable[Sequence[int]]) -> list[bool]:
        """Of each list of assumptions. They share a thread, which costs more than an easy one."""

        def answer(assumptions: Sequence[int]) -> bool:
            if self._running is None or self._gives_up(0):
                raise Undecided
            return self._search(assumptions, lambda _: None)

        return self._apart(lambda: [*map(answer, questions)])

    def solution(self, assumptions: Sequence[int], seed: int) -> Array | None:
        """The truth of each variable in a random solution, if there is one."""
        self._control.configuration.solver.seed = str(seed)  # type: ignore[union-attr]
        found: list[bool] = []

        def read(model: clingo.Model) -> None:
            found.extend(map(model.is_true, self._variables))

        self._apart(lambda: self._search(assumptions, read))
        return np.array(found, bool) if found else None

    def _apart(self, work: Callable[[], Found]) -> Found:
        """In another thread, since clingo ends the process if a signal's handler raises inside it.

        The thread is a bare one. A signal can break the waits of `Thread`, of futures and of
        clingo's own asynchronous search.
        """
        outcome: queue.SimpleQueue[Found | Exception] = queue.SimpleQueue()
        searching = self._running = _thread.allocate_lock()

        def run() -> None:
            with searching:
                try:
                    outcome.put(work() if self._running is searching else Undecided())
                except Exception as error:
                    outcome.put(error)

        try:
            _thread.start_new_thread(run, ())
            if isinstance(found := outcome.get(), Exception):
                raise found
            return found
        finally:
            self._running = None
            with searching:  # until the search has seen that
                pass

    def _search(self, assumptions: Sequence[int], read: Callable[[clingo.Model], None]) -> bool:
        started = time.monotonic()
        while True:
            with self._control.solve(assumptions, yield_=True) as search:
                if model := search.model():
                    read(model)
                    return True
                if search.get().unsatisfiable:
                    self.core = search.core()
                    return False
            if self._running is None or self._gives_up(time.monotonic() - started):
                raise Undecided
