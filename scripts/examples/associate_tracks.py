"""Which track made which detection? Draws the probability of each pairing."""

import argparse

import matplotlib.pyplot as plt
import torch

import dbcg_torch as dbcg

NOISE, GATE = 0.08, 5.0  # a detection's standard deviation, and how many of those it may be off


def association(tracks, detections):
    """A variable for each track, whose state is its detection. No two may have the same."""
    count, distances = len(tracks), torch.cdist(tracks, detections) / NOISE
    scores = (-(distances**2) / 2).masked_fill(distances > GATE, -torch.inf)
    pairs, differ = torch.combinations(torch.arange(count)), (1 - torch.eye(count)).log()
    factors = dbcg.FactorStack(range(count), scores), dbcg.FactorStack(pairs, differ)
    return dbcg.Model([count] * count, factors)


def picture(tracks, detections, probabilities):
    figure, (plane, grid) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for track, detection in (probabilities > 0.01).nonzero().tolist():
        line = torch.stack([tracks[track], detections[detection]]).T
        plane.plot(*line, color="black", alpha=min(float(probabilities[track, detection]), 1))
    plane.scatter(*tracks.T, label="Track", zorder=3)
    plane.scatter(*detections.T, marker="x", label="Detection", zorder=3)
    plane.set(aspect="equal", xticks=[], yticks=[])
    figure.legend(loc="outside lower left", ncols=2, frameon=False)
    figure.colorbar(grid.imshow(probabilities, "Blues", vmin=0, vmax=1), label="Probability")
    grid.set(xlabel="Detection", ylabel="Track", xticks=range(0, 20, 5), yticks=range(0, 20, 5))
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", help="where to save it")
    parser.add_argument("--time", type=float, default=5)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    tracks = torch.rand(20, 2)
    detections = tracks + NOISE * torch.randn(20, 2)
    result = dbcg.marginals(association(tracks, detections), time=arguments.time, seed=0)
    probabilities = torch.stack([*result.values()])
    print(f"Probability of the true detection, on average: {probabilities.diag().mean():.2f}")
    print(f"Tracks that a detection has: {probabilities.sum(0).min():.2f} at least")
    picture(tracks, detections, probabilities).savefig(arguments.picture, dpi=100)
