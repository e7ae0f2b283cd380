"""Local search over the kept variables, in which every score is an exact sum over the others.

One backward pass estimates what each single change would gain. The most promising are then summed
as a batch, alone and together.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...._arrays import Array, index_on, owners, ranges
from ...._contraction.cells import Offsets, add_at
from ...._model.network import Network, products
from ...._planning.cell_maps import Views
from ...._runtime.randomness import Randomness
from ...problems.problem import Problem
from ...problems.questions import LogZ
from ..answer import BeliefsAnswer
from ..method import Ask
from .subproblems import Subproblems

FORBIDDEN = -1e9  # stands for a zero, so that an impossible candidate only scores badly
_LEAST_BATCH, _BATCH_CELLS, _BATCH_SECONDS = 8, 2**22, 0.1
_GAIN = 1e-9
_PATIENCE = 20  # kicks for each variable, after which the best state so far is taken
_TRIED_CHANGES = 64  # the most promising, before a state counts as a peak


class Conditioned:
    """One model's network, with the `kept` variables fixed to each of some candidates."""

    def __init__(
        self, ask: Ask, problem: Problem, network: Network, values: Tensor, kept: Array
    ) -> None:
        self._ask = ask
        self._problem, self._values, device = problem, values.clamp(min=FORBIDDEN), values.device
        scopes, is_kept = network.scopes, kept[network.scopes.values]
        summed, fixed = scopes.where(~is_kept), scopes.where(is_kept)
        sizes = products(summed, network.cardinalities)
        views = Views.whole(network)._replace(scopes=summed, strides=network.strides[~is_kept])
        self._cells = index_on(device, views.cells(summed))
        self._tables = index_on(device, owners(sizes))
        rows = np.stack([fixed.values, network.strides[is_kept]], 1)
        self._offsets = Offsets(rows, fixed.bounds[:-1], fixed.bounds[1:], device)
        starts = np.cumsum(sizes) - sizes
        self._sub = Subproblems(
            Network(network.cardinalities, summed, starts, int(sizes.sum())), device
        )
        # A change is one state of one variable. A term is a change in one table that it touches.
        counts = network.cardinalities[fixed.values]
        member, state = owners(counts), ranges(0 * counts, counts)
        table = fixed.owners[member]
        term, cell = owners(sizes[table]), ranges(starts[table], sizes[table])
        changes = network.state_starts[rows[member, 0]] + state
        self._terms, self._term_cells, self._changes = (
            index_on(device, a) for a in (term, cell, changes)
        )
        self._term_variables, self._term_strides, self._term_states = (
            index_on(device, each[term]) for each in (*rows[member].T, state)
        )
        self.states = int(network.state_starts[-1])
        self.batch = max(_LEAST_BATCH, _BATCH_CELLS // len(self._cells))

    def summed(
        self, candidates: Tensor, method: str, share: float, beliefs: bool = False
    ) -> BeliefsAnswer:
        """`candidates` is (variables, count)."""
        values = self._values[self._places(candidates)]
        question = LogZ(wanted=(False, beliefs), all_tables=beliefs, whole_scopes=True)
        problem = self._sub.posed(self._problem, values, question, share, method=method)
        if method == "exact":  # it is known to be quick, and every call takes the same plan
            problem = replace(problem, settings=replace(problem.settings, time=None))
        # Even after Ctrl-C the answer needs its score.
        clock = problem.clock.alone(problem.clock.seconds, heeds_interrupts=False)
        return self._ask(replace(problem, clock=clock), BeliefsAnswer)

    def gains(self, state: Tensor, beliefs: Tensor) -> Tensor:
        """Of each change, as if the tables' summed parts were independent."""
        logs = torch.empty_like(beliefs).index_copy_(0, self._sub.cells, beliefs.log())
        values, places = self._values, self._places(state[:, None])[0]
        shifts = (self._term_states - state[self._term_variables]) * self._term_strides
        places = places[self._term_cells]
        terms = logs[self._term_cells].clamp(min=-700) + values[places + shifts] - values[places]
        peaks = terms.new_zeros(len(self._changes))
        peaks.scatter_reduce_(0, self._terms, terms, "amax", include_self=False)
        sums = add_at(torch.zeros_like(peaks), 0, self._terms, (terms - peaks[self._terms]).exp())
        return add_at(terms.new_zeros(self.states), 0, self._changes, peaks + sums.log())

    def _places(self, candidates: Tensor) -> Tensor:
        offsets = self._offsets(candidates.float().contiguous())
        return self._cells + offsets.T[:, self._tables]


def climbed(
    problem: Problem,
    network: Network,
    conditioned: Conditioned,
    kept: Array,
    state: Tensor,
    draws: Iterator[Tensor],
) -> tuple[Tensor, float]:
    """The best state that single changes reach, and its score.

    It climbs from `state`, from the best of each set of (variables, count) `draws`, and then from
    random kicks of the best state so far.
    """
    climber, clock = _Climber(problem, network, conditioned, kept), problem.clock
    best = climber.to_a_peak(state, _TRIED_CHANGES)
    while not climber.is_over and (some := next(draws, None)) is not None:
        peaks = (climber.to_a_peak(start, _TRIED_CHANGES) for start in climber.ranked(some)[:2])
        best = max([best, *peaks], key=lambda peak: peak[1])
    best = climber.to_a_peak(best[0], conditioned.states)
    rng, stale = Randomness.derived(state.device, problem.seed).rng, 0
    while not climber.is_over and stale < _PATIENCE * kept.sum():
        kicked, centre = best[0].clone(), rng.choice(np.flatnonzero(kept).tolist())
        near = [centre, *(v for v in network.neighbours[centre].tolist() if kept[v])]
        for variable in [centre, *rng.sample(near, min(len(near), rng.randint(0, 3)))]:
            kicked[variable] = rng.randrange(network.cardinalities[variable])
        found = climber.to_a_peak(kicked, _LEAST_BATCH, held=centre)
        stale = 0 if found[1] > best[1] + _GAIN else stale + 1
        best = found if found[1] >= best[1] else best
        clock.report()
    return best


class _Climber:
    def __init__(
        self, problem: Problem, network: Network, conditioned: Conditioned, kept: Array
    ) -> None:
        self._clock, self._conditioned = problem.clock, conditioned
        self._variables = owners(network.cardinalities)
        self._states = np.arange(len(self._variables)) - network.state_starts[self._variables]
        self._kept, self._batch, self._seconds = kept[self._variables], _LEAST_BATCH, 0.0

    @property
    def is_over(self) -> bool:
        """A batch of sums counts as one sweep."""
        clock = self._clock
        return clock.interrupted or clock.spent() + clock.share_of(2 * self._seconds, 0) >= 1

    def ranked(self, states: Tensor) -> list[Tensor]:
        """Best first. Those that a tenth of the time left does not reach are left out."""
        clock, scores = self._clock, np.zeros(0)
        deadline = clock.spent() + (1 - clock.spent()) / 10
        while len(scores) < states.shape[1] and not (len(scores) and clock.past(deadline)):
            scores = np.append(scores, self._scores(states[:, len(scores) :][:, : self._batch]))
        return [states[:, number] for number in np.unique(-scores, return_index=True)[1].tolist()]

    def to_a_peak(self, state: Tensor, tried: int, held: int = -1) -> tuple[Tensor, float]:
        """So many changes are `tried` at each step. After a kick, one variable is `held`."""
        while True:
            answer = self._conditioned.summed(state[:, None], "exact", 1.0, beliefs=True)
            score, gains = float(answer.value), self._conditioned.gains(state, answer.beliefs[1][0])
            order = np.argsort(-gains.cpu().numpy(), kind="stable")
            is_change = self._states != state.cpu().numpy()[self._variables]
            order = order[(self._kept & is_change & (self._variables != held))[order]]
            better = self._improved(state, score, order[:tried])
            if better is None:
                return state, score
            state = better

    def _improved(self, state: Tensor, score: float, order: Array) -> Tensor | None:
        while len(order) and not self.is_over:
            changes, order = order[: self._batch], order[self._batch :]
            scores = self._scores(self._changed(state, changes, together=False))
            ranked = np.argsort(-scores, kind="stable")
            if len(gaining := changes[ranked[scores[ranked] > score + _GAIN]]):
                firsts = np.sort(np.unique(self._variables[gaining], return_index=True)[1])
                candidates = self._changed(state, gaining[firsts], together=True)
                is_only = len(firsts) == 1 or self.is_over
                return candidates[:, 0 if is_only else int(self._scores(candidates).argmax())]
        return None

    def _changed(self, state: Tensor, changes: Array, together: bool) -> Tensor:
        """A column for each change: alone, or with all before it."""
        candidates = state.cpu().numpy()[:, None].repeat(len(changes), 1)
        for column, change in enumerate(changes.tolist()):
            columns = slice(column, None if together else column + 1)
            candidates[self._variables[change], columns] = self._states[change]
        return torch.from_numpy(candidates).to(state.device)

    def _scores(self, candidates: Tensor) -> Array:
        clock, started = self._clock, self._clock.elapsed
        log_z = self._conditioned.summed(candidates, "exact", 1.0).value
        self._seconds = clock.elapsed - started
        clock.count(1, self._seconds)
        if clock.seconds and self._seconds < _BATCH_SECONDS / 2 and len(log_z) == self._batch:
            self._batch = min(2 * self._batch, self._conditioned.batch)
        return log_z.cpu().numpy()
