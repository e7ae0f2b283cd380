"""A node's marginals over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from .._model.steps import cells_of, steps_of
from .._results.result import Result
from .canvas import COLOURS, canvas, legend_label, note, row_note, row_of, shortened, trust_note

_MOST_DOTS = 100


def over_time(result: Result, node: str, *, row: int = 0, ax: Axes | None = None) -> Figure:
    """Draws the probability of each of a node's states against the step, and returns the figure.

    Steps with evidence on the node are marked, and sampled lines have bands of two standard errors.

    Args:
        result: The marginals of a model from `unroll`.
        node: Its name, without a step. Of more than seven states, the likeliest are drawn.
        row: Which model of a batch.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> rain = dbcg.Node("Rain", ["no", "yes"], [[0.7, 0.3], [0.3, 0.7]], parents=["Rain[-1]"])
        >>> model = dbcg.unroll([rain], [dbcg.Node("Rain", ["no", "yes"], [0.5, 0.5])], 9)
        >>> figure = dbcg.plot.over_time(dbcg.marginals(model, {"Rain[4]": "yes"}), "Rain")
    """
    if not isinstance(result, Result):
        raise InputError("plot.over_time draws a Result, which dbcg.marginals returns")
    facts, model = [row_note(result, row)], result.model
    variables = steps_of(model, node)
    cells = cells_of(model, variables)
    labels, steps = model._states_of(variables[0]).labels, np.arange(len(cells))
    shares, errors = (
        row_of(flat, row)[cells] for flat in (result._marginals._flat, result._errors)
    )
    drawn = np.sort(np.argsort(-shares.mean(0), kind="stable")[: len(COLOURS)])
    figure, ax = canvas(ax, (7, 3))
    for state, colour in zip(drawn, COLOURS, strict=False):
        line, error = shares[:, state], 2 * errors[:, state]
        marker = "." if len(steps) <= _MOST_DOTS else None
        ax.plot(steps, line, color=colour, lw=1.2, marker=marker, label=legend_label(labels[state]))
        if result.r_hat is not None:
            ax.fill_between(steps, line - error, line + error, color=colour, alpha=0.2, lw=0)
    if result._evidence is not None and (seen := row_of(result._evidence, row)[cells].any(1)).any():
        ax.plot(steps[seen], np.full(seen.sum(), -0.04), "|", color="0.3", label="(evidence)")
    ax.set(xlabel="Step", ylim=(-0.08, 1.04))
    ax.set_ylabel(f"P({shortened(str(node), 24)})", parse_math=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(axis="y", color="0.9")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    facts.append(
        f"The {len(drawn)} likeliest of {len(labels):,} states." * (len(drawn) < len(labels))
    )
    note(ax, [*facts, trust_note(result)])
    return figure
