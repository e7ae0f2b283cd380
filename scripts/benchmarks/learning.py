"""Whole learning jobs, each beside what a user would otherwise run.

python scripts/benchmarks/learning.py sequences filtering graphs subsets rows
"""

import argparse
import statistics
import time
import warnings

import numpy as np
import torch
from common import benchmark_path, peak_megabytes, print_header, print_row

import dbcg_torch as dbcg


def compared(job, beside, ours, other, repeats=5):
    """They take turns, after one call each."""
    times = {ours: [], other: []}
    for call in (ours, other) * (repeats + 1):
        started = time.perf_counter()
        call()
        times[call].append(time.perf_counter() - started)
    mine, theirs = (statistics.median(each[1:]) for each in times.values())
    print_row(job, beside, f"{mine:.2g}", f"{mine / theirs:.2f}")


def hidden_markov(steps, states=8, symbols=27):
    shapes = (states,), (states, states), (states, symbols)
    start, moves, emissions = tables = [torch.randn(each).double().softmax(-1) for each in shapes]
    nodes = (
        dbcg.Node("Z", range(states), moves, ["Z[-1]"]),
        dbcg.Node("X", range(symbols), emissions, ["Z"]),
    )
    return dbcg.unroll(nodes, [dbcg.Node("Z", range(states), start)], steps), [
        each.numpy() for each in tables
    ]


def sequences(count=500, longest=400):
    from hmmlearn.hmm import CategoricalHMM

    (model, tables), seen = hidden_markov(longest), torch.randint(27, (count, longest))
    lengths = 10 + (torch.rand(count).square() * (longest - 9)).long()
    evidence = dbcg.evidence_over_time(model, {"X": seen}, lengths=lengths)
    data = seen[torch.arange(longest) < lengths[:, None]].view(-1, 1).numpy(), lengths.tolist()
    peer = CategoricalHMM(
        8, n_features=27, n_iter=10, tol=-np.inf, init_params="", implementation="scaling"
    )
    peer.startprob_, peer.transmat_, peer.emissionprob_ = tables
    jobs = {
        "Ten iterations of `fit`": (lambda: dbcg.fit(model, evidence, 0, 10, 0), peer.fit),
        "Their `marginals`": (
            lambda: dbcg.marginals(model, evidence).over_time("Z"),
            peer.predict_proba,
        ),
        "Their best paths": (lambda: dbcg.most_probable(model, evidence), peer.decode),
    }
    for job, (ours, other) in jobs.items():
        compared(job, "hmmlearn", ours, lambda other=other: other(*data))


def filtering(steps=50_000):
    (model, (start, moves, emissions)), seen = hidden_markov(steps), torch.randint(27, (steps,))

    def recursion():
        beliefs, ahead = np.empty((steps, len(start))), start
        for belief, likelihood in zip(beliefs, emissions.T[seen], strict=True):
            belief[:] = ahead * likelihood / ahead.dot(likelihood)
            ahead = belief.dot(moves)

    def ours():
        dbcg.filtered(model, dbcg.evidence_over_time(model, {"X": seen}))

    compared(f"`filtered` on {steps:,} steps", "The recursion in numpy", ours, recursion)


def graphs(count=32, states=7):
    """Each step has new chains of 10 to 27 nodes, which end in a ring of six."""
    table = torch.randn(states, states, requires_grad=True)

    def step(is_apart):
        ends = (sizes := torch.randint(10, 28, (count,))).cumsum(0)
        graph, nodes = torch.arange(count).repeat_interleave(sizes), torch.arange(ends[-1])
        links = nodes.unfold(0, 2, 1)[graph[1:] == graph[:-1]]
        edges = dbcg.FactorStack(torch.cat([links, torch.stack([ends - 6, ends - 1], 1)]), table)
        model = dbcg.Model(
            [states] * len(nodes), [dbcg.FactorStack(nodes, torch.randn(len(nodes), states)), edges]
        )
        dbcg.log_partition(model, graphs=graph if is_apart else None).sum().backward()

    compared(
        f"A loss for each of {count} graphs",
        "One loss for all",
        lambda: step(True),
        lambda: step(False),
        40,
    )


def subsets(size=64, chosen=8, rows=256):
    scores, weights = torch.randn(rows, size, requires_grad=True), torch.randn(rows, size)
    exactly = dbcg.CountFactor(range(size), (torch.arange(size + 1) == chosen).log())

    def ours():
        unary = dbcg.FactorStack(range(size), torch.nn.functional.pad(scores[..., None], (1, 0)))
        found = dbcg.marginals(dbcg.Model([2] * size, [unary, exactly]))
        (torch.stack([*found.values()], 1)[..., 1] * weights).sum().backward()

    def recursion():
        sums = torch.full((chosen + 1, rows), -1e4).index_fill(0, torch.tensor([0]), 0)
        for column in scores.unbind(1):
            sums = torch.cat([sums[:1], sums[1:].logaddexp(sums[:-1] + column)])
        (shares,) = torch.autograd.grad(sums[-1].sum(), scores, create_graph=True)
        (shares * weights).sum().backward()

    compared(
        f"The gradient through choosing {chosen} of {size}",
        "The recursion in torch",
        ours,
        recursion,
    )


def rows():
    """Run it last, since it sets the peak memory."""
    truth = dbcg.load(benchmark_path("networks") / "alarm.bif.gz")
    for count in (100_000, 1_000_000):
        cases = torch.cat([dbcg.sample(truth, 20_000) for _ in range(count // 20_000)])
        for some in cases.split(20_000):
            some[torch.rand(some.shape) < 0.3] = -1
        started = time.perf_counter()
        dbcg.fit(truth, cases, iterations=2, tolerance=0)
        job = f"Two iterations on {count:,} rows of `alarm`, with {peak_megabytes():.0f} MB in all"
        print_row(job, "", f"{time.perf_counter() - started:.2g}", "")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (sequences, filtering, graphs, subsets, rows)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    warnings.simplefilter("ignore")
    print_header("Job", "Beside", "Seconds", "Ratio")
    for name in parser.parse_args().jobs:
        torch.manual_seed(0)
        jobs[name]()
