"""Launches and host milliseconds for one sweep of `dbcg` with beliefs, on both GPU engines.

It needs no GPU. Triton's launches are counted and not run, so its host time leaves out the
driver's. The torch engine runs one chain on one thread, so its time is mostly that of issuing.
"""

import statistics
import time
from unittest import mock

import torch
from common import benchmark_path, load_case, print_header, print_row
from torch.utils._python_dispatch import TorchDispatchMode

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines import triton_kernels
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._examples import spin_glass
from dbcg_torch._sampling.chains.kernel import Kernel, Sweeps


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        self.count += not operation.is_view and "empty" not in operation.__name__
        return operation(*arguments, **keywords or {})


def measure(run, state, name):
    plan = run.plan
    collapse_plan = plan.kernels.of(state.partitioning).collapse_plan
    kernel = Kernel(
        collapse_plan, Engine(name, torch.device("cpu")), plan.settings, all_tables=False
    )
    kernel.load(plan.values)
    kernel.set_passes(state.partitioning.passes)
    arguments = (
        state.states[:, :1].contiguous(),
        Sweeps(range(1), kernel.new_beliefs(1)),
        plan.randomness(0),
    )
    kernels, seconds = [], []
    with mock.patch.object(triton_kernels.update, "run", lambda *_, **__: kernels.append(1)):
        with Launches() as operations:
            kernel.sweep(*arguments)
        launches = operations.count + len(kernels)
        for _ in range(9):
            started = time.perf_counter()
            kernel.sweep(*arguments)
            seconds.append(time.perf_counter() - started)
    return launches, 1e3 * statistics.median(seconds)


if __name__ == "__main__":
    torch.set_num_threads(1)
    cases = {
        n: load_case(benchmark_path("paper") / f"{n}.uai") for n in ("Grids_16", "Promedus_17")
    }
    problems = {f"`{name}`": (case.model, case.evidence) for name, case in cases.items()}
    print_header("Model", "Torch launches", "ms", "Triton launches", "ms", "Times fewer")
    for label, problem in (problems | {"256×256 grid": (spin_glass(256, 1.0),)}).items():
        run = dbcg.Sampler(
            *problem, method="dbcg", sweeps=1000, round_sweeps=4, chains=16, seed=0
        )._run
        for _ in range(1 if "256" in label else 2):
            state = run.round()
        (many, slow), (few, fast) = (measure(run, state, name) for name in ("torch", "triton"))
        print_row(label, f"{many:,}", f"{slow:.0f}", few, f"{fast:.2f}", f"{many / few:.0f}")
