"""One annealing run that serves several temperatures.

The run makes a *stop* at each, and leaves a copy of its chains there. A *leg* leads to a stop from
the one before. Each model of the batch has one row for each stop, and the run sweeps only those of
its present leg.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._runtime.randomness import Randomness
from ..chains.solutions import uniform_states
from ..plan import SamplingPlan


class Population(NamedTuple):
    """Weighted chains for each of some rows."""

    states: Tensor  # (variables, rows × chains)
    log_weights: Tensor  # (rows × groups, chains in each)
    lag: Tensor  # (rows,)


def first_states(plan: SamplingPlan, chains: int, randomness: Randomness) -> Tensor:
    models = plan.models // len(plan.stops)
    states = uniform_states(plan.network, models * chains, randomness.generator)
    return states.view(len(states), models, 1, chains).repeat(1, 1, len(plan.stops), 1).flatten(1)


def leg_at(stops: Array, inverse_temperature: float) -> int:
    return int(np.searchsorted(stops[:-1], inverse_temperature, side="right"))


def cut_at_stops(
    schedule: Iterable[Sequence[float]], stops: Array, leg: int
) -> Iterator[tuple[int, Sequence[float]]]:
    """Each step with its leg. One that would pass a stop ends there, and another does the rest."""
    for step in schedule:
        for stop in stops[leg : leg_at(stops, step[-1])].tolist():
            yield leg, [*(each for each in step if each < stop), stop]
            leg, step = leg + 1, [each for each in step if each > stop] or [stop]
        yield leg, step


def by_stop(whole: Population, stops: int) -> list[Population]:
    """Views of each stop's rows, with the models as an axis of their own."""
    models = len(whole.lag) // stops
    states = whole.states.unflatten(1, (models, stops, -1)).unbind(2)
    log_weights = whole.log_weights.unflatten(0, (models, stops, -1)).unbind(1)
    return [*map(Population, states, log_weights, whole.lag.view(models, stops).unbind(1))]


def interleaved(populations: Sequence[Population]) -> Population:
    """The inverse of `by_stop`."""
    models, weights = len(populations[0].lag), populations[0].log_weights
    chains, size = weights.numel() // models, weights.shape[-1]
    states = [each.states.reshape(len(each.states), models, chains) for each in populations]
    log_weights = [each.log_weights.reshape(models, -1) for each in populations]
    return Population(
        torch.stack(states, 2).flatten(1),
        torch.stack(log_weights, 1).view(-1, size),
        torch.stack([each.lag for each in populations], 1).flatten(),
    )
