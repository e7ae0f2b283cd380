"""Milliseconds for one blocked sweep at alpha = beta = 8: a plain baseline, and both engines.

python scripts/benchmarks/sweep_speed.py [--chains 256]
"""

import argparse
import time

import torch
from common import benchmark_path, load_case

from dbcg_torch._contraction import compiled
from dbcg_torch._contraction.sweeper import TorchSweeper
from dbcg_torch._planning.blocks import colour
from dbcg_torch._queries.sampler import Sampler

MODELS = ("Grids_16", "Promedus_17", "linkage_11")


class Baseline:
    """The same orders, one variable after another, with plain broadcasting in log space."""

    def __init__(self, network, values, groups):
        self.sizes = network.cardinalities
        tables = values.split(network.sizes.tolist())
        self.groups = [self.compile(network, tables, order) for order in groups]

    def compile(self, network, tables, order):
        place = {variable: number for number, variable in enumerate(order)}
        buckets = [[] for _ in order]
        for scope, table in zip(network.scopes, tables, strict=True):
            if free := sorted((v for v in scope if v in place), key=place.get):
                given = [v for v in scope if v not in place]
                table = table.view([self.sizes[v] for v in scope])
                table = table.permute([scope.index(v) for v in free + given])
                table = table.reshape(*[self.sizes[v] for v in free], -1)
                buckets[place[free[0]]].append((free, table, network.strides(given)))
        steps = []
        for number, bucket in enumerate(buckets):
            frame = sorted({v for free, _, _ in bucket for v in free}, key=place.get)
            operands = [
                (source, given, [self.sizes[v] if v in free else 1 for v in frame] + [-1])
                for free, source, given in bucket
            ]
            steps.append((frame[0], operands, network.strides(frame[1:])))
            if frame[1:]:
                buckets[place[frame[1]]].append((frame[1:], number, {}))
        return steps

    def sweep(self, states, generator):
        def offsets(strides):
            return sum(states[variable] * stride for variable, stride in strides.items())

        for steps in self.groups:
            messages, cliques = [], []
            for _, operands, _ in steps:
                total = None
                for source, given, shape in operands:
                    table = messages[source] if isinstance(source, int) else source
                    table = (table[..., offsets(given)] if given else table).view(shape)
                    total = table if total is None else total + table
                cliques.append(total)
                messages.append(total.logsumexp(0))
            for (variable, _, strides), clique in zip(steps[::-1], cliques[::-1], strict=True):
                size, chains = len(clique), states.shape[1]
                logits = clique.reshape(size, -1, clique.shape[-1]).expand(-1, -1, chains)
                if strides:
                    logits = logits.gather(1, offsets(strides).expand(size, 1, chains))
                below = logits[:, 0].softmax(0).cumsum(0)[:-1]
                states[variable] = (below < torch.rand(chains, generator=generator)).sum(0)


def milliseconds(sweep):
    """The median over about a second."""
    sweep()
    times = []
    while sum(times) < 1 or len(times) < 5:
        started = time.perf_counter()
        sweep()
        times.append(time.perf_counter() - started)
    return 1e3 * sorted(times)[len(times) // 2]


def measure(name, chains):
    case = load_case(benchmark_path("paper") / f"{name}.uai")
    sampler = Sampler(
        case.model, case.evidence, method="sbcg", sweeps=2000, round_sweeps=1, chains=chains, seed=0
    )
    sampler.step()
    loop = sampler._loop
    moves, states, generator = loop.moves, loop.states, torch.Generator().manual_seed(0)
    stages = moves._passes[0].stages
    groups = colour(moves.network.graph, loop.layout.passes[0])
    baseline, wide_states = Baseline(moves.network, moves.values[0], groups), states.long()
    times = [milliseconds(lambda: baseline.sweep(wide_states, generator))]
    engines = [TorchSweeper(stages, states.device)]
    if kernel := compiled.library():
        engines.append(compiled.CompiledSweeper(stages, kernel))
    for engine in engines:
        engine.load(moves.values)
        times.append(milliseconds(lambda e=engine: e.run(range(len(stages)), states, generator)))
    cells = sum(stage.cells for stage in stages)
    columns = [f"{t:.1f} ({times[0] / t:.1f}x)" for t in times[1:]]
    print(f"| `{name}` | {cells:,} | {times[0]:.1f} | {' | '.join(columns)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=256)
    chains = parser.parse_args().chains
    print("| Model | Cells | Baseline | Torch engine | C kernel |\n| --- | --- | --- | --- | --- |")
    for name in MODELS:
        measure(name, chains)
