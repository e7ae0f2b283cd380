"""Single-site updates over pairwise tables: the cheapest kind of step.

A *site* is a variable at its place in the scan. A *link* is one pairwise table, seen from one of
its two sites.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, boundaries, owners
from ..._model.network import Network


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites come in runs of one cardinality that share no table, so a run can update at once.

    A site's links to earlier sites come first. Summed as the sites are drawn, they give each
    chain's score for nothing.
    """

    variables: Array
    cardinalities: Array
    unary: Array  # where each site's unary table starts
    runs: Array  # the first site of each, and the number of sites
    cuts: Array  # site i has earlier links from cuts[2i], later ones from cuts[2i + 1]
    neighbours: Array  # this and the next three are for each link
    starts: Array
    strides: Array  # of the site's state in the table
    neighbour_strides: Array
    constant: int  # the cell of the table over no variable

    @functools.cached_property
    def is_binary(self) -> bool:
        return bool((self.cardinalities == 2).all())

    @functools.cached_property
    def owners(self) -> Array:
        """The site of each link."""
        return owners(np.diff(self.cuts[::2]))

    @functools.cached_property
    def earlier(self) -> Array:
        """The links to earlier sites: one for each table."""
        return np.flatnonzero(self.neighbours < self.owners)

    @functools.cached_property
    def cells(self) -> float:
        """The work of a sweep for one chain, in the cells of a general stage, which cost more."""
        if self.is_binary:
            return (len(self.neighbours) / 12 + len(self.variables)) / 1.5
        return float(self.cardinalities[self.owners].sum() / 8 + self.cardinalities.sum())

    @functools.cached_property
    def cluster_cells(self) -> float:
        """The same for turning the clusters once for each of the pairs that the states make."""
        return (2.5 * len(self.neighbours) + 8 * len(self.variables)) * (
            self.cardinalities.max() // 2
        )


def is_pairwise(network: Network) -> bool:
    return int(network.scopes.lengths.max(initial=0)) == 2


def plan_sites(network: Network, colours: list[Array]) -> Sites:
    """`colours` are groups of variables that share no table, in the order of the scan."""
    sizes, scopes = network.cardinalities, network.scopes
    variables, colour = np.concatenate(colours), owners([len(group) for group in colours])
    keys = colour * (sizes.max() + 1) + sizes[variables]
    variables, keys = variables[np.argsort(keys, kind="stable")], np.sort(keys)
    site_of = np.zeros(len(sizes), np.int64)
    site_of[variables] = np.arange(len(variables))

    tables = np.flatnonzero(scopes.lengths == 2)
    ends = np.concatenate([scopes.bounds[tables], scopes.bounds[tables] + 1])
    other_ends = np.roll(ends, len(tables))
    sites, neighbours = site_of[scopes.values[ends]], site_of[scopes.values[other_ends]]
    order = np.argsort(sites * len(variables) + neighbours, kind="stable")
    halves = np.bincount(2 * sites + (neighbours > sites), minlength=2 * len(variables))
    return Sites(
        variables=variables,
        cardinalities=sizes[variables],
        unary=network.starts[np.searchsorted(network.variables, variables)],
        runs=np.flatnonzero(np.diff(keys, prepend=-1, append=-1)),
        cuts=boundaries(halves),
        neighbours=neighbours[order],
        starts=np.tile(network.starts[tables], 2)[order],
        strides=network.strides[ends][order],
        neighbour_strides=network.strides[other_ends][order],
        constant=network.constant,
    )
