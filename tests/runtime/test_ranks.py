"""Several processes that share a run."""

import io
import json
import time

import numpy as np
import pytest
import torch
from oracle import assert_frequencies, assert_marginals, complete_model, enumerate_model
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


AVERAGING_JOB = """
import sys, torch
import dbcg_torch as dbcg

ring = dbcg.ising(1.0, edges=[(0, 1), (1, 2), (2, 0)])
options = dict(method=sys.argv[1], alpha=0, beta=0, sweeps=100, chains=4096, temperatures=[4, 2])
found = dbcg.expectation(ring, lambda s: s[..., 0] == s[..., 1], **options)
print(*found.mean.tolist(), found.draws)
"""


@pytest.mark.parametrize("method", ["exact", "compressed", "annealed"])
def test_two_ranks_give_one_expectation(method):
    (first, messages), (second, _) = (
        process.streams() for process in ranks(lambda _: [method], ("-c", AVERAGING_JOB))
    )
    assert first and first == second, messages
    *means, draws = map(float, first.split())
    weights = np.exp(4 / np.array([4, 2]))  # of three spins that agree, to any other state's
    assert_frequencies(
        means, (weights + 1) / (weights + 3), 4096 if method == "annealed" else draws
    )
