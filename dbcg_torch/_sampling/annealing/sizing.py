"""How long runs are: brief at first, and then growing until the last takes what there is."""

from ..._runtime.clock import Clock

BRIEF_SHARE, BRIEF_STEPS = 0.025, 24  # a brief run's part of the time; or else its steps
USUAL_STEPS = 128  # more work goes to chains, since frozen regions need those (wide glasses)
_LONGEST_TRIAL = 0.5  # seconds, so that a long call has good answers early


def trial_share(clock: Clock) -> float:
    """Of the budget, for one entry of a race."""
    return min(BRIEF_SHARE, clock.share_of(_LONGEST_TRIAL, 2 * BRIEF_STEPS))


def next_size(room: float, least: float, growth: float) -> float:
    """The first size above `least` of those that grow by a fixed factor and end at `room`."""
    while room / growth > least:
        room /= growth
    return room
