"""What an inference returns."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, ranges
from .._display import html_table, text_table
from .._errors import InputError
from .._formats.reports import Report, format_for, has_error_bars, render, table_rows
from .._formats.text.atomic import write_atomically
from .._model.model import Model
from .._model.names import Key
from .._model.steps import steps_of
from .._pickling.stored import Stored
from .._planning.partition.dependence import Dependence
from .._settings import Format
from .by_variable import ByVariable
from .draws import ExactDraws
from .marking import marked
from .round import Round
from .rows import Rows

if TYPE_CHECKING:
    import pandas

_ROUND_FIELDS = "sweeps", "seconds", "omega", "psi", "move", "chains", "reason"  # in JSON


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Stored, Mapping[Key, Tensor]):
    """What `marginals` returns: it maps each variable to probabilities, (*batch, states).

    A variable is found by name or index. Tensors are in the model's dtype and on its device.

    Attributes:
        model: The model that was asked.
        method: What ran.
        exact: Whether the answer is right up to rounding.
        converged: Whether it can be trusted, for every model. An exact answer always can.
        warning: If not, why, and what to try.
        log_z: The natural log of Z, (*batch), or None if the method gives none.
        log_z_standard_error: Its standard error.
        factor_marginals: If asked for, a tensor for each entry of `model.factors`.
        seconds: How long it took.
        chains: How many ran for each model.
        sweeps: How many each of them made.
        rounds: The sampler's `Round`s, thinned to 100 at most.
        index: That of the frame of evidence, or None.
        temperatures: Those of the batch's first axis, or None.

    Example:
        >>> model = dbcg.Model([2], [dbcg.Factor([0], torch.tensor([1, 3]).log())], variables=["a"])
        >>> result = dbcg.marginals(model)
        >>> result["a"], result.standard_errors["a"], result.converged
        (tensor([0.2500, 0.7500]), tensor([0., 0.]), True)
    """

    model: Model
    method: str
    exact: bool
    converged: bool
    warning: str | None
    log_z: Tensor | None
    log_z_standard_error: Tensor | None
    factor_marginals: tuple[Tensor, ...] | None
    seconds: float
    chains: int
    sweeps: int
    rounds: tuple[Round, ...]
    _marginals: ByVariable
    _errors: Tensor  # (*batch, states)
    _r_hat: Tensor | None  # (*batch, variables)
    _ess: Tensor | None
    _draws: Tensor | ExactDraws | None  # (variables, chains, draws); none for a batch
    _dependence: Dependence | None
    index: Any = None  # of the frame that the evidence came in
    temperatures: Tensor | None = None
    _impossible: Tensor | None = None  # (*batch), if the option marks rows
    _evidence: Tensor | None = None  # whether each state's likelihood is other than 1
    _trusted: Tensor | None = None  # (*batch), unless `converged` says it for all

    __eq__, __hash__ = object.__eq__, object.__hash__  # comparing tensors gives no single truth

    def __getitem__(self, key: Key) -> Tensor:
        return self._marginals[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._marginals)

    def __len__(self) -> int:
        return len(self._marginals)

    @property
    def standard_errors(self) -> Mapping[Key, Tensor]:
        """For each variable, those of its probabilities, (*batch, states). Zeros if exact.

        A compressed contraction gives one bar for all of a model's probabilities. Belief
        propagation has no error bars, and gives 0.5, the most that one can be.
        """
        return self._view(self._errors, per_state=True)

    @property
    def standard_error(self) -> Mapping[Key, Tensor]:
        """The same as `standard_errors`."""
        return self.standard_errors

    @property
    def r_hat(self) -> Mapping[Key, Tensor] | None:
        """For each variable, split R-hat, (*batch). None unless all was sampled.

        It is near 1 where independent groups of chains agree, and above 1.1 where they do not.
        """
        return None if self._r_hat is None else self._view(self._r_hat, per_state=False)

    @property
    def ess(self) -> Mapping[Key, Tensor] | None:
        """For each variable, the effective sample size, (*batch). None unless all was sampled.

        So many independent draws would give the same standard errors.
        """
        return None if self._ess is None else self._view(self._ess, per_state=False)

    @property
    def trusted(self) -> Tensor:
        """(*batch): the models whose answers can be trusted. `converged` means all of them."""
        if self._trusted is None:
            return torch.full_like(self.impossible, self.converged)
        return self._trusted

    @property
    def impossible(self) -> Tensor:
        """(*batch): the rows that `impossible="mark"` found, whose probabilities are all 0."""
        if self._impossible is None:
            return self._errors.new_zeros(self._errors.shape[:-1], dtype=torch.bool)
        return self._impossible

    def select(self, variables: Iterable[Key]) -> "Result":
        """The same result, limited to some variables.

        Args:
            variables: Their names or indices.
        """
        chosen = tuple(dict.fromkeys(self.model._names.indices(variables)))
        marginals = ByVariable(self.model, self._marginals._flat, chosen, per_state=True)
        return replace(self, _marginals=marginals)

    def over_time(self, node: str) -> Tensor:
        """A node's marginals at each step of a model from `unroll`, (*batch, steps, states).

        Args:
            node: Its name, without a step.

        Example:
            >>> model = dbcg.unroll([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])], [], 2)
            >>> dbcg.marginals(model, {"Coin[1]": "tails"}).over_time("Coin").tolist()
            [[0.5, 0.5], [0.0, 1.0]]
        """
        return self._marginals.over_time(steps_of(self.model, node))

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each state, after the columns `temperature` and `batch` where they apply.

        Evidence that came in a frame lends its index to `batch`, and to this frame.
        """
        import pandas

        model, chosen = self.model, np.array([*self._marginals._variables], int)
        network, models = model._structure.network, self._rows.shape.numel()
        sizes = network.cardinalities[chosen]
        owners, cells = chosen.repeat(sizes), ranges(network.state_starts[chosen], sizes)
        rows = np.arange(models).repeat(len(cells))

        def column(values: Tensor, places: Array) -> Array:
            return values.detach().cpu().double().reshape(models, -1).numpy()[:, places].ravel()

        states = [label for v in chosen.tolist() for label in model._states_of(v).labels]
        tiled = np.tile(np.arange(len(cells)), models)
        columns = {
            "variable": pandas.Index(model.variables).take(owners[tiled]),
            "state": pandas.Index(states).take(tiled),
            "probability": column(self._marginals._flat, cells),
        }
        if has_error_bars(self.method, self.exact):
            columns["standard_error"] = column(self._errors, cells)
        if self._r_hat is not None and self._ess is not None:
            columns |= {"r_hat": column(self._r_hat, owners), "ess": column(self._ess, owners)}
        if self._impossible is not None:
            columns["impossible"] = self._impossible.flatten().cpu().numpy()[rows]
        return self._rows.frame(columns, rows)

    def to_arviz(self) -> dict[str, Array]:
        """State indices as {variable: (chains, draws)}, the form that ArviZ takes."""
        self._require_single("converted for ArviZ")
        if self.impossible:
            raise InputError("impossible evidence has no draws")
        if self._draws is None:
            raise InputError(f"method {self.method!r} made no draws")
        draws = (
            (self._draws if isinstance(self._draws, Tensor) else self._draws()).long().cpu().numpy()
        )
        return {self.model.variables[v]: draws[v] for v in self._marginals._variables}

    def save(self, path: str | os.PathLike[str], format: Format | None = None) -> None:
        """Writes the result to a file, atomically.

        Args:
            path: The file.
            format: "table", "json", "csv", "uai" (MAR) or "pr". By default, as the name ends.
        """
        write_atomically(path, self._render(format or format_for(path)).encode())

    def __repr__(self) -> str:
        header, rows, count = self._preview()
        rest = f"\nand {count - 20} more rows" if count > 20 else ""
        return f"{self._headline()}\n{text_table(header, rows[:20])}{rest}"

    def _repr_html_(self) -> str:
        return html_table(self._headline(), *self._preview())

    def _plain(self) -> dict[str, Any]:
        plain = {name.lstrip("_"): value for name, value in vars(self).items()}
        plain["marginals"] = self._marginals._flat
        plain["variables"] = list(self._marginals._variables)
        if isinstance(self._draws, ExactDraws):
            bond = [self._draws.bond] if self._draws.bond else []
            plain["draws"] = self._draws.parts[0], self._draws.seed, *bond
        if (measured := self._dependence) is not None:
            plain["dependence"] = (
                torch.from_numpy(measured.pairs),
                torch.from_numpy(measured.values),
            )
        return plain

    def _restore(self, plain: dict[str, Any]) -> None:
        model, draws, measured = plain["model"], plain["draws"], plain["dependence"]
        plain["marginals"] = ByVariable(model, plain["marginals"], plain["variables"])
        if isinstance(draws, tuple):
            plain["draws"] = ExactDraws(model, [draws[0].reshape(1, -1)], *draws[1:])
        if measured is not None:
            plain["dependence"] = Dependence(
                len(model.cardinalities), *(each.cpu().numpy() for each in measured)
            )
        vars(self).update({each.name: plain.get(each.name.lstrip("_")) for each in fields(self)})

    @property
    def _rows(self) -> Rows:
        return Rows(self._errors.shape[:-1], self.index, self.temperatures)

    def _marked(self, impossible: Tensor) -> "Result":
        tables, log_z, error = self.factor_marginals, self.log_z, self.log_z_standard_error
        return replace(
            self,
            log_z=None if log_z is None else marked(log_z, impossible, -math.inf),
            log_z_standard_error=None if error is None else marked(error, impossible, 0),
            factor_marginals=tables and tuple(marked(each, impossible, 0) for each in tables),
            rounds=tuple(replace(each, marginals=None) for each in self.rounds),
            _marginals=ByVariable(self.model, marked(self._marginals._flat, impossible, 0)),
            _errors=marked(self._errors, impossible, 0),
            _impossible=impossible,
        )

    def _render(self, format: str, extra: Mapping[str, Any] | None = None) -> str:
        reports = [self._report(row) for row in range(self._rows.shape.numel())]
        reports[0].summary.update(extra or {})
        return render(reports, self._rows.labels(), format)

    def _headline(self) -> str:
        batch = self._rows.shape
        prefix = f"first of a batch of shape {tuple(batch)}: " if batch else ""
        doubted = int((~self.trusted).sum()) if batch else 0
        return prefix + self._report().headline() + f"; {doubted:,} in doubt" * bool(doubted)

    def _preview(self) -> tuple[list[str], list[list[str]], int]:
        header, rows = table_rows(self._report(), rounded=True)
        return header, rows, len(rows)

    def _view(self, flat: Tensor, per_state: bool) -> ByVariable:
        return ByVariable(self.model, flat, self._marginals._variables, per_state)

    def _require_single(self, action: str) -> None:
        if self._errors.dim() > 1:
            raise InputError(f"a batch of results cannot be {action}; use to_frame()")

    def _report(self, row: int = 0) -> Report:
        def plain(values: Tensor | None) -> Any:
            rows = self._rows.shape.numel()
            return None if values is None else values.detach().reshape(rows, -1)[row].tolist()

        last = self.rounds[-1] if self.rounds else None
        summary = {
            "method": self.method,
            "exact": self.exact,
            "converged": self.converged,
            "trusted": plain(self.trusted)[0],
            "warning": self.warning,
            "log_z": (plain(self.log_z) or [None])[0],
            "log_z_standard_error": (plain(self.log_z_standard_error) or [None])[0],
            "seconds": self.seconds,
            "planning_seconds": last.planning_seconds if last else None,
            "chains": self.chains,
            "sweeps": self.sweeps,
        }
        if self._impossible is not None:
            summary["impossible"] = plain(self._impossible)[0]
            summary["log_z"] = None if summary["impossible"] else summary["log_z"]
        rounds = [
            {name: getattr(one, name) for name in _ROUND_FIELDS}
            | {"collapsed": len(one.partition.collapsed), "blocks": len(one.partition.blocks)}
            for one in self.rounds
        ]
        columns = map(plain, (self._marginals._flat, self._errors, self._r_hat, self._ess))
        return Report(self.model, list(self._marginals._variables), summary, rounds, *columns)
