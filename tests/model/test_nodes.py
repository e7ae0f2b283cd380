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
