"""The best state of some variables, against enumeration."""

import json
import pickle

import numpy as np
import pytest
import torch
from builders import clinic, randn
from oracle import complete_model, enumerate_model, from_tables, random_model

import dbcg_torch as dbcg
from dbcg_torch._solving.methods.compressed import method as compressed
from dbcg_torch._solving.methods.exact.choosing import ExactBudget
from dbcg_torch._solving.methods.marginal_map import method as solving

ASKED = [5, 0, 3, 2]


@pytest.fixture
def too_wide_to_sum(monkeypatch):
    monkeypatch.setattr(solving, "_summed_first", lambda _, summed: summed[:1])


def log_sums(model, evidence):
    truth = enumerate_model(model, evidence)
    with np.errstate(divide="ignore"):
        return truth.log_z + np.log(truth.marginal(*ASKED))


@pytest.mark.parametrize("climbs", [False, True])
def test_each_row_gets_the_largest_sum(climbs, request, seed):
    if climbs:
        request.getfixturevalue("too_wide_to_sum")
    model, rows = random_model(seed, 8, 18, zeros=0.3), [{}, {1: 0}, {3: 0, 6: 0}]
    best = dbcg.most_probable(model, rows, variables=ASKED, sweeps=60, seed=seed)
    assert best.exact != climbs and [*best] == [*map(str, ASKED)] and "1" not in best
    assert not best.log_score_standard_error.any()
    for row, evidence in enumerate(rows):
        sums, state = log_sums(model, evidence), best.states[row].tolist()
        assert best.log_score[row] == pytest.approx(sums[*state])
        assert best.upper_bound[row] >= sums.max() - 1e-9
        rivals = [sums[*state[:n], :, *state[n + 1 :]].max() for n in range(4)]
        assert best.log_score[row] >= (max(rivals) if climbs else sums.max()) - 1e-9


@pytest.mark.parametrize("climbs", [False, True])
def test_it_differs_from_the_full_state_cut_down(climbs, request):
    if climbs:
        request.getfixturevalue("too_wide_to_sum")
    table = [[[0.4, 0], [0, 0]], [[0.15, 0.15], [0.15, 0.15]]]
    model = from_tables([2, 2, 2], {(0, 1, 2): table})
    assert dbcg.most_probable(model)[0] == "0"
    best = dbcg.most_probable(model, variables=[0], sweeps=20)
    assert dict(best) == {"0": "1"} and best.log_score == pytest.approx(np.log(0.6))


def test_a_score_that_had_to_be_estimated_says_so(too_wide_to_sum, monkeypatch, seed):
    monkeypatch.setattr(ExactBudget, "affords", lambda *_: False)
    monkeypatch.setattr(compressed, "_left_to_chains", lambda _: "the test says so")
    model = complete_model(seed, 10)
    best = dbcg.most_probable(model, variables=ASKED, sweeps=200, alpha=0, beta=0, seed=seed)
    error = float(best.log_score_standard_error)
    assert 0 < error < 0.05 and "estimated" in repr(best) and not best.exact
    assert abs(best.log_score - log_sums(model, {})[*best.states]) < 10 * error + 0.01


def test_exact_refuses_what_it_cannot_prove(too_wide_to_sum):
    with pytest.raises(dbcg.BudgetError, match="would search instead"):
        dbcg.most_probable(complete_model(0), variables=[0], method="exact")


def test_impossible_rows_raise_or_are_marked():
    model, rows = clinic([[1, 0], [0.2, 0.8]]), [{"Test": "pos"}, {"Ill": "no", "Test": "pos"}]
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1"):
        dbcg.most_probable(model, rows, ["Ill"])
    best = dbcg.most_probable(model, rows, ["Ill"], impossible="mark")
    assert best["Ill"] == ["yes", None] and best.impossible.tolist() == [False, True]


@pytest.mark.parametrize("variables", [[], ["Ill", "Ill"], ["Well"]])
def test_wrong_variables_are_refused(variables):
    with pytest.raises(dbcg.InputError):
        dbcg.most_probable(clinic(), variables=variables)


def test_it_is_saved_and_pickled_with_its_variables_alone(tmp_path):
    best = dbcg.most_probable(clinic(), {"Test": "pos"}, "Ill")
    best.save(tmp_path / "best.MMAP"), best.save(tmp_path / "best.json")
    assert (tmp_path / "best.MMAP").read_text() == "MMAP\n1 1 0\n"
    assert json.loads((tmp_path / "best.json").read_text())["states"] == {"Ill": "no"}
    assert dict(pickle.loads(pickle.dumps(best))) == {"Ill": "no"}
    assert torch.equal(best.states, torch.tensor([0]))


@pytest.mark.parametrize("clash", [False, True])
def test_large_penalties_are_avoided_where_they_can_be(clash, too_wide_to_sum, seed):
    """Colouring a wheel: three colours do for a rim of six, but not with a chord across it."""
    edges = [(v, (v + 1) % 6) for v in range(6)] + [(v, 6) for v in range(6)] + [(0, 2)] * clash
    factors = [dbcg.Factor(edge, -30 * np.eye(3)) for edge in edges]
    factors += [dbcg.Factor([v], 0.1 * randn(seed + v, 3)) for v in range(7)]
    model = dbcg.Model([3] * 7, factors)
    best = dbcg.most_probable(model, variables=ASKED, sweeps=300, seed=seed)
    assert best.log_score == pytest.approx(log_sums(model, {})[*best.states])
    assert best.log_score > log_sums(model, {}).max() - 10
