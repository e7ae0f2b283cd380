"""One contract for the three engines, and what a GPU would need. Triton is interpreted on a CPU."""

import itertools
import os
import subprocess
import sys

import pytest
import torch
from oracle import assert_frequencies, complete_model, enumerate_model, random_model
from places import ROOT

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines import engine
from dbcg_torch._sampling.chains.kernel import Sweeps


@pytest.fixture
def pair():
    """A batch of two with mixed cardinalities and zeros, and each of them enumerated."""
    first = random_model(3, variables=4, factors=6, zeros=0.4, strength=0.3)
    assert len(set(first.cardinalities)) > 1
    assert any(factor.log_values.isinf().any() for factor in first.factors)
    tables = [torch.stack([own.log_values, own.log_values / 2]) for own in first.factors]
    scopes = [factor.scope for factor in first.factors]
    second = dbcg.Model(first.cardinalities, map(dbcg.Factor, scopes, (t[1] for t in tables)))
    both = dbcg.Model(first.cardinalities, map(dbcg.Factor, scopes, tables))
    return both, [enumerate_model(first), enumerate_model(second)]


def test_one_block_gives_the_exact_beliefs(any_engine, pair, device):
    model, truths = pair
    options = {"method": "sbg", "sweeps": 2, "chains": 37, "factor_marginals": True, "seed": 0}
    result = dbcg.marginals(model.to(device), **options)
    for (row, truth), (number, factor) in itertools.product(
        enumerate(truths), enumerate(model.factors)
    ):
        found = result.factor_marginals[number][row].cpu().numpy()
        assert found == pytest.approx(truth.marginal(*factor.scope), abs=1e-5)


def test_draws_follow_the_distribution(any_engine, pair, device, seed):
    model, truths = pair
    options = {"method": "sbg", "beta": 1, "sweeps": 12, "round_sweeps": 12, "seed": seed}
    draws = dbcg.sample(model.to(device), 2003, chains=2003, **options).cpu()
    for row, truth in enumerate(truths):
        # Rows are chosen among the chains, which at most doubles the variance.
        assert_frequencies(truth.frequencies(draws[:, row]), truth.probabilities, 1000)


def test_the_search_finds_the_best_state(any_engine, pair, device, seed):
    model, truths = pair
    options = {"method": "annealed", "alpha": 0, "beta": 1, "sweeps": 8, "chains": 101}
    best = dbcg.most_probable(model.to(device), seed=seed, **options)
    assert best.states.tolist() == [t.states[t.probabilities.argmax()].tolist() for t in truths]


def test_a_seed_repeats_under_deterministic_algorithms(any_engine, device):
    model = complete_model(0, variables=4).to(device)
    options = {"method": "dbcg", "alpha": 0, "beta": 1, "sweeps": 4, "round_sweeps": 2, "seed": 1}
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (dbcg.marginals(model, chains=70, **options) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(torch.equal(first[v], second[v]) for v in first)


def test_a_sweep_is_one_launch_for_each_group_of_blocks(monkeypatch, device):
    kernels = pytest.importorskip(
        "dbcg_torch._contraction.engines.triton_kernels", exc_type=ImportError
    )
    monkeypatch.setenv("DBCG_ENGINE", "triton")
    options = {"method": "sbg", "beta": 2, "sweeps": 1, "chains": 8, "seed": 0}
    run = dbcg.Sampler(complete_model(0, variables=6).to(device), **options)._run
    state, launches = run.round(), []
    monkeypatch.setattr(kernels.update, "run", lambda *_, **__: launches.append(1))
    kernel = run.plan.kernels.of(state.partitioning)
    kernel.sweep(state.states, Sweeps(range(1), kernel.new_beliefs(1)), run.plan.randomness(1))
    assert len(launches) == len(state.partitioning.passes[0]) < 6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fault", ["raises", "disagrees"])
def test_a_faulty_kernel_gives_way_with_one_warning(fault, dtype, monkeypatch):
    gpu = pytest.importorskip("dbcg_torch._contraction.engines.triton_engine", exc_type=ImportError)
    monkeypatch.setenv("DBCG_ENGINE", "triton")
    run = gpu.TritonProgram.run

    def faulty(self, job, schedule):
        return 1 / (fault != "raises") if job.values.dtype == dtype else run(self, job, schedule)

    monkeypatch.setattr(gpu.TritonProgram, "run", faulty)
    monkeypatch.setattr(engine, "_triton", engine.functools.cache(engine._triton.__wrapped__))
    with pytest.warns(match="ZeroDivisionError" if fault == "raises" else "beliefs differ") as seen:
        names = [engine.Engine.choose(torch.device("cpu")).name for _ in range(2)]
    assert names == ["torch", "torch"] and len(seen) == 1


def test_the_kernels_compile_for_three_gpus_without_spills(tmp_path):
    pytest.importorskip("triton")
    script = ROOT / "scripts/benchmarks/gpu_registers.py"
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines()[2:]]
    assert {row[0] for row in rows} == {"sm_80", "sm_90", "gfx942"}
    assert all(int(row[-2]) > 0 and int(row[-1]) == 0 for row in rows)


def test_exact_answers_ignore_autocast_and_tf32(device):
    model = complete_model(0, variables=14).to(torch.float32)
    truth = enumerate_model(model).log_z
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            assert float(dbcg.log_partition(model.to(device))) == pytest.approx(truth, rel=2e-7)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_products_in_sweeps_ignore_a_reduced_precision(monkeypatch, device):
    """The stand-in rounds float32 products as a card with TF32 would, whatever runs this."""
    bmm, edges = torch.bmm, torch.cartesian_prod(torch.arange(64), 64 + torch.arange(40))
    tables = torch.randn(len(edges), 2, 2, generator=torch.Generator().manual_seed(0))
    model = dbcg.Model([2] * 104, [dbcg.FactorStack(edges, tables)]).to(device)

    def first_sweep():
        result = dbcg.marginals(model, method="gibbs", sweeps=1, chains=1, seed=0, scan="random")
        return torch.stack(list(result.values()))

    def rounded(left, right):
        seen.append(left.dtype)
        return bmm(left.bfloat16().float() if left.dtype == torch.float32 else left, right)

    expected, seen = first_sweep(), []
    monkeypatch.setattr(torch, "bmm", rounded)
    torch.set_float32_matmul_precision("high")
    try:
        torch.testing.assert_close(first_sweep(), expected, atol=1e-4, rtol=0)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen
