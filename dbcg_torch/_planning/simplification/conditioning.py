"""Takes the variables that every row of a batch observes out of the tables that they share.

Their states differ from row to row, so pruning cannot fix them. But each row can read its own slice
of those tables, and then they join nothing.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Ragged, boundaries, flags, owners
from ..._model.network import Network, products
from ..cell_maps import Views


@dataclass(frozen=True, eq=False)
class Conditioning:
    """`network` has the original's tables in order. The slices' cells follow the original's."""

    network: Network
    kept: Array  # flags the elements of the original's scopes that stay
    cells: Array  # for each cell of a slice, the original's, with the observed variables in state 0
    slices: Array  # and the slice that it is in
    observed: Ragged  # the variables that each slice is taken at
    strides: Array  # of each of those


def plan_conditioning(network: Network, observed: Array) -> Conditioning:
    """The slices are in the order of the original's cells, so each part's are consecutive."""
    scopes, sizes = network.scopes, network.cardinalities
    is_cut = flags(len(sizes), observed)[scopes.values] & (scopes.lengths > 1)[scopes.owners]
    tables = np.flatnonzero(scopes.sums(is_cut))
    tables = tables[np.argsort(network.starts[tables], kind="stable")]
    whole = Views.whole(network)
    free, fixed = (
        whole._replace(scopes=scopes.where(side), strides=network.strides[side])
        for side in (~is_cut, is_cut)
    )
    sliced, taken_at = free.take(tables), fixed.take(tables)
    counts, starts = products(sliced.scopes, sizes), network.starts.copy()
    starts[tables] = network.size + boundaries(counts)[:-1]
    return Conditioning(
        network=Network(sizes, free.scopes, starts, network.size + int(counts.sum())),
        kept=~is_cut,
        cells=sliced.cells(sliced.scopes),
        slices=owners(counts),
        observed=taken_at.scopes,
        strides=taken_at.strides,
    )
