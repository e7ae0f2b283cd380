"""The end of a run: the zeros become hard again, and a new estimate starts with its log Z."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel, hardened
from ..annealing.penalty import firm_penalty
from ..annealing.selection import ByRegion, ByWeight, Selection
from ..chains.population import log_mean_weight
from ..estimates.averages import Averages
from ..frozen import unvisited_states
from ..plan import SamplingPlan
from ..starts import Valid
from ..state import State


def arrived(
    state: State, plan: SamplingPlan, selection: Selection, randomness: Randomness
) -> State:
    """With valid chains, of equal weight within each group."""
    kernel, run = plan.kernels.of(state.partitioning), state.run
    path = TemperedModel(state.move, kernel, run.penalty)
    hardening = path.hardening()
    if kernel.has_zeros:
        firm = functools.partial(firm_penalty, kernel, state.states, path.penalty, randomness)
        run = run._replace(penalty=plan.clock.agreed(firm))
        selection.repair(state.states, hardening)
    states, log_weights = hardened(kernel, hardening, state.states, run.log_weights, randomness)
    state = replace(state, states=states, annealing=run._replace(log_weights=log_weights))
    log_z = log_mean_weight(log_weights).view(plan.models, -1) + kernel.log_offset[:, None]
    if plan.clock.anywhere(not (log_z > IMPOSSIBLE).any(1).all()):
        return _from_valid_states(state, plan, randomness)
    return _weighed(state, plan, log_z)


def _from_valid_states(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """No valid state was met, so the chains go on unweighted, as the paper's do."""
    size, start = state.run.log_weights.shape[1], Valid() if state.averages else Valid(2)
    states = start.states(plan, state.groups * size, randomness)
    averages = Averages([], size)
    return replace(
        state, states=states, averages=averages, unvisited=unvisited_states(plan, states)
    )


def _weighed(state: State, plan: SamplingPlan, log_z: Tensor) -> State:
    """`log_z` is each group's. One with no valid chain has no weight, and takes another's."""
    kernel, run, alive = plan.kernels.of(state.partitioning), state.run, log_z > IMPOSSIBLE
    size = run.log_weights.shape[1]
    by_group = state.states.unflatten(1, (plan.models, state.groups, size))
    best = by_group[:, torch.arange(plan.models, device=log_z.device), log_z.argmax(1)]
    states = by_group.where(alive[:, :, None], best[:, :, None]).flatten(1)
    if kernel.independent:
        log_z = kernel.exact_log_z()[:, None].expand_as(log_z)
    origin = "pooled" if run.pooled else run.selection.name
    origin = ByWeight.name if plan.clock.anywhere(not alive.all()) else origin
    bias = None if kernel.independent or run.lag is None else run.lag / 2  # of a correction
    averages = plan.sharing.averages(Averages([], size, log_z, origin, log_z_bias=bias))
    last = state.averages
    if run.selection is ByRegion and last and last.origin != "brief" and last.log_z is not None:
        found = plan.estimate(last)  # a shorter run shows the bias
        averages = averages._replace(
            earlier=found.marginals,
            earlier_errors=found.standard_errors,
            earlier_moments=found.whole.moments,
        )
    return replace(state, states=states, averages=averages, unvisited=None)
