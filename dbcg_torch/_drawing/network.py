"""The graph of a model, with a result's marginals in its boxes."""

import textwrap
from collections.abc import Iterable
from itertools import combinations, islice
from typing import Any, NamedTuple

import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from .._arrays import Ragged
from .._errors import InputError
from .._model.model import Model
from .._model.names import Key
from .._results.result import Result
from .canvas import COLOURS, canvas, note, row_note, row_of, shortened, trust_note
from .layers import Point, layered

_MOST_VARIABLES, _MOST_EDGES, _NEIGHBOURHOOD = 60, 150, 25
_MOST_STATES, _LETTERS = 5, 16
_LINE, _LETTER, _FONT = 0.15, 0.068, 7.5  # inches, inches and points
# The colours of a box's bars and of its edge.
_FREE, _OBSERVED, _SET = (COLOURS[5], "0.35"), (COLOURS[1], COLOURS[4]), (COLOURS[2], COLOURS[2])


class _Box(NamedTuple):
    title: list[str]
    bars: list[tuple[str, float]]
    observed: bool
    is_set: bool  # by an intervention

    @property
    def size(self) -> Point:
        letters = max([*(1.2 * len(t) for t in self.title), *(len(s) + 6 for s, _ in self.bars)])
        return 0.12 + _LETTER * letters, 0.05 + _LINE * (len(self.title) + len(self.bars))


def network(
    model_or_result: Model | Result,
    variables: Iterable[Key] | None = None,
    *,
    row: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Draws the graph, with arrows if it is directed, and returns the figure.

    Args:
        model_or_result: A `Model`, or a `Result`, whose marginals and evidence are shown too.
        variables: Draws only these and their neighbourhood, as is done anyway beyond 60 variables.
        row: Which model of a batch.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> model = dbcg.Model([2] * 3, [dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))])
        >>> figure = dbcg.plot.network(dbcg.marginals(model, {0: 1}))
    """
    result = model_or_result if isinstance(model_or_result, Result) else None
    model = model_or_result if result is None else result.model
    if not isinstance(model, Model) or not model.cardinalities:
        raise InputError("plot.network draws a Model with variables, or a Result")
    count, directed = len(model.cardinalities), model._tables_of is not None
    if variables is None and result is not None and len(result) < count:
        variables = list(result)
    facts = [] if result is None else [row_note(result, row)]
    graph = _graph(model, _shown(model, variables))
    boxes = {variable: _box(model, result, variable, row) for variable in graph}
    if len(graph) < count:
        around = (
            "the first variable; variables= picks others"
            if variables is None
            else "those asked for"
        )
        facts.append(f"Showing {len(graph)} of {count:,} variables, around {around}.")
    facts.append("Interventions are green." * any(box.is_set for box in boxes.values()))
    if result is not None:
        facts.append("Evidence is orange." * any(box.observed for box in boxes.values()))
        facts.append(trust_note(result))

    centres, edges = layered(graph, {variable: box.size for variable, box in boxes.items()})
    corners = [
        np.add(centres[v], np.multiply(s, box.size))
        for v, box in boxes.items()
        for s in (-0.5, 0.5)
    ]
    points = np.array([*corners, *(point for edge in edges for point in edge)])
    low, high = points.min(0) - 0.05, points.max(0) + 0.05
    width, height = high - low
    given, caption = ax is not None, " ".join(filter(None, facts))
    figure, ax = canvas(
        ax, (max(width, 3.5 * bool(caption)) + 0.1, height + 0.1 + 0.5 * bool(caption))
    )
    ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal")
    ax.set_axis_off()
    note(ax, [caption], int(14 * max(width, 3.2)))
    scale = min(np.array(ax.bbox.size) / figure.dpi / (high - low)) if given else 1.0
    for edge in edges:
        style = "-|>" if directed else "-"
        ax.add_patch(
            FancyArrowPatch(
                path=Path(edge), arrowstyle=style, mutation_scale=9 * scale, lw=0.7, color="0.45"
            )
        )
    for variable, box in boxes.items():
        _draw_box(ax, box, centres[variable], _FONT * scale)
    return figure


def _shown(model: Model, variables: Iterable[Key] | None) -> list[int]:
    """All if they fit; otherwise those asked for, and the nearest others."""
    count, scopes = len(model.cardinalities), model._scopes
    small = variables is None and count <= _MOST_VARIABLES
    if small and _graph(model, list(range(count))).number_of_edges() <= _MOST_EDGES:
        return list(range(count))
    asked = [0] if variables is None else model._names.indices(variables)
    if not asked:
        raise InputError("variables must name one variable or more")
    shown = dict.fromkeys(asked[:_MOST_VARIABLES])
    for _ in range(1 if count <= _MOST_VARIABLES else 2):
        near = dict.fromkeys(v for each in shown for v in _neighbours(scopes, each))
        new = (variable for variable in near if variable not in shown)
        shown |= dict.fromkeys(islice(new, max(0, _NEIGHBOURHOOD - len(shown))))
    return list(shown)


def _neighbours(scopes: Ragged, variable: int) -> list[int]:
    holders = np.searchsorted(scopes.bounds, np.flatnonzero(scopes.values == variable), "right") - 1
    return np.setdiff1d(scopes.take(holders).values, [variable]).tolist()


def _graph(model: Model, shown: list[int]) -> networkx.DiGraph:
    """Undirected edges point away from the first variable, which only serves the layout."""
    graph, kept = networkx.DiGraph(), set(shown)
    graph.add_nodes_from(shown)
    if model._tables_of is not None:
        graph.add_edges_from((p, v) for v in shown for p in model._family_of(v) if p in kept - {v})
        return graph
    scopes = model._scopes
    plain = networkx.Graph({v: [n for n in _neighbours(scopes, v) if n in kept] for v in shown})
    for part in networkx.connected_components(plain):
        order = networkx.single_source_shortest_path_length(plain, min(part))
        graph.add_edges_from(pair for pair in combinations(order, 2) if plain.has_edge(*pair))
    return graph


def _box(model: Model, result: Result | None, variable: int, row: int) -> _Box:
    name, is_set = shortened(model.variables[variable], 2 * _LETTERS), variable in model._set
    title = textwrap.wrap(f"do({name})" if is_set else name, _LETTERS + 2) or [""]
    if result is None:
        return _Box(title, [], False, is_set)
    cells = slice(*model._structure.network.state_starts[variable : variable + 2])
    shares, labels = row_of(result._marginals._flat, row)[cells], model._states_of(variable).labels
    observed = result._evidence is not None and bool(row_of(result._evidence, row)[cells].any())
    listed = np.sort(
        np.argsort(-shares, kind="stable")[: _MOST_STATES - (len(shares) > _MOST_STATES)]
    )
    bars = [(shortened(labels[state], _LETTERS - 4), shares[state]) for state in listed]
    if len(listed) < len(shares):
        bars.append((f"({len(shares) - len(listed)} others)", np.delete(shares, listed).sum()))
    return _Box(title, bars, observed, is_set)


def _draw_box(ax: Axes, box: _Box, centre: Point, font: float) -> None:
    (width, height), is_marked = box.size, box.observed or box.is_set
    colour, edge = _SET if box.is_set else _OBSERVED if box.observed else _FREE
    left, top = centre[0] - width / 2, centre[1] - height / 2
    style: dict[str, Any] = {"size": font, "va": "center", "parse_math": False}
    ax.add_patch(Rectangle((left, top), width, height, fc="white", ec=edge, lw=0.8 + is_marked))
    lines = top + 0.025 + _LINE * (0.5 + np.arange(len(box.title) + len(box.bars)))
    for y, text in zip(lines, box.title, strict=False):
        ax.text(centre[0], y, text, ha="center", weight="bold", **style)
    for y, (state, share) in zip(lines[len(box.title) :], box.bars, strict=True):
        ax.barh(y, share * (width - 0.06), 0.85 * _LINE, left + 0.03, color=colour, alpha=0.6)
        ax.text(left + 0.05, y, state, **style)
        ax.text(left + width - 0.05, y, f"{share:.2f}", ha="right", **style)
