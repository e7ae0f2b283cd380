"""What a user needs to know before a run."""

from dataclasses import replace
from typing import Unpack

from .._model.evidence import Evidence
from .._model.model import Model
from .._results.plan import Plan
from .._solving.inspection import inspected
from .._solving.options import MarginalsOptions, parse
from .._solving.preparing import prepare
from .._solving.problems.problem import pose
from .._solving.problems.questions import Marginals


def inspect(model: Model, evidence: Evidence = None, **options: Unpack[MarginalsOptions]) -> Plan:
    """Plans a call of `marginals`, but runs nothing.

    Args:
        model: The model, or a batch of them.
        evidence: As for `marginals`.
        **options: Those of `marginals`. The budget decides whether an exact answer is affordable.

    Returns:
        A `Plan`, which prints as a cost report.

    Example:
        >>> model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2))])
        >>> dbcg.inspect(model, time=5).method
        'exact'
    """
    settings = replace(parse(options), checkpoint=None, distributed=False)
    prepared = prepare(model, evidence, replace(settings, impossible="raise"), Marginals)
    question = Marginals.about(prepared, marginals=True, tables=settings.factor_marginals)
    return inspected(pose(prepared, question, settings))
