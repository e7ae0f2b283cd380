"""Saving and resuming a run."""

import hashlib
import io
import json
import signal
import time

import pytest
import torch
from builders import fixture_model, flat
from oracle import assert_marginals, enumerate_model
from places import FIXTURES
from processes import Python

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

NARROW = {"alpha": 3, "beta": 1, "seed": 7}


class Stop(Exception):
    pass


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


def test_a_run_resumed_while_annealing_can_be_asked_at_once(tmp_path):
    options = {"method": "annealed", "sweeps": 200, "checkpoint": tmp_path / "run", **NARROW}
    dbcg.Sampler(spin_glass(6, 4.0), **options).step()
    assert "cut short" in dbcg.Sampler(spin_glass(6, 4.0), **options).result().warning
