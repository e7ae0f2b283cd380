"""Joint samples from the chains of a finished run."""

import math

import torch
from torch import Tensor

from .._runtime.randomness import resample
from .chains.kernel import Sweeps
from .plan import SamplingPlan
from .rounds import whole_states
from .state import State


def chain_samples(
    state: State, plan: SamplingPlan, count: int, generator: torch.Generator
) -> Tensor:
    """(variables, models, count): chains chosen by weight, swept again as often as it takes."""
    assert state.averages is not None
    kernel, randomness = plan.kernels.of(state.partitioning), plan.randomness(state.rounds)
    weights = state.averages.weights(state.groups * plan.sharing.sharers, plan.values)
    weights = weights.repeat_interleave(state.averages.group_chains, 1)
    states, chains, samples = state.states.clone(), weights.shape[1], []
    for number in range(math.ceil(count / chains)):
        state.move.sweep(kernel, states, Sweeps(range(number, number + 1)), randomness)
        whole = whole_states(plan, kernel, randomness, states)
        whole = whole.unflatten(1, (plan.models, states.shape[1] // plan.models))
        chosen = resample(weights, min(chains, count - number * chains), generator)
        whole = plan.sharing.everyones(whole.transpose(1, 2)).transpose(1, 2)
        samples.append(whole.gather(2, chosen.expand(len(whole), -1, -1)))
    order = torch.randperm(count, generator=generator, device=generator.device)
    return torch.cat(samples, 2)[:, :, order]
