"""Choosing a device, and its memory."""

import re
from pathlib import Path

import public_calls
import pytest
import torch
from builders import weather
from oracle import complete_model, random_model
from processes import Python

import dbcg_torch as dbcg
from dbcg_torch._model.tensors import float64_device
from dbcg_torch._runtime import devices

CUDA = torch.device("cuda", 0)
NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


def test_cached_memory_counts_as_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2**30, 2**34))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 2**33)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2**30)
    assert devices.default_memory(CUDA) == 2**32


def test_mps_is_computed_on_the_cpu_or_refused_with_the_way_round():
    assert float64_device(torch.device("mps")).type == "cpu"
    with pytest.raises(dbcg.InputError, match="leave the option out"):
        dbcg.marginals(complete_model(0), device="mps")


@pytest.mark.parametrize(
    ("rank", "cards", "current", "expected"),
    [("0", 4, [0, 2], [0, 2]), ("3", 4, [0, 1], [3, 1]), ("3", 1, [0], [0])],
)
def test_a_bare_cuda_is_the_present_device_or_the_ranks(
    monkeypatch, rank, cards, current, expected
):
    monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setattr(devices, "_probed", lambda device: device)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cards)
    monkeypatch.setattr(torch.cuda, "current_device", iter(current).__next__)
    assert [devices.usable_device("cuda").index for _ in current] == expected


@pytest.mark.parametrize("method", ["exact", "gibbs", "dbcg", "annealed"])
def test_no_tensor_is_made_on_the_default_device(engine, method):
    model, options = random_model(0, 8, 16), {"method": method, "sweeps": 10, "seed": 0, **NARROW}
    calls = [
        lambda: dbcg.marginals(model, {0: 0}, **options)[3],
        lambda: dbcg.sample(model, 3, **options),
        lambda: dbcg.log_partition(model, [{0: 0}, {}], **options),
        lambda: dbcg.expectation(model, model.log_score, temperatures=[2, 1], **options).mean,
        lambda: dbcg.nn.LogPartition(**options)(model),
    ]
    assert_no_stray_tensor(calls)


def test_nor_is_one_made_in_decoding_or_over_time(engine):
    model, days, crf = random_model(0, 8, 16), weather(3), dbcg.nn.CRF(3, forbidden_ends=[0])
    emissions, tags = torch.randn(4, 2, 3), torch.tensor([[1, -1]] * 4)
    search = {"method": "annealed", "sweeps": 10, "seed": 0}
    calls = [
        lambda: [best.states for best in dbcg.top_states(model, 3)],
        lambda: [best.states for best in dbcg.top_states(model, 3, **search)],
        lambda: dbcg.most_probable(model, variables=[0, 1]).states,
        lambda: dbcg.marginals(model, method="bp", sweeps=4)[0],
        lambda: dbcg.marginals(days.do({"Rain[1]": "no"}), {0: {"yes"}}).over_time("Coat"),
        lambda: (crf(emissions, tags), crf(emissions, tags.abs()), crf.marginals(emissions)),
        lambda: (crf.decode(emissions), crf.top_paths(emissions, 2)),
    ]
    assert_no_stray_tensor(calls)


def assert_no_stray_tensor(calls):
    """Meta tensors mix with no others, so one made without naming a device would raise."""
    expected = [call() for call in calls]
    with torch.device("meta"):
        found = [call() for call in calls]
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("rules", ["cuda", "mps"])
def test_every_public_call_keeps_the_rules_of_a_second_device(rules):
    output, messages = Python(public_calls.__file__, rules).streams()
    assert output.splitlines() == [call.__name__ for call in public_calls.CALLS], messages


def test_no_public_function_is_left_out_of_those_calls():
    called = set(re.findall(r"dbcg\.([\w.]+)\(", Path(public_calls.__file__).read_text()))
    public = [
        *dbcg.__all__,
        *(f"{m}.{n}" for m in ("nn", "plot") for n in getattr(dbcg, m).__all__),
    ]
    functions = {name for name in public if "." in name or name.islower()} - {"nn", "plot"}
    assert functions - called == {"from_dimod", "from_pgmpy", "from_pyagrum"}  # CPU models
