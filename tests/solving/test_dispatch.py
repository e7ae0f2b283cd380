"""The choice of a method, Ctrl-C, and batches in pieces."""

import signal

import pytest
import torch
from oracle import (
    assert_marginals,
    complete_model,
    enumerate_model,
    two_modes,
)

import dbcg_torch as dbcg
from dbcg_torch._contraction.exact import contraction
from dbcg_torch._examples import spin_glass

NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(dbcg.BudgetError, match=r"needs (about|more than) [\d.e+]+ TB"):
        dbcg.marginals(spin_glass(40, 1.0), method="exact", memory="100MB")


def test_auto_samples_when_exact_is_out_of_reach():
    model = complete_model(0, variables=120, strength=0.05)
    result = dbcg.marginals(model, sweeps=40, seed=0)
    assert dbcg.inspect(model).method == result.method == "annealed" and not result.exact


def test_auto_falls_back_to_sampling_when_the_contraction_runs_late(monkeypatch):
    def stuck(_self, _values, poll, *_):
        while True:
            poll(0.11)

    monkeypatch.setattr("dbcg_torch._contraction.exact.contraction.Exact.beliefs", stuck)
    monkeypatch.setattr(
        "dbcg_torch._solving.methods.exact.choosing.ExactBudget.beats_sampling", lambda *_: False
    )
    assert dbcg.marginals(complete_model(0), time=0.5).method in ("compressed", "annealed")
    with pytest.raises(dbcg.BudgetError, match="longer than the 0"):
        dbcg.marginals(complete_model(0), method="exact", time=0.5)


def test_ctrl_c_during_a_contraction_still_gives_auto_an_estimate(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dbcg_torch._contraction.exact.contraction.Exact.beliefs", interrupted)
    result = dbcg.marginals(complete_model(0, variables=16), time=1000)
    assert not result.converged and result.sweeps <= 2


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_a_batch_that_does_not_fit_runs_in_pieces(engine, seed, method):
    model = complete_model(seed, variables=4, strength=0.2)
    rows = torch.full((300, 4), -1)
    rows[:, 0] = torch.arange(300) % 3 - 1
    memory = "100kB" if method == "exact" else "4MB"
    found = dbcg.marginals(model, rows, method=method, sweeps=20, memory=memory, seed=seed)
    for first, evidence in enumerate([{}, {0: 0}, {0: 1}]):
        means = [marginal[first::3].mean(0) for marginal in found.values()]
        assert_marginals(means, enumerate_model(model, evidence), found.chains * 100)


def test_an_impossible_row_is_named_in_any_piece():
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2).log())])
    rows = torch.zeros(900, 2, dtype=torch.int64)
    rows[777, 0] = 1
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 777"):
        dbcg.marginals(model, rows, memory="20kB")


@pytest.mark.parametrize("room", [0, 2])
def test_out_of_memory_means_smaller_pieces_or_a_budget_error(room, monkeypatch):
    log_z, model = contraction.Exact.log_z, complete_model(0, variables=5)

    def cramped(self, values, *rest):
        if len(values) > room:
            raise torch.OutOfMemoryError
        return log_z(self, values, *rest)

    monkeypatch.setattr(contraction.Exact, "log_z", cramped)
    rows = [{v: 1} for v in range(5)]
    if not room:
        with pytest.raises(dbcg.BudgetError, match="out of memory"):
            dbcg.log_partition(model, rows, method="exact")
        return
    expected = [enumerate_model(model, row).log_z for row in rows]
    assert dbcg.log_partition(model, rows).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_ctrl_c_returns_the_estimate_so_far(ctrl_c, method):
    options = {"method": method, "sweeps": 10**6, "round_sweeps": 20, **NARROW}
    result = dbcg.marginals(two_modes(), callback=ctrl_c, **options)
    assert result.sweeps < 30 and not result.converged
    assert float(result[0].sum()) == pytest.approx(1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
