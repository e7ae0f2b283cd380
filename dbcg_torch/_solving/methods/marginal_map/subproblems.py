"""Problems on networks that were derived from the user's."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...._arrays import IMPOSSIBLE, distinct, index_on
from ...._model.decomposition import Decomposition
from ...._model.factors import FactorStack
from ...._model.model import Model
from ...._model.network import Network
from ...._planning.simplification.simplify import Contradiction
from ...problems.problem import Problem
from ...problems.questions import Question
from ...problems.values import LogValues


class Subproblems:
    """A network as a model, with the variables that are in its tables and one of a single state."""

    def __init__(self, network: Network, device: torch.device) -> None:
        self.variables, scopes = network.variables, network.scopes
        stacks, cells = [], []
        for arity in distinct(scopes.lengths).tolist():
            tables = np.flatnonzero(scopes.lengths == arity)
            members = scopes.take(tables).values.reshape(len(tables), arity)
            shapes, shape_of = np.unique(
                network.cardinalities[members], axis=0, return_inverse=True
            )
            for number, shape in enumerate(shapes.tolist()):
                rows = np.flatnonzero(shape_of.ravel() == number)
                blank = torch.zeros((), dtype=torch.float64, device=device).expand(
                    len(rows), *shape
                )
                stacks.append(FactorStack(np.searchsorted(self.variables, members[rows]), blank))
                cells.append(
                    (network.starts[tables[rows], None] + np.arange(blank[0].numel())).ravel()
                )
        self._model = Model([*network.cardinalities[self.variables].tolist(), 1], stacks)
        self.cells = index_on(device, np.concatenate(cells))  # the network's, in the model's order

    def posed(
        self, whole: Problem, values: Tensor, question: Question, share: float, **options: object
    ) -> Problem:
        """For (models, cells) values of the network, with that share of the budget that is left."""
        clock, structure = whole.clock, self._model._structure
        seconds = clock.seconds and share * clock.left_seconds
        parts = [values.new_zeros(1, structure.part_starts[1]), values[:, self.cells]]
        if (impossible := (values < IMPOSSIBLE).all(1)).any():
            raise Contradiction(int(impossible.nonzero()[0]))
        return replace(
            whole,
            decomposition=Decomposition(self._model, self._model),
            values=LogValues(structure, parts, len(values)),
            batch=whole.batch.of_rows(len(values)),
            question=question,
            settings=replace(whole.settings, time=whole.settings.time and seconds, **options),  # type: ignore[arg-type]
            clock=clock.part(seconds),
            simplification=None,
            first_row=0,
        )
