"""What the release with formats of version 2 stored opens whole. That release wrote these files."""

import gzip

import pytest
import torch
from builders import flat
from places import FIXTURES

import dbcg_torch as dbcg

EVIDENCE, OPTIONS = {"b": 1}, {"alpha": 2, "beta": 1, "seed": 7, "chains": 32}
FINISHED = ["dbcg", "annealed", "directed", "formula", "short-proof"]


@pytest.fixture
def old():
    return torch.load(FIXTURES / "pickles-2.pt", weights_only=False)


def resumed(old, write, name):
    run = old["runs"][name]
    path = write(gzip.decompress((FIXTURES / f"format2-{name}.checkpoint.gz").read_bytes()))
    return run, dbcg.Sampler(old[run["model"]], run["evidence"], checkpoint=path, **run["options"])


def test_models_and_their_parts(pickled):
    network, node = pickled["network"], pickled["node"]
    assert network.parents("D") == ("A", "B", "C") and network.states("D") == ("no", "yes")
    assert (node.name, node.parents) == ("B", ["A"])
    torch.testing.assert_close(network.factors[1].log_values.exp().numpy(), node.table)
    first, *_, last = pickled["model"].factors
    assert pickled["factor"].scope == first.scope and (pickled["stack"].scopes == last.scopes).all()
    assert "would answer exactly" in repr(pickled["plan"])


def test_exact_results_and_best_states(pickled):
    exact, best = pickled["exact"], pickled["best"]
    again = dbcg.marginals(pickled["model"], EVIDENCE, factor_marginals=True)
    torch.testing.assert_close(
        (flat(exact), exact.factor_marginals, exact.log_z),
        (flat(again), again.factor_marginals, again.log_z),
    )
    assert (exact.to_arviz()["b"] == 1).all()
    assert pickled["batch"].impossible.tolist() == [False, True]
    assert repr(best) == pickled["plain"]["best"]
    assert dict(best) == dict(dbcg.most_probable(pickled["network"], {"E": "yes"}))


def test_a_sampled_result(pickled):
    result, plain = pickled["sampled"], pickled["plain"]
    assert repr(result) == plain["text"] and list(pickled["selected"]) == ["c", "a"]
    draws = {name: torch.from_numpy(own).byte() for name, own in result.to_arviz().items()}
    torch.testing.assert_close(
        (dict(result), dict(result.standard_errors), draws, result._dependence.matrix()),
        (plain["marginals"], plain["errors"], plain["draws"], plain["dependence"].numpy()),
    )
    assert result.rounds[-1].partition.blocks and len(result.factor_marginals) == 27


def test_layers_go_on_from_their_chains(pickled, monkeypatch):
    monkeypatch.setattr("dbcg_torch._sampling.training.persistent.PersistentSampler._restart", None)
    loaded = dbcg.nn.LogPartition(method="sbcg", **OPTIONS)
    loaded.load_state_dict(torch.load(FIXTURES / "format2-layer.pt")["state_dict"])
    value = loaded(pickled["model"], EVIDENCE)
    assert value == pickled["layer"](pickled["model"], EVIDENCE)
    assert abs(value - pickled["exact"].log_z) < 1


@pytest.mark.parametrize("name", FINISHED)
def test_a_checkpoint_gives_its_estimate_and_goes_on(old, write, name):
    run, sampler = resumed(old, write, name)
    result = sampler.result()
    torch.testing.assert_close(
        (flat(result), result.log_z, result.factor_marginals),
        (run["marginals"], run["log_z"], run["tables"]),
    )
    assert sampler.run(sweeps=10).sweeps == run["sweeps"] + 10


def test_a_checkpoint_in_the_middle_of_annealing(old, write):
    run, sampler = resumed(old, write, "annealing")
    assert sampler.result().sweeps == run["sweeps"] < 400
    result = sampler.run()
    assert result.sweeps == 400 and abs(result.log_z - old["exact"].log_z) < 1
