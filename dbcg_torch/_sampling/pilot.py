"""A short annealing run that shows how hard a model is, and where along the path."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .moves import Moves, Randomness
from .population import Bridge, Populations
from .starts import uniform_states
from .task import Task

_STEPS, _SWEEPS = 24, 12
_POPULATIONS, _SIZE = 32, 8
_SHARE = 0.05  # of the time, past which it takes no more than it must
# Independent draws put 1 / _SWEEPS of a variable's variance between chains, and stuck ones all.
_MIXES_BELOW = 0.35


@dataclass(frozen=True, eq=False)
class Pilot:
    temperatures: list[float]  # inverse ones, from 0 to 1
    lengths: list[float]  # the integral of the energy's spread up to each
    mixes: bool  # whether chains forget their start within a few sweeps of the true model
    seconds: float  # for one step of one chain of every model
    states: Tensor


def run_pilot(task: Task, moves: Moves, randomness: Randomness) -> Pilot:
    """Equal steps in the length that it measures lose equal shares of the effective sample."""
    budget, device = task.budget, task.engine.device
    started = budget.elapsed
    count = max(2, min(_POPULATIONS, task.chains(256) // _SIZE) // task.models)
    groups = count * task.models
    bridge = Bridge(moves)
    populations = Populations.flat(moves.network, groups, _SIZE, device)
    states = uniform_states(task.network, groups * _SIZE, randomness.generator)

    def late() -> bool:
        return budget.past(started / (budget.seconds or 1) + _SHARE)

    # Tables start to matter at an inverse temperature near 1 / range, so rungs are geometric.
    scale = max(1.0, -float(bridge.slope.min()))
    ladder = np.expm1(np.linspace(0, np.log1p(scale), _STEPS + 1)) / scale
    temperatures, spreads = [0.0], []
    stepping = budget.elapsed
    while True:
        spreads.append(float(bridge.energies(states).view(groups, -1).var(1).mean().sqrt()) + 1e-9)
        if temperatures[-1] == 1:
            break
        rung = int(np.searchsorted(ladder, temperatures[-1])) + (6 if late() else 1)
        temperatures.append(1.0 if rung >= _STEPS else float(ladder[rung]))
        step = temperatures[-2], temperatures[-1]
        states = bridge.step(populations, states, step, len(spreads), randomness)
    seconds = (budget.elapsed - stepping) / ((len(spreads) - 1) * count * _SIZE)

    states = bridge.harden(populations, states, randomness)
    mixes = moves.independent
    if not mixes and not late() and bool(populations.alive.all()):
        beliefs = moves.new_beliefs(groups)
        moves.sweep(states, range(_SWEEPS), randomness, beliefs)
        means = beliefs[:, : moves.network.constant].view(task.models, count, -1) / (
            _SWEEPS * _SIZE
        )
        mean = means.mean(1)
        mixes = float((_SIZE * means.var(1) / (mean * (1 - mean) + 0.02)).max()) < _MIXES_BELOW
    pieces = np.diff(temperatures) * np.convolve(spreads, [0.5, 0.5], "valid")
    lengths = [0.0, *np.cumsum(pieces).tolist()]
    return Pilot(temperatures, lengths, mixes, seconds, moves.complete(states, randomness))
