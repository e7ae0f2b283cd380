"""The best distinct states that a search has met."""

import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE


class Pool:
    """`states` is (variables, models, size), best first. `scores` is -inf where there is none."""

    def __init__(self, variables: int, like: Tensor, size: int) -> None:
        self.states = like.new_zeros(variables, len(like), size, dtype=torch.int32)
        self.scores = like.new_full((len(like), size), -torch.inf, dtype=torch.float64)
        generator = torch.Generator().manual_seed(0)
        codes = torch.randint(2**62, (variables, 1, 1), generator=generator, device="cpu")
        self._codes = codes.to(like.device)  # their sums tell states apart

    def add(self, states: Tensor, scores: Tensor) -> None:
        """Of (variables, models × any number) states."""
        models, size = self.scores.shape
        scores = scores.masked_fill(scores < IMPOSSIBLE, -torch.inf).reshape(models, -1)
        states = torch.cat([self.states, states.int().reshape(len(states), *scores.shape)], 2)
        scores = torch.cat([self.scores, scores], 1)
        keys, order = ((states * self._codes).sum(0) + scores.isinf()).sort(1)
        is_repeat = torch.nn.functional.pad(keys[:, 1:] == keys[:, :-1], (1, 0))
        self.scores, best = scores.gather(1, order).masked_fill(is_repeat, -torch.inf).topk(size)
        self.states = states.gather(2, order.gather(1, best).expand(len(states), -1, -1))
