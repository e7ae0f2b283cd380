"""What `expectation` returns."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._display import html_table, text_table
from .._errors import ConvergenceWarning, InputError, warn
from .._formats.reports import as_csv, as_json, format_for
from .._formats.text.atomic import write_atomically
from .._model.model import Model
from .._model.tensors import as_floats, float64_device
from .._pickling.stored import Stored
from .rows import Rows
from .uncertain import Formula, Uncertain

if TYPE_CHECKING:
    import pandas

_SHOWN_LINES = 20
_FORMS = {"temperature": "g", "mean": ".6g", "standard_error": ".2g"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Expectation(Stored):
    """What `expectation` returns: the mean of a function, with its error and a verdict.

    Attributes:
        mean: Of shape (*batch, ...), on the model's device.
        trusted: (*batch) flags: the models whose means can be trusted.
        warning: If some cannot, why, and what to try.
        impossible: (*batch) flags: the rows that `impossible="mark"` found, whose means are 0.
        log_z: The natural log of Z, (*batch), or None if the method gives none.
        log_z_standard_error: Its standard error.
        method: What ran. After "exact" the draws were independent, and log Z is exact.
        draws: How many states of each model the function was averaged over.
        seconds: How long it took.
        temperatures: Those of the batch's first axis, or None.
        index: That of the frame of evidence, or None.
        model: The model that was asked. None if it was pickled by a release that left it out.

    Example:
        >>> model = dbcg.ising(0.5, edges=[(0, 1)])
        >>> found = dbcg.expectation(model, lambda s: s[..., 0] == s[..., 1], sweeps=1000, seed=0)
        >>> print(f"{found.mean:.2f} {found.standard_error < 0.01} {found.converged}")
        0.73 True True
    """

    mean: Tensor
    trusted: Tensor
    warning: str | None
    impossible: Tensor
    log_z: Tensor | None
    log_z_standard_error: Tensor | None
    method: str
    draws: int
    seconds: float
    temperatures: Tensor | None
    index: Any
    _precise: Uncertain
    model: Model | None = None

    @property
    def standard_error(self) -> Tensor:
        """Of each mean. It is never below the rounding of the mean's dtype."""
        errors = self._precise.errors.to(self.mean.dtype).to(self.mean.device)
        return errors.hypot(self.mean * torch.finfo(self.mean.dtype).eps)

    @property
    def standard_errors(self) -> Tensor:
        """The same as `standard_error`."""
        return self.standard_error

    @property
    def exact(self) -> bool:
        """False, since a mean comes from draws whichever method made them."""
        return False

    @property
    def converged(self) -> bool:
        """Whether every model is `trusted`."""
        return bool(self.trusted.all())

    def derive(self, function: Callable[[Tensor], Any]) -> "Expectation":
        """A function of the means, with its jackknife error, which holds their correlations.

        Args:
            function: Maps a tensor like `mean` to another, and is given float64 if it takes that.
                A row of the result is in doubt, or marked impossible, if it depends on one that is.

        Example:
            >>> spin = lambda s: torch.cat([2.0 * s - 1, (2.0 * s - 1) ** 2], -1)
            >>> found = dbcg.expectation(dbcg.ising([[0]], 1.0), spin, sweeps=1000, seed=0)
            >>> round(found.derive(lambda m: m[1] - m[0] ** 2).mean.item(), 1)  # the variance
            0.4
        """
        with torch.no_grad():
            like = as_floats(function(self.mean.clone()), "what the function returns")
            formula = self._in_float64(function)
            precise = self._precise.through(formula)
            doubted, lost = (
                self._precise.dependents(formula, rows) for rows in (~self.trusted, self.impossible)
            )
        batch, keeps_rows = self._batch_of(lost)
        lost = lost.reshape(*batch, -1).any(-1)
        precise, warning = precise.without(lost), self.warning if doubted.any() else None
        mean = precise.values.to(like.dtype).to(like.device)
        if not mean.isfinite().all():
            place = tuple((~mean.isfinite()).nonzero()[0].tolist())
            raise InputError(f"the function of the means is {float(mean[place])} at index {place}")
        if (unbounded := ~precise.errors.isfinite()).any():
            own = precise.own.masked_fill(unbounded, math.inf)
            precise = Uncertain(precise.values, precise.shifts.masked_fill(unbounded, 0), own)
            reason = "not converged: the function is not finite within the means' errors"
            warn(warning := warning or f"{reason}; try more time or sweeps", ConvergenceWarning)
        return replace(
            self,
            mean=mean,
            trusted=~(doubted | unbounded).reshape(*batch, -1).any(-1).to(mean.device),
            warning=warning,
            impossible=lost.to(mean.device),
            temperatures=self.temperatures if batch and keeps_rows else None,
            index=self.index if batch == self.trusted.shape and keeps_rows else None,
            _precise=precise,
        )

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each mean, after the columns `temperature` and `batch` where they apply.

        If the function has several values, `output` numbers them.
        """
        return self._rows.frame(*self._columns())

    def save(
        self, path: str | os.PathLike[str], format: Literal["table", "json", "csv"] | None = None
    ) -> None:
        """Writes the means to a file, atomically.

        Args:
            path: The file.
            format: "table", "json" or "csv". By default, as the name ends.
        """
        write_atomically(path, self._render(format or format_for(path)).encode())

    def __repr__(self) -> str:
        header, *lines = islice(self._lines(), _SHOWN_LINES + 1)
        more = self.mean.numel() - len(lines)
        rest = f"\nand {more} more rows" * bool(more)
        return f"{self._headline()}\n{text_table(header, lines)}{rest}"

    def _repr_html_(self) -> str:
        lines = self._lines()
        return html_table(self._headline(), next(lines), lines, self.mean.numel())

    def _plain(self) -> dict[str, Any]:
        return vars(self) | {"_precise": tuple(self._precise)}

    def _restore(self, plain: dict[str, Any]) -> None:
        if "_shifts" in plain:  # the first pickles held the errors in the mean's dtype
            mean = plain["mean"]
            own = mean.abs() * torch.finfo(mean.dtype).eps / 2
            given = mean, plain.pop("_shifts"), own
            plain["_precise"] = (each.to(float64_device(each.device)).double() for each in given)
        vars(self).update(plain, _precise=Uncertain(*plain["_precise"]))

    def _in_float64(self, function: Callable[[Tensor], Any]) -> Formula:
        device = self._precise.values.device

        def formula(means: Tensor) -> Tensor:
            try:
                values = function(means)
            except (RuntimeError, TypeError):  # it holds tensors of the mean's dtype or device
                values = function(means.to(self.mean.dtype).to(self.mean.device))
            return as_floats(values, "what the function returns").to(device).double()

        return formula

    def _batch_of(self, lost: Tensor) -> tuple[torch.Size, bool]:
        """Of derived means: the axes that they share with the batch, if marks fall on whole rows of
        those. Otherwise each mean is a row of its own.
        """
        pairs = zip(self.trusted.shape, lost.shape, strict=False)
        batch = torch.Size(size for size, _ in takewhile(lambda both: both[0] == both[1], pairs))
        by_row, before = lost.reshape(*batch, -1), self.impossible.reshape(*batch, -1).any(-1)
        is_kept = by_row.all(-1) | ~by_row.any(-1) | (by_row.any(-1).equal(before.to(lost.device)))
        return (batch, True) if is_kept.all() else (lost.shape, False)

    @property
    def _rows(self) -> Rows:
        return Rows(self.trusted.shape, self.index, self.temperatures)

    def _by_row(self) -> dict[str, Tensor]:
        """One number for each row of the batch. A derived batch may lack the rows of log Z."""
        facts = {"trusted": self.trusted}
        if self.impossible.any():
            facts["impossible"] = self.impossible
        if self.log_z is not None and self.log_z_standard_error is not None:
            facts |= {"log_z": self.log_z, "log_z_standard_error": self.log_z_standard_error}
        return {
            name: each.flatten().cpu()
            for name, each in facts.items()
            if each.shape == self.trusted.shape
        }

    def _columns(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """And the row of the batch that each line is about."""
        outputs = self.mean.numel() // self.trusted.numel()
        rows, output = np.divmod(np.arange(self.mean.numel()), outputs)
        columns = {"output": output} if self.mean.dim() > self.trusted.dim() else {}
        for name, numbers in (("mean", self.mean), ("standard_error", self.standard_error)):
            columns[name] = numbers.flatten().cpu().double().numpy()
        return columns | {name: each.numpy()[rows] for name, each in self._by_row().items()}, rows

    def _lines(self) -> Iterator[list[str]]:
        """A header, and then each mean as text."""
        columns, rows = self._columns()
        columns = {name: each for name, each in columns.items() if not name.startswith("log_z")}
        yield [*self._rows.label(0), *columns]
        for line, row in enumerate(rows.tolist()):
            cells = self._rows.label(row) | {name: each[line] for name, each in columns.items()}
            yield [f"{c:{_FORMS[name]}}" if name in _FORMS else str(c) for name, c in cells.items()]

    def _headline(self) -> str:
        doubted, count = int((~self.trusted).sum()), self.trusted.numel()
        verdict = "NOT converged" if doubted else "converged"
        verdict += f" for {doubted:,} of {count:,}" * (count > 1 and doubted > 0)
        return f"{self.method}, {verdict}, {self.draws:,} draws, {self.seconds:.3g} s"

    def _render(self, format: str) -> str:
        labels = self._rows.labels()
        match format:
            case "table":
                header, *lines = self._lines()
                return f"{self._headline()}\n{text_table(header, lines)}\n"
            case "csv":
                columns = self._columns()[0]
                by_row = (each.reshape(len(labels), -1).tolist() for each in columns.values())
                tables = (zip(*row, strict=True) for row in zip(*by_row, strict=True))
                return as_csv([*columns], tables, labels)
            case "json":
                return as_json(self._objects(), labels)
        raise InputError(f"format must be one of table, json, csv, not {format!r}")

    def _objects(self) -> Iterator[dict[str, Any]]:
        shared = ("method", "converged", "warning", "draws", "seconds")
        summary = {n: getattr(self, n) for n in shared}
        shape = self.mean.shape[self.trusted.dim() :]
        means = {"mean": self.mean, "standard_error": self.standard_error}
        facts = {name: each.reshape(-1, *shape) for name, each in means.items()} | self._by_row()
        for row in zip(*map(_finite_or_none, facts.values()), strict=True):
            yield dict(zip(facts, row, strict=True)) | summary


def _finite_or_none(values: Tensor) -> Any:
    """As lists. JSON has no infinity."""
    return np.ma.masked_invalid(values.numpy(force=True)).tolist()
