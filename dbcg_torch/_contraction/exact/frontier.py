"""Runs a contraction along a path, for many changes to the unary tables at once."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._arrays import Array
from ..._model.network import Network
from ..._planning.exact.frontier import Move

Changes = dict[int, dict[int, Tensor]]  # by variable and state, the factor of each column

_CELLS = 2**17  # of an average frontier with its columns, which should stay in the cache


class Frontier:
    """One model's moves as matrices, each scaled so that the frontier stays near 1."""

    def __init__(self, network: Network, moves: Sequence[Move], values: Tensor) -> None:
        self._moves, self._sizes = moves, network.cardinalities.tolist()
        # Fresh memory for each move would cost more than its arithmetic.
        room = int(max(move.cells for move in moves)) * columns_at_a_time(moves)
        self._read, self._written = values.new_empty(2, room)
        self._matrices, self.log_z = [], values.new_zeros(())
        state, axes = values.new_ones(1), list[int]()
        for move in moves:
            logs = self._log_matrix(network, move, values)
            matrix = (logs - logs.max()).exp()
            state, axes = self._moved(state, axes, move, matrix, {})
            total = state.sum()
            self._matrices.append(matrix / total)
            state, self.log_z = state / total, self.log_z + logs.max() + total.log()

    def means(self, factors: Tensor, states: Array, poll: Callable[[float], None]) -> Tensor:
        """For each column of `factors`, the mean of their product over the variables.

        They have a row for each of the first states, and `states` has each one's variable.
        """
        width, means = columns_at_a_time(self._moves), []
        for first in range(0, factors.shape[1], width):
            poll(first / factors.shape[1])
            some = factors[:, first : first + width].contiguous()
            changed: Changes = {}
            for row in (some != 1).any(1).nonzero()[:, 0].tolist():
                variable = int(states[row])
                changed.setdefault(variable, {})[row - int(states.searchsorted(variable))] = some[
                    row
                ]
            state, axes = some.new_ones(some.shape[1]), list[int]()
            for move, matrix in zip(self._moves, self._matrices, strict=True):
                state, axes = self._moved(state, axes, move, matrix, changed)
            means.append(state.clone())
        return torch.cat(means)

    def _moved(
        self, state: Tensor, axes: list[int], move: Move, matrix: Tensor, changed: Changes
    ) -> tuple[Tensor, list[int]]:
        """`state` has an axis for each variable in `axes`, and then the columns."""
        read = [*move.staying, *move.leaving]
        others = [variable for variable in axes if variable not in read]
        state = state.permute(*map(axes.index, read + others), -1)
        state = self._read[: state.numel()].view(state.shape).copy_(state)
        axes, (staying, entering, leaving) = [*move.staying, *move.entering, *others], matrix.shape
        result = self._written[: state.numel() // leaving * entering].view(staying, entering, -1)
        torch.bmm(matrix, state.view(staying, leaving, -1), out=result)
        state = result.view(*(self._sizes[variable] for variable in axes), -1)
        for variable in move.entering:
            terms, factors = state.unbind(axes.index(variable)), changed.get(variable, {})
            is_summed = variable in move.passing
            for number, term in enumerate(terms):
                if number and is_summed and number in factors:
                    terms[0].addcmul_(term, factors[number])
                elif number and is_summed:
                    terms[0].add_(term)
                elif number in factors:
                    term.mul_(factors[number])
            if is_summed:
                state = terms[0]
                axes.remove(variable)
        return state, axes

    def _log_matrix(self, network: Network, move: Move, values: Tensor) -> Tensor:
        """(staying, entering, leaving)"""
        inner = [variable for variable in move.passing if variable not in move.entering]
        groups = move.staying, move.entering, move.leaving, inner
        axes = [variable for group in groups for variable in group]
        logs = values.new_zeros([self._sizes[variable] for variable in axes])
        for table in move.tables:
            places = slice(*network.scopes.bounds[table : table + 2])
            strides = dict(zip(network.scopes.values[places], network.strides[places], strict=True))
            cells = values[network.starts[table] :]
            logs += cells.as_strided(logs.shape, [strides.get(variable, 0) for variable in axes])
        shape = (math.prod(self._sizes[variable] for variable in group) for group in groups)
        return logs.view(*shape).logsumexp(-1)


def columns_at_a_time(moves: Sequence[Move]) -> int:
    return max(16, int(_CELLS * len(moves) / sum(move.cells for move in moves)))
