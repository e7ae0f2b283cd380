"""Building and scoring a model."""

import math

import numpy as np
import pytest
import torch
from builders import with_unaries
from oracle import (
    assert_marginals,
    enumerate_model,
    noisy_copy,
    random_model,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges


@pytest.mark.parametrize(
    ("scope", "values", "cause"),
    [
        ((0,), [-math.inf, -math.inf], "all zeros"),
        ((0,), torch.tensor([-1.0, 1.0]).log(), "NaN"),
        ((0,), [math.inf, 0.0], "infinite"),
        ((0,), [0.0, 0.0, 0.0], r"shape \(3,\)"),
        ((0, 0), torch.zeros(2, 2), "repeats"),
        ((0, 2), torch.zeros(2, 2), "variables are 0 to 1"),
        ((0,), torch.zeros(4, 2), "do not broadcast"),
    ],
)
def test_a_bad_factor_is_named(scope, values, cause):
    with pytest.raises(dbcg.InputError, match=f"factor 1.*{cause}"):
        dbcg.Model([2, 2], [dbcg.Factor((1,), torch.zeros(3, 2)), dbcg.Factor(scope, values)])


def test_a_table_that_turns_to_nan_in_training_is_caught():
    model = noisy_copy()
    model.factors[1].log_values[0, 0] = math.nan
    with pytest.raises(dbcg.InputError, match=r"factor 1 .* NaN"):
        dbcg.log_partition(model)


@pytest.mark.parametrize("method", ["auto", "gibbs", "annealed"])
@pytest.mark.parametrize(
    ("scopes", "tables"),
    [(torch.zeros(0, 2, dtype=int), torch.eye(3)), (torch.zeros(0, 2), torch.zeros(0, 3, 3))],
)
def test_a_stack_without_scopes_is_no_factor(method, scopes, tables):
    scores, empty = (
        torch.tensor([[1.0, 2, 5]]).log().requires_grad_(),
        dbcg.FactorStack(scopes, tables),
    )
    model = dbcg.Model(
        [3], [empty, dbcg.FactorStack([0], scores), dbcg.FactorStack([], torch.eye(3))]
    )
    result = dbcg.marginals(model, method=method, sweeps=5, factor_marginals=True)
    assert result[0].tolist() == pytest.approx([1 / 8, 2 / 8, 5 / 8])
    assert result.factor_marginals[0].shape == (0, 3, 3) and len(result.factor_marginals) == 3
    loss = dbcg.nn.LogPartition(method=method)(model) - model.log_score([2])
    assert torch.autograd.grad(loss, scores)[0][0].tolist() == pytest.approx([1 / 8, 2 / 8, -3 / 8])
    assert dbcg.marginals(dbcg.Model([3], [empty]))[0].tolist() == pytest.approx([1 / 3] * 3)


def test_new_values_are_read_and_a_new_scope_or_shape_is_refused():
    def model():
        return dbcg.Model([2, 2], [dbcg.Factor([0], [0.0, 1]), dbcg.FactorStack([0], [0.0, 1])])

    changed = model()
    changed.factors[0].log_values, changed.factors[0].scope = torch.tensor([1.0, 0]), (0,)
    assert dbcg.marginals(changed)[0].tolist() == pytest.approx([0.5, 0.5])
    for number, field, value in (
        (0, "log_values", torch.zeros(3, 2)),
        (0, "log_values", [0.0, 1]),
        (0, "scope", (1,)),
        (1, "scopes", torch.tensor([[1]])),
    ):
        setattr((changed := model()).factors[number], field, value)
        for query in (dbcg.log_partition, dbcg.nn.LogPartition(), lambda m: m.log_score([0, 0])):
            with pytest.raises(dbcg.InputError, match=f"factor {number} .* build a new Model"):
                query(changed)


def test_log_score_gives_the_likelihood(seed):
    model = random_model(seed)
    truth = enumerate_model(model)
    likelihood = model.log_score(torch.from_numpy(truth.states)) - dbcg.log_partition(model)
    np.testing.assert_allclose(likelihood.exp(), truth.probabilities, atol=1e-12)
    with pytest.raises(dbcg.InputError, match="out of range"):
        model.log_score(torch.full((7,), 5))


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
