"""What earlier releases stored opens whole, and what this one stores is plain."""

import gzip
import hashlib
import io
import json
import pickle
import pickletools
import subprocess
import sys

import pytest
import torch
from builders import fixture_model, flat
from damage import WRONG
from places import FIXTURES

import dbcg_torch as dbcg

EVIDENCE, OPTIONS = {"b": "yes"}, {"alpha": 3, "beta": 1, "seed": 7, "chains": 32}


@pytest.fixture(params=["as released", "stored again"])
def old(request):
    stored = torch.load(FIXTURES / "pickles-1.pt", weights_only=False)
    return stored if request.param == "as released" else pickle.loads(pickle.dumps(stored))


def test_a_pickled_model_and_its_exact_results(old):
    model, exact = old["model"], old["exact"]
    assert (
        type(model) is dbcg.Model and exact.model is model and model.states("a") == ("x", "y", "z")
    )
    again = dbcg.marginals(model, EVIDENCE, factor_marginals=True)
    torch.testing.assert_close(
        (flat(exact), exact.factor_marginals), (flat(again), again.factor_marginals)
    )
    torch.testing.assert_close(old["batch"]["c"][0], again["c"])
    draws = exact.to_arviz()
    assert (draws["b"] == 1).all() and (draws["a"] < 2).all() and 0 < draws["c"].mean() < 1
    assert isinstance(old["plan"], dbcg.Plan) and "would answer exactly" in repr(old["plan"])


def test_a_pickled_sampled_result(old):
    result, plain = old["sampled"], old["plain"]
    assert repr(result) == plain["text"] and list(old["selected"]) == ["c", "a"]
    torch.testing.assert_close(
        (dict(result), dict(result.standard_errors)), (plain["marginals"], plain["errors"])
    )
    assert all(
        (plain["draws"][name].numpy() == own).all() for name, own in result.to_arviz().items()
    )
    assert (result._dependence.matrix() == plain["dependence"].numpy()).all()
    assert result.rounds[-1].partition.blocks and result.rounds[-1].marginals["c"].shape == (2,)


def test_layers_of_version_1_go_on_from_their_chains(old, monkeypatch):
    monkeypatch.setattr("dbcg_torch._sampling.training.persistent.PersistentSampler._restart", None)
    loaded = dbcg.nn.LogPartition(method="sbcg", **OPTIONS)
    loaded.load_state_dict(old["plain"]["layer"])
    value = loaded(old["model"], EVIDENCE)
    assert value == old["layer"](old["model"], EVIDENCE) and abs(value - old["exact"].log_z) < 1
    stored, layer = (
        torch.load(FIXTURES / "format1-layer.pt"),
        dbcg.nn.LogPartition(method="gibbs", chains=16),
    )
    layer.load_state_dict(stored["state_dict"])
    assert layer(fixture_model()).item() == pytest.approx(stored["log_z"], abs=2)


def test_old_pickles_open_without_importing_the_package_first():
    code = f"import torch; torch.load({str(FIXTURES / 'pickles-1.pt')!r}, weights_only=False)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pickles_name_public_classes_alone(old):
    data = pickle.dumps(
        {name: old[name] for name in ("model", "exact", "sampled", "layer", "plan")}, 2
    )
    names = {name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    own = {f"dbcg_torch {name}" for name in ("Model", "Result", "Round", "Plan")}
    assert {name for name in names if "dbcg" in name} == {*own, "dbcg_torch.nn LogPartition"}
    torch.save(old["sampled"], buffer := io.BytesIO())
    with torch.serialization.safe_globals([dbcg.Model, dbcg.Result, dbcg.Round]):
        assert repr(torch.load(io.BytesIO(buffer.getvalue()))) == repr(old["sampled"])
    with pytest.raises(dbcg.InputError, match="later release"):
        object.__new__(dbcg.Model).__setstate__({"version": 99})


@pytest.fixture
def checkpoint(write):
    def copy(name):
        data = (FIXTURES / f"format1-{name}").read_bytes()
        return write(gzip.decompress(data) if name.endswith(".gz") else data)

    return copy


def stored_numbers(name):
    return pytest.approx(
        json.loads((FIXTURES / "format1-marginals.json").read_text())[name], abs=1e-6
    )


def test_a_checkpoint_with_evidence_and_factor_marginals(old, checkpoint):
    options = {"method": "dbcg", "sweeps": 20, "round_sweeps": 10, "factor_marginals": True}
    sampler = dbcg.Sampler(
        old["model"], EVIDENCE, checkpoint=checkpoint("tables.checkpoint"), **options, **OPTIONS
    )
    tables = sampler.result().factor_marginals
    assert torch.cat([table.flatten() for table in tables]).tolist() == stored_numbers("tables")
    assert sampler.run(sweeps=10).sweeps == 30


def test_a_checkpoint_in_the_middle_of_annealing(old, checkpoint):
    options = {"method": "annealed", "sweeps": 200, "round_sweeps": 10, **OPTIONS}
    options["checkpoint"] = checkpoint("annealing.checkpoint")
    assert "cut short" in dbcg.Sampler(old["model"], EVIDENCE, **options).result().warning
    result = dbcg.marginals(old["model"], EVIDENCE, **options)
    assert result.sweeps == 200 and abs(result.log_z - old["exact"].log_z) < 1


def test_a_checkpoint_of_a_large_model_with_a_shared_table(checkpoint):
    edges, table = [(v, (v + 1) % 1200) for v in range(1200)], torch.tensor([[0.5, 0], [0, 0.8]])
    ring = dbcg.Model([2] * 1200, [dbcg.FactorStack(edges, table.double())])
    options = {"method": "sbg", "beta": 1, "chains": 4, "seed": 7, "sweeps": 20, "round_sweeps": 20}
    sampler = dbcg.Sampler(ring, checkpoint=checkpoint("ring.checkpoint.gz"), **options)
    assert flat(sampler.result())[:20].tolist() == stored_numbers("ring")
    assert sampler.run(sweeps=20).sweeps == 40


def places(content):
    """Each container and key in nested data, with only the first of a list's like items."""
    keys = content if isinstance(content, dict) else range(len(content))
    for key in keys:
        if isinstance(content[key], tuple):
            content[key] = list(content[key])
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])
        if key == 0 and len({type(item) for item in content}) == 1 and len(content) > 2:
            return


def test_a_checkpoint_with_a_valid_checksum_and_wrong_content_is_refused_or_harmless(
    tmp_path, seed
):
    path, model = tmp_path / "run", fixture_model()
    options = {"method": "annealed", "sweeps": 2, "checkpoint": path, **OPTIONS}
    dbcg.marginals(model, **options)
    content, refused = torch.load(io.BytesIO(path.read_bytes().partition(b"\n")[2])), 0
    content["ranks"][0]["earlier"] = None  # it is read as the rest is
    for number, (owner, key) in enumerate(places(content["ranks"])):
        right = owner[key]
        scaled = [right * 2**20 + 5, right[..., :1]] if isinstance(right, torch.Tensor) else []
        for owner[key] in [WRONG[(number + seed) % len(WRONG)], *scaled]:
            torch.save(content, buffer := io.BytesIO())
            digest = hashlib.sha256(buffer.getvalue()).hexdigest().encode()
            path.write_bytes(b"dbcg_torch checkpoint 4 %s\n%s" % (digest, buffer.getvalue()))
            try:
                assert flat(dbcg.Sampler(model, **options).run(sweeps=1)).isfinite().all()
            except dbcg.Error:
                refused += 1
        owner[key] = right
    assert refused > 30
