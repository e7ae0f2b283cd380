"""The check of a run from the cold side, and the weighing of the phases that it missed."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..annealing.readings import QUICKLY_MIXING, Watch
from ..annealing.schedule import within
from ..annealing.sizing import BRIEF_STEPS, USUAL_STEPS
from ..chains.histograms import thinned
from ..chains.kernel import Sweeps
from ..chains.population import of_models
from ..estimates.diagnostics import pooled_log_z
from ..moves.move import Move
from ..moves.table import MOVES
from ..phases.cold_side import cold_starts, cooled_and_back
from ..phases.phase import Phase, outskirts, scores_of
from ..phases.reference import Independent
from ..phases.weighing import MOST_PHASES, NEGLIGIBLE, Weighted, joined, weighed, with_relabellings
from ..plan import SamplingPlan
from ..sizes import LEAST_CHAINS
from ..state import JUDGED_SWEEPS, State

Holds = Callable[[Tensor, Tensor | None], Tensor]  # flags states, given their scores if known

_CHECK_SHARE = 0.01  # of the time, for one phase
_SEEN_CHAINS = 256  # of the run's, for each model
_APART = 3  # standard deviations of the run's scores; a glass's valleys come near 2
_SLIGHT = math.log(NEGLIGIBLE / 10)  # a weight, beside the run's, that raises no alarm
_LEAST_GAIN = 0.1  # nats, by which a phase's log Z must be surer than the run's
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
    if averages.origin in ("brief", "pooled") and not is_outweighed:  # never trusted
        return state
    if clock.agreed(lambda: clock.left_seconds < _least_seconds(state, plan)):
        return replace(state, averages=averages._replace(origin="brief"))
    bias = torch.zeros_like(log_z) if averages.log_z_bias is None else averages.log_z_bias
    check = _Check(state, plan, bias, randomness)
    missed, bettered = check.first_look(log_z - kernel.log_offset, error)
    whole, unweighed, relabelled = check.whole, missed.clone(), missed.clone()
    if missed.any():
        some = check.of_models(missed)
        unweighed[missed], relabelled[missed] = some.weigh_phases()
        whole = whole.with_models(missed, some.whole)
    flags = plan.sharing.total(torch.stack([missed, bettered, unweighed, relabelled]).int()) > 0
    if not flags.any():
        return state
    if flags[0].any():
        state = replace(state, reason=f"{state.reason}; a phase from the cold side was weighed")
    if flags[3].any():
        moves = (move for move in MOVES.values() if move.relabels and move.serves(kernel))
        state = replace(state, move=next(moves, state.move))
    unseen = 0.5 / LEAST_CHAINS  # weights too rare for so few chains
    averages = averages._replace(
        log_z=plan.sharing.everyones(whole.log_z + kernel.log_offset[:, None]),
        log_z_bias=bias.where(~flags[1], unseen),
        unweighed=flags[2] if flags[0].any() else None,
    )
    run = state.run._replace(log_weights=whole.log_weights.flatten(0, 1))
    return replace(state, states=whole.states, annealing=run, averages=averages)


def _least_seconds(state: State, plan: SamplingPlan) -> float:
    """For a few sweeps of a few chains in every row, at the run's pace."""
    chain_sweeps = max(state.run.sweeps, 1) * state.states.shape[1] / plan.models
    return state.run.seconds / chain_sweeps * len(plan.stops) * LEAST_CHAINS * JUDGED_SWEEPS


def _may_matter(phase: Phase, log_z: Tensor) -> Tensor:
    """With room to spare, since its chains have had few sweeps to settle."""
    return phase.upper_bound() > log_z + _SLIGHT - 2


class _Check:
    """`whole` is the run's population, and takes in each phase that is weighed."""

    def __init__(
        self, state: State, plan: SamplingPlan, bias: Tensor, randomness: Randomness
    ) -> None:
        self._plan, self._run, self._randomness = plan, state.run, randomness
        self._kernel = kernel = plan.kernels.of(state.partitioning)
        self._each = Move().sweeps_per_step(kernel, kernel.is_sparse) if plan.clock.seconds else 1
        self._reference = Independent(kernel.network, plan.engine)
        self.whole = Weighted(state.states, state.run.log_weights.unflatten(0, (plan.models, -1)))
        self._groups, self._size = self.whole.log_weights.shape[1:]
        self._hot = thinned(state.states, _SEEN_CHAINS, plan.models)
        self._hot_scores = scores_of(kernel, self._hot)
        self._bias = bias.abs()
        self._cold = cold_starts(plan, state.states)
        steps = min(state.run.sweeps / self._each / 2, 3 * BRIEF_STEPS)
        size = -(-LEAST_CHAINS // state.groups)
        self._brief = _Effort(steps, _CHECK_SHARE, size)
        self._step_share = 0.0  # of the time, as last measured

    def of_models(self, flags: Tensor) -> "_Check":
        """So that a few models in doubt do not cost as much as a whole batch."""
        some = copy.copy(self)
        some._kernel, some.whole = self._kernel.of_models(flags), self.whole.of_models(flags)
        some._hot, some._cold = of_models(self._hot, flags), of_models(self._cold, flags)
        some._hot_scores, some._bias = self._hot_scores[flags], self._bias[flags]
        return some

    @property
    def _models(self) -> int:
        return len(self._hot_scores)

    def first_look(self, log_z: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """Briefly weighs the phase of the best cold chain, and of the best that this leaves out.

        Flags the models in which the run, with that log Z, missed one. And those in which the first
        has nearly all the run's chains, and its weight was taken since that is better known.
        """
        scores = self._cool(self._brief)
        first = self._around(scores)
        found, phase = self._weighed(first, self._brief)
        missed = self._is_missed(found, phase.holds_as_labelled, log_z, error)
        found = with_relabellings(found, phase, self._brief.size, self._randomness)
        missed |= self._is_missed(found, phase.holds, log_z, error)
        missed &= _may_matter(first, log_z)
        left = (scores > IMPOSSIBLE) & ~phase.holds_as_labelled(self._cold) & ~missed[:, None]
        if left.any():
            second = self._around(scores.where(left, -torch.inf))
            is_shared = (left & second.holds_as_labelled(self._cold)).sum(1) > 1
            if (models := is_shared & _may_matter(second, log_z)).any():
                some = self.of_models(models)
                other, second = some._weighed(second.of_models(models), self._brief)
                holds = second.holds_as_labelled
                missed[models] = some._is_missed(other, holds, log_z[models], error[models])
        bettered = ~missed & (found.pooled - 4 * found.error > log_z - 2 * error + _LEAST_GAIN)
        bettered &= self.whole.log_z.amin(1) > IMPOSSIBLE  # or some groups are copies
        if (models := bettered.clone()).any():
            some, phase = self.of_models(models), phase.of_models(models)
            bettered[models] = some._take_weight(found.of_models(models), phase)
            self.whole = self.whole.with_models(models, some.whole)
        return missed, bettered

    def _take_weight(self, found: Weighted, phase: Phase) -> Tensor:
        """Where the phase has nearly all the run's chains, which stay since they are more."""
        models = phase.holds(self._hot, self._hot_scores).double().mean(1) > _WHOLE
        both = joined(self.whole, found, phase, models, self._randomness)
        self.whole = self.whole._replace(log_weights=both.log_weights)
        return models

    def _is_missed(self, found: Weighted, holds: Holds, log_z: Tensor, error: Tensor) -> Tensor:
        """Whether it lies apart from the run's chains, or has too few of them for its weight."""
        hot, scores = self._hot_scores, scores_of(self._kernel, found.states)
        is_above = scores.mean(1) > hot.mean(1) + _APART * hot.std(1, correction=0) + 1
        gain = (found.pooled - 4 * found.error).maximum(scores.amax(1)) - log_z
        held, is_shared = holds(self._hot, hot).sum(1), holds(self._cold, None).sum(1) > 1
        is_unseen = is_shared & (held == 0) & (gain > _SLIGHT)
        is_above &= found.pooled + found.spread * (3 + found.spread) > log_z + _SLIGHT
        # A run's noise excuses a gap, until it is so large that it shows a late crossing.
        expected = hot.shape[1] * (gain - (3 * error).minimum(1 - 2 * error)).exp()
        return is_above | is_unseen | (expected > held + 3 * held.sqrt() + 3)

    def weigh_phases(self) -> tuple[Tensor, Tensor]:
        """Those of the cold chains in turn, best first.

        A chain that is alone in its phase must be `promising`: the first, or one that scores well
        once a phase has added weight. Flags the models in which more may be missing, and those in
        which a phase has weight under other labels too.
        """
        effort = self._thorough()
        scores = self._cool(effort)
        promising = left = scores > IMPOSSIBLE
        doubts, has_added, relabelled = torch.zeros_like(left[:, :3]).unbind(1)
        for _ in range(MOST_PHASES):
            phase = self._around(ranked := scores.where(left, -torch.inf))
            held = left & phase.holds(self._cold).scatter(1, ranked.argmax(1, keepdim=True), True)
            models = (held.sum(1) > 1) | (promising & held).any(1)
            if (models := models & _may_matter(phase, self.whole.pooled)).any():
                found, outlined = self._weighed(phase, effort)
                lasts = phase.holds(found.states).double().mean(1) > 0.5  # or it melts by itself
                is_slow = self._is_slow(found.states)
                alone = found.pooled
                found = with_relabellings(found, outlined, self._size, self._randomness)
                relabelled |= models & (found.pooled > alone + NEGLIGIBLE)
                held |= left & outlined.holds(self._cold)
                adds, is_rough = self._take_in(found, outlined, models, is_slow)
                is_lone = held.sum(1) < 2  # so others may have been missed
                doubts |= models & ((lasts & is_rough) | (adds & is_lone))
                low, _ = outskirts(scores_of(self._kernel, found.states))
                has_added |= adds
                promising = has_added[:, None] & (
                    scores >= low.minimum(outskirts(self._hot_scores)[1])
                )
                effort = effort._replace(share=effort.share / 2)
            if not (left := left & ~held).any():
                break
        return doubts | (left & promising).any(1), relabelled

    def _is_slow(self, states: Tensor) -> bool:
        """Then the phase has modes of its own, which the pins bias in all groups (glasses)."""
        watch = Watch(self._kernel.network.variables, self._models, states)
        before = watch.look(states)
        self._kernel.sweep(states, Sweeps(range(JUDGED_SWEEPS)), self._randomness)
        return bool(watch.change(before, states)[0] > QUICKLY_MIXING)

    def _take_in(
        self, found: Weighted, phase: Phase, models: Tensor, is_slow: bool
    ) -> tuple[Tensor, Tensor]:
        """Flags where most of its weight is new, and where it may matter but is unreliable."""
        before = self.whole.pooled
        # One valley of a glass is a worse answer than the run's, unless it clearly outweighs that.
        models = models & (found.pooled > before + 3 * self._bias) if is_slow else models
        self.whole = joined(self.whole, found, phase, models, self._randomness)
        least = before + math.log(NEGLIGIBLE)
        adds = self.whole.pooled > before.logaddexp(least.maximum(found.pooled - math.log(2)))
        # Noisy weights fall short by about their variance.
        return adds, ((found.spread > 2) | is_slow) & (found.pooled + found.spread**2 > least)

    def _thorough(self) -> _Effort:
        """These models' part of as long as the run took, or of a third of what is left."""
        clock, run = self._plan.clock, self._run
        if not clock.seconds:
            return _Effort(max(run.sweeps / 2, 3 * BRIEF_STEPS), 0, self._size)
        share = min(clock.share_of(run.seconds, 0), max(1 - clock.spent(), 0) / 3) + _CHECK_SHARE
        times = 2 ** math.ceil(math.log2(1 + share / (self._step_share * USUAL_STEPS)))
        share = max(share * self._models / self._plan.models, _CHECK_SHARE)
        return _Effort(math.inf, share, min(self._brief.size * times, self._size))

    def _cool(self, effort: _Effort) -> Tensor:
        """Returns the cold chains' scores. One that comes back invalid stays as it was."""
        path = TemperedModel(Move(), self._kernel, self._run.penalty)
        positions = self._positions(effort, 1 / 3)
        ended = cooled_and_back(path, self._cold.clone(), positions, self._randomness)
        self._cold = ended.where(self._kernel.scores(ended) > IMPOSSIBLE, self._cold)
        return scores_of(self._kernel, self._cold)

    def _around(self, scores: Tensor) -> Phase:
        """The cold chain with the best of these."""
        best = scores.argmax(1, keepdim=True)
        return Phase.around(self._kernel, self._reference, self._cold, best, self._randomness)

    def _weighed(self, phase: Phase, effort: _Effort) -> tuple[Weighted, Phase]:
        clock = self._plan.clock
        started, steps = clock.spent(), itertools.count()
        positions = (each for each, _ in zip(self._positions(effort, 2 / 3), steps, strict=False))
        found = weighed(phase, (self._groups, effort.size), positions, self._randomness)
        self._step_share = (clock.spent() - started) / next(steps)
        return found

    def _positions(self, effort: _Effort, part: float) -> Iterator[Array]:
        steps, least = part * effort.steps, min(self._run.sweeps / 8, JUDGED_SWEEPS)
        return within(self._plan.clock, steps, self._each, part * effort.share, least)
