"""Pictures of a result's marginals, and of how its run went."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, islice, pairwise

import matplotlib.pyplot as plt
import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from .._errors import InputError
from .._examples import mean_hellinger
from .._model.names import Key
from .._results.result import Result
from .._settings import Partition
from .canvas import COLOURS, canvas, note, row_note, row_of, shortened

_MOST_VARIABLES, _MOST_STATES, _MOST_LABELS, _MOST_PANELS = 20, 25, 60, 4
_MOST_CLIQUE = 25  # a wider factor is drawn as a path


def marginals(
    result: Result, variables: Iterable[Key] | None = None, *, row: int = 0, ax: Axes | None = None
) -> Figure:
    """Draws probabilities as bars, with two standard errors either way, and returns the figure.

    Args:
        result: A `Result`.
        variables: Which ones; by default the first 20.
        row: Which model of a batch.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> model = dbcg.Model([2] * 3, [dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))])
        >>> figure = dbcg.plot.marginals(dbcg.marginals(model), [0, 2])
    """
    shown = result.select(islice(result, _MOST_VARIABLES) if variables is None else variables)
    facts = [row_note(result, row)]
    if variables is None and len(shown) < len(result):
        facts.append(
            f"The first {len(shown)} of {len(result):,} variables; variables= picks others."
        )
    if any(bars.shape[-1] > _MOST_STATES for bars in shown.values()):
        facts.append(f"Only a variable's {_MOST_STATES} likeliest states are shown.")
    rows = sum(min(bars.shape[-1], _MOST_STATES) + 0.6 for bars in shown.values())
    figure, ax = canvas(ax, (7, 0.9 + 0.19 * (rows + 2 * len([*filter(None, facts)]))))
    top, ticks, labels = 0.0, [], []
    for number, name in enumerate(shown):
        bars, errors = (row_of(numbers[name], row) for numbers in (shown, shown.standard_errors))
        listed = np.sort(np.argsort(-bars, kind="stable")[:_MOST_STATES])
        places, states = top + np.arange(len(listed)), result.model.states(name)
        ax.barh(
            places,
            bars[listed],
            0.8,
            xerr=2 * errors[listed] if result.chains else None,
            color=COLOURS[0 if number % 2 else 5],
            error_kw={"capsize": 2, "lw": 1},
        )
        ticks += places.tolist()
        labels += [
            f"{shortened(str(name), 26)} = {shortened(states[state], 16)}" for state in listed
        ]
        top += len(listed) + 0.6
    ax.set_yticks(ticks, labels, parse_math=False, size=8.5)
    ax.tick_params(axis="y", length=0)
    verdict = "" if result.converged else ", not converged"
    kind = f"± 2 standard errors{verdict}" if result.chains else f"no error bars{verdict}"
    kind = "exact" if result.exact else kind
    ax.set(xlim=(0, 1), ylim=(top - 0.8, -0.8), xlabel=f"Probability ({kind})")
    note(ax, facts)
    return figure


def convergence(
    results: Mapping[str, Result] | Sequence[Result],
    reference: Mapping[Key, Tensor] | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draws each run's error against time, and returns the figure.

    Args:
        results: Sampled `Result`s, in a list or under their labels.
        reference: The true marginals. Without them, the largest standard error is drawn.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> model = dbcg.Model([2] * 3, [dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))])
        >>> runs = [dbcg.marginals(model, method=name, sweeps=50) for name in ("gibbs", "sbg")]
        >>> figure = dbcg.plot.convergence(runs, dbcg.marginals(model))
    """
    results = [results] if isinstance(results, Result) else results
    named = results.items() if isinstance(results, Mapping) else [(r.method, r) for r in results]
    figure, ax = canvas(ax, (5.5, 3.6))
    for number, (label, result) in enumerate(named):
        _require_sampled(result)
        free = [name for name in result if result.standard_errors[name].any()]
        points = [
            (
                one.seconds,
                one.standard_error
                if reference is None
                else mean_hellinger(one.marginals, reference, free),
            )
            for one in result.rounds
            if one.marginals is not None
        ]
        colour, marker = COLOURS[number % len(COLOURS)], "osD^v"[number % 5]
        ax.plot(
            *np.array(points, float).reshape(-1, 2).T,
            marker=marker,
            ms=4,
            color=colour,
            label=shortened(str(label), 24).replace("$", r"\$"),
        )
    measure = "Largest standard error" if reference is None else "Mean Hellinger error"
    ax.set(xlabel="Seconds", ylabel=measure, yscale="log", xlim=(0, None))
    ax.grid(axis="y", color="0.9")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def partition(
    result: Result,
    positions: Mapping[Key, Sequence[float]] | None = None,
    rounds: Sequence[int] | None = None,
) -> Figure:
    """Draws the collapsed variables and the blocks on the graph, and returns the figure.

    Of overlapping blocks it shows the newest.

    Args:
        result: A sampled `Result`.
        positions: A point (x, y) for each variable; by default they are laid out.
        rounds: The numbers of the rounds to show, from 0.

    Example:
        >>> model = dbcg.Model([2] * 3, [dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))])
        >>> figure = dbcg.plot.partition(dbcg.marginals(model, method="dbcg", sweeps=20))
    """
    _require_sampled(result)
    model, count = result.model, len(result.rounds)
    graph = networkx.Graph()
    graph.add_nodes_from(range(len(model.variables)))
    graph.add_edges_from(
        edge
        for scope in model._scopes.tolist()
        for edge in (combinations(scope, 2) if len(scope) <= _MOST_CLIQUE else pairwise(scope))
    )
    if positions is not None:
        places = {model._names.index(key): place for key, place in positions.items()}
    elif len(graph) <= 500:
        places = networkx.kamada_kawai_layout(graph)
    else:
        places = networkx.spring_layout(graph, seed=0)
    if len(places) < len(graph):
        raise InputError("positions must hold a point for every variable")
    points = np.array([places[variable] for variable in graph], float)
    edges = np.array(graph.edges, int).reshape(-1, 2)

    chosen = rounds or sorted({round(i) for i in np.linspace(0, count - 1, _MOST_PANELS)})
    size = max(3.0 * len(chosen), 5.5), 4.0
    figure, panels = plt.subplots(1, len(chosen), figsize=size, layout="constrained", squeeze=False)
    for number, ax in zip(chosen, panels[0], strict=True):
        one = result.rounds[number]
        _draw_partition(ax, model.variables, one.partition, points, edges)
        scores = rf"$\omega$ = {one.omega:.3g}, $\psi$ = {one.psi:.3g}"
        ax.set_title(f"Round {number % count + 1}\n{scores}", fontsize=10)
    keys = [
        Line2D([], [], marker="o", ls="", mfc="white", mec="0.45", label="collapsed"),
        Line2D([], [], marker="o", color=COLOURS[0], label="largest block"),
        Line2D([], [], marker="o", color=COLOURS[1], label="other blocks, by colour"),
    ]
    keys.append(Line2D([], [], marker="s", ls="", color="black", label="fixed"))
    few = len(model.variables) <= _MOST_VARIABLES
    names = [
        f"[{v}]\u00a0{shortened(name, 22)}"
        for v, name in enumerate(model.variables[: few * _MOST_VARIABLES])
        if name != str(v)
    ]
    facts = f"{len(chosen)} of {count} rounds. " + (
        ",  ".join(names) if few else "Too many variables to label."
    )
    figure.suptitle(
        textwrap.fill(facts, int(13 * size[0])), size=8.5, color="0.3", parse_math=False
    )
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    return figure


def dependence(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draws the Hellinger dependence D of each pair of variables, and returns the figure.

    Args:
        result: A `Result` of a sampler that measures it, such as "dbcg".
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> model = dbcg.Model([2] * 3, [dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))])
        >>> figure = dbcg.plot.dependence(dbcg.marginals(model, method="dbcg", sweeps=20))
    """
    _require_sampled(result)
    assert result._dependence is not None
    matrix = result._dependence.matrix()
    if not matrix.any():
        raise InputError("this run measured no dependence, since it neither blocked nor collapsed")
    count = len(matrix) * (len(matrix) <= _MOST_LABELS)
    side = max(4.3, 1.6 + 0.13 * count)
    figure, ax = canvas(ax, (side + 1, side))
    image = ax.imshow(matrix, cmap="Blues", vmin=0, interpolation="nearest")
    figure.colorbar(image, ax=ax, label="Hellinger dependence $D$", shrink=0.85)
    ax.spines[:].set_visible(True)
    if count:
        names = [shortened(name, 22) for name in result.model.variables]
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=8, parse_math=False)
        ax.set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    else:
        ax.set(xlabel="Variable, by index", ylabel="Variable, by index")
    return figure


def _draw_partition(
    ax: Axes, names: Sequence[str], parts: Partition, points: np.ndarray, edges: np.ndarray
) -> None:
    block_of = {name: number for number, block in enumerate(parts.blocks) for name in block}
    labels = np.array([block_of.get(name, -1) for name in names])
    sampled, collapsed = labels >= 0, np.isin(names, np.array(parts.collapsed, str))
    largest = np.bincount(labels[sampled], minlength=1).argmax()
    others = 1 + labels % (len(COLOURS) - 2)
    colours = np.array(COLOURS)[np.where(labels == largest, 0, others)]
    inside = edges[sampled[edges[:, 0]] & (labels[edges[:, 0]] == labels[edges[:, 1]])]
    ax.add_collection(LineCollection(list(points[edges]), colors="0.85", lw=0.7, zorder=0))
    ax.add_collection(
        LineCollection(list(points[inside]), colors=colours[inside[:, 0]], lw=1.8, zorder=1)
    )
    size, fixed, (x, y) = min(90, 7000 / len(names)), ~sampled & ~collapsed, points.T
    ax.scatter(x[sampled], y[sampled], s=size, c=colours[sampled], lw=0)
    ax.scatter(x[collapsed], y[collapsed], s=0.7 * size, c="white", edgecolors="0.45", lw=0.7)
    ax.scatter(x[fixed], y[fixed], s=0.7 * size, c="black", marker="s")
    if len(names) <= _MOST_VARIABLES:
        for index, point in enumerate(points):
            ax.annotate(str(index), point, (5, 5), textcoords="offset points", size=8)
    ax.set_aspect("equal")
    ax.set_axis_off()


def _require_sampled(result: Result) -> None:
    if not result.rounds:
        raise InputError(
            f"method {result.method!r} has no rounds to plot; ask for a sampler with method="
        )
