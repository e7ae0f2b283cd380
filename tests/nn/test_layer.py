"""The layer's value and gradient."""

import copy
import io
import warnings

import pytest
import torch
from builders import randn, trainable, with_unaries
from oracle import (
    assert_frequencies,
    assert_marginals,
    complete_model,
    enumerate_model,
    from_tables,
    noisy_copy,
    tolerance,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges

NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


def potts(unary, coupling):
    pixels, labels = unary.shape[-2:]
    pairs = dbcg.FactorStack(grid_edges(round(pixels**0.5)), coupling * torch.eye(labels))
    return dbcg.Model(
        [labels] * pixels, [dbcg.FactorStack(torch.arange(pixels), unary.float()), pairs]
    )


@pytest.mark.parametrize(("side", "labels", "coupling"), [(14, 2, 0.8), (6, 5, 0.8)])
def test_the_value_does_not_drift_over_fresh_minibatches(seed, side, labels, coupling):
    layer = dbcg.nn.LogPartition(method="annealed", seed=seed)
    for call in range(30):
        model = potts(randn(100 * seed + call, 2, side**2, labels), coupling)
        value = layer(model)
        if call in (0, 29):
            torch.testing.assert_close(value, dbcg.log_partition(model), atol=2, rtol=0)
    assert (layer.method, layer.exact) == ("annealed", False) and 0 < layer.error < 4


def test_a_value_that_may_be_far_off_warns_once(seed):
    layer = dbcg.nn.LogPartition(method="gibbs", seed=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for call in range(3):
            layer(potts(randn(100 * seed + call, 2, 400, 2), 3.0))
    assert [w.category for w in caught] == [dbcg.ConvergenceWarning] and layer.error > 2


def test_the_layer_says_what_ran():
    layer = dbcg.nn.LogPartition()
    assert layer.method is layer.exact is None
    layer(complete_model(0))
    assert (layer.method, layer.exact, layer.error) == ("exact", True, 0)


def test_new_evidence_needs_no_new_chains_or_plan(monkeypatch, seed):
    model, layer = (
        complete_model(seed),
        dbcg.nn.LogPartition(method="gibbs", chains=1024, seed=seed),
    )
    layer(model, {0: 1})
    monkeypatch.setattr("dbcg_torch._sampling.chains.kernel.compile_pass", None)
    for evidence in ({0: 0, 3: 1}, {}):
        exact = dbcg.log_partition(model, evidence).item()
        assert layer(model, evidence).item() == pytest.approx(exact, abs=20 / 1024**0.5)


def test_a_kept_plan_does_not_depend_on_axes_that_the_first_values_ignored():
    layer = dbcg.nn.LogPartition()
    for table in (torch.zeros(2, 2), torch.tensor([[0.0, 1], [2, 5]])):
        value = layer(dbcg.Model([2, 2], [dbcg.Factor((0, 1), table)]))
        assert layer.exact and float(value) == pytest.approx(float(table.logsumexp((0, 1))))


@pytest.mark.parametrize("mask", [-torch.inf, -1e4, -1e20])
def test_a_mask_that_arrives_in_a_dense_model_is_respected(monkeypatch, seed, mask):
    monkeypatch.setattr("dbcg_torch._planning.stages.coupling._LEAST_ROWS", 0)
    edges = torch.cartesian_prod(torch.arange(12), 12 + torch.arange(12))
    tables, layer = randn(seed, 144, 2, 2) / 5, sampled_with(chains=4096, seed=seed)
    for masked in (0, mask):
        tables[0, 0, 0] = masked
        model = dbcg.Model(
            [2] * 24, [dbcg.FactorStack(edges, own := tables.clone().requires_grad_())]
        )
        found, truth = (torch.autograd.grad(f(model), own)[0] for f in (layer, dbcg.log_partition))
        assert_frequencies(found, truth.numpy() + 1e-12, 4096)


def sampled_with(**options):
    return dbcg.nn.LogPartition(method="annealed", **options)


def tied(unary, mask, pull=0.0):
    """Variable 1 copies variable 0, and 2 is drawn to 1. A weak clique rules out exactness."""
    same = torch.tensor([[0, mask], [mask, 0]], dtype=torch.float64)
    factors = [dbcg.Factor((0,), unary), dbcg.Factor((0, 1), same)]
    factors += [dbcg.Factor((1, 2), pull * torch.eye(2)), dbcg.Factor((2,), [0.0, -1.5])]
    clique = dbcg.FactorStack(3 + torch.combinations(torch.arange(40)), 0.01 * torch.eye(2))
    return dbcg.Model([2] * 43, [*factors, clique]), dbcg.Model([2] * 3, factors)


@pytest.mark.parametrize(("mask", "pull"), [(-torch.inf, 0.0), (-1e4, 1.5)])
def test_chains_that_a_constraint_freezes_follow_the_modes_weights(seed, mask, pull):
    """Calls are independent here, so the mean of twelve is as good as 12 x 1,024 draws."""
    layer, misses = dbcg.nn.LogPartition(chains=1024, sweeps=2, seed=seed), []
    for call in range(12):
        unary = torch.tensor([0, 1 - (call > 5) * call / 6.0], dtype=torch.float64)
        model, small = tied(unary.requires_grad_(), mask, pull)
        truth = enumerate_model(small).marginal(0)
        (gradient,) = torch.autograd.grad(layer(model), unary)
        assert_frequencies(gradient, truth, 1024)
        misses.append(float(gradient[1]) - truth[1])
    assert not layer.exact and abs(sum(misses)) / 12 < tolerance(0.5, 12 * 1024)


@pytest.mark.parametrize("method", ["exact", "sbcg", "annealed"])
def test_the_layer_plans_once_and_follows_changing_tables(monkeypatch, seed, method):
    base, unary = complete_model(seed, variables=6), torch.zeros(6, 2).double().requires_grad_()
    layer = dbcg.nn.LogPartition(method=method, sweeps=40, chains=8192, seed=seed, **NARROW)
    layer(with_unaries(base, unary))
    for planner in ("problems.simplifying.simplify", "methods.exact.choosing.plan_exact"):
        monkeypatch.setattr(f"dbcg_torch._solving.{planner}", None)
    monkeypatch.setattr("dbcg_torch._sampling.chains.kernel.compile_pass", None)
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


def test_the_layer_refuses_an_impossible_row():
    model = from_tables([2, 2], {(0, 1): [[1.0, 0.0], [0.0, 1.0]]})
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1"):
        dbcg.nn.LogPartition(method="sbcg")(model, [{}, {0: 0, 1: 1}])
