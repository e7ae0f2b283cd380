"""Exact inference, by every route."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import (
    assert_frequencies,
    assert_marginals,
    complete_model,
    enumerate_model,
    random_model,
)

import dbcg_torch as dbcg
from dbcg_torch._contraction.exact import reorder
from dbcg_torch._examples import spin_glass
from dbcg_torch._planning.costs import Costs
from dbcg_torch._planning.exact import search
from dbcg_torch._planning.exact.tree import Tree


@pytest.fixture(params=["kernel", "levels", "products", "sliced"])
def route(request, monkeypatch):
    """Sends small models down the paths that only large ones would take."""
    if request.param != "kernel":
        monkeypatch.setenv("DBCG_ENGINE", "torch")
    if request.param in ("products", "sliced"):
        monkeypatch.setattr(search, "_SMALL_STEP", 4)
        monkeypatch.setattr(Costs, "pair", lambda *_: 1e-9)
    if request.param == "sliced":

        def slice_two(tree, *_):
            return Tree(tree.core, tree.path, tuple(tree.core.network.variables[:2].tolist()))

        monkeypatch.setattr(Tree, "sliced_to_fit", slice_two)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 60.0, 2000.0]), st.booleans())
def test_exact_answers_match_enumeration_at_any_range(route, number, strength, observe):
    model, evidence = random_model(number, strength=strength, zeros=0.3), {2: 0} if observe else {}
    truth = enumerate_model(model, evidence)
    result = dbcg.marginals(model, evidence, method="exact", factor_marginals=True)
    assert result.exact and result.converged
    assert float(result.log_z) == pytest.approx(truth.log_z, abs=1e-8)
    assert_marginals(result, truth)
    for factor, marginal in zip(model.factors, result.factor_marginals, strict=True):
        np.testing.assert_allclose(marginal, truth.marginal(*factor.scope), atol=1e-9)


@pytest.mark.parametrize("strength", [0.6, 500.0])
def test_exact_draws_have_the_joint_frequencies(route, seed, strength):
    model = random_model(seed, variables=5, factors=9, strength=strength)
    truth, draws = enumerate_model(model, {1: 0}), dbcg.sample(model, 50_000, {1: 0}, seed=seed)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, len(draws))


def test_gradcheck_passes_for_log_z_and_marginals(route):
    model = random_model(1, variables=5, factors=7, zeros=0.4, most_states=2)
    scopes = [factor.scope for factor in model.factors]
    zeros = [factor.log_values.isinf() for factor in model.factors]
    tables = [f.log_values.nan_to_num(neginf=0).requires_grad_() for f in model.factors]
    assert any(mask.any() for mask in zeros)

    def build(*tables):
        masked = (t.masked_fill(z, -math.inf) for t, z in zip(tables, zeros, strict=True))
        return dbcg.Model(model.cardinalities, map(dbcg.Factor, scopes, masked))

    def log_z(*tables):
        return dbcg.log_partition(build(*tables), {0: 0})

    def marginals(*tables):
        return torch.cat(list(dbcg.marginals(build(*tables)).values()))

    assert torch.autograd.gradcheck(log_z, tables)
    assert torch.autograd.gradgradcheck(log_z, tables, fast_mode=True)
    assert torch.autograd.gradcheck(marginals, tables, fast_mode=True)


def test_a_tight_budget_slices_and_gives_the_same_answer():
    model = complete_model(0, variables=18)
    roomy = dbcg.inspect(model)
    memory = roomy.exact_bytes / 3
    tight = dbcg.inspect(model, memory=memory)
    assert tight.method == "exact" and tight.exact_bytes <= memory
    result = dbcg.marginals(model, method="exact", memory=memory)
    assert_marginals(result, enumerate_model(model))


def test_a_searched_path_gives_the_answer_of_a_plain_one(monkeypatch):
    model = spin_glass(9, 2.0)
    plain = dbcg.marginals(model)
    monkeypatch.setattr(search, "_SMALL_STEP", 8)
    split = search._Split
    costs = []

    def searched(network, allowance, all_tables, rng, _):
        parts = split(network, network.variables[:0], allowance, all_tables)
        trials = search.trials(parts.core, allowance.costs, rng, lambda: False)
        costs.extend(parts.cost(next(trials)[0]) for _ in range(6))
        return costs[-1]

    monkeypatch.setattr("dbcg_torch._solving.methods.exact.choosing.plan_exact", searched)
    result = dbcg.marginals(model, method="exact")
    assert costs[-1].seconds < costs[0].seconds
    torch.testing.assert_close(dict(result), dict(plain))


@pytest.mark.parametrize("most_axes", [6, 23])
def test_large_tables_are_reordered_as_permute_would(monkeypatch, seed, most_axes):
    monkeypatch.setattr(reorder, "_MOST_AXES", most_axes)
    sizes, target = [2] * 15 + [3], tuple(np.random.default_rng(seed).permutation(16).tolist())
    values = torch.rand(2, math.prod(sizes), requires_grad=True)
    moved = reorder.reorder(values, tuple(range(16)), target, sizes)
    assert torch.equal(
        moved, values.view(2, *sizes).permute(0, *(1 + a for a in target)).flatten(1)
    )
    assert torch.equal(torch.autograd.grad(moved, values, moved)[0], values)
