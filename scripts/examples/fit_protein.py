"""Fits a Potts model to an alignment of proteins in FASTA, and draws new sequences from it.

It reports when the connected pair frequencies of its chains reach a correlation of 0.9 with the
data's, and plots that correlation against time.
"""

import argparse
import gzip
import time

import matplotlib.pyplot as plt
import torch

import dbcg_torch as dbcg

LETTERS = "-ACDEFGHIKLMNPQRSTVWY"  # anything else counts as a gap
GOAL = 0.9


def read_alignment(path):
    with (gzip.open if path.endswith(".gz") else open)(path, "rt") as file:
        records = ["".join(record.split("\n")[1:]).strip() for record in file.read().split(">")[1:]]
    return torch.tensor([[max(LETTERS.find(letter), 0) for letter in each] for each in records])


def frequencies(sequences, pairs):
    """Of the letters at each place, and at each pair of places."""
    flags = torch.nn.functional.one_hot(sequences, len(LETTERS)).float()
    joint = (flags.flatten(1).T @ flags.flatten(1)).view(*flags.shape[1:] * 2) / len(flags)
    return flags.mean(0), joint[pairs[:, 0], :, pairs[:, 1]]


def connected(sequences, pairs):
    single, joint = frequencies(sequences, pairs)
    return (joint - single[pairs[:, 0], :, None] * single[pairs[:, 1], None]).flatten()


def correlation(one, other):
    return float(torch.stack([one, other]).corrcoef()[0, 1])


def mean_fields(couplings, single, pairs):
    """Without these the couplings fit correlations alone, which allows far longer steps."""
    left, right = pairs.T
    found = torch.zeros_like(single).index_add(0, left, (couplings * single[right, None]).sum(2))
    return found.index_add(0, right, (couplings * single[left, :, None]).sum(1))


def fit(data, chains, seconds, seed):
    """Returns the model, its chains, and the correlation at some times."""
    places, pairs = range(data.shape[1]), torch.combinations(torch.arange(data.shape[1]))
    single, joint = frequencies(data, pairs)
    target, fields = (
        connected(data, pairs),
        (single + 1 / len(data)).log().requires_grad_(),
    )
    couplings = torch.zeros_like(joint, requires_grad=True)
    layer = dbcg.nn.LogPartition(method="gibbs", chains=chains, sweeps=2, estimate=False, seed=seed)
    optimiser, history = torch.optim.SGD([fields, couplings], 2.5), [(0.0, 0.0)]
    states = torch.multinomial(
        single, chains, True, generator=torch.Generator().manual_seed(seed)
    ).T
    started = time.perf_counter()
    while history[-1][0] < seconds and history[-1][1] < GOAL:
        for _ in range(5):
            unary = fields - mean_fields(couplings, single, pairs)
            factors = dbcg.FactorStack(places, unary), dbcg.FactorStack(pairs, couplings)
            model = dbcg.Model([len(LETTERS)] * len(places), factors)
            optimiser.zero_grad()
            mean_score = (unary * single).sum() + (couplings * joint).sum()  # of the data
            (layer(model, start=states) - mean_score).backward()
            optimiser.step()
            states = layer.states
        found = correlation(target, connected(states, pairs))
        history.append((time.perf_counter() - started, found))
    return model, states, history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("alignment")
    parser.add_argument("picture", nargs="?", default="protein.png")
    for name, default in (("chains", 4096), ("seconds", 120), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    data = read_alignment(options.alignment)
    model, states, history = fit(data, options.chains, options.seconds, options.seed)
    print("a correlation of {1:.3f} after {0:.1f} s".format(*history[-1]))
    drawn = dbcg.sample(model, len(states), start=states, sweeps=100, seed=options.seed)
    pairs = torch.combinations(torch.arange(data.shape[1]))
    found = correlation(connected(data, pairs), connected(drawn, pairs))
    print(f"{found:.3f} for new sequences, such as")
    for sequence in drawn[:5].tolist():
        print("".join(LETTERS[letter] for letter in sequence))
    _, axes = plt.subplots(figsize=(5, 3), layout="constrained")
    axes.plot(*zip(*history, strict=True))
    axes.axhline(GOAL, color="grey", linestyle=":")
    axes.set(xlabel="seconds", ylabel="correlation with the data", ylim=(0, 1))
    axes.set_title("Connected pair frequencies of the chains")
    plt.savefig(options.picture, dpi=100)
