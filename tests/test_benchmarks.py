"""Real models with published answers. Skipped without DBCG_BENCHMARKS."""

import json

import pytest

import dbcg_torch as dbcg
from dbcg_torch._cli.commands import read_reference
from dbcg_torch._examples import mean_hellinger
from dbcg_torch._formats.solutions import read_log_z
from dbcg_torch._formats.text.source import read_source

NETWORKS = [
    "alarm",
    "andes",
    "asia",
    "child",
    "diabetes",
    "hailfinder",
    "link",
    "munin",
    "pathfinder",
    "pigs",
]
FAMILIES = [
    "paper/Grids_18",
    "paper/Promedus_17",
    "paper/linkage_16",
    "paper/mastermind_03_08_03-0014",
    "uai2014/ObjectDetection_11",
    "uai2014/relational_3",
]


def load(benchmarks, name):
    model = dbcg.load(benchmarks / f"{name}.uai")
    truth = read_reference(benchmarks / f"{name}.uai.MAR", model)
    return model, dbcg.load_evidence(benchmarks / f"{name}.uai.evid", model), truth


@pytest.mark.parametrize("name", NETWORKS)
def test_bayesian_networks(benchmarks, name):
    stem = benchmarks / "networks" / name
    model = dbcg.load(f"{stem}.bif.gz")
    result = dbcg.marginals(model, dbcg.load_evidence(f"{stem}.evidence.json", model))
    stored = json.loads(stem.with_suffix(".marginals.json").read_text())
    assert float(result.log_z) == pytest.approx(stored["log_z"], abs=1e-6)
    for variable, states in stored["marginals"].items():
        assert result[variable].tolist() == pytest.approx(
            [states[s] for s in model.states(variable)], abs=1e-5
        )


@pytest.mark.parametrize("name", FAMILIES)
def test_competition_models_are_solved_exactly(benchmarks, name):
    model, evidence, truth = load(benchmarks, name)
    result = dbcg.marginals(model, evidence, method="exact")
    assert mean_hellinger(result, truth, model.variables) < 1e-5
    published = read_log_z(read_source(benchmarks / f"{name}.uai.PR"))
    assert float(result.log_z) == pytest.approx(published, rel=1e-5)


@pytest.mark.parametrize("name", ["hard/blockmap_10_03-0014", "paper/linkage_11"])
def test_chains_start_and_stay_valid_under_hard_constraints(benchmarks, seed, name):
    model, evidence, _ = load(benchmarks, name)
    states = dbcg.sample(model, 16, evidence, method="sbcg", sweeps=2, chains=16, seed=seed)
    assert model.log_score(states).isfinite().all() and len(states.unique(dim=0)) > 1
