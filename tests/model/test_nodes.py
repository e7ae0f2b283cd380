"""Bayesian networks built by name."""

import pickle

import numpy as np
import pytest
import torch
from builders import ILL, ILL_IF_POSITIVE, TEST, clinic
from oracle import noisy_copy

import dbcg_torch as dbcg
from dbcg_torch import Node


def test_a_built_network_answers_and_knows_its_parents():
    model = pickle.loads(pickle.dumps(clinic())).to(torch.float64)
    assert float(dbcg.marginals(model, {"Test": "pos"})["Ill"][1]) == pytest.approx(ILL_IF_POSITIVE)
    assert model.parents("Test") == ("Ill",) and model.parents("Ill") == ()
    with pytest.raises(dbcg.InputError, match="not a Bayesian network"):
        noisy_copy().parents(0)


def test_tensors_keep_their_gradients_and_batch_axes():
    table = torch.tensor([TEST, [[1.0, 0.0], [0.5, 0.5]]], requires_grad=True)
    positive = dbcg.log_partition(clinic(table), {"Test": "pos"}).exp()
    assert positive.tolist() == pytest.approx([0.107, 0.005])
    positive.sum().backward()
    assert (
        table.grad[0, :, 1].tolist() == pytest.approx([0.99, 0.01]) and table.grad.isfinite().all()
    )


@pytest.mark.parametrize(
    ("node", "message"),
    [
        (Node("T", ["a", "b"], TEST, ["Il"]), "'T' has an unknown parent.*'Ill'"),
        (Node("T", ["a", "b"], TEST, ["T"]), "cycle: 'T'"),
        (Node("T", ["a", "b"], [0.5, 0.5], ["Ill"]), r"'T' has shape \(2,\), and needs \(2, 2\)$"),
        (Node("T", [1, 2, 3], np.full((3, 2), 1 / 3), ["Ill"]), "'T' has shape.*transposed"),
        (Node("T", ["a", "b"], np.transpose(TEST), ["Ill"]), "Ill=no that sums to 1.1.*transposed"),
        (Node("T", ["a", "b"], [0.5, 0.6]), "'T' has a row that sums to 1.1, not 1$"),
        (Node("T", ["a", "b"], [1.5, -0.5]), "'T' has a negative"),
        (ILL, "two nodes named 'Ill'"),
    ],
)
def test_a_wrong_node_is_named(node, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.bayesian_network([ILL, node])


@pytest.mark.parametrize("states", [("yes", "no"), (True, False), ("Present", "Absent")])
@pytest.mark.parametrize(("cause_is_turned", "node_is_turned"), [(1, 0), (0, 1), (1, 1)])
def test_a_noisy_or_follows_names_that_put_on_first(states, cause_is_turned, node_is_turned):
    own = [states if turned else states[::-1] for turned in (cause_is_turned, node_is_turned)]
    cause = dbcg.Node("Cause", own[0], [0.1, 0.9] if cause_is_turned else [0.9, 0.1])
    with pytest.warns(UserWarning, match="follows them"):
        model = dbcg.bayesian_network([cause, dbcg.NoisyOr("Sign", own[1], {"Cause": 0.8})])
    assert dbcg.marginals(model)["Sign"][1 - node_is_turned].item() == pytest.approx(0.08)
    assert dbcg.log_partition(model, {"Sign": str(states[0])}).exp().item() == pytest.approx(0.08)


@pytest.mark.parametrize("causes", [2, 12])
@pytest.mark.parametrize("seen", ["no", "yes"])
def test_a_cause_or_leak_of_0_gets_the_gradient_of_0_that_the_warning_promises(causes, seen):
    chances = torch.tensor([0.0, 0.5, 0.0], dtype=torch.float64, requires_grad=True)
    nodes = [dbcg.Node(f"d{n}", ["no", "yes"], [0.5, 0.5]) for n in range(causes)]
    given = {node.name: 0.0 for node in nodes} | {"d0": chances[0], "d1": chances[1]}
    with pytest.warns(UserWarning, match="taken as 0"):
        sign = dbcg.NoisyOr("Sign", ["no", "yes"], given, chances[2])
        model = dbcg.bayesian_network([*nodes, sign])
    dbcg.log_partition(model, {"Sign": seen}).backward()
    assert chances.grad.tolist() == pytest.approx([0, 2 if seen == "yes" else -2 / 3, 0])
