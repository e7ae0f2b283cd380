"""The mean of any function of the states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor

from .._model.evidence import Evidence
from .._model.model import Model
from .._results.expectation import Expectation
from .._runtime.transforms import eager
from .._solving.dispatch import solve
from .._solving.methods.answer import MeansAnswer
from .._solving.options import Options
from .._solving.preparing import prepare
from .._solving.problems.observable import mean_of
from .._solving.problems.problem import pose
from .._solving.problems.questions import Mean, Question
from .._solving.reporting import as_expectation
from .sampler import parse_with_callback


@eager
def expectation(
    model: Model,
    function: Callable[[Tensor], Any],
    evidence: Evidence = None,
    **options: Unpack[Options],
) -> Expectation:
    """The mean of a function of the states, with its standard error.

    It draws until the budget is spent or the `tolerance` is met: independently where an exact
    contraction is affordable, and otherwise from chains. The function's own time counts, and no
    draws are kept. The mean has no gradient. Ctrl-C returns the estimate so far.

    Args:
        model: The model, or a batch of them.
        function: Maps state indices of shape (draws, *batch, variables), on the model's device, to
            real values of shape (draws, *batch, ...). With `temperatures`, they are the batch's
            first axis. It is first tried on a few random states, which need not be possible.
        evidence: As for `marginals`.
        **options: Those of `marginals`. The `tolerance` is on the function's mean.

    Returns:
        An `Expectation`.

    Example:
        >>> ring = dbcg.ising(1.0, edges=[(0, 1), (1, 2), (2, 0)])
        >>> size = lambda states: (2.0 * states - 1).mean(-1).abs()
        >>> found = dbcg.expectation(ring, size, temperatures=[0.5, 3], tolerance=0.002, seed=0)
        >>> found.mean.numpy().round(1), found.trusted
        (array([1. , 0.7]), tensor([True, True]))
    """
    settings = parse_with_callback(options, Mean, "expectation")
    prepared = prepare(model, evidence, settings, Mean)
    problem = pose(prepared, Question(), settings)
    with problem.working():
        question = mean_of(problem, function, prepared.impossible)
    return as_expectation(solve(replace(problem, question=question), MeansAnswer), question)
