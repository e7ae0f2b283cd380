"""A SAT solver: clingo's, with clauses written as integrity constraints.

Literals are numbered from 1, and a negative one is a negation.
"""

from collections.abc import Callable, Iterable, Sequence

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


class SatSolver:
    """`poll` is called during long searches, and may raise to stop them."""

    def __init__(self, variables: int, poll: Callable[[], None]) -> None:
        self._control, self._poll = clingo.Control(_OPTIONS), poll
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

    def solution(self, assumptions: Sequence[int], seed: int) -> Array | None:
        """The truth of each variable in a random solution, if there is one."""
        self._control.configuration.solver.seed = str(seed)  # type: ignore[union-attr]
        found: list[bool] = []
        self._search(assumptions, lambda model: found.extend(map(model.is_true, self._variables)))
        return np.array(found, bool) if found else None

    def _search(self, assumptions: Sequence[int], read: Callable[[clingo.Model], None]) -> bool:
        def keep(core: Sequence[int]) -> None:
            self.core = list(core)

        while (result := self._control.solve(assumptions, on_model=read, on_core=keep)).unknown:
            self._poll()
        return bool(result.satisfiable)
