"""A contraction along one path, which keeps a single table: that over the *frontier*.

It costs more cells than a tree would, but each step is one small matrix. So thousands of models
that differ in their unary tables alone can share it, as its columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._model.network import Network

_MATRIX_CELLS = 2**9


class Move(NamedTuple):
    """Multiplies the frontier by some tables. Each tuple holds variables."""

    tables: list[int]
    staying: tuple[int, ...]  # on the frontier, as are the next, which are then summed out
    leaving: tuple[int, ...]
    entering: tuple[int, ...]  # of which only the first may be a variable of the user's
    passing: tuple[int, ...]  # those that enter and leave in this move
    cells: float  # of the frontier at its widest


def plan_frontier(network: Network, ranks: Array, most_cells: float) -> list[Move] | None:
    """Takes the variables by rank. Hidden ones have -1. None if the frontier grows too wide."""
    sizes, scopes = network.cardinalities.tolist(), network.scopes.tolist()
    order = _in_order(network, ranks)
    left = np.bincount(network.scopes.values, minlength=len(sizes)).tolist()
    moves: list[Move] = []
    frontier: set[int] = set()

    def cells(variables: set[int]) -> float:
        return math.prod(float(sizes[variable]) for variable in variables)

    while order:
        tables = [order.pop()]
        touched = set(scopes[tables[0]])
        while order and cells(wider := touched.union(scopes[order[-1]])) <= _MATRIX_CELLS:
            if sum(ranks[variable] >= 0 for variable in wider - frontier) > 1:
                break
            touched = wider
            tables.append(order.pop())
        for table in tables:
            for variable in scopes[table]:
                left[variable] -= 1
        done, new = {variable for variable in touched if not left[variable]}, touched - frontier
        entering = sorted(
            (v for v in new if ranks[v] >= 0 or v not in done), key=lambda v: -ranks[v]
        )
        staying, leaving = (touched & frontier) - done, frontier & done
        widest = max(cells(frontier), cells(frontier.difference(leaving).union(entering)))
        if widest > most_cells:
            return None
        moves.append(Move(tables, (*staying,), (*leaving,), (*entering,), (*new & done,), widest))
        frontier = (frontier | new) - done
    return moves


def _in_order(network: Network, ranks: Array) -> list[int]:
    """The tables, last first. Each waits for the last of the user's variables in it.

    A table without any follows the first that brings in one of its hidden variables.
    """
    scopes, owners = network.scopes, network.scopes.owners
    turns = np.full(len(scopes), -1.0)
    np.maximum.at(turns, owners, ranks[scopes.values])
    waiting = (turns < 0) & (scopes.lengths > 0)
    turns[~waiting] = np.argsort(np.argsort(turns, kind="stable"))[~waiting]
    turns[waiting] = len(scopes)
    while True:
        arrivals, earliest = np.full(len(ranks), np.inf), turns.copy()
        np.minimum.at(arrivals, scopes.values, turns[owners] + 0.5 / len(scopes))
        np.minimum.at(earliest, owners, np.where(waiting[owners], arrivals[scopes.values], np.inf))
        if (earliest == turns).all():
            return np.argsort(turns, kind="stable")[::-1].tolist()
        turns = earliest
