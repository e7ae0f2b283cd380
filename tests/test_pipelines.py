"""Gradients, batches and the layer."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from oracle import (
    assert_frequencies,
    assert_marginals,
    complete_model,
    enumerate_model,
    from_tables,
    noisy_copy,
    random_model,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges

NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


def trainable(model):
    for factor in model.factors:
        factor.log_values.requires_grad_()
    return model, [factor.log_values for factor in model.factors]


def with_unaries(base, unary):
    own = [dbcg.Factor((v,), unary[..., v, :]) for v in range(len(base.variables))]
    return dbcg.Model(base.cardinalities, [*base.factors, *own])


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


def test_log_score_gives_the_likelihood(seed):
    model = random_model(seed)
    truth = enumerate_model(model)
    likelihood = model.log_score(torch.from_numpy(truth.states)) - dbcg.log_partition(model)
    np.testing.assert_allclose(likelihood.exp(), truth.probabilities, atol=1e-12)
    with pytest.raises(dbcg.InputError, match="out of range"):
        model.log_score(torch.full((7,), 5))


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


def test_all_forms_of_evidence_agree():
    forms = [
        [{1: 1}, {}],
        {1: torch.tensor([1, -1])},
        torch.tensor([[-1, 1], [-1, -1]]),
        {1: torch.tensor([[0.0, 1.0], [1.0, 1.0]])},
    ]
    for evidence in forms:
        assert dbcg.marginals(noisy_copy(), evidence)[0][:, 1].tolist() == pytest.approx(
            [24 / 38, 0.3]
        )


def test_soft_evidence_is_a_differentiable_likelihood():
    likelihood = torch.tensor([0.2, 0.9], dtype=torch.float64, requires_grad=True)
    log_z = dbcg.log_partition(noisy_copy(), {1: likelihood})
    log_z.exp().backward()
    assert log_z.item() == pytest.approx(math.log(0.62 * 0.2 + 0.38 * 0.9))
    assert likelihood.grad.tolist() == pytest.approx([0.62, 0.38])


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_an_impossible_row_of_a_batch_is_named(method):
    model = from_tables([2, 2], {(0, 1): [[1.0, 0.0], [0.0, 1.0]]})
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1 of the batch"):
        dbcg.marginals(model, [{}, {0: 0, 1: 1}], method=method, sweeps=5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["exact", "annealed"])
def test_results_have_the_dtype_of_the_model(method, dtype):
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2, dtype=dtype))])
    result = dbcg.marginals(model, method=method, sweeps=10)
    assert result[0].dtype == result.standard_errors[0].dtype == dtype
    assert result.log_z.dtype == torch.promote_types(dtype, torch.float32)


def test_stacks_equal_their_factors(seed):
    generator, edges = torch.Generator().manual_seed(seed), grid_edges(3)
    unary = torch.randn(9, 2, generator=generator).double()
    pairwise = torch.randn(len(edges), 2, 2, generator=generator).double()
    stacked = dbcg.Model(
        [2] * 9, [dbcg.FactorStack(range(9), unary), dbcg.FactorStack(edges, pairwise)]
    )
    apart = with_unaries(dbcg.Model([2] * 9, map(dbcg.Factor, edges.tolist(), pairwise)), unary)
    result, truth = dbcg.marginals(stacked, factor_marginals=True), enumerate_model(apart)
    assert_marginals(result, truth)
    np.testing.assert_allclose(result.factor_marginals[1][5], truth.marginal(*edges[5].tolist()))


@pytest.mark.parametrize("method", ["exact", "sbcg", "annealed"])
def test_the_layer_plans_once_and_follows_changing_tables(monkeypatch, seed, method):
    base, unary = complete_model(seed, variables=6), torch.zeros(6, 2).double().requires_grad_()
    layer = dbcg.nn.LogPartition(method=method, sweeps=40, chains=8192, seed=seed, **NARROW)
    layer(with_unaries(base, unary))
    for planner in ("problem.simplify", "methods.exact.plan_exact"):
        monkeypatch.setattr(f"dbcg_torch._solving.{planner}", None)
    monkeypatch.setattr("dbcg_torch._sampling.chains.moves.compile_pass", None)
    unary.data[:, 1] += 0.8
    truth, log_z = enumerate_model(with_unaries(base, unary)), layer(with_unaries(base, unary))
    assert log_z.item() == pytest.approx(truth.log_z, abs=20 / 8192**0.5)
    assert_marginals(torch.autograd.grad(log_z, unary)[0], truth, 8192)


def test_the_layer_plans_again_for_new_evidence():
    layer = dbcg.nn.LogPartition()
    found = [
        layer(noisy_copy(), evidence).exp().item() for evidence in ({1: 1}, {1: 0}, {}, {1: 1})
    ]
    assert found == pytest.approx([0.38, 0.62, 1, 0.38])


def test_the_layers_chains_survive_state_dict_and_copies():
    model, tables = trainable(complete_model(0))
    layer, fresh, restored = (
        dbcg.nn.LogPartition(method="dbcg", seed=1, **NARROW) for _ in range(3)
    )
    layer(model)
    buffer = io.BytesIO()
    torch.save(layer.state_dict(), buffer)
    buffer.seek(0)
    restored.load_state_dict(torch.load(buffer, weights_only=True))
    copied = copy.deepcopy(layer).to("cpu", torch.float32)
    gradients = [
        torch.autograd.grad(each(model), tables)[0].tolist()
        for each in (layer, restored, copied, fresh)
    ]
    assert gradients[0] == gradients[1] == gradients[2] != gradients[3]


@pytest.mark.parametrize("method", ["exact", "gibbs", "dbcg", "annealed"])
def test_no_tensor_is_made_on_the_default_device(engine, method):
    """Meta tensors mix with no others, so one made without naming a device would raise."""
    model, options = random_model(0, 8, 16), {"method": method, "sweeps": 10, "seed": 0, **NARROW}
    calls = [
        lambda: dbcg.marginals(model, {0: 0}, **options)[3],
        lambda: dbcg.sample(model, 3, **options),
        lambda: dbcg.log_partition(model, [{0: 0}, {}], **options),
        lambda: dbcg.nn.LogPartition(**options)(model),
    ]
    expected = [call() for call in calls]
    with torch.device("meta"):
        found = [call() for call in calls]
    torch.testing.assert_close(found, expected)


def test_the_layer_refuses_an_impossible_row():
    model = from_tables([2, 2], {(0, 1): [[1.0, 0.0], [0.0, 1.0]]})
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1"):
        dbcg.nn.LogPartition(method="sbcg")(model, [{}, {0: 0, 1: 1}])
