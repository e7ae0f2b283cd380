"""The zeros of a network as a SAT problem."""

import random
from collections.abc import Callable, Sequence

import numpy as np
from pysat.solvers import Minisat22

from .._arrays import Array, Ragged, boundaries, integers, owners, ranges, ranks
from .._model.network import Network
from .elimination import randoms

_CONFLICTS = 2000  # between two looks at the clock


def forbidden_states(network: Network, support: Array) -> Ragged:
    """The states that make up each zero cell. A shared cell counts for each table that uses it."""
    before = boundaries(~support)
    counts = before[network.starts + network.sizes] - before[network.starts]
    tables = owners(counts)
    cells = np.flatnonzero(~support)[ranges(before[network.starts], counts)]
    scopes = network.scopes.take(tables)
    offsets = (cells - network.starts[tables])[scopes.owners]
    states = (
        offsets
        // network.strides[network.scopes.places(tables)]
        % network.cardinalities[scopes.values]
    )
    return Ragged(network.state_starts[scopes.values] + states, scopes.bounds)


class Constraints:
    """One literal for each state, and one clause for each zero cell.

    Nothing says that a variable has at most one state: any of its true ones is then allowed.
    `pulse` is called during long searches, and may raise to stop.
    """

    def __init__(self, network: Network, support: Array, pulse: Callable[[], None]) -> None:
        self._pulse = pulse
        sizes = network.cardinalities
        self._sizes, self._starts = sizes, boundaries(sizes)
        # A binary variable needs only one SAT variable.
        self._literals = 1 + np.arange(self._starts[-1])
        binary = self._starts[:-1][sizes == 2]
        self._literals[binary + 1] = -self._literals[binary]
        self._own = np.repeat(sizes != 2, sizes)  # the states with a SAT variable to themselves
        self._solver = Minisat22()
        for variable in np.flatnonzero(sizes != 2).tolist():
            self._solver.add_clause(self._of(variable).tolist())

        forbidden = forbidden_states(network, support)
        self._solver.append_formula(
            Ragged(-self._literals[forbidden.values], forbidden.bounds).tolist()
        )
        self.clauses, self._ranks, self._owners = len(forbidden), ranks(sizes), owners(sizes)

    def solve(self, rng: random.Random, states: Sequence[int] = ()) -> Array | None:
        """A joint state of positive probability near a random one, if any has all of `states`."""
        wished = (
            self._ranks == (randoms(rng, len(self._sizes)) * self._sizes).astype(int)[self._owners]
        )
        self._solver.set_phases(
            self._literals[wished].tolist() + (-self._literals[~wished & self._own]).tolist()
        )
        if not self._satisfiable([int(self._literals[state]) for state in states]):
            return None
        return np.maximum.reduceat(self._holding() * self._ranks, self._starts[:-1])

    def exclude(self, state: int) -> None:
        self._solver.add_clause([-int(self._literals[state])])

    def allowed_among(self, states: Array) -> int | None:
        """One of `states` that some valid joint state uses. Adds that as a clause."""
        self._solver.add_clause(self._literals[states].tolist())
        return int(states[self._holding()[states].argmax()]) if self._satisfiable([]) else None

    def survives(self, excluded: Array) -> bool:
        """Whether some valid joint state avoids all of these states."""
        return self._satisfiable((-self._literals[excluded]).tolist())

    def conflict(self, excluded: Sequence[int]) -> list[int] | None:
        """A few of the `excluded` states that cannot all be excluded, or None if all can."""
        core = {-int(self._literals[state]): state for state in excluded}
        if any(-literal in core for literal in core):
            return [state for literal, state in core.items() if -literal in core][:2]
        if self._satisfiable(list(core)):
            return None
        needed = self._solver.get_core() or []
        for literal in needed[:50]:
            if not self._satisfiable(fewer := [other for other in needed if other != literal]):
                needed = fewer
        return [core[literal] for literal in needed]

    def _holding(self) -> Array:
        """Which states are true in the solution just found."""
        truth = np.zeros(len(self._literals) + 1, bool)
        solution = integers(self._solver.get_model())
        truth[solution[solution > 0]] = True
        return truth[np.abs(self._literals)] == (self._literals > 0)

    def _of(self, variable: int) -> Array:
        return self._literals[self._starts[variable] : self._starts[variable + 1]]

    def _satisfiable(self, assumptions: list[int]) -> bool:
        while True:
            self._solver.conf_budget(_CONFLICTS)
            # This flag keeps the solver from taking over Ctrl-C.
            answer = self._solver.solve_limited(assumptions, expect_interrupt=True)
            if answer is not None:
                return bool(answer)
            self._pulse()
