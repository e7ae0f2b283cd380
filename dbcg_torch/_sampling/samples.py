"""Joint samples from the chains of a finished run."""

import itertools

import torch
from torch import Tensor

from .._arrays import index_on
from .._runtime.randomness import Randomness, resample
from .chains.kernel import Sweeps
from .plan import SamplingPlan
from .rounds import whole_states
from .state import State

PARTED = 0.9  # of the draws, which their effective number must reach
_SHARE, _LEAST_SWEEPS = 0.1, 16  # that parting may take: of the run's work, and in any case
_CHANCE = 3  # standard errors
_COMPARED = 2**20  # states


def chain_samples(
    state: State, plan: SamplingPlan, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """(variables, models, count), and how many independent draws they are worth, (models,).

    Chains are chosen by weight, and swept until the copies among them have parted. Every rank does
    the same.
    """
    assert state.averages is not None
    kernel = plan.kernels.of(state.partitioning)
    randomness = Randomness.derived(plan.engine.device, plan.seed, count)
    weights = state.averages.weights(state.groups * plan.sharing.sharers, plan.values)
    weights = weights.repeat_interleave(state.averages.group_chains, 1)
    chains = plan.sharing.everyones(state.states.unflatten(1, (plan.models, -1)).transpose(1, 2))
    chosen = resample(weights, count, generator)
    states = (
        chains.transpose(1, 2).gather(2, chosen.expand(len(chains), -1, -1)).flatten(1).contiguous()
    )
    most = max(
        _SHARE * plan.sharing.mean(plan.clock.swept) * weights.shape[1] / count, _LEAST_SWEEPS
    )
    for done, sweeps in itertools.pairwise(itertools.chain([0], (2**n for n in itertools.count()))):
        state.move.sweep(kernel, states, Sweeps(range(done, sweeps)), randomness)
        worth = _worth(states[index_on(states.device, kernel.network.variables)], chosen)
        if plan.clock.agreed(lambda: bool(worth.min() >= PARTED * count)) or sweeps >= most:  # noqa: B023
            break
    whole = whole_states(plan, kernel, randomness, states).unflatten(1, (plan.models, count))
    is_one_each = plan.settings.start is not None and count == weights.shape[1]
    order = torch.randperm(count, generator=generator, device=generator.device)
    return whole if is_one_each else whole[:, :, order], worth


def _worth(states: Tensor, ancestors: Tensor) -> Tensor:
    """From how much more alike the copies of a chain are than any two draws, beyond chance.

    Each model's `ancestors` are in order.
    """
    (models, count), is_copy = ancestors.shape, ancestors[:, 1:] == ancestors[:, :-1]
    states = states[:: 1 + states.numel() // _COMPARED].unflatten(1, (models, count))
    near, far = ((states != states.roll(shift, 2)).double().mean(0) for shift in (1, count // 2))
    pairs = is_copy.sum(1)
    gap = far.mean(1) - (near[:, 1:] * is_copy).sum(1) / pairs
    noise = far.std(1, correction=0) * (1 / pairs + 2 / count).sqrt()
    likeness = (gap / far.mean(1)).where(gap > _CHANCE * noise, 0)
    relatives = torch.searchsorted(ancestors, ancestors, right=True) - torch.searchsorted(
        ancestors, ancestors
    )
    return count / (1 + likeness * (relatives.double().mean(1) - 1))
