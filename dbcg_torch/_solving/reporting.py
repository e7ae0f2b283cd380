"""Answers as the objects that users get back."""

import torch
from torch import Tensor

from .._arrays import index_on, integers
from .._errors import ConvergenceWarning, warn
from .._model.tensors import floats_on, picked
from .._results.best import BestState
from .._results.by_variable import ByVariable
from .._results.expectation import Expectation
from .._results.marking import marked
from .._results.result import Result
from .._results.uncertain import Uncertain
from .._sampling.best_state.pool import Pool
from .methods.answer import (
    BeliefsAnswer,
    BoundedAnswer,
    MeansAnswer,
    SampledAnswer,
    StatesAnswer,
    SummedAnswer,
    Trace,
)
from .problems.prepared import Prepared
from .problems.problem import Problem
from .problems.questions import Mean


def as_result(answer: BeliefsAnswer, impossible: Tensor | None = None) -> Result:
    problem, log_z, model = answer.problem, answer.log_z, answer.problem.decomposition.model
    states, variables = model._structure.part_starts[1], len(model.cardinalities)
    marginals, *tables = (beliefs.to(model.dtype) for beliefs in answer.beliefs)
    marginals, log_z_error = marginals[..., :states], answer.log_z_standard_error
    if answer.exact:
        log_z_error = torch.zeros_like(answer.value)
    run = answer if isinstance(answer, SampledAnswer) else None
    # Without error bars the answer is exact, or nothing bounds its error but that of a coin.
    errors = marginals.new_full((), 0 if answer.exact else 0.5).expand_as(marginals)
    errors = answer.standard_errors[..., :states] if isinstance(answer, BoundedAnswer) else errors
    has_tables = problem.settings.factor_marginals and problem.question.shows_beliefs
    evidence = problem.by_model.parts[0][:, :states]
    result = Result(
        model=model,
        method=answer.method,
        exact=answer.exact,
        converged=answer.warning is None,
        warning=answer.warning,
        log_z=log_z,
        log_z_standard_error=log_z_error,
        factor_marginals=problem.decomposition.by_factor(tables, marginals) if has_tables else None,
        seconds=problem.clock.elapsed,
        chains=run.chains if run else 0,
        sweeps=answer.sweeps,
        rounds=run.rounds if run else (),
        index=problem.index,
        temperatures=_temperatures(problem),
        _marginals=ByVariable(model, marginals),
        _errors=errors,
        _trusted=answer.trusted,
        _r_hat=run.r_hat[..., :variables] if run else None,
        _ess=run.ess[..., :variables] if run else None,
        _draws=answer.draws.states if isinstance(answer.draws, Trace) else answer.draws,
        _dependence=run.dependence if run else None,
        _evidence=evidence != 0,
    )
    return result if impossible is None else result._marked(impossible)


def as_expectation(answer: MeansAnswer, question: Mean) -> Expectation:
    problem, impossible = answer.problem, question.impossible
    log_z, error = answer.log_z, answer.log_z_standard_error
    shape = answer.trusted.shape + question.shape
    own = answer.unseen.hypot(question.rounding * answer.mean).reshape(shape)
    shifts = answer.shifts.movedim(-2, 0).reshape(-1, *shape)
    precise = Uncertain(answer.mean.reshape(shape), shifts, own)
    precise = precise if impossible is None else precise.without(impossible)
    return Expectation(
        mean=precise.values.to(question.dtype).to(problem.model.device),
        trusted=answer.trusted,
        warning=answer.warning,
        impossible=torch.zeros_like(answer.trusted) if impossible is None else impossible,
        log_z=None if log_z is None else marked(log_z, impossible, -torch.inf),
        log_z_standard_error=None if error is None else marked(error, impossible, 0),
        method=answer.method,
        draws=answer.draws,
        seconds=problem.clock.elapsed,
        temperatures=_temperatures(problem),
        index=problem.index,
        _precise=precise,
        model=problem.decomposition.model,
    )


def _temperatures(problem: Problem) -> Tensor | None:
    given = problem.settings.temperatures
    return None if given is None else floats_on(problem.model.device, given.detach().clone())


def as_best_state(
    answer: StatesAnswer, prepared: Prepared, variables: tuple[int, ...] | None = None
) -> BestState:
    """Of all variables, and then the score keeps its gradient; or of these alone."""
    problem, model, impossible = answer.problem, prepared.decomposition.model, prepared.impossible
    states, error = answer.states[..., : len(model.cardinalities)], None
    if variables is not None and isinstance(answer, SummedAnswer):
        states = states[..., index_on(states.device, integers(variables))]
        log_score, error = answer.log_z, answer.log_z_standard_error
    else:
        log_score = _log_score(prepared, states)
    upper_bound = log_score.detach()
    if marked(upper_bound == -torch.inf, impossible, False).any():
        warn("the best state found breaks a constraint; its log_score is -inf", ConvergenceWarning)
    if not answer.exact and answer.upper_bound is not None:
        upper_bound = answer.upper_bound.maximum(upper_bound)
    return BestState(
        model=model,
        states=marked(states, impossible, -1),
        log_score=marked(log_score, impossible, -torch.inf),
        exact=answer.exact,
        upper_bound=marked(upper_bound, impossible, -torch.inf),
        seconds=problem.clock.elapsed,
        index=problem.index,
        _variables=variables,
        _error=error,
        method=answer.method,
    )


def as_top_states(answer: StatesAnswer, prepared: Prepared, k: int) -> list[BestState]:
    problem, model = answer.problem, prepared.decomposition.model
    states = answer.states[..., : len(model.cardinalities)].movedim(-2, 0)
    exact, bound = answer.exact, answer.upper_bound
    if not prepared.decomposition.is_determined:  # they were ranked with their hidden variables
        states, exact = _ranked_anew(prepared, states, k), False
        bound = states.new_full(states.shape[1:-1], torch.inf, dtype=model._score_dtype)
    missing = states[..., 0] < 0
    missing = missing if prepared.impossible is None else missing | prepared.impossible
    scores = marked(_log_score(prepared, states.clamp(min=0)), missing, -torch.inf)
    states = marked(states, missing, -1)
    count = max(1, int((~missing).reshape(len(missing), -1).any(1).sum()))
    return [
        BestState(
            model=model,
            states=states[rank],
            log_score=scores[rank],
            exact=exact,
            upper_bound=scores[rank].detach() if exact or bound is None else bound,
            seconds=problem.clock.elapsed,
            index=problem.index,
            method=answer.method,
        )
        for rank in range(count)
    ]


def _ranked_anew(prepared: Prepared, states: Tensor, k: int) -> Tensor:
    """The best k distinct ones of (any number, *batch, variables) states; -1 stands for none."""
    scores = _log_score(prepared, states.clamp(min=0)).detach().double()
    scores = scores.masked_fill(states[..., 0] < 0, -torch.inf).reshape(len(states), -1).T
    pool = Pool(states.shape[-1], scores, min(k, len(states)))
    pool.add(states.reshape(len(states), len(scores), -1).permute(2, 1, 0).flatten(1), scores)
    ranked = pool.states.masked_fill(pool.scores.isinf(), -1).permute(2, 1, 0)
    return ranked.reshape(-1, *states.shape[1:]).long()


def _log_score(prepared: Prepared, states: Tensor) -> Tensor:
    """With the evidence."""
    model, evidence = prepared.decomposition.model, prepared.parts[0]
    firsts = index_on(evidence.device, model._structure.network.state_starts[:-1])
    observed = picked(evidence, states.to(evidence.device) + firsts).sum(-1)
    return model.log_score(states) + observed.to(model._score_dtype).to(model.device)
