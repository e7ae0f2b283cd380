"""Saving a network under its names."""

import pytest
import torch
from builders import TEST, clinic, three_nodes
from hypothesis import given
from hypothesis import strategies as st
from oracle import noisy_copy

import dbcg_torch as dbcg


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
