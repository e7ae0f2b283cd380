"""log Z and its gradient."""

import math

import numpy as np
import pytest
import torch
from builders import trainable
from oracle import (
    assert_frequencies,
    enumerate_model,
    from_tables,
    noisy_copy,
    random_model,
)

import dbcg_torch as dbcg

NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


@pytest.mark.parametrize("method", ["gibbs", "dbcg", "annealed"])
def test_sampled_gradients_are_the_factor_marginals(engine, seed, method):
    model, tables = trainable(random_model(seed, variables=8, factors=18, zeros=0.4, strength=0.4))
    truth = enumerate_model(model, {0: 0})
    log_z = dbcg.log_partition(
        model, {0: 0}, method=method, sweeps=50, chains=8192, seed=seed, **NARROW
    )
    assert log_z.item() == pytest.approx(truth.log_z, abs=20 / 8192**0.5)
    for factor, gradient in zip(model.factors, torch.autograd.grad(log_z, tables), strict=True):
        assert_frequencies(gradient, truth.marginal(*factor.scope), 8192)


def test_a_table_of_equal_values_still_gets_its_whole_gradient():
    flat = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    model = dbcg.Model([2, 2], [*noisy_copy().factors, dbcg.Factor((0, 1), flat)])
    dbcg.log_partition(model).backward()
    np.testing.assert_allclose(flat.grad, [[0.56, 0.14], [0.06, 0.24]])


def test_zeros_give_zero_gradient():
    model, (table,) = trainable(from_tables([2, 2], {(0, 1): [[1.0, 0.0], [0.0, 3.0]]}))
    dbcg.log_partition(model).backward()
    np.testing.assert_allclose(table.grad, [[0.25, 0], [0, 0.75]])


def test_soft_evidence_is_a_differentiable_likelihood():
    likelihood = torch.tensor([0.2, 0.9], dtype=torch.float64, requires_grad=True)
    log_z = dbcg.log_partition(noisy_copy(), {1: likelihood})
    log_z.exp().backward()
    assert log_z.item() == pytest.approx(math.log(0.62 * 0.2 + 0.38 * 0.9))
    assert likelihood.grad.tolist() == pytest.approx([0.62, 0.38])
