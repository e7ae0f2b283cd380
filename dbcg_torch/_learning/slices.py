"""One step of a network over time as a model of its own, which answers many steps as a batch.

The *interface* is the nodes with a child in the next step. All that the past says about the future
is one table over them.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import LOG_ZERO, distinct
from .._display import byte_size
from .._errors import BudgetError, InputError
from .._model.evidence import observed
from .._model.factors import Factor
from .._model.log_likelihood import LogLikelihood
from .._model.model import Model
from .._queries.marginals import marginals
from .._sequences.emissions import Emission, emissions_of
from .._sequences.sequences import Sequences
from .._sequences.tables import Table

_MOST_JOINT_STATES = 2**24


def slices_of(sequences: Sequences) -> Iterator[tuple["Slice", range]]:
    """Each with a run of steps that have the same tables."""
    width, tables = len(sequences.sizes), [each for each in sequences.tables if len(each.owners)]
    numbers, kinds, interface = (
        np.zeros((2, sequences.steps * width), int),
        dict[object, int](),
        set[int](),
    )
    for number, table in enumerate(tables):
        relative = table.scopes[0] - table.owners[0] // width * width
        if relative.min() < -width or relative.max() >= width:
            raise InputError("filtered needs each parent in its child's step, or in the one before")
        interface.update((relative[relative < 0] + width).tolist())
        kind = kinds.setdefault((table.values.data_ptr(), relative.tobytes()), number)
        numbers[:, table.owners] = [[kind], [number]]
    by_step = numbers.reshape(2, -1, width)
    changes = np.flatnonzero((by_step[0, 1:] != by_step[0, :-1]).any(1)) + 1
    emissions = emissions_of(sequences)
    for first, last in pairwise(distinct(np.append(changes, [0, 1, sequences.steps])).tolist()):
        own = [tables[n].where(tables[n].owners // width == first) for n in by_step[1, first]]
        yield Slice(sequences, own, emissions, sorted(interface), first), range(first, last)


class Slice:
    """Its variables are the nodes but the emissions, and then the interface of the step before."""

    def __init__(
        self,
        sequences: Sequences,
        tables: Sequence[Table],
        emissions: Sequence[Emission],
        interface: list[int],
        step: int,
    ) -> None:
        self._sequences, self._emissions, sizes = sequences, emissions, sequences.sizes
        self._nodes = np.delete(np.arange(len(sizes)), [each.node for each in emissions]).tolist()
        self._now = [self._nodes.index(node) for node in interface]
        self._before = [len(self._nodes) + n for n in range(len(interface) * bool(step))]
        self._shape = sizes[interface].tolist()
        self._sizes = np.append(sizes[self._nodes], self._shape * bool(step)).astype(int)
        self.joint_states = math.prod(self._shape)
        if self.joint_states > _MOST_JOINT_STATES:
            raise BudgetError(
                f"filtering needs {byte_size(8.0 * self.joint_states)} for the joint states of the "
                f"{len(interface)} nodes with a child in the next step"
            )
        places = np.zeros((step + 1) * len(sizes), int)
        places[step * len(sizes) + np.array(self._nodes)] = range(len(self._nodes))
        places[[(step - 1) * len(sizes) + node for node in interface if step]] = self._before
        self._factors = [_by_step(tables[node]).factor(places) for node in self._nodes]
        self.cells = self.joint_states**2 + sum(tables[node].values.numel() for node in self._nodes)

    def transfers(self, steps: range) -> Tensor:
        """In logs, (rows, steps, the interface's joint states before, those now).

        Evidence on the interface is added afterwards, where it cannot underflow.
        """
        evidence = self._evidence(steps)
        others = [
            0 * each.detach().clamp(-1, 1) if n in self._now else each
            for n, each in enumerate(evidence)
        ]
        if not any(each.requires_grad or each.any() for each in others):  # one query serves all
            others = [each[:, :1] for each in others]
        found = self._answer(others, None, self._before + self._now)[1]
        found = found.unflatten(2, (self.joint_states, *self._shape))
        for axis, variable in enumerate(self._now):
            axes = [1] * (axis + 1) + [-1] + [1] * (len(self._now) - axis - 1)
            found = found + evidence[variable].unflatten(2, axes)
        return (
            found.reshape(*found.shape[:3], -1).expand(-1, len(steps), -1, -1).clamp(min=LOG_ZERO)
        )

    def answer(self, steps: range, before: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The marginals, (rows, steps, states); the last step's message; and the gain in log Z."""
        flat, joint, log_z = self._answer(self._evidence(steps), before, self._now)
        found = dict(zip(self._nodes, flat.split(self._sizes.tolist(), 2), strict=False))
        for each in self._emissions:
            seen = self._sequences.evidence[:, steps.start : steps.stop, each.node]
            found[each.node] = each.marginals(seen, found[each.parent])
        return torch.cat([found[node] for node in range(len(found))], 2), joint[:, -1], log_z.sum(1)

    def _evidence(self, steps: range) -> list[Tensor]:
        """Log likelihoods, (rows, steps, states), for each of its nodes."""
        sequences = self._sequences
        given = sequences.evidence[:, steps.start : steps.stop]
        if not sequences.is_hard:
            return [*given.split(sequences.sizes.tolist(), 2)]
        found = {
            node: observed(
                given[..., node, None], torch.arange(sequences.sizes[node], device=given.device)
            )
            for node in self._nodes
        }
        for each in self._emissions:
            found[each.parent] = found[each.parent] + each.terms(
                given[..., each.node], maximise=False
            )
        return [*found.values()]

    def _answer(
        self, evidence: list[Tensor], before: Tensor | None, asked: list[int]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The marginals, the log of the joint of those `asked`, and log Z."""
        logs = torch.cat(evidence, 2)
        factors = [Factor(asked, logs.new_zeros(self._sizes[asked].tolist())), *self._factors]
        if before is not None:
            factors.append(Factor(self._before, before.reshape(*before.shape[:2], *self._shape)))
        likelihoods = LogLikelihood(pad(logs, (0, int(self._sizes[self._before].sum()))))
        model = Model._unchecked(self._sizes.tolist(), factors)
        result = marginals(
            model, likelihoods, method="exact", factor_marginals=True, distributed=False
        )
        assert result.factor_marginals and result.log_z is not None
        joint = result.factor_marginals[0].reshape(*logs.shape[:2], -1)
        joint = joint.where(joint > 0, 1).log().where(joint > 0, LOG_ZERO)
        return result._marginals._flat, joint, result.log_z


def _by_step(table: Table) -> Table:
    """With an axis for the steps after that of its rows."""
    return table._replace(values=table.values.unsqueeze(1)) if table.batch_shape else table
