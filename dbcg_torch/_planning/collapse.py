"""Algorithm 1 of the paper."""

import math
import random

import numpy as np

from .dependence import Dependence
from .elimination import EliminationGraph, Limit
from .network import Graph


def greedy_collapse(
    graph: Graph, alpha: Limit, gamma: int, dependence: Dependence, rng: random.Random
) -> list[int]:
    """The variables to collapse, in order. They never add more than `gamma` edges.

    Without measured dependence this is min-fill constrained by α.
    """
    if alpha.width == 0:
        return []
    remaining = EliminationGraph(graph)
    most_edges = math.comb(int(alpha.width), 2)
    rows = dependence.rows()
    total_dependence = np.array([values.sum() for _, values in rows])
    tie_break = np.array([rng.random() for _ in rows]) * 1e-9
    fill = np.full(len(rows), np.inf)  # infinite where α rules a variable out

    collapsed: list[int] = []
    touched = set(graph)
    while remaining.neighbours:
        for v in touched:
            fill[v] = remaining.fill[v] if alpha.allows(v, remaining.neighbours[v]) else np.inf
        candidates = np.flatnonzero(fill <= gamma)
        if not len(candidates):
            break
        psi = total_dependence[candidates] / len(remaining.neighbours)  # Eq. 3
        chi = psi + 1 - fill[candidates] / max(most_edges, 1)  # Eq. 4
        best = int(candidates[np.argmax(chi + tie_break[candidates])])
        gamma -= remaining.fill[best]
        touched = remaining.eliminate(best)
        fill[best] = np.inf
        partners, values = rows[best]
        total_dependence[partners] -= values
        collapsed.append(best)
    return collapsed
