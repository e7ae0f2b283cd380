"""From what is asked to how a sampler will do it."""

import functools
from dataclasses import replace

import numpy as np
import torch

from ...._planning.simplification.descendants import plan_descent
from ...._sampling.chains.descendants import Descendants
from ...._sampling.plan import SamplingPlan
from ...._sampling.scheme import Scheme
from ...._sampling.sharing import Sharing
from ...._sampling.sizes import least_bytes
from ...._settings import Settings
from ...problems.observable import observer
from ...problems.problem import Problem
from ...problems.states import started_states
from ..leaves.estimates import leaf_observer, observed_cells
from .user_partition import checked_partitioning

_CHAINS = 64  # that each model of a piece should have room for
_COMFORTABLE_BYTES = 1e9


def settings_for(scheme: Scheme, settings: Settings) -> Settings:
    """With the method and the estimator that will really run."""
    return replace(settings, method=scheme.name, estimator=settings.estimator or scheme.estimator)


def sampling_plan(
    problem: Problem, scheme: Scheme, dtype: torch.dtype = torch.float64
) -> SamplingPlan:
    problem.engine.warn_if_slow()
    settings, simplifier = settings_for(scheme, problem.settings), problem.simplifier
    given = settings.partition and checked_partitioning(
        problem.decomposition.model, simplifier, settings.partition, scheme.widths(settings)
    )
    question, all_tables = problem.question, problem.question.all_tables
    descent = plan_descent(simplifier.network, problem.simplified.descendants, all_tables)
    return SamplingPlan(
        descendants=Descendants(descent, problem.simplified_values(dtype), problem.engine),
        engine=problem.engine,
        all_tables=all_tables,
        scheme=scheme,
        settings=settings,
        first_partitioning=given or None,
        memory=problem.memory,
        seed=problem.seed,
        sharing=Sharing(problem.ranks),
        clock=problem.clock,
        maximises=question.maximises,
        stops=problem.batch.stops if scheme.anneals else np.ones(1),
        start=functools.partial(started_states, problem)
        if problem.start is not None
        else lambda _: None,
        observer=observer(problem, problem.mean) if problem.mean else leaf_observer(problem),
    )


def piece_size(problem: Problem) -> int:
    """The number of models to sample at a time. Each keeps all its rows."""
    rows = problem.batch.rows_per_model
    network, chains = problem.simplifier.network, problem.settings.chains or _CHAINS
    cells = network.size if problem.question.all_tables else network.constant
    cells += observed_cells(problem)
    fixed, with_one = (least_bytes(network, models, chains, cells) for models in (0, rows))
    room = min(problem.memory / 2, max(_COMFORTABLE_BYTES, problem.memory / 8)) - fixed
    models = problem.models // rows
    pieces = -(-models // max(1, int(room / (with_one - fixed))))
    return rows * -(-models // pieces)
