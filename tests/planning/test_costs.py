"""The cost model follows the device."""

import types

import torch

from dbcg_torch._contraction.engines import engine

CUDA = torch.device("cuda", 0)


def card(monkeypatch, processors, major, minor):
    facts = types.SimpleNamespace(multi_processor_count=processors, major=major, minor=minor)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: facts)
    return engine.Engine("triton", CUDA).costs(repeatable=True)


def test_chains_and_costs_follow_the_card_and_the_model(monkeypatch):
    small, consumer, large = (
        card(monkeypatch, *own) for own in ((20, 8, 6), (108, 8, 6), (108, 8, 0))
    )
    assert large.usual_chains(10**4) > small.usual_chains(10**4) > small.usual_chains(10**7)
    assert consumer.pair(1e6, 1e10, 1) > 10 * large.pair(1e6, 1e10, 1)


def test_costs_follow_the_threads_unless_the_run_must_repeat(monkeypatch):
    own, found = engine.Engine("torch", torch.device("cpu")), []
    for threads in (1, 16):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append((own.costs(repeatable=False), own.costs(repeatable=True)))
    assert found[0][0].product > found[1][0].product and found[0][1] == found[1][1]
