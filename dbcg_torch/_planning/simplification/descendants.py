"""The part of a directed model that needs no chain, since it can be drawn forwards."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Ragged
from ..._model.network import Network
from ..cell_maps import CellMap, Views, merge_nested
from ..loops.tables import CellWalker
from ..stages.stage import Stage, compile_stage

_TOLERANCE = 1e-4  # of a conditional distribution's sum, as files round them


def find_descendants(network: Network, values: Array) -> tuple[Array, Array]:
    """Variables that sum out to 1, children before parents, and the table that each sums over.

    A variable does so if it has no evidence, and is in just one table that is left, which is a
    distribution over it in every model of `values`. No order of scopes or tables is assumed.
    """
    alive, holders = np.ones(network.state_starts[-1], np.uint8), network.tables_of
    with np.errstate(under="ignore"):
        weights = np.exp(values.clip(max=1))
    order, tables = CellWalker(network, alive).peel(
        weights, holders.bounds, holders.values, _TOLERANCE
    )
    return np.asarray(order), np.asarray(tables)


@dataclass(frozen=True, eq=False)
class Descent:
    """A network as its `ancestors`, which chains sample, and generations of descendants."""

    whole: Network
    ancestors: Network
    variables: Array  # the whole network's number for each of the ancestors
    cell_map: CellMap  # from the whole network's cells to theirs
    generations: list[Stage]  # over the whole network, parents first


def plan_descent(network: Network, order: Array, all_tables: bool) -> Descent:
    """`order` has the descendants, children first. Their tables must have merged with no others."""
    scopes, count = network.scopes, len(network.cardinalities)
    if not len(order):
        return Descent(network, network, np.arange(count), CellMap.identity(network.size), [])
    turn = np.full(count, len(order))
    turn[order] = np.arange(len(order))
    owner = np.full(
        len(scopes), len(order)
    )  # the turn of the variable that each table is drawn with
    np.minimum.at(owner, scopes.owners, turn[scopes.values])
    variables = np.flatnonzero(turn == len(order))
    kept = Views.whole(network).take(np.flatnonzero(owner == len(order)))
    renumbered = Ragged(np.searchsorted(variables, kept.scopes.values), kept.scopes.bounds)
    views = kept._replace(scopes=renumbered, states=kept.states.take(variables))
    ancestors, cell_map = merge_nested(views, np.ones(len(renumbered), bool), network.size)

    depth, lists = [0] * count, scopes.tolist()
    for table in np.argsort(-owner, kind="stable")[len(renumbered) :].tolist():
        child = int(order[owner[table]])
        depth[child] = max(depth[child], 1, *(1 + depth[v] for v in lists[table] if v != child))
    depths = np.array(depth)
    generation, watched = np.append(depths[order], 0)[owner], (scopes.lengths == 1) | all_tables
    generations = [
        compile_stage(
            network,
            np.flatnonzero(depths == number),
            conditioned=True,
            watched=watched,
            products=False,
            skipped=generation != number,
        )
        for number in range(1, depths.max() + 1)
    ]
    return Descent(network, ancestors, variables, cell_map, generations)
