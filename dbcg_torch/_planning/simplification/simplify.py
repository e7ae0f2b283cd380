"""Shrinks a model without changing its distribution."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ragged, boundaries, positions
from ..._model.network import Network
from ..cell_maps import CellMap, Views, merge_nested
from ..loops.tables import CellWalker


class Contradiction(Exception):
    """No joint state has positive probability, in the batch row given if that is known."""

    def __init__(self, row: int = 0) -> None:
        self.row = row


@dataclass(frozen=True, eq=False)
class Simplified:
    network: Network
    cell_map: CellMap  # from the original's cells to those of `network`
    variables: Array  # the original index of each variable of `network`
    alive: Array  # (original states,): which ones are left


class Aliases(NamedTuple):
    """Binary `variables` that always equal their `originals`, or where `flipped` never do."""

    variables: Array
    originals: Array
    flipped: Array
    zero: int  # some cell that is zero in every model


def live_states(network: Network, support: Array) -> Array:
    """Arc consistency: removes, in turn, the states that some table gives no positive cell."""
    alive = np.ones(network.state_starts[-1], np.uint8)
    zeros = boundaries(~support)
    hard = zeros[network.starts + network.sizes] > zeros[network.starts]
    if hard.any():
        holders = network.tables_of
        CellWalker(network, alive).prune(
            support.view(np.uint8), hard.view(np.uint8), holders.bounds, holders.values
        )
    if not np.maximum.reduceat(alive, network.state_starts[:-1]).all():
        raise Contradiction
    return alive.view(bool)


def live_axes(network: Network, alive: Array, values: Array | None) -> Array:
    """Which elements of the scopes stay: those of variables that are not fixed, and that some
    model of `values`, (models, cells), depends on. Without `values` every table keeps its whole
    scope, so that beliefs map back to each of its cells.
    """
    states = _states(network, alive)
    kept = (states.lengths > 1)[network.scopes.values]
    if values is not None:
        first = states.values[states.bounds[:-1]]
        CellWalker(network, alive.view(np.uint8)).drop_idle(values, first, kept.view(np.uint8))
    return kept


def simplify(
    network: Network,
    alive: Array,
    axes: Array,
    apart: Array | None = None,
    aliases: Aliases | None = None,
) -> Simplified:
    """Keeps the `alive` states and the flagged `axes`, and merges nested scopes unless `apart`.

    `network` must have a unary table for each variable.
    """
    states, scopes = _states(network, alive), network.scopes
    variables = np.flatnonzero(states.lengths > 1)
    renumbered = np.cumsum(states.lengths > 1) - 1
    views, intact = Views.whole(network), np.ones(len(scopes), bool)
    if not (alive.all() and axes.all()):
        first = states.values[states.bounds[:-1]][scopes.values]
        kept = scopes.where(axes)
        views = Views(
            Ragged(renumbered[kept.values], kept.bounds),
            network.strides[axes],
            network.starts + scopes.sums(np.where(axes, 0, first * network.strides)),
            states.take(variables),
        )
        sizes = np.where(axes, states.lengths[scopes.values], 1)
        intact = scopes.sums(sizes != network.cardinalities[scopes.values]) == 0
    if aliases is None:
        left, cell_map = merge_nested(views, intact, network.size, apart=apart)
        labels = None if alive.all() else views.states.values
        return Simplified(replace(left, labels=labels), cell_map, variables, alive)
    aliases = aliases._replace(
        variables=renumbered[aliases.variables], originals=renumbered[aliases.originals]
    )
    merged = merge_nested(_substituted(views, aliases), np.zeros_like(intact), network.size)
    return Simplified(*_tied(*merged, aliases), variables, alive)


def _substituted(views: Views, aliases: Aliases) -> Views:
    """Tables over several variables read the originals in place of their aliases."""
    scopes, count = views.scopes, len(views.states)
    original, flipped = np.arange(count), np.zeros(count, np.int64)
    original[aliases.variables], flipped[aliases.variables] = aliases.originals, aliases.flipped
    joint = (scopes.lengths > 1)[scopes.owners]
    members = np.where(joint, original[scopes.values], scopes.values)
    flips = joint * flipped[scopes.values]
    keys, place = np.unique(scopes.owners * count + members, return_inverse=True)
    strides = np.bincount(place, views.strides * (1 - 2 * flips), len(keys)).astype(np.int64)
    left = Ragged(keys % count, boundaries(np.bincount(keys // count, minlength=len(scopes))))
    return Views(left, strides, views.bases + scopes.sums(views.strides * flips), views.states)


def _tied(network: Network, cell_map: CellMap, aliases: Aliases) -> tuple[Network, CellMap]:
    """Hangs each alias from its original by one table, which any method collapses for nothing."""
    count, size = len(aliases.variables), network.size + 4 * len(aliases.variables)
    ties = Ragged(
        np.stack([aliases.variables, aliases.originals], 1).ravel(), 2 * np.arange(count + 1)
    )
    starts = network.size + 4 * np.arange(count)
    zeros = (starts[:, None] + np.where(aliases.flipped[:, None], [0, 3], [1, 2])).ravel()
    source = np.append(cell_map.source, np.full_like(zeros, aliases.zero))
    target = np.append(cell_map.target, zeros)
    tied = Network(
        network.cardinalities,
        Ragged.joined([network.scopes, ties]),
        np.append(network.starts, starts),
        size,
    )
    return tied, replace(cell_map, source=source, target=target, target_size=size)


def _states(network: Network, alive: Array) -> Ragged:
    return Ragged(positions(network.cardinalities), network.state_starts).where(alive)
