"""A longer run is not always better, so the best of the earlier ones is kept."""

from dataclasses import replace

from ..._contraction.cells import reduce_runs
from ..estimates.diagnostics import MOST_ERROR, estimate, pooled_log_z
from ..plan import SamplingPlan
from ..state import State


def kept(state: State, plan: SamplingPlan) -> State:
    """What a new run will be compared with."""
    return replace(better(state, plan), earlier=None, pair_counts=None, records=())


def better(state: State, plan: SamplingPlan) -> State:
    """The state, or its earlier run with the present records if the new one is clearly worse."""
    earlier = state.earlier
    if earlier and state.run.position == 1 and _is_worse(state, earlier, plan):
        return replace(earlier, records=state.records, rounds=state.rounds)
    return state


def _is_worse(state: State, earlier: State, plan: SamplingPlan) -> bool:
    """Its error bars are too wide to trust and twice the earlier ones, and it found nothing new."""
    new, old, sizes = state.averages, earlier.averages, plan.whole.cardinalities
    assert new and old
    found = plan.estimate(new)
    if (error := found.implied_errors.mean()) <= MOST_ERROR or old.log_z is None:
        return False
    if new.unweighed is not None and old.unweighed is None:  # a phase was weighed in it alone
        return False
    before = estimate(old, sizes)
    squares = (found.marginals.clamp(min=0).sqrt() - before.marginals.clamp(min=0).sqrt()) ** 2
    distance = (reduce_runs(squares, sizes, "sum") / 2).sqrt().mean()
    old_log_z, noise = pooled_log_z(old)
    if new.log_z is not None and (pooled_log_z(new)[0] > old_log_z + 3 * noise).any():
        return False
    return bool(error > 2 * before.implied_errors.mean() and distance < 2 * error)
