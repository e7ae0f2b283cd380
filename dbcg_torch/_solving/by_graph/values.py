"""Each graph's log Z: from the joined answer, from the layer's chains, or from its own query."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on, owners
from ..._contraction.cells import below_peaks, best_states, expand_runs, reduce_runs
from ..._model.factors import Factor, FactorStack
from ..._model.log_likelihood import LogLikelihood
from ..._model.model import Model
from ..._model.tensors import picked
from ..._runtime.randomness import Randomness
from ..._sampling.phases.reference import MASK
from ..._sampling.training.log_z import FARTHEST, LogZEstimate, between_the_ends
from ..._settings import Settings
from ..autograd import solve_differentiably
from ..methods.answer import BeliefsAnswer
from ..methods.graphs import by_graph
from ..preparing import prepare
from ..problems.questions import LogZ
from .joined import Joined

_FLOOR = 1e-3  # of an allowed state's probability under the reference
_DRAWS = 256


@torch.no_grad()
def own_values(joined: Joined, answer: BeliefsAnswer, settings: Settings) -> Tensor:
    """(*batch, graphs)"""
    if answer.entropies is not None:
        return joined.mean_scores(answer) + answer.entropies
    seconds = settings.seconds and settings.seconds / 2 / joined.count
    plain = replace(
        settings, checkpoint=None, callback=None, partition=None, start=None, temperatures=None
    )
    own = replace(plain, time=seconds) if settings.time or not answer.exact else plain
    values = []
    for model, evidence in _apart(joined):
        prepared = prepare(model, evidence, own, LogZ)
        found = solve_differentiably(prepared, LogZ.about(prepared), own)
        values.append(found.value.expand(answer.value.shape))
    return torch.stack(values, -1)


def _apart(joined: Joined) -> Iterator[tuple[Model, LogLikelihood]]:
    """With the prepared values. Each has one more variable, of one state, so that none is empty."""
    tables, (evidence, *parts) = joined.prepared.decomposition.tables, joined.prepared.parts
    sizes, values = tables._structure.network.cardinalities, tables._by_factor(parts)
    for graph in range(joined.count):
        is_own = joined.graphs == graph
        places, factors = np.cumsum(is_own) - 1, list[Factor | FactorStack]()
        for factor, own in zip(tables.factors, values, strict=True):
            if isinstance(factor, Factor) and is_own[factor.scope[0]]:
                factors.append(Factor(places[[*factor.scope]].tolist(), own))
            elif isinstance(factor, FactorStack) and len(rows := _rows(factor.scopes, is_own)):
                some = own.index_select(-factor.scopes.shape[1] - 1, index_on(own.device, rows))
                factors.append(FactorStack(places[factor.scopes[rows]], some))
        seen = evidence[..., index_on(evidence.device, np.flatnonzero(is_own[owners(sizes)]))]
        model = Model._unchecked([*sizes[is_own].tolist(), 1], factors)
        yield model, LogLikelihood(torch.nn.functional.pad(seen, (0, 1)))


def _rows(scopes: Array, is_own: Array) -> Array:
    return np.flatnonzero(is_own[scopes[:, :1]])


@torch.no_grad()
def sampled_values(
    joined: Joined, answer: BeliefsAnswer, states: Tensor, calls: int
) -> LogZEstimate:
    """(*batch, graphs), from the (chains, *batch, variables) states of the layer's chains."""
    model, evidence = joined.prepared.decomposition.model, joined.prepared.parts[0]
    network, graphs = model._structure.network, joined.graphs[: states.shape[-1]]
    cells, device = int(network.state_starts[-1]), evidence.device
    evidence = evidence[..., :cells].expand(*states.shape[1:-1], -1)
    log_q = _log_reference(
        answer.beliefs[0][..., :cells].to(device), evidence, network.cardinalities
    )
    generator = Randomness.derived(device, answer.problem.seed, calls, 1).generator
    noise = log_q.new_empty(_DRAWS, *log_q.shape).exponential_(generator=generator).log_()
    firsts = index_on(device, network.state_starts[:-1])

    def works(some: Tensor) -> Tensor:
        terms = picked((evidence - log_q).nan_to_num(0), some.to(device) + firsts)
        own = by_graph(terms.flatten(0, -2), graphs, joined.count).view(*terms.shape[:-1], -1)
        return model.log_score(some, graphs=graphs).to(device) + own

    chained, drawn = works(states), works(best_states(log_q - noise, network.cardinalities))
    drawn = drawn.maximum(chained.mean(0) - FARTHEST - len(graphs))
    moments = (torch.var_mean(each, 0, correction=0) for each in (drawn, chained))
    (first, low), (last, high) = moments
    return between_the_ends(low, high, first, last, len(states))


def _log_reference(marginals: Tensor, evidence: Tensor, sizes: Array) -> Tensor:
    """Independent variables, in which each state that the evidence allows has some chance."""
    weights = marginals + _FLOOR * (below_peaks(evidence, sizes) + MASK).clamp(max=0).exp()
    return (weights / expand_runs(reduce_runs(weights, sizes, "sum"), sizes)).log()
