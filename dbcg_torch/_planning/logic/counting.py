"""log Z of a formula with weighted literals, by search with components and a cache.

Sets of literals are Python integers: bit 2v + s stands for variable v in state s, and a set of
variables uses the even bits. A clause is the set of literals that would satisfy it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._arrays import IMPOSSIBLE, Array, Ragged, flags, integers
from ..._model.network import Network
from .constraints import forbidden_states

_MOST_LOG_SOLUTIONS = 50.0


class _Spent(Exception):
    """The search was told to stop."""


def count_models(
    network: Network, values: Array, rough: float, go_on: Callable[[int], bool]
) -> float | None:
    """None if the model is no such formula, if a `rough` log Z shows too many solutions, or if
    `go_on` refuses the next branch.
    """
    joint = values[network.constant + 1 :]
    if (network.cardinalities != 2).any() or ((joint != 0) & (joint > IMPOSSIBLE)).any():
        return None
    weights = values[: network.constant].reshape(-1, 2).copy()
    if rough - weights.max(1).sum() - values[network.constant] > _MOST_LOG_SOLUTIONS:
        return None
    weights[weights < IMPOSSIBLE] = -math.inf
    forbidden, degree = forbidden_states(network, values > IMPOSSIBLE), network.neighbours.lengths
    # Aliases and other leaves are summed out first, since they would mislead the branching.
    leaves = [
        v for v in np.flatnonzero(degree == 1).tolist() if degree[network.neighbours[v][0]] > 1
    ]
    for leaf in leaves:
        table = network.tables_of[leaf][1:]
        sides = values[network.starts[table, None] + np.arange(4)].reshape(-1, 2, 2)
        sides = np.where(
            (network.scopes.values[network.scopes.bounds[table]] == leaf)[:, None, None],
            sides.swapaxes(1, 2),
            sides,
        )
        sums = np.where(sides.sum(0) < IMPOSSIBLE, -math.inf, weights[leaf])
        weights[network.neighbours[leaf][0]] += np.logaddexp.reduce(sums, 1)
    kept = ~flags(len(weights), integers(leaves))
    forbidden = forbidden.take(np.flatnonzero(forbidden.sums(~kept[forbidden.values // 2]) == 0))
    literals = 2 * (np.cumsum(kept) - 1)[forbidden.values // 2] + 1 - forbidden.values % 2
    try:
        counter = _Counter(
            weights[kept].ravel().tolist(), Ragged(literals, forbidden.bounds).tolist(), go_on
        )
        return counter.log_z() + float(values[network.constant])
    except (_Spent, RecursionError):
        return None


class _Counter:
    def __init__(
        self, weights: list[float], clauses: list[list[int]], go_on: Callable[[int], bool]
    ) -> None:
        self._weights, self._go_on = weights, go_on
        self._even = int("01" * (len(weights) // 2) or "0", 2)
        self._weighted = sum(1 << literal for literal, weight in enumerate(weights) if weight)
        self._cache: dict[tuple[int, frozenset[int]], float] = {}
        # Clauses of two literals, most of any formula, live in these two and never change.
        direct, self._neighbours = [0] * len(weights), [0] * len(weights)
        for a, b in (clause for clause in clauses if len(clause) == 2):
            for one, other in ((a, b), (b, a)):
                direct[one ^ 1] |= 1 << other
                self._neighbours[one & ~1] |= 1 << (other & ~1)
        self._implied = [_reach(1 << literal, direct, -1) for literal in range(len(weights))]
        self._clauses = list(
            {sum(1 << member for member in clause) for clause in clauses if len(clause) != 2}
        )

    def log_z(self) -> float:
        return self._given(0, self._even, self._clauses)

    def _given(self, true: int, variables: int, clauses: list[int]) -> float:
        """Propagates the `true` literals, and multiplies the components that are left."""
        while True:
            false = ((true & self._even) << 1) | ((true >> 1) & self._even)
            clauses = [clause & ~false for clause in clauses if not clause & true]
            if true & false or not all(clauses):
                return -math.inf
            if not (units := [clause for clause in clauses if not clause & (clause - 1)]):
                break
            for unit in units:
                true |= self._implied[unit.bit_length() - 1] & 3 * variables
        total = sum(self._weights[literal] for literal in _bits(true & self._weighted))
        for component in self._components(variables & ~(true | false), clauses):
            total += self._branch(*component)
            if total == -math.inf:
                break
        return total

    def _components(self, variables: int, clauses: list[int]) -> Iterator[tuple[int, list[int]]]:
        scopes = [((clause | clause >> 1) & self._even, clause) for clause in clauses]
        while variables:
            component, new, inside = 0, variables & -variables, []
            while new:
                component |= _reach(new, self._neighbours, variables & ~component)
                if component == variables:
                    inside += [clause for _, clause in scopes]
                    break
                new, rest = 0, []
                for scope, clause in scopes:
                    if scope & component:
                        new |= scope
                        inside.append(clause)
                    else:
                        rest.append((scope, clause))
                new, scopes = new & ~component, rest
            variables &= ~component
            yield component, inside

    def _branch(self, variables: int, clauses: list[int]) -> float:
        if not variables & (variables - 1):
            first = variables.bit_length() - 1
            return float(np.logaddexp(self._weights[first], self._weights[first + 1]))
        key = variables, frozenset(clauses)
        if key not in self._cache:
            if not self._go_on(len(self._cache)):
                raise _Spent
            links = self._neighbours
            first = max(
                _bits(variables), key=lambda literal: (links[literal] & variables).bit_count()
            )
            sides = (
                self._given(self._implied[literal] & 3 * variables, variables, clauses)
                for literal in (first, first + 1)
            )
            self._cache[key] = float(np.logaddexp(next(sides), next(sides)))
        return self._cache[key]


def _bits(mask: int) -> Iterator[int]:
    while mask:
        bit = mask.bit_length() - 1
        yield bit
        mask ^= 1 << bit


def _reach(start: int, links: list[int], within: int) -> int:
    found = new = start
    while new:
        reached = 0
        while new:
            bit = new.bit_length() - 1
            reached |= links[bit]
            new ^= 1 << bit
        new = reached & within & ~found
        found |= new
    return found
