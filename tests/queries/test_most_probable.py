"""The most probable state."""

import json
import math
import pickle

import pytest
import torch
from oracle import complete_model, enumerate_model, from_tables, noisy_copy, random_model
from processes import ranks

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass
from dbcg_torch._sampling.best_state.recombining import Recombiner

SEARCH = {"method": "annealed", "alpha": 1, "beta": 1, "sweeps": 200}


def best_score(model, evidence=None):
    truth = enumerate_model(model, evidence)
    return truth.log_z + math.log(truth.probabilities.max())


@pytest.mark.parametrize("number", range(6))
@pytest.mark.parametrize("options", [{}, SEARCH | {"seed": 0}], ids=["exact", "search"])
def test_a_batch_with_zeros_matches_enumeration(engine, seed, number, options):
    model, rows = random_model(seed + number, zeros=0.3), [{}, {1: 0}, {2: 0, 5: 0}]
    best = dbcg.most_probable(model, rows, **options)
    assert best.log_score.tolist() == pytest.approx([best_score(model, row) for row in rows])
    assert torch.allclose(model.log_score(best.states), best.log_score)
    assert best.states[1, 1] == 0 and best["1"][1] == "0"
    assert (best.exact or options) and (best.upper_bound >= best.log_score).all()


@pytest.mark.parametrize("memory", [None, "2MB"])
def test_a_wide_core_is_exact(seed, memory):
    model = complete_model(seed, variables=17)
    best = dbcg.most_probable(model, method="exact", memory=memory)
    assert best.exact and float(best.log_score) == pytest.approx(best_score(model))


def test_ties_give_one_consistent_state(engine):
    differ = [[0.0, 1.0], [1.0, 0.0]]
    ring = from_tables([2] * 6, {(v, (v + 1) % 6): differ for v in range(6)})
    assert dbcg.most_probable(ring).states.tolist() in ([0, 1] * 3, [1, 0] * 3)


def test_soft_evidence_counts_in_the_score():
    best = dbcg.most_probable(noisy_copy(variables=["A", "B"]), {"B": [0.1, 0.9]})
    assert dict(best) == {"A": "1", "B": "1"}
    assert float(best.log_score) == pytest.approx(math.log(0.3 * 0.8 * 0.9))
    assert dict(pickle.loads(pickle.dumps(best))) == dict(best)
    assert "proved best" in repr(best) and "<table>" in best._repr_html_()


@pytest.mark.parametrize("options", [{}, SEARCH])
def test_impossible_evidence_gets_the_usual_error(options):
    model = from_tables([2, 2], {(0, 1): [[1.0, 0.0], [0.0, 1.0]]})
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="0=0 together with 1=1"):
        dbcg.most_probable(model, {0: 0, 1: 1}, **options)
    with pytest.raises(dbcg.InputError, match="no tolerance option"):
        dbcg.most_probable(model, tolerance=0.1)


def test_chains_decode_as_pytorch_crf_does(seed):
    from torchcrf import CRF

    torch.manual_seed(seed)
    crf, emissions = CRF(7, batch_first=True).double(), torch.randn(5, 12, 7).double()
    factors = [
        dbcg.FactorStack(torch.arange(12), emissions),
        dbcg.FactorStack(torch.arange(12).unfold(0, 2, 1), crf.transitions),
        dbcg.Factor([0], crf.start_transitions),
        dbcg.Factor([11], crf.end_transitions),
    ]
    assert dbcg.most_probable(dbcg.Model([7] * 12, factors)).states.tolist() == crf.decode(
        emissions
    )


def test_ctrl_c_returns_the_best_so_far(monkeypatch, ctrl_c):
    take, scores = Recombiner.take, []

    def interrupted(self, *arguments):
        reached = take(self, *arguments)
        scores.append(float(self.scores))
        if len(scores) == 3:
            ctrl_c()
        return reached

    monkeypatch.setattr(Recombiner, "take", interrupted)
    best = dbcg.most_probable(spin_glass(12, 2.0), **SEARCH | {"sweeps": 10**9})
    assert len(scores) == 3 and scores == sorted(scores) and not best.exact
    assert float(best.log_score) == pytest.approx(scores[-1])


def test_two_ranks_share_a_search(tmp_path):
    dbcg.save(model := complete_model(0, variables=10), path := tmp_path / "model.uai")
    flags = [f"--{name}={value}" for name, value in SEARCH.items()]
    program = "-m", "dbcg_torch", "most-probable", path, "--format=json"
    (output, messages), (silence, _) = (own.streams() for own in ranks(lambda _: flags, program))
    assert output and not silence, messages
    assert json.loads(output)["log_score"] == pytest.approx(best_score(model))
