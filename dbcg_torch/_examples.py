"""Generated models, and the error measure, for the demo and the benchmarks."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ._model.factors import FactorStack
from ._model.model import Model


def grid_edges(side: int) -> Tensor:
    nodes = torch.arange(side * side).view(side, side)
    across = torch.stack([nodes[:, :-1].flatten(), nodes[:, 1:].flatten()], 1)
    down = torch.stack([nodes[:-1].flatten(), nodes[1:].flatten()], 1)
    return torch.cat([across, down])


def spin_glass(side: int, strength: float, seed: int = 0) -> Model:
    """An Ising grid with fields uniform in ±1 and couplings uniform in ±`strength`."""
    generator = torch.Generator().manual_seed(seed)
    edges, spins = grid_edges(side), torch.tensor([-1.0, 1.0], dtype=torch.float64)

    def uniform(count: int) -> Tensor:
        return 2 * torch.rand(count, 1, generator=generator, dtype=torch.float64) - 1

    fields = FactorStack(torch.arange(side * side), uniform(side * side) * spins)
    couplings = FactorStack(edges, strength * uniform(len(edges))[..., None] * spins.outer(spins))
    return Model([2] * side**2, [fields, couplings])


def mean_hellinger(
    estimate: Mapping[Any, Tensor], truth: Mapping[Any, Tensor], variables: Iterable[Any]
) -> float:
    """The paper's error: the mean Hellinger distance between two sets of marginals."""
    distances = [
        (estimate[v].detach().cpu().sqrt() - truth[v].detach().cpu().sqrt()).norm(dim=-1).mean()
        for v in variables
    ]
    return float(torch.stack(distances).mean()) / 2**0.5 if distances else 0.0
