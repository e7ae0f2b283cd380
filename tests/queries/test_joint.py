"""The joint distribution of a few variables."""

import numpy as np
import pytest
from oracle import assert_frequencies, complete_model, enumerate_model, random_model

import dbcg_torch as dbcg


def test_joint_is_in_the_order_given_and_batched(seed):
    model, rows = random_model(seed), [{}, {4: 0}]
    for row, table in zip(rows, dbcg.joint(model, [5, 0, 4], rows), strict=True):
        np.testing.assert_allclose(table, enumerate_model(model, row).marginal(5, 0, 4), atol=1e-9)


def test_joint_is_sampled_when_it_must_be(seed):
    model, options = complete_model(seed), {"method": "gibbs", "chains": 4096, "seed": seed}
    table = dbcg.joint(model, [6, 1], sweeps=100, **options)
    assert_frequencies(table, enumerate_model(model).marginal(6, 1), 4096)
    with pytest.warns(dbcg.ConvergenceWarning):
        dbcg.joint(model, [6, 1], sweeps=2, **options)


def test_a_joint_too_large_is_refused():
    with pytest.raises(dbcg.BudgetError, match="60 variables"):
        dbcg.joint(dbcg.Model([2] * 60, []), range(60))


def test_evidence_in_the_place_of_the_variables_is_refused():
    model = dbcg.Model([2, 2], [])
    with pytest.raises(dbcg.InputError, match="evidence="):
        dbcg.joint(model, {0: 1})
    with pytest.raises(dbcg.InputError, match="evidence="):
        dbcg.most_probable(model, None, {0: 1})
