"""The check of a run from the cold side, and the weighing of the phases that it missed."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..annealing.schedule import within
from ..annealing.sizing import BRIEF_STEPS, USUAL_STEPS
from ..estimates.diagnostics import pooled_log_z
from ..moves.move import Move
from ..moves.table import MOVES
from ..phases.cold_side import cold_starts, cooled_and_back
from ..phases.phase import Phase, outskirts, scores_of
from ..phases.reference import Independent
from ..phases.weighing import MOST_PHASES, NEGLIGIBLE, Weighted, joined, weighed
from ..plan import SamplingPlan
from ..sizes import LEAST_CHAINS
from ..state import JUDGED_SWEEPS, State

_CHECK_SHARE = 0.015  # of the time
_APART = 1.5  # standard deviations of the run's scores
_LEAST_GAIN = 0.1  # nats, that the phase's log Z must have over the run's
_WHOLE = 0.9  # of the run's chains


class _Effort(NamedTuple):
    """For one phase. A third goes to finding it."""

    steps: float
    share: float  # of the time
    size: int  # chains in each group


def checked(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """The state of a run that has just arrived, with every phase that was found in its share."""
    averages, kernel, clock = state.averages, plan.kernels.of(state.partitioning), plan.clock
    if not averages or averages.log_z is None or kernel.independent:
        return state
    log_z, error = pooled_log_z(averages)
    is_outweighed = plan.guide is not None and bool((plan.guide.scores > log_z + 3 * error).any())
    if averages.origin == "brief" and not is_outweighed:  # it is never trusted
        return state
    if clock.agreed(lambda: clock.left_seconds < _least_seconds(state, plan)):
        return replace(state, averages=averages._replace(origin="brief"))
    check = _Check(state, plan, randomness)
    missed, bettered = check.first_look(log_z - kernel.log_offset, error)
    unweighed = check.weigh_phases(missed) if missed.any() else missed
    flags = plan.sharing.total(torch.stack([missed, bettered, unweighed]).int()) > 0
    if not flags.any():
        return state
    if flags[0].any():
        moves = (move for move in MOVES.values() if move.relabels and move.serves(kernel))
        reason = f"{state.reason}; a phase from the cold side was weighed"
        state = replace(state, move=next(moves, state.move), reason=reason)
    averages = averages._replace(
        log_z=plan.sharing.everyones(check.whole.log_z + kernel.log_offset[:, None]),
        lag=None if averages.lag is None else averages.lag * ~flags.any(0),
        unweighed=flags[2] if flags[0].any() else None,
    )
    run = state.run._replace(log_weights=check.whole.log_weights.flatten(0, 1))
    return replace(state, states=check.whole.states, annealing=run, averages=averages)


def _least_seconds(state: State, plan: SamplingPlan) -> float:
    """For a few sweeps of a few chains in every row, at the run's pace."""
    chain_sweeps = max(state.run.sweeps, 1) * state.states.shape[1] / plan.models
    return state.run.seconds / chain_sweeps * len(plan.stops) * LEAST_CHAINS * JUDGED_SWEEPS


class _Check:
    """`whole` is the run's population, and takes in each phase that is weighed."""

    def __init__(self, state: State, plan: SamplingPlan, randomness: Randomness) -> None:
        self._plan, self._run, self._randomness = plan, state.run, randomness
        self._kernel = kernel = plan.kernels.of(state.partitioning)
        self._each = Move().sweeps_per_step(kernel, kernel.is_sparse) if plan.clock.seconds else 1
        self._reference = Independent(kernel.network, plan.engine)
        self.whole = Weighted(state.states, state.run.log_weights.unflatten(0, (plan.models, -1)))
        self._groups, self._size = self.whole.log_weights.shape[1:]
        self._hot_scores = scores_of(kernel, state.states)
        self._cold = cold_starts(plan, state.states)
        steps = min(state.run.sweeps / self._each / 2, 3 * BRIEF_STEPS)
        self._brief = _Effort(steps, _CHECK_SHARE, -(-LEAST_CHAINS // state.groups))
        self._step_share = 0.0  # of the time, as last measured

    def first_look(self, log_z: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """Weighs the best cold chain's phase briefly, and compares that with the run's log Z.

        Flags the models where it scores above the run's chains or outweighs them. And those where
        it holds the run's chains, and its weight was taken since that is better known.
        """
        scores = self._cool(self._brief)
        found, phase = self._weighed(scores, self._brief)
        hot, scores = self._hot_scores, scores_of(self._kernel, found.states)
        is_apart = scores.mean(1) > hot.mean(1) + _APART * hot.std(1, correction=0) + 1
        least = (found.pooled - 4 * found.error).maximum(scores.amax(1))
        gain = least - log_z - _LEAST_GAIN
        # A run that crossed a barrier late falls short by more than its noisy error bar shows.
        missed = is_apart | (gain > (3 * error).clamp(max=1))
        if (bettered := ~missed & (gain > -2 * error)).any():
            bettered &= phase.holds(self.whole.states).double().mean(1) > _WHOLE
            bettered &= self.whole.log_z.amin(1) > IMPOSSIBLE  # or some groups are copies
            both = joined(self.whole, found, phase, bettered, self._randomness)
            self.whole = self.whole._replace(log_weights=both.log_weights)  # it has more chains
        return missed, bettered

    def weigh_phases(self, models: Tensor) -> Tensor:
        """One after another in the flagged models, until one adds nothing or no cold chain is left
        over. Flags the models in which more weight may be missing.
        """
        effort, doubts = self._thorough(), torch.zeros_like(models)
        scores = self._cool(effort)
        left = scores > IMPOSSIBLE
        for _ in range(MOST_PHASES):
            found, phase = self._weighed(scores.where(left, -torch.inf), effort)
            before, held = self.whole.pooled, left & phase.holds(self._cold)
            self.whole = joined(self.whole, found, phase, models, self._randomness)
            added = self.whole.pooled + (1 - (before - self.whole.pooled).exp()).clamp(min=0).log()
            matters = added > (before + math.log(NEGLIGIBLE)).maximum(found.pooled - math.log(2))
            # Noisy weights fall short by about their variance.
            may_matter = found.pooled + found.spread**2 > before + math.log(NEGLIGIBLE)
            is_lone = held.sum(1) < 2  # so others may have been missed
            doubts |= models & ((may_matter & (found.spread > 2)) | (matters & is_lone))
            least = outskirts(scores_of(self._kernel, found.states))[0]
            left &= ~held & (scores >= least.minimum(outskirts(self._hot_scores)[1]))
            if not (models := models & matters & left.any(1)).any():
                break
            effort = effort._replace(share=effort.share / 2)
        return doubts | models

    def _thorough(self) -> _Effort:
        """As long as the run, or a third of what is left."""
        clock, run = self._plan.clock, self._run
        if not clock.seconds:
            return _Effort(max(run.sweeps / 2, 3 * BRIEF_STEPS), 0, self._size)
        share = min(clock.share_of(run.seconds, 0), max(1 - clock.spent(), 0) / 3) + _CHECK_SHARE
        times = 2 ** math.ceil(math.log2(1 + share / (self._step_share * USUAL_STEPS)))
        return _Effort(math.inf, share, min(self._brief.size * times, self._size))

    def _cool(self, effort: _Effort) -> Tensor:
        """Returns the cold chains' scores. One that comes back invalid stays as it was."""
        path, positions = TemperedModel(Move(), self._kernel), self._positions(effort, 1 / 3)
        ended = cooled_and_back(path, self._cold.clone(), positions, self._randomness)
        self._cold = ended.where(self._kernel.scores(ended) > IMPOSSIBLE, self._cold)
        return scores_of(self._kernel, self._cold)

    def _weighed(self, scores: Tensor, effort: _Effort) -> tuple[Weighted, Phase]:
        """The population of the best cold chain's phase."""
        clock, randomness, best = self._plan.clock, self._randomness, scores.argmax(1, keepdim=True)
        phase = Phase.around(self._kernel, self._reference, self._cold, best, randomness)
        started, steps = clock.spent(), itertools.count()
        positions = (each for each, _ in zip(self._positions(effort, 2 / 3), steps, strict=False))
        found = weighed(phase, (self._groups, effort.size), positions, self._size, randomness)
        self._step_share = (clock.spent() - started) / next(steps)
        return found

    def _positions(self, effort: _Effort, part: float) -> Iterator[Array]:
        steps, least = part * effort.steps, min(self._run.sweeps / 8, JUDGED_SWEEPS)
        return within(self._plan.clock, steps, self._each, part * effort.share, least)
