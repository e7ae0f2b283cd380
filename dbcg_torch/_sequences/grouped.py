"""One query for each group of sequences."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from torch import Tensor

from .._model.evidence import Evidence
from .._model.model import Model
from .._settings import Settings
from .emissions import Emission, emissions_of
from .posing import Posed, groups, is_narrow, posed
from .sequences import Sequences

T = TypeVar("T")
Query = Callable[[Model, Evidence, Settings], T]


def by_group(
    sequences: Sequences, emissions: Sequence[Emission], settings: Settings, maximise: bool = False
) -> Iterator[tuple[Tensor, Posed, Settings]]:
    """The rows of each, what to ask, and its share of the time."""
    found = [*groups(sequences, emissions)]
    work = sum(len(rows) * steps for rows, steps in found)
    is_shared = len(found) > 1 and not is_narrow(sequences, emissions)  # or else none needs much
    is_timed = is_shared and (settings.time or settings.method != "exact")
    for rows, steps in found:
        seconds = is_timed and settings.seconds and settings.seconds * len(rows) * steps / work
        own = replace(settings, time=seconds) if seconds else settings
        yield rows, posed(sequences.of_rows(rows, steps), emissions, maximise), own


def log_partitions(sequences: Sequences, settings: Settings, query: Query[Tensor]) -> Tensor:
    """(rows,). An empty sequence has the log Z 0."""
    total = sequences.tables[0].values.new_zeros(len(sequences.lengths))
    for rows, (model, evidence, _), own in by_group(sequences, emissions_of(sequences), settings):
        found = query(model, evidence, own)
        total = total.to(found).index_copy(0, rows.to(found.device), found)
    return total
