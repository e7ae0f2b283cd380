"""The zeros of a network as a SAT problem."""

import random
from collections.abc import Iterable, Sequence

import numpy as np

from ..._arrays import Array, Ragged, boundaries, flags, owners, positions, ranges
from ..._model.network import Network
from ..elimination import randoms
from .sat import GivesUp, SatSolver


def zero_counts(network: Network, support: Array) -> Array:
    """Of each table."""
    before = boundaries(~support)
    return before[network.starts + network.sizes] - before[network.starts]


def forbidden_states(network: Network, support: Array) -> Ragged:
    """The states that make up each zero cell. A shared cell counts for each table that uses it."""
    counts = zero_counts(network, support)
    tables = owners(counts)
    cells = np.flatnonzero(~support)[ranges(boundaries(~support)[network.starts], counts)]
    scopes = network.scopes.take(tables)
    offsets = (cells - network.starts[tables])[scopes.owners]
    states = (
        offsets
        // network.strides[network.scopes.places(tables)]
        % network.cardinalities[scopes.values]
    )
    return Ragged(network.state_starts[scopes.values] + states, scopes.bounds)


def runs_of(flagged: Array) -> Array:
    """(runs, 2): the first place of each run of set flags, and its end."""
    return np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)


class Constraints:
    """One literal for each state, and one clause for each zero cell.

    Nothing says that a variable has at most one state: any of its true ones is then allowed.
    A search that `gives_up` raises `Undecided`.
    """

    def __init__(self, network: Network, support: Array, gives_up: GivesUp) -> None:
        sizes = network.cardinalities
        self._starts, self._positions = boundaries(sizes), positions(sizes)
        # A binary variable needs only one SAT variable, whose negation is its second state.
        negated = np.repeat(sizes == 2, sizes) & (self._positions == 1)
        self._literals = np.cumsum(~negated) * np.where(negated, -1, 1)
        self._solver = SatSolver(int((~negated).sum()), gives_up)
        stateless = Ragged(-self._literals, self._starts).take(np.flatnonzero(sizes != 2))
        forbidden = forbidden_states(network, support)
        zeros = Ragged(self._literals[forbidden.values], forbidden.bounds)
        self._solver.forbid(Ragged.joined([stateless, zeros]).tolist())
        self.clauses = len(forbidden)
        if totals := network.totals:
            alone = forbidden.take(np.flatnonzero(forbidden.lengths == 1)).values
            allowed = Ragged(~flags(len(self._literals), alone), self._starts)
            for number, variable in enumerate(totals.variables.tolist()):
                self._tie(variable, totals.members[number], allowed[variable])

    def _tie(self, total: int, members: Array, allowed: Array) -> None:
        """A total's state asks only that the sum be in the same run of allowed ones."""
        solver, firsts, sizes = self._solver, self._starts[members], np.diff(self._starts)[members]
        for first, size in zip(firsts[sizes > 2].tolist(), sizes[sizes > 2].tolist(), strict=True):
            solver.forbid([[solver.at_least(2, self._literals[first:][:size], np.ones(size, int))]])
        states = ranges(firsts, sizes)
        terms = self._literals[states], self._positions[states]
        for least, end in runs_of(allowed).tolist():
            is_enough, is_over = solver.at_least(least, *terms), solver.at_least(end, *terms)
            literals = self._literals[self._starts[total] :][least:end].tolist()
            solver.forbid([each, wrong] for each in literals for wrong in (-is_enough, is_over))

    def solve(self, rng: random.Random, states: Sequence[int] = ()) -> Array | None:
        """A random joint state of positive probability, if any has all of `states`."""
        holding = self._holding(states, rng)
        if holding is None:
            return None
        luck = holding * (1 + randoms(rng, len(holding)))
        luck[list(states)] = 2
        best = np.repeat(np.maximum.reduceat(luck, self._starts[:-1]), np.diff(self._starts))
        return np.maximum.reduceat((luck == best) * self._positions, self._starts[:-1])

    def exclude(self, state: int) -> None:
        self._solver.forbid([[int(self._literals[state])]])

    def allowed_among(self, states: Array) -> int | None:
        """One of `states` that some valid joint state uses. Adds that as a clause."""
        self._solver.forbid([(-self._literals[states]).tolist()])
        holding = self._holding([], random.Random(0))
        return None if holding is None else int(states[holding[states].argmax()])

    def survive(self, allowed: Iterable[Array]) -> list[bool]:
        """For each row of flags, whether some valid joint state uses the flagged states alone."""
        return self._solver.are_satisfiable((-self._literals[~row]).tolist() for row in allowed)

    def conflict(self, excluded: Sequence[int]) -> list[int] | None:
        """A few of the `excluded` states that cannot all be excluded, or None if all can."""
        core = {-int(self._literals[state]): state for state in excluded}
        if any(-literal in core for literal in core):
            return [state for literal, state in core.items() if -literal in core][:2]
        if self._solver.is_satisfiable(list(core)):
            return None
        blamed = set(self._solver.core)
        needed = [literal for literal in core if literal in blamed]
        for literal in needed[:50]:
            fewer = [other for other in needed if other != literal]
            if not self._solver.is_satisfiable(fewer):
                needed = fewer
        return [core[literal] for literal in needed]

    def _holding(self, states: Sequence[int], rng: random.Random) -> Array | None:
        """Which states are true in a random solution that has all of `states`."""
        assumptions = self._literals[list(states)].tolist()
        truth = self._solver.solution(assumptions, rng.getrandbits(31))
        return None if truth is None else truth[np.abs(self._literals) - 1] == (self._literals > 0)
