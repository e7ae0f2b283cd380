"""The least penalty that still forbids. With a larger one, chains cannot trade a constraint for a
score as they cool, and a packing ends with an eighth fewer members.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..annealing.penalty import broken, broken_after, first_penalty, least_penalty
from ..phases.phase import chosen, scores_of
from ..sizes import TILE


class Cheats(NamedTuple):
    """The best chain of each run so far, if it broke constraints. Both are (runs, models)."""

    scores: Tensor  # without the penalty
    counts: Tensor  # of the constraints

    def least_penalty(self, best: Tensor) -> float:
        """At which none of them beats the `best` valid scores."""
        return float(((self.scores - best) / self.counts).where(self.counts > 0, 0).max())


def with_cheats(earlier: Cheats | None, path: TemperedModel, states: Tensor) -> Cheats:
    kernel = path.kernel
    scores, places = path.energies(states).view(len(kernel.log_offset), -1).max(1)
    counts = broken(kernel, chosen(states, places[:, None])).round()
    new = Cheats((scores + path.penalty * counts + kernel.log_offset)[None], counts[None])
    return Cheats(*map(torch.cat, zip(earlier, new, strict=True))) if earlier else new


def repair(path: TemperedModel, states: Tensor, randomness: Randomness) -> None:
    """Greedily. Under true zeros, a chain that breaks two constraints could mend neither."""
    broken_after(path.kernel, states, 2 * _enough(path), True, randomness)


def next_penalty(
    path: TemperedModel, states: Tensor, least: float, randomness: Randomness
) -> float:
    """From `least` on: the first at which no greedy change of the best chains breaks more."""
    scores = scores_of(path.kernel, states)
    best = chosen(states, scores.topk(min(TILE, scores.shape[1])).indices)
    return least_penalty(path.kernel, best, (least, max(_enough(path), least)), True, randomness)


def _enough(path: TemperedModel) -> float:
    return max(first_penalty(path.kernel), path.penalty)
