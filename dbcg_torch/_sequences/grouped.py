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
    total = sequences.tables[0].values.new_zeros(
        len(sequences.lengths), dtype=sequences.score_dtype
    )
    for rows, (model, evidence, _), own in by_group(sequences, emissions_of(sequences), settings):
        total = total.index_copy(0, rows.to(total.device), query(model, evidence, own).to(total))
    last = int(sequences.lengths.max()) * len(sequences.sizes)
    # A table that no sequence reaches gets a gradient of 0, and not None.
    unreached = {
        id(each.values): each.values for each in sequences.tables if not (each.owners < last).any()
    }
    return sum((0 * values.clamp(-1, 1).sum() for values in unreached.values()), total)
