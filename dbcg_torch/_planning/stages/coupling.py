"""Many pairwise tables between two groups of variables are one matrix."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Ragged, boundaries, distinct, flags, integers
from ..._model.network import Network
from ..cell_maps import Views

_LEAST_PARTNERS = 12
_LEAST_ROWS = 4096  # of leaves; fewer are read sooner than torch issues a product
_ENTRIES_A_ROW = 8  # that a product gets through while a leaf's row is read


@dataclass(frozen=True, eq=False)
class Coupling:
    """What the `given` variables add to the conditionals of the `free` ones."""

    free: Array
    given: Array
    tables: Array
    cells: Array  # (free states, given states): the network's cell, or -1 where there is no table
    watched: Array  # of the same shape


def find_coupling(network: Network, order: Array, watched: Array) -> Coupling | None:
    """The dense part of what `order` is conditioned on, if a product sums it faster."""
    sizes, holders = network.cardinalities, network.tables_of
    busy = order[holders.bounds[order + 1] - holders.bounds[order] > _LEAST_PARTNERS]
    if not len(busy):
        return None
    tables = distinct(holders.take(busy).values)
    tables = tables[network.scopes.bounds[tables + 1] - network.scopes.bounds[tables] == 2]
    pairs = network.scopes.take(tables).values.reshape(-1, 2)
    inside = flags(len(sizes), order)[pairs]
    free, given = np.where(inside[:, 0], pairs.T, pairs.T[::-1])
    kept = flags(len(tables), np.unique(free * len(sizes) + given, return_index=True)[1])
    kept &= inside[:, 0] != inside[:, 1]
    for ends in (free, given):
        kept &= np.bincount(ends[kept], minlength=len(sizes))[ends] >= _LEAST_PARTNERS
    tables, free, given = tables[kept], free[kept], given[kept]
    sides = distinct(free), distinct(given)
    rows, entries = sizes[free].sum(), (sizes[sides[0]] - 1).sum() * (sizes[sides[1]] - 1).sum()
    if rows < _LEAST_ROWS or entries > _ENTRIES_A_ROW * rows:
        return None

    shape = [int(sizes[side].sum()) for side in sides]
    firsts = [
        boundaries(sizes[side])[np.searchsorted(side, ends)]
        for side, ends in zip(sides, (free, given), strict=True)
    ]
    domains = Ragged(np.stack([free, given], 1).ravel(), 2 * np.arange(len(tables) + 1))
    views = Views.whole(network).take(tables)
    strides = np.tile(integers([shape[1], 1]), len(tables))
    places = Views(domains, strides, firsts[0] * shape[1] + firsts[1], views.states).cells(domains)
    cells, seen = np.full(shape, -1), np.zeros(shape, bool)
    cells.flat[places] = views.cells(domains)
    seen.flat[places] = np.repeat(watched[tables], network.sizes[tables])
    return Coupling(*sides, tables, cells, seen)
