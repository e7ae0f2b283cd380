"""Trains a small network to denoise generated images, with and without a grid CRF on top."""

import argparse

import torch
from torch import nn
from torch.nn.functional import avg_pool2d

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges

SIDE = 8


def images(count):
    """Noisy pictures of blobs, (count, 1, side, side), and the clean ones, (count, pixels)."""
    smooth = torch.randn(count, 1, SIDE + 8, SIDE + 8)
    clean = avg_pool2d(avg_pool2d(smooth, 5, 1), 5, 1) > 0
    return 2.0 * clean - 1 + 1.5 * torch.randn(clean.shape), clean.flatten(1).long()


class Denoiser(nn.Module):
    def __init__(self, crf):
        super().__init__()
        self.network = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.Tanh(), nn.Conv2d(8, 2, 1))
        self.pairwise = nn.Parameter(torch.zeros(2, 2)) if crf else None
        self.log_partition = dbcg.nn.LogPartition()

    def model(self, noisy):
        factors = [dbcg.FactorStack(torch.arange(SIDE**2), self.network(noisy).flatten(2).mT)]
        if self.pairwise is not None:
            factors.append(dbcg.FactorStack(grid_edges(SIDE), self.pairwise))
        return dbcg.Model([2] * SIDE**2, factors)

    def forward(self, noisy, clean):
        """The log likelihood for each pixel."""
        model = self.model(noisy)
        return (model.log_score(clean) - self.log_partition(model)).mean() / SIDE**2


def train(crf, steps, held_out):
    """Returns the held-out log likelihood for each pixel, and the accuracy."""
    denoiser = Denoiser(crf)
    optimiser = torch.optim.Adam(denoiser.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (-denoiser(*images(32))).backward()
        optimiser.step()
        schedule.step()
    noisy, clean = held_out
    with torch.no_grad():
        guess = dbcg.most_probable(denoiser.model(noisy)).states
        return float(denoiser(noisy, clean)), float((guess == clean).float().mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    held_out = images(1000)
    for label, crf in (("network alone", False), ("network + CRF", True)):
        likelihood, accuracy = train(crf, arguments.steps, held_out)
        print(f"{label}: held-out log likelihood {likelihood:.4f} a pixel, accuracy {accuracy:.2%}")
