"""The k best joint states, by tracing back through a contraction of maxima with k at a time.

Each choice has a *regret*: how far it falls below the best one, given the earlier choices. A
state scores the maximum less its regrets, so keeping the k least sums at each step loses nothing.
"""

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE


class Beam:
    """`regrets` is (models, k), rising. It is infinite where there is no state yet."""

    def __init__(self, regrets: Tensor) -> None:
        self.regrets = regrets

    @classmethod
    def of_one(cls, like: Tensor, width: int) -> "Beam":
        regrets = like.new_full((len(like), width), torch.inf)
        regrets[:, 0] = 0
        return cls(regrets)

    def choose(self, logits: Tensor, states: Tensor) -> Tensor:
        """Extends the beam by some independent steps, (steps, their states, models × k).

        Returns each step's choice, and moves the earlier ones in `states` to their new places.
        """
        models, width = self.regrets.shape
        top, choices = logits.topk(min(2, logits.shape[1]), 1)
        choices, regrets = choices[:, 0], self.regrets
        nearest = ((top[:, 0] - top[:, -1]).view(-1, models, width) + regrets).amin(2)
        if not (nearest < regrets[:, -1]).any():
            return choices
        rows = torch.arange(models, device=logits.device)
        losses = (top[:, :1] - logits).view(len(logits), -1, models, width)
        parents = torch.arange(width, device=logits.device).expand(models, -1)
        changes: list[tuple[Tensor, Tensor]] = []  # a step of each model, and its choices
        # Only so many steps of a model can differ from their best choice.
        for steps in nearest.topk(min(width - 1, len(logits)), 0, largest=False).indices:
            options = losses[steps, :, rows].gather(
                2, parents[:, None].expand(-1, logits.shape[1], -1)
            )
            regrets, places = (options + regrets[:, None]).flatten(1).topk(width, largest=False)
            parents = parents.gather(1, kept := places % width)
            changes = [(at, chosen.gather(1, kept)) for at, chosen in changes]
            changes.append((steps, places // width))
        self.regrets = regrets.masked_fill(regrets > -IMPOSSIBLE, torch.inf)
        columns = (parents + width * rows[:, None]).flatten()
        flat = states.view(len(states), -1)
        flat.copy_(flat.index_select(1, columns))
        choices = choices.index_select(1, columns).view(-1, models, width)
        for at, chosen in changes:
            choices[at, rows] = chosen
        return choices.flatten(1)
