"""EM's first half: the likelihood of the data, and the counts that are its gradient."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._errors import Error, ImpossibleEvidenceError
from .._model.evidence import Evidence
from .._model.model import Model
from .._queries.log_partition import answer_and_log_z
from .._runtime.ranks import Ranks
from .._sequences.grouped import log_partitions
from .._sequences.sequences import Sequences
from .._settings import Settings
from .cases import Cases
from .parameters import Parameter


class Expecting:
    def __init__(
        self,
        model: Model,
        parameters: Sequence[Parameter],
        cases: Cases,
        settings: Settings,
        ranks: Ranks,
    ) -> None:
        self._parameters, self._cases, self._ranks = parameters, cases, ranks
        self._settings, self._sizes = settings, model._structure.network.cardinalities
        self._tables = [
            each._replace(values=each.values.detach())
            for each in cases.sequences.in_float64().tables
        ]
        self.inexact: str | None = None  # the first method that was

    def __call__(self, rows: Sequence[Tensor], with_counts: bool) -> tuple[float, list[Tensor]]:
        """At these rows of probabilities for each parameter. The ranks share the cases."""
        tables, inputs = [*self._tables], []
        for parameter, own in zip(self._parameters, rows, strict=True):
            values = parameter.log_values(own).requires_grad_(with_counts)
            for number in parameter.factors:
                tables[number] = tables[number]._replace(values=values)
            probes = parameter.probes(own, self._sizes) if with_counts else []
            tables += probes
            inputs.append([values, *(probe.values for probe in probes)])
        total, failure = self._summed(replace(self._cases.sequences, tables=tables))
        totals, failures, methods = zip(
            *self._ranks.gather((total, failure, self.inexact)), strict=True
        )
        if failure := next(filter(None, failures), None):
            raise failure
        self.inexact = next(filter(None, methods), None)
        if not with_counts:
            return sum(totals), []
        gradients = [[self._ranks.sum(_gradient(each)) for each in own] for own in inputs]
        triples = zip(self._parameters, rows, gradients, strict=True)
        return sum(totals), [parameter.counts(own, *found) for parameter, own, found in triples]

    def _summed(self, whole: Sequences) -> tuple[float, Error | None]:
        """Over this rank's cases. An error is returned, since all ranks must raise it."""
        total, cases = 0.0, self._cases
        for rows in cases.pieces:
            piece = whole.of_rows(rows, whole.steps)
            try:
                found = log_partitions(piece, self._settings, self._log_z)
            except ImpossibleEvidenceError:
                return total, self._impossible(piece, rows)
            except Error as error:
                return total, error
            weighted = found @ cases.weights[rows].to(found.device)
            if weighted.requires_grad:
                weighted.backward()
            total += float(weighted.detach())
        return total, None

    def _log_z(self, model: Model, evidence: Evidence, settings: Settings) -> Tensor:
        answer, log_z = answer_and_log_z(model, evidence, settings)
        self.inexact = self.inexact or (None if answer.exact else answer.method)
        return log_z

    def _impossible(self, piece: Sequences, rows: Tensor) -> Error:
        with torch.no_grad():
            found = log_partitions(piece, replace(self._settings, impossible="mark"), self._log_z)
        row = self._cases.label(int(rows[found.isinf().cpu()].min()))
        return ImpossibleEvidenceError(
            f"row {row!r} of the data is impossible under the starting tables, whose zeros stay "
            "zeros. Correct the row, give it a weight of 0, or start from tables without those "
            "zeros; dbcg.marginals on that row names the conflict"
        )


def _gradient(tensor: Tensor) -> Tensor:
    return torch.zeros_like(tensor) if tensor.grad is None else tensor.grad
