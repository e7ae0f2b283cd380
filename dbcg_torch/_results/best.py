"""What `most_probable` returns."""

import functools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._arrays import index_on, integers
from .._display import html_table, text_table
from .._errors import InputError
from .._formats.reports import as_csv, as_json, as_text, format_for
from .._formats.solutions import write_state
from .._formats.text.atomic import write_atomically
from .._model.model import Model
from .._model.names import Key
from .._model.steps import steps_of
from .._pickling.stored import Stored
from .by_variable import variable_of
from .rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class BestState(Stored, Mapping[Key, Any]):
    """What `most_probable` and `top_states` find: it maps each variable to its state's name.

    For a batch, each variable has nested lists of names.

    Attributes:
        model: The model that was asked.
        states: The state indices, (*batch, variables): of all, or of those asked for in that order.
        log_score: The state's unnormalised log probability with the evidence, (*batch). Variables
            that were not asked for are summed out.
        exact: Whether it is proved to be the best, or in `top_states` the next best.
        upper_bound: No state scores higher, (*batch). It is cheap, and often loose.
        seconds: How long it took.
        index: That of the frame of evidence, or None.
        method: What ran. None if it was pickled by a release that did not record that.

    Example:
        >>> coin = dbcg.bayesian_network([dbcg.Node("Coin", ["heads", "tails"], [0.4, 0.6])])
        >>> dict(dbcg.most_probable(coin))
        {'Coin': 'tails'}
    """

    model: Model
    states: Tensor
    log_score: Tensor
    exact: bool
    upper_bound: Tensor
    seconds: float
    index: Any = None
    _variables: tuple[int, ...] | None = None  # those of `states`, if not all
    _error: Tensor | None = None
    method: str | None = None

    def __getitem__(self, key: Key) -> Any:
        variable = variable_of(self.model, key, self._columns)
        names = np.array([*self.model._states_of(variable).labels, None], object)
        states = self.states[..., self._columns[variable]].cpu().numpy()
        return np.asarray(names[states], object).tolist()

    def __iter__(self) -> Iterator[str]:
        return map(self.model.variables.__getitem__, self._columns)

    def __len__(self) -> int:
        return self.states.shape[-1]

    @property
    def log_score_standard_error(self) -> Tensor:
        """(*batch): 0, unless the sum over the other variables had to be estimated."""
        return torch.zeros_like(self.upper_bound) if self._error is None else self._error

    @functools.cached_property
    def _columns(self) -> dict[int, int]:
        """Each variable's place in `states`."""
        return {variable: n for n, variable in enumerate(self._variables or range(len(self)))}

    @property
    def impossible(self) -> Tensor:
        """(*batch): the rows that `impossible="mark"` found, whose states are all -1."""
        return (self.states < 0).all(-1)

    def over_time(self, node: str) -> Tensor:
        """A node's state indices at each step of a model from `unroll`, (*batch, steps).

        Args:
            node: Its name, without a step.

        Example:
            >>> model = dbcg.unroll([dbcg.Node("Coin", ["heads", "tails"], [0.6, 0.4])], [], 2)
            >>> dbcg.most_probable(model, {"Coin[1]": "tails"}).over_time("Coin").tolist()
            [0, 1]
        """
        names = map(self.model.variables.__getitem__, steps_of(self.model, node).tolist())
        columns = [self._columns[variable_of(self.model, name, self._columns)] for name in names]
        return self.states[..., index_on(self.states.device, integers(columns))]

    def save(
        self,
        path: str | os.PathLike[str],
        format: Literal["table", "json", "csv", "uai"] | None = None,
    ) -> None:
        """Writes the state to a file, atomically.

        Args:
            path: The file.
            format: "table", "json", "csv" or "uai" (MPE or MMAP). By default, as the name ends.
        """
        write_atomically(path, self._render(format or format_for(path)).encode())

    def __repr__(self) -> str:
        rows = self._rows(0, islice(self._columns, 20))
        rest = f"\nand {len(self) - 20} more variables" if len(self) > 20 else ""
        return f"{self._caption()}\n{text_table(('variable', 'state'), rows)}{rest}"

    def _repr_html_(self) -> str:
        rows = self._rows(0, islice(self._columns, 30))
        return html_table(self._caption(), ("variable", "state"), rows, len(self))

    def _plain(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def _restore(self, plain: dict[str, Any]) -> None:
        vars(self).update(plain)

    def _rows(self, row: int, variables: Iterable[int]) -> list[tuple[str, str | None]]:
        states, model = self.states.reshape(-1, len(self))[row].tolist(), self.model
        chosen = (
            (v, states[self._columns[variable_of(model, model.variables[v], self._columns)]])
            for v in variables
        )
        return [
            (model.variables[v], None if state < 0 else model._states_of(v).labels[state])
            for v, state in chosen
        ]

    def _numbers(self, row: int) -> list[float]:
        return [
            float(scores.detach().flatten()[row]) for scores in (self.log_score, self.upper_bound)
        ]

    def _summary(self, row: int) -> dict[str, Any]:
        score, bound = (number if math.isfinite(number) else None for number in self._numbers(row))
        return {
            "log_score": score,
            "log_score_standard_error": float(self.log_score_standard_error.flatten()[row]),
            "method": self.method,
            "exact": self.exact,
            "upper_bound": bound,
            "seconds": self.seconds,
        }

    def _caption(self) -> str:
        batch = tuple(self.log_score.shape)
        return f"first of a batch of shape {batch}: " * bool(batch) + self._headline(0)

    def _headline(self, row: int) -> str:
        score, bound = self._numbers(row)
        if self.impossible.flatten()[row]:
            return "the evidence is IMPOSSIBLE"
        if score == -math.inf:
            return f"found NO possible state, {self.seconds:.3g} s"
        verdict = "proved best" if self.exact else f"best found (upper bound {bound:.9g})"
        error = float(self.log_score_standard_error.flatten()[row])
        estimated = f" (estimated, +/- {error:.2g})" * bool(error)
        return f"{verdict}, log score = {score:.9g}{estimated}, {self.seconds:.3g} s"

    def _render(self, format: str, variables: list[int] | None = None) -> str:
        labels, header = Rows(self.log_score.shape, self.index).labels(), ["variable", "state"]
        tables = [self._rows(n, variables or self._columns) for n in range(self.log_score.numel())]
        match format:
            case "table":
                texts = (
                    f"{self._headline(n)}\n{text_table(header, rows)}"
                    for n, rows in enumerate(tables)
                )
                return as_text(texts, labels)
            case "json":
                objects = (
                    {"states": dict(rows)} | self._summary(n) for n, rows in enumerate(tables)
                )
                return as_json(objects, labels)
            case "csv":
                return as_csv(header, tables, labels)
            case "uai" if len(tables) == 1 and not variables and not self.impossible.any():
                return write_state(self.states.flatten().tolist(), self._variables)
            case "uai":
                raise InputError("an MPE result has no names or rows, so it holds one whole state")
        raise InputError(f"format must be one of table, json, csv, uai, not {format!r}")
