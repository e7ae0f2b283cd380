"""EM's loop."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from .._errors import ConvergenceWarning
from .._runtime.interrupts import progress_bar
from .expecting import Expecting
from .parameters import maximised

Rows = Sequence[Tensor]  # of probabilities, for each parameter


class Run(NamedTuple):
    rows: Rows
    log_likelihoods: list[float]
    objective: float  # with the prior, which is what EM raises
    converged: bool


class Schedule(NamedTuple):
    prior: float
    iterations: int
    tolerance: float

    def best(self, expecting: Expecting, starts: Sequence[Rows], label: str | None) -> Run:
        """With a label it shows its progress."""
        ends = []
        with progress_bar(label) as show, warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the whole fit gets one
            for done, rows in enumerate(starts):
                for run in self._runs(expecting, rows):
                    show((done + len(run.log_likelihoods) / self.iterations) / len(starts))
                ends.append(run)
        return max(ends, key=lambda run: run.objective)

    def _runs(self, expecting: Expecting, rows: Rows) -> Iterator[Run]:
        """After each iteration."""
        log_likelihood, counts = expecting(rows, with_counts=True)
        run = Run(rows, [], self._objective(log_likelihood, rows), False)
        for left in reversed(range(self.iterations)):
            rows = [maximised(*pair, self.prior) for pair in zip(rows, counts, strict=True)]
            log_likelihood, counts = expecting(rows, with_counts=left > 0)
            objective = self._objective(log_likelihood, rows)
            converged = objective - run.objective <= self.tolerance * abs(objective)
            yield (run := Run(rows, [*run.log_likelihoods, log_likelihood], objective, converged))
            if converged and self.tolerance:
                return

    def _objective(self, log_likelihood: float, rows: Rows) -> float:
        logs = (float(each.where(each > 0, 1).log().sum()) for each in rows if self.prior)
        return log_likelihood + self.prior * sum(logs)
