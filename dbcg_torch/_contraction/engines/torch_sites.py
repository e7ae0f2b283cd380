"""Single-site sweeps, and Swendsen and Wang's move, in torch.

The move is in Edwards and Sokal's form, between two states a and b. For the variables that are in
either, any pairwise table is a coupling K, which favours equal or unequal states, and a field on
each end. A pair that is as K would have it is bonded with probability 1 − exp(−|K|). Each cluster
of bonded variables then swaps a and b as a whole, with the probability that its fields give.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import index_on
from ..._planning.stages.sites import Sites
from ..cells import add_at
from ..levels import choose
from .job import EAGER_DAMPING, Labeller, SiteJob, origins
from .torch_engine import piece_width
from .torch_regions import TorchLabeller


class _Run(NamedTuple):
    """Sites that update at once."""

    variables: Tensor
    unary: Tensor  # (sites, states, 1): cells
    neighbours: Tensor  # (links,): variables
    neighbour_strides: Tensor  # (links, 1, 1)
    cells: Tensor  # (links, states, 1), with the neighbour in state 0
    halves: Tensor  # (links,): 2i if site i's neighbour is earlier, else 2i + 1


class TorchSites:
    _labeller: type[Labeller] = TorchLabeller

    def __init__(self, sites: Sites, device: torch.device) -> None:
        self._sites, self._device = sites, device
        self._width = piece_width(2 * int(sites.cardinalities[sites.owners].sum()), device)
        self._runs: list[_Run] | None = None
        self._turner: _Turner | None = None

    def prepare(self, values: Tensor) -> None:
        """These sweeps read the tables as they are."""

    def sweep(self, prepared: None, job: SiteJob) -> None:
        self._runs = self._runs or [*map(self._run, pairwise(self._sites.runs.tolist()))]
        chains = job.states.shape[1]
        for first in range(0, chains, self._width):
            columns = slice(first, first + self._width)
            for number, tempering in enumerate(job.inverse_temperatures):
                score = sum(_update(run, job, columns, tempering) for run in self._runs)
                if job.scores is not None:
                    constant = job.values.take(origins(job.values, chains) + self._sites.constant)
                    job.scores[number, columns] = score + constant[columns]

    def turn_clusters(
        self,
        values: Tensor,
        states: Tensor,
        inverse_temperature: float,
        pair: tuple[int, int],
        generator: torch.Generator,
    ) -> None:
        self._turner = self._turner or _Turner(self._sites, self._device, self._labeller)
        at, tempered = origins(values, states.shape[1]), values * inverse_temperature
        for some, offsets in zip(states.split(self._width, 1), at.split(self._width), strict=True):
            self._turner(tempered, offsets, some, pair, generator)

    def _run(self, bounds: tuple[int, int]) -> _Run:
        sites, (first, last) = self._sites, bounds
        links = slice(sites.cuts[2 * first], sites.cuts[2 * last])
        owners, neighbours = sites.owners[links], sites.neighbours[links]
        states = np.arange(sites.cardinalities[first])[:, None]
        arrays = (
            sites.variables[first:last],
            sites.unary[first:last, None, None] + states,
            sites.variables[neighbours],
            sites.neighbour_strides[links, None, None],
            sites.starts[links, None, None] + sites.strides[links, None, None] * states,
            2 * (owners - first) + (neighbours > owners),
        )
        return _Run(*(index_on(self._device, array) for array in arrays))


def _update(run: _Run, job: SiteJob, columns: slice, tempering: float) -> Tensor:
    """Returns what these sites and their earlier links add to each chain's score."""
    states, chains = job.states[:, columns], job.states.shape[1]
    at = origins(job.values, chains)[columns]
    entries = job.values.take(run.cells + states[run.neighbours, None] * run.neighbour_strides + at)
    sums = add_at(
        entries.new_zeros(2 * len(run.variables), *entries.shape[1:]), 0, run.halves, entries
    )
    earlier = sums[::2] + job.values.take(run.unary + at)
    logits = tempering * (earlier + sums[1::2])
    if job.origin is not None:
        logits += job.origin.take(run.unary + origins(job.origin, chains)[columns])
    weights = logits.softmax(1)
    if job.beliefs is not None:
        cells = run.unary + origins(job.beliefs, chains)[columns]
        add_at(job.beliefs.view(-1), 0, cells.flatten(), weights.flatten().double())
    if job.eager and weights.shape[1] == 2:
        present = states[run.variables].bool()
        gain = (logits[:, 1] - logits[:, 0]) * (1 - 2 * present)
        drawn = (present ^ accepts(gain, EAGER_DAMPING, job.generator)).long()
    else:
        drawn = choose(weights, job.generator).long()
    states.index_copy_(0, run.variables, drawn.int())
    return earlier.gather(1, drawn[:, None]).sum((0, 1), dtype=torch.float64)


def accepts(gain: Tensor, damping: float, generator: torch.Generator) -> Tensor:
    """Whether to make a change that adds `gain` to the score. A damping of 1 is Gibbs's rule."""
    odds = (-gain.abs()).exp()
    uniform = torch.rand(gain.shape, generator=generator, dtype=gain.dtype, device=gain.device)
    return (1 - uniform) * (1 + damping * odds) <= odds.where(gain <= 0, 1)


class _Turner:
    def __init__(self, sites: Sites, device: torch.device, labeller: type[Labeller]) -> None:
        links = sites.earlier
        edges = np.stack([sites.owners[links], sites.neighbours[links]])
        strides = np.stack([sites.strides[links], sites.neighbour_strides[links]])
        self._label = labeller(edges, len(sites.variables), device)
        self._variables, self._edges = index_on(device, sites.variables), index_on(device, edges)
        self._sizes, self._unary, self._starts, self._strides = (
            index_on(device, array[..., None])
            for array in (sites.cardinalities, sites.unary, sites.starts[links], strides)
        )

    def __call__(
        self,
        values: Tensor,
        at: Tensor,
        states: Tensor,
        pair: tuple[int, int],
        generator: torch.Generator,
    ) -> None:
        """Works with what a swap would change, so a variable that cannot swap changes nothing."""
        present = states[self._variables].long()
        inside = ((present == pair[0]) | (present == pair[1])) & (self._sizes > pair[1])
        change = (sum(pair) - 2 * present) * inside
        unary = self._unary + present + at
        gains = values.take(unary + change) - values.take(unary)
        cell = self._starts + (present[self._edges] * self._strides).sum(0) + at
        first, second = change[self._edges] * self._strides
        neither, only_first, only_second, both = (
            values.take(cell + shift) for shift in (0, first, second, first + second)
        )
        coupling = (neither + both - only_first - only_second) / 2
        shared, apart = both - neither, only_first - only_second
        add_at(gains, 0, self._edges.flatten(), torch.cat([shared + apart, shared - apart]) / 2)
        uniform = torch.rand(cell.shape, generator=generator, dtype=values.dtype, device=at.device)
        labels = self._label((uniform >= (-coupling).exp()) & (first != 0) & (second != 0))
        places = labels * len(at) + torch.arange(len(at), device=at.device)
        totals = add_at(gains.new_zeros(gains.numel()), 0, places.flatten(), gains.flatten())
        swaps = accepts(totals, 1.0, generator)[places]
        states.index_copy_(0, self._variables, (present + change * swaps).int())
