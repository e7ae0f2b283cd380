"""What the pictures share: colours, labels, and a note of what is left out."""

import textwrap
from collections.abc import Iterable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._display import printable
from .._errors import InputError
from .._results.result import Result

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#7F7F7F")


def canvas(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure, ax


def note(ax: Axes, facts: Iterable[str], width: int = 60) -> None:
    if text := "\n".join(textwrap.fill(fact, width) for fact in facts if fact):
        ax.set_title(text, loc="left", fontsize=8.5, color="0.3", parse_math=False)


def shortened(name: str, most: int) -> str:
    """Keeps both ends, since long names tend to differ at one of them."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


def legend_label(name: str) -> str:
    """A legend would read $ as mathematics, and drop a label that starts with an underscore."""
    return shortened(name, 24).replace("$", r"\$").lstrip("_")


def trust_note(result: Result) -> str:
    return "" if result.exact else "Sampled." if result.converged else "NOT converged."


def row_note(result: Result, row: int) -> str:
    count = result.impossible.numel()
    if not 0 <= row < count:
        raise InputError(f"row must be 0 to {count - 1}, not {row!r}")
    if not result.impossible.dim():
        return "The evidence is impossible." * bool(result.impossible)
    verdict = ", whose evidence is impossible" * bool(result.impossible.flatten()[row])
    label = result._rows.label(row)
    which = f"Row {label['batch']!r}" if "batch" in label else "The model"
    at = f" at temperature {label['temperature']:g}" if "temperature" in label else ""
    return f"{which}{at} of a batch of {count:,}{verdict}; row= picks another."


def row_of(values: Tensor, row: int) -> np.ndarray:
    """Of (*batch, states); a tensor that the batch shares has one row."""
    rows = values.detach().reshape(-1, values.shape[-1])
    return rows[row % len(rows)].cpu().double().numpy()
