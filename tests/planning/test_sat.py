"""The SAT solver behind first states, proofs and the naming of conflicts."""

import itertools
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbcg_torch._planning.logic.sat import SatSolver

LITERALS = st.integers(1, 6).flatmap(lambda variable: st.sampled_from([variable, -variable]))
CONJUNCTIONS = st.lists(LITERALS, min_size=1, max_size=3)


def holds(literals, truth):
    return all(truth[abs(literal) - 1] == (literal > 0) for literal in literals)


@settings(max_examples=100)
@given(st.lists(CONJUNCTIONS, max_size=14), st.lists(CONJUNCTIONS, min_size=1, max_size=4))
def test_solutions_and_cores_agree_with_enumeration(forbidden, questions):
    solver = SatSolver(6, lambda: None)
    solver.forbid(forbidden)
    truths = itertools.product([False, True], repeat=6)
    valid = [truth for truth in truths if not any(holds(own, truth) for own in forbidden)]
    for seed, assumptions in enumerate(questions):
        wanted = [truth for truth in valid if holds(assumptions, truth)]
        found = solver.solution(assumptions, seed)
        assert solver.is_satisfiable(assumptions) == bool(wanted) == (found is not None)
        if wanted:
            assert tuple(found) in wanted
        else:
            assert not any(holds(set(solver.core) & set(assumptions), truth) for truth in valid)


def test_solutions_lie_far_apart_and_repeat(seed):
    def solutions():
        solver, rng = SatSolver(2000, lambda: None), random.Random(seed)
        solver.forbid([variable, variable + 1] for variable in range(1, 2000, 2))
        return np.array([solver.solution([], rng.getrandbits(31)) for _ in range(4)])

    found = solutions()
    assert (found == solutions()).all() and ((found[1:] != found[:-1]).mean(1) > 0.3).all()


def test_a_hopeless_search_can_be_stopped():
    """Fourteen pigeons in thirteen holes would take hours."""
    polls = iter(range(3))
    solver, nests = SatSolver(14 * 13, lambda: next(polls)), 1 + np.arange(14 * 13).reshape(14, 13)
    solver.forbid((-nests).tolist())
    solver.forbid(pair for hole in nests.T.tolist() for pair in itertools.combinations(hole, 2))
    with pytest.raises(StopIteration):
        solver.is_satisfiable([])
