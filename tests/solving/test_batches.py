"""What a batch of evidence has in common: variables that every row observes, and whole rows."""

import pytest
import torch
from builders import randn, trainable
from oracle import assert_frequencies, enumerate_model, random_model

import dbcg_torch as dbcg
from dbcg_torch._solving.methods.exact import choosing


@pytest.fixture
def always_pruned(monkeypatch):
    """A small model would otherwise keep the plan that serves any evidence."""
    monkeypatch.setattr(choosing, "pruning_repays", lambda *_: True)


def rows_of(model, seed, count=6):
    """All observe the first three variables, and some the fourth."""
    rows = dbcg.sample(model, count, seed=seed)
    rows[:, 4:], rows[::2, 3] = -1, -1
    return rows


def as_mapping(row):
    return {variable: state for variable, state in enumerate(row.tolist()) if state >= 0}


def test_a_machines_visible_units_cost_no_width(seed):
    weights, seen = randn(seed, 64, 40), (randn(seed + 1, 50, 64) > 0).long()
    edges = torch.cartesian_prod(torch.arange(64), 64 + torch.arange(40))
    model, rows = (
        dbcg.ising(weights.flatten(), edges=edges),
        torch.cat([seen, -torch.ones(50, 40).long()], 1),
    )
    result, fields = (
        dbcg.marginals(model, rows, method="exact"),
        (2.0 * seen.double() - 1) @ weights,
    )
    torch.testing.assert_close(result.log_z, (2 * fields.cosh()).log().sum(1))
    torch.testing.assert_close(result[70][:, 1], torch.sigmoid(2 * fields[:, 6]))


@pytest.mark.parametrize("memory", [None, "200kB"])
def test_every_query_answers_each_row_as_it_would_alone(memory, always_pruned, engine, seed):
    model = random_model(seed)
    rows = rows_of(model, seed, 12)
    result = dbcg.marginals(model, rows, factor_marginals=True, memory=memory)
    best, draws = dbcg.most_probable(model, rows), dbcg.sample(model, 2000, rows, seed=seed)
    for number, row in enumerate(rows):
        truth = enumerate_model(model, as_mapping(row))
        assert result.log_z[number].item() == pytest.approx(truth.log_z)
        for factor, table in zip(model.factors, result.factor_marginals, strict=True):
            assert table[number].numpy() == pytest.approx(truth.marginal(*factor.scope))
        top = (best.log_score[number] - truth.log_z).exp().item()
        assert top == pytest.approx(truth.probabilities.max())
        assert_frequencies(truth.frequencies(draws[:, number]), truth.probabilities, 2000)


def test_two_derivatives_pass_through_shared_and_batched_tables(always_pruned, seed):
    ring = torch.stack([torch.arange(5), torch.arange(5).roll(1)], 1)
    rows = torch.tensor([[0, 1, -1, -1, 1], [1, 1, -1, 0, 0], [0, 0, -1, -1, 1]])

    def log_z(shared, own):
        factors = [dbcg.FactorStack(ring, shared), dbcg.Factor((0, 2, 4), own)]
        return dbcg.log_partition(dbcg.Model([2] * 5, factors), rows)

    tables = randn(seed, 2, 2).requires_grad_(), randn(seed, 3, 2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(log_z, tables) and torch.autograd.gradgradcheck(log_z, tables)


@pytest.mark.parametrize("method", ["annealed", "dbcg", "gibbs"])
def test_samplers_are_right_for_each_row(method, seed):
    model = random_model(seed, 8, 16)
    rows, options = rows_of(model, seed), {"alpha": 1, "beta": 1, "sweeps": 60, "chains": 1024}
    result = dbcg.marginals(model, rows, method=method, factor_marginals=True, seed=seed, **options)
    for number, row in enumerate(rows):
        truth = enumerate_model(model, as_mapping(row))
        for factor, table in zip(model.factors, result.factor_marginals, strict=True):
            assert_frequencies(table[number], truth.marginal(*factor.scope), 1024)


def test_the_layer_plans_again_when_other_variables_are_observed(always_pruned, seed):
    (model, tables), layer = trainable(random_model(seed, zeros=0)), dbcg.nn.LogPartition()
    rows = rows_of(model, seed)
    for evidence in (rows, rows.where(torch.arange(7) > 0, -1)):
        alone = torch.stack([dbcg.log_partition(model, row) for row in evidence])
        values = layer(model, evidence), alone
        torch.testing.assert_close(*(torch.autograd.grad(each.sum(), tables) for each in values))


@pytest.mark.parametrize("temperatures", [None, [1.0, 2.0]])
@pytest.mark.parametrize("method", ["exact", "annealed"])
def test_rows_that_repeat_are_answered_once(method, temperatures, seed):
    model, places = random_model(seed, zeros=0), torch.tensor([[0, 1, 0], [2, 2, 1]])
    weights = torch.tensor([[1.0, 0], [1, 2], [1, 3]]).double()
    rows = torch.nn.functional.pad(weights, (0, model.cardinalities[0] - 2))
    options = {"method": method, "alpha": 1, "beta": 1, "sweeps": 20, "seed": seed}
    once, repeated = (
        dbcg.marginals(model, {0: each}, temperatures=temperatures, **options)
        for each in (rows, rows[places])
    )
    for few, many in ((once, repeated), *zip(once.rounds, repeated.rounds, strict=True)):
        few, many = (getattr(each, "marginals", each) for each in (few, many))
        assert few[1][..., places, :].equal(many[1])
    assert once.log_z[..., places].equal(repeated.log_z)


def test_equal_evidence_on_other_tables_and_draws_stay_apart(seed):
    model, rows = dbcg.ising(torch.tensor([[1.0], [-1.0]]), edges=[(0, 1)]), [{0: 1}] * 2
    assert dbcg.most_probable(model, rows).states.tolist() == [[1, 1], [1, 0]]
    first, second = dbcg.sample(dbcg.Model([2] * 64, []), 1, rows, seed=seed)[0]
    assert not first.equal(second)


def test_an_impossible_row_keeps_its_number_among_repeats():
    same = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2).log())])
    with pytest.raises(dbcg.ImpossibleEvidenceError, match=r"row 2 of .* rows 3, 5"):
        dbcg.marginals(same, torch.tensor([[1, 1], [1, 1], [1, 0], [0, 1], [0, 0], [1, 0]]))
