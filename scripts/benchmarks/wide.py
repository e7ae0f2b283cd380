"""Wide factors and belief propagation: diagnosis, a count, codes, and a training step.

python scripts/benchmarks/wide.py diagnosis count codes potts
"""

import argparse
import gzip
import math
import time
import warnings

import numpy as np
import spin_models
import torch
from common import benchmark_path, peak_megabytes, print_header, print_row

import dbcg_torch as dbcg

# The file, its free bits, Eb/N0 in dB, and the published frame error rate of sum-product.
CODES = [
    ("WIMAX_288_576", 288, 2.0, 0.017),
    ("10GBPS-ETHERNET_1723_2048", 1723, 3.4, 0.067),
    ("CCSDS_64_128", 64, 3.0, 0.050),
]


def timed(call):
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def diagnostic_network():
    """600 diseases, and 4,000 findings of 100 causes each."""
    rng, states = np.random.default_rng(0), ["no", "yes"]
    priors = 10 ** rng.uniform(-3.5, -1.7, 600)
    nodes = [dbcg.Node(f"d{i}", states, [1 - prior, prior]) for i, prior in enumerate(priors)]
    for number in range(4000):
        causes = (f"d{i}" for i in rng.choice(600, 100, replace=False).tolist())
        chances = rng.choice([0.025, 0.2, 0.5, 0.8, 0.985], 100).tolist()
        nodes.append(
            dbcg.NoisyOr(f"f{number}", states, dict(zip(causes, chances, strict=True)), 0.005)
        )
    return dbcg.bayesian_network(nodes)


def diagnosis():
    def evidence(on):
        return {f"f{number}": "yes" if number >= 30 else "no" for number in range(30 + on)}

    model, building = timed(diagnostic_network)
    result, seconds = timed(lambda: dbcg.marginals(model, evidence(12)))
    peak = peak_megabytes() / 1000
    print(f"12 on: {result.method}, {building + seconds:.1f} s with building, {peak:.2g} GB")
    results = [dbcg.marginals(model, evidence(60), seed=seed) for seed in (0, 1)]
    for result in results:
        print(f"60 on: {result.method}, {result.warning or 'converged'}")
    first, second = (result.to_frame() for result in results)
    bars = 3 * np.hypot(first.standard_error, second.standard_error)
    share = ((first.probability - second.probability).abs() <= bars).mean()
    print(f"60 on: two seeds agree within three errors on {share:.1%} of the states")


def count():
    fields = dbcg.FactorStack(range(300), torch.randn(300, 2).double())
    model = dbcg.Model([2] * 300, [fields, dbcg.CountFactor(range(300), torch.randn(301).double())])
    result, seconds = timed(lambda: dbcg.marginals(model))
    print(f"A count over 300 variables: {result.method}, {seconds:.1f} s")


def checks_of(name):
    """The length of a code in MacKay's alist format, and its checks by their arity."""
    with gzip.open(benchmark_path("codes") / f"{name}.alist.gz", "rt") as file:
        lines = [[*map(int, line.split())] for line in file if line.strip() and line[0] != "#"]
    (bits, count), by_arity = lines[0], {}
    for line in lines[4 + bits : 4 + bits + count]:
        check = [bit - 1 for bit in line if bit]
        by_arity.setdefault(len(check), []).append(check)
    return bits, by_arity


def sum_product(ratios, by_arity):
    """The textbook's 100 iterations, on log ratios that favour 0. Returns the frames it loses."""
    groups = [torch.tensor(checks) for checks in by_arity.values()]
    messages, totals = [ratios.new_zeros(len(ratios), *each.shape) for each in groups], ratios
    for _ in range(100):
        for number, checks in enumerate(groups):
            means = ((totals[:, checks] - messages[number]) / 2).tanh()
            means = means.where(means.abs() > 1e-9, 1e-9)
            others = (means.prod(2, keepdim=True) / means).clamp(-0.999999, 0.999999)
            messages[number] = 2 * others.atanh()
        totals = ratios
        for checks, message in zip(groups, messages, strict=True):
            totals = totals.index_add(1, checks.flatten(), message.flatten(1))
        lost = (totals < 0).any(1)
        ratios, totals, messages = ratios[lost], totals[lost], [each[lost] for each in messages]
    return len(ratios)


def codes(frames=2000):
    print_header("Code", "Published", "Ours", "Sum-product on the same frames", "Seconds")
    for name, free, decibels, published in CODES:
        bits, by_arity = checks_of(name)
        variance = bits / free / 2 / 10 ** (decibels / 10)
        received = -1 + math.sqrt(variance) * torch.randn(frames, bits)  # the word of zeros
        factors = [dbcg.FactorStack(range(bits), torch.stack([-received, received], -1) / variance)]
        for arity, checks in by_arity.items():
            factors.append(dbcg.CountFactor(checks, (torch.arange(arity + 1) % 2 == 0).log()))
        result = dbcg.marginals(dbcg.Model([2] * bits, factors), method="bp", sweeps=100)
        rate = float(torch.stack([*result.values()], 1).argmax(2).any(1).double().mean())
        error = math.sqrt(rate * (1 - rate) / frames)
        by_hand = sum_product(-2 * received / variance, by_arity) / frames
        rates = published, f"{rate:.3f} ± {error:.3f}", f"{by_hand:.3f}"
        print_row(name, *rates, f"{result.seconds:.1f}")


def potts(side=64, labels=21, batch=4, sweeps=10):
    """A training step, beside the same sweeps by hand with matrix products and autograd."""
    edges, gold = spin_models.lattice((side, side), [0, 1]), torch.randint(labels, (batch, side**2))
    unary = torch.randn(batch, side**2, labels, requires_grad=True)
    pairs = (0.5 * torch.eye(labels)).requires_grad_()
    layer, (sources, targets) = (
        dbcg.nn.LogPartition(method="bp", sweeps=sweeps),
        torch.cat([edges, edges.flip(1)]).T,
    )

    def ours():
        factors = dbcg.FactorStack(range(side**2), unary), dbcg.FactorStack(edges, pairs)
        model = dbcg.Model([labels] * side**2, factors)
        (layer(model) - model.log_score(gold)).sum().backward()

    def by_hand():
        messages, totals = unary.new_zeros(batch, len(sources), labels), unary
        for _ in range(sweeps):
            cavities = totals[:, sources] - messages.roll(len(edges), 1)
            messages = (messages + (cavities.softmax(-1) @ pairs.exp()).log()) / 2
            totals = unary.index_add(1, targets, messages)
        torch.nn.functional.cross_entropy(totals.mT, gold).backward()

    mine, theirs = (np.median([timed(step)[1] for _ in range(7)]) for step in (ours, by_hand))
    print(f"A step takes {1000 * mine:.0f} ms, or {mine / theirs:.2f} of the time by hand")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (diagnosis, count, codes, potts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    for name in parser.parse_args().jobs:
        torch.manual_seed(0)
        jobs[name]()
