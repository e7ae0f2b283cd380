"""Networks over time, against the same networks written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from builders import COAT, FIRST_RAIN, NO_YES, RAIN, randn, weather
from oracle import assert_marginals, enumerate_model

import dbcg_torch as dbcg
from dbcg_torch import Node


def test_two_days_of_coats():
    result = dbcg.marginals(weather(100), {"Coat[0]": "yes", "Coat[1]": "yes"})
    assert float(result["Rain[1]"][1]) == pytest.approx(0.883, abs=5e-4) and result.exact


def tangled(tables, steps):
    """Unrolled, and by hand. B looks back at both nodes, and A at the B of its own step."""
    abc, (a, b, first) = ["x", "y", "z"], tables
    nodes = [Node("A", NO_YES, a, ["B"]), Node("B", abc, b, ["B[-1]", "A[-1]"])]
    by_hand = [Node("A[0]", NO_YES, a, ["B[0]"]), Node("B[0]", abc, first)]
    for t in range(1, steps):
        before = [f"B[{t - 1}]", f"A[{t - 1}]"]
        by_hand += [Node(f"A[{t}]", NO_YES, a, [f"B[{t}]"]), Node(f"B[{t}]", abc, b, before)]
    return dbcg.unroll(nodes, [Node("B", abc, first)], steps), dbcg.bayesian_network(by_hand)


def logits(seed, batch=()):
    shapes = (3, 2), (*batch, 3, 2, 3), (3,)
    return [randn(seed + n, *shape).requires_grad_() for n, shape in enumerate(shapes)]


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_it_is_the_network_written_out(steps, seed):
    model, by_hand = tangled([each.detach().softmax(-1) for each in logits(seed)], steps)
    assert model.variables == by_hand.variables
    assert all(model.parents(name) == by_hand.parents(name) for name in model.variables)
    assert_marginals(dbcg.marginals(model, {0: 1}), enumerate_model(by_hand, {0: 1}))


def test_the_gradients_of_shared_tables_add_up_in_a_batch(seed):
    leaves, seen = logits(seed, [5]), {"A[0]": "yes", "A[2]": "no", "B[3]": {"x", "z"}}
    values = [dbcg.log_partition(m, seen) for m in tangled([x.softmax(-1) for x in leaves], 4)]
    assert values[0].shape == (5,)
    torch.testing.assert_close(*values)
    gradients = (torch.autograd.grad(each.sum(), leaves, retain_graph=True) for each in values)
    torch.testing.assert_close(*gradients)


def test_a_noisy_node_may_look_back():
    fire = dbcg.NoisyOr("Fire", NO_YES, {"Fire[-1]": 0.5, "Spark": 0.2})
    nodes = [fire, Node("Spark", NO_YES, [0.5, 0.5])]
    model = dbcg.unroll(nodes, [Node("Fire", NO_YES, [0, 1])], 3)
    second = 1 - 0.5 * 0.9
    expected = [1, second, 1 - (1 - 0.5 * second) * 0.9]
    assert dbcg.marginals(model).over_time("Fire")[:, 1].tolist() == pytest.approx(expected)
    assert model.parents("Fire[2]") == ("Fire[1]", "Spark[2]")


def test_it_is_pickled_and_saved_with_its_parents(tmp_path):
    dbcg.save(weather(3), tmp_path / "weather.xmlbif")
    for model in pickle.loads(pickle.dumps(weather(3))), dbcg.load(tmp_path / "weather.xmlbif"):
        assert model.parents("Rain[2]") == ("Rain[1]",)
        found = (dbcg.marginals(m, {"Coat[1]": 1}).over_time("Rain") for m in (model, weather(3)))
        torch.testing.assert_close(*found)


def rain_with(parents, name="Rain"):
    return Node(name, NO_YES, np.full([2] * (len(parents) + 1), 0.5), parents)


@pytest.mark.parametrize(
    ("nodes", "first", "steps", "cause"),
    [
        ([RAIN, COAT], [], 5, r"'Rain' has the parent 'Rain\[-1\]'.*put a node 'Rain'"),
        ([RAIN], [RAIN], 5, "no step comes before step 0; drop it from first"),
        ([rain_with(["Coat"]), COAT], [], 5, "cycle within a step: '(Rain|Coat)', '(Rain|Coat)'"),
        ([RAIN, COAT], [rain_with(["Coat"])], 5, "cycle within step 0: .*'Coat'"),
        ([RAIN], [FIRST_RAIN, COAT], 5, "first has a node 'Coat', which is not among"),
        ([RAIN], [FIRST_RAIN] * 2, 5, "two nodes named 'Rain'"),
        ([RAIN], [Node("Rain", ["yes", "no"], [0.5, 0.5])], 5, "'Rain' needs its later states"),
        ([rain_with(["Rain[-2]"])], [FIRST_RAIN], 5, r"only \[-1\] looks back"),
        ([rain_with(["Sun[-1]"])], [FIRST_RAIN], 5, "unknown parent.*'Sun'"),
        ([rain_with(["Rain[-1]"] * 2)], [FIRST_RAIN], 5, "repeats a parent"),
        ([rain_with([], "Rain[-1]")], [], 5, "named as if"),
        ([Node("Rain", NO_YES, [[1, 0], [1, 1]], "Rain[-1]")], [FIRST_RAIN], 1, r"Rain\[-1\]=yes"),
        ([RAIN], FIRST_RAIN, 5, "first must be a list"),
        ([], [], 5, "one dbcg.Node or more"),
        *(([RAIN], [FIRST_RAIN], steps, "steps must be") for steps in (0, 2.0, True)),
        ([RAIN], [FIRST_RAIN], 10**12, "the limit is"),
    ],
)
def test_a_wrong_network_is_named(nodes, first, steps, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.unroll(nodes, first, steps)


def test_frames_become_evidence_and_marginals_come_back_over_time():
    model, days = weather(4), pd.DataFrame({"Coat": ["yes", None, "no"], "Rain": [None, "no", ""]})
    rows = [{"Coat[0]": "yes", "Rain[1]": "no", "Coat[2]": "no"}, {"Coat[0]": "yes"}]
    expected = dbcg.marginals(model, rows)
    expected = torch.stack([expected[f"Rain[{step}]"] for step in range(4)], 1)
    for frames, wanted in ((days, expected[0]), ([days, days["Coat"][:1]], expected)):
        result = dbcg.marginals(model, dbcg.evidence_over_time(model, frames))
        torch.testing.assert_close(result.over_time("Rain"), wanted)


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (pd.DataFrame({"Coat": ["no"] * 3}), "3 rows, and the model 2 steps"),
        (pd.DataFrame({"Hat": ["no"]}), "column 'Hat'.*'Rain', 'Coat'"),
        ([pd.DataFrame({"Coat": ["no", each]}) for each in ("no", "maybe")], "frame 1: row 1"),
        ("Coat", "is a pandas frame"),
    ],
)
def test_a_wrong_frame_is_named(frames, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.evidence_over_time(weather(2), frames)


def test_only_the_nodes_of_a_network_over_time_have_steps():
    with pytest.raises(dbcg.InputError, match=r"no node 'Rain\[0\]'; valid names: 'Rain', 'Coat'"):
        dbcg.marginals(weather(2)).over_time("Rain[0]")
    with pytest.raises(dbcg.InputError, match="no network over time"):
        dbcg.marginals(dbcg.bayesian_network([FIRST_RAIN])).over_time("Rain")


@pytest.mark.parametrize(
    ("index", "remedy"),
    [
        ([0, 2], "reindex"),
        ([1, 0], "reindex"),
        (pd.to_datetime(["2020-02", "2020-01"]), "sort_index"),
    ],
)
def test_an_index_that_disagrees_with_the_positions_gets_a_warning(index, remedy):
    frame = pd.DataFrame({"Coat": ["yes", "no"]}, index)
    with pytest.warns(UserWarning, match=f"by their position.*{remedy}.*reset_index"):
        assert dbcg.evidence_over_time(weather(3), frame)[1::2].tolist() == [1, 0, -1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "index", [[2020, 2021], ["b", "a"], pd.to_datetime(["2020-01", "2020-05"])]
)
def test_another_index_gets_none(index):
    frame = pd.DataFrame({"Coat": ["yes", None], "Rain": None}, index)
    assert dbcg.evidence_over_time(weather(2), frame).tolist() == [-1, 1, -1, -1]
