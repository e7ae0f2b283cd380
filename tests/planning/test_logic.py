"""Proving and counting in formulas."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import posed
from oracle import (
    assert_frequencies,
    enumerate_model,
)

import dbcg_torch as dbcg
from dbcg_torch._planning.logic.counting import count_models
from dbcg_torch._solving.problems import simplifying


def formula(seed, variables=11):
    """Satisfiable, with weights, and with variables equivalent or forced in a roundabout way."""
    rng, factors = np.random.default_rng(seed), []
    solution = rng.integers(2, size=variables)

    def forbid(scope, states):
        if (solution[scope] != states).any():
            table = np.zeros([2] * len(scope))
            table[tuple(states)] = -np.inf
            factors.append(dbcg.Factor(scope, table))

    for size in [2] * 6 + [3] * 6:
        forbid(rng.choice(variables, size, replace=False).tolist(), rng.integers(2, size=size))
    a, b, c, d, e = rng.choice(variables, 5, replace=False).tolist()
    for one, other in itertools.pairwise([a, b, c, a]):
        forbid([one, other], [solution[one], 1 - solution[other]])
    for state in (0, 1):
        forbid([d, e], [1 - solution[d], state])
    return dbcg.Model(
        [2] * variables, factors + [dbcg.Factor([v], rng.normal(size=2)) for v in range(variables)]
    )


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.booleans())
def test_proving_and_counting_keep_a_formulas_answers(number, proves):
    model = formula(number)
    truth, problem = enumerate_model(model), posed(model)
    if proves:
        problem = simplifying.with_proof(problem)
        assert problem.simplified.proof and len(problem.simplifier.variables) < 11
    values = problem.simplified_values()[0].numpy()
    assert count_models(problem.simplifier.network, values, 0, lambda _: True) == pytest.approx(
        truth.log_z
    )


@pytest.mark.parametrize("number", range(3))
def test_a_proved_formula_is_sampled_and_resumed(monkeypatch, tmp_path, seed, number):
    monkeypatch.setattr(simplifying, "_LEAST_VARIABLES", 0)
    model, options = (
        formula(seed + number),
        {"sweeps": 30, "chains": 4096, "factor_marginals": True},
    )
    options |= {"method": "annealed", "seed": seed, "checkpoint": tmp_path / "run"}
    truth, first = enumerate_model(model), dbcg.marginals(model, **options)
    monkeypatch.setattr(simplifying, "_LEAST_VARIABLES", 99)
    resumed = dbcg.marginals(model, **options)
    torch.testing.assert_close(dict(resumed), dict(first))
    for factor, found in zip(model.factors, resumed.factor_marginals, strict=True):
        assert_frequencies(found, truth.marginal(*factor.scope), 4096)
