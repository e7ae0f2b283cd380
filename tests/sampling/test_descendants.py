"""Drawing a directed model forwards."""

import math

import numpy as np
import pytest
import torch
from oracle import (
    assert_frequencies,
    assert_marginals,
    enumerate_model,
    from_tables,
)

import dbcg_torch as dbcg

CHEAP = {"method": "annealed", "alpha": 0, "beta": 0}


def bayesian(seed, sizes=(2, 3, 2, 2, 3, 2, 2, 3)):
    """With shuffled numbering, and the child on any axis."""
    rng = np.random.default_rng(seed)
    order, factors = rng.permutation(len(sizes)).tolist(), []
    for place, child in enumerate(order):
        scope = rng.permutation([child, *rng.permutation(order[:place])[:3]]).astype(int).tolist()
        table = rng.random([sizes[v] for v in scope]) + 0.2
        factors.append(
            dbcg.Factor(scope, np.log(table / table.sum(scope.index(child), keepdims=True)))
        )
    return dbcg.Model(sizes, factors), order


@pytest.mark.parametrize("observed", [None, 4])
def test_descendants_are_drawn_forwards(engine, seed, observed):
    model, order = bayesian(seed)
    evidence = {} if observed is None else {order[observed]: 1}
    truth, options = (
        enumerate_model(model, evidence),
        {"sweeps": 30, "chains": 4096, "seed": seed, **CHEAP},
    )
    result = dbcg.marginals(model, evidence, factor_marginals=True, **options)
    assert {str(v) for v in order[5:]} <= set(result.rounds[-1].partition.collapsed)
    assert float(result.log_z) == pytest.approx(
        truth.log_z, abs=20 / 4096**0.5 if evidence else 1e-9
    )
    assert_marginals(result, truth, 4096)
    for factor, found in zip(model.factors, result.factor_marginals, strict=True):
        assert_frequencies(found, truth.marginal(*factor.scope), 4096)
    draws = dbcg.sample(model, 4000, evidence, **options)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, 4000)


def test_rows_that_sum_to_less_than_one_are_not_drawn_forwards(seed):
    model = from_tables([2, 2], {(0,): [0.5, 0.5], (0, 1): [[0.1, 0.1], [0.5, 0.5]]})
    result = dbcg.marginals(model, sweeps=30, chains=4096, seed=seed, **CHEAP)
    assert_marginals(result, enumerate_model(model), 4096)


@pytest.mark.parametrize("excess", [[9e-5, 9e-5], [9e-5, -6e-5]])
def test_rows_that_sum_to_nearly_one_count_in_log_z(seed, excess):
    rows = (torch.tensor([[0.9, 0.1], [0.2, 0.8]]) * (1 + torch.tensor(excess)[:, None])).double()
    steps = dbcg.FactorStack(torch.arange(1000).unfold(0, 2, 1), rows.log())
    model = dbcg.Model([2] * 1000, [dbcg.Factor((0,), [-math.log(2)] * 2), steps])
    truth = torch.linalg.matrix_power(rows, 999).sum(1).mean().log()
    result = dbcg.marginals(model, sweeps=10, chains=64, seed=seed, **CHEAP)
    assert truth > 0.03 and abs(result.log_z - truth) < 3 * result.log_z_standard_error < 0.03


def test_rows_whose_sums_add_up_against_one_state_are_doubted(seed):
    rows = torch.tensor([[0.5, 0.50009], [0.5, 0.49991]], dtype=torch.float64).log()
    children = dbcg.FactorStack([(0, child) for child in range(1, 3000)], rows)
    model = dbcg.Model([2] * 3000, [dbcg.Factor((0,), [-math.log(2)] * 2), children])
    result = dbcg.marginals(model, sweeps=10, chains=256, seed=seed, **CHEAP)
    truth = 1 / (1 + (0.99991 / 1.00009) ** 2999)
    assert "rows that sum to nearly 1" in result.warning
    assert abs(result[0][0] - truth) < 3 * result.standard_errors[0][0]
