"""Saving and resuming a run."""

import hashlib
import io
import json
import signal
import time

import pytest
import torch
from builders import fixture_model, flat, randn
from oracle import assert_marginals, enumerate_model
from places import FIXTURES
from processes import Python

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass
from dbcg_torch._solving.problems.values import LogValues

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
        (lambda data: data.replace(b"checkpoint 4", b"checkpoint 5", 1), {}, "later release"),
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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_checkpoint_knows_its_tables_up_to_rounding(dtype, tmp_path, seed):
    tables = (30 * randn(seed, 10, 2, 2)).to(dtype)
    tables[0, 0, 0], options = (
        -1e4,
        {"method": "gibbs", "sweeps": 4, "checkpoint": tmp_path / "run"},
    )

    def run(values):
        pairs = dbcg.FactorStack(torch.combinations(torch.arange(5)), values)
        return flat(dbcg.marginals(dbcg.Model([2] * 5, [pairs]), **options))

    first = run(tables)
    torch.testing.assert_close(run(tables.nextafter(2 * tables)), first)
    for place in [(0, 0, 0), (0, 0, 1), (9, 1, 1)]:
        changed = tables.clone()
        changed[place] += 0.01
        with pytest.raises(dbcg.InputError, match="another model"):
            run(changed)


def test_a_checkpoint_knows_the_noisy_nodes_that_were_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr("dbcg_torch._solving.methods.leaves.leaving_out._MOST_TRIED_INPUTS", 0)

    def run(cause="d0", chance=0.5, leak=0.1):
        nodes = [dbcg.Node(name, ["no", "yes"], [0.5, 0.5]) for name in ("d0", "d1")]
        model = dbcg.bayesian_network(
            [*nodes, dbcg.NoisyOr("f", ["no", "yes"], {cause: chance}, leak)]
        )
        return dbcg.marginals(model, method="gibbs", sweeps=4, checkpoint=tmp_path / "run")["f"]

    assert run().equal(run())
    for change in ({"cause": "d1"}, {"chance": 0.51}, {"leak": 0.11}):
        with pytest.raises(dbcg.InputError, match="another model"):
            run(**change)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda s: (s == 1).all(-1), lambda s: (s == 0).all(-1)),
        (
            lambda s: (s[..., :5] > s[..., 5:10]).all(-1),
            lambda s: (s[..., 1:6] > s[..., 6:11]).all(-1),
        ),
        (lambda s: 10**7 + s[..., 0], lambda s: 10**7 + s[..., 1]),
        (lambda s: 1e-9 * s[..., 0], lambda s: 1.01e-9 * s[..., 0]),
    ],
    ids=["corners", "rare draws", "large", "small"],
)
def test_a_checkpoint_knows_its_function_up_to_rounding(first, second, tmp_path, seed):
    model = dbcg.ising(0.01, edges=[(v, (v + 1) % 40) for v in range(40)])
    options = {"method": "gibbs", "sweeps": 1000, "seed": seed, "checkpoint": tmp_path / "run"}
    mean = dbcg.expectation(model, first, **options).mean
    rounded = dbcg.expectation(model, lambda s: first(s).double() * (1 + 2e-16), **options)
    assert rounded.mean == mean
    with pytest.raises(dbcg.InputError, match="another function"):
        dbcg.expectation(model, second, **options)


def test_a_batch_of_evidence_resumes_whether_or_not_it_was_conditioned(tmp_path, monkeypatch):
    model, rows = spin_glass(4, 1.0), {5: torch.tensor([0, 1])}
    options = {"method": "dbcg", "sweeps": 20, "factor_marginals": True, **NARROW}
    new = dbcg.marginals(model, rows, checkpoint=tmp_path / "new", **options)
    with monkeypatch.context() as earlier:
        earlier.setattr(LogValues.__init__, "__defaults__", (None, False, True))
        old = dbcg.marginals(model, rows, checkpoint=tmp_path / "old", **options)
    for name, result in (("new", new), ("old", old)):
        again = dbcg.marginals(model, rows, checkpoint=tmp_path / name, **options)
        torch.testing.assert_close(again.factor_marginals, result.factor_marginals)
