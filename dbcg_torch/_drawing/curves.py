"""Estimates against temperature."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._errors import InputError
from .._results.expectation import Expectation
from .._results.result import Result
from .canvas import COLOURS, canvas, legend_label, note

Estimate = Expectation | Result


class _Curve(NamedTuple):
    label: str
    temperatures: np.ndarray  # rising; the others follow that order
    means: np.ndarray
    errors: np.ndarray
    trusted: np.ndarray


def curve(
    estimates: Estimate | Mapping[str, Estimate] | Sequence[Estimate], *, ax: Axes | None = None
) -> Figure:
    """Draws estimates against temperature, with two standard errors, and returns the figure.

    Each model and each value of a function gets a line, up to seven. Doubtful points are crosses.

    Args:
        estimates: An `Expectation` that was asked with `temperatures`, or several, in a list or
            under their labels. Of a `Result`, log Z is drawn.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> ring = dbcg.ising(1.0, edges=[(0, 1), (1, 2), (2, 0)])
        >>> found = dbcg.expectation(ring, ring.log_score, temperatures=[1, 2, 3], sweeps=100)
        >>> figure = dbcg.plot.curve({"ring": found})
    """
    named = _named(estimates)
    every = (line for label, estimate in named for line in _curves(str(label), estimate))
    curves = list(islice(every, len(COLOURS) + 1))
    figure, ax = canvas(ax, (6, 3.8))
    for line, colour in zip(curves, COLOURS, strict=False):
        ax.plot(line.temperatures, line.means, color=colour, lw=1.2, label=legend_label(line.label))
        errors = np.where(np.isfinite(line.errors), 2 * line.errors, 0)
        ax.errorbar(line.temperatures, line.means, errors, fmt="none", color=colour, lw=1)
        for points, marker, size in ((line.trusted, "o", 3), (~line.trusted, "x", 7)):
            ax.plot(line.temperatures[points], line.means[points], marker, color=colour, ms=size)
    is_log_z = all(isinstance(estimate, Result) for _, estimate in named)
    ax.set(xlabel="Temperature", ylabel=f"{'log Z' if is_log_z else 'Mean'} ± 2 standard errors")
    ax.grid(axis="y", color="0.9")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    is_doubted = not all(line.trusted.all() for line in curves[: len(COLOURS)])
    cut = f"Only the first {len(COLOURS)} lines are drawn." * (len(curves) > len(COLOURS))
    note(ax, ["Crosses mark points that did not converge." * is_doubted, cut])
    return figure


def _named(estimates: object) -> list[tuple[object, Estimate]]:
    named: list[tuple[object, Estimate]]
    if isinstance(estimates, Mapping) and not isinstance(estimates, Result):
        named = list(estimates.items())
    elif isinstance(estimates, list | tuple):
        named = list(enumerate(estimates))
    else:
        named = [("", estimates)]  # type: ignore[list-item]
    if not named or not all(isinstance(estimate, Estimate) for _, estimate in named):
        raise InputError("a curve needs an Expectation or a Result, or a list or mapping of them")
    return named


def _curves(label: str, estimate: Estimate) -> Iterator[_Curve]:
    means, errors = (
        (estimate.mean, estimate.standard_error)
        if isinstance(estimate, Expectation)
        else (estimate.log_z, estimate.log_z_standard_error)
    )
    if estimate.temperatures is None:
        raise InputError("a curve needs an estimate that was asked with temperatures=")
    if means is None or errors is None:
        raise InputError(f"method {estimate.method!r} gave no log Z to draw")
    order, batch = estimate.temperatures.argsort().cpu(), estimate.trusted.dim() - 1

    def column(values: Tensor, index: tuple[int, ...] = ()) -> np.ndarray:
        return values.detach().movedim(0, -1)[index].cpu().double()[order].numpy()

    for index in np.ndindex(means.shape[1:]):
        if not column(estimate.impossible, index[:batch]).any():
            yield _Curve(
                f"{label} {list(index) or ''}".strip(),
                column(estimate.temperatures),
                column(means, index),
                column(errors, index),
                column(estimate.trusted, index[:batch]) > 0,
            )
