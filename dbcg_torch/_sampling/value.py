"""log Z for the layer, estimated afresh in each call, with a bound on how far off it may be."""

import math

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO
from .._contraction.cells import expand_runs, reduce_runs
from .diagnostics import pooled_log_z
from .moves import Moves, Randomness
from .population import Bridge, log_mean_weight, reweight
from .reference import Independent
from .starts import uniform_states

TOLERANCE = 2.0  # nats

_FLOOR = 1e-4  # of a state's probability under the reference
_STEPS_PER_LENGTH = 30  # for each unit of squared thermodynamic length that a chain bears
_MOST_DRAWN = 2**24  # states from the reference, beyond one for each chain


def bridged_value(
    moves: Moves,
    reference: Independent,
    means: Tensor,
    seen: list[tuple[Tensor, Tensor]],
    randomness: Randomness,
) -> tuple[Tensor, Tensor]:
    """From chains in equilibrium: `seen` has some of their states and scores.

    The reference q makes the variables independent, with the marginals in `means`, (models, halves,
    cells). With U = score − log q, log Z is the integral of U's mean along the path from q to the
    model. U's mean and variance at the two ends are that integrand and its slope, which give the
    integral exactly up to the fourth cumulant. Each half of the chains meets the other half's q.
    """
    network, models = moves.network, len(means)
    sizes, constant = network.cardinalities[network.variables], network.constant
    possible = moves.tables.values[:, None, :constant] > IMPOSSIBLE
    q = ((means[..., :constant].flip(1).float() + _FLOOR) * possible).flatten(0, 1)
    q = q / expand_runs(reduce_runs(q, sizes, "sum"), sizes)
    log_q = q.log().clamp(min=LOG_ZERO)
    count = max(1, min(len(seen), _MOST_DRAWN // seen[0][0].numel()))
    own = [scores - reference.scores(log_q, states) for states, scores in seen[-count:]]
    drawn = []
    for _ in range(count):
        states = reference.draw(log_q, seen[0][0], randomness.generator)
        drawn.append(moves.scores(states) - reference.scores(log_q, states))
    # A reference draw may break a constraint, and then says only that the two are far apart.
    least = (
        torch.stack(own)
        .view(count, models, -1)
        .amin((0, 2))
        .repeat_interleave(len(own[0]) // models)
    )
    ends = [torch.stack(side).maximum(least - 1e4).view(count, len(q), -1) for side in (drawn, own)]
    (low, high), (first, last) = (
        [moment(end).view(models, -1).mean(1) for end in ends]
        for moment in (lambda u: u.mean((0, 2)), lambda u: u.var((0, 2), correction=0))
    )
    gap, draws = (high - low).clamp(min=0), ends[0].numel() / models
    value = ((low + high) / 2 + (first - last) / 12).clamp(low.minimum(high), high)
    noise = ((first + last) / 4 / draws + (first**2 + last**2) / 72 / draws).sqrt()
    # The variances must integrate to the gap. What they miss is curvature, or chains that lag.
    misfit = ((first + last) / 2 - gap).abs()
    return value + moves.log_offset, 3 * noise + misfit / 8 + gap / 100


def annealed_value(
    moves: Moves, chains: int, most_steps: int, randomness: Randomness
) -> tuple[Tensor, Tensor, Tensor] | None:
    """By population annealing from the variables' own tables. Also returns the chains.

    None if that would take more steps than allowed.
    """
    network, models = moves.network, len(moves.log_offset)
    bridge, groups = Bridge(moves, own=True), 4 if chains % 4 == 0 else 1
    states = uniform_states(network, models * chains, randomness.generator)
    bridge.sweep(states, 0.0, 0, randomness)
    squared_length = float(bridge.energies(states).view(models, -1).var(1, correction=0).mean())
    steps = max(16, math.ceil(_STEPS_PER_LENGTH * squared_length / chains))
    if steps > 2 * most_steps:
        return None
    steps = min(steps, most_steps)
    own = moves.tables.values[:, : network.constant].double()
    sizes = network.cardinalities[network.variables]
    peaks = reduce_runs(own, sizes, "amax")
    start = (reduce_runs((own - expand_runs(peaks, sizes)).exp(), sizes, "sum").log() + peaks).sum(
        1
    )
    log_weights = start.repeat_interleave(chains).view(models * groups, -1)
    variance = torch.zeros_like(start)
    for step in range(steps):
        change = bridge.energies(states) / steps
        variance += change.view(models, -1).var(1, correction=0)
        states, log_weights = reweight(states, log_weights, change, randomness.generator)
        bridge.sweep(states, (step + 1) / steps, step, randomness)
    states, log_weights = bridge.harden(states, log_weights, randomness)
    by_group = log_mean_weight(log_weights).view(models, groups)
    if not (by_group > IMPOSSIBLE).all():
        return None
    spread = by_group.std(1) / groups**0.5 if groups > 1 else torch.zeros_like(start)
    error = 3 * spread.maximum((3 * variance / chains).sqrt())
    return pooled_log_z(by_group)[0] + moves.log_offset, error, states
