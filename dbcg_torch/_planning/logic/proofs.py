"""What a SAT solver can prove of a formula: which variables are forced, and which are equivalent.

Annealing finds these by chance, if at all. The effort is counted in calls, so that it repeats
where there is no deadline.
"""

import random
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, integers
from ..._model.network import Network
from ..elimination import Deadline, never
from ..simplification.simplify import Aliases, Contradiction
from .constraints import Constraints
from .sat import Undecided

_MOST_WORK = 8e6  # calls, times the variables and a tenth of the clauses
_FIRST_SOLUTIONS = 24
_MOST_POLLS = 10  # of the solver, each after a few thousand conflicts


class Proof(NamedTuple):
    dead: Array  # states
    aliases: Aliases


def prove(
    network: Network,
    support: Array,
    alive: Array,
    effort: float = 1,
    past_deadline: Deadline = never,
) -> Proof:
    """Solutions found so far suggest each claim, and the solver proves it or gives another."""
    polls = iter(range(int(effort * _MOST_POLLS)))
    constraints = Constraints(
        network, support, lambda _: next(polls, None) is None or past_deadline()
    )
    rng, first = random.Random(0), network.state_starts
    calls = iter(range(int(effort * _MOST_WORK / (len(first) + constraints.clauses / 10))))
    solutions: list[Array] = []

    def is_possible(*states: int) -> bool:
        if next(calls, None) is None or past_deadline():
            raise Undecided
        if (solution := constraints.solve(rng, states)) is not None:
            solutions.append(solution.astype(bool))
        return solution is not None

    binary = np.flatnonzero(network.cardinalities == 2)
    dead: list[int] = []
    aliases: list[tuple[int, int, bool]] = []
    try:
        if not all(is_possible() for _ in range(_FIRST_SOLUTIONS)):
            raise Contradiction
        free = []
        for v in binary[alive[first[binary]] & alive[first[binary] + 1]].tolist():
            usual = solutions[0][v]
            if any(found[v] != usual for found in solutions) or is_possible(first[v] + 1 - usual):
                free.append(v)
            else:
                dead.append(first[v] + 1 - usual)
                constraints.exclude(dead[-1])
        # Variables that have agreed, or disagreed, in every solution share a signature.
        signatures, known = np.zeros(len(first) - 1, np.uint64), 0
        kept = integers([])
        for v in free:
            while True:
                for found in solutions[known:]:
                    signatures = signatures * np.uint64(0x9E3779B97F4A7C15) + (found ^ solutions[0])
                known = len(solutions)
                if not len(alike := kept[signatures[kept] == signatures[v]]):
                    kept = np.append(kept, v)
                    break
                u, flipped = int(alike[0]), bool(solutions[0][alike[0]] != solutions[0][v])
                if not any(
                    is_possible(first[v] + s, first[u] + (s ^ (not flipped))) for s in (0, 1)
                ):
                    aliases.append((v, u, flipped))
                    break
    except Undecided:
        pass
    variables, originals, flips = integers(aliases).reshape(-1, 3).T
    return Proof(integers(dead), Aliases(variables, originals, flips, int(support.argmin())))
