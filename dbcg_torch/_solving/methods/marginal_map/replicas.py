"""Where to climb from: draws from ever higher powers of the kept variables' marginal.

Such a power is their marginal in a model where so many replicas of the other variables share them.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ...._arrays import IMPOSSIBLE, LOG_ZERO, Array, Ragged, index_on
from ...._contraction.cells import expand_runs, reduce_runs
from ...._contraction.collapsed import Collapsed, Collapser
from ...._errors import BudgetError
from ...._model.network import Network
from ...._planning.simplification.simplify import Contradiction
from ...problems.problem import Problem
from ...problems.questions import Samples
from ..answer import StatesAnswer
from ..method import Ask
from .subproblems import Subproblems

_POWERS, _DRAWS = (2, 3, 3, 4, 4), 64
_SHARE = 0.18  # of the time left, for each power
_LEAST_PENALTY, _PENALTY_GAP = 4.0, 10.0  # in nats, and as a multiple of the next smaller one


def draws(
    ask: Ask, problem: Problem, collapser: Collapser, values: Tensor, kept: Array
) -> Iterator[Tensor]:
    """Sets of (variables, draws) states of one model, after the sums that `collapser` makes.

    If the model has large penalties, every other set comes from a version that forbids them.
    """
    tables = _hardened(values, problem.simplifier.network), values
    versions = [Collapsed(collapser, each[None]).values for each in tables if each is not None]
    for power in _POWERS:
        if not versions:
            return
        version = versions.pop(0)
        with contextlib.suppress(BudgetError, Contradiction):  # no chain could start, so it is out
            yield _drawn(ask, problem, collapser.plan.network, version, kept, power)
            versions.append(version)


def _hardened(values: Tensor, network: Network) -> Tensor | None:
    """With zeros for the penalties that dwarf all others, as in a weighted constraint problem.

    Annealing seldom avoids all of those, where a SAT solver does so at once.
    """
    sizes = network.stored_sizes
    penalties = expand_runs(reduce_runs(values, sizes, "amax"), sizes) - values
    levels = penalties[values > IMPOSSIBLE].unique()
    is_gap = levels[1:] >= (_PENALTY_GAP * levels[:-1]).clamp(min=_LEAST_PENALTY)
    if not is_gap.any():
        return None
    return values.masked_fill(penalties >= levels[1:][is_gap][-1], LOG_ZERO)


def _drawn(
    ask: Ask, problem: Problem, network: Network, values: Tensor, kept: Array, power: int
) -> Tensor:
    count, scopes, device = len(kept), network.scopes, values.device
    shifts = (number * count * ~kept[scopes.values] for number in range(power))
    copies = Ragged.joined([Ragged(scopes.values + shift, scopes.bounds) for shift in shifts])
    sizes, starts = (np.tile(each, power) for each in (network.cardinalities, network.starts))
    replicas = Subproblems(Network(sizes, copies, starts, network.size), device)
    sampling = replicas.posed(problem, values, Samples(count=_DRAWS), _SHARE, method="annealed")
    drawn = ask(sampling, StatesAnswer).states
    states = drawn.new_zeros(len(sizes), _DRAWS)
    return states.index_copy_(0, index_on(device, replicas.variables), drawn[0].T[:-1])[:count]
