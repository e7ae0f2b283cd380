"""Recovers the couplings of a known Ising grid from its samples, with persistent chains."""

import argparse

import torch

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges

AGREEMENT = torch.tensor([[1.0, -1.0], [-1.0, 1.0]])


def ising(side, couplings):
    pairwise = couplings[:, None, None] * AGREEMENT
    return dbcg.Model([2] * side**2, [dbcg.FactorStack(grid_edges(side), pairwise)])


def fit(side, samples, steps, seed):
    """Returns the true couplings and the fitted ones."""
    generator = torch.Generator().manual_seed(seed)
    truth = 1.2 * torch.rand(len(grid_edges(side)), generator=generator) - 0.6
    data = dbcg.sample(ising(side, truth), samples, seed=seed)

    couplings = torch.zeros_like(truth, requires_grad=True)
    # Narrow blocks, so that the chains really are chains.
    log_partition = dbcg.nn.LogPartition(method="sbcg", alpha=2, beta=2, chains=256, seed=seed)
    optimiser = torch.optim.Adam([couplings], 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        model = ising(side, couplings)
        optimiser.zero_grad()
        (log_partition(model) - model.log_score(data).mean()).backward()
        optimiser.step()
        schedule.step()
    return truth, couplings.detach()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("side", 8), ("samples", 10_000), ("steps", 150), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    truth, fitted = fit(**vars(arguments))
    misses = (fitted - truth).abs()
    print(
        f"{len(truth)} couplings: root mean square error {misses.square().mean() ** 0.5:.4f}, "
        f"largest {misses.max():.4f}; the data alone allow about {arguments.samples**-0.5:.4f}"
    )
