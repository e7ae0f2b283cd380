"""Stepping and continuing a run."""

import pytest
import torch
from builders import flat
from oracle import complete_model

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

NARROW = {"alpha": 3, "beta": 1, "seed": 7}


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_stepping_and_peeking_give_the_result_of_one_call(method):
    model, options = spin_glass(6, 4.0), {"method": method, "sweeps": 100, **NARROW}
    sampler = dbcg.Sampler(model, **options)
    while not sampler.done:
        assert sampler.step().sweeps <= sampler.result().sweeps
    assert torch.equal(flat(sampler.result()), flat(dbcg.marginals(model, **options)))
    assert sampler.step().sweeps == 110
    assert sampler.run(sweeps=40).sweeps == 150


def test_a_long_run_keeps_a_bounded_history():
    sampler = dbcg.Sampler(complete_model(0), method="gibbs", sweeps=250, round_sweeps=1)
    result = sampler.run()
    assert result.sweeps == result.rounds[-1].sweeps == 250
    assert len(result.rounds) <= 100 and len(sampler._run.state.averages.segments) <= 12
