"""Several processes that share a run."""

import io
import json
import time

import pytest
import torch
from oracle import assert_marginals, complete_model, enumerate_model
from processes import ranks

import dbcg_torch as dbcg


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_two_ranks_give_one_result(tmp_path, seed, method):
    model = complete_model(seed, strength=0.5)
    dbcg.save(model, tmp_path / "m.uai")
    arguments = [tmp_path / "m.uai", f"--method={method}", "--sweeps=100", "--chains=8192"]
    arguments += ["--beta=1", "--alpha=2", "--format=json", "--checkpoint", tmp_path / "run"]
    (first, messages), (second, _) = (p.streams() for p in ranks(lambda _: arguments))
    assert first and not second, messages
    result = json.loads(first)
    marginals = [torch.tensor(list(states.values())) for states in result["marginals"].values()]
    assert result["chains"] == 8192
    assert_marginals(marginals, enumerate_model(model), 8192)
    payload = (tmp_path / "run").read_bytes().partition(b"\n")[2]
    one, other = torch.load(io.BytesIO(payload), weights_only=True)["ranks"]
    assert str(one["layout"]) == str(other["layout"]) and not torch.equal(
        one["states"], other["states"]
    )


def test_a_dead_rank_ends_the_other_with_a_message(tmp_path):
    dbcg.save(complete_model(0), tmp_path / "m.uai")
    arguments = [tmp_path / "m.uai", "--method=gibbs", "--time=100", "--round-sweeps=100"]
    survivor, victim = ranks(lambda _: [*arguments, "--checkpoint", tmp_path / "run"])
    while not (tmp_path / "run").exists() and victim.status is None:
        time.sleep(0.02)
    victim.kill()
    output, messages = survivor.streams()
    assert survivor.status == 1 and not output
    assert "lost contact with another rank" in messages and "Traceback" not in messages


def test_ranks_with_different_models_are_refused(tmp_path):
    for rank in range(2):
        dbcg.save(complete_model(rank), tmp_path / f"{rank}.uai")
    for process in ranks(lambda rank: [tmp_path / f"{rank}.uai"]):
        assert "different models" in process.streams()[1]


USERS_JOB = """
import sys, torch, torch.distributed as dist
import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

def chains():
    return dbcg.marginals(spin_glass(3, 0.5), method="gibbs", sweeps=20, chains=64).chains

if sys.argv[1] == "afterwards":
    first = chains()
    dist.init_process_group("gloo")
else:
    dist.init_process_group("cuda:gloo")  # like NCCL, this group refuses CPU tensors
    first = chains()
print(first, chains(), dist.get_world_size())
dist.destroy_process_group()
"""


@pytest.mark.parametrize("when", ["afterwards", "before, without a CPU backend"])
def test_the_default_process_group_is_the_users(when):
    for process in ranks(lambda _: [when], ("-c", USERS_JOB)):
        output, messages = process.streams()
        assert output.splitlines()[-1:] == ["64 64 2"], messages
