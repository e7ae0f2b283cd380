"""`Model.do`, against pgmpy's causal queries and the adjustment formula."""

import pickle

import numpy as np
import pytest
import torch
from builders import NO_YES, randn, weather
from oracle import noisy_copy

import dbcg_torch as dbcg
from dbcg_torch import Node

FAMILIES = {"Z": [], "X": ["Z"], "M": ["X"], "Y": ["M", "Z", "X"], "W": ["Y", "Z"]}


def confounded(seed, batch=()):
    """The network, and the logits of its tables."""
    logits = {
        name: randn(seed + n, *batch, *[2] * len(parents), 2).requires_grad_()
        for n, (name, parents) in enumerate(FAMILIES.items())
    }
    nodes = [Node(name, NO_YES, logits[name].softmax(-1), FAMILIES[name]) for name in FAMILIES]
    return dbcg.bayesian_network(nodes), logits


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("done", "seen"),
    [({"X": "yes"}, {}), ({"M": "no"}, {}), ({"X": "yes"}, {"Z": "no"})],
)
def test_it_agrees_with_pgmpy(done, seen, tmp_path, seed):
    readwrite, inference = map(pytest.importorskip, ("pgmpy.readwrite", "pgmpy.inference"))
    model, _ = confounded(seed)
    dbcg.save(model, tmp_path / "model.bif")
    peer = inference.CausalInference(readwrite.BIFReader(tmp_path / "model.bif").get_model())
    expected = peer.query(["Y"], do=done, evidence=seen, show_progress=False).values
    np.testing.assert_allclose(dbcg.marginals(model.do(done), seen)["Y"].detach(), expected)


def test_batches_and_gradients_follow_the_adjustment_formula(seed):
    model, logits = confounded(seed, [3])
    z, m, y, w = (logits[name].softmax(-1) for name in "ZMYW")
    joint = torch.einsum("bz,bxm,bmzxy,byz->xby", z, m, y, w[..., 1])
    expected = joint / joint.sum(-1, keepdim=True)
    found = dbcg.marginals(model.do({"X": torch.tensor([[0], [1]]).int()}), {"W": "yes"})["Y"]
    torch.testing.assert_close(found, expected)
    leaves = [logits[name] for name in "ZMYW"]
    torch.testing.assert_close(
        *(
            torch.autograd.grad(p[..., 0].sum(), leaves, retain_graph=True)
            for p in (found, expected)
        )
    )


def test_a_distribution_sets_the_variable_at_random(seed):
    model, share = confounded(seed)[0], torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    no, yes = dbcg.marginals(model.do({"X": np.arange(2)}))["Y"][:, 1]
    found = dbcg.marginals(model.do({"X": torch.stack([1 - share, share])}))["Y"][1]
    torch.testing.assert_close(found, 0.7 * no + 0.3 * yes)
    torch.testing.assert_close(torch.autograd.grad(found, share)[0], yes - no)


def test_the_original_is_left_alone_and_a_pickle_keeps_the_cut():
    model = weather(4)
    before = dbcg.marginals(model).over_time("Rain")
    done = pickle.loads(pickle.dumps(model.do({"Rain[2]": "no"}).do({"Rain[2]": "yes", 1: 0})))
    assert [done.parents(f"Rain[{t}]") for t in (1, 2, 3)] == [("Rain[0]",), (), ("Rain[2]",)]
    assert dbcg.marginals(done).over_time("Rain")[:, 1].tolist() == pytest.approx(
        [0.5, 0.5, 1, 0.7]
    )
    assert model.parents("Rain[2]") == ("Rain[1]",) and done._set == {1, 4} and not model._set
    assert torch.equal(dbcg.marginals(model).over_time("Rain"), before)


def test_a_noisy_node_can_be_set_and_the_batch_stays():
    fever = dbcg.NoisyOr("Fever", NO_YES, {"Flu": torch.tensor([0.5, 0.9])})
    model = dbcg.bayesian_network([Node("Flu", NO_YES, [0.9, 0.1]), fever]).do({"Fever": "yes"})
    np.testing.assert_allclose(dbcg.marginals(model)["Flu"], [[0.9, 0.1]] * 2)
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="Fever=no"):
        dbcg.marginals(model, {"Fever": "no"})


@pytest.mark.parametrize(
    ("interventions", "cause"),
    [
        ({"Sun[0]": "yes"}, "no variable"),
        ({"Rain[0]": "maybe"}, "no state 'maybe'"),
        ({"Rain[0]": "yes", 0: "no"}, "given twice"),
        ({"Rain[0]": {"yes", "no"}}, "a name or an index"),
        ([{"Rain[0]": "yes"}], "takes a mapping"),
        *(({"Rain[0]": v}, "must be a state") for v in ([0.5, 0.6], [0, 1], torch.tensor([-1]))),
    ],
)
def test_a_wrong_intervention_is_named(interventions, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        weather(2).do(interventions)


def test_a_model_without_parents_is_refused():
    with pytest.raises(dbcg.InputError, match="do needs a Bayesian network"):
        noisy_copy().do({0: 1})
