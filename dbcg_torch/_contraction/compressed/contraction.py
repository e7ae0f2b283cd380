"""One sweep forwards gives log Z. A sweep back meets its frontiers, and gives the beliefs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._planning.compressed.steps import Steps
from .frontier import Change, Frontier, largest, merged
from .gates import Gate, stretches
from .sides import Sides

Poll = Callable[[], object]  # may raise to stop

_POLLED = 32  # gates


class Swept(NamedTuple):
    """A sweep forwards. Undoing its changes, last first, gives each earlier frontier."""

    frontier: Frontier
    changes: list[tuple[Change, Change]]  # for each gate: the move of the centre, and its own
    log_z: Tensor  # (models,)


class Estimate(NamedTuple):
    log_z: Tensor  # (models,)
    beliefs: Tensor  # (models, cells)
    # (models,): the shares of Z that each cut removed and that each sweep missed, in quadrature.
    # It is infinite if nothing was left.
    loss: Tensor
    was_cut: Tensor


class Compressed:
    def __init__(self, plan: Steps, device: torch.device) -> None:
        self.plan, self.stretches = plan, [*stretches(plan, device)]

    def forwards(self, log_values: Tensor, bond: int, poll: Poll, keeps: bool = True) -> Swept:
        frontier, changes = Frontier(log_values, bond), list[tuple[Change, Change]]()
        log_z = log_values[:, self.plan.constant]
        for stretch in self.stretches:
            weights, scale = stretch.weights(log_values)
            for gate, matrix in zip(stretch.gates, stretch.matrices(weights), strict=True):
                if not len(frontier.norms) % _POLLED:
                    poll()
                first, count = gate.first, len(gate.layout.before)
                moved = frontier.moved_to(first, count)
                block = matrix @ merged(frontier.sites[first : first + count])
                change = frontier.replace(first, count, block, gate.layout.after, gate.later)
                changes += [(moved, change)] * keeps
            log_z = log_z + scale + frontier.log_scale(len(stretch.gates))
        return Swept(frontier, changes, log_z)

    def log_z(self, log_values: Tensor, bond: int, poll: Poll) -> Tensor:
        """From a sweep forwards alone, which takes under half the time."""
        return self.forwards(log_values, bond, poll, keeps=False).log_z

    def estimate(self, log_values: Tensor, bond: int, poll: Poll) -> Estimate:
        """Putting back the share that each cut removed leaves an error of second order in log Z."""
        swept = self.forwards(log_values, bond, poll)
        meeting, beliefs = _Meeting(swept, log_values, bond), torch.zeros_like(log_values)
        log_z, squares = swept.log_z, torch.zeros_like(swept.log_z)
        backwards = log_values[:, self.plan.constant]
        for stretch in reversed(self.stretches):
            (weights, scale), met = stretch.weights(log_values), []
            for gate, matrix in [*zip(stretch.gates, stretch.matrices(weights), strict=True)][::-1]:
                if not len(swept.changes) % _POLLED:
                    poll()
                met.append(meeting.back_through(gate, matrix))
            surroundings, kept = zip(*reversed(met), strict=True)
            ratios = stretch.add_beliefs(beliefs, weights, surroundings) / torch.stack(kept)
            log_z = log_z + ratios.log().nan_to_num(0, 0, 0).sum(0)
            backwards = backwards + scale + meeting.behind.log_scale(len(kept))
            squares += (ratios - 1).square().sum(0)
        beliefs[:, self.plan.constant] = 1
        was_cut = torch.full_like(log_z, swept.frontier.was_cut or meeting.behind.was_cut).bool()
        squares += (swept.log_z - log_z).square() + (backwards - log_z).square()
        return Estimate(log_z, beliefs, squares.sqrt().nan_to_num(torch.inf, torch.inf), was_cut)


class _Meeting:
    """The frontier of a sweep back, on the same line as that of the sweep forwards."""

    def __init__(self, swept: Swept, like: Tensor, bond: int) -> None:
        self._ahead, self._changes, self.behind = (
            swept.frontier,
            swept.changes,
            Frontier(like, bond),
        )
        self._sides = Sides(like.new_ones(len(like), 1, 1))

    def back_through(self, gate: Gate, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """What all else gives each entry of the matrix, and on that scale Z as the cut left it."""
        ahead, behind, sides = self._ahead, self.behind, self._sides
        (moved, change), first, sites = self._changes.pop(), gate.first, len(ahead.sites)
        sides.forget(behind.moved_to(first, change.length), sites)
        left, right = sides.of(first, change.length, sites, self._extended)
        block, cut = (merged(each.sites[first : first + change.length]) for each in (behind, ahead))
        rest = left.bmm(block.flatten(2)).view(len(block), -1, block.shape[3]).bmm(right.mT)
        rest = rest.view(cut.shape)
        kept = (cut * rest).sum((1, 2, 3)) * ahead.norms.pop().view(-1)
        surroundings = _by_state(rest).bmm(_by_state(merged(change.sites)).mT)
        behind.replace(first, change.length, matrix.mT @ block, gate.layout.before, gate.earlier)
        for each in (change, moved):
            sides.forget(ahead.undo(each), len(ahead.sites))
        return surroundings, kept

    def _extended(self, side: Tensor, place: int, leftwards: bool) -> Tensor:
        """A side is (models, bond of the frontier ahead, bond of the one behind)."""
        one, other = self._ahead.sites[place], self.behind.sites[place]
        if leftwards:
            half = other.flatten(1, 2).bmm(side.mT).view(len(side), other.shape[1], -1)
            side = one.flatten(2).bmm(half.mT)
        else:
            half = side.bmm(other.flatten(2)).view(len(side), -1, other.shape[3])
            side = one.flatten(1, 2).mT.bmm(half)
        return side.div_(largest(side, (1, 2)))


def _by_state(block: Tensor) -> Tensor:
    return block.transpose(1, 2).flatten(2)
