"""Impossible evidence: naming it, and marking its rows."""

import math

import pandas as pd
import pytest
import torch
from builders import clinic
from oracle import (
    from_tables,
)

import dbcg_torch as dbcg

EVERY_METHOD = pytest.mark.parametrize(
    "method", ["auto", "gibbs", "sbg", "sbcg", "dbcg", "annealed"]
)
SAME, DIFFERENT = [[1.0, 0.0], [0.0, 1.0]], [[0.0, 1.0], [1.0, 0.0]]


@EVERY_METHOD
def test_impossible_evidence_names_what_conflicts(method):
    model = from_tables([2] * 3, {(0, 1): SAME, (2,): [1, 1]}, variables=["A", "B", "C"])
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="impossible: A=0 together with B=1 has"):
        dbcg.marginals(model, {"A": 0, "B": 1, "C": 0}, method=method, sweeps=5)


@EVERY_METHOD
def test_a_contradiction_that_pruning_misses_is_found(method):
    odd_ring = from_tables([2] * 3, dict.fromkeys([(0, 1), (1, 2), (2, 0)], DIFFERENT))
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="the model is impossible"):
        dbcg.marginals(odd_ring, method=method, sweeps=5)


@pytest.mark.parametrize("options", [{}, {"method": "annealed", "sweeps": 20}])
def test_impossible_rows_are_named_or_marked(options):
    table = torch.tensor([[1.0, 0.0], [0.2, 0.8]], requires_grad=True)
    model = clinic(table)
    frame = pd.DataFrame({"Test": "pos", "Ill": ["no", None, "no"]}, ["ann", "bob", "cy"])
    with pytest.raises(dbcg.ImpossibleEvidenceError, match=r"row 'ann' of the batch.*row 'cy'"):
        dbcg.marginals(model, frame, **options)
    options = options | {"impossible": "mark"}
    result = dbcg.marginals(model, frame, **options)
    assert result.impossible.tolist() == [True, False, True]
    assert result["Ill"].tolist() == [[0, 0], [0, 1], [0, 0]]
    assert result.to_frame().loc["cy"].impossible.all()
    log_z = dbcg.log_partition(model, frame, **options)
    assert log_z.tolist() == pytest.approx([-math.inf, math.log(0.008), -math.inf])
    assert torch.autograd.grad(log_z[1], table)[0].flatten().tolist() == pytest.approx(
        [0, 0, 0, 1.25]
    )
    assert dbcg.most_probable(model, frame, **options)["Ill"] == [None, "yes", None]
    assert dbcg.sample(model, 1, frame, **options).tolist() == [[[-1, -1], [1, 1], [-1, -1]]]
    assert dbcg.marginals(model, frame.loc["ann"], **options).impossible


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_an_impossible_row_of_a_batch_is_named(method):
    model = from_tables([2, 2], {(0, 1): [[1.0, 0.0], [0.0, 1.0]]})
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1 of the batch"):
        dbcg.marginals(model, [{}, {0: 0, 1: 1}], method=method, sweeps=5)
