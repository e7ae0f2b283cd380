"""A frontier as a matrix product state (Verstraete and Cirac 2004), cut to a bond as it moves."""

from typing import NamedTuple

import torch
from torch import Tensor

from .splitting import split

TINY = 1e-300  # stands for 0 where it would be divided by


class Change(NamedTuple):
    """Some `sites` were replaced by a `length` of others, from the `first`."""

    first: int
    length: int
    sites: list[Tensor]


class Frontier:
    """A site is (models, left bond, states, right bond).

    All sites but the *centre* are orthonormal towards it, so that a cut there loses the least.
    """

    def __init__(self, like: Tensor, bond: int) -> None:
        self.sites, self._centre, self._bond = [like.new_ones(len(like), 1, 1, 1)], 0, bond
        self.norms: list[Tensor] = []  # (models, 1, 1, 1), that each replacement divided out
        self.was_cut = False

    def log_scale(self, replacements: int) -> Tensor:
        """(models,): what the last so many divided out."""
        return torch.stack(self.norms[-replacements:]).log().sum(0).flatten()

    def moved_to(self, first: int, count: int) -> Change:
        """Brings the centre among so many sites."""
        sites, centre = self.sites, self._centre
        self._centre = goal = min(max(centre, first), first + count - 1)
        if goal == centre:
            return Change(first, 0, [])
        passed = sites[min(centre, goal) : max(centre, goal) + 1]
        for place in range(centre, goal):
            site, onward = sites[place], sites[place + 1]
            basis, rest = split(site.flatten(1, 2), self._bond)
            sites[place] = basis.unflatten(1, site.shape[1:3])
            sites[place + 1] = rest.bmm(onward.flatten(2)).unflatten(2, onward.shape[2:])
        for place in range(centre, goal, -1):
            site, onward = sites[place], sites[place - 1]
            basis, rest = split(site.flatten(2).mT, self._bond)
            sites[place] = basis.mT.unflatten(2, site.shape[2:])
            sites[place - 1] = onward.flatten(1, 2).bmm(rest.mT).unflatten(1, onward.shape[1:3])
        return Change(min(centre, goal), len(passed), passed)

    def replace(
        self, first: int, count: int, block: Tensor, shape: tuple[int, ...], goal: int
    ) -> Change:
        """Splits a block into sites with so many states, and leaves the centre near the `goal`."""
        (models, left, _, right), lefts, rights = block.shape, [], []
        centre = min(max(goal - first, 0), len(shape) - 1)
        for states in shape[:centre]:
            basis, block = self._cut(block.reshape(models, left * states, -1))
            lefts.append(basis.view(models, left, states, -1))
            left = basis.shape[2]
        for states in shape[:centre:-1]:
            basis, block = self._cut(block.reshape(models, -1, states * right).mT)
            rights.append(basis.mT.view(models, -1, states, right))
            right, block = basis.shape[2], block.mT
        block = block.reshape(models, left, -1, right)
        self.norms.append(largest(block, (1, 2, 3)))
        change = Change(first, len(shape), self.sites[first : first + count])
        self.sites[first : first + count] = *lefts, block / self.norms[-1], *rights[::-1]
        self._centre = first + centre
        return change

    def undo(self, change: Change) -> Change:
        """Returns what that changed in turn. The centre is not followed."""
        self.sites[change.first : change.first + change.length] = change.sites
        return Change(change.first, len(change.sites), [])

    def _cut(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        self.was_cut |= min(matrices.shape[1:]) > self._bond
        return split(matrices, self._bond)


def merged(sites: list[Tensor]) -> Tensor:
    """Adjacent sites as one, (models, left bond, their joint states, right bond)."""
    block = sites[0]
    for site in sites[1:]:
        block = block.flatten(1, 2).bmm(site.flatten(2)).view(*block.shape[:2], -1, site.shape[3])
    return block


def largest(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """To scale them by. The sum of their squares could underflow."""
    return values.abs().amax(axes, keepdim=True).clamp_(min=TINY)
