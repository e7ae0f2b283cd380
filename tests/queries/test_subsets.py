"""Counts that nothing else ties together, against their tables written out."""

import itertools

import pytest
import torch
from builders import randn

import dbcg_torch as dbcg

SIZES = [2] * 9 + [3, 2]


def models(unary, scores):
    """A count over all but the last variable, and the same as a table."""
    own = [dbcg.Factor([v], unary[..., v, :size]) for v, size in enumerate(SIZES)]
    sums = torch.tensor([*map(sum, itertools.product(*map(range, SIZES[:-1])))]).view(SIZES[:-1])
    counts = dbcg.CountFactor(range(10), scores), dbcg.Factor(range(10), scores[sums])
    return [dbcg.Model(SIZES, [*own, each]) for each in counts]


@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize("allowed", [[3], [0, 1, 2], range(12)])
def test_two_derivatives_are_those_of_the_table(allowed, scale, seed):
    unary, scores = (
        (scale * randn(seed, 2, 11, 3)).requires_grad_(),
        randn(seed, 12).requires_grad_(),
    )
    masked, found = (
        scores.where(torch.isin(torch.arange(12), torch.tensor(allowed)), -torch.inf),
        [],
    )
    for model in models(unary, masked):
        result = dbcg.marginals(model, {4: torch.tensor([1, -1])})
        flat = torch.cat([*result.values()], 1)
        loss = (flat * randn(seed, *flat.shape)).sum() + result.log_z.sum()
        found.append(
            [flat, result.log_z, *torch.autograd.grad(loss, [unary, scores], retain_graph=True)]
        )
        assert result.exact
    torch.testing.assert_close(*found)


def test_impossible_evidence_raises_and_the_cost_is_told():
    model = dbcg.Model([2] * 20, [dbcg.CountFactor(range(20), (torch.arange(21) == 1).log())])
    assert dbcg.inspect(model).method == "exact"
    with pytest.raises(dbcg.ImpossibleEvidenceError):
        dbcg.marginals(model, {0: 1, 1: 1})
