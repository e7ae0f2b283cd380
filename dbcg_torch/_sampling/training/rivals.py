"""Keeps the layer's chains in the phases that have the weight now.

A few *scouts* start afresh in each call. If one ends in another phase, or the chains are in
several, each phase is weighed and the chains are dealt out again.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE
from ..._runtime.randomness import Randomness
from ..annealing.readings import Watch
from ..annealing.sizing import BRIEF_STEPS
from ..chains.fresh import uniform_states
from ..chains.kernel import Kernel, Sweeps
from ..phases.cold_side import COLDEST, aligned
from ..phases.phase import Phase, scores_of
from ..phases.weighing import MOST_PHASES, NEGLIGIBLE, Weighted, joined, weighed, with_relabellings
from ..sizes import TILE, group_count
from .log_z import TOLERANCE, LogZEstimate

Rival = tuple[Phase, Tensor]  # with flags for the models that have it

_SWEEPS = 4  # cold, and then as many at the model
_FORGOTTEN = 0.1  # an autocorrelation that chains in several phases do not reach


def scouts(kernel: Kernel, randomness: Randomness) -> Tensor:
    """Half come from the cold side, of which one was aligned, and half from the hot."""
    warm, models = Sweeps(range(_SWEEPS)), len(kernel.log_offset)
    # Each on the kind of sweep that the chains use, which has read the tables already.
    cooled = warm._replace(inverse_temperatures=[COLDEST] * _SWEEPS)
    cold = cooled if kernel.sites_for(warm) else warm._replace(maximise=True)
    states = uniform_states(kernel.network, models * TILE, randomness.generator)
    by_model = states.view(len(states), models, TILE)
    hot = by_model[..., TILE // 2 :].clone()
    by_model[..., :1] = aligned(kernel.network, models, 1, states.device)
    kernel.sweep(states, cold, randomness)
    by_model[..., TILE // 2 :] = hot
    kernel.sweep(states, warm, randomness)
    return states


def over_phases(
    own: Phase,
    before: Tensor,
    ends: LogZEstimate,
    value: Callable[[], LogZEstimate],
    randomness: Randomness,
) -> tuple[LogZEstimate, Tensor | None]:
    """log Z, and new chains if they are needed.

    `own` is outlined by all the chains, which were as `before` some sweeps ago. `ends` is their
    quick estimate, and `value` their best.
    """
    kernel, states, rows = own.kernel, own.members, len(ends.log_z)
    count, both = states.shape[1] // rows, (states, scouts(kernel, randomness))
    everyone = torch.cat([each.unflatten(1, (rows, -1)) for each in both], 2).flatten(1)
    watch = Watch(kernel.network.variables, rows, states)
    is_one = ends.worst <= TOLERANCE or watch.change(watch.look(before), states)[0] < _FORGOTTEN
    if is_one and own.holds_as_labelled(everyone).all():
        return value(), None
    first = states.new_zeros(rows, 1, dtype=torch.long)
    home = Phase.around(kernel, own.reference, states, first, randomness)
    rivals, left = _rivals(home, everyone, ends.log_z - ends.error - kernel.log_offset, randomness)
    shape = group_count(count), count // group_count(count)
    is_held = torch.stack([each.holds(states) for each in (home, *(r for r, _ in rivals))]).any(0)
    if (is_held & ~home.holds_as_labelled(states)).any() and _most(~left[:, :count]):
        whole = _with_rivals(_briefly_weighed(home, shape, randomness)[0], rivals, randomness)
        log_z, error = estimate = _estimate(whole, kernel)
        is_better = (error < TOLERANCE / 2) | (log_z - error > ends.log_z)
        return estimate, whole.states if is_better.all() else None
    alone = value()  # the chains are in one phase, or in countless ones as in a glass
    chains = Weighted(states, (alone.log_z - kernel.log_offset)[:, None, None].repeat(1, *shape))
    whole = _with_rivals(with_relabellings(chains, own, shape[1], randomness), rivals, randomness)
    log_z, error = _estimate(whole, kernel)
    if (log_z < alone.log_z + NEGLIGIBLE).all():
        return alone._replace(error=alone.error + NEGLIGIBLE), None
    most = log_z.logaddexp(alone.log_z + alone.error.expm1().log())  # if the chains' is too low
    return LogZEstimate(log_z, error + (most - log_z).minimum(alone.error)), whole.states


def _briefly_weighed(
    phase: Phase, shape: tuple[int, int], randomness: Randomness
) -> tuple[Weighted, Phase]:
    """Only single sites can weigh their chains within a step."""
    positions = np.linspace(0, 1, BRIEF_STEPS + 1)[1:]
    steps = np.split(positions, TILE if phase.kernel.sites else BRIEF_STEPS)
    found, phase = weighed(phase, shape, steps, randomness)
    return with_relabellings(found, phase, shape[1], randomness), phase


def _with_rivals(whole: Weighted, rivals: list[Rival], randomness: Randomness) -> Weighted:
    _, groups, size = whole.log_weights.shape
    for rival, models in rivals:
        found, phase = _briefly_weighed(rival, (groups, size), randomness)
        whole = joined(whole, found, phase, models, randomness)
    return whole


def _estimate(whole: Weighted, kernel: Kernel) -> LogZEstimate:
    """Noisy weights fall short by about half their variance."""
    return LogZEstimate(whole.pooled + kernel.log_offset, 3 * whole.error + whole.spread**2 / 2)


def _rivals(
    home: Phase, states: Tensor, log_z: Tensor, randomness: Randomness
) -> tuple[list[Rival], Tensor]:
    """The other phases of some states that may add to that log Z.

    It looks at the best and the worst of the states left in turn, and flags those left at the end.
    """
    scores, known, rivals = scores_of(home.kernel, states), [home], []
    left = (scores > IMPOSSIBLE) & ~home.holds(states)
    for turn in range(MOST_PHASES if _most(~left, 1 / 8) else 1):  # a glass has no end of them
        if not left.any():
            break
        places = ((-1) ** turn * scores).where(left, -torch.inf).argmax(1, keepdim=True)
        phase = Phase.around(home.kernel, home.reference, states, places, randomness)
        is_new = ~torch.stack([each.holds(phase.members) for each in known]).any(0)
        models = left.any(1) & (is_new.double().mean(1) > 0.5)
        if (models := models & (phase.upper_bound() > log_z + math.log(NEGLIGIBLE))).any():
            rivals.append((phase, models))
        known.append(phase)
        left &= ~phase.holds(states).scatter(1, places, True)
    return rivals, left


def _most(flags: Tensor, share: float = 0.8) -> bool:
    """In every model."""
    return bool((flags.double().mean(1) >= share).all())
