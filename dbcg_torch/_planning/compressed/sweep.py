"""Moves a line across a drawing, node by node, and writes down what each step does to it.

Each edge that crosses the line is a *leg*, which carries a variable to a node ahead. Adjacent legs
of one variable share a *site*, which is one tensor of the compressed frontier.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .drawing import Drawing
from .graph import Graph


class Leg(NamedTuple):
    variable: int
    origin: int
    target: int
    is_loose: bool = False


class Gate(NamedTuple):
    """Replaces adjacent sites by others: multiplies by tables, and sums over what is left out."""

    first: int  # site
    before: tuple[int, ...]  # the variable of each site
    after: tuple[int, ...]
    tables: tuple[int, ...]


class Sweep(NamedTuple):
    gates: list[Gate]
    crossings: int  # gates that only carry a leg past a site


def swept(
    graph: Graph, drawing: Drawing, heights: list[float], crossings: float, width: float = math.inf
) -> Sweep | None:
    """From the lowest node to the highest, unless that takes more crossings or sites."""
    line = _Line(graph, drawing)
    ahead = np.argsort(heights, kind="stable").tolist()
    starts = [node for node in ahead if drawing.rim[node] >= 0]
    for start in (node for node in starts if node not in line.passed):  # of each component
        line.take(start)
        # The line is kept level, and walked to and fro so that each gate is near the last.
        while reached := [*dict.fromkeys(leg.target for site in line.sites for leg in site)]:
            lowest = next(filter(line.is_ready, sorted(reached, key=heights.__getitem__)))
            level = max(_level(ahead, line.passed, heights, len(reached)), heights[lowest])
            rightwards = 2 * line.gates[-1].first + 2 <= len(line.sites)
            for node in reached if rightwards else reversed(reached):
                if heights[node] <= level and node not in line.passed and line.is_ready(node):
                    line.take(node)
                    if line.crossings > crossings or len(line.sites) > width:
                        return None
    return Sweep(line.gates, line.crossings)


def _level(ahead: list[int], passed: set[int], heights: list[float], count: int) -> float:
    """The height of the lowest so many nodes that are left. Drops passed ones from `ahead`."""
    lowest, seen = list[int](), 0
    while len(lowest) < count and seen < len(ahead):
        if ahead[seen] not in passed:
            lowest.append(ahead[seen])
        seen += 1
    ahead[:seen] = lowest
    return heights[lowest[-1]]


class _Line:
    def __init__(self, graph: Graph, drawing: Drawing) -> None:
        self._graph, self._drawing = graph, drawing
        self.sites: list[list[Leg]] = []
        self.passed: set[int] = set()
        self.gates: list[Gate] = []
        self.crossings = 0
        self._incoming: list[dict[Leg, list[Leg]]] = [{} for _ in graph.neighbours]  # with sites
        self._met: set[int] = set()  # nodes whose own tables some gate has

    def is_ready(self, node: int) -> bool:
        """In a planar drawing a node waits until its legs are adjacent, so that none cross."""
        if not self._drawing.is_planar:
            return True
        places = [place for leg, place in self._places(node).items() if not leg.is_loose]
        if len(places) < 2:
            return bool(places)
        between = self.sites[min(places) : max(places) + 1]
        targets = (leg.target for site in between for leg in site if not leg.is_loose)
        return [target for target, _ in groupby(targets)].count(node) == 1

    def take(self, node: int) -> None:
        """Moves the line past the node. A variable takes in two sites at a time."""
        onward = self._onward(node)
        while (sites := self._gathered(node))[1] > 2 and node < self._graph.variables:
            self._absorb(node, sites[0], 2, [Leg(node, node, node)])
        self._absorb(node, *sites, onward)
        self.passed.add(node)
        for leg in onward:  # a variable that only joins two nodes is as good as an edge
            joins = leg.variable == leg.target and len(self._graph.neighbours[leg.target]) <= 2
            if joins and self.is_ready(leg.target):
                self.take(leg.target)

    def _places(self, node: int) -> dict[Leg, int]:
        return {leg: self.sites.index(site) for leg, site in self._incoming[node].items()}

    def _onward(self, node: int) -> list[Leg]:
        """Its new legs, from left to right: clockwise from the leftmost of those that reach it."""
        around, turn = self._drawing.around[node], self._drawing.rim[node]
        if drawn := [
            (at, leg.origin) for leg, at in self._places(node).items() if not leg.is_loose
        ]:
            turn = around.index(min(drawn)[1])
        return [
            Leg(node if node < self._graph.variables else other, node, other, is_loose)
            for is_loose, others in (
                (False, around[turn:] + around[:turn]),
                (True, self._drawing.loose[node]),
            )
            for other in others
            if other not in self.passed
        ]

    def _gathered(self, node: int) -> tuple[int, int]:
        """Brings its legs together, and returns their first site and the number of sites."""
        while places := self._places(node):
            held = sorted({*places.values()})
            if held[-1] - held[0] < len(held):
                return held[0], len(held)
            drawn = sorted(at for leg, at in places.items() if not leg.is_loose) or held
            middle = drawn[len(drawn) // 2]
            place = next(at for at in held if at + (middle > at) - (middle < at) not in held)
            leftwards = place > middle
            legs = self._legs(place - leftwards, 2)
            legs.sort(key=lambda leg: (leg.target == node) != leftwards)
            self._rewrite(place - leftwards, 2, legs, [])
            self.crossings += 1
        return 0, 0

    def _absorb(self, node: int, first: int, count: int, onward: list[Leg]) -> None:
        """Ends the node's legs in those sites, and puts the others where one of them was."""
        legs, tables, cut = self._legs(first, count), [], 0
        for place, leg in enumerate(legs):
            if leg.target == node:
                del self._incoming[node][leg]
                cut = cut if leg.is_loose else place
                if leg.origin != node:
                    tables += self._graph.tables[min(leg.origin, node), max(leg.origin, node)]
        for owner in {node, *(leg.variable for leg in onward)} - self._met:
            tables += self._graph.tables[owner, owner]
            self._met.add(owner)
        left, right = (
            [leg for leg in side if leg.target != node] for side in (legs[:cut], legs[cut:])
        )
        self._rewrite(first, count, left + onward + right, tables)

    def _legs(self, first: int, count: int) -> list[Leg]:
        return [leg for site in self.sites[first : first + count] for leg in site]

    def _rewrite(self, first: int, count: int, legs: list[Leg], tables: Sequence[int]) -> None:
        if not legs and count < len(self.sites):  # a neighbour takes over what is left
            legs, first, count = (
                self.sites[first - 1 if first else count],
                max(first - 1, 0),
                count + 1,
            )
        sites = [[*site] for _, site in groupby(legs, key=lambda leg: leg.variable)]
        before = tuple(site[0].variable for site in self.sites[first : first + count])
        after = tuple(site[0].variable for site in sites)
        self.sites[first : first + count] = sites
        for site in sites:
            for leg in site:
                self._incoming[leg.target][leg] = site
        if tables or before != after:
            self.gates.append(Gate(first, before, after, tuple(tables)))
