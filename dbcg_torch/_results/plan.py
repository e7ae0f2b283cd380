"""What `inspect` returns."""

from dataclasses import dataclass, field
from typing import Any

from .._display import html_table, text_table
from .._pickling.stored import Stored
from .._settings import Partition


@dataclass(frozen=True, repr=False)
class Plan(Stored):
    """What `inspect` returns. Printing it gives a cost report.

    Attributes:
        method: What `auto` would do: "exact", "annealed", or "compressed", which it gives up for
            "annealed" if that does not settle. Or "bp" or "compressed", if that was named.
        exact_seconds: The predicted time of an exact answer.
        exact_bytes: Its predicted memory.
        partition: The first partition of the paper's sampler that was named, or else of `dbcg`.
            The annealer has none before it has measured.

    Example:
        >>> plan = dbcg.inspect(dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2))]))
        >>> plan.method, plan.exact_seconds < 1
        ('exact', True)
    """

    method: str
    exact_seconds: float
    exact_bytes: float
    partition: Partition
    _lines: list[tuple[str, str]] = field(default_factory=list)

    def __repr__(self) -> str:
        return text_table(self._lines[0], self._lines[1:])

    def _repr_html_(self) -> str:
        return html_table("Plan", (), self._lines, len(self._lines))

    def _plain(self) -> dict[str, Any]:
        return vars(self) | {"partition": tuple(self.partition)}

    def _restore(self, plain: dict[str, Any]) -> None:
        vars(self).update(plain, partition=Partition(*plain["partition"]))
