"""The SAT solver behind first states, proofs and the naming of conflicts."""

import itertools
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import Python

import dbcg_torch as dbcg
from dbcg_torch._planning.logic.sat import SatSolver, Undecided

LITERALS = st.integers(1, 6).flatmap(lambda variable: st.sampled_from([variable, -variable]))
CONJUNCTIONS = st.lists(LITERALS, min_size=1, max_size=3)


def holds(literals, truth):
    return all(truth[abs(literal) - 1] == (literal > 0) for literal in literals)


@settings(max_examples=100)
@given(st.lists(CONJUNCTIONS, max_size=14), st.lists(CONJUNCTIONS, min_size=1, max_size=4))
def test_solutions_and_cores_agree_with_enumeration(forbidden, questions):
    solver = SatSolver(6, lambda _: False)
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
        solver, rng = SatSolver(2000, lambda _: False), random.Random(seed)
        solver.forbid([variable, variable + 1] for variable in range(1, 2000, 2))
        return np.array([solver.solution([], rng.getrandbits(31)) for _ in range(4)])

    found = solutions()
    assert (found == solutions()).all() and ((found[1:] != found[:-1]).mean(1) > 0.3).all()


def test_a_hopeless_search_can_be_stopped():
    """Fourteen pigeons in thirteen holes would take hours."""
    answers = iter([False, False, True])
    solver, nests = (
        SatSolver(14 * 13, lambda _: next(answers)),
        1 + np.arange(14 * 13).reshape(14, 13),
    )
    solver.forbid((-nests).tolist())
    solver.forbid(pair for hole in nests.T.tolist() for pair in itertools.combinations(hole, 2))
    with pytest.raises(Undecided):
        solver.is_satisfiable([])


ALARMS = """
import signal
from dbcg_torch._planning.logic.sat import SatSolver
signal.signal(signal.SIGALRM, signal.default_int_handler)
solver = SatSolver(5, lambda _: False)
for number in range(1000):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4 + number * 1e-6)
        while True:
            solver.solution([], number)
            solver.are_satisfiable([[1]] * 5)
    except KeyboardInterrupt:
        pass
print("alive")
"""


def test_a_signal_in_a_search_raises_and_leaves_the_process_alive():
    output, messages = Python("-c", ALARMS).streams()
    assert output == "alive\n", messages


def pigeons(switch):
    """Where the first variable is 1, the other fourteen need thirteen different states."""
    apart = torch.stack([torch.zeros(13, 13), (1 - torch.eye(13)).log()])
    triples = [(0, *pair) for pair in itertools.combinations(range(1, 15), 2)]
    factors = dbcg.Factor([0], switch), dbcg.FactorStack(triples, apart)
    return dbcg.Model([2] + [13] * 14, factors)


@pytest.fixture
def short_patience(monkeypatch):
    for module in ("_sampling.solutions", "_sampling.frozen", "_solving.problems.conflicts"):
        monkeypatch.setattr(f"dbcg_torch.{module}.DEFAULT_SECONDS", 0.3)


@pytest.mark.parametrize("budget", [{"time": 2}, {"sweeps": 400}])
def test_a_state_that_cannot_be_ruled_out_in_time_is_a_doubt(budget, monkeypatch, short_patience):
    """Every chain starts with the switch off, and none is ever free to turn it on."""
    monkeypatch.setattr("dbcg_torch._sampling.verdict._about_models", lambda *_: ())
    monkeypatch.setattr("dbcg_torch._sampling.starts.solutions", lambda *_: [[np.zeros(15)]])
    result = dbcg.marginals(pigeons([0, 0]), method="gibbs", **budget)
    assert "could not rule them out" in result.warning and result[0][1] == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda model: dbcg.marginals(model, method="gibbs", time=0.3),
        lambda model: dbcg.marginals(model, method="gibbs", sweeps=5),
        lambda model: dbcg.most_probable(model, method="annealed", sweeps=5),
        lambda model: dbcg.marginals(model, impossible="mark", sweeps=5),
        lambda model: dbcg.nn.LogPartition(method="gibbs")(model),
    ],
)
def test_no_search_is_without_a_deadline(call, short_patience):
    with pytest.raises(dbcg.BudgetError, match="time"):
        call(pigeons([-torch.inf, 0]))
