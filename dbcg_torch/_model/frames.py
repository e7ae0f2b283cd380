"""Evidence in pandas frames of state names. Only those who use one need pandas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, warn
from .model import Model
from .names import Names, quoted
from .tensors import is_frame


class LabelledRows(list[dict[str, Any]]):
    """A list of evidence whose rows have names, as those of a CSV file may."""

    labels: list[str] | None = None


def row_labels(model: Model, evidence: Any) -> Any:
    """What names the rows of a batch of evidence, if anything does."""
    if isinstance(evidence, LabelledRows):
        return evidence.labels
    return evidence.index if is_frame(evidence) and not _is_row(model, evidence) else None


def label_of(labels: Sequence[Any] | None, row: int) -> Any:
    """Evidence is the last axis of a batch, whose rows are numbered flat."""
    label = row if labels is None else labels[row % len(labels)]
    return label.item() if isinstance(label, np.generic) else label


def other_columns(names: Names, columns: Sequence[Any], find: Callable[[Any], int]) -> list[int]:
    """The places of those that are about something else. One that resembles a variable is not, and
    nor is any if none names a variable: `find` will refuse those.
    """
    unknown = []
    for place, column in enumerate(columns):
        try:
            find(column)
        except InputError:
            unknown.append(place)
    is_wrong = len(unknown) == len(columns)
    return [] if is_wrong else [place for place in unknown if not names.resembles(columns[place])]


def left_out(columns: Sequence[Any]) -> str:
    return f"columns that name no variable are left out: {quoted([*map(str, columns)])}"


def empty_rows(count: int) -> str:
    if count == 1:
        return "the last row is empty; it is a case with no evidence"
    return f"the last {count:,} rows are empty; each is a case with no evidence"


def frame_states(model: Model, frame: Any) -> Tensor:
    """(rows, variables) state indices, with -1 for a gap. A series that is one row has no rows."""
    single = _is_row(model, frame)
    if frame.ndim == 1:
        frame = frame.to_frame().T if single else frame.to_frame()
    if not len(frame):
        raise InputError("the frame of evidence has no rows")
    states, seen = np.full((len(frame), len(model.cardinalities)), -1), set()
    if others := other_columns(model._names, frame.columns, model._names.spelt):
        warn(left_out(frame.columns[others]))
        frame = frame.iloc[:, np.delete(np.arange(frame.shape[1]), others)]
    for column, values in frame.items():
        try:
            codes, distinct = values.factorize()
        except TypeError:  # they cannot be hashed
            cause = "holds sets or lists; pass those in a list of mappings, one for each row"
            raise InputError(f"column {column!r} {cause}") from None
        row = int((codes >= 0).argmax())
        try:
            variable = model._names.spelt(column)
            if variable in seen:
                raise InputError("the column is given twice")
            seen.add(variable)
            found, names = [], model._states_of(variable)
            for code, value in enumerate(np.asarray(distinct)):
                row = int((codes == code).argmax())
                found.append(-1 if _is_blank(value, names) else names.spelt(value))
        except InputError as error:
            where = "the series" if single else f"row {label_of(frame.index, row)!r}"
            raise InputError(f"{where}, column {column!r}: {error}") from None
        states[:, variable] = np.array([*found, -1])[codes]
    return torch.from_numpy(states[0] if single else states)


def warn_of_empty_rows(frame: Any) -> None:
    """Spreadsheets leave them below their data. In one column, a gap is just a gap."""
    if frame.ndim == 2 and frame.shape[1] > 1:
        is_filled = frame.notna().any(axis=1).to_numpy()
        if count := int(is_filled[::-1].argmax()):
            warn(empty_rows(count))


def _is_row(model: Model, frame: Any) -> bool:
    """A series is one row, unless it is a column: named as a variable, and not indexed by them."""
    if frame.ndim > 1:
        return False
    known = set(model.variables)
    return str(frame.name) not in known or all(str(key) in known for key in frame.index)


def _is_blank(value: Any, names: Names) -> bool:
    return isinstance(value, str) and not value.strip() and value not in names.labels
