"""A random model, partitioned and compiled by hand."""

import random

import torch
from oracle import random_model

from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._model.decomposition import Wishes, decompose
from dbcg_torch._planning.elimination import never
from dbcg_torch._planning.partition.dependence import Dependence
from dbcg_torch._planning.partition.partitioner import Bounds, Partitioner
from dbcg_torch._planning.stages.stage import plan_collapse
from dbcg_torch._sampling.chains.kernel import Kernel
from dbcg_torch._settings import Settings
from dbcg_torch._solving.preparing import prepare
from dbcg_torch._solving.problems.problem import pose
from dbcg_torch._solving.problems.questions import Question
from dbcg_torch._solving.problems.simplifying import pruned

CPU = torch.device("cpu")


def posed(model, evidence=None, totals=()):
    """The counts with those numbers get running totals."""
    prepared = prepare(model, evidence, Settings())
    if totals:
        decomposition = decompose(model, None, Wishes(totals=totals))
        parts = decomposition.with_evidence(torch.zeros(sum(model.cardinalities)))
        prepared = prepared._replace(decomposition=decomposition, parts=parts)
    return pruned(pose(prepared, Question(), Settings()))


def plan(seed, alpha, beta, passes=0, **model_options):
    """A model whose states all survive simplification, so that numbering is shared."""
    for attempt in range(100 * seed, 100 * seed + 100):
        model = random_model(attempt, **{"variables": 6, "factors": 10} | model_options)
        problem = posed(model)
        if problem.values.alive.all():
            break
    network = problem.simplifier.network
    partitioner = Partitioner(network, Bounds(alpha, beta, 1, 1e6, 1e6), 1, never)
    unknown, rng = Dependence.unknown(len(model.variables)), random.Random(seed)
    collapse_plan, layouts = plan_collapse(network, partitioner.collapse(unknown, rng)), []
    for _ in range(passes or 1):
        layouts.append(
            partitioner.block(collapse_plan.network, unknown, rng, layouts if passes else None)
        )
    return model, problem.simplified_values(), collapse_plan, layouts


def ready(values, collapse_plan, passes, **options):
    options = {"estimator": "rao-blackwell"} | options
    kernel = Kernel(collapse_plan, Engine.choose(CPU), Settings(**options), all_tables=True)
    kernel.load(values)
    kernel.set_passes(passes)
    return kernel
