"""Networks built and saved by name, frames of evidence, and joint distributions."""

import contextlib
import csv
import io
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_frequencies, complete_model, enumerate_model, noisy_copy, random_model

import dbcg_torch as dbcg
from dbcg_torch import Node

ILL = Node("Ill", ["no", "yes"], [0.99, 0.01])
TEST = [[0.9, 0.1], [0.2, 0.8]]
ILL_IF_POSITIVE = 0.008 / (0.008 + 0.099)


def clinic(table=TEST, states=("neg", "pos")):
    return dbcg.bayesian_network([Node("Test", states, table, parents=["Ill"]), ILL])


def three_nodes(names=("A", "B", "C"), states=("x", "y", "z")):
    rng, (a, b, c) = np.random.default_rng(0), names
    table = rng.dirichlet([1, 1], (3, 2))
    table[0, 0], table[1, 0] = [1, 0], [1e-12, 1 - 1e-12]
    nodes = [Node(c, states[:2], table, [b, a]), Node(a, ["1", "0"], [0.3, 0.7])]
    return dbcg.bayesian_network([*nodes, Node(b, states, rng.dirichlet([1] * 3, 2), [a])])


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ending", ["bif", "xmlbif", "net"])
def test_other_tools_read_what_is_saved(ending, tmp_path):
    import pyagrum
    from pgmpy import readwrite

    model, path = three_nodes(), tmp_path / f"saved.{ending}"
    dbcg.save(model, path)
    reader = getattr(readwrite, f"{ending.upper()}Reader")(str(path))
    pyagrum_path = path.with_suffix(".bifxml" if ending == "xmlbif" else path.suffix)
    dbcg.save(model, pyagrum_path)
    copies = (
        dbcg.load(path),
        dbcg.from_pgmpy(reader.get_model()),
        dbcg.from_pyagrum(pyagrum.loadBN(str(pyagrum_path))),
    )
    expected = dbcg.joint(model, ["A", "B"], {"C": "y"})
    for copy in copies:
        assert set(copy.parents("C")) == {"A", "B"} and copy.states("A") == ("1", "0")
        assert torch.allclose(dbcg.joint(copy, ["A", "B"], {"C": "y"}), expected, atol=1e-6)


@pytest.mark.parametrize("ending", ["bif", "xmlbif", "net.gz"])
@given(name=st.text(min_size=1, max_size=5) | st.sampled_from(["table", "node", "a<&b", "_1"]))
def test_a_name_comes_back_or_is_refused_with_the_old_file_whole(ending, name, tmp_path):
    path = tmp_path / f"saved.{ending}"
    for model in (
        three_nodes(names=("A_long_one", name, "C_long_one")),
        three_nodes(states=(name, "second", "the_third")),
    ):
        path.write_text("old")
        try:
            dbcg.save(model, path)
        except dbcg.InputError as error:
            assert "cannot hold the name" in str(error) and path.read_text() == "old"
        else:
            copy = dbcg.load(path)
            assert copy.variables == model.variables
            assert all(copy.states(v) == model.states(v) for v in model.variables)


def test_only_one_bayesian_network_is_saved_by_name(tmp_path):
    for model, cause in ((noisy_copy(), "is not one"), (clinic([TEST, TEST]), "not a batch")):
        with pytest.raises(dbcg.InputError, match=cause):
            dbcg.save(model, tmp_path / "saved.bif")


@pytest.mark.parametrize(
    ("states", "column"),
    [
        (["neg", "pos"], ["pos", None]),
        (["neg", "pos"], pd.Categorical(["pos", None], ["unused", "pos"])),
        (["2", "1"], [1.0, np.nan]),
        (["1", "0"], pd.array([0, None], "Int64")),
        (["0.5", "0.1"], np.array([0.1, np.nan], np.float32)),
        (["FALSE", "TRUE"], [True, None]),
        ([True, False], pd.array([False, None], "boolean")),
    ],
)
def test_a_frame_holds_names_and_keeps_its_index(states, column):
    model, frame = clinic(states=states), pd.DataFrame({"Test": column}, ["ann", "bob"])
    for evidence in (frame, frame["Test"]):
        result = dbcg.marginals(model, evidence)
        assert result["Ill"][:, 1].tolist() == pytest.approx([ILL_IF_POSITIVE, 0.01])
    assert result.index.equals(frame.index)
    assert result.select("Ill").to_frame().loc["bob"].probability.tolist() == pytest.approx(
        [0.99, 0.01]
    )
    assert float(dbcg.marginals(model, frame.loc["ann"])["Ill"][1]) == pytest.approx(
        ILL_IF_POSITIVE
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Test": ["pos", 1]}, "row 'bob', column 'Test'.*no state '1'"),
        ({"Tset": [None, "pos"]}, "row 'bob'.*'Tset'"),
    ],
)
def test_an_unknown_value_or_column_names_its_row(columns, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.marginals(clinic(), pd.DataFrame(columns, ["ann", "bob"]))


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


def test_samples_become_a_frame_and_come_back_as_evidence():
    model = three_nodes()
    draws = dbcg.sample(model, 20, seed=0)
    frame = model.to_frame(draws)
    assert frame["A"].tolist() == [("1", "0")[state] for state in draws[:, 1]]
    assert torch.equal(dbcg.most_probable(model, frame).states, draws)


@pytest.mark.parametrize(
    "content",
    [
        "Test,Ill\npos,\n,yes\n",
        "\ufeffsep=;\r\nTest;Ill;\r\npos;NA;\r\n?; yes ;\r\n\r\n",
        '"","Test","Ill"\n"1","pos",NA\n"2",NA,"yes"',
        "TEST,ill\nPos,\n  \n,YES\n",
        "Test\tIll\npos\t\n\tyes\n".encode("utf-16"),
    ],
)
def test_csv_as_people_save_it(content, write):
    assert dbcg.load_evidence(write(content, "rows.csv"), clinic()) == [
        {"Test": "pos"},
        {"Ill": "yes"},
    ]


@given(text=st.text(',;\t"\n Testpo1', max_size=30))
def test_any_csv_gives_evidence_or_an_error(text, write):
    with contextlib.suppress(dbcg.InputError):
        rows = dbcg.load_evidence(write(f"Test{text}", "rows.csv"), clinic())
        assert all(row in ({}, {"Test": "pos"}) for row in rows)


@given(
    names=st.lists(
        st.text('a,;"\n é', min_size=1, max_size=4).map(lambda s: f"<{s}>"),
        min_size=2,
        max_size=2,
        unique=True,
    ),
    delimiter=st.sampled_from(",;\t"),
)
def test_quoted_names_survive_csv(names, delimiter, write):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        [["Ill", "Test"], ["no", names[1]]]
    )
    rows = dbcg.load_evidence(write(text.getvalue(), "rows.csv"), clinic(states=names))
    assert rows == [{"Ill": "no", "Test": names[1]}]


def test_the_command_answers_each_row_of_a_csv(command, write, tmp_path):
    dbcg.save(clinic([[1, 0], [0.2, 0.8]]), path := tmp_path / "clinic.bif")
    arguments = (
        "marginals",
        path,
        "--evidence",
        write(",Test,Ill\nann,pos,no\n=bob,pos,\n", "a.csv"),
    )
    status, _, message = command(*arguments)
    assert status == 1 and "row 'ann'" in message
    rows = json.loads(command(*arguments, "--impossible=mark", "--format=json")[1])
    assert [(row["batch"], row["impossible"]) for row in rows] == [("ann", True), ("=bob", False)]
    assert rows[1]["marginals"]["Ill"] == {"no": 0, "yes": 1}
    assert "'=bob,Ill,yes,1.0,False" in command(*arguments, "--impossible=mark", "--format=csv")[1]
    status, _, message = command(
        "marginals", path, "--evidence", write("Test\nneg\npso\n", "b.csv")
    )
    assert status == 1 and "b.csv, line 3" in message


@pytest.mark.parametrize("name", ["rows.csv", "rows.txt"])
@pytest.mark.parametrize(
    "title",
    ["Cases of May", "# from the clinic, Test\n# second\n", "Cases;;\n;;", "Cases,,Ill or not"],
)
def test_lines_above_a_csv_header_are_skipped(title, name, write):
    rows = dbcg.load_evidence(write(f"{title}\nTest;Ill\npos;\nneg;no\n", name), clinic())
    assert rows == [{"Test": "pos"}, {"Test": "neg", "Ill": "no"}]
    with pytest.raises(dbcg.InputError, match="no variable 'Il'"):
        dbcg.load_evidence(write(f"{title}\nTest;Il\npos;\n", name), clinic())


def test_a_row_of_numbered_states_is_not_taken_for_the_header(write):
    with pytest.raises(dbcg.InputError, match=r"line 1.*no variable 'x'"):
        dbcg.load_evidence(write("x,y\n0,1\n1,1\n", "rows.csv"), dbcg.Model([2, 2], []))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\r\n"])
def test_an_empty_cell_in_a_single_column_is_an_unobserved_row(end, write):
    text = end.join(["Test", "", "pos", " ", "neg", "", ""])
    rows = dbcg.load_evidence(write(text, "rows.csv"), clinic())
    assert rows == [{}, {"Test": "pos"}, {}, {"Test": "neg"}]
