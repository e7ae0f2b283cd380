"""A SAT solver: clingo's, with clauses written as integrity constraints.

Literals are numbered from 1, and a negative one is a negation.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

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


GivesUp = Callable[
    [float], bool
]  # is asked during a long search, with the seconds that it has taken


class Undecided(Exception):
    """A search was given up."""


class SatSolver:
    def __init__(self, variables: int, gives_up: GivesUp) -> None:
        self._control, self._gives_up = clingo.Control(_OPTIONS), gives_up
        self._variables = range(1, variables + 1)
        self.core: list[int] = []  # after a failure: some assumptions that cannot all hold
        with self._control.backend() as program:
            program.add_rule([program.add_atom() for _ in self._variables], choice=True)

    def forbid(self, conjunctions: Iterable[Sequence[int]]) -> None:
        """The literals of each may not all hold."""
        with self._control.backend() as program:
            for literals in conjunctions:
                program.add_rule([], literals)

    def is_satisfiable(self, assumptions: Sequence[int]) -> bool:
        return self._search(assumptions, lambda _: None)

    def are_satisfiable(self, questions: Iterable[Sequence[int]]) -> list[bool]:
        """Of each list of assumptions. They share a thread, which costs more than an easy one."""
        abandoned = threading.Event()

        def answer(assumptions: Sequence[int]) -> bool:
            if abandoned.is_set() or self._gives_up(0):
                raise Undecided
            return self._search(assumptions, lambda _: None, abandoned)

        with ThreadPoolExecutor(1) as worker:
            try:
                return worker.submit(list, map(answer, questions)).result()
            finally:
                abandoned.set()

    def solution(self, assumptions: Sequence[int], seed: int) -> Array | None:
        """The truth of each variable in a random solution, if there is one."""
        self._control.configuration.solver.seed = str(seed)  # type: ignore[union-attr]
        found: list[bool] = []
        self._search(assumptions, lambda model: found.extend(map(model.is_true, self._variables)))
        return np.array(found, bool) if found else None

    def _search(
        self,
        assumptions: Sequence[int],
        read: Callable[[clingo.Model], None],
        abandoned: threading.Event | None = None,
    ) -> bool:
        """clingo ends the process if a callback raises, as a signal's handler would in it. Those
        run in the main thread alone, so the search must run in another.
        """
        started, is_main = time.monotonic(), threading.current_thread() is threading.main_thread()
        while True:
            with self._control.solve(assumptions, yield_=True, async_=is_main) as search:
                if model := search.model():
                    read(model)
                    return True
                if search.get().unsatisfiable:
                    self.core = search.core()
                    return False
            if (abandoned and abandoned.is_set()) or self._gives_up(time.monotonic() - started):
                raise Undecided
