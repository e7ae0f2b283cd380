"""How chains follow a rise in inverse temperature: by weight, or cluster by cluster."""

from torch import Tensor

from ..._runtime.randomness import Randomness
from ..chains.population import TemperedModel, reweight
from ..state import Annealing

_SPREADS, _FIRST_SPREADS = 100, 24  # measured in a long run
_MOST_CORRELATION = 0.9


def energies_of(tempered: TemperedModel, states: Tensor, run: Annealing) -> Tensor:
    """(groups, chains). Clusters need no weights, and a few chains give the mean energy."""
    groups, size = run.log_weights.shape
    count = max(16, size // 8, 64 // groups) if run.pool_size else size
    some = states.view(len(states), groups, size)[:, :, :count]
    return tempered.energies(some.flatten(1).contiguous()).view(groups, -1)


def select(
    tempered: TemperedModel,
    states: Tensor,
    energies: Tensor,
    run: Annealing,
    position: float,
    randomness: Randomness,
) -> tuple[Tensor, Annealing]:
    """Makes chains at the run's inverse temperature stand for the one at `position`."""
    variance = _variance(energies)
    if len(run.spreads) <= _SPREADS * run.position + _FIRST_SPREADS:
        spread = run.inverse_temperature, float(variance.mean().sqrt()), run.autocorrelation
        run = run._replace(spreads=[*run.spreads, spread])
    rise = run._replace(position=position).inverse_temperature - run.inverse_temperature
    if run.pool_size:
        if run.exchanges:
            tempered.moves.exchange(states, run.pool_size, tempered.slope, rise, randomness)
        # log Z is the integral of the mean energy, whose slope is the variance.
        gain = energies.mean(1, keepdim=True) * (rise + run.rise) / 2
        log_weights = run.log_weights + gain + variance * (rise**2 - run.rise**2) / 12
    else:
        states, log_weights = reweight(
            states, run.log_weights, energies * rise, randomness.generator
        )
    return states, run._replace(
        position=position, rise=rise, sweeps=run.sweeps + 1, log_weights=log_weights
    )


def with_lag(run: Annealing, before: Tensor, after: Tensor, models: int) -> Annealing:
    """Chains whose energy still rises in a sweep are behind. If a sweep leaves a share r of the
    gap, r / (1 - r) times its gain is left, and the integral of the energy lacks that.
    """
    gain = after - before
    change, spread = (
        _variance(energies).view(models, -1).mean(1, keepdim=True) for energies in (gain, after)
    )
    kept = (1 - change / (2 * spread + 1e-30)).clamp(0, _MOST_CORRELATION)
    lag = run.rise * gain.mean(1).view(models, -1) * kept / (1 - kept)
    return run._replace(
        log_weights=run.log_weights + lag.view(-1, 1),
        lag=lag.mean(1) + (0 if run.lag is None else run.lag),
    )


def _variance(energies: Tensor) -> Tensor:
    return energies.var(1, correction=int(energies.shape[1] > 1), keepdim=True)
