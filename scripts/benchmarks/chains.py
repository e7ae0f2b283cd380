"""Chains: the CRF module beside pytorch-crf, the k best paths, samples, and many steps.

python scripts/benchmarks/chains.py crf top samples steps
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import torch
from common import print_header, print_row

import dbcg_torch as dbcg
from dbcg_torch._runtime.cache import CACHE


def seconds(*calls):
    """The median of five times for each call. They take turns, and each plans afresh."""

    def once(call):
        CACHE._entries.clear()
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    return np.median([[*map(once, calls)] for _ in range(5)], 0)


def chain(length, states, batch=()):
    places = torch.arange(length)
    unary = dbcg.FactorStack(places, torch.randn(*batch, length, states))
    pairs = dbcg.FactorStack(places.unfold(0, 2, 1), torch.randn(states, states))
    return dbcg.Model([states] * length, [unary, pairs])


def epoch(tags):
    """Batches of 32 sequences. The longest has each length from 10 to 130 once."""
    for length in (10 + torch.randperm(121)).tolist():
        lengths = torch.randint(10, length + 1, (32, 1)).index_fill(0, torch.tensor(0), length)
        emissions = torch.randn(32, length, tags, requires_grad=True)
        yield emissions, torch.randint(tags, (32, length)), torch.arange(length) < lengths


def train(module, batches):
    for batch in batches:
        module(*batch).backward()


@torch.no_grad()
def decode(module, batches):
    for emissions, _, mask in batches:
        module.decode(emissions, mask)


def crf():
    import torchcrf

    print_header("Tags", "An epoch of", "Ours, s", "pytorch-crf, s", "Ratio")
    for tags in (13, 50):
        batches, modules = [*epoch(tags)], (dbcg.nn.CRF(tags, True), torchcrf.CRF(tags, True))
        for name, job in (("training", train), ("decoding", decode)):
            ours, theirs = seconds(*(partial(job, module, batches) for module in modules))
            print_row(str(tags), name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}")


def top():
    print_header("Chains", "k = 1, s", "k = 10, s", "Ratio")
    for count, length, states in ((32, 100, 13), (1, 10_000, 2), (1, 10_000, 50)):
        model = chain(length, states, (count,))
        one, ten = seconds(*(partial(dbcg.top_states, model, k) for k in (1, 10)))
        shape = f"{count} of {length:,} places and {states} states"
        print_row(shape, f"{one:.3f}", f"{ten:.3f}", f"{ten / one:.1f}")


def samples():
    model = chain(10_000, 50)
    drawing, summing = seconds(partial(dbcg.sample, model, 10), partial(dbcg.marginals, model))
    print(f"Ten samples take {drawing:.2f} s, and the marginals {summing:.2f} s")


def steps(count=50_000):
    rain = dbcg.Node("Rain", ["no", "yes"], [[0.7, 0.3], [0.3, 0.7]], parents=["Rain[-1]"])
    coat = dbcg.Node("Coat", ["no", "yes"], [[0.8, 0.2], [0.1, 0.9]], parents=["Rain"])

    def answer():
        model = dbcg.unroll([rain, coat], [dbcg.Node("Rain", ["no", "yes"], [0.5, 0.5])], count)
        dbcg.marginals(model, {f"Coat[{step}]": step % 2 for step in range(count)}, method="exact")

    print(f"{count:,} steps are built and answered in {seconds(answer)[0]:.1f} s")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (crf, top, samples, steps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    warnings.simplefilter("ignore", UserWarning)  # the peer's
    for name in parser.parse_args().jobs:
        torch.manual_seed(0)
        jobs[name]()
