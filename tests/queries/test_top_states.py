"""The k best states, against enumeration."""

import itertools
import math

import numpy as np
import pytest
import torch
from builders import chain, clinic, randn
from oracle import complete_model, enumerate_model, random_model

import dbcg_torch as dbcg
from dbcg_torch._solving.problems import simplifying


def best_scores(model, k, evidence=None):
    truth = enumerate_model(model, evidence)
    weights = np.sort(truth.probabilities)[::-1][:k]
    return truth.log_z + np.log(weights[weights > 0])


def assert_best(found, model, k, evidence=None, row=()):
    found = [best for best in found if not best.impossible[row]]
    states = torch.stack([best.states[row] for best in found])
    expected = best_scores(model, k, evidence)
    assert len(states.unique(dim=0)) == len(states)
    np.testing.assert_allclose([best.log_score[row] for best in found], expected, atol=1e-9)
    np.testing.assert_allclose(model.log_score(states), expected, atol=1e-9)
    assert all((states[:, v] == state).all() for v, state in (evidence or {}).items())


@pytest.mark.parametrize("k", [1, 2, 7, 60, 10**9])
@pytest.mark.parametrize("number", range(3))
def test_each_row_gets_its_best_states_in_order(k, number, engine, seed):
    model, rows = random_model(seed + number, zeros=0.5), [{}, {1: 0}, {0: 0, 3: 0, 6: 0}]
    found = dbcg.top_states(model, k, rows)
    assert all(best.exact for best in found) and not found[-1].impossible.all()
    for row, evidence in enumerate(rows):
        assert_best(found, model, k, evidence, row)


def test_ties_give_distinct_states(seed):
    model = random_model(seed, zeros=0.3)
    tied = dbcg.Model(
        model.cardinalities, [dbcg.Factor(f.scope, f.log_values.round()) for f in model.factors]
    )
    assert_best(dbcg.top_states(tied, 40), tied, 40)
    assert len({str(best.states) for best in dbcg.top_states(dbcg.Model([2, 1, 3], []), 9)}) == 6


@pytest.mark.parametrize("memory", [None, "600kB"])
def test_a_wide_core_whole_or_in_slices(memory, plans, seed):
    model = complete_model(seed, 17)
    assert_best(dbcg.top_states(model, 12, method="exact", memory=memory), model, 12)
    assert bool(plans[-1].plan.tree.sliced) == bool(memory)


def test_a_batch_of_chains_with_many_states(seed):
    scores, transitions = randn(seed, 2, 3, 3, 24), randn(seed + 1, 24, 24)
    model = chain(scores, transitions)
    every = torch.cartesian_prod(*[torch.arange(24)] * 3)[:, None, None]
    found = torch.stack([best.log_score for best in dbcg.top_states(model, 10)])
    torch.testing.assert_close(found, model.log_score(every).topk(10, 0).values)


def test_a_search_lists_what_it_met_and_says_so(seed):
    model = random_model(seed, 9, 20, zeros=0.3)
    found = dbcg.top_states(model, 8, [{}, {2: 0}], method="annealed", sweeps=60, seed=seed)
    assert not any(best.exact for best in found)
    assert (found[0].upper_bound >= found[0].log_score - 1e-6).all()
    for row, evidence in enumerate([{}, {2: 0}]):
        states = torch.stack([best.states[row] for best in found])
        scores = torch.stack([best.log_score[row] for best in found])
        assert len(states.unique(dim=0)) == 8 and (scores.diff() <= 0).all()
        torch.testing.assert_close(scores, model.log_score(states))
        assert scores[0] == pytest.approx(best_scores(model, 1, evidence)[0])


def test_wide_factors_show_no_hidden_variable(seed):
    states = ["no", "yes"]
    causes = [dbcg.Node(f"c{n}", states, [0.9 - n / 20, 0.1 + n / 20]) for n in range(9)]
    sign = dbcg.NoisyOr("sign", states, {f"c{n}": 0.3 + n / 15 for n in range(9)}, 0.01)
    fields = dbcg.FactorStack(range(10), randn(seed, 10, 2))
    count = dbcg.CountFactor(range(10), randn(seed + 1, 11))
    every = torch.tensor([*itertools.product((0, 1), repeat=10)])
    for model in dbcg.bayesian_network([*causes, sign]), dbcg.Model([2] * 10, [fields, count]):
        found = dbcg.top_states(model, 6, {9: 1})
        expected = model.log_score(every[1::2]).topk(6).values
        torch.testing.assert_close(torch.stack([best.log_score for best in found]), expected)
        assert all(best.exact and len(best) == 10 for best in found)


def test_a_noisy_node_too_wide_for_a_table_gives_distinct_states_that_are_not_proved():
    states = ["no", "yes"]
    causes = [dbcg.Node(f"c{n}", states, [0.99 - n / 500, 0.01 + n / 500]) for n in range(30)]
    sign = dbcg.NoisyOr("sign", states, {f"c{n}": 0.8 for n in range(30)})
    found = dbcg.top_states(dbcg.bayesian_network([*causes, sign]), 3, {"sign": "yes"})
    assert [best.states[:30].nonzero().tolist() for best in found] == [[[29]], [[28]], [[27]]]
    assert not found[0].exact


def test_soft_evidence_counts_and_observing_everything_leaves_one_state():
    first, *_ = dbcg.top_states(clinic(), 2, {"Ill": [0.001, 1.0]})
    assert dict(first) == {"Test": "pos", "Ill": "yes"}
    assert first.log_score == pytest.approx(math.log(0.008))
    assert len(dbcg.top_states(clinic(), 3, {"Ill": "no", "Test": "pos"})) == 1


def test_impossible_rows_raise_or_are_marked():
    model, rows = clinic([[1, 0], [0.2, 0.8]]), [{"Test": "neg"}, {"Ill": "no", "Test": "pos"}]
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1"):
        dbcg.top_states(model, 2, rows)
    found = dbcg.top_states(model, 5, rows, impossible="mark")
    assert [best["Ill"] for best in found] == [["no", None], ["yes", None]]


@pytest.mark.parametrize(
    ("k", "options", "cause"),
    [(0, {}, "k must"), (1.5, {}, "k must"), (2, {"method": "bp"}, "takes method")],
)
def test_wrong_arguments_are_refused(k, options, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.top_states(clinic(), k, **options)


def test_more_states_than_the_memory_holds_are_refused_at_once():
    with pytest.raises(dbcg.BudgetError, match="states need"):
        dbcg.top_states(dbcg.Model([2] * 100, []), 10**12)


@pytest.mark.parametrize("k", [1, 2, 5, 40])
@pytest.mark.parametrize("number", range(4))
def test_dead_end_elimination_keeps_the_runners_up(k, number, monkeypatch, seed):
    monkeypatch.setattr(simplifying, "_is_quick", lambda _: False)
    model = random_model(seed + number, 7, 9, zeros=0.2, most_states=4)
    assert_best(dbcg.top_states(model, k, method="exact"), model, k)


def test_a_model_that_only_dead_end_elimination_makes_narrow_is_proved(seed):
    """The first two states of each variable all but tie, in the first ten of a wide clique."""
    unary = torch.tensor([0.0, -50, -90]).double().repeat(40, 1)
    unary[:10, 1] = 0
    pairs = dbcg.FactorStack(torch.combinations(torch.arange(40)), 0.1 * randn(seed, 780, 3, 3))
    model = dbcg.Model([3] * 40, [dbcg.FactorStack(range(40), unary), pairs])
    every = torch.nn.functional.pad(torch.cartesian_prod(*[torch.arange(2)] * 10), (0, 30))
    found = dbcg.top_states(model, 5, method="exact")
    scores = torch.stack([best.log_score for best in found])
    torch.testing.assert_close(scores, model.log_score(every).topk(5).values)
