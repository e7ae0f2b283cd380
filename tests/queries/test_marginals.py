"""Marginals of the models that users bring."""

import math

import numpy as np
import pytest
import torch
from builders import with_unaries
from oracle import (
    assert_marginals,
    complete_model,
    enumerate_model,
    from_tables,
    noisy_copy,
)

import dbcg_torch as dbcg

EVERY_METHOD = pytest.mark.parametrize(
    "method", ["auto", "gibbs", "sbg", "sbcg", "dbcg", "annealed"]
)
NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


def test_the_textbook_posterior_is_exact_by_default():
    result = dbcg.marginals(noisy_copy(), {1: 1})
    assert result.exact and result[1].tolist() == [0, 1]
    assert float(result[0][1]) == pytest.approx(24 / 38)
    assert float(result.log_z) == pytest.approx(math.log(0.38))


def test_the_order_of_factors_and_scopes_does_not_matter():
    half = torch.tensor([[0.8, 0.2], [0.2, 0.8]]).double().log() / 2
    prior = torch.tensor([[0.7, 0.3], [0.7, 0.3]]).double().log()
    factors = [dbcg.Factor((1, 0), half), dbcg.Factor((1, 0), prior), dbcg.Factor((0, 1), half)]
    assert float(dbcg.marginals(dbcg.Model([2, 2], factors), {1: 1})[0][1]) == pytest.approx(
        24 / 38
    )


@EVERY_METHOD
def test_degenerate_models(engine, method):
    model = from_tables([3, 2, 1], {(0,): [0.0, 1e-9, 1.0], (): 5.0})
    result = dbcg.marginals(model, method=method, sweeps=20)
    assert result[0].tolist() == pytest.approx([0, 1e-9, 1], rel=1e-4, abs=0)
    assert (result[1].tolist(), result[2].tolist()) == ([0.5, 0.5], [1])
    observed = dbcg.marginals(model, {0: 2, 1: 0}, method=method, sweeps=20)
    assert observed.converged and observed[1].tolist() == [1, 0]
    if method in ("auto", "annealed"):
        assert (float(result.log_z), float(observed.log_z)) == pytest.approx(
            (math.log(10), math.log(5))
        )
    assert dbcg.sample(model, 2, {0: 2, 1: 0}, method=method, sweeps=5).tolist() == [[2, 0, 0]] * 2


def test_a_model_without_factors_is_uniform():
    assert dbcg.marginals(dbcg.Model([4], []))[0].tolist() == [0.25] * 4


def test_products_beyond_the_range_of_float64():
    factors = [dbcg.Factor((0,), [700.0, -700.0])] * 9 + [dbcg.Factor((1,), [-700.0, 700.0])] * 9
    model = dbcg.Model(
        [2, 2], [*factors, dbcg.Factor((0, 1), torch.tensor([[1.0, 0], [0, 3]]).double().log())]
    )
    assert dbcg.marginals(model)[1].tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("method", ["auto", "gibbs", "dbcg"])
def test_a_hub_of_very_high_degree(method):
    leaves = 3000
    edges = [(0, leaf) for leaf in range(1, leaves + 1)]
    copies = dbcg.FactorStack(edges, torch.tensor([[0.8, 0.2], [0.2, 0.8]]).double().log())
    model = dbcg.Model([2] * (leaves + 1), [dbcg.Factor((0,), [-math.inf, 0.0]), copies][::-1])
    assert float(dbcg.marginals(model, method=method, sweeps=2, chains=8)[7][1]) == pytest.approx(
        0.8, abs=1e-5
    )
    free = dbcg.marginals(dbcg.Model(model.cardinalities, [copies]), {1: 1})
    assert float(free[7][1]) == pytest.approx(0.68)


def test_a_factor_over_many_one_state_variables():
    table = torch.tensor([1.0, 3.0]).double().log().view([1] * 100 + [2])
    result = dbcg.marginals(dbcg.Model([1] * 100 + [2], [dbcg.Factor(range(101), table)]))
    assert result[100].tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("method", ["exact", "dbcg", "annealed"])
def test_batches_of_models_and_evidence_broadcast(engine, seed, method):
    base = complete_model(seed, variables=6)
    unary = torch.randn(2, 1, 6, 2, generator=torch.Generator().manual_seed(seed)).double() / 2
    rows = [{0: 1}, {}, {2: 0, 5: 1}]
    options = {"method": method, "sweeps": 30, "chains": 4096, "seed": seed, **NARROW}
    result = dbcg.marginals(with_unaries(base, unary), rows, **options)
    assert result[0].shape == result.standard_errors[0].shape == (2, 3, 2)
    for i, j in np.ndindex(2, 3):
        truth = enumerate_model(with_unaries(base, unary[i, 0]), rows[j])
        assert_marginals([m[i, j] for m in result.values()], truth, result.chains)
        if result.exact:
            assert float(result.log_z[i, j]) == pytest.approx(truth.log_z)
    draws = dbcg.sample(with_unaries(base, unary), 5, rows, **options)
    assert draws.shape == (5, 2, 3, 6) and (draws[:, :, 2, 5] == 1).all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["exact", "annealed"])
def test_results_have_the_dtype_of_the_model(method, dtype):
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2, dtype=dtype))])
    result = dbcg.marginals(model, method=method, sweeps=10)
    assert result[0].dtype == result.standard_errors[0].dtype == dtype
    assert result.log_z.dtype == torch.promote_types(dtype, torch.float32)
