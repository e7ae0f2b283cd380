"""log Z for the layer, estimated afresh in each call, with how far off it may be.

Both estimates use a reference q under which the variables are independent, with the marginals that
the chains show. With U = score − log q, log Z is the integral of U's mean along the straight path
from q to the model.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._runtime.randomness import Randomness
from ..annealing.loop import anneal
from ..annealing.path import TemperedModel
from ..chains.kernel import Kernel
from ..chains.population import log_mean_weight
from ..moves.move import Move
from ..phases.reference import MASK, Independent, log_reference

TOLERANCE = 2.0  # nats
FARTHEST = 1e3  # nats between the ends, and one more for each variable

_MANY_STATES = 2**23  # in one sample; so large a model gains nothing from a second


class LogZEstimate(NamedTuple):
    log_z: Tensor  # (models,)
    error: Tensor

    @property
    def worst(self) -> float:
        return float(self.error.max())


def from_the_ends(
    kernel: Kernel,
    reference: Independent,
    means: Tensor,
    seen: list[Tensor],
    randomness: Randomness,
) -> LogZEstimate:
    """Takes no sweep. `seen` has some states of chains in equilibrium.

    U's mean and variance at the two ends are the integrand and its slope, which give the integral
    up to the fourth cumulant. Each half of the chains meets the q of the other half's `means`.
    """
    log_q, models = log_reference(kernel, means.flip(1)), len(means)
    seen = seen[-1:] if seen[0].numel() > _MANY_STATES else seen

    def works(samples: Iterable[Tensor]) -> Tensor:
        return torch.stack([kernel.scores(s) - reference.scores(log_q, s) for s in samples])

    chained, count = works(seen), len(seen)
    drawn = works(reference.draw(log_q, like, randomness.generator) for like in seen)
    # A draw from q may break a constraint, and then says only that the two are far apart.
    drawn = drawn.maximum(chained - FARTHEST - len(seen[0]))
    ends = [side.view(count, len(log_q), -1) for side in (drawn, chained)]
    low, high = (end.mean((0, 2)).view(models, -1).mean(1) for end in ends)
    first, last = (end.var((0, 2), correction=0).view(models, -1).mean(1) for end in ends)
    found = between_the_ends(low, high, first, last, chained.numel() / models)
    return found._replace(log_z=found.log_z + kernel.log_offset)


def between_the_ends(
    low: Tensor, high: Tensor, first: Tensor, last: Tensor, samples: float
) -> LogZEstimate:
    """From U's means under q and under the model, and then its variances."""
    gap = (high - low).clamp(min=0)
    log_z = ((low + high) / 2 + (first - last) / 12).clamp(low.minimum(high), high)
    noise = (((first + last) / 4 + (first**2 + last**2) / 72) / samples).sqrt()
    # The variances must integrate to the gap. What they miss is curvature, or chains that lag.
    misfit = ((first + last) / 2 - gap).abs()
    return LogZEstimate(log_z, 3 * noise + misfit / 8 + gap / 100)


def by_round_trip(
    move: Move,
    kernel: Kernel,
    reference: Independent,
    log_q: Tensor,
    like: Tensor,
    steps: int,
    randomness: Randomness,
) -> LogZEstimate:
    """Anneals from q to the model and back.

    Chains lag behind on both ways, in opposite directions. So the mean of the two integrals
    cancels most of the lag, and their difference shows how much there was.
    """
    tempered, models = TemperedModel(move, kernel, unary=log_q, depth=MASK), len(log_q)
    states = reference.draw(log_q, like, randomness.generator)
    # They are dense where chains are slow.
    inverse_temperatures = np.sin(np.linspace(0, np.pi / 2, steps + 1))
    rises = np.diff(inverse_temperatures)

    def energies_along(schedule: Array) -> list[Tensor]:
        steps = anneal(tempered, states, schedule[:, None].tolist(), randomness)
        return [tempered.energies(chains) for chains in steps]

    start, hardening_tables = tempered.energies(states), tempered.hardening()
    up = torch.stack([start, *energies_along(inverse_temperatures[1:])])
    work = up.new_tensor(rises) @ up[:-1] + kernel.scores(states, hardening_tables)
    tempered.sweep(states, [1.0] * (steps // 4), 0, randomness)
    hardening = log_mean_weight(kernel.scores(states, hardening_tables).view(models, -1))
    down = torch.stack([*energies_along(inverse_temperatures[:0:-1]), start]).flip(0)
    trapezoid = up.new_tensor(np.convolve(rises, [0.5, 0.5]))
    means, lag = ((trapezoid @ side).view(models, -1) for side in ((up + down) / 2, down - up))
    curvature = start.view(models, -1).var(1, correction=0) * rises[0] ** 2 / 12
    log_z = means.mean(1) + curvature + hardening
    # The way up is also an importance sampler, whose estimate is hardly ever too high.
    log_z = log_z.maximum(log_mean_weight(work.view(models, -1)))
    noise, lag = means.std(1, correction=0) / means.shape[1] ** 0.5, lag.mean(1).abs()
    # Both corrections are small where the path suits the model, and unreliable where it does not.
    error = 3 * noise + lag**2 / (lag + 6) + curvature + hardening.abs()
    return LogZEstimate(log_z + kernel.log_offset, error)
