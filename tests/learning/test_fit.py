"""EM, against counts and against EM by enumeration."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from builders import NO_YES, clinic, randn, three_nodes, weather
from oracle import assert_frequencies, complete_model
from processes import ranks

import dbcg_torch as dbcg
from dbcg_torch._solving.methods.exact.choosing import ExactBudget


def tables(model):
    return [factor.log_values.exp() for factor in model.factors]


def with_gaps(cases, seed, share=0.3):
    return cases.where(randn(seed, *cases.shape).erf().abs() > share, -1)


def ward(chances, leak):
    causes = [dbcg.Node(name, NO_YES, [0.6, 0.4]) for name in "abc"]
    return dbcg.bayesian_network(
        [*causes, dbcg.NoisyOr("sign", NO_YES, dict(zip("abc", chances, strict=True)), leak)]
    )


def test_complete_data_gives_the_counts_and_keeps_the_zeros(seed):
    model = three_nodes()
    cases, weights = dbcg.sample(model, 200, seed=seed), randn(seed, 200).abs()
    fitted = dbcg.fit(model, cases, prior=0.5, weights=weights)
    assert fitted.converged and fitted.exact and len(fitted.log_likelihoods) == 2
    for factor, table in zip(model.factors, tables(fitted.model), strict=True):
        counts = np.full(table.shape, 0.5) * factor.log_values.isfinite().numpy()
        np.add.at(counts, tuple(cases[:, v].numpy() for v in factor.scope), weights.numpy())
        assert table.numpy() == pytest.approx(counts / counts.sum(-1, keepdims=True))


def test_an_iteration_is_that_of_enumeration(seed):
    model = three_nodes()
    cases = with_gaps(dbcg.sample(model, 30, seed=seed), seed)
    cases = cases[(cases >= 0).any(1)]
    states = torch.tensor([*itertools.product(*map(range, model.cardinalities))])
    fits = ((cases[:, None] == states) | (cases[:, None] < 0)).all(2) * model.log_score(
        states
    ).exp()
    expected = (fits / fits.sum(1, keepdim=True)).sum(0).numpy()
    fitted = dbcg.fit(model, cases, prior=1e-3, iterations=1, tolerance=0, memory="100kB")
    for factor, table in zip(model.factors, tables(fitted.model), strict=True):
        counts = 1e-3 * factor.log_values.isfinite().double().numpy()
        np.add.at(counts, tuple(states[:, v].numpy() for v in factor.scope), expected)
        assert table.numpy() == pytest.approx(counts / counts.sum(-1, keepdims=True))
    assert float(fitted.log_likelihoods[0]) == pytest.approx(
        float(dbcg.log_partition(fitted.model, cases).sum())
    )


def noisy_days():
    sign = dbcg.NoisyOr("Sign", NO_YES, {"Rain": 0.7, "Sign[-1]": 0.4}, 0.1)
    rain = dbcg.Node("Rain", NO_YES, [0.5, 0.5])
    return dbcg.unroll([rain, sign], [dbcg.Node("Sign", NO_YES, [0.5, 0.5])], 5).to(torch.float64)


@pytest.mark.parametrize(
    "build", [three_nodes, lambda: weather(6), lambda: ward([0.3, 0.6, 1], 0.1), noisy_days]
)
def test_the_likelihood_never_falls_without_a_prior(build, seed):
    model = build()
    cases = with_gaps(dbcg.sample(model, 60, seed=seed), seed, 0.5)
    fitted = dbcg.fit(model, cases, prior=0, iterations=12, tolerance=0)
    values = torch.cat([dbcg.log_partition(model, cases).sum()[None], fitted.log_likelihoods])
    assert len(values) == 13 and (values.diff() > -1e-9).all() and values[-1] > values[0]
    assert [*map(type, fitted.model.factors)] == [*map(type, model.factors)]
    assert len({id(f.log_values) for f in fitted.model.factors}) == len(
        {id(f.log_values) for f in model.factors}
    )
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


def test_tables_are_recovered_from_their_own_samples(seed):
    truth, count = ward([0.2, 0.5, 0.9], 0.1), 20_000
    cases = with_gaps(dbcg.sample(truth, count, seed=seed), seed, 0.2)
    fitted = dbcg.fit(ward([0.5] * 3, 0.5), cases, tolerance=1e-9, iterations=300)
    found, expected = (
        dbcg.joint(each, range(4)).flatten().numpy() for each in (fitted.model, truth)
    )
    assert_frequencies(found, expected, int((cases >= 0).all(1).sum()))  # the others only help


def test_steps_after_the_data_add_no_counts():
    model = weather(50)
    evidence = dbcg.evidence_over_time(model, {"Rain": [[0, 1, 1], [1, 0, 9]]}, lengths=[3, 2])
    fitted = dbcg.fit(model, evidence, prior=0, iterations=1, tolerance=0, fixed=["Coat"]).model
    first, moves, coats = tables(fitted)
    assert first.tolist() == pytest.approx([0.5, 0.5]) and coats.equal(tables(model)[2])
    assert moves.flatten().tolist() == pytest.approx([0, 1, 0.5, 0.5])


def test_a_symmetric_start_is_named_and_restarts_leave_it(seed):
    def mixture(table):
        signs = [dbcg.Node(f"x{n}", NO_YES, table, ["Class"]) for n in range(4)]
        return dbcg.bayesian_network([dbcg.Node("Class", ["a", "b"], [0.5, 0.5]), *signs])

    frame = (truth := mixture([[0.9, 0.1], [0.1, 0.9]])).to_frame(
        dbcg.sample(truth, 300, seed=seed)
    )
    start, data = mixture([[0.5, 0.5]] * 2), frame.drop(columns="Class")
    with pytest.warns(UserWarning, match="symmetric in the hidden variable 'Class'.*restarts"):
        stuck = dbcg.fit(start, data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        freed, again = (dbcg.fit(start, data, restarts=2, seed=seed) for _ in range(2))
    assert freed.log_likelihoods[-1] > stuck.log_likelihoods[-1] + 30
    assert freed.log_likelihoods.equal(again.log_likelihoods)


def test_it_samples_where_it_must_and_says_so(monkeypatch, seed):
    rows = [{"Test": "pos"}, {"Test": "neg"}]
    exact = dbcg.fit(clinic(), rows, iterations=1, tolerance=0)
    monkeypatch.setattr(ExactBudget, "affords", lambda *_: False)
    with pytest.warns(dbcg.ConvergenceWarning, match="sampled with method 'annealed'"):
        fitted = dbcg.fit(clinic(), rows, iterations=1, tolerance=0, method="annealed", seed=seed)
    assert not fitted.exact
    assert_frequencies(tables(fitted.model)[1], tables(exact.model)[1].numpy(), 2000)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (complete_model(0), [{0: 1}], {}, "have no parents.*LogPartition"),
        (
            clinic([[1, 0], [0.2, 0.8]]),
            pd.DataFrame({"Ill": ["no"] * 2, "Test": ["neg", "pos"]}, ["ann", "bo"]),
            {},
            "row 'bo' of the data is impossible.*weight of 0",
        ),
        (clinic(), [{}], {}, "no row with an observation"),
        (clinic(), [{"Ill": "no"}], {"weights": [1, 2]}, "the weights have shape"),
        (clinic(), [{"Ill": "no"}], {"prior": -1}, "prior must be"),
        (clinic(), [{"Ill": "no"}], {"fixed": ["Il"]}, "no variable 'Il'"),
        (clinic(), [{"Ill": "no"}], {"time": 1}, "takes no time"),
    ],
)
def test_bad_input_is_named(model, data, options, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.fit(model, data, **options)


def test_the_command_fits_a_file_with_gaps(tmp_path, command):
    dbcg.save(clinic(states=("?", "pos")), tmp_path / "m.xmlbif")
    (tmp_path / "cases.csv").write_text("Ill,Test\nyes,pos\n?,?\nno,\nno,?\n")
    rows = [{"Ill": "yes", "Test": "pos"}, {"Test": "?"}, {"Ill": "no"}, {"Ill": "no", "Test": "?"}]
    command(
        "fit",
        tmp_path / "m.xmlbif",
        tmp_path / "cases.csv",
        "--output",
        tmp_path / "out.xmlbif",
        "--prior=2",
    )
    found, expected = (
        dbcg.load(tmp_path / "out.xmlbif"),
        dbcg.fit(clinic(states=("?", "pos")), rows, 2).model,
    )
    torch.testing.assert_close(*(dbcg.joint(each, ["Ill", "Test"]) for each in (found, expected)))


JOB = """
import sys, dbcg_torch as dbcg
coin = dbcg.bayesian_network([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])])
fitted = dbcg.fit(coin, [{"Coin": "heads"}] * 4 + [{"Coin": "tails"}], prior=0, restarts=1)
print(f"{fitted.model.factors[0].log_values.exp()[0]:.6f}")
"""


def test_ranks_share_the_rows():
    for process in ranks(lambda _: [], ("-c", JOB)):
        output, messages = process.streams()
        assert output.split() == ["0.800000"], messages
