"""Sequences of many lengths and filtering, against models that are only as long as the data."""

import pickle

import pandas as pd
import pytest
import torch
from builders import NO_YES, randn, weather

import dbcg_torch as dbcg

STEPS, LENGTHS = 7, [7, 3, 1, 4, 3]


def chances(seed, *shape):
    return (1.5 * randn(seed, *shape)).softmax(-1).requires_grad_()


def hidden_markov(seed, *batch):
    nodes = [dbcg.Node("Z", ["a", "b", "c"], chances(seed, *batch, 3, 3), ["Z[-1]"])]
    nodes.append(dbcg.Node("X", NO_YES, chances(seed + 1, *batch, 3, 2), ["Z"]))
    return nodes, [dbcg.Node("Z", nodes[0].states, chances(seed + 2, 3))]


def coupled(seed):
    """What is seen has two parents and a child."""
    nodes, first = hidden_markov(seed)
    nodes[1] = dbcg.Node("X", NO_YES, chances(seed + 3, 2, 3, 2), ["X[-1]", "Z"])
    return nodes, [*first, dbcg.Node("X", NO_YES, chances(seed + 4, 3, 2), ["Z"])]


def noisy(seed):
    nodes = [dbcg.Node("Z", NO_YES, chances(seed, 2, 2), ["Z[-1]"])]
    nodes.append(dbcg.NoisyOr("X", NO_YES, {"Z": 0.7, "Z[-1]": 0.35}, 0.1))
    return nodes, [
        dbcg.Node("Z", NO_YES, chances(seed + 2, 2)),
        dbcg.NoisyOr("X", NO_YES, {"Z": 0.6}, 0.2),
    ]


NETWORKS = hidden_markov, coupled, noisy


def data(seed, is_soft):
    """With a gap in the first sequence."""
    if is_soft:
        return randn(seed, len(LENGTHS), STEPS, 2).exp()
    seen = (randn(seed, len(LENGTHS), STEPS) > 0).long()
    seen[0, 2] = -1
    return seen


def alone(network, seen, length):
    return dbcg.unroll(*network, length), {f"X[{step}]": seen[step] for step in range(length)}


def together(network, seen):
    model = dbcg.unroll(*network, STEPS)
    return model, dbcg.evidence_over_time(model, {"X": seen}, lengths=LENGTHS)


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("make", NETWORKS)
class TestEachSequenceEndsWithItsData:
    def test_log_z_and_its_gradient(self, make, is_soft, seed):
        network, seen = make(seed), data(seed, is_soft)
        found = dbcg.log_partition(*together(network, seen))
        each = zip(seen, LENGTHS, strict=True)
        expected = torch.stack([dbcg.log_partition(*alone(network, *pair)) for pair in each])
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(
            *(torch.autograd.grad(z.sum(), network[0][0].table) for z in (found, expected))
        )

    def test_the_best_paths_and_their_continuations(self, make, is_soft, seed):
        network, seen = make(seed), data(seed, is_soft)
        model, evidence = together(network, seen)
        best, second = dbcg.most_probable(model, evidence), dbcg.top_states(model, 2, evidence)[1]
        assert best.exact and best.over_time("Z").shape == (len(LENGTHS), STEPS)
        for row, length in enumerate(LENGTHS):
            short, own = alone(network, seen[row], length)
            expected = dbcg.top_states(short, 2, own)
            for found, truth in zip((best, second), expected, strict=True):
                torch.testing.assert_close(found.log_score[row], truth.log_score)
                start = dict(enumerate(found.states[row, : 2 * length].tolist()))
                torch.testing.assert_close(
                    model.log_score(found.states[row]), dbcg.most_probable(model, start).log_score
                )
            assert best.states[row, : 2 * length].equal(expected[0].states)

    def test_the_best_state_of_some_nodes(self, make, is_soft, seed):
        network, seen = make(seed), data(seed, is_soft)
        best = dbcg.most_probable(*together(network, seen), ["Z[5]", "Z[1]"])
        for row, length in enumerate(LENGTHS):
            short, own = alone(network, seen[row], length)
            asked = [name for name in best if name in short.variables]
            expected = (
                dbcg.most_probable(short, own, asked).log_score
                if asked
                else dbcg.log_partition(short, own)
            )
            torch.testing.assert_close(best.log_score[row], expected)
        assert (best.states >= 0).all()

    def test_filtering_sees_no_later_step(self, make, is_soft, seed):
        network, seen = make(seed), data(seed, is_soft)
        model, evidence = together(network, seen)
        found = dbcg.filtered(model, evidence)
        torch.testing.assert_close(found.log_z, dbcg.log_partition(model, evidence))
        for row, length in enumerate(LENGTHS):
            for step in range(STEPS):
                expected = dbcg.marginals(
                    model, alone(network, seen[row], min(step + 1, length))[1]
                )
                for node in "ZX":
                    torch.testing.assert_close(
                        found.over_time(node)[row, step], expected[f"{node}[{step}]"]
                    )


@pytest.mark.parametrize("batch", [(), (2, 1)])
def test_marginals_forecast_as_the_plain_query_does(batch, seed):
    with torch.no_grad():
        model, evidence = together(hidden_markov(seed, *batch), data(seed, False))
        found, expected = (
            dbcg.marginals(model, evidence, factor_marginals=each) for each in (False, True)
        )
    for each in (found, pickle.loads(pickle.dumps(found))):
        torch.testing.assert_close(
            [each.over_time("X"), *each.values(), each.log_z],
            [expected.over_time("X"), *expected.values(), expected.log_z],
        )
    torch.testing.assert_close(dbcg.log_partition(model, evidence), expected.log_z)
    torch.testing.assert_close(dbcg.filtered(model, evidence).log_z, expected.log_z)


def test_filtering_follows_interventions_and_a_wide_interface(monkeypatch, seed):
    model, seen = weather(9).do({"Rain[4]": "yes"}), {"Coat[2]": 1, "Coat[6]": 0, "Coat[8]": 1}
    scanned = dbcg.filtered(model, seen)
    monkeypatch.setattr("dbcg_torch._learning.filtered._SCANNED", 0)
    torch.testing.assert_close([*scanned.values()], [*dbcg.filtered(model, seen).values()])
    torch.testing.assert_close(scanned["Rain[8]"], dbcg.marginals(model, seen)["Rain[8]"])


def test_logs_cannot_underflow_and_keep_their_gradient():
    rain = dbcg.Node("Rain", NO_YES, [[1, 0], [0.5, 0.5]], ["Rain[-1]"])
    model = dbcg.unroll([rain], [dbcg.Node("Rain", NO_YES, [1, 0])], 4)
    logs = torch.tensor([[0, 0], [-9000, -10], [0, 0.0]], requires_grad=True)
    evidence = dbcg.evidence_over_time(model, {"Rain": dbcg.LogLikelihood(logs)})
    for log_z in (dbcg.log_partition(model, evidence), dbcg.filtered(model, evidence).log_z):
        assert log_z == -9000
        assert torch.autograd.grad(log_z, logs, retain_graph=True)[0].tolist() == [[1, 0]] * 3
    assert dbcg.log_partition(model, [{"Rain[1]": dbcg.LogLikelihood(logs[1])}]) == -9000


def test_frames_end_with_their_rows_and_empty_sequences_score_nothing():
    model, frames = weather(5), [pd.DataFrame({"Coat": ["yes"] * n}) for n in (2, 4)]
    evidence = dbcg.evidence_over_time(model, frames=frames, lengths=[0, 4])
    expected = dbcg.most_probable(weather(4), {f"Coat[{n}]": "yes" for n in range(4)})
    assert dbcg.most_probable(model, evidence).log_score.tolist() == pytest.approx(
        [0, float(expected.log_score)]
    )


def test_an_impossible_sequence_is_named_or_marked():
    sure = dbcg.Node("Rain", NO_YES, [[1, 0], [0, 1]], ["Rain[-1]"])
    model = dbcg.unroll([sure], [dbcg.Node("Rain", NO_YES, [0.5, 0.5])], 4)
    evidence = dbcg.evidence_over_time(model, {"Rain": [[1, 1, 1], [1, 0, -1]]})
    for query in (dbcg.log_partition, dbcg.most_probable, dbcg.marginals, dbcg.filtered):
        with pytest.raises(dbcg.ImpossibleEvidenceError, match=r"row 1.*Rain"):
            query(model, evidence)
    best = dbcg.most_probable(model, evidence, impossible="mark")
    assert best.states.tolist() == [[1] * 4, [-1] * 4] and best.log_score[1] == -torch.inf


@pytest.mark.parametrize(
    ("rows", "lengths", "message"),
    [
        ({"Coat": [0, 2]}, None, "states 0 to 1"),
        ({"Coat": [0.0, 1.0, 0.0]}, None, "integer states of shape"),
        ({"Coat": [0] * 4}, None, "has 4 steps"),
        ({"Coat": [[0, 1]]}, [3], "a length is 3"),
        ({"Coat": [[0, 1]] * 2}, [1, 1, 1], "do not broadcast"),
        ({"Coat": [0, 1]}, 1.5, "whole numbers"),
        ({"Coat": dbcg.LogLikelihood([[0, torch.nan]])}, None, "NaN"),
        ({"Cot": [0]}, None, "no node 'Cot'"),
    ],
)
def test_bad_data_is_named(rows, lengths, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.evidence_over_time(weather(3), rows, lengths)


def test_a_table_that_no_sequence_reaches_has_a_gradient_of_zero():
    nodes, first = hidden_markov(0)
    model = dbcg.unroll(nodes, first, 3)
    log_z = dbcg.log_partition(model, dbcg.evidence_over_time(model, {"X": [1]}))
    assert not torch.autograd.grad(log_z, nodes[0].table)[0].any()


def test_steps_that_are_not_linked_and_a_node_that_is_always_set():
    model = weather(3).do({f"Rain[{step}]": [0.3, 0.7] for step in range(3)})
    for seen in ([1, 0], [1, 0, 0]):
        evidence = dbcg.evidence_over_time(model, {"Coat": seen})
        expected = dbcg.marginals(model, evidence).over_time("Rain")
        torch.testing.assert_close(dbcg.filtered(model, evidence).over_time("Rain"), expected)
        assert dbcg.most_probable(model, evidence).over_time("Rain")[:2].tolist() == [1, 0]
