"""One annealing run that serves several temperatures.

The run makes a *stop* at each, and leaves a copy of its chains there. A *leg* leads to a stop from
the one before. Each model of the batch has one row for each stop, and the run sweeps only those of
its present leg. Without `temperatures` there is one stop, at 1.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness
from ..plan import Guide, SamplingPlan
from .loop import anneal
from .path import StraightPath, TemperedModel
from .readings import Reading
from .selection import Carried, Selection

_LEAST_RISE = 1e-6  # between two rows; below it they differ by rounding alone


class Population(NamedTuple):
    """Weighted chains for each of some rows."""

    states: Tensor  # (variables, rows × chains)
    log_weights: Tensor  # (rows × groups, chains in each)
    lag: Tensor  # (rows,)


class Journey:
    """Takes chains along the legs. After `along`, `population` has every row's."""

    def __init__(
        self,
        tempered: TemperedModel,
        stops: Array,
        population: Population,
        selection: type[Selection],
        carried: Carried,
        randomness: Randomness,
    ) -> None:
        self._tempered, self._stops, self._randomness = tempered, stops, randomness
        number = _leg_at(stops, carried.inverse_temperature)
        *self._left, present = _by_stop(population, len(stops))[: number + 1]
        self._states = present.states.clone(memory_format=torch.contiguous_format).flatten(1)
        self._lag = present.lag
        carried = carried._replace(log_weights=present.log_weights.flatten(0, 1))
        self.selection = selection(leg(tempered, stops, number), self._states, carried, randomness)

    def along(
        self, schedule: Iterable[Sequence[float]], number: Callable[[], int]
    ) -> Iterator[Reading]:
        """Yields each step's reading. `number` gives that of the next sweep."""
        selection, stops = self.selection, self._stops
        for turn, cut in groupby(cut_at_stops(schedule, stops, len(self._left)), itemgetter(0)):
            if turn > len(self._left):
                selection.turn(leg(self._tempered, stops, turn), self._states)
                self._left.append(self._present._replace(states=self._states.clone()))
            given = selection.path, self._states, map(itemgetter(1), cut), self._randomness
            for self._states in anneal(*given, selection, number() + turn):
                yield selection.reading

    @property
    def population(self) -> Population:
        return _interleaved([*self._left, *[self._present] * (len(self._stops) - len(self._left))])

    @property
    def _present(self) -> Population:
        return Population(self._states, self.selection.log_weights, self._lag + self.selection.lag)


def coldest(plan: SamplingPlan, most: int) -> SamplingPlan:
    """For the last stop's rows alone, of at most so many models that are evenly spaced."""
    count, models = len(plan.stops), plan.models // len(plan.stops)
    if count == 1 and models <= most:
        return plan
    chosen = np.linspace(0, models - 1, min(models, most)).round().astype(np.int64)
    rows = index_on(plan.engine.device, count * (chosen + 1) - 1)
    guide = plan.guide and Guide(*(each[..., rows] for each in plan.guide))
    plan = plan.with_values(plan.descendants.values[rows])
    return replace(plan, stops=plan.stops[-1:], observer=None, guide=guide)


def leg(tempered: TemperedModel, stops: Array, number: int) -> StraightPath:
    """The path to one of each model's rows from the row before, which is hotter.

    Each row was tempered before it was collapsed, and its evidence was not tempered at all. So no
    one straight path would pass through them all.
    """
    move, kernel = tempered.move, tempered.kernel
    rows, stop = tempered.end.unflatten(0, (-1, len(stops))), float(stops[number])
    end, constant = rows[:, number], kernel.network.constant
    if not number:
        return StraightPath(move, kernel, Tables(end / stop))
    slope = (end - rows[:, number - 1]) / max(stop - stops[number - 1], _LEAST_RISE)
    origin = end - stop * slope
    if kernel.sites and not kernel.collapse_plan.feeds_joint_tables:
        slope[:, constant + 1 :] = end[:, constant + 1 :] / stop  # the same, but for rounding
        origin = origin[:, :constant]
    return StraightPath(move, kernel, Tables(slope), origin)


def _leg_at(stops: Array, inverse_temperature: float) -> int:
    return int(np.searchsorted(stops[:-1], inverse_temperature, side="right"))


def cut_at_stops(
    schedule: Iterable[Sequence[float]], stops: Array, leg: int
) -> Iterator[tuple[int, Sequence[float]]]:
    """Each step with its leg. One that would pass a stop ends there, and another does the rest."""
    for step in schedule:
        for stop in stops[leg : _leg_at(stops, step[-1])].tolist():
            yield leg, [*(each for each in step if each < stop), stop]
            leg, step = leg + 1, [each for each in step if each > stop] or [stop]
        yield leg, step


def _by_stop(whole: Population, stops: int) -> list[Population]:
    """Views of each stop's rows, with the models as an axis of their own."""
    models = len(whole.lag) // stops
    states = whole.states.unflatten(1, (models, stops, -1)).unbind(2)
    log_weights = whole.log_weights.unflatten(0, (models, stops, -1)).unbind(1)
    return [*map(Population, states, log_weights, whole.lag.view(models, stops).unbind(1))]


def _interleaved(populations: Sequence[Population]) -> Population:
    """The inverse of `_by_stop`."""
    models, weights = len(populations[0].lag), populations[0].log_weights
    chains, size = weights.numel() // models, weights.shape[-1]
    states = [each.states.reshape(len(each.states), models, chains) for each in populations]
    log_weights = [each.log_weights.reshape(models, -1) for each in populations]
    return Population(
        torch.stack(states, 2).flatten(1),
        torch.stack(log_weights, 1).view(-1, size),
        torch.stack([each.lag for each in populations], 1).flatten(),
    )
