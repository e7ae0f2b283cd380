"""The mean of a function of the states: its streamed sums, and its error."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    """Of a function's values over some draws. A model's values are flattened to its *outputs*."""

    draws: float  # in each group
    means: Tensor  # (models, groups, outputs)
    variances: Tensor  # (models, outputs), as are the next two; within a group, on average
    least: Tensor
    most: Tensor


class MomentSums:
    """They are taken around the first value, since a variance may be tiny beside its mean."""

    def __init__(self, groups: int) -> None:
        self._groups, self._draws = groups, 0

    def add(self, values: Tensor, first_group: int) -> None:
        """`values` is (some groups, draws, models, outputs). All groups get equally many draws."""
        if not self._draws:
            self._origin = self._least = self._most = values[0, 0].clone()
            self._sums = values.new_zeros(self._groups, *self._origin.shape)
            self._squares = torch.zeros_like(self._origin)
        self._least = self._least.minimum(values.amin((0, 1)))
        self._most = self._most.maximum(values.amax((0, 1)))
        deviations = values - self._origin
        self._sums[first_group : first_group + len(values)] += deviations.sum(1)
        self._squares += deviations.square_().sum((0, 1))
        self._draws += values.shape[:2].numel()

    def moments(self) -> Moments:
        means = self._sums * self._groups / self._draws
        variances = (self._squares / self._draws - means.square().mean(0)).clamp(min=0)
        means = (means + self._origin).transpose(0, 1)
        return Moments(self._draws / self._groups, means, variances, self._least, self._most)


def merged_moments(parts: Sequence[Moments]) -> Moments:
    draws = sum(part.draws for part in parts)
    means, variances = (torch.zeros_like(each) for each in parts[0][1:3])
    for part in parts:  # as differences, so that a constant stays exactly that
        means.add_(part.means - parts[0].means, alpha=part.draws / draws)
    means += parts[0].means
    for part in parts:
        variance = part.variances + (part.means - means).square().mean(1)
        variances.add_(variance, alpha=part.draws / draws)
    least = torch.stack([part.least for part in parts]).amin(0)
    return Moments(draws, means, variances, least, torch.stack([p.most for p in parts]).amax(0))
