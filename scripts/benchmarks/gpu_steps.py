"""Launches, and waits for the host, in the dearest kind of annealing step on the Triton engine.

It needs no GPU: Triton's launches are counted and not run.
"""

import contextlib
from unittest import mock

import torch
from common import print_header, print_row
from gpu_launches import Launches

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines import triton_kernels, triton_site_kernels
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._examples import grid_edges
from dbcg_torch._sampling.annealed_sampler.trials import pilot, planned
from dbcg_torch._sampling.annealing.loop import anneal
from dbcg_torch._sampling.annealing.path import TemperedModel
from dbcg_torch._sampling.annealing.readings import Reading
from dbcg_torch._sampling.annealing.selection import SELECTIONS, Carried
from dbcg_torch._sampling.chains.kernel import Kernel
from dbcg_torch._sampling.moves.table import MOVES

KERNELS = (
    *(triton_kernels.update, triton_kernels.score),
    *(triton_site_kernels.update_sites, triton_site_kernels.label),
)
READS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "unique")
SLOW = Reading(0.0, 1.0, autocorrelation=1.0)


class Counts(Launches):
    waits = 0

    def to_list(self):
        """A stand-in for `Tensor.tolist`, which is no operation that a mode would see."""
        plain = torch.Tensor.tolist

        def counted(tensor):
            self.waits += 1
            return plain(tensor)

        return counted

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        self.waits += any(name in operation.__name__ for name in READS)
        return super().__torch_dispatch__(operation, types, arguments, keywords)


def count(plan, state, kind):
    """The sweeps, launches and waits of a step in which chains are selected and exchange."""
    partitioning, states = state.partitioning, state.states.clone()
    collapse_plan, randomness = (
        plan.kernels.collapse_plan(partitioning.collapsed),
        plan.randomness(0),
    )
    kernel = Kernel(collapse_plan, Engine("triton", states.device), plan.settings, all_tables=False)
    kernel.load(plan.values)
    kernel.set_passes(partitioning.passes)
    path, sweeps, chains = (
        TemperedModel(state.move, kernel),
        state.move.sweeps_per_step(kernel, True),
        states.shape[1],
    )
    with contextlib.ExitStack() as stack:
        launched = [stack.enter_context(mock.patch.object(kernel, "run")) for kernel in KERNELS]
        carried = Carried(path.flat_weights(plan.models, chains // plan.models), 0, readings=[SLOW])
        selection = kind(path, states, carried, randomness)
        steps = anneal(path, states, [[0.1] * sweeps, [0.2] * sweeps], randomness, selection)
        next(steps)
        selection.reading, selection._uneven = SLOW, torch.ones(plan.models, 1, dtype=torch.bool)
        before = sum(kernel.call_count for kernel in launched)
        with Counts() as counts, mock.patch.object(torch.Tensor, "tolist", counts.to_list()):
            next(steps)
        launches = counts.count + sum(kernel.call_count for kernel in launched) - before
    return sweeps, launches, counts.waits


if __name__ == "__main__":
    print_header("Models", "Move", "Selection", "Sweeps", "Launches", "Waits")
    for models in (1, 16):
        edges = grid_edges(32)
        model = dbcg.Model(
            [2] * 32**2, [dbcg.FactorStack(edges, torch.randn(models, len(edges), 2, 2))]
        )
        run = dbcg.Sampler(model, method="annealed", alpha=4, beta=6, sweeps=4, chains=16)._run
        first = pilot(run.plan, run.plan.randomness(0))
        for move in MOVES.values():
            state = planned(move, first, run.plan, run.plan.randomness(0))
            for name, kind in SELECTIONS.items():
                print_row(models, move.name, name, *count(run.plan, state, kind))
