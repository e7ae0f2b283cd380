"""Models whose zeros leave few valid states: matchings, permutations and packings."""

import itertools
import math

import pytest
import torch
from builders import randn
from kernels import posed
from oracle import assert_frequencies, assert_marginals, enumerate_model

import dbcg_torch as dbcg
from dbcg_torch._sampling import solutions
from dbcg_torch._sampling.deep_entries import without_deep_entries
from dbcg_torch._sampling.scheme import ANNEALED
from dbcg_torch._solving.methods.sampling.planning import sampling_plan

pytestmark = pytest.mark.filterwarnings("ignore::dbcg_torch.ConvergenceWarning")

CHAINS = 2048
SITES = {"method": "annealed", "alpha": 0, "beta": 0, "chains": CHAINS, "sweeps": 200}


def matching(scores, clash=-math.inf):
    """`scores` is (*batch, rows, columns), and no two rows may take one column."""
    rows, columns = torch.arange(scores.shape[-2]), scores.shape[-1]
    differ = torch.zeros(columns, columns, dtype=scores.dtype).fill_diagonal_(clash)
    factors = dbcg.FactorStack(rows, scores), dbcg.FactorStack(torch.combinations(rows), differ)
    return dbcg.Model([columns] * len(rows), factors)


def over_permutations(scores):
    """The score of each, (*batch, permutations)."""
    rows = range(scores.shape[-1])
    return scores[..., rows, torch.tensor([*itertools.permutations(rows)])].sum(-1)


def assert_matches(result, scores):
    """A chain that swaps is no worse than a quarter of one draw."""
    scores = scores.detach().requires_grad_()
    log_z = over_permutations(scores).logsumexp(-1)
    (marginals,) = torch.autograd.grad(log_z.sum(), scores)
    found = torch.stack([*result.values()], -2).detach()
    assert_frequencies(found, marginals.numpy(), CHAINS / 4)
    assert ((result.log_z - log_z).abs() < 10 * result.log_z_standard_error + 0.02).all()
    assert (result.log_z_standard_error < 0.2).all()


@pytest.mark.parametrize("clash", [-math.inf, -1e4, -20])
def test_a_batch_of_matchings_with_evidence_is_right_however_its_zeros_are_written(seed, clash):
    scores, gates = 1.5 * randn(seed, 2, 7, 7), 1 - torch.eye(7).double().roll(1, 0)
    result = dbcg.marginals(matching(scores, clash), dict(enumerate(gates)), seed=seed, **SITES)
    assert_matches(result, scores + gates.log())
    assert result.rounds[-1].move == "swaps"


def test_the_gradient_of_a_sampled_matching_is_its_marginals(seed):
    scores = randn(seed, 6, 6).requires_grad_()
    found = dbcg.log_partition(matching(scores), seed=seed, **SITES)
    exact = over_permutations(scores).logsumexp(-1)
    ours, theirs = (torch.autograd.grad(each, scores)[0].numpy() for each in (found, exact))
    assert_frequencies(ours, theirs, CHAINS / 4)


def test_the_penalty_grows_until_it_outweighs_the_preferences(seed):
    """Every row wants the first column by 60 nats, so a fixed 16 would leave no chain valid."""
    scores = randn(seed, 6, 6) + 60 * torch.eye(6)[0]
    calm = dbcg.Factor([0], randn(seed, 6) / 10)  # many of these hide that from a first guess
    others = [
        dbcg.Factor(pair, randn(seed, 2, 2) / 10)
        for pair in itertools.combinations(range(6, 14), 2)
    ]
    model = dbcg.Model([6] * 6 + [2] * 8, [*matching(scores).factors, calm, *others])
    result = dbcg.marginals(model, seed=seed, **SITES)
    exact = dbcg.log_partition(model, method="exact")
    assert abs(result.log_z - exact) < 10 * result.log_z_standard_error + 0.02 < 2


def test_deep_entries_become_zeros_only_if_a_state_avoids_them(seed):
    def zeros(rows):
        plan = sampling_plan(posed(matching(randn(seed, rows, 5), -1e4)), ANNEALED)
        return int((without_deep_entries(plan).values < -1e29).sum())

    assert (zeros(5), zeros(6)) == (5, 0)


def test_turning_clusters_keeps_hard_constraints(seed):
    """Three colours on two joined triangles, which no single site can change."""
    edges = [(0, 1), (1, 2), (0, 2), (1, 3), (2, 3)]
    factors = [dbcg.Factor(edge, (1 - torch.eye(3)).log()) for edge in edges]
    model = dbcg.Model([3] * 4, [*factors, dbcg.Factor([0], randn(seed, 3))])
    result = dbcg.marginals(model, seed=seed, **SITES)
    assert_marginals(result, enumerate_model(model), CHAINS / 4)
    assert result.rounds[-1].move == "clusters"


@pytest.mark.parametrize("method", ["annealed", "dbcg"])
def test_chains_start_on_a_permutation_without_the_solver(monkeypatch, seed, method):
    monkeypatch.delattr(solutions, "Constraints")
    model = matching(randn(seed, 24, 24))
    drawn = dbcg.sample(model, 5, method=method, alpha=0, beta=1, chains=16, sweeps=20, seed=seed)
    assert torch.equal(drawn.sort().values, torch.arange(24).expand(5, -1))


def test_the_layer_starts_on_a_permutation(seed):
    scores = randn(seed, 24, 24).requires_grad_()
    dbcg.nn.LogPartition(method="annealed", seed=seed)(matching(scores)).backward()
    torch.testing.assert_close(scores.grad.sum(0), torch.ones(24).double())


@pytest.mark.parametrize("method", ["annealed", "gibbs"])
def test_finding_no_state_is_not_passed_off_as_a_proof(method):
    with pytest.raises(dbcg.ImpossibleEvidenceError):
        dbcg.marginals(matching(torch.zeros(5, 4)), method=method, sweeps=10)
    with pytest.raises(dbcg.BudgetError, match="found no state"):
        dbcg.marginals(matching(torch.zeros(21, 20)), method=method, time=0.3)


@pytest.mark.parametrize("clash", [-math.inf, -1e4])
def test_the_best_matching_is_found(seed, clash):
    """One permutation is planted so far above the others that it is the best."""
    planted = randn(seed, 20).argsort()
    scores = randn(seed, 20, 20).clamp(-1, 1) + 2.1 * torch.eye(20)[planted] + 5 * randn(seed, 20)
    best = dbcg.most_probable(
        matching(scores, clash), method="annealed", beta=1, sweeps=400, seed=seed
    )
    assert torch.equal(best.states, planted)


def test_a_packing_is_searched_with_the_least_penalty_that_forbids(monkeypatch, seed):
    from dbcg_torch._sampling.best_state import search

    penalties, least = [], search.next_penalty
    monkeypatch.setattr(
        search, "next_penalty", lambda *a: penalties.append(least(*a)) or penalties[-1]
    )
    edges = (randn(seed, 150, 150) > 0.5).triu(1).nonzero()
    apart = dbcg.FactorStack(edges, torch.tensor([[1, 1], [1, 0]]).log())
    model = dbcg.Model([2] * 150, [dbcg.FactorStack(range(150), torch.tensor([0.0, 3.0])), apart])
    best = dbcg.most_probable(model, method="annealed", sweeps=200, seed=seed)
    assert 3 < penalties[-1] < 3.3 and best.log_score == 3 * best.states.sum()
