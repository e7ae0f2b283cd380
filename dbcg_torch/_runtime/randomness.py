"""Random streams, and resampling."""

import random
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Randomness(NamedTuple):
    """Private streams, so that the global generators stay untouched."""

    rng: random.Random
    generator: torch.Generator

    @classmethod
    def derived(cls, device: torch.device, *keys: int) -> "Randomness":
        first, second = np.random.SeedSequence(keys).generate_state(2, np.uint64).tolist()
        return cls(random.Random(first), torch.Generator(device).manual_seed(second))


def resample(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """`count` indices for each row. Systematic: one offset a row, which adds the least noise."""
    like = {"dtype": torch.float64, "device": weights.device}
    offset = 0.5 if generator is None else torch.rand(len(weights), 1, generator=generator, **like)  # type: ignore[call-overload]
    return _at_quantiles(weights, (torch.arange(count, device=weights.device) + offset) / count)


def draw_indices(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The same, but independent."""
    shape, device = (len(weights), count), weights.device
    uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device=device)
    return _at_quantiles(weights, uniform)


def _at_quantiles(weights: Tensor, shares: Tensor) -> Tensor:
    # Whole numbers, since a GPU adds a long run of floats in no fixed order.
    cumulative = (weights * 2.0**50).long().cumsum(1).double()
    marks = shares * cumulative[:, -1:]
    return torch.searchsorted(cumulative, marks, right=True).clamp(max=weights.shape[1] - 1)
