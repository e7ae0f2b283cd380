"""pandas frames, in and out."""

import numpy as np
import pandas as pd
import pytest
import torch
from builders import ILL_IF_POSITIVE, clinic, three_nodes

import dbcg_torch as dbcg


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


def test_samples_become_a_frame_and_come_back_as_evidence():
    model = three_nodes()
    draws = dbcg.sample(model, 20, seed=0)
    frame = model.to_frame(draws)
    assert frame["A"].tolist() == [("1", "0")[state] for state in draws[:, 1]]
    assert torch.equal(dbcg.most_probable(model, frame).states, draws)


def test_a_set_in_a_frame_is_refused_with_the_way_to_give_it():
    with pytest.raises(dbcg.InputError, match="list of mappings"):
        dbcg.marginals(clinic(), pd.DataFrame({"Test": [{"neg", "pos"}, "pos"]}))
