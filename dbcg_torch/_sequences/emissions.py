"""Nodes with one parent and no child. What they saw is just a likelihood for that parent."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .sequences import Sequences
from .tables import Table


class Emission(NamedTuple):
    node: int
    parent: int
    table: Table  # its values are (rows, the parent's states, states), or lack the rows

    def terms(self, seen: Tensor, maximise: bool, is_live: Tensor | None = None) -> Tensor:
        """The parent's log likelihoods, (rows, steps, states), for (rows, steps) states or gaps.

        With `is_live` they are padded, and allow the last state where that is false.
        """
        values = self.table.values
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        unseen = values.amax(-1) if maximise else values.logsumexp(-1)
        options = torch.cat([unseen[..., None], values], -1).mT
        if is_live is None:
            return _looked_up(options, seen + 1)
        padded = pad(options, (0, 1, 1, 0), value=-torch.inf)
        padded[..., 0, -1] = 0
        return _looked_up(padded, (seen + 2) * is_live)

    def best_states(self, seen: Tensor, parents: Tensor) -> Tensor:
        likeliest = _looked_up(self.table.values.argmax(-1, keepdim=True), parents.clamp(min=0))
        return seen.where(seen >= 0, likeliest[..., 0])

    def marginals(self, seen: Tensor, parents: Tensor) -> Tensor:
        """From the parent's, (rows, steps, states)."""
        forecasts = parents @ self.table.values.softmax(-1).to(parents)
        states = torch.arange(forecasts.shape[2], device=seen.device)
        return forecasts.where(seen[..., None] < 0, seen[..., None] == states)


def emissions_of(sequences: Sequences) -> list[Emission]:
    """Those that have one table for all steps, and whose evidence is hard."""
    if not sequences.is_hard or sequences.steps == 1:  # one step would not repay the lookups
        return []
    width, found = len(sequences.sizes), list[Emission]()
    members = np.concatenate([table.scopes.ravel() for table in sequences.tables])
    uses = np.bincount(members % width, minlength=width)
    for table in sequences.tables:
        if table.wide is None and table.scopes.shape == (sequences.steps, 2):
            parent, node = table.scopes[0].tolist()
            if node == table.owners[0] and uses[node] == sequences.steps:
                found.append(Emission(node, parent, table))
    return found


def _looked_up(options: Tensor, choices: Tensor) -> Tensor:
    """Rows of (rows, options, values), which may lack the first axis, for (rows, steps) choices."""
    choices = choices.to(options.device)
    if options.dim() == 3:
        choices = (
            choices + options.shape[1] * torch.arange(len(options), device=options.device)[:, None]
        )
    # Of the ways to pick rows, this has the quickest gradient.
    places = choices.reshape(-1, 1).expand(-1, options.shape[-1])
    return options.flatten(0, -2).gather(0, places).unflatten(0, choices.shape)
