"""Training steps and repeated queries, each beside the loop that a user would otherwise run.

A job gives two functions that return the same tensor, ours first. Each has a process of its own.
"""

import argparse
import itertools
import multiprocessing
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from common import benchmark_path, peak_megabytes, print_header, print_row
from torch.nn.functional import conv2d, one_hot

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges

CHAINS, SWEEPS, KEPT = 64, 10, 5  # as in the layer


def tagger(tags):
    """32 sentences of 100 words: the peer, the emissions, and a maker of the same model."""
    from torchcrf import CRF

    peer, emissions = CRF(tags, batch_first=True), torch.randn(32, 100, tags).requires_grad_()
    torch.nn.init.normal_(peer.transitions)
    for ends in (peer.start_transitions, peer.end_transitions):
        torch.nn.init.zeros_(ends)
    words = torch.arange(100)
    scopes, tables = (words, words.unfold(0, 2, 1)), (emissions, peer.transitions)
    return peer, emissions, lambda: dbcg.Model([tags] * 100, map(dbcg.FactorStack, scopes, tables))


def chain_training(tags):
    (peer, emissions, build), layer = tagger(tags), dbcg.nn.LogPartition()
    gold, leaves = torch.randint(tags, emissions.shape[:2]), (emissions, peer.transitions)

    def step():
        model = build()
        return torch.autograd.grad((model.log_score(gold) - layer(model)).sum(), leaves)[0]

    return step, lambda: torch.autograd.grad(peer(emissions, gold), leaves)[0]


def chain_decoding(tags):
    peer, emissions, build = tagger(tags)
    calls = lambda: dbcg.most_probable(build()).states, lambda: torch.tensor(peer.decode(emissions))
    return map(torch.no_grad(), calls)


def rbm_training(pixels=784, features=100):
    weights = torch.randn(pixels, features).mul(0.1).requires_grad_()
    layer = dbcg.nn.LogPartition(estimate=False)
    pairs = torch.cartesian_prod(torch.arange(pixels), torch.arange(pixels, pixels + features))
    both_on, chains = torch.diag(torch.tensor([0.0, 1.0])), [torch.zeros(CHAINS, pixels)]

    def step():
        couplings = dbcg.FactorStack(pairs, weights.reshape(-1, 1, 1) * both_on)
        return torch.autograd.grad(
            layer(dbcg.Model([2] * (pixels + features), [couplings])), weights
        )[0]

    @torch.no_grad()
    def block_gibbs():
        for _ in range(SWEEPS):
            hidden = torch.sigmoid(chains[-1] @ weights).bernoulli()
            chains.append(torch.sigmoid(hidden @ weights.T).bernoulli())
        del chains[:-KEPT]
        visible = torch.cat(chains)
        return visible.T @ torch.sigmoid(visible @ weights) / len(visible)

    return step, block_gibbs


def potts(unary, side):
    labels, pixels = unary.shape[-1], side * side
    agree = dbcg.FactorStack(grid_edges(side), torch.eye(labels) / 2)
    return dbcg.Model([labels] * pixels, [dbcg.FactorStack(torch.arange(pixels), unary), agree])


def local_scores(unary, states, side):
    """Of every label at every pixel, given its four neighbours: (..., pixels, labels)."""
    labels, cross = unary.shape[-1], torch.tensor([[0, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0]])
    planes = one_hot(states, labels).float().view(-1, side, side, labels).permute(0, 3, 1, 2)
    votes = conv2d(planes, cross.expand(labels, 1, 3, 3), padding=1, groups=labels)
    return unary + votes.permute(0, 2, 3, 1).reshape(*states.shape, labels)


def checkerboard(side):
    shade = (torch.arange(side)[:, None] + torch.arange(side)).flatten() % 2
    return [(shade == colour).nonzero()[:, 0] for colour in (0, 1)]


def grid_training(side, labels, images):
    unary, layer = torch.randn(images, side**2, labels).requires_grad_(), dbcg.nn.LogPartition()
    states = torch.randint(labels, (CHAINS, images, side**2))

    @torch.no_grad()
    def gibbs():
        means = torch.zeros_like(unary)
        for sweep, pixels_of_colour in itertools.product(range(SWEEPS), checkerboard(side)):
            shares = local_scores(unary, states, side).index_select(2, pixels_of_colour).softmax(3)
            passed = shares.cumsum(3) < torch.rand_like(shares[..., :1])
            states[..., pixels_of_colour] = passed.sum(3).clamp(max=labels - 1)
            if sweep >= SWEEPS - KEPT:
                means[:, pixels_of_colour] += shares.mean(0) / KEPT
        return means

    return lambda: torch.autograd.grad(layer(potts(unary, side)).sum(), unary)[0], gibbs


def hailfinder(count, observed):
    model = dbcg.load(benchmark_path("networks") / "hailfinder.bif.gz")
    cases = dbcg.sample(model, count, seed=0)
    return model, cases.masked_fill(torch.rand(cases.shape).argsort(1) >= observed, -1)


def single_queries():
    import pyagrum

    model, cases = hailfinder(100, observed=8)
    rows = [row.dropna().to_dict() for _, row in model.to_frame(cases).iterrows()]
    with tempfile.TemporaryDirectory() as folder:
        dbcg.save(model, f"{folder}/copy.bifxml")
        peer = pyagrum.LazyPropagation(pyagrum.loadBN(f"{folder}/copy.bifxml"))

    def posteriors(row):
        peer.setEvidence(row)
        return [share for name in model.variables for share in peer.posterior(name).tolist()]

    return (
        lambda: torch.stack([torch.cat([*dbcg.marginals(model, row).values()]) for row in rows]),
        lambda: torch.tensor([*map(posteriors, rows)]),
    )


def many_rows():
    model, cases = hailfinder(10_000, observed=14)
    return lambda: dbcg.marginals(model, cases)[0], lambda: torch.cat(
        [dbcg.marginals(model, some)[0] for some in cases.split(500)]
    )


JOBS = {
    "chain20": partial(chain_training, 20),
    "chain100": partial(chain_training, 100),
    "decode20": partial(chain_decoding, 20),
    "decode100": partial(chain_decoding, 100),
    "rbm": rbm_training,
    "potts": partial(grid_training, 64, 21, 4),
    "binary": partial(grid_training, 256, 2, 2),
    "query": single_queries,
    "rows": many_rows,
}


def timings(call):
    """The first call's seconds, the median of later ones over about a second, and the answer."""
    seconds = []
    while len(seconds) < 2 or sum(seconds[1:]) < 1:
        started, answer = time.perf_counter(), call()
        seconds.append(time.perf_counter() - started)
    return seconds[0], statistics.median(seconds[1:]), answer.double()


def measure(job):
    warnings.simplefilter("ignore", UserWarning)  # the layer's and the peers'
    torch.manual_seed(0)
    ours, other = JOBS[job]()
    (first, usual, answer), peak = timings(ours), peak_megabytes()
    _, beside, expected = timings(other)
    gap = (answer - expected).abs().mean()
    return f"{first:.2f}", f"{usual:.3g}", f"{usual / beside:.2f}", f"{gap:.1g}", f"{peak:.0f}"


def segmentation_scores(side=64, labels=21):
    """Of `most_probable` in 2 s, and of the marginals' arg max polished one site at a time."""
    torch.manual_seed(0)
    model = potts(unary := torch.randn(side**2, labels), side)
    best = dbcg.most_probable(model, time=2)
    states = torch.stack([*dbcg.marginals(model, method="gibbs", sweeps=100).values()]).argmax(1)
    for pixels_of_colour in checkerboard(side) * 30:
        states[pixels_of_colour] = local_scores(unary, states, side)[pixels_of_colour].argmax(1)
    return float(best.log_score), best.seconds, float(model.log_score(states))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*JOBS, "segmentation"])
    jobs, context = parser.parse_args().jobs, multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["common"])
    print_header("Job", "First call, s", "Later calls, s", "Time ratio", "Mean gap", "Peak MB")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for job in filter(JOBS.__contains__, jobs):
            print_row(f"`{job}`", *pool.submit(measure, job).result())
    if "segmentation" in jobs:
        print("\nsegmentation: {:.1f} in {:.1f} s, against {:.1f}".format(*segmentation_scores()))
