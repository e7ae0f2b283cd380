"""From what is asked to how a sampler will do it."""

from dataclasses import replace

import torch

from ...._contraction.simplifier import Simplifier
from ...._planning.simplification.descendants import plan_descent
from ...._sampling.chains.descendants import Descendants
from ...._sampling.plan import SamplingPlan, least_bytes
from ...problems.problem import Problem
from .user_partition import checked_partitioning

_CHAINS = 64  # that each model of a piece should have room for
_COMFORTABLE_BYTES = 1e9


def sampling_plan(
    problem: Problem, simplifier: Simplifier, dtype: torch.dtype = torch.float64
) -> SamplingPlan:
    problem.engine.warn_if_slow()
    settings = problem.settings
    if settings.method == "auto":
        settings = replace(settings, method="annealed")
    partitioning = settings.partition and checked_partitioning(
        problem.model, simplifier, settings.partition, settings.widths()
    )
    descent = plan_descent(simplifier.network, problem.descendants, problem.all_tables)
    return SamplingPlan(
        Descendants(descent, simplifier.push(*problem.parts, dtype=dtype), problem.engine),
        settings,
        partitioning or None,
        problem.engine,
        problem.memory,
        problem.seed,
        problem.ranks,
        problem.clock,
        problem.all_tables,
        problem.maximises,
    )


def piece_rows(problem: Problem, simplifier: Simplifier) -> list[slice]:
    """The models to sample at a time."""
    network = simplifier.network
    cells = network.size if problem.all_tables else network.constant
    sizes = (
        least_bytes(network, models, problem.settings.chains or _CHAINS, cells) for models in (0, 1)
    )
    fixed, one = sizes
    room = min(problem.memory / 2, max(_COMFORTABLE_BYTES, problem.memory / 8)) - fixed
    pieces = -(-problem.models // max(1, int(room / (one - fixed))))
    size = -(-problem.models // pieces)
    return [slice(first, first + size) for first in range(0, problem.models, size)]
