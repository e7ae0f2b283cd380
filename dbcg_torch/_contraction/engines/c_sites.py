"""Calls the single-site sweeps and the cluster move of the compiled CPU engine."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, boundaries, index_on, owners, positions
from ..._planning.stages.sites import Sites
from ..cells import add_columns
from .c_engine import call, record
from .job import Job, SiteJob
from .spins import IsingReader

_PANEL = 8  # sites; mirrored in `sites.h`
_LEAST_SHARING = 3  # of a panel's sites, from which a column costs less than their separate reads
_LEAST_COLUMNS = 8  # that repay a panel
_PADDING = 16  # entries, since a row is read as a whole vector
_CPU = torch.device("cpu")

Prepared = tuple[Tensor, Tensor]  # the kernel's weights, (models, count), and its constants


class CompiledSites:
    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        arrays, self.prepare = (_as_spins if sites.is_binary else _as_rows)(sites)
        links = sites.neighbours, sites.starts, sites.strides, sites.neighbour_strides
        shared = [
            np.stack([sites.variables, sites.cardinalities, sites.unary], 1),
            np.stack(links, 1),
            sites.cuts,
        ]
        # Kept alive, since the record points into them. Never empty, so each has an address.
        self._arrays = [
            None if array is None else np.append(array, 0).astype(np.int32)
            for array in (*shared, *arrays)
        ]
        counts = len(sites.variables), int(sites.cardinalities.max())
        self._record = record(*self._arrays[:3], *counts, *self._arrays[3:])

    def sweep(self, prepared: Prepared, job: SiteJob) -> None:
        (weights, constants), temperings = prepared, np.array(job.inverse_temperatures, float)
        origin = None if job.origin is None else job.origin.float().contiguous()
        assert job.scores is None or job.scores.shape == (len(temperings), job.states.shape[1])
        sweeps = record(
            *(weights, constants, origin, temperings, job.scores),
            *(weights.shape[1], self._sites.constant, len(temperings), job.eager),
        )
        shared = Job(job.values, job.states, job.generator, beliefs=job.beliefs)
        call("sites", shared, self._sites.variables, self._record, sweeps, in_groups=False)

    def turn_clusters(
        self,
        values: Tensor,
        states: Tensor,
        inverse_temperature: float,
        pair: tuple[int, int],
        generator: torch.Generator,
    ) -> None:
        job, tempering = Job(values, states, generator), np.array([inverse_temperature], float)
        call(
            "turn",
            job,
            self._sites.variables,
            self._record,
            record(*pair, tempering),
            in_groups=False,
        )


def _as_spins(sites: Sites) -> tuple[list[Array | None], Callable[[Tensor], Prepared]]:
    """The weights are the fields, the couplings of each row, and those of each panel's columns.

    A panel is the dense part of eight consecutive rows: the neighbours that several of them share.
    """
    count, panel = len(sites.variables), sites.owners // _PANEL
    outside = np.flatnonzero(sites.neighbours // _PANEL != panel)
    if len(outside) < _LEAST_COLUMNS * count:
        outside = outside[:0]
    keys, column, sharing = np.unique(
        (panel * count + sites.neighbours)[outside], return_inverse=True, return_counts=True
    )
    panels, columns = np.divmod(keys, count)
    kept = sharing >= _LEAST_SHARING
    kept &= np.bincount(panels[kept], minlength=count)[panels] >= _LEAST_COLUMNS
    in_rows = np.ones(len(panel), bool)
    in_rows[outside[kept[column]]] = False
    row_weights = int(in_rows.sum())
    slots = np.cumsum(in_rows) - 1
    places = (np.cumsum(kept) - 1)[column[kept[column]]]
    slots[~in_rows] = row_weights + _PANEL * places + sites.owners[~in_rows] % _PANEL
    panels, columns = panels[kept], columns[kept]
    halves = np.bincount(2 * panels + (columns > _PANEL * panels), minlength=2 * count)

    read, size = IsingReader(sites, _CPU), row_weights + _PANEL * len(columns)
    slot_index = index_on(_CPU, slots)

    def prepare(values: Tensor) -> Prepared:
        ising, weights = read(values), values.new_zeros(len(values), size)
        add_columns(weights, slot_index, ising.couplings)
        return torch.cat([ising.fields, weights], 1), ising.constants

    row_cuts = boundaries(in_rows)[sites.cuts]
    return [row_cuts, sites.neighbours[in_rows], boundaries(halves), columns, None, None], prepare


def _as_rows(sites: Sites) -> tuple[list[Array | None], Callable[[Tensor], Prepared]]:
    """The weights are each distinct table both ways round, with the neighbour's state fastest."""
    keys = 2 * sites.starts + (sites.strides < sites.neighbour_strides)
    _, links, table = np.unique(keys, return_index=True, return_inverse=True)
    lengths = sites.cardinalities[sites.neighbours[links]]
    sizes = sites.cardinalities[sites.owners[links]] * lengths
    link = links[owners(sizes)]
    (state, neighbours_state) = np.divmod(positions(sizes), np.repeat(lengths, sizes))
    cells = (
        sites.starts[link]
        + state * sites.strides[link]
        + neighbours_state * sites.neighbour_strides[link]
    )
    index = index_on(_CPU, np.append(cells, np.zeros(_PADDING, np.int64)))

    def prepare(values: Tensor) -> Prepared:
        return values.gather(1, index.expand(len(values), -1)), values[:, sites.constant].double()

    starts = boundaries(sizes)
    return [None, None, None, None, starts[table], starts[table ^ 1]], prepare
