"""Chains that come to the model from the cold side, and so may stay in a phase of high score."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._model.network import Network
from ..._runtime.randomness import Randomness
from ..annealing.loop import anneal, last
from ..annealing.path import Path
from ..chains.fresh import with_totals
from ..plan import SamplingPlan
from ..sizes import TILE

COLDEST = 32.0  # times the model's inverse temperature
_COOLING = 0.6  # of the way; the rest is at the model itself


def cold_starts(plan: SamplingPlan, states: Tensor) -> Tensor:
    """For each model: some of its chains, far apart; then aligned states, or the guide."""
    by_model = states.unflatten(1, (plan.models, -1))
    places = torch.arange(TILE, device=states.device) * by_model.shape[2] // TILE
    alike = aligned(plan.network, plan.models, TILE, states.device)
    if plan.guide:
        alike[..., -1] = plan.guide.states.where(plan.guide.scores > IMPOSSIBLE, alike[..., -1])
    return torch.cat([by_model[..., places], alike], 2).flatten(1)


def aligned(network: Network, models: int, count: int, device: torch.device) -> Tensor:
    """(variables, models, count): chain k has every variable in state k, counted around."""
    sizes = index_on(device, network.cardinalities)[:, None, None]
    states = (torch.arange(count, device=device) % sizes).int()
    return with_totals(network, states).repeat(1, models, 1)


def cooled_and_back(
    path: Path, states: Tensor, positions: Iterable[Array], randomness: Randomness
) -> Tensor:
    """Cooling is slowest near the model, where a phase can still grow through its rivals."""
    schedule = (
        np.where(each <= _COOLING, COLDEST ** ((each / _COOLING) ** 2), 1.0).tolist()
        for each in positions
    )
    return last(anneal(path, states, schedule, randomness))
