"""The layer's stored state."""

import io

import pytest
import torch
import torch.distributed.checkpoint as dcp
from damage import WRONG
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import complete_model

import dbcg_torch as dbcg


def sampled():
    return dbcg.nn.LogPartition(method="gibbs", chains=8, sweeps=2, seed=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_the_layer_resumes_through_distributed_checkpoints(tmp_path):
    model, (trained, resumed, fresh) = complete_model(0), (sampled() for _ in range(3))
    trained(model)
    dcp.save({"layer": trained.state_dict()}, checkpoint_id=tmp_path)
    state = {"layer": resumed.state_dict()}
    dcp.load(state, checkpoint_id=tmp_path)
    resumed.load_state_dict(state["layer"])
    assert trained(model) == resumed(model) != fresh(model)


def reload(state):
    """Either an Error, or a layer that works."""
    layer = sampled()
    try:
        layer.load_state_dict({"_extra_state": state})
    except dbcg.Error:
        return
    model = complete_model(0, strength=0.1)
    assert abs(layer(model) - dbcg.log_partition(model)) < 2


@pytest.fixture(scope="module")
def state():
    layer = sampled()
    layer(complete_model(0, strength=0.1))
    return layer.state_dict()["_extra_state"]


@settings(max_examples=60)
@given(st.floats(0, 0.999), st.integers(1, 255), st.booleans())
def test_damaged_bytes_are_refused_or_harmless(state, where, flip, cut):
    damaged, at = state.clone(), int(where * len(state))
    damaged[at] ^= flip
    reload(damaged[: at + 1] if cut else damaged)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("field", ["version", "calls", "chains", "states", "own", "signature"])
def test_damaged_fields_are_refused_or_harmless(state, field, version):
    for value in WRONG:
        content = torch.load(io.BytesIO(state.numpy().tobytes())) | {"version": version}
        (content if field in content else content["chains"])[field] = value
        torch.save(content, buffer := io.BytesIO())
        reload(torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8))
