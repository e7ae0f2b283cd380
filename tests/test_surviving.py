"""Stepping, checkpoints, and several processes."""

import hashlib
import io
import json
import signal
import time
from pathlib import Path

import pytest
import torch
from oracle import assert_marginals, complete_model, enumerate_model, from_tables
from processes import Python, ranks

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

NARROW = {"alpha": 3, "beta": 1, "seed": 7}
FIXTURES = Path(__file__).parent / "fixtures"


class Stop(Exception):
    pass


def flat(result):
    return torch.cat(list(result.values()))


def fixture_model():
    table = [[1.0, 2.0], [3.0, 1.0]]
    return from_tables([2] * 5, {(a, b): table for a in range(5) for b in range(a)})


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_stepping_and_peeking_give_the_result_of_one_call(method):
    model, options = spin_glass(6, 4.0), {"method": method, "sweeps": 100, **NARROW}
    sampler = dbcg.Sampler(model, **options)
    while not sampler.done:
        assert sampler.step().sweeps <= sampler.result().sweeps
    assert torch.equal(flat(sampler.result()), flat(dbcg.marginals(model, **options)))
    assert sampler.step().sweeps == 110
    assert sampler.run(sweeps=40).sweeps == 150


def test_a_long_run_keeps_a_bounded_history():
    sampler = dbcg.Sampler(complete_model(0), method="gibbs", sweeps=250, round_sweeps=1)
    result = sampler.run()
    assert result.sweeps == result.rounds[-1].sweeps == 250
    assert len(result.rounds) <= 100 and len(sampler._run.state.averages.segments) <= 12


@pytest.mark.parametrize("rounds", [1, 5, 9])
@pytest.mark.parametrize("method", ["sbcg", "dbcg", "annealed"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, method, rounds):
    model, options, seen = spin_glass(6, 4.0), {"method": method, "sweeps": 100, **NARROW}, []

    def stop(sampler):
        seen.append(sampler)
        if len(seen) == rounds:
            raise Stop

    with pytest.raises(Stop):
        dbcg.marginals(model, checkpoint=tmp_path / "run", callback=stop, **options)
    resumed = dbcg.marginals(model, checkpoint=tmp_path / "run", callback=seen.append, **options)
    unbroken = dbcg.marginals(model, **options)
    assert len(seen) == len(unbroken.rounds) and torch.equal(flat(resumed), flat(unbroken))


def test_a_command_killed_with_sigkill_resumes_exactly(tmp_path, command):
    dbcg.save(spin_glass(12, 3.0), tmp_path / "m.uai")
    arguments = ["marginals", tmp_path / "m.uai", "--method=dbcg", "--sweeps=1000", "--seed=1"]
    arguments += ["--alpha=3", "--beta=2", "--format=json"]
    saving = [*arguments, "--checkpoint", tmp_path / "run"]
    process = Python("-m", "dbcg_torch", *saving)
    while not (tmp_path / "run").exists() and process.status is None:
        time.sleep(0.005)
    process.kill()
    assert process.status == -signal.SIGKILL
    resumed, unbroken = (json.loads(command(*each)[1]) for each in (saving, arguments))
    assert resumed["marginals"] == unbroken["marginals"]


def with_code(_):
    buffer = io.BytesIO()
    torch.save({"identity": Stop()}, buffer)
    digest = hashlib.sha256(buffer.getvalue()).hexdigest().encode()
    return b"dbcg_torch checkpoint 1 %s\n%s" % (digest, buffer.getvalue())


@pytest.mark.parametrize(
    ("damage", "changes", "cause"),
    [
        (bytes, {"evidence": {0: 1}}, "another model or evidence"),
        (bytes, {"beta": 2}, r"another beta \(1, not 2\)"),
        (bytes, {"seed": 8}, "another seed"),
        (lambda data: data[:-50], {}, "damaged"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], {}, "damaged"),
        (lambda data: b"", {}, "not a checkpoint"),
        (lambda data: data.replace(b"checkpoint 3", b"checkpoint 4", 1), {}, "later release"),
        (with_code, {}, "other than plain data"),
    ],
)
def test_a_wrong_checkpoint_is_refused_by_name_and_left_alone(tmp_path, damage, changes, cause):
    path = tmp_path / "saved.run"
    options = {"method": "dbcg", "sweeps": 3, "checkpoint": path, **NARROW}
    dbcg.marginals(fixture_model(), **options)
    path.write_bytes(content := damage(path.read_bytes()))
    with pytest.raises(dbcg.InputError, match=rf"saved\.run.*{cause}"):
        dbcg.marginals(fixture_model(), **options | changes)
    assert path.read_bytes() == content


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_a_stored_checkpoint_of_format_1_opens_whole_and_goes_on(write, method):
    path = write((FIXTURES / f"format1-{method}.checkpoint").read_bytes())
    stored = json.loads((FIXTURES / "format1-marginals.json").read_text())[method]
    options = {"method": method, "sweeps": 20, "round_sweeps": 10, "chains": 64, **NARROW}
    sampler = dbcg.Sampler(fixture_model(), checkpoint=path, **options)
    assert sampler.done and flat(sampler.result()).tolist() == pytest.approx(stored, abs=1e-12)
    assert_marginals(sampler.run(sweeps=200), enumerate_model(fixture_model()), draws=64 * 20)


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


def test_a_run_resumed_while_annealing_can_be_asked_at_once(tmp_path):
    options = {"method": "annealed", "sweeps": 200, "checkpoint": tmp_path / "run", **NARROW}
    dbcg.Sampler(spin_glass(6, 4.0), **options).step()
    assert "cut short" in dbcg.Sampler(spin_glass(6, 4.0), **options).result().warning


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
