"""Turns a sampler's state, on the simplified network, into an answer about the user's model."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._arrays import Array, Ragged
from ...._contraction.cells import expand_runs, reduce_runs
from ...._model.model import Model
from ...._planning.partition.dependence import Dependence
from ...._planning.partition.partitioner import Partitioning
from ...._results.by_variable import ByVariable
from ...._results.round import Round
from ...._runtime.randomness import resample
from ...._sampling.estimates.diagnostics import Doubt, Estimate
from ...._sampling.plan import SamplingPlan
from ...._sampling.state import Record, State
from ...._sampling.verdict import Verdict, judge
from ...._settings import Partition
from ...problems.problem import Problem
from ...problems.states import users_states
from ..answer import MeansAnswer, SampledAnswer, Trace, beliefs_by_part
from ..leaves.estimates import as_observed


def sampled_answer(problem: Problem, plan: SamplingPlan, state: State) -> SampledAnswer:
    averages, simplifier, dependence = state.averages, problem.simplifier, state.dependence
    assert averages is not None
    estimate = plan.estimate(averages)
    verdict = judge(plan, state, estimate)
    chains = averages.group_chains * estimate.weights.shape[1]
    pairs, count = _chained(problem)[dependence.pairs], len(problem.decomposition.model.variables)
    shown = (pairs < count).all(0)
    answer = SampledAnswer(
        **_judged(problem, plan, verdict),
        beliefs=_beliefs(problem, estimate),
        standard_errors=simplifier.by_state(verdict.standard_errors, 0),
        r_hat=simplifier.by_variable(estimate.r_hat, 1),
        ess=simplifier.by_variable(estimate.ess, chains * averages.sweeps),
        chains=chains,
        sweeps=round(plan.sharing.mean(plan.clock.swept)),
        rounds=public_rounds(problem, state.records),
        dependence=Dependence(count, pairs[:, shown], dependence.values[shown]),
        draws=Trace(_trace(problem, plan, estimate)) if problem.models == 1 else None,
    )
    return as_observed(answer, verdict.means)


def means_answer(problem: Problem, plan: SamplingPlan, state: State) -> MeansAnswer:
    assert state.averages is not None
    verdict = judge(plan, state, plan.estimate(state.averages))
    assert verdict.means is not None
    return MeansAnswer.of(verdict.means, **_judged(problem, plan, verdict))


def public_partition(
    model: Model, variables: Array, partitioning: Partitioning, descendants: Array
) -> Partition:
    """`variables` has the model's index of each variable that the chains hold."""
    labels, shown = np.array(model.variables, object), variables < len(model.variables)
    blocks = Ragged.joined(partitioning.passes)
    blocks = blocks.where(shown[blocks.values])
    flat, bounds = tuple(labels[variables[blocks.values]]), blocks.bounds.tolist()
    named = filter(None, map(flat.__getitem__, map(slice, bounds, bounds[1:])))
    summed = np.concatenate([descendants, variables[partitioning.collapsed]])
    return Partition(tuple(labels[summed[summed < len(labels)]]), tuple(named))


def public_rounds(problem: Problem, records: Sequence[Record]) -> tuple[Round, ...]:
    model, simplifier = problem.decomposition.model, problem.simplifier
    variables, states = _chained(problem), model._structure.part_starts[1]
    descendants = simplifier.variables[problem.simplified.descendants]
    left_out = problem.decomposition.left_out  # rounds keep no estimates of those
    known = np.delete(np.arange(len(model.variables)), left_out).tolist() if len(left_out) else None

    def marginals(beliefs: Tensor) -> ByVariable:
        flat = problem.batched(simplifier.by_state(beliefs, 1)[:, :states], model.dtype)
        return ByVariable(model, flat, known)

    return tuple(
        Round(
            functools.partial(public_partition, model, variables, record.partitioning, descendants),
            *(record.omega, record.psi, record.sweeps, record.seconds, record.planning_seconds),
            record.standard_error,
            None if record.marginals is None else marginals(record.marginals),
            *(record.move, record.chains, record.reason),
        )
        for record in records
    )


def _judged(problem: Problem, plan: SamplingPlan, verdict: Verdict) -> dict[str, Any]:
    """The fields that sampled answers of all kinds have."""
    return {
        "problem": problem,
        "method": plan.scheme.name,
        "warning": verdict.doubt and _warning(problem, verdict.doubt),
        "trusted": verdict.trusted,
        "log_z": verdict.log_z,
        "log_z_standard_error": verdict.log_z_error,
    }


def _beliefs(problem: Problem, estimate: Estimate) -> tuple[Tensor, ...]:
    question, sizes = problem.question, problem.simplifier.network.cardinalities
    # Normalising removes the rounding of float32 sweeps.
    beliefs = estimate.marginals / expand_runs(reduce_runs(estimate.marginals, sizes, "sum"), sizes)
    if question.all_tables:
        beliefs = torch.cat([beliefs, estimate.whole.tables[:, beliefs.shape[1] :]], 1)
    if question.is_gradient:
        return beliefs_by_part(problem, beliefs, question.wanted, problem.model._score_dtype)
    tables = problem.settings.factor_marginals and question.all_tables
    wanted = [True, *[tables] * (len(problem.values.parts) - 1)]
    parts = beliefs_by_part(problem, beliefs, wanted, beliefs.dtype)
    return tuple(part.to(problem.model.dtype) for part in parts)


def _warning(problem: Problem, doubt: Doubt) -> str:
    if doubt.variable is None:
        return doubt.warning
    names = problem.decomposition.model.variables
    variable = problem.simplifier.variables[doubt.variable]
    if variable >= len(names):
        variable = problem.decomposition.stand_ins[variable - len(names)]
    return doubt.warning.replace("{variable}", repr(names[variable]))


def _chained(problem: Problem) -> Array:
    return np.delete(problem.simplifier.variables, problem.simplified.descendants)


def _trace(problem: Problem, plan: SamplingPlan, estimate: Estimate) -> Tensor:
    """(variables, chains, draws). One chain was traced in each group; they repeat by weight."""
    trace, randomness = estimate.whole.trace, plan.randomness(0)
    weights = plan.sharing.own(estimate.weights)[:, : trace.shape[2]]
    chains = trace[:, :, resample(weights, trace.shape[2], None)[0]].permute(2, 1, 0)
    # A chain at a time, since the model's own numbering comes as int64.
    dtype = torch.uint8 if max(problem.model.cardinalities) <= 256 else torch.int32
    whole = (users_states(problem, chain[:, None], randomness.generator) for chain in chains)
    return torch.cat([chain.to(dtype) for chain in whole], 1)
