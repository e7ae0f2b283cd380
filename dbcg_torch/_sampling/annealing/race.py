"""The race in which a move is chosen: each gets a brief trial in turn, until one suffices."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

from ..._runtime.clock import Clock

Entry = TypeVar("Entry")

# A brief run hides the error of stuck chains, which a dearer move may free (relational models).
_STUCK_PENALTY = 4


class Trial(NamedTuple):
    """What a move made of a short run. Scores are averaged over the models of a batch."""

    move: str
    error: float
    suffices: bool = False  # whether it did so well that no dearer move could repay its cost
    score: float = 0.0  # the mean of its chains; those that lag behind the temperature score less
    spread: float = 0.0  # the standard deviation of their scores
    is_stuck: bool = False


def race(entries: Iterable[tuple[Entry, Trial]], clock: Clock) -> tuple[Entry, str]:
    """The winner as its trial left it, and why it won. `entries` are tried as they are needed."""
    ended, trials = [], []
    for after, trial in entries:
        ended.append(after)
        trials.append(trial)
        if trial.suffices:
            break
    number, reason = clock.agreed(lambda: best_trial(trials))
    return ended[number], reason


def best_trial(trials: Sequence[Trial]) -> tuple[int, str]:
    """Of the moves whose chains do not lag behind another's, the one with the least error."""
    if len(trials) == 1:
        return 0, f"the move stays {trials[0].move!r}"
    top = max(trials, key=lambda trial: trial.score)

    def lags(trial: Trial) -> bool:
        return top.score - trial.score > max(top.spread, 1)

    def rank(trial: Trial) -> tuple[bool, float]:
        is_doubted = trial.is_stuck and trial is not trials[-1]
        return lags(trial), trial.error * (_STUCK_PENALTY if is_doubted else 1)

    number = trials.index(min(trials, key=rank))
    shown = ", ".join(
        f"{trial.move!r} lagged by {top.score - trial.score:.2g} nats"
        if lags(trial)
        else f"{trial.move!r} had an error of {trial.error:.2g}"
        for trial in trials
    )
    return number, f"{trials[number].move!r} won the race ({shown})"
