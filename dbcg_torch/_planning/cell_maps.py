"""Maps between the cells of networks, and the merging of nested tables that makes them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Ragged, boundaries, integers, positions, ranges
from .._model.network import Network, products
from .loops.tables import find_hosts, walk_cells

_LONG_RUN = 256  # cells; from here a slice is faster than an index


@dataclass(frozen=True, eq=False)
class CellMap:
    """A linear map: cell `source[i]` is added into cell `target[i]`, and so are whole `runs`.

    Log values go forwards through it and beliefs backwards.
    """

    runs: list[list[int]]  # first source cell, first target cell, length
    source: Array
    target: Array
    source_size: int
    target_size: int

    @classmethod
    def of(cls, source: Array, target: Array, source_size: int, target_size: int) -> "CellMap":
        breaks = (np.diff(source, prepend=-2) != 1) | (np.diff(target, prepend=-2) != 1)
        firsts = np.flatnonzero(breaks)
        lengths = np.diff(firsts, append=len(source))
        long = lengths >= _LONG_RUN
        runs = np.stack([source[firsts[long]], target[firsts[long]], lengths[long]], 1).tolist()
        rest = ranges(firsts[~long], lengths[~long])
        return cls(runs, source[rest], target[rest], source_size, target_size)

    @classmethod
    def identity(cls, size: int) -> "CellMap":
        return cls([[0, 0, size]], integers([]), integers([]), size, size)

    def reading(self, first: int, last: int) -> "CellMap":
        """The same map for the source cells from `first` up to `last`."""
        runs = []
        for source, target, length in self.runs:
            start, end = max(source, first), min(source + length, last)
            if start < end:
                runs.append([start - first, target + start - source, end - start])
        inside = (self.source >= first) & (self.source < last)
        return CellMap(
            runs, self.source[inside] - first, self.target[inside], last - first, self.target_size
        )


class Views(NamedTuple):
    """Tables as views of a vector: the cell of a joint state is `base + Σ stride × state`."""

    scopes: Ragged
    strides: Array
    bases: Array
    states: Ragged  # for each variable, the states that it runs through

    @classmethod
    def whole(cls, network: Network) -> "Views":
        states = Ragged(positions(network.cardinalities), network.state_starts)
        return cls(network.scopes, network.strides, network.starts, states)

    def take(self, tables: Array) -> "Views":
        strides = self.strides[self.scopes.places(tables)]
        return Views(self.scopes.take(tables), strides, self.bases[tables], self.states)

    def cells(self, domains: Ragged) -> Array:
        """Each table's cell for each joint state of its domain, the last variable fastest."""
        cells = np.empty(products(domains, self.states.lengths).sum(), np.int64)
        scopes, states = self.scopes, self.states
        walk_cells(
            *(self.bases, scopes.bounds, scopes.values, self.strides),
            *(domains.bounds, domains.values, states.bounds, states.values, cells),
        )
        return cells


def merge_nested(
    views: Views,
    intact: Array,
    source_size: int,
    keep_unaries: bool = True,
    apart: Array | None = None,
) -> tuple[Network, CellMap]:
    """Adds each table into one whose scope contains its own.

    Tables that share their cells go on doing so if they are `intact`, and so merge with none.
    Nor do those that are flagged `apart`.
    """
    scopes, sizes = views.scopes, views.states.lengths
    arity, tables = scopes.lengths, np.arange(len(scopes))
    wide = arity > keep_unaries
    owner = tables.copy()  # of the cells
    owner[wide & intact] = _firsts(tables[wide & intact], views.bases)
    shared = np.bincount(owner, minlength=len(tables))[owner] > 1
    host = _hosts(scopes, wide & ~(shared if apart is None else shared | apart), len(sizes))

    unaries = np.flatnonzero(np.bincount(scopes.values)) if keep_unaries else tables[:0]
    kept = np.flatnonzero(wide & (host == tables))
    merged = Ragged.joined([Ragged.singles(unaries), Ragged.of([()]), scopes.take(kept)])
    number = np.full(len(tables), len(unaries))
    number[kept] += 1 + np.arange(len(kept))
    number = number[host]
    single = (arity == 1) & ~wide
    number[single] = np.searchsorted(unaries, scopes.values[scopes.bounds[:-1][single]])

    cells = products(merged, sizes)
    sharing = np.flatnonzero(owner != tables)
    cells[number[sharing]] = 0
    starts = boundaries(cells)
    starts[number[sharing]] = starts[number[owner[sharing]]]
    network = Network(sizes, merged, starts[:-1], int(starts[-1]))
    mapped = np.flatnonzero(owner == tables)
    source = views.take(mapped).cells(merged.take(number[mapped]))
    target = ranges(starts[number[mapped]], cells[number[mapped]])
    return network, CellMap.of(source, target, source_size, network.size)


def _firsts(tables: Array, keys: Array) -> Array:
    """For each of `tables`, the first of them with the same key."""
    _, first, inverse = np.unique(keys[tables], return_index=True, return_inverse=True)
    return tables[first[inverse]]


def _hosts(scopes: Ragged, merging: Array, variables: int) -> Array:
    host, arity = np.arange(len(scopes)), scopes.lengths
    # Sums of random 64-bit numbers tell equal sets apart from others, whatever their order.
    codes = np.random.default_rng(0).integers(-(2**63), 2**63, variables)
    host[merging] = _firsts(host[merging], scopes.sums(codes[scopes.values]))
    distinct = np.flatnonzero(merging & (host == np.arange(len(host))))
    wider = distinct[arity[distinct] > arity[distinct].min(initial=2**31)]
    if len(wider):
        members = scopes.take(wider)
        holders = Ragged.grouped(members.values, wider[members.owners], variables)
        guests = distinct[np.argsort(-arity[distinct], kind="stable")]
        find_hosts(scopes.bounds, scopes.values, holders.bounds, holders.values, guests, host)
    return host[host]
