"""Plans that are reused."""

import math

import pytest
import torch
from builders import chain
from oracle import (
    assert_marginals,
    enumerate_model,
    random_model,
)

import dbcg_torch as dbcg
from dbcg_torch._runtime import cache


def test_a_plan_serves_new_evidence_and_values_and_is_never_stale(plans, seed):
    model = random_model(seed, zeros=0)
    for step in range(4):
        evidence = {step: 0, step + 2: 1}
        model.factors[step].log_values.flatten()[-1] = (
            [3.0, -math.inf][step % 2] if step != 1 else 0.5
        )
        evidence = evidence if step < 3 else {step: 0}
        assert_marginals(dbcg.marginals(model, evidence), enumerate_model(model, evidence))
    assert len(plans) == 1


def test_a_table_that_stops_ignoring_a_variable_is_noticed():
    table = torch.zeros(2, 2, dtype=torch.float64)
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), table)])
    assert dbcg.marginals(model)[1].tolist() == [0.5, 0.5]
    table[0, 0] = math.log(5)
    assert dbcg.marginals(model)[1].tolist() == pytest.approx([0.75, 0.25])


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1e6)
    for length in range(100, 130):
        dbcg.marginals(chain(torch.zeros(length, 2), torch.eye(2)))
    assert 0 < cache.CACHE.bytes <= 1e6 and len(cache.CACHE._entries) < 30
