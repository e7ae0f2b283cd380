"""Evidence and tables in the containers that users hold them in."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import (
    noisy_copy,
)

import dbcg_torch as dbcg

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
ROWS = [[0.9, 0.1], [0.2, 0.8]]


def network(prior=(0.7, 0.3), rows=ROWS, states=("no", "yes")):
    return dbcg.bayesian_network(
        [dbcg.Node("A", states, prior), dbcg.Node("B", states, rows, parents=["A"])]
    )


def probability(evidence, model=None):
    return dbcg.log_partition(model or network(), evidence).exp().flatten().tolist()


def masked_tensor(values, mask):
    return torch.masked.masked_tensor(torch.tensor(values), ~torch.tensor(mask))


@pytest.mark.parametrize("masked", [np.ma.masked_array, masked_tensor])
def test_masked_entries_are_unobserved(masked):
    assert probability(masked([[0, 1]], [[True, False]])) == pytest.approx([0.31])
    for states in ([0, 0], [99, 0], [False, False]):
        evidence = {"A": masked(states, [True, False]), "B": "yes"}
        assert probability(evidence) == pytest.approx([0.31, 0.07])
    likelihoods = masked([[math.nan, 0.0], [1.0, 0.0]], [[True, True], [False, False]])
    assert probability({"A": likelihoods, "B": "yes"}) == pytest.approx([0.31, 0.07])
    with pytest.raises(dbcg.InputError, match="mask all of a row"):
        probability({"A": masked([0.5, 0.5], [True, False])})
    with pytest.raises(dbcg.InputError, match="masked entries"):
        dbcg.Factor([0], masked([0.5, 0.5], [True, False]))
    with pytest.raises(dbcg.InputError, match="out of range"):
        network().log_score(masked([0, 1], [True, False]))


def test_one_row_of_a_masked_array_of_unsigned_integers():
    row = np.ma.masked_array(np.array([0, 1], np.uint8), [True, False])
    assert probability(row) == probability(dict(zip("AB", row, strict=True)))
    assert probability(row) == pytest.approx([0.31])
    assert network().to_frame(row).isna().values.tolist() == [[True, False]]


@pytest.mark.parametrize("bools", [np.array, torch.tensor, list])
def test_bools_are_refused_where_they_could_mean_something_else(bools):
    three = dbcg.Model([3], [])
    for values in ([True, False, True], [True, False]):
        with pytest.raises(dbcg.InputError, match=r"ambiguous.*'one of these'"):
            dbcg.marginals(three, {0: bools(values)})
    evidence = {"B": bools([True, False, True])}
    assert probability(evidence) == pytest.approx([0.31, 0.69, 0.31])
    for states in (("yes", "no"), (True, False), ("1", "0")):
        with pytest.raises(dbcg.InputError, match="ambiguous"):
            probability(evidence, network(states=states))


def test_whole_rows_of_bools_follow_the_same_rule():
    rows = np.array([[False, True]])
    assert probability(rows) == pytest.approx([0.07])
    with pytest.raises(dbcg.InputError, match="ambiguous"):
        probability(rows, network(states=("True", "False")))


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "view",
    [
        lambda array: array[::-1].copy()[::-1],
        lambda array: array.astype(array.dtype.newbyteorder()),
        np.asfortranarray,
        read_only,
    ],
)
def test_an_array_in_any_layout_is_read_as_its_copy(view):
    model, rows = network(view(np.array([0.7, 0.3])), view(np.array(ROWS))), [[-1, 1], [0, 1]]
    assert probability(view(np.array(rows)), model) == pytest.approx([0.31, 0.07])
    assert probability({"B": view(np.array([1, 0]))}) == pytest.approx([0.31, 0.69])
    assert probability({"B": view(np.array([0.0, 1.0]))}) == pytest.approx([0.31])
    states = view(np.array([[0, 1], [1, 1]]))
    assert model.log_score(states).exp().tolist() == pytest.approx([0.07, 0.24])
    assert model.to_frame(states)["A"].tolist() == ["no", "yes"]
    stack = dbcg.FactorStack(view(np.array([[0, 1], [1, 0]])), view(np.eye(2)))
    assert dbcg.Model([2, 2], [stack]).log_score(states).tolist() == [0, 2]


def test_a_gradient_at_a_probability_of_zero_comes_with_a_warning(recwarn):
    def gradient(value):
        p = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        log_z = dbcg.log_partition(network(torch.stack([p, 1 - p])), {"B": "no"})
        return float(torch.autograd.grad(log_z, p)[0])

    assert gradient(1e-30) == pytest.approx(3.5)
    probability({"B": [0.0, 1.0]}, network((0.0, 1.0)))
    assert not recwarn
    with pytest.warns(match="node 'A' has an entry of exactly 0"):
        gradient(0.0)
    with pytest.warns(match="variable 'B' has an entry of exactly 0"):
        probability({"B": torch.tensor([0.0, 1.0], requires_grad=True)})


def test_all_forms_of_evidence_agree():
    forms = [
        [{1: 1}, {}],
        {1: torch.tensor([1, -1])},
        torch.tensor([[-1, 1], [-1, -1]]),
        {1: torch.tensor([[0.0, 1.0], [1.0, 1.0]])},
    ]
    for evidence in forms:
        assert dbcg.marginals(noisy_copy(), evidence)[0][:, 1].tolist() == pytest.approx(
            [24 / 38, 0.3]
        )


def test_a_set_means_one_of_its_states():
    model = dbcg.bayesian_network([dbcg.Node("Age", ["young", "mid", "old"], [0.5, 0.3, 0.2])])
    result = dbcg.marginals(model, [{"Age": {"mid", "old"}}, {"Age": frozenset([0])}])
    np.testing.assert_allclose(result["Age"], [[0, 0.6, 0.4], [1, 0, 0]])
    np.testing.assert_allclose(result.log_z.exp(), [0.5, 0.5])
    for wrong, cause in ((set(), "empty set"), ({"new"}, "no state"), (["mid"], "or a set for")):
        with pytest.raises(dbcg.InputError, match=cause):
            dbcg.marginals(model, {"Age": wrong})


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_weights_by_name_serve_as_soft_evidence_and_as_an_intervention(form):
    dose = dbcg.Node("Dose", ["none", "low", "high"], [0.5, 0.3, 0.2])
    model, weights = dbcg.bayesian_network([dose]), {"Dose": form({"high": 0.75, "low": 0.25})}
    assert dbcg.marginals(model, weights)[0].tolist() == pytest.approx([0, 1 / 3, 2 / 3])
    assert dbcg.marginals(model.do(weights))[0].tolist() == pytest.approx([0, 0.25, 0.75])
    with pytest.raises(dbcg.InputError, match="no state 'hihg'"):
        dbcg.marginals(model, {"Dose": form({"hihg": 1.0})})


def test_weights_by_name_keep_their_batch_and_gradient():
    weight = torch.tensor([1.0, 3.0], requires_grad=True)
    dbcg.log_partition(dbcg.Model([2], []), {0: {1: weight, 0: 1}}).sum().backward()
    assert weight.grad.tolist() == pytest.approx([1 / 2, 1 / 4])


@pytest.mark.parametrize("evidence", [{0: np.array([-1, 1])}, torch.tensor([[-1, -1], [1, -1]])])
def test_spins_given_by_value_get_a_warning_with_both_readings(evidence):
    with pytest.warns(UserWarning, match="unobserved.* named '-1'"):
        result = dbcg.marginals(dbcg.ising(1.0, edges=[(0, 1)]), evidence)
    assert result[0][:, 1].tolist() == pytest.approx([0.5, 1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "evidence",
    [
        {0: np.ma.masked_array([0, 1], [True, False])},
        torch.tensor([[-1, -1], [1, -1], [0, 1]]),
        pd.DataFrame({0: [None, "+1"]}),
    ],
)
def test_gaps_that_cannot_be_spins_get_none(evidence):
    result = dbcg.marginals(dbcg.ising(1.0, edges=[(0, 1)]), evidence)
    assert result[0][:2, 1].tolist() == pytest.approx([0.5, 1])
