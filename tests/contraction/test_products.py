"""Shared tables and matrix products."""

import itertools
import math

import numpy as np
import pytest
import torch
from builders import chain, forward_algorithm, randn
from kernels import posed
from oracle import (
    assert_frequencies,
    assert_marginals,
    enumerate_model,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges
from dbcg_torch._planning.stages import coupling


@pytest.mark.parametrize("strength", [1, 400])
@pytest.mark.parametrize("leading", [(), (19,), (5, 1)], ids=["shared", "by edge", "by model"])
def test_chains_run_as_matrix_products_at_any_range(engine, plans, seed, leading, strength):
    scores, transitions = (
        strength * randn(seed, 5, 20, 31),
        strength * randn(seed + 1, *leading, 31, 31),
    )
    transitions[..., 0, 1:] = transitions[..., 2, 3] = -1e4
    inputs = scores.requires_grad_(), transitions.requires_grad_()
    found, expected = dbcg.log_partition(chain(*inputs)), forward_algorithm(*inputs)
    assert (plans[0].plan.collapse_plan.stage.step_field("matrix") >= 0).sum() == 19
    torch.testing.assert_close(found, expected)
    weights = randn(seed, 5)
    torch.testing.assert_close(
        *(torch.autograd.grad(z, inputs, weights) for z in (found, expected))
    )


def test_draws_along_matrix_steps(engine, seed):
    sizes, tables = [30, 4, 40], [randn(seed, 30, 4), randn(seed + 1, 40, 4)]
    tables[0][3] = -math.inf
    model = dbcg.Model(sizes, map(dbcg.Factor, [(0, 1), (2, 1)], tables))
    truth, draws = enumerate_model(model), dbcg.sample(model, 50_000, seed=seed)
    assert_marginals(dbcg.marginals(model), truth)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, len(draws))


def test_a_shared_table_is_stored_once():
    model = dbcg.Model([21] * 100, [dbcg.FactorStack(grid_edges(10), torch.eye(21))])
    asked = posed(model, {0: 3})
    assert asked.simplifier.network.size == 99 * 21 + 1 + 21 * 21


@pytest.mark.parametrize("method", ["exact", "sbcg", "annealed"])
def test_the_gradient_of_a_shared_table_sums_its_factors(engine, seed, method):
    edges, table = [*itertools.combinations(range(5), 2)], (randn(seed, 3, 3) / 3).requires_grad_()
    truth = enumerate_model(dbcg.Model([3] * 5, [dbcg.Factor(e, table) for e in edges]), {0: 1})
    model = dbcg.Model([3] * 5, [dbcg.FactorStack(edges, table)])
    options = {"method": method, "sweeps": 30, "chains": 4096, "alpha": 1, "beta": 1, "seed": seed}
    dbcg.log_partition(model, {0: 1}, **options).backward()
    assert_frequencies(table.grad / 10, np.mean([truth.marginal(*e) for e in edges], 0), 4096)


@pytest.mark.parametrize("sizes", [[2] * 7, [2, 3, 2, 4, 2, 3, 2]])
def test_dense_couplings_run_as_matrix_products(engine, monkeypatch, seed, sizes):
    monkeypatch.setattr(coupling, "_LEAST_PARTNERS", 2)
    monkeypatch.setattr(coupling, "_LEAST_ROWS", 1)
    scopes = [(a, b)[:: 1 - 2 * (b % 2)] for a in range(4) for b in range(4, 7)]
    scopes[:1] = (0,), (5,)
    tables = [randn(seed + n, 2, *(sizes[v] for v in s)) / 2 for n, s in enumerate(scopes)]
    model = dbcg.Model(sizes, map(dbcg.Factor, scopes, tables))
    options = {"sweeps": 40, "chains": 4096, "alpha": 0, "beta": 0, "factor_marginals": True}
    sampler = dbcg.Sampler(model, seed=seed, **options)
    result = sampler.run()
    assert sampler._run.plan.kernels.of(sampler._run.state.partitioning).has_products
    for row in range(2):
        truth = enumerate_model(
            dbcg.Model(sizes, map(dbcg.Factor, scopes, [t[row] for t in tables]))
        )
        assert float(result.log_z[row]) == pytest.approx(truth.log_z, abs=20 / 4096**0.5)
        for scope, found in zip(scopes, result.factor_marginals, strict=True):
            assert_frequencies(found[row], truth.marginal(*scope), 4096)
